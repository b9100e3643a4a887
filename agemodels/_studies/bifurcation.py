"""`bifurcation`: the equilibria over a range of one parameter, and where they change."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, lru_cache, partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from scipy import optimize

from agemodels._analysis import equilibria
from agemodels._analysis.balance import NoDiseaseFreeState
from agemodels._analysis.generations import InfiniteR0, Invasion
from agemodels._analysis.network import Network
from agemodels._analysis.steady import Steady
from agemodels._language.errors import AccuracyWarning
from agemodels._language.forms import Array
from agemodels._model.equilibrium import Equilibrium
from agemodels._numerics.graphs import strong_components
from agemodels._numerics.matrices import spectral_radius
from agemodels._numerics.progress import showing_progress
from agemodels._studies.continuation import Path, Place
from agemodels._studies.parameters import Build, built, checked_bracket, crossings, parameters_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SAMPLES = 25
_MOST_UNSTABLE = 200


@dataclass(frozen=True)
class BifurcationPoint:
    """Where a characteristic root crosses the imaginary axis, at ``±i · frequency``."""

    kind: Literal["transcritical", "fold", "hopf"]
    value: float
    frequency: float
    equilibrium: Equilibrium = field(repr=False)


@dataclass(frozen=True, eq=False)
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

    kind: Literal["disease-free", "endemic"]
    values: Array = field(repr=False)
    equilibria: list[Equilibrium] = field(repr=False)
    stable: np.ndarray = field(repr=False)

    def __getitem__(self, name: str) -> Array:
        return np.array([equilibrium[name] for equilibrium in self.equilibria])


@dataclass(frozen=True, eq=False)
class Bifurcation:
    """A bifurcation diagram in the parameter `name`: its `branches`, and its `points` in order."""

    name: str
    branches: list[Branch]
    points: list[BifurcationPoint]

    def plot(self, compartment: str | None = None, ax: Axes | None = None) -> Axes:
        """Plot a compartment, by default all the infected, with unstable parts dashed."""
        from agemodels._display import stability

        def height(state: Equilibrium) -> float:
            return state._steady.prevalence if compartment is None else np.sum(state[compartment])

        curves = [
            (b.values, np.array([*map(height, b.equilibria)]), b.stable) for b in self.branches
        ]
        marks = [(point.kind, point.value, height(point.equilibrium)) for point in self.points]
        return stability.diagram(curves, marks, self.name, compartment or "infected", ax)


_Stop = tuple[float, Equilibrium, bool]  # value, equilibrium, stable
_Problem = tuple[Network, Array | None]  # and the people of a closed model
_Kind = Literal["disease-free", "endemic"]


def bifurcation(
    build: Build,
    name: str,
    bracket: Sequence[float],
    *,
    at: Any = None,
    population: Any = None,
    progress: bool = True,
) -> Bifurcation:
    """Follow every equilibrium over a range of one parameter, and locate the bifurcations.

    Two crossings that undo each other within a twenty-fifth of the bracket may be missed.

    Parameters
    ----------
    build : function
        Returns a `Model`. Its other parameters keep their defaults.
    name : str
        The keyword of `build` to vary.
    bracket : (low, high)
    population : optional
        The people of a model without births, as in `Model.endemic`. Here `at` means the same.
    progress : bool
        Show progress once it has taken two seconds.
    """
    parameters_of(build, [name])
    low, high = checked_bracket(bracket)

    def value(q: float) -> float:
        return float((1 - q) * low + q * high)

    @lru_cache(maxsize=2 * _SAMPLES)
    def problem(q: float) -> _Problem:
        model = built(build, {name: value(q)})
        return model._analysed(), model._people(at, population)

    branches: list[Branch] = []
    points: list[BifurcationPoint] = []

    def trace(kind: _Kind, search: Callable[..., list[Steady]], places: list[float]) -> None:
        onsets, paths = [p for p in points if p.kind == "transcritical"], list[Path]()
        for q in places:
            for seed in search(*problem(q)):
                if not any(path.passes(q, seed) for path in paths):
                    paths.append(Path(problem, q, seed))
        for path in paths:
            stops, found = _examine(path, value)
            points.extend(found)
            joined = _joined(stops, onsets, 1e-2 * (high - low)) if kind == "endemic" else stops
            branches.append(_branch(kind, joined))
            if not path.complete:
                warnings.warn(
                    f"a branch breaks off between {name} = {stops[0][0]:.6g} and "
                    f"{stops[-1][0]:.6g}: the model is not smooth there.",
                    AccuracyWarning,
                    stacklevel=3,
                )

    grid = np.linspace(0, 1, _SAMPLES).tolist()
    places = [*grid[3:-1:3], 1 - 1e-3, 1e-3]
    with showing_progress("bifurcation" if progress else None):
        free, thresholds = _plain_disease_free(problem, grid)
        points += [BifurcationPoint("transcritical", value(q), 0.0, free[q]) for q in thresholds]
        stops = [(value(q), free[q], q not in thresholds and free[q].stable) for q in sorted(free)]
        branches += [_branch("disease-free", stops)] if len(stops) > 1 else []
        if not set(grid) <= set(free):
            trace("disease-free", _regulated_disease_free, places)
        onsets = [(p.value - low) / (high - low) for p in points if p.kind == "transcritical"]
        beside = [q + side for q in onsets for side in (-2e-3, 2e-3) if 0 < q + side < 1]
        trace("endemic", equilibria.endemic, places + beside)
    return Bifurcation(name, branches, sorted(points, key=lambda point: point.value))


def _regulated_disease_free(network: Network, people: Array | None) -> list[Steady]:
    """The disease-free states that solve a nonlinear equation. They can bifurcate as any other."""
    return [
        state for state in equilibria.healthy_states(network, people) if any(state.balance.counts)
    ]


def _plain_disease_free(
    problem: Callable[[float], _Problem], grid: list[float]
) -> tuple[dict[float, Equilibrium], list[float]]:
    """The disease-free states of a linear equation, and the places at which an R0 is 1."""

    @cache
    def state(q: float) -> Steady | None:
        try:
            found = equilibria.disease_free(*problem(q))
            equilibria.require_bounded(found)
        except NoDiseaseFreeState:
            return None
        return None if any(found.balance.counts) else found

    @cache
    def surpluses(q: float) -> Array:
        """R0 − 1 of each strain, or each set of groups that mix, largest first."""
        if (found := state(q)) is None or not found.network.roles.generations:
            return np.empty(0)
        try:
            matrix, radii = Invasion(found.linear).next_generation(), []
        except InfiniteR0:
            return np.full(len(found.network.roles.births), 1e12)
        for loop in strong_components(matrix > 0):
            radii += [spectral_radius(matrix[np.ix_(loop, loop)])] * len(loop)
        return np.sort(radii)[::-1] - 1

    def surplus(rank: int, q: float) -> float:
        return float(surpluses(q)[rank]) if rank < len(surpluses(q)) else -1.0

    grid = [q for q in grid if state(q)]
    ranks = range(len(surpluses(grid[len(grid) // 2])) if len(grid) > 1 else 0)
    found = sorted(q for rank in ranks for q in crossings(partial(surplus, rank), grid))
    thresholds = [
        q for k, q in enumerate(found) if state(q) and (k == 0 or q - found[k - 1] > 1e-10)
    ]
    return {q: Equilibrium(s) for q in [*grid, *thresholds] if (s := state(q))}, thresholds


def _examine(
    path: Path, value: Callable[[float], float]
) -> tuple[list[_Stop], list[BifurcationPoint]]:
    """The stability along a path. Where the number of growing modes changes, find the crossing."""
    visited = []
    for place in path.places:
        equilibrium = path.equilibrium(place.y)
        roots = equilibrium._steady.deciding(_MOST_UNSTABLE, near_axis=True)
        visited.append((place, equilibrium, int(np.sum(roots.real > 0))))
    stops, points = [(value(visited[0][0].y[-1]), visited[0][1], not visited[0][2])], []
    for (first, _, before), (second, equilibrium, after) in itertools.pairwise(visited):
        rank, found = min(before, after), []
        while rank < max(before, after):
            found.append(_crossing(path, first, second, rank, value))
            rank += 2 if found[-1].kind == "hopf" else 1
        points += found
        stops += [(p.value, p.equilibrium, False) for p in found[:: 1 if after > before else -1]]
        stops.append((value(second.y[-1]), equilibrium, not after))
    return stops, points


def _crossing(
    path: Path, first: Place, second: Place, rank: int, value: Callable[[float], float]
) -> BifurcationPoint:
    @cache
    def visit(share: float) -> tuple[complex, Array, Equilibrium]:
        y = path.between(first, second, share)
        equilibrium = path.equilibrium(y)
        roots = equilibrium._steady.deciding(rank + 1)
        return roots[rank] if len(roots) > rank else -equilibrium._steady.rates[0], y, equilibrium

    share = min(0.0, 1.0, key=lambda end: abs(visit(end)[0].real))
    if visit(0.0)[0].real * visit(1.0)[0].real < 0:
        share = optimize.brentq(lambda share: visit(share)[0].real, 0.0, 1.0, xtol=1e-10)
    root, y, equilibrium = visit(share)
    if abs(root.imag) > 1e-5 * equilibrium._steady.rates[0]:
        return BifurcationPoint("hopf", value(y[-1]), float(abs(root.imag)), equilibrium)
    turns = first.tangent[-1] * second.tangent[-1] <= 0
    return BifurcationPoint("fold" if turns else "transcritical", value(y[-1]), 0.0, equilibrium)


def _joined(stops: list[_Stop], onsets: list[BifurcationPoint], gap: float) -> list[_Stop]:
    """Carry a branch that fades away on to the disease-free state."""
    peak = max(equilibrium._steady.prevalence for _, equilibrium, _ in stops)
    ends: list[list[_Stop]] = []
    for value, equilibrium, _ in (stops[0], stops[-1]):
        near = [p for p in onsets if abs(p.value - value) < gap]
        faded = equilibrium._steady.prevalence < 1e-2 * peak
        ends.append([(p.value, p.equilibrium, False) for p in near[:faded]])
    return [*ends[0], *stops, *ends[1]]


def _branch(kind: _Kind, stops: list[_Stop]) -> Branch:
    values, states, stable = zip(*stops, strict=True)
    return Branch(kind, np.array(values), list(states), np.array(stable))
