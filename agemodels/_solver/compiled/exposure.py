"""Series and moments in bulk, for the compartments that Python follows cohort by cohort."""

from __future__ import annotations

import numpy as np

from agemodels._language.forms import Array
from agemodels._solver.arrays import Tables
from agemodels._solver.compiled.lookup import window
from agemodels._solver.compiled.polynomials import value
from agemodels._solver.jit import entry


@entry
def sample(series: Array, places: Array, out: Array) -> None:
    """Evaluate series[c, n] at line n of `places`."""
    for c in range(out.shape[0]):
        for n in range(places.shape[0]):
            for m in range(places.shape[1]):
                out[c, n, m] = value(series[c, n], places[n, m])


@entry
def expose(
    tables: Tables, scratches: np.ndarray, b: int, ages: Array, elapsed: Array, width: float,
    out: Array,
) -> None:  # fmt: skip
    """Moments in time of the hazards met by people of `ages`, `elapsed` into a step."""
    block = tables.blocks[b]
    for c in range(block.channels):
        tables.channels[block.first_channel + c].negligible = -1.0
    for n in range(len(ages)):
        window(tables, scratches[0], block, ages[n] - elapsed[n], ages[n], width, 0.0)
        for c in range(block.channels):
            moments = tables.channels[block.first_channel + c].moments
            for k in range(out.shape[2]):
                out[n, c, k] = moments[k] * (-width if k % 2 else width)
