"""A periodic model, as a time-invariant network and the seasons that scale its environment.

Each forcing becomes a constant feedback, its mean, and each pulse a transition. That gives every
seasonal flow a component of its own, which `Season.scale` turns back into the true one. The
averaged network itself is right only where no season reaches. Elsewhere it supplies first guesses.
"""

from __future__ import annotations

import numpy as np

from agemodels._analysis.forcing import ForcingFactor, Season, unforced_network
from agemodels._language.forms import Array
from agemodels._numerics.polynomials import Curve, coarsened, gauss_points, with_edges
from agemodels._system.fluxes import UNIT, Flux
from agemodels._system.periods import scan_forcing
from agemodels._system.rates import FunctionRate, Rate
from agemodels._system.system import System

MOST_INSTANTS = 800  # in one period. Each needs a panel, and the matrices are dense
TOO_FINE = "a period holds too many generations, pulses or jumps of the forcing"
_LARGEST_SHARE = 0.999  # that is averaged: a pulse that takes everyone has an infinite hazard
_CONSTANT = 1e-13  # a forcing whose swing is this share of its mean has only round-off
_MISFIT, _NOISE = 1e-8, 1e-13  # in a forcing on one panel, as shares of its value and of its peak


class AveragedModel:
    """A model whose forcing and pulses repeat with the `period`.

    Attributes
    ----------
    network : Network
    seasons : {component: Season}
        Those of the components that change with time.
    pulsed : (component,)
        Those that act only at instants.
    edges : array
        The times from 0 to `period` between which every forcing is smooth.
    """

    def __init__(self, system: System, period: float) -> None:
        self.period, self.edges, self._system = period, np.array([0.0, period]), system
        self._forcings: dict[Rate, Season] = {}
        fluxes = system.fluxes + system.pulses
        self.network = unforced_network(system, [(flux, self._season(flux)) for flux in fluxes])
        self.seasons: dict[int, Season] = {}
        self.pulsed = np.zeros(self.network.components, dtype=bool)
        for flux, component in self.network.modulation:
            factor = flux.feedback and flux.feedback.function
            if isinstance(factor, ForcingFactor) and factor.season.varies:
                self.seasons[component] = factor.season
                self.pulsed[component] = bool(factor.season.times)

    def _season(self, flux: Flux) -> Season | None:
        if flux.is_pulse:
            return self._season_of_pulse(flux)
        if flux.forcing and flux.forcing not in self._forcings:
            self._forcings[flux.forcing] = self._season_of_forcing(flux.forcing)
        return self._forcings[flux.forcing] if flux.forcing else None

    def _season_of_pulse(self, flux: Flux) -> Season:
        """Its mean is that of the steady hazard that spares as many people in a period."""
        assert flux.schedule is not None and flux.schedule.every is not None
        name, forcing = self._system.names[flux.flow], flux.forcing or UNIT
        if flux.is_import:
            raise ValueError(
                f"period= does not cover {name}, which imports people. If they are cases, build "
                "the model without it. If they are hosts, write it as an Inflow with forcing=, or "
                "simulate it and read run.rt()."
            )
        if not (share := flux.coefficient):
            return Season(UNIT, 0.0)
        if (count := round(self.period / flux.schedule.every)) > MOST_INSTANTS:
            raise ValueError(
                f"the seasons could not be resolved: {TOO_FINE}. {name} comes {count:,} times in "
                "one. Give a shorter period if there is one, write it as a Transition, or "
                "simulate the model instead."
            )
        times = np.arange(count) * (self.period / count)
        # The first pulse comes after one interval, so that at phase 0 is read a period on.
        shares = share * np.array([forcing.at_time(time or self.period) for time in times])
        hazard = -float(np.log1p(-np.minimum(shares, _LARGEST_SHARE)).sum()) / self.period
        return Season(forcing, hazard / share, flow=flux.flow, times=tuple(times))

    def _season_of_forcing(self, forcing: Rate) -> Season:
        if not isinstance(forcing, FunctionRate):
            return Season(forcing, forcing.at_time(0.0), varies=False)
        curve = scan_forcing(forcing, 0.0, self.period).curve
        self.edges = with_edges(self.edges, _needed_edges(curve))
        levels = curve.coefficients[:, 0]
        mean = float(levels @ np.diff(curve.edges)) / self.period
        swing = max(np.ptp(levels), np.abs(curve.coefficients[:, 1:]).max())
        return Season(forcing, mean, varies=bool(swing > _CONSTANT * mean))


def _needed_edges(curve: Curve) -> Array:
    """As few of its edges as let polynomials follow a forcing between them.

    The misfit is judged by its integral, which drops the slivers that a scan leaves at a kink.
    """
    nodes, weights = gauss_points(curve.edges)
    values = curve(nodes)
    allowed = ((_MISFIT * np.abs(values) + _NOISE * values.max()) * weights).sum(axis=1)

    def fits(misfits: Array, run: slice) -> bool:
        return bool((misfits * weights[run]).sum() <= allowed[run].sum())

    return coarsened(curve.edges, values[None], fits)
