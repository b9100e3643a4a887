"""A forced model as a time-invariant network, in which each forcing is a feedback factor.

The factor holds the forcing's mean, or 1. Whoever needs a certain time multiplies that component of
the environment, so one network serves every time: those of a period in `seasons`, and here those of
a run. The *instantaneous* reproduction number is the number of cases that one case would cause if
all stayed as it is (Fraser, PLoS ONE 2, 2007).
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from agemodels._analysis.generations import Invasion
from agemodels._analysis.linearisation import held
from agemodels._analysis.network import Network
from agemodels._language.forms import Array
from agemodels._system.fluxes import UNIT, Factor, Flux
from agemodels._system.functions import Feedback
from agemodels._system.infected import Roles
from agemodels._system.rates import Rate
from agemodels._system.state import State
from agemodels._system.system import System


class Season(NamedTuple):
    """How a flux changes with time: by `forcing`/`mean`. A pulse acts only at its `times`."""

    forcing: Rate
    mean: float
    varies: bool = True
    flow: int = -1
    times: tuple[float, ...] = ()

    def scale(self, times: Array) -> Array:
        """What multiplies its component of the environment."""
        return self.forcing(times) / self.mean if self.mean else np.zeros(times.shape)


class ForcingFactor(Feedback):
    """The mean of a `season`, times the flux's `own` feedback if it has one."""

    def __init__(self, season: Season, own: Feedback | None, system: System) -> None:
        self.season, self._own = season, own
        super().__init__(lambda sizes: season.mean, "a forcing", system.rows, (), system.groups)
        if own:
            self.label, self.reads, self.seen = own.label, own.reads, own.seen

    def raw(self, sizes: Array) -> Array:
        factors = self._own.raw(sizes) if self._own else np.ones((*sizes.shape[:-1], self.groups))
        return self.season.mean * factors


def unforced_network(system: System, fluxes: Iterable[tuple[Flux, Season | None]]) -> Network:
    """That of these `fluxes`, each with a factor for its season. A pulse becomes a transition."""
    factors: dict[tuple[Season, Feedback | None], Feedback] = {}
    unforced = []
    for flux, season in fluxes:
        if season is None:
            unforced.append(flux)
            continue
        own, group = flux.feedback or (None, 0)
        if (season, own) not in factors:
            factors[season, own] = ForcingFactor(season, own, system)
        kind = "transition" if flux.is_pulse else flux.kind
        feedback = Factor(factors[season, own], group)
        unforced.append(flux._replace(kind=kind, forcing=None, feedback=feedback, schedule=None))
    network = Network(replace(system, fluxes=unforced, pulses=[]))
    # Who is infected is read off the true flows: a forcing is no feedback that cases set off.
    network.roles = Roles(system, network.persistent)
    network.roles.require_generations()
    return network


class InstantModel:
    """The linear models of a few more cases, at any times of a run of `system`.

    Pulses are left out: those that have come show in the state, and those to come are a change.
    """

    def __init__(self, system: System) -> None:
        seasons = ((f, Season(f.forcing, 1.0) if f.forcing else None) for f in system.fluxes)
        self._network = unforced_network(system, seasons)
        self._forcings = [
            function.season.forcing if isinstance(function, ForcingFactor) else UNIT
            for function, _ in self._network.system.factors
        ]

    def invasion(self, state: State) -> Invasion:
        """That in this population, under the forcing of its time."""
        values = {forcing: forcing.at_time(state.time) for forcing in set(self._forcings)}
        forcings = np.array([values[forcing] for forcing in self._forcings])
        return Invasion(held(self._network, state, forcings))
