"""A forced model with its forcing held at one time, for the instantaneous reproduction number.

That is the number of cases that one case would cause if all stayed as it is (Fraser, PLoS ONE 2,
2007). Each forcing becomes a feedback factor of its own, so one network serves every time. Pulses
are left out: those that have come show in the state, and those to come are a change.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from agemodels._analysis.generations import Invasion
from agemodels._analysis.linearisation import held
from agemodels._analysis.network import Network
from agemodels._system.fluxes import UNIT, Factor, Flux
from agemodels._system.functions import Feedback, ScaledFeedback
from agemodels._system.infected import Roles
from agemodels._system.rates import Rate
from agemodels._system.state import State
from agemodels._system.system import System


class InstantModel:
    """The linear models of a few more cases, at any times of a run of `system`."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._stand_ins: dict[tuple[Rate, Feedback | None], Feedback] = {}
        fluxes = [self._unforced(flux) for flux in system.fluxes]
        self._network = network = Network(replace(system, fluxes=fluxes, pulses=[]))
        # Who is infected is read off the true flows: a forcing is no feedback that cases set off.
        network.roles = Roles(system, network.persistent)
        network.roles.require_generations()
        forcing_of = {function: forcing for (forcing, _), function in self._stand_ins.items()}
        self._forcings = [forcing_of.get(function, UNIT) for function, _ in network.system.factors]

    def _unforced(self, flux: Flux) -> Flux:
        if flux.forcing is None:
            return flux
        inner, group = flux.feedback or (None, 0)
        if (key := (flux.forcing, inner)) not in self._stand_ins:
            system = self._system
            self._stand_ins[key] = ScaledFeedback(1.0, inner, system.rows, system.groups)
        return flux._replace(forcing=None, feedback=Factor(self._stand_ins[key], group))

    def invasion(self, state: State) -> Invasion:
        """That in this population, under the forcing of its time."""
        values = {forcing: forcing.at_time(state.time) for forcing in set(self._forcings)}
        forcings = np.array([values[forcing] for forcing in self._forcings])
        return Invasion(held(self._network, state, forcings))
