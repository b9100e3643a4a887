"""What `bifurcation` returns: branches of equilibria, and the points at which they change."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np

from agemodels._language.forms import Array
from agemodels._model.equilibrium import Equilibrium

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BranchKind = Literal["disease-free", "endemic"]


@dataclass(frozen=True, eq=False, repr=False)
class Branch:
    """A curve of equilibria. ``branch["I"]`` gives the size of a compartment along it.

    Attributes
    ----------
    kind : "disease-free" or "endemic"
    values : array
        The parameter, in order along the curve. It turns back at a fold.
    equilibria : list of Equilibrium
    stable : array of bool
    """

    kind: BranchKind
    values: Array
    equilibria: list[Equilibrium]
    stable: np.ndarray

    def __getitem__(self, name: str) -> Array:
        return np.array([equilibrium[name] for equilibrium in self.equilibria])

    @property
    def empty(self) -> tuple[str, ...]:
        """The compartments that hold nobody all along it, as in `BifurcationPoint.empty`."""
        return _empty(self.equilibria)

    def __repr__(self) -> str:
        span = f"from {self.values.min():.6g} to {self.values.max():.6g}"
        return f"{self.kind} branch{_with_empty(self.empty)}, {span}"


@dataclass(frozen=True, repr=False)
class BifurcationPoint:
    """Where a characteristic root crosses the imaginary axis, at ``±i · frequency``.

    Attributes
    ----------
    kind : "transcritical", "fold" or "hopf"
    value, frequency : float
    equilibrium : Equilibrium
    changes_stability : bool
        Whether the branch is stable on one side. If not, another root grows on both sides, and a
        simulation shows nothing of this point.
    branch : Branch
        The one whose root crosses. At a transcritical point, another branch splits off from it.
    """

    kind: Literal["transcritical", "fold", "hopf"]
    value: float
    frequency: float
    equilibrium: Equilibrium
    changes_stability: bool = True
    branch: Branch | None = None

    @property
    def empty(self) -> tuple[str, ...]:
        """The compartments that hold nobody here. ``"I[town]"`` is empty in that group only."""
        return _empty([self.equilibrium])

    def __repr__(self) -> str:
        frequency = f" (frequency {self.frequency:.4g})" if self.frequency else ""
        branch = f"the {self.branch.kind} branch" if self.branch else "a branch"
        effect = "stability changes" if self.changes_stability else "unstable on both sides"
        where = f"on {branch}{_with_empty(self.empty)}"
        return f"{self.kind} at {self.value:.6g}{frequency}, {where}: {effect}"


@dataclass(frozen=True, eq=False, repr=False)
class Bifurcation:
    """A bifurcation diagram in the parameter `name`: its `branches`, and its `points` in order."""

    name: str
    branches: list[Branch]
    points: list[BifurcationPoint]

    def __repr__(self) -> str:
        points = [*map(repr, self.points)] or ["no bifurcation point"]
        return "\n  ".join(
            [f"Bifurcation diagram in {self.name}", *map(repr, self.branches), *points]
        )

    def plot(self, compartment: str | None = None, ax: Axes | None = None) -> Axes:
        """Plot a compartment, by default all the infected, with unstable parts dashed.

        A point is hollow if its branch is unstable on both sides. The legend names its branch.
        """
        from agemodels._display import stability

        def height(state: Equilibrium) -> float:
            return state._steady.prevalence if compartment is None else np.sum(state[compartment])

        def mark(point: BifurcationPoint) -> stability.Mark:
            branch: str = point.branch.kind if point.branch else "branch"
            branch += _with_empty(point.empty if branch == "endemic" else ())
            place = point.value, height(point.equilibrium)
            return stability.Mark(point.kind, place, branch, point.changes_stability)

        curves = [
            (b.values, np.array([*map(height, b.equilibria)]), b.stable) for b in self.branches
        ]
        marks = [*map(mark, self.points)]
        return stability.diagram(curves, marks, self.name, compartment or "infected", ax)


def _empty(states: Sequence[Equilibrium]) -> tuple[str, ...]:
    system, names = states[0]._system, list[str]()
    for name in system.compartments:
        occupied = np.any([state[name] for state in states], axis=0)
        if not occupied.any():
            names.append(name)
        elif labels := system.groups.labels:
            names += [f"{name}[{labels[group]}]" for group in np.flatnonzero(~occupied)]
    return tuple(names)


def _with_empty(names: Sequence[str]) -> str:
    return f" with {', '.join(names)} empty" if names else ""
