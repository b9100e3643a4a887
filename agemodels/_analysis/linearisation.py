"""The one linearisation, from which R0, the growth rate and the characteristic roots all come.

A small change δy in the age integrals moves the environment by δx = `sensitivity` · δy, and the
entries by

    δb = `direct` · δy + `indirect` · δx.

Along the characteristics, δb and δx in turn change the integrals (`survival.transfer`), which
closes the loop. See Diekmann, Getto and Gyllenberg, SIAM J. Math. Anal. 39, 2007.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from agemodels._analysis.age_structure import Clock
from agemodels._analysis.derivatives import InfiniteSlope, slope_at_zero
from agemodels._analysis.environment import Slopes
from agemodels._analysis.network import Network
from agemodels._analysis.survival.transfer import Source, Transfer
from agemodels._language.forms import Array
from agemodels._numerics.graphs import reached
from agemodels._numerics.matrices import sum_by, with_one
from agemodels._system.state import Profile, State


class Linearisation(NamedTuple):
    """A network, linearised about one population.

    Attributes
    ----------
    environment, arriving : (component,)
        The environments in which people leave their states, and arrive in others. They differ only
        in `held`.
    exposure : (link,)
        The flow along each link, for each unit of its component of the environment.
    slopes : Slopes
    sizes : (state,)
    profile : function of a state
    secants : {infectivity: float}
        What a saturation counts as. For those left out, it is its slope at 0.
    strengths : (link,) or 1
        What a season multiplies the arrivals along each link by.
    fed : (state,) or False
        In `held`, the states that hold people, or are about to.
    """

    network: Network
    environment: Array
    arriving: Array
    exposure: Array
    slopes: Slopes
    sizes: Array
    profile: Callable[[int], Profile]
    secants: dict[int, float] | None = None
    strengths: Array | float = 1.0
    fed: np.ndarray | bool = False

    def direct(self, chosen: np.ndarray) -> Array:
        """(state, kernel): the arrivals along the `chosen` (link,), per unit of an integral."""
        network, links = self.network, self.network.links
        chosen = chosen & (links.source >= 0)
        gains = (links.gain * self.strengths * with_one(self.arriving)[links.component])[chosen]
        places = (links.target * network.kernel_count + links.kernel)[chosen]
        return sum_by(places, gains, network.size * network.kernel_count).reshape(network.size, -1)

    def indirect(self, chosen: np.ndarray) -> Array:
        """(state, component): the same, for each unit of a component of the environment."""
        network, links = self.network, self.network.links
        chosen = chosen & (links.component >= 0)
        places = (links.target * network.components + links.component)[chosen]
        arrivals = sum_by(places, self.exposure[chosen], network.size * network.components)
        return arrivals.reshape(network.size, network.components)

    def scaled(self, strengths: Array) -> Linearisation:
        """The same, with the arrivals along each link multiplied as in one season."""
        return self._replace(strengths=strengths, exposure=self.exposure * strengths)

    def sensitivity(self) -> Array:
        """(component, kernel): δx for each unit of an integral."""
        coupling, (by_integral, by_infectiousness) = self.network.coupling, self.slopes
        gains, secants = np.ones(by_infectiousness.shape[1]), self.secants or {}
        for k, saturation in coupling.saturated.items():
            gains[k] = secants[k] if k in secants else slope_at_zero(saturation, saturation.label)
        total, kernels = by_integral.copy(), by_integral.shape[1]
        by_kernel = sum_by(coupling.infecting_kernel, by_infectiousness * gains, kernels)
        total[: self.network.forces] += by_kernel
        return total

    def transfer(
        self, clock: Clock, members: np.ndarray, sources: Sequence[Source], columns: int
    ) -> Transfer:
        """The response of all outputs of a clock, in which the mask `members` is followed."""
        leaving, arriving = self.environment[clock.components], self.arriving[clock.components]
        outputs = np.arange(len(clock.kernels) + len(clock.states))
        return Transfer(clock.survival, leaving, arriving, members, sources, columns, outputs)


def about(
    network: Network,
    environment: Array,
    integrals: Array,
    infectiousness: Array,
    profile: Callable[[int], Profile],
) -> Linearisation:
    """The linearisation about a steady state."""
    links, coupling, sizes = network.links, network.coupling, integrals[network.size_kernel]
    factors = environment[network.forces :]
    slopes = coupling.slopes(integrals, infectiousness, factors, coupling.factor_slopes(sizes))
    exposure = links.gain * with_one(integrals)[links.kernel]
    return Linearisation(network, environment, environment, exposure, slopes, sizes, profile)


def held(network: Network, state: State, forcings: Array | float = 1.0) -> Linearisation:
    """The linear model of a few more cases, in a population that is held as it is.

    They leave at the hazards that this population exerts, and each transmits as much as the cases
    that are there: a nonlinear incidence, saturation or feedback counts by its secant. A case of
    someone infected already counts once, for whoever caused it. So at an endemic equilibrium each
    case leaves exactly one other, and at a disease-free state this is `about`.

    The `forcings` (factor,) multiply the feedbacks.
    """
    coupling, links, sizes = network.coupling, network.links, state._sizes
    infected = np.zeros(network.size + 1, dtype=bool)  # -1 is the outside
    infected[network.roles.infected] = True
    followed = infected[:-1] | (sizes == 0)
    integrals, infectiousness, secants = _measured(network, state, followed)
    outside = infectiousness * ~infected[coupling.infecting_state]
    unforced = coupling.factors(sizes)
    factors = unforced * forcings
    leaving = coupling.environment(integrals, infectiousness, factors)
    arriving = coupling.environment(integrals, outside, factors)
    nobody_there = np.flatnonzero(sizes[coupling.source] == 0)
    arriving[nobody_there] = leaving[nobody_there]

    per_case = _contagion_per_case(network, sizes, infected[:-1], unforced)
    per_case *= np.reshape(forcings, (-1, 1))
    slopes = coupling.slopes(integrals, outside, factors, per_case, infectiousness)
    slopes = slopes._replace(by_integral=slopes.by_integral.clip(0) * followed[network.owner])
    exposure = links.gain * with_one(integrals)[links.kernel]
    exposure[(links.component >= network.forces) & infected[links.source]] = 0.0
    if not (fed := sizes > 0).all():
        acting = (with_one(leaving)[links.component] * links.gain > 0) & (links.source >= 0)
        fed = reached(fed, links.source[acting], links.target[acting])
    parts = exposure, slopes, sizes, state._profile, secants
    return Linearisation(network, leaving, arriving, *parts, fed=fed)


def _measured(
    network: Network, state: State, followed: np.ndarray
) -> tuple[Array, Array, dict[int, float]]:
    """The integrals that `held` needs, the infectiousness, and the secant of each saturation."""
    coupling, links, sizes = network.coupling, network.links, state._sizes
    integrals = np.zeros(network.kernel_count)
    infectiousness = np.zeros(len(coupling.infecting_state))
    needed = [
        coupling.source_kernel,
        coupling.denominator_kernels[1],
        links.kernel[links.component >= 0],
    ]
    # A profile is dear. The force of the infected matters only if it acts on them, or is nonlinear.
    matters = followed[coupling.source].any() or coupling.nonlinear or coupling.saturated
    needed.append(coupling.infecting_kernel[~followed[coupling.infecting_state] | bool(matters)])
    integrals[network.size_kernel] = sizes
    for kernel in set(np.concatenate(needed).tolist()) - {-1}:
        weight, owner = network.weights[kernel], network.owner[kernel]
        if sizes[owner]:
            plain = weight.constant is not None
            integrals[kernel] = sizes[owner] if plain else state._profile(owner).integral(weight)
    infectiousness[:] = integrals[coupling.infecting_kernel]
    secants = {}
    for k, saturation in coupling.saturated.items():
        owner, weight, _ = network.system.infectivities[k]
        spread = state._profile(owner)._replace(cohorts=np.empty((0, 2)))
        infectiousness[k] = spread.integral(weight, saturation)
        if infectiousness[k] > 0:
            secants[k] = infectiousness[k] / spread.integral(weight)
    return integrals, infectiousness, secants


def _contagion_per_case(
    network: Network, sizes: Array, infected: np.ndarray, factors: Array
) -> Array:
    """(factor, state): how much of each feedback that is 0 without cases is due to one of them.

    The factor is shared among the states that drive it, in proportion to their first effects.
    """
    coupling, healthy = network.coupling, sizes * ~infected
    cases = infected & (sizes > 0)
    try:
        slopes = coupling.factor_slopes(healthy)
    except InfiniteSlope:  # as that of √I. Where there are cases, their secant serves.
        slopes = coupling.factor_slopes(healthy, by=~cases)
    if not (cases.any() and coupling.feedbacks):
        return slopes
    for k in np.flatnonzero((coupling.factors(healthy, lenient=True) == 0) & (factors > 0)):
        if not slopes[k] @ (sizes * infected) > 0:  # It starts flat, as I² does.
            for state in np.flatnonzero(cases):
                alone = np.where(np.arange(len(sizes)) == state, sizes, healthy)
                slopes[k, state] = coupling.factors(alone, lenient=True)[k] / sizes[state]
        if (explained := slopes[k] @ (sizes * infected)) > 0:
            slopes[k, infected] *= factors[k] / explained
    return slopes
