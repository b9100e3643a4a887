"""The one linearisation, from which R0, the growth rate and the characteristic roots all come.

A small change δy in the amounts moves the dials by δx = `sensed` · δy, and the entries by

    δb = `direct` · δy + `driven` · δx.

Along the characteristics, δb and δx in turn change the amounts; `characteristic` closes that loop.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from agemodels._analysis.network import Network
from agemodels._analysis.slopes import slope_at_zero
from agemodels._language.forms import Array
from agemodels._numerics.graphs import reached
from agemodels._numerics.matrices import sum_by, with_one
from agemodels._numerics.polynomials import WEIGHTS, fit, with_edges
from agemodels._system.fluxes import UNIT
from agemodels._system.functions import UserFunction
from agemodels._system.rates import Rate
from agemodels._system.state import Profile, State


class Linearisation(NamedTuple):
    """A network, linearised about one population.

    Attributes
    ----------
    dials : (dial,)
        At these, people leave their states.
    passing : (dial,)
        At these, they arrive in others. They differ from `dials` only in `frozen`.
    exposed : (link,)
        The flow along each link, per unit of its dial.
    by_channel, by_reading : (dial, channel), (dial, reading)
        The slopes of the dials.
    sizes : (state,)
    profile : function of a state
    strengths : (link,) or 1
        What a season multiplies the arrivals along each link by.
    fed : (state,) or False
        In `frozen`, the states that hold people, or are about to.
    """

    network: Network
    dials: Array
    passing: Array
    exposed: Array
    by_channel: Array
    by_reading: Array
    sizes: Array
    profile: Callable[[int], Profile]
    strengths: Array | float = 1.0
    fed: np.ndarray | bool = False

    def direct(self, links: np.ndarray) -> Array:
        """(state, channel): the arrivals along some `links`, per unit of each amount."""
        network, table = self.network, self.network.links
        links = links & (table.source >= 0)
        gains = (table.gain * self.strengths * with_one(self.passing)[table.dial])[links]
        cells = (table.target * network.channels + table.channel)[links]
        return sum_by(cells, gains, network.size * network.channels).reshape(network.size, -1)

    def driven(self, links: np.ndarray) -> Array:
        """(state, dial): the arrivals along some `links`, per unit of each dial."""
        network, table = self.network, self.network.links
        links = links & (table.dial >= 0)
        cells = (table.target * network.dials + table.dial)[links]
        arrivals = sum_by(cells, self.exposed[links], network.size * network.dials)
        return arrivals.reshape(network.size, network.dials)

    def scaled(self, strengths: Array) -> Linearisation:
        """The same, with the arrivals along each link multiplied as in one season."""
        return self._replace(strengths=strengths, exposed=self.exposed * strengths)

    def sensed(self, saturated: Array | float | None = None) -> Array:
        """(dial, channel): δx per unit of each amount.

        A saturated reading counts by the factor `saturated`, or else by its slope at 0.
        """
        environment, by_reading = self.network.environment, self.by_reading
        if chosen := environment.saturated:
            if saturated is None:
                functions = (self.network.system.infectivities[k].saturation for k in chosen)
                saturated = np.array([slope_at_zero(g, g.label) for g in functions if g])
            by_reading = by_reading.copy()
            by_reading[:, chosen] *= saturated
        sensed = self.by_channel.copy()
        sensed[: len(by_reading)] += sum_by(environment.read_channel, by_reading, sensed.shape[1])
        return sensed


def about(
    network: Network,
    dials: Array,
    amounts: Array,
    readings: Array,
    profile: Callable[[int], Profile],
) -> Linearisation:
    """The linearisation about a steady state."""
    links, sizes = network.links, amounts[network.first[:-1]]
    slopes = network.environment.slopes(amounts, readings, dials[len(network.infections) :], sizes)
    exposed = links.gain * with_one(amounts)[links.channel]
    return Linearisation(network, dials, dials, exposed, *slopes, sizes, profile)


def frozen(network: Network, state: State) -> Linearisation:
    """The linearisation for a few more cases, in a population that is held as it is.

    They leave at the hazards that this population exerts, and infect as they would if they were
    the first. A case of someone infected already counts once: for whoever caused it. At a
    disease-free state, this is `about`.
    """
    environment, links, sizes = network.environment, network.links, state._sizes
    infected = np.zeros(network.size + 1, dtype=bool)
    infected[network.roles.infected] = True
    amounts, readings = np.zeros(network.channels), np.zeros(len(environment.read_state))
    amounts[network.first[:-1]] = sizes
    weighed = [environment.risk_channel, environment.crowds[1], links.channel[links.dial >= 0]]
    for channel in set(np.concatenate(weighed).tolist()) - {-1}:
        if (weight := network.weight(channel)) and sizes[network.owner[channel]]:
            amounts[channel] = weighted(state._profile(network.owner[channel]), weight)
    # The force of the infected matters only to others who may be followed.
    preyed_on = (infected[:-1] | (sizes == 0))[environment.victim].any()
    for k, (read, weight, saturation) in enumerate(network.system.infectivities):
        if sizes[read] and (preyed_on or not infected[read]):
            plain = weight.constant is not None and not saturation
            readings[k] = (
                sizes[read] if plain else weighted(state._profile(read), weight, saturation)
            )
    factors, healthy = environment.factors(sizes), sizes * ~infected[:-1]
    outside = readings * ~infected[environment.read_state]
    dials, passing = (environment.dials(amounts, r, factors) for r in (readings, outside))
    unclaimed = np.flatnonzero(sizes[environment.victim] == 0)
    passing[unclaimed] = dials[unclaimed]
    by_channel, by_reading = environment.slopes(amounts, outside, factors, healthy)
    by_channel[:, ~(infected[:-1] | (sizes == 0))[network.owner]] = 0.0
    exposed = links.gain * with_one(amounts)[links.channel]
    exposed[(links.dial >= len(network.infections)) & infected[links.source]] = 0.0
    acting = (with_one(dials)[links.dial] * links.gain > 0) & (links.source >= 0)
    fed = reached(sizes > 0, links.source[acting], links.target[acting])
    slopes = by_channel.clip(0), by_reading
    return Linearisation(network, dials, passing, exposed, *slopes, sizes, state._profile, fed=fed)


def weighted(
    profile: Profile, weight: Rate = UNIT, saturation: UserFunction | None = None, start: float = -1
) -> float:
    """∫ weight(a) saturation(u(a)) da, over the ages above `start`."""
    ages, people = profile.cohorts.T
    total = 0.0 if saturation else float(weight(ages) @ (people * (ages > start)))
    if len(profile.edges) > 1 and profile.edges[-1] > start:

        def sample(points: Array) -> tuple[Array, float]:
            density = np.maximum(profile.density(points.ravel()).reshape(points.shape), 0.0)
            values = weight(points) * (saturation(density) if saturation else density)
            return values[None], 1e-14 * float(values.max())

        edges = with_edges(profile.edges, np.append(weight.breaks, start))
        if len(edges := edges[edges >= start * (1 - 1e-13)]) > 1:
            fitted = fit(sample, edges)
            total += float(fitted.values[0] @ WEIGHTS @ np.diff(fitted.edges)) / 2
    return total
