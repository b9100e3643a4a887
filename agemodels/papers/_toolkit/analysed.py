"""The engine's analysis of one parameter set, with each result computed once."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from agemodels._model.model import Model


class Analysed:
    """A base for a paper's cases. They supply `model`, and may ask for more roots."""

    model: Model
    root_count = 4

    @cached_property
    def r0(self) -> float:
        return self.model.r0()

    @cached_property
    def disease_free(self) -> Any:
        return self.model.disease_free()

    @cached_property
    def all_endemic(self) -> list[Any]:
        return self.model.endemic()

    @property
    def endemic(self) -> Any:
        return self.all_endemic[0]

    @cached_property
    def free_roots(self) -> np.ndarray:
        return np.asarray(self.disease_free.eigenvalues(self.root_count))

    @cached_property
    def endemic_roots(self) -> np.ndarray:
        return np.asarray(self.endemic.eigenvalues(self.root_count))
