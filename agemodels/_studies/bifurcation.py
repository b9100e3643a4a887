"""`bifurcation`: the equilibria over a range of one parameter, and where they change.

Equilibria found at a few values are continued into branches. Along each, the roots that grow are
counted, and where the count changes, Brent's method finds the crossing.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from agemodels._analysis.equilibria import listing
from agemodels._analysis.equilibria.listing import NoDiseaseFreeState
from agemodels._analysis.equilibria.steady import SteadyState
from agemodels._analysis.generations import InfiniteR0, Invasion
from agemodels._analysis.network import Network
from agemodels._language.errors import warn_of_accuracy
from agemodels._language.forms import Array
from agemodels._model.equilibrium import Equilibrium
from agemodels._numerics.graphs import strong_components
from agemodels._numerics.matrices import spectral_radius
from agemodels._numerics.progress import showing_progress
from agemodels._studies.continuation import Path, Place
from agemodels._studies.diagram import Bifurcation, BifurcationPoint, Branch, BranchKind
from agemodels._studies.parameters import Build, checked_bracket, crossings, varying
from agemodels._system.state import State

_SAMPLES = 25
_MOST_UNSTABLE = 200
_BESIDE = 2e-3  # of the bracket: how far from a transcritical point its new branch is sought
_EITHER_SIDE = 1e-6  # of the bracket: where the stability beside a threshold is read
_TOUCHING = 1e-2  # of the bracket and of each size's peak: how near a branch ends to another

_Stop = tuple[float, Equilibrium, bool]  # value, equilibrium, stable
_Problem = tuple[Network, State | None]  # and the people of a closed model


class _Trace(NamedTuple):
    """A branch whose ends are not yet joined to others, and its points."""

    kind: BranchKind
    stops: list[_Stop]
    points: list[BifurcationPoint]


def bifurcation(
    build: Build,
    name: str,
    bracket: Sequence[float],
    *,
    at: Any = None,
    population: Any = None,
    progress: bool = True,
    **values: Any,
) -> Bifurcation:
    """Follow every equilibrium over a range of one parameter, and locate the bifurcations.

    Two crossings that undo each other within a twenty-fifth of the bracket may be missed.

    Parameters
    ----------
    build : function
        Returns a `Model`.
    name : str
        The keyword of `build` to vary.
    bracket : (low, high)
    population : optional
        The people of a model without births, as in `Model.endemic`. Here `at` means the same.
    progress : bool
        Show progress once it has taken two seconds.
    **values
        Values of the other parameters of `build`, in place of their defaults. A `population`
        that is a number is one of them.
    """
    model_at, population = varying(build, name, values, population)
    low, high = checked_bracket(bracket)

    def value(q: float) -> float:
        return float((1 - q) * low + q * high)

    @lru_cache(maxsize=2 * _SAMPLES)
    def problem(q: float) -> _Problem:
        model = model_at(value(q))
        return model._analysed(), model._people(at, population)

    curves: list[_Trace] = []

    def onsets() -> list[BifurcationPoint]:
        return [p for curve in curves for p in curve.points if p.kind == "transcritical"]

    def trace(
        kind: BranchKind, search: Callable[..., list[SteadyState]], places: list[float]
    ) -> None:
        paths, pending, visited = list[Path](), list(places), set[float]()
        while pending:
            visited.add(q := pending.pop(0))
            for seed in search(*problem(q)):
                if not any(path.passes(q, seed) for path in paths):
                    paths.append(Path(problem, q, seed))
                    curves.append(_Trace(kind, *_examine(paths[-1], value)))
                    if not paths[-1].complete:
                        _warn_of_break(name, curves[-1].stops)
            # A branch that splits off from another may end before the next of the places.
            splits = [(point.value - low) / (high - low) for point in onsets()]
            beside = [q + side for q in splits for side in (-_BESIDE, _BESIDE) if 0 < q + side < 1]
            pending = pending or [q for q in beside if q not in visited]

    grid = np.linspace(0, 1, _SAMPLES).tolist()
    places = [*grid[3:-1:3], 1 - 1e-3, 1e-3]
    with showing_progress("bifurcation" if progress else None):
        free, thresholds = _plain_disease_free(problem, grid)
        if not set(grid) <= set(free):
            trace("disease-free", _regulated_disease_free, places)
        if curves and (empty := [q for q in free if not free[q]._sizes.any()]):
            # The hosts die out. That state goes on, unstable, where they have come to last.
            extinct = Path(problem, empty[0], free[empty[0]]._steady)
            curves.insert(0, _Trace("disease-free", *_examine(extinct, value)))
        elif len(free) > 1:
            stops = [(value(q), free[q], q not in thresholds and free[q].stable) for q in free]
            crossed = [
                BifurcationPoint("transcritical", value(q), 0.0, free[q], changes)
                for q, changes in thresholds.items()
            ]
            curves.append(_Trace("disease-free", stops, crossed))
        trace("endemic", listing.endemic, places)
    branches = [_joined(curve, onsets(), high - low) for curve in curves]
    points = [
        replace(point, branch=branch)
        for curve, branch in zip(curves, branches, strict=True)
        for point in curve.points
    ]
    return Bifurcation(name, branches, sorted(points, key=lambda point: point.value))


def _warn_of_break(name: str, stops: list[_Stop]) -> None:
    warn_of_accuracy(
        f"a branch breaks off between {name} = {stops[0][0]:.6g} and {stops[-1][0]:.6g}: the "
        "model is not smooth there."
    )


def _regulated_disease_free(network: Network, people: State | None) -> list[SteadyState]:
    """The disease-free states that solve a nonlinear equation. They can bifurcate as any other."""
    return [state for state in listing.healthy_states(network, people) if any(state.balance.counts)]


def _plain_disease_free(
    problem: Callable[[float], _Problem], grid: list[float]
) -> tuple[dict[float, Equilibrium], dict[float, bool]]:
    """The disease-free states of a linear equation, in order, and the places at which an R0 is 1.

    With each such place comes whether the state is stable on one side of it.
    """

    @cache
    def state(q: float) -> SteadyState | None:
        try:
            found = listing.disease_free(*problem(q))
            listing.require_bounded(found)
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

    def stable_beside(q: float) -> bool:
        sides = (q - min(_EITHER_SIDE, q / 2), q + min(_EITHER_SIDE, (1 - q) / 2))
        return any(Equilibrium(s).stable for side in sides if (s := state(side)))

    grid = [q for q in grid if state(q)]
    ranks = range(len(surpluses(grid[len(grid) // 2])) if len(grid) > 1 else 0)
    found = sorted(q for rank in ranks for q in crossings(partial(surplus, rank), grid))
    thresholds = {
        q: stable_beside(q)
        for k, q in enumerate(found)
        if state(q) and (k == 0 or q - found[k - 1] > 1e-10)
    }
    return {q: Equilibrium(s) for q in sorted([*grid, *thresholds]) if (s := state(q))}, thresholds


def _examine(
    path: Path, value: Callable[[float], float]
) -> tuple[list[_Stop], list[BifurcationPoint]]:
    """The stability along a path. Where the number of growing modes changes, find the crossing."""
    visited = []
    for place in path.places:
        equilibrium = path.equilibrium(place.y)
        roots = equilibrium._steady.deciding(_MOST_UNSTABLE, near_axis=True)
        growing = int(np.sum(roots.real > equilibrium._steady.resolution))
        visited.append((place, equilibrium, growing))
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
    """Where the root that has `rank` others on its right crosses the axis."""

    @cache
    def visit(share: float) -> tuple[complex, Array, Equilibrium]:
        y = path.between(first, second, share)
        equilibrium = path.equilibrium(y)
        roots = equilibrium._steady.deciding(rank + 1)
        return roots[rank] if len(roots) > rank else -equilibrium._steady.rates[0], y, equilibrium

    share = min(0.0, 1.0, key=lambda end: abs(visit(end)[0].real))
    if visit(0.0)[0].real * visit(1.0)[0].real < 0:
        share = optimize.brentq(
            lambda share: visit(share)[0].real, 0.0, 1.0, xtol=1e-14, rtol=1e-10
        )
    root, y, equilibrium = visit(share)
    crossing = partial(
        BifurcationPoint, value=value(y[-1]), equilibrium=equilibrium, changes_stability=rank == 0
    )
    if abs(root.imag) > 1e-5 * equilibrium._steady.rates[0]:
        return crossing("hopf", frequency=float(abs(root.imag)))
    turns = first.tangent[-1] * second.tangent[-1] <= 0
    return crossing("fold" if turns else "transcritical", frequency=0.0)


def _joined(curve: _Trace, onsets: list[BifurcationPoint], width: float) -> Branch:
    """The branch, carried on from an end where it fades away to the point at which it split off."""
    peaks = np.max([equilibrium._sizes for _, equilibrium, _ in curve.stops], axis=0)
    others = [point for point in onsets if point not in curve.points]

    def junction(value: float, end: Equilibrium, _: bool) -> list[_Stop]:
        touching = [
            (point.value, point.equilibrium, False)
            for point in others
            if abs(point.value - value) < _TOUCHING * width
            and np.all(np.abs(point.equilibrium._sizes - end._sizes) <= _TOUCHING * peaks)
        ]
        return sorted(touching, key=lambda stop: abs(stop[0] - value))[:1]

    stops = [*junction(*curve.stops[0]), *curve.stops, *junction(*curve.stops[-1])]
    values, states, stable = zip(*stops, strict=True)
    return Branch(curve.kind, np.array(values), list(states), np.array(stable))
