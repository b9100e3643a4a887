"""The disease-free periodic solution.

It is sought where the averaged model has its disease-free equilibrium. States that no season
reaches stay as they are there. Under given dials the entries to the others solve a linear system,
and Newton's method then finds the dials that feedbacks set.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import optimize

from agemodels._analysis import equilibria
from agemodels._analysis.balance import NoDiseaseFreeState
from agemodels._analysis.seasons.calendar import Calendar, Instants, ever_finer, judge
from agemodels._analysis.seasons.operators import Stays, acting_links, solver, with_echoes
from agemodels._analysis.seasons.year import Year
from agemodels._language.forms import Array
from agemodels._numerics.graphs import closure, reached
from agemodels._numerics.matrices import with_one
from agemodels._numerics.tolerances import ENDLESS


class Orbit(NamedTuple):
    """The `amounts` (node, channel) through a period. At a pulse they are those just before it."""

    calendar: Calendar
    amounts: Array


class Hosts:
    """The population without infection.

    Attributes
    ----------
    steady : Steady
        That of the averaged model.
    varying : (state,)
        The occupied states that the seasons reach.
    """

    def __init__(self, year: Year, people: Array | None) -> None:
        self.year, self.network = year, year.network
        network, links, environment = year.network, year.network.links, year.network.environment
        self.steady = steady = equilibria.disease_free(network, people)
        felt = environment.watched()
        felt[environment.victim] = felt[network.owner[environment.crowds[1]]] = True
        equilibria.require_bounded(steady, felt)
        self.occupied = steady.sizes > 0
        self._read = felt | np.isin(np.arange(network.size), environment.read_state)
        self._running = (with_one(steady.dials)[links.dial] > 0) & ~links.inner
        self._pattern = np.zeros((network.size + 1, network.size + 1), dtype=bool)  # -1 is outside
        acting = with_one(steady.dials)[links.dial] > 0
        self._pattern[links.target[acting], links.source[acting]] = True
        self._responsive = self._responsive_dials()
        moved = self._moved_by(np.isin(np.arange(network.dials), list(year.seasons)), self.occupied)
        if (moved & self._read).any():
            moved |= self._moved_by(self._responsive, self.occupied)
        # Those who only collect people, and whom nothing reads, need not be followed.
        matters = closure(self._pattern)[:-1, :-1][self._read].any(axis=0)
        self.varying = moved & matters
        self._refuse_open_outcomes(people, matters)

    def _responsive_dials(self) -> np.ndarray:
        """Which dials depend on the population while it has no infection."""
        network, environment = self.network, self.network.environment
        responsive = self.steady.dials > 0
        for factor, dial in network.factors.items():
            responsive[dial] = bool(factor.function.seen)
        return responsive if environment.feedbacks else responsive & False

    def _moved_by(self, dials: np.ndarray, among: np.ndarray) -> np.ndarray:
        """The states that change when these `dials` do, while only those `among` hold people."""
        network, count = self.network, len(self.network.infections)
        dials = dials & ((self.steady.dials > 0) | (np.arange(network.dials) >= count))
        moved = np.zeros(network.size + 1, dtype=bool)
        for flux, dial in zip(network.fluxes, network.dial_of, strict=True):
            if dial >= 0 and dials[dial] and (flux.source < 0 or among[flux.source]):
                moved[[target for target, _ in flux.targets]] = True
                moved[flux.source] |= flux.kind in ("transition", "infection")
        return reached(moved, *np.nonzero(self._pattern.T))[:-1] & among

    def _refuse_open_outcomes(self, people: Array | None, matters: np.ndarray) -> None:
        """Refuse where the averaged model cannot tell which states hold people, or how many."""
        network, links, year = self.network, self.network.links, self.year
        infected = np.isin(np.arange(network.size), network.roles.infected)
        seasonal = np.isin(np.arange(network.dials), list(year.seasons))
        empty = ~self.occupied & ~infected
        touched = self._moved_by(seasonal, empty)
        if self.varying.any():
            touched |= self._moved_by(self._responsive, empty)
        paths = closure(self._pattern)[:-1, :-1]
        parents = links.source[network.producing & paths[links.source, links.target]]
        if (doubtful := parents[(touched & matters)[parents]]).size:
            raise NoDiseaseFreeState(
                f"without infection {network.names(doubtful)} dies out in the averaged model, so "
                "no periodic solution with it was sought. Name the population with at=, or "
                "simulate the model."
            )
        if people is None or not self.steady.balance.kept.any():
            return
        homes = self.steady.balance.kept
        for state in np.flatnonzero((people > 0) & ~homes).tolist():
            ends = np.flatnonzero(paths[:, state] & homes)
            if (touched & paths[:, state]).any() and not paths[np.ix_(ends, ends)].all():
                raise NoDiseaseFreeState(
                    f"the people of {network.names([state])} end up in {network.names(ends)}, in "
                    "shares that depend on the season in which they start. Give population= as "
                    "they end up."
                )

    def orbit(self, instants: Instants) -> Orbit | None:
        """The periodic solution, or None if it is `steady`."""
        network, steady, states = self.network, self.steady, np.flatnonzero(self.varying)
        if not states.size:
            return None
        for k in network.environment.saturated:
            if self.varying[state := network.system.infectivities[k].state]:
                raise ValueError(
                    f"saturation= reads {network.names([state])}, which holds people who vary "
                    "with the seasons. Saturate the whole pressure with incidence= instead."
                )
        period = self.year.period
        edges = with_echoes(self.year, np.append(self.year.edges, instants.times), states.tolist())
        orbit, change, entries = None, np.inf, None
        for calendar in ever_finer(edges, 4, instants):
            if orbit is None or entries is None:
                amounts = np.tile(steady.amounts, (calendar.size, 1))
                entries = np.tile(steady.entries, (calendar.size, 1))
                entries[calendar.flowing.stop :] = 0.0
            else:
                amounts = calendar.carried_from(orbit.calendar, orbit.amounts)
                entries = calendar.carried_from(orbit.calendar, entries)
            balance = _Balance(self, calendar)
            found, entries = balance.solve(amounts, entries)
            if orbit is not None:
                sizes = network.first[:-1][self.varying & self._read]
                gaps = np.abs(found - amounts)[calendar.flowing, sizes] / found[:, sizes].max(
                    axis=0
                )
                change = (calendar.weights[calendar.flowing] @ gaps).max(initial=0.0) / period
            orbit = Orbit(calendar, found)
            if change < 1e-7:
                break
        judge(change / 10, "the disease-free periodic solution")
        balance.check_totals(found, change)
        return orbit


class _Balance:
    """The equations of the varying states on one calendar."""

    def __init__(self, hosts: Hosts, calendar: Calendar) -> None:
        self.hosts, self.calendar, self.network = hosts, calendar, hosts.network
        network, links = hosts.network, hosts.network.links
        self.states = np.flatnonzero(hosts.varying)
        self.scales, self.acting = calendar.scales(hosts.year), acting_links(hosts.year, calendar)
        self.place = np.cumsum(hosts.varying) - 1
        self.into = np.flatnonzero(hosts.varying[links.target] & ~links.inner)
        self.own = np.flatnonzero(hosts.varying[network.owner])
        self.stays = Stays(hosts.year, calendar, self.states, self.own)

    def solve(self, amounts: Array, entries: Array) -> tuple[Array, Array]:
        """The amounts, and the rates of entry (node, state), from a guess at each."""
        hosts, network, calendar = self.hosts, self.network, self.calendar
        steady, links = hosts.steady, network.links
        felt = {d for state in self.states.tolist() for d in network.felt(state)}
        felt.update(links.dial[self.into][hosts._running[self.into]].tolist())
        if hosts._responsive[sorted(felt - {-1})].any():
            people, amounts = self._by_newton(amounts, entries[:, self.states].T * calendar.weights)
        else:
            dials = steady.dials * self.scales
            people = self._directly(dials, amounts)
            amounts = self._amounts(dials, people, amounts)
        self._check(amounts)
        entries = entries.copy()
        entries[:, self.states] = (people / calendar.weights).T
        return amounts, entries

    def _dials(self, amounts: Array) -> Array:
        network, environment = self.network, self.network.environment
        amounts = amounts.clip(0)
        readings = amounts[:, environment.read_channel]
        readings[:, environment.saturated] = self.hosts.steady.readings[environment.saturated]
        factors = environment.trial_factors(amounts[:, network.first[:-1]])
        return environment.dials(amounts, readings, factors) * self.scales

    def _amounts(self, dials: Array, people: Array, others: Array) -> Array:
        amounts = others.copy()
        for response in self.stays.at(dials):
            found = response.matrices @ people[self.place[response.entry]]
            amounts[:, response.channels] = (found / self.calendar.weights).T
        return amounts

    def _gains(self, dials: Array) -> Array:
        """(node, link): the arrivals per unit of each link's amount."""
        links = self.network.links
        return with_one(dials)[:, links.dial] * links.gain * self.acting

    def _arrivals(self, dials: Array, amounts: Array) -> Array:
        """(varying state, node): the people who arrive."""
        links, arrivals = self.network.links, np.zeros((len(self.states), self.calendar.size))
        flows = self._gains(dials) * with_one(amounts)[:, links.channel]
        np.add.at(arrivals, self.place[links.target[self.into]], flows.T[self.into])
        return arrivals * self.calendar.weights

    def _conserved(self) -> list[np.ndarray]:
        """The sets of varying states whose total never changes."""
        balance = self.hosts.steady.balance
        closed = [*balance.closed, *(states for states, _ in balance.replaced)]
        closed = [np.flatnonzero(c) if c.dtype == bool else c for c in closed]
        return [states for states in closed if self.hosts.varying[states].any()]

    def _directly(self, dials: Array, amounts: Array) -> Array:
        links, calendar = self.network.links, self.calendar
        gains, responses = self._gains(dials), self.stays.at(dials)
        blocks: dict[tuple[int, int], Array] = {}
        for response in responses:
            for link in self.into[np.isin(links.channel[self.into], response.channels)]:
                matrix = response.matrices[response.channels.tolist().index(links.channel[link])]
                key = self.place[links.target[link]], self.place[response.entry]
                blocks[key] = blocks.get(key, 0.0) + gains[:, link, None] * matrix
        outside = amounts.copy()
        outside[:, self.own] = 0.0
        supply = self._arrivals(dials, outside)
        for states in self._conserved():
            # Adding 1 − total/its size, which is 0 at the solution, fixes the scale.
            first, total = self.place[states[0]], self.hosts.steady.sizes[states].sum()
            push = calendar.weights * self.hosts.steady.entries[states[0]]
            supply[first] += push
            for response in responses:
                if response.entry in states:
                    mean = response.matrices[0][calendar.flowing].sum(axis=0) / calendar.period
                    key = first, self.place[response.entry]
                    blocks[key] = blocks.get(key, 0.0) - np.outer(push, mean / total)
        return solver(blocks, len(self.states), calendar.size)(supply)

    def _by_newton(self, amounts: Array, people: Array) -> tuple[Array, Array]:
        network, calendar, steady = self.network, self.calendar, self.hosts.steady
        own = self.own[steady.amounts[self.own] > 0]
        entry_unit = np.outer(steady.entries[self.states], calendar.weights)
        entry_unit[:, calendar.flowing.stop :] *= calendar.period
        sizes = np.isin(own, network.first)

        def unpack(x: Array) -> tuple[Array, Array]:
            entering, held = np.split(x.reshape(-1, calendar.size), [len(self.states)])
            full = amounts.copy()
            full[:, own] = held.T * steady.amounts[own]
            return entering * entry_unit, full

        def pack(people: Array, full: Array) -> Array:
            return np.append(people / entry_unit, (full[:, own] / steady.amounts[own]).T)

        def residual(x: Array) -> Array:
            people, full = unpack(x)
            dials = self._dials(full)
            full = self._amounts(dials, people, full)
            arrivals = self._arrivals(dials, full)
            for states in self._conserved():
                totals = full[calendar.flowing][:, network.first[states]].sum(axis=1)
                mean = calendar.weights[calendar.flowing] @ totals / calendar.period
                first = self.place[states[0]]
                arrivals[first] += entry_unit[first] * (1 - mean / steady.sizes[states].sum())
            # Dividing by the smallest population keeps Newton's method away from extinction.
            level = np.abs(x.reshape(-1, calendar.size)[len(self.states) :][sizes]).mean(axis=1)
            return (x - pack(arrivals, full)) / level.min()

        try:
            with np.errstate(all="ignore"):
                x = optimize.newton_krylov(
                    residual, pack(people, amounts), f_tol=1e-11, maxiter=40, inner_maxiter=60
                )
        except (optimize.NoConvergence, ValueError, ArithmeticError) as fault:
            if isinstance(fault, NoDiseaseFreeState):
                raise
            raise self._lost("Newton's method did not converge") from fault
        return unpack(x)

    def _check(self, amounts: Array) -> None:
        """Refuse a solution that is no population, or that leaks into states that it left out."""
        network, hosts, flowing = self.network, self.hosts, self.calendar.flowing
        links, sizes = network.links, amounts[:, network.first[:-1]]
        held = sizes[flowing][:, self.states]
        if not np.all((held.min(axis=0) > -1e-2 * held.max(axis=0)) & (held.max(axis=0) < ENDLESS)):
            raise self._lost("the population dies out, or grows without bound")
        network.environment.factors(sizes.clip(0))
        flows = self._gains(self._dials(amounts)) * with_one(amounts)[:, links.channel]
        if (entered := (flows.max(axis=0) > 0) & ~hosts.occupied[links.target]).any():
            raise self._lost(
                f"only in some seasons do people enter {network.names(links.target[entered])}"
            )

    def check_totals(self, amounts: Array, error: float) -> None:
        """Refuse a solution whose conserved totals vary by more than its `error` explains."""
        calendar = self.calendar
        weights = calendar.weights[calendar.flowing] / calendar.period
        for states in self._conserved():
            totals = amounts[calendar.flowing, self.network.first[states]].sum(axis=1)
            if weights @ np.abs(totals / (weights @ totals) - 1) > 1e-6 + 10 * error:
                raise self._lost("births and deaths do not balance at each moment")

    def _lost(self, reason: str) -> NoDiseaseFreeState:
        return NoDiseaseFreeState(
            f"no disease-free periodic solution was found for {self.network.names(self.states)}: "
            f"{reason}. Name the population with at=, or simulate the model."
        )
