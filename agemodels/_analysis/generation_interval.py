"""The generation interval, as the course of one generation of cases, which the solver can follow.

With K(τ) the cases that a case causes at the time τ after its infection, R the spectral radius of
∫ K, and u and v its right and left eigenvectors, the density is

    g(τ) = v·K(τ)u / (R v·u).

So the cases are of the types that they are in the long run, and those whom they infect count by
their reproductive value. With one type this is K(τ)/R. K is a convolution of the stays on the way,
which may jump or be singular. Rather than invert its Laplace transform, we write the `Invasion` as
a linear system that starts from u, and in which each new case goes to a counter with the weight v.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from agemodels._analysis.generations import Invasion
from agemodels._analysis.survival.transfer import NEWBORN
from agemodels._language.forms import Array
from agemodels._numerics.graphs import strong_components
from agemodels._numerics.matrices import spectral_radius, sum_by, with_one
from agemodels._numerics.polynomials import with_edges
from agemodels._system.fluxes import UNIT, Flux, Targets
from agemodels._system.rates import Rate, as_hazard
from agemodels._system.state import Population, Profile

_COUNTER = "the next generation"


def one_generation(invasion: Invasion) -> tuple[Population, int]:
    """The first cases in their linear system, and the state whose inflow is the density."""
    system, offspring = invasion.network.system, invasion.offspring()
    if states := np.flatnonzero(invasion.infected & system.algebraic).tolist():
        raise ValueError(
            f"generation_interval does not cover contagion through {system.compartments_of(states)}"
            ", a Total or a Memory. Write it as an Infection with an infectivity by age."
        )
    components = strong_components(offspring > 0)
    blocks = [(types, offspring[np.ix_(types, types)]) for types in components]
    types, block = max(blocks, key=lambda pair: spectral_radius(pair[1]))
    if not block.any():
        raise ValueError("there is no generation interval: R0 is 0 in this population.")
    mix, values = np.zeros((2, len(offspring)))
    mix[types], values[types] = _perron_vector(block), _perron_vector(block.T)
    mix /= values @ offspring @ mix

    fluxes = [*_own_flows(invasion, values), *_contagion(invasion, values)]
    linear = replace(system, compartments=(*system.rows, _COUNTER), quantities={})
    linear = replace(linear, fluxes=fluxes, infectivities=[], denominators=[])
    entrants: dict[int, list[tuple[float, Profile, Rate]]] = {}
    for kind in types.tolist():
        entrants.setdefault(invasion.states[kind], []).append((mix[kind], *_ages(invasion, kind)))
    sizes = sum_by(invasion.states, mix, linear.size)
    profiles = {state: _mixture(own) for state, own in entrants.items()}
    return Population(linear, sizes, 0.0, profiles), system.size


def _perron_vector(matrix: Array) -> Array:
    """That of an irreducible matrix, with a sum of 1."""
    roots, vectors = np.linalg.eig(matrix)
    vector = np.abs(vectors[:, roots.real.argmax()])
    return np.asarray(vector / vector.sum())


def _own_flows(invasion: Invasion, values: Array) -> Iterator[Flux]:
    """The flows out of cases, at their rates in the environment. `values` (type,) is v."""
    network, linear = invasion.network, invasion.linear
    for flux, component in network.modulation:
        leaving, arriving = (with_one(e)[component] for e in (linear.environment, linear.arriving))
        if flux.is_inflow or not invasion.infected[flux.source] or not leaving:
            continue
        shares = [(target, share * arriving / leaving) for target, share in flux.targets]
        if new := network.roles.is_new(flux):
            shares = [(network.size, sum(share * values[target] for target, share in shares))]
        targets, rate, scale = _followed(invasion, shares), flux.rate, None
        if rate.constant is not None:
            rate = Rate(rate.constant * leaving, rate.label)
        elif component >= 0:
            scale = Rate(float(leaving), rate.label)
        kept = flux.keep_age and bool(targets) and not new
        if flux.moves_people:
            yield Flux("transition", flux.flow, flux.source, targets, rate, scale, keep_age=kept)
        elif targets:
            yield Flux("production", flux.flow, flux.source, targets, rate, scale)


def _contagion(invasion: Invasion, values: Array) -> Iterator[Flux]:
    """The arrivals that cases bring about through the environment, as their productions."""
    network, linear, size = invasion.network, invasion.linear, invasion.network.size
    new, onward = invasion.arrivals(linear._replace(strengths=0.0), linear.sensitivity())
    for link in invasion.aged_links[onward[size:].any(axis=1)]:
        if invasion.infected[network.links.target[link]]:
            system = network.system
            raise ValueError(
                f"cases drive {system.names[system.fluxes[network.links.flux[link]].flow]}, which "
                "keeps the age but starts no generation. For a generation interval, mark it with "
                "new_generation=True."
            )
    gains = np.vstack([onward[:size], values @ new])
    for kernel in np.flatnonzero(gains.any(axis=0) & invasion.infected[network.owner]).tolist():
        if targets := _followed(invasion, enumerate(gains[:, kernel].tolist())):
            yield Flux(
                "production", 0, int(network.owner[kernel]), targets, network.weights[kernel]
            )


def _followed(invasion: Invasion, shares: Iterable[tuple[int, float]]) -> Targets:
    """Those that go to an infected state, or to the counter."""
    followed = np.append(invasion.infected, True)
    return tuple((state, float(share)) for state, share in shares if share and followed[state])


def _ages(invasion: Invasion, kind: int) -> tuple[Profile, Rate]:
    """The people whom a type of case is drawn from, and the rate at which each age is."""
    network = invasion.network
    if kind < network.size:
        return NEWBORN, UNIT
    flux = network.system.fluxes[network.links.flux[invasion.aged_links[kind - network.size]]]
    return invasion.linear.profile(flux.source), as_hazard(flux.rate)


def _mixture(parts: Sequence[tuple[float, Profile, Rate]]) -> Profile:
    """Each part has that many people, spread over age as its profile times its rate."""
    parts = [(people / profile.integral(rate), profile, rate) for people, profile, rate in parts]

    def density(ages: Array) -> Array:
        return np.sum([k * rate(ages) * p.density_at(ages) for k, p, rate in parts], axis=0)

    ages = np.concatenate([p.cohorts[:, 0] for _, p, _ in parts])
    people = np.concatenate([k * r(p.cohorts[:, 0]) * p.cohorts[:, 1] for k, p, r in parts])
    cohorts = np.column_stack([ages, people])[people > 0]
    if not (edges := np.unique(np.concatenate([p.edges for _, p, _ in parts]))).size:
        return Profile(cohorts=cohorts)
    breaks = np.unique(np.concatenate([np.append(p.breaks, r.breaks) for _, p, r in parts]))
    return Profile(density, with_edges(edges, breaks), cohorts, breaks[breaks <= edges[-1]])
