"""The steady state under given forces of infection.

With the forces λ held fixed the model is linear: the inflows solve b = recruitment + T(λ) b. That
state exerts forces Φ(λ) of its own, and an equilibrium is a solution of λ = Φ(λ).
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from agemodels._analysis.network import Network, closure, loops, spectral_radius
from agemodels._analysis.stay import ENDLESS
from agemodels._language.forms import Array

_TIGHT = 1e-11  # a loop that loses less than this share a round loses nobody

NEEDS_AT = (
    "so it has no single disease-free state. Say how large the population is with at=, as in "
    "at={'S': 1000}, or add an am.Inflow."
)


class Balance:
    """The linear problem in which only the `active` infections act.

    `people` (state,) fixes the size of any population that is closed, and is None if the user gave
    none. `conserved` counts those populations.
    """

    def __init__(self, network: Network, active: np.ndarray, people: Array | None) -> None:
        self.network, self.active, self.people = network, active, people
        if people is None and not any(f.kind == "inflow" for f in network.system.fluxes):
            raise ValueError(f"this model has no births from an Inflow, {NEEDS_AT}")
        probe = (self.units * active if active.any() else active * 0.0)[None]
        channels = network.channels(probe)
        passage, stays = network.passage(channels, probe)[0], channels[0, network.first[:-1]]
        seeds = network.inflow > 0 if people is None else network.inflow + people > 0
        reach = closure(passage > 0)
        self.live = reach @ seeds
        self.supply = network.inflow.copy()
        self.closed: list[np.ndarray] = []
        resting = stays > ENDLESS
        kept = (passage * (reach & reach.T)).sum(axis=0)
        if resting.any() or kept.max() > 1 - _TIGHT:
            self._close(passage, stays, reach @ (network.inflow > 0), kept)
        self.conserved = len(self.closed) + int(resting.sum())

    def _close(self, passage: Array, stays: Array, fed: np.ndarray, kept: Array) -> None:
        """Find the populations that nobody leaves, and give each its total."""
        network, resting = self.network, stays > ENDLESS
        for loop in loops(passage > 0):
            tight = np.all(np.abs(kept[loop] - 1) < _TIGHT)
            if (tight or resting[loop].all()) and self.people is None and not fed[loop].any():
                if np.isin(loop, network.victim).any() and not self._follows_disease(loop):
                    raise ValueError(
                        f"this model has no births in {network.names(loop)}, {NEEDS_AT}"
                    )
            elif tight and self.live[loop].any() and not fed[loop].any():
                self.closed.append(loop)
            elif self.live[loop].any() and kept[loop].max() > 1 - _TIGHT:
                growth = spectral_radius(passage[np.ix_(loop, loop)])
                if tight:
                    raise unbounded(network, loop)
                if growth > 1 - _TIGHT and not self.active.any():
                    raise ValueError(
                        f"births by Production renew {network.names(loop)} at least as fast as "
                        "people leave. Equilibria are found only for populations that an Inflow "
                        "sustains or that keep their size. Simulate this one; for R0, give at=."
                    )
        if self.people is not None:
            final = resting.copy()
            for loop in self.closed:
                final[loop] = True
            onward = passage * (self.live & ~final)
            arrived = np.linalg.solve(np.eye(network.size) - onward, self.people)
            self.supply[resting] += arrived[resting] / stays[resting]
            for loop in self.closed:
                self.supply[loop[0]] = arrived[loop].sum()

    def _follows_disease(self, loop: np.ndarray) -> bool:
        """Whether people reach these states by way of infection, so that they start empty."""
        network = self.network
        pattern = np.zeros((network.size, network.size), dtype=bool)
        pattern[network.links.target, network.links.source] = True
        return bool((closure(pattern) @ (network.inflow > 0))[loop].any())

    @cached_property
    def units(self) -> Array:
        """For each infection, the force whose hazard is the model's slowest turnover."""
        network = self.network
        channels = network.undisturbed
        mean = channels[network.risk_channel] / channels[network.first[network.victim]]
        return network.rates[0] / (network.risk_factor * np.where(mean > 1e-30, mean, 1.0))

    def settle(self, forces: Array) -> tuple[Array, Array]:
        """The inflows (trial, state) and the channels. Without a steady state, inflows are NaN."""
        network, live = self.network, np.flatnonzero(self.live)
        channels = network.channels(forces)
        matrix = np.eye(network.size) - network.passage(channels, forces)
        for loop in self.closed:  # one equation of the loop is redundant, and its total is known
            matrix[:, loop[0]] = 0.0
            matrix[:, loop[0], loop] = channels[:, network.first[loop]]
        entries = np.zeros((len(forces), network.size))
        entries[:, live] = solve_each(matrix[:, live[:, None], live], self.supply[live])
        lost = ~(entries.min(axis=1) >= -1e-12 * entries.max(axis=1))
        entries = np.maximum(entries, 0.0)
        entries[lost] = np.nan
        return entries, channels

    def response(self, forces: Array) -> Array:
        """Φ for each row of `forces`."""
        network = self.network
        entries, channels = self.settle(forces)
        lost = np.isnan(entries[:, 0])
        entries[lost] = 0.0
        pressures = network.pressures(forces, entries, channels)
        answer = network.forces(network.susceptibles(entries, channels), pressures)
        answer[lost] = np.nan
        return answer

    def forces_at(self, logs: Array) -> Array:
        """The forces whose active entries are exp(`logs`) in `units`."""
        forces = np.zeros((len(logs), len(self.active)))
        forces[:, self.active] = self.units[self.active] * np.exp(logs)
        return forces

    def excess(self, logs: Array) -> Array:
        """log Φ(λ) − log λ, which is 0 at an equilibrium. In logarithms, 0 is no solution."""
        answer = self.response(self.forces_at(logs))[:, self.active] / self.units[self.active]
        return np.log(np.maximum(answer, 1e-300)) - logs


def unbounded(network: Network, states: np.ndarray) -> ValueError:
    """The error for a population that never settles."""
    return ValueError(
        f"this model has no steady state: the number in {network.names(states)} grows without "
        "bound. Give it a Death, or send those people to None. For R0, at= is enough."
    )


def solve_each(matrices: Array, sides: Array) -> Array:
    """Solve a stack of linear systems, with NaN for any that is singular."""
    sides = np.broadcast_to(sides, matrices.shape[:-1])
    try:
        return np.asarray(np.linalg.solve(matrices, sides[..., None])[..., 0], dtype=float)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full(sides.shape, np.nan)
        return np.concatenate(
            [solve_each(m[None], s) for m, s in zip(matrices, sides, strict=True)]
        )
