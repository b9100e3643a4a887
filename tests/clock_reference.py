"""Euler's method on a grid in age and time, for models that keep the clock.

It shares no numerics with the package. Eight grids are extrapolated to step 0, which works if every
break, event and pulse lies on a whole number. People are held as in `grid_reference`.
"""

import math

import numpy as np
from grid_reference import NUDGE, Grid, evaluate

import agemodels as am

STEPS_A_UNIT = np.array([8, 12, 16, 24, 32, 48, 64, 96])


class Euler(Grid):
    def __init__(self, model, end, steps):
        super().__init__(model, end, steps)
        self.totals = [flow for flow in model.flows if isinstance(flow, am.Total)]
        self.memories = [flow for flow in model.flows if isinstance(flow, am.Memory)]
        self.flows = [flow for flow in model.flows if flow not in self.totals + self.memories]
        self.before_pulses, self.after_pulses = [], []  # the sizes at each earlier step
        self.survival = {
            delay: delay.sf(self.ages[1])
            for memory in self.memories
            for delay in self.each(memory.delay)
            if not isinstance(delay, am.Fixed)
        }

    def present(self, people):
        """The compartments and the totals."""
        n = {name: mass.sum((1, 2)) for name, mass in people.items()}
        for total in self.totals:
            weighted = (self.table(q, 1) * people[name] for name, q in total.weights.items())
            n[total.name] = sum(weighted).sum((1, 2))
        return n

    def sizes(self, people, for_pulse):
        """What a feedback reads. A memory may be of anything but a memory."""
        n = self.present(people)
        for memory in self.memories:
            delays = enumerate(self.each(memory.delay))
            n[memory.name] = np.array(
                [self.recall(n, memory.of, d, for_pulse)[k] for k, d in delays]
            )
        return n

    def recall(self, now, name, delay, for_pulse):
        initial, steps = self.before_pulses[0][name], len(self.after_pulses)
        if not isinstance(delay, am.Fixed):
            survival = self.survival[delay][: steps + 1]
            past = np.reshape([n[name] for n in self.after_pulses[::-1]], (steps, self.groups))
            return survival[-1] * initial - np.diff(survival) @ past
        if not (ago := round(delay.duration / self.h)):
            return now[name]
        past = self.before_pulses if for_pulse else self.after_pulses
        return past[steps - ago][name] if ago <= steps else initial

    def sources(self, flow):
        return [flow.source] if hasattr(flow, "source") else super().sources(flow)

    def factor(self, flow, people, t):
        factor = np.array([f(t + NUDGE) if f else 1.0 for f in self.each(flow.forcing)])
        if flow.feedback:
            factor = factor * flow.feedback(self.sizes(people, isinstance(flow, am.Pulse)))
        return factor[:, None, None]

    def force(self, flow, people):
        """The force of infection by group and age, before the susceptibility."""
        if flow.bands is None:
            return self.pressure(flow, people, 1)[:, None, None]
        band = np.searchsorted(flow.bands, self.ages + NUDGE, side="right") - 1
        inside = np.array([band == k for k in range(len(flow.contact))])
        infecting = sum(self.table(rate, 1) * people[name] for name, rate in flow.by.items())
        met = np.einsum("gla,kla->gk", infecting, inside)
        if flow.among:
            met /= (
                np.einsum("gla,kla->gk", sum(people[name] for name in flow.among), inside) + 1e-200
            )
        return np.einsum("kj,gj,kla->gla", flow.contact, met, inside)

    def per_susceptible(self, flow, people):
        force = self.force(flow, people)
        if not flow.incidence:
            return force
        exposed = self.table(flow.susceptibility, 1) * people[flow.source]
        exposed = exposed.sum((1, 2), keepdims=True) + 1e-100
        return flow.incidence(exposed, force) / exposed

    def is_due(self, pulse, t):
        if pulse.every:
            return t > 0 and math.isclose(t / pulse.every, round(t / pulse.every))
        return any(math.isclose(t, at) for at in pulse.at)

    def hand_on(self, flow, moved, kept, born):
        to = getattr(flow, "to", None)
        for name, share in (to if isinstance(to, dict) else {to: 1}).items():
            if name is not None and getattr(flow, "keep_age", False):
                kept[name] += share * moved
            elif name is not None:
                born[name] += share * moved.sum(axis=2)

    def flow_for_a_step(self, people, t):
        later = {name: mass.copy() for name, mass in people.items()}
        born = {name: np.zeros((self.groups, 2)) for name in people}
        for flow in self.flows:
            factor = self.h * self.factor(flow, people, t)
            if isinstance(flow, am.Inflow):
                born[flow.to][:, 0] += factor[:, 0, 0] * flow.rate
            elif isinstance(flow, am.Move):
                rates = np.array([self.table(row, 1) for row in flow.rates]) * factor
                for name in self.sources(flow):
                    moved = rates * people[name]
                    later[name] += moved.sum(axis=1) - moved.sum(axis=0)
            elif not isinstance(flow, am.Pulse):
                infects = isinstance(flow, am.Infection)
                rate = self.table(flow.susceptibility if infects else flow.rate, 1)
                rate = rate * factor * (self.per_susceptible(flow, people) if infects else 1)
                for name in self.sources(flow):
                    later[name] -= rate * people[name] * (not isinstance(flow, am.Production))
                    self.hand_on(flow, rate * people[name], later, born)
        later = {name: np.roll(mass, 1, axis=2) for name, mass in later.items()}
        for name, mass in later.items():
            mass[:, 0, 0] = born[name].sum(axis=1)
        return later

    def take(self, people, takings):
        """Move shares of people at once: (flow, source, share by age) for each."""
        born = {name: np.zeros((self.groups, 2)) for name in people}
        one = np.tile([[0.0], [1.0]], (self.groups, 1, 1))  # A pulse from None counts in people.
        for flow, name, moved in [(f, n, share * people.get(n, one)) for f, n, share in takings]:
            if name is not None:
                people[name] -= moved
            self.hand_on(flow, moved, people, born)
        for name, mass in people.items():
            mass[:, :, 0] += born[name]

    def solve(self, initial, times):
        flows, shape = self.flows, (self.groups, *self.ages.shape)
        people = {name: np.zeros(shape) for name in self.model.compartments}
        for name, values in initial.items():
            for k, value in enumerate(self.each(values)):
                people[name][k, 0] = self.h * evaluate(value, self.ages[0]) * callable(value)
                people[name][k, 1, 0] = 0 if callable(value) else value
        events = [
            (flow, name, np.isclose(self.ages[1], flow.rate.duration))
            for flow in flows
            if isinstance(getattr(flow, "rate", None), am.Fixed)
            for name in self.sources(flow)
        ]
        sizes = []
        for n in range(round(times[-1] / self.h)):
            t = n * self.h
            self.before_pulses.append(self.present(people))
            for flow in flows:
                if isinstance(flow, am.Pulse) and self.is_due(flow, t):
                    share = np.reshape(flow.share, (-1, 1, 1)) * self.factor(flow, people, t)
                    self.take(people, [(flow, flow.source, share)])
            present, people = self.present(people), self.flow_for_a_step(people, t)
            self.after_pulses.append(present)
            for kept in (True, False):
                self.take(people, [e for e in events if getattr(e[0], "keep_age", False) == kept])
            sizes.append([mass.sum((1, 2)) for mass in people.values()])
        return np.array(sizes)[np.round(times / self.h).astype(int) - 1]


def reference(model, initial, times, grids=STEPS_A_UNIT):
    """Sizes (time, compartment, group) at positive multiples of 1/2, and their likely error."""
    runs = np.array([Euler(model, times[-1], n).solve(initial, times) for n in grids])

    def extrapolate(first):
        n = grids[first:]
        weights = [math.prod(k / (k - other) for other in n if other != k) for k in n.tolist()]
        return np.tensordot(weights, runs[first:], 1)

    return extrapolate(0), abs(extrapolate(0) - extrapolate(1))
