"""A periodic model, as its average over one period and the seasons that scale each dial."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from agemodels._analysis.network import Network
from agemodels._language.flows import Flow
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
from agemodels._system.functions import Feedback
from agemodels._system.periods import scan_forcing
from agemodels._system.rates import FunctionRate, Rate
from agemodels._system.system import System


class Season(NamedTuple):
    """A dial is its average times `forcing`/`mean`. That of a pulse acts only at its `times`."""

    forcing: Rate | None
    mean: float
    flow: int = -1
    times: tuple[float, ...] = ()

    def scale(self, times: Array) -> Array:
        """What multiplies the dial of the averaged model."""
        values = self.forcing(times) if self.forcing else np.ones(times.shape)
        return values / self.mean if self.mean else 0 * values


class _Scaled(Feedback):
    """A constant times a feedback, or the constant alone."""

    inner: Feedback | None

    def __init__(self, mean: float, inner: Feedback | None, system: System) -> None:
        self.mean, self.inner = mean, None
        super().__init__(lambda sizes: mean, "a forcing", system.compartments, system.groups)
        self.inner = inner
        if inner:
            self.label, self.reads, self.seen = inner.label, inner.reads, inner.seen

    def raw(self, sizes: Array) -> Array:
        shape = (*sizes.shape[:-1], self._groups.count)
        return self.mean * (self.inner.raw(sizes) if self.inner else np.ones(shape))


class Year:
    """One period of a model.

    Attributes
    ----------
    network : Network
        The averaged model. Each forcing is a constant feedback there, and each pulse a transition.
    seasons : {dial: Season}
        Those of the dials that change with time.
    edges : array
        The times from 0 to `period` between which every forcing is smooth.
    """

    def __init__(self, system: System, flows: Sequence[Flow], period: float) -> None:
        self.period, self.edges, self._system = period, np.array([0.0, period]), system
        self._means: dict[Rate, tuple[float, bool]] = {}
        self._scaled: dict[tuple[Season, Feedback | None], _Scaled] = {}
        self._season_of: dict[Feedback, Season] = {}
        fluxes = [self._averaged(flux) for flux in system.fluxes + system.pulses]
        averaged = replace(system, fluxes=fluxes, pulses=[])
        self.network = network = Network(averaged, flows)
        self.seasons = {
            dial: self._season_of[flux.feedback.function]
            for flux, dial in zip(network.fluxes, network.dial_of, strict=True)
            if flux.feedback and flux.feedback.function in self._season_of
        }
        self.pulsed = np.zeros(network.dials, dtype=bool)
        self.pulsed[[dial for dial, season in self.seasons.items() if season.times]] = True

    def _averaged(self, flux: Flux) -> Flux:
        if flux.schedule:
            assert flux.schedule.every is not None
            count = round(self.period / flux.schedule.every)
            times = np.arange(count) * (self.period / count)
            # The first pulse comes after one interval, so that at phase 0 is read a period on.
            shares = [flux.forcing.at_time(t or self.period) if flux.forcing else 1 for t in times]
            season = Season(flux.forcing, sum(shares) / self.period, flux.flow, tuple(times))
            flux, varies = flux._replace(kind="transition", schedule=None), True
        elif flux.forcing:
            mean, varies = self._mean(flux.forcing)
            season = Season(flux.forcing, mean)
        else:
            return flux
        inner = flux.feedback.function if flux.feedback else None
        if (season, inner) not in self._scaled:
            self._scaled[season, inner] = _Scaled(season.mean, inner, self._system)
        function = self._scaled[season, inner]
        if varies:
            self._season_of[function] = season
        return flux._replace(
            forcing=None, feedback=Factor(function, flux.feedback.group if flux.feedback else 0)
        )

    def _mean(self, forcing: Rate) -> tuple[float, bool]:
        """The average of a forcing, and whether it ever differs from that."""
        if not isinstance(forcing, FunctionRate):
            return forcing.at_time(0.0), False
        if forcing not in self._means:
            scan = scan_forcing(forcing, 0.0, self.period)
            series = scan.curve.coefficients
            mean = float(series[:, 0] @ np.diff(scan.curve.edges)) / self.period
            varies = max(np.ptp(series[:, 0]), np.abs(series[:, 1:]).max()) > 1e-13 * mean
            self._means[forcing] = mean, bool(varies)
            self.edges = with_edges(self.edges, _needed_edges(scan.curve))
        return self._means[forcing]

    def name_of(self, dial: int) -> str:
        """What messages call a flow that has this dial."""
        network = self.network
        return network.system.names[network.fluxes[network.dial_of.index(dial)].flow]


def _needed_edges(curve: Curve) -> Array:
    """As few of its edges as let polynomials follow a forcing between them.

    The misfit is judged by its integral, which drops the slivers that a scan leaves at a kink.
    """
    nodes, weights = gauss_points(curve.edges)
    values, count = curve(nodes), len(nodes)
    allowed = (1e-8 * np.abs(values) + 1e-13 * values.max()) * weights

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
