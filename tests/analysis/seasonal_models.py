"""Random periodic models, each with the chain of ODEs that is the same model."""

from itertools import pairwise

import numpy as np
from scipy import integrate, stats

import agemodels as am

HEALTHY = ["S", "V"]


class Twin:
    """An SVEI model in one or two groups, with a period of 1. Any flow may follow the seasons."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.groups, self.edges = int(random.integers(1, 3)), {0.0, 1.0}
        travels = self.groups > 1 and random.random() < 0.5
        self.stages = {"S": 1} | {
            name: 1 if travels and name == "V" else int(random.integers(1, 4)) for name in "VEI"
        }
        ends = np.cumsum([0, *self.stages.values()])
        self.rows = dict(zip(self.stages, map(np.arange, ends[:-1], ends[1:]), strict=True))
        self.size, self.parts, self.pulses = ends[-1], [], []

        death, self.births = random.uniform(0.2, 1), self.season()
        self.supply = death * random.uniform(0.5, 1.5, self.groups)
        self.flows = [am.Inflow("S", self.each(self.supply), forcing=self.births)]
        self.flows.append(am.Death(death, forcing=(season := self.season())))
        self.parts.append((season, -death * np.eye(self.size * self.groups)))
        self.wait("S", "V", random.uniform(1, 5))
        self.wait("V", "S", random.uniform(0.3, 3))
        self.wait("E", "I", random.uniform(0.05, 0.6))
        self.wait("I", str(random.choice(["V", "S", "E"])), random.uniform(0.05, 0.4))
        self.wait("I", None, random.uniform(0.2, 1), stages=False)
        if travels:
            rates = random.uniform(0.2, 3, (2, 2)) * (1 - np.eye(2))
            self.flows.append(am.Move(rates, forcing=(season := self.season())))
            self.parts.append((season, np.kron(np.eye(self.size), rates - np.diag(rates.sum(0)))))
        for source, to in (("S", "V"), ("V", "S"), ("E", "I"), ("I", "V")):
            if random.random() < 0.3:
                self.pulse(source, to, random.uniform(0.1, 0.9), int(random.integers(1, 4)))

        self.contact = random.uniform(2, 15, (self.groups, self.groups))
        self.transmission, self.leak = self.season(1.0), random.uniform(0, 0.5)
        self.among = random.random() < 0.5
        for source, share in (("S", 1.0), ("V", self.leak)):
            infection = am.Infection(
                source, "E", by={"I": share if self.groups > 1 else share * self.contact[0, 0]},
                contact=self.contact if self.groups > 1 else None,
                among=list(self.rows) if self.among else None, forcing=self.transmission,
            )  # fmt: skip
            self.flows.append(infection)
        self.model = am.Model(list(self.rows), self.flows, self.groups if self.groups > 1 else None)

    def each(self, values):
        return list(values) if self.groups > 1 else values[0]

    def season(self, chance=0.3):
        """None, a wave, or a step."""
        if self.random.random() > chance:
            return None
        size, phase = self.random.uniform(0.1, 0.9, 2)
        if self.random.random() < 0.6:
            return lambda t: 1 + size * np.cos(2 * np.pi * (t + phase))
        self.edges.add(phase)
        return lambda t: np.where(t % 1 < phase, 1 + size, 1 - size)

    def moving(self, sources, to):
        """The matrix that takes people from some rows to the first stage of `to`."""
        matrix = np.zeros((self.size, self.size))
        matrix[sources, sources] = -1
        if to is not None:
            matrix[self.rows[to][0] if isinstance(to, str) else to, sources] += 1
        return np.kron(matrix, np.eye(self.groups))

    def wait(self, source, to, mean, stages=True):
        rows = self.rows[source]
        if stages and (count := len(rows)) > 1:
            self.flows.append(am.Transition(source, to, stats.gamma(count, scale=mean / count)))
            chain = self.moving(rows[:-1], rows[1:]) + self.moving(rows[-1:], to)
            self.parts.append((None, chain * count / mean))
        else:
            self.flows.append(am.Transition(source, to, 1 / mean, forcing=(f := self.season())))
            self.parts.append((f, self.moving(rows, to) / mean))

    def pulse(self, source, to, share, count):
        self.flows.append(am.Pulse(source, to, share, every=1 / count))
        times = [k / count for k in range(1, count + 1)]
        jump = np.eye(self.size * self.groups) + share * self.moving(self.rows[source], to)
        self.edges.update(times)
        self.pulses.append((times, jump))

    def drift(self, t):
        return sum(matrix * (season(t) if season else 1) for season, matrix in self.parts)

    def through_a_period(self, slope, x):
        """Follow the columns of x, and keep the solution on each piece."""
        pieces = []
        for low, high in pairwise(sorted(self.edges)):
            run = integrate.solve_ivp(
                lambda t, y, shape=x.shape: slope(t, y.reshape(shape), len(pieces)).ravel(),
                (low + 1e-13, high - 1e-13), x.ravel(), "DOP853", dense_output=True,
                rtol=1e-11, atol=1e-16,
            )  # fmt: skip
            x = run.y[:, -1].reshape(x.shape)
            pieces.append(run.sol)
            for times, jump in self.pulses:
                x = jump @ x if high in times else x
        return x, pieces

    def exponents(self, *divisors):
        """The growth rate of a rare infection, with new cases divided by each of `divisors`."""
        count, groups = self.size * self.groups, self.groups
        healthy = groups * sum(self.stages[name] for name in HEALTHY)

        def hosts(t, x, _):
            change = self.drift(t) @ x
            change[:groups, -1] += self.supply * (self.births(t) if self.births else 1)
            return change

        end = self.through_a_period(
            hosts, np.eye(count, healthy + 1) * (np.arange(count) < healthy)[:, None]
        )[0]
        start = np.linalg.solve(np.eye(healthy) - end[:healthy, :-1], end[:healthy, -1])
        orbit = self.through_a_period(hosts, np.pad(start, (0, count - healthy))[:, None])[1]

        def exponent(divisor):
            def cases(t, x, piece):
                people = orbit[piece](t).reshape(-1, groups)
                pressure = x.reshape(self.size, groups, -1)[self.rows["I"]].sum(axis=0)
                pressure = pressure / people.sum(axis=0)[:, None] if self.among else pressure
                exposed = people[0] + self.leak * people[self.rows["V"]].sum(axis=0)
                change = self.drift(t) @ x
                new = self.transmission(t) * exposed[:, None] * (self.contact @ pressure)
                change[healthy : healthy + groups] += new / divisor
                return change

            end = self.through_a_period(cases, np.eye(count)[:, healthy:])[0]
            return np.log(np.abs(np.linalg.eigvals(end[healthy:])).max())

        return [exponent(divisor) for divisor in divisors]
