"""The five papers, one module each.

Every module has `model(...)`, whose keywords are the paper's symbols spelt out, and the paper's
closed forms, written apart from the general engine so that each checks the other. The checks of its
claims are in its notebook.
"""

from __future__ import annotations

import importlib
import sys
from types import ModuleType

__all__ = ["hepatitis_b", "seir_relapse", "sivs_multigroup", "sveir", "svir_incidence"]


def __getattr__(name: str) -> ModuleType:
    if name in __all__:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"there is no paper {name!r}; the papers are {', '.join(__all__)}")


def __dir__() -> list[str]:
    return list(__all__)


class _RemovedModules:
    """Answers an import of the private modules behind the paper notebooks of release 0.1."""

    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> None:
        if name in [f"{__name__}._{paper}" for paper in __all__]:
            raise ModuleNotFoundError(
                f"{name} has gone: each paper now stands in its own notebook. To upgrade yours, "
                "run `agemodels notebooks DIR` on the folder that holds it. That writes the new "
                "notebook beside it, with your values and your own cells, and changes no file."
            )


# First, because a leftover __pycache__ folder would pass for an empty package.
sys.meta_path.insert(0, _RemovedModules())
