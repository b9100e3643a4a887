"""A periodic model, as a time-invariant network and the seasons that scale its environment.

Each forcing becomes a constant feedback, its mean, and each pulse a transition. That gives every
seasonal flow a component of its own, which `Season.scale` turns back into the true one. The
averaged network itself is right only where no season reaches. Elsewhere it supplies first guesses.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from agemodels._analysis.network import Network
from agemodels._language.forms import Array
from agemodels._numerics.polynomials import (
    TO_COEFFICIENTS,
    Curve,
    evaluate,
    gauss_points,
    locate,
    with_edges,
)
from agemodels._system.fluxes import Factor, Flux
from agemodels._system.functions import Feedback, ScaledFeedback
from agemodels._system.infected import Roles
from agemodels._system.periods import scan_forcing
from agemodels._system.rates import FunctionRate, Rate
from agemodels._system.system import System

MOST_INSTANTS = 800  # in one period. Each needs a panel, and the matrices are dense
TOO_FINE = "a period holds too many generations, pulses or jumps of the forcing"
_LARGEST_SHARE = 0.999  # that is averaged: a pulse that takes everyone has an infinite hazard
_CONSTANT = 1e-13  # a forcing whose swing is this share of its mean has only round-off
_MISFIT, _NOISE = 1e-8, 1e-13  # in a forcing on one panel, as shares of its value and of its peak


class Season(NamedTuple):
    """A component is its average times `forcing`/`mean`. A pulse acts only at its `times`."""

    forcing: Rate | None
    mean: float
    flow: int = -1
    times: tuple[float, ...] = ()

    def scale(self, times: Array) -> Array:
        """What multiplies the component of the averaged model."""
        values = self.forcing(times) if self.forcing else np.ones(times.shape)
        return values / self.mean if self.mean else 0 * values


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
        self._means: dict[Rate, tuple[float, bool]] = {}
        self._scaled: dict[tuple[Season, Feedback | None], Feedback] = {}
        self._season_of: dict[Feedback, Season] = {}
        fluxes = [self._averaged(flux) for flux in system.fluxes + system.pulses]
        averaged = replace(system, fluxes=fluxes, pulses=[])
        self.network = network = Network(averaged)
        # Who is infected is read off the true flows: a forcing is no feedback that cases set off.
        network.roles = Roles(system, network.persistent)
        self.seasons = {
            component: self._season_of[flux.feedback.function]
            for flux, component in network.modulation
            if flux.feedback and flux.feedback.function in self._season_of
        }
        self.pulsed = np.zeros(network.components, dtype=bool)
        self.pulsed[[component for component, season in self.seasons.items() if season.times]] = (
            True
        )

    def _averaged(self, flux: Flux) -> Flux:
        if flux.is_import:
            raise ValueError(
                f"period= does not cover {self._system.names[flux.flow]}, which imports people. If "
                "they are cases, build the model without it. If they are hosts, write it as an "
                "Inflow with forcing=, or simulate it and read run.rt()."
            )
        if flux.schedule:
            season = self._season_of_pulse(flux)
            flux, varies = flux._replace(kind="transition", schedule=None), True
        elif flux.forcing:
            mean, varies = self._mean(flux.forcing)
            season = Season(flux.forcing, mean)
        else:
            return flux
        inner = flux.feedback.function if flux.feedback else None
        if (season, inner) not in self._scaled:
            rows, groups = self._system.rows, self._system.groups
            self._scaled[season, inner] = ScaledFeedback(season.mean, inner, rows, groups)
        function = self._scaled[season, inner]
        if varies:
            self._season_of[function] = season
        return flux._replace(
            forcing=None, feedback=Factor(function, flux.feedback.group if flux.feedback else 0)
        )

    def _season_of_pulse(self, flux: Flux) -> Season:
        """Its mean is that of the steady hazard that spares as many people in a period."""
        assert flux.schedule is not None and flux.schedule.every is not None
        if not (share := flux.coefficient):
            return Season(None, 0.0)
        if (count := round(self.period / flux.schedule.every)) > MOST_INSTANTS:
            raise ValueError(
                f"the seasons could not be resolved: {TOO_FINE}. {self._system.names[flux.flow]} "
                f"comes {count:,} times in one. Give a shorter period if there is one, write it "
                "as a Transition, or simulate the model instead."
            )
        times = np.arange(count) * (self.period / count)
        # The first pulse comes after one interval, so that at phase 0 is read a period on.
        factors = [flux.forcing.at_time(t or self.period) if flux.forcing else 1 for t in times]
        hazard = -np.log1p(-np.minimum(share * np.array(factors), _LARGEST_SHARE)).sum()
        return Season(flux.forcing, float(hazard) / self.period / share, flux.flow, tuple(times))

    def _mean(self, forcing: Rate) -> tuple[float, bool]:
        """The average of a forcing, and whether it ever differs from that."""
        if not isinstance(forcing, FunctionRate):
            return forcing.at_time(0.0), False
        if forcing not in self._means:
            scan = scan_forcing(forcing, 0.0, self.period)
            series = scan.curve.coefficients
            mean = float(series[:, 0] @ np.diff(scan.curve.edges)) / self.period
            varies = max(np.ptp(series[:, 0]), np.abs(series[:, 1:]).max()) > _CONSTANT * mean
            self._means[forcing] = mean, bool(varies)
            self.edges = with_edges(self.edges, _needed_edges(scan.curve))
        return self._means[forcing]


def _needed_edges(curve: Curve) -> Array:
    """As few of its edges as let polynomials follow a forcing between them.

    The misfit is judged by its integral, which drops the slivers that a scan leaves at a kink.
    """
    nodes, weights = gauss_points(curve.edges)
    values, count = curve(nodes), len(nodes)
    allowed = (_MISFIT * np.abs(values) + _NOISE * values.max()) * weights

    def follows(first: int, last: int) -> bool:
        span = curve.edges[[first, last]]
        series = curve(gauss_points(span)[0]) @ TO_COEFFICIENTS
        misfit = evaluate(series, *locate(span, nodes[first:last])) - values[first:last]
        return bool((np.abs(misfit) * weights[first:last]).sum() <= allowed[first:last].sum())

    found = [0]
    while (first := found[-1]) < count:
        last, stride = first + 1, 64
        while stride:
            if last + stride <= count and follows(first, last + stride):
                last += stride
            else:
                stride //= 2
        found.append(last)
    return curve.edges[found]
