"""What one entrant to a state adds up to over a whole stay.

A *channel* is an integral ∫ w(a) π(a) da: channel 0 is the mean length of the stay, then come the
exits and the weights that vary with age. A *risk* is the rate σ(a) of an exit that a dial scales,
such as a susceptibility: under the *force* λ on that dial it multiplies π by exp(−λ ∫₀ᵃ σ).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

from agemodels._analysis.laplace import Tables
from agemodels._language.forms import Array
from agemodels._numerics.polynomials import (
    NODES,
    TERMS,
    TO_COEFFICIENTS,
    TO_VALUES,
    WEIGHTS,
    evaluate,
    fit_with_breaks,
    gauss_points,
    locate,
    with_edges,
)
from agemodels._numerics.tolerances import ENDLESS, FOREVER
from agemodels._system.kernels import Kernels, tabulate
from agemodels._system.rates import FixedRate, FunctionRate, Rate
from agemodels._system.state import Profile
from agemodels._system.tables import constant_from

_FOLDS_PER_PIECE = 3.0
_DEPTH = 680.0  # e-folds of survival, a little short of underflow
_MOST_HALVINGS = 24
_HALVES = TO_COEFFICIENTS @ legvander(np.append(NODES - 1, NODES + 1) / 2, TERMS - 1).T
_WITH_ENDS = np.hstack([np.eye(TERMS), TO_COEFFICIENTS @ legvander([-1.0, 1.0], TERMS - 1).T])


class _Mesh(NamedTuple):
    """Kernels at Gauss nodes, without infection, and the exposures ∫₀ᵃ σ at nodes and edges."""

    edges: Array
    nodes: Array
    weights: Array
    log_survival: Array
    values: Array
    exposure: Array
    edge_exposure: Array


class Stay:
    """The kernels of one state. `drain` is the sum of its constant hazards."""

    def __init__(
        self,
        drain: float,
        exits: Sequence[Rate],
        weights: Sequence[Rate],
        risks: Sequence[Rate],
        saturated: Sequence[Rate],
    ) -> None:
        self.risks, self.saturated = risks, bool(saturated)
        rates, hazards = [*exits, *weights], [*exits, Rate(drain, "a constant rate")]
        # Saturation bends a kernel at every age, so such a tail is never a plain exponential.
        bent = any(rate.tail is None or rate.tail[1] > 0 for rate in saturated)
        tail = None if bent else constant_from(rates)
        kernels = None if tail == 0 else tabulate(hazards, weights, horizon=tail or math.inf)
        if kernels and tail is None and kernels.final_exit is None and not bent:
            tail = _hidden_tail(kernels, rates)
            if tail is not None:
                kernels = tabulate(hazards, weights, horizon=tail) if tail else None
        self.kernels, self.end = kernels, float(kernels.edges[-1]) if kernels else 0.0
        closed = tail is not None and self.end >= tail
        after = np.array([self.end * 1.001 + 1e-9])
        self.beyond = np.array([1.0, *(rate(after)[0] if closed else 0 for rate in rates)]) * closed
        self.risks_beyond = np.array([rate(after)[0] if closed else 0.0 for rate in risks])
        self.decay = drain + float(self.beyond[1 : 1 + len(exits)].sum()) if closed else None
        self.atoms = np.zeros(1 + len(rates))
        if kernels and kernels.final_exit is not None:
            self.atoms[1 + kernels.final_exit] = 1.0
        self.cut = not closed and not self.atoms.any()
        self._exit_count = len(exits)
        self._meshes: dict[int | None, _Mesh] = {}

    @cached_property
    def undisturbed(self) -> Array:
        """The channels when nobody is infected."""
        return self.integrals(np.zeros((1, len(self.risks))))[0]

    def integrals(self, forces: Array) -> Array:
        """The channels (trial, channel) under each row of `forces` (trial, risk)."""
        mesh = self._mesh(forces)
        count = self._pieces_needed(mesh)
        masses = mesh.values * mesh.weights * np.exp(mesh.log_survival[:-1, None])
        spared = np.exp(-forces @ _flat(mesh.exposure[:, :count]))
        left = np.exp(mesh.log_survival[-1] - forces @ mesh.edge_exposure[:, -1])[:, None]
        totals = spared @ _flat(masses[:, :count]).T + left * self.atoms
        if self.decay is not None:
            decay = np.maximum(self.decay + forces @ self.risks_beyond, 1 / FOREVER)
            totals += left * self.beyond / decay[:, None]
        elif self.cut and count == len(mesh.nodes):
            totals += left * _power_law_remainder(mesh)
        return totals

    def saturated_integral(
        self, channel: int, forces: Array, entries: Array, saturation: Callable[[Array], Array]
    ) -> Array:
        """∫ w(a) g(b π(a)) da for each row of `forces` and the matching inflow b."""
        mesh = self._mesh(forces)
        count = self._pieces_needed(mesh)
        survival, kernel = mesh.values[[0, channel], :count]
        weight = np.divide(kernel, survival, out=np.zeros(kernel.shape), where=survival > 0)
        survival = np.maximum(survival, 0) * np.exp(mesh.log_survival[:count, None])
        spared = np.exp(-forces @ _flat(mesh.exposure[:, :count]))
        density = (entries[:, None] * spared * survival.ravel()).reshape(-1, count, TERMS)
        return _integrate_each(saturation, density, weight * np.diff(mesh.edges)[:count, None])

    def kinks(self, forces: Array, entry: float, saturation: Callable[[Array], Array]) -> Array:
        """The ages at which the steady density meets a corner of `saturation`."""
        noise = 1e-13 * float(saturation(np.array([entry]))[0])

        def sample(ages: Array) -> tuple[Array, float]:
            return saturation(entry * np.exp(self.log_survival(forces, ages)))[None], noise

        mesh = self._mesh(forces[None])
        near = fit_with_breaks(sample, mesh.edges[: self._pieces_needed(mesh) + 1], np.empty(0))[1]
        if not near.size:
            return near
        # A fit sees a corner only roughly. It is where the tangents from either side meet.
        steps = 1e-6 * near
        a, b, c, d = sample(near + np.outer([-2, -1, 1, 2], steps))[0][0]
        with np.errstate(all="ignore"):
            shifts = ((2 * c - d) - (2 * b - a)) / ((b - a) - (d - c))
        return near + steps * np.where(np.abs(shifts) < 1, shifts, 0.0)

    def tables(self, forces: Array | None = None, cuts: Sequence[float] = ()) -> Tables:
        """The kernels under one set of `forces`, with further edges at the ages `cuts`."""
        forces = np.zeros(len(self.risks)) if forces is None else forces
        mesh = self._mesh(forces[None], cuts)
        if (total := float(forces @ mesh.edge_exposure[:, -1])) > _FOLDS_PER_PIECE:
            # A transform magnifies the far tail, so that must keep its relative accuracy.
            exposure = np.maximum.accumulate(forces @ _flat(mesh.exposure))
            levels = np.arange(_FOLDS_PER_PIECE, min(total, _DEPTH), _FOLDS_PER_PIECE)
            even = np.interp(levels, exposure, mesh.nodes.ravel())
            mesh = self._mesh(forces[None], [*cuts, *even])
        exposure = forces @ mesh.edge_exposure
        count = int(np.sum(exposure[:-1] < _DEPTH - 3 * _FOLDS_PER_PIECE))
        whole = count == len(mesh.nodes)
        decay = None if self.decay is None else self.decay + float(forces @ self.risks_beyond)
        within = np.tensordot(forces, mesh.exposure[:, :count], 1) - exposure[:count, None]
        return Tables(
            mesh.edges[: count + 1],
            np.maximum(mesh.log_survival - exposure, -1e300)[: count + 1],
            mesh.values[:, :count] * np.exp(-np.maximum(within, 0.0)),
            np.reshape([risk(mesh.nodes) for risk in self.risks], mesh.exposure.shape)[:, :count],
            self.atoms * whole,
            decay if whole else None,
            self.beyond * whole,
            self.risks_beyond * whole,
            self.cut or not whole,
        )

    def log_survival(self, forces: Array, ages: Array) -> Array:
        """log π under one set of `forces`."""
        inside = np.minimum(ages, self.end)
        total = self.kernels.log_survival(inside) if self.kernels else np.zeros(ages.shape)
        if self.kernels:
            total -= np.tensordot(forces, self._exposure(inside), 1)
        if self.decay is None:
            return np.where(ages <= self.end, total, -math.inf)
        return total - (self.decay + forces @ self.risks_beyond) * (ages - inside)

    def profile(self, forces: Array, entry: float) -> Profile:
        """The steady age profile b π(a)."""
        size = entry * self.integrals(forces[None])[0, 0]
        if size == 0:
            return Profile()
        if size > entry * ENDLESS:  # nobody enters and nobody leaves, so all are old
            return Profile(cohorts=np.array([[min(self.end, 1e9), size]]))
        tables = self.tables(forces)
        edges = tables.edges[: tables.only([0]).pieces_needed(0.0) + 1]
        if tables.decay:
            edges = np.append(edges, self.end + np.arange(3, 40, 3) / tables.decay)
        breaks = np.append(self.kernels.breaks, self.end) if self.kernels else np.empty(0)
        return Profile(
            lambda ages: entry * np.exp(self.log_survival(forces, ages)),
            edges,
            breaks=breaks[breaks <= edges[-1]],
        )

    def _pieces_needed(self, mesh: _Mesh) -> int:
        if not self.cut:
            return len(mesh.nodes)
        masses = np.abs(mesh.values * mesh.weights).sum(axis=-1) * np.exp(mesh.log_survival[:-1])
        matters = masses > 1e-22 * masses.max(axis=1, keepdims=True)
        return int(np.flatnonzero(matters.any(axis=0)).max(initial=0)) + 1

    def _exposure(self, ages: Array) -> Array:
        if not self.kernels:
            return np.zeros((len(self.risks), *ages.shape))
        return np.reshape([r.cumulative(ages) for r in self.risks], (len(self.risks), *ages.shape))

    def _mesh(self, forces: Array, cuts: Sequence[float] = ()) -> _Mesh:
        """A mesh on which the survival under these `forces` is resolved."""
        strongest = float(forces.max(initial=0.0))
        octaves = 4 * math.ceil(math.log2(strongest) / 4) if strongest and self.kernels else None
        if cuts:
            return self._new_mesh(octaves, cuts)
        if octaves not in self._meshes:
            self._meshes[octaves] = self._new_mesh(octaves, ())
        return self._meshes[octaves]

    def _new_mesh(self, octaves: int | None, cuts: Sequence[float]) -> _Mesh:
        kernels, edges = self.kernels, np.zeros(1)
        values, log_survival = np.empty((len(self.atoms), 0, TERMS)), np.zeros(1)
        if kernels:
            series = np.concatenate(
                [kernels.survival[None], kernels.exits[: self._exit_count], kernels.weighted]
            )
            edges = with_edges(
                kernels.edges, np.append(self._further_edges(kernels.edges, octaves), cuts)
            )
            values, log_survival = series @ TO_VALUES, kernels.log_scale
            if len(edges) > len(kernels.edges):
                piece, place = locate(kernels.edges, gauss_points(edges)[0])
                values = np.array([evaluate(channel, piece, place) for channel in series])
                log_survival = log_survival[piece[:, TERMS // 2]]
            log_survival = np.append(log_survival, kernels.log_remaining)
        nodes, weights = gauss_points(edges)
        exposures = self._exposure(nodes), self._exposure(edges)
        return _Mesh(edges, nodes, weights, log_survival, values, *exposures)

    def _further_edges(self, edges: Array, octaves: int | None) -> Array:
        """Where to cut the pieces, so that they also resolve infection and saturation."""
        cuts = [np.empty(0)]
        if self.saturated:
            cuts.append((edges[:-1] + edges[1:]) / 2)
        if octaves is not None:
            # While the exposure doubles, exp(−λ·exposure) is either smooth or negligible.
            ages = np.sort(np.append(edges, gauss_points(edges)[0]))
            for exposure in np.maximum.accumulate(self._exposure(ages), axis=1):
                if exposure[-1] > 0:
                    levels = 2.0 ** np.arange(-octaves, math.log2(exposure[-1]))
                    cuts.append(np.interp(levels, exposure, ages))
        return np.concatenate(cuts)


def _integrate_each(function: Callable[[Array], Array], arguments: Array, weight: Array) -> Array:
    """∫₀¹ weight · function(argument), summed over the pieces of (trial, piece, node) values.

    The corners of `function` fall on other ages in each trial, so each has its pieces halved.
    """
    trials, pieces = arguments.shape[:2]
    owner, totals = np.repeat(np.arange(trials), pieces), np.zeros(trials)
    pair = np.array([arguments, np.broadcast_to(weight, arguments.shape)]).reshape(2, -1, TERMS)
    for depth in range(_MOST_HALVINGS + 1):
        argument, factor = pair @ _WITH_ENDS
        values = function(np.maximum(argument, 0.0)) * factor
        masses = values[:, :TERMS] @ WEIGHTS / 2
        doubt = np.abs(values[:, :TERMS] @ _WITH_ENDS[:, TERMS:] - values[:, TERMS:]).max(axis=1)
        rough = doubt > 1e-12 * (totals + np.bincount(owner, masses, trials))[owner]
        # Round-off in the user's formula is rough everywhere, and halving would never end.
        rough &= (np.bincount(owner, rough, trials)[owner] <= 16) & (depth < _MOST_HALVINGS)
        totals += np.bincount(owner, masses * ~rough, trials)
        if not rough.any():
            break
        owner, pair = np.repeat(owner[rough], 2), (pair[:, rough] @ _HALVES).reshape(2, -1, TERMS)
        pair[1] /= 2
    return totals


def _flat(values: Array) -> Array:
    return values.reshape(len(values), values.shape[1] * TERMS)


def _hidden_tail(kernels: Kernels, rates: Sequence[Rate]) -> float | None:
    """The last break, if all rates turn out to be constant after it."""
    start = float(kernels.breaks.max(initial=0.0))
    ages = gauss_points(kernels.edges[kernels.edges >= start])[0]
    if not ages.size or any(rate.end < math.inf for rate in rates):
        return None
    values = (rate(ages) for rate in rates)
    return start if all(np.ptp(v) <= 1e-12 * v.max() for v in values) else None


def _power_law_remainder(mesh: _Mesh) -> Array:
    """The integrals beyond a table that ends before its kernels die away, over π at its end."""
    (early, late), end = mesh.nodes[-1, [0, -1]], mesh.edges[-1]
    first, last = np.maximum(mesh.values[:, -1, [0, -1]].T, 1e-300)
    power = np.log(first / last) / math.log(late / early)
    level = last * math.exp(min(mesh.log_survival[-2] - mesh.log_survival[-1], 100.0))
    with np.errstate(all="ignore"):
        finite = level * (late / end) ** power * end / (power - 1)
    endless = np.minimum(level, 1e100) * FOREVER
    return np.where(last > 1e-300, np.where(power > 1 + 1e-6, finite, endless), 0.0)


def _identity(rate: Rate) -> Hashable:
    """Rates that hold no user code are told apart by value, so that a sweep reuses their tables."""
    if rate.constant is not None:
        return rate.constant
    if isinstance(rate, FixedRate):
        return "fixed", rate.end
    return rate.function if isinstance(rate, FunctionRate) and not rate.opaque else rate


@dataclass(frozen=True)
class _Request:
    drain: float
    identities: Hashable
    rates: tuple[Sequence[Rate], ...] = field(compare=False)


@lru_cache(maxsize=64)
def _build(request: _Request) -> Stay:
    return Stay(request.drain, *request.rates)


def shared_stay(drain: float, *rates: Sequence[Rate]) -> Stay:
    """`Stay`, remembered."""
    return _build(_Request(drain, tuple(tuple(map(_identity, part)) for part in rates), rates))
