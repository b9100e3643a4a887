"""Seeded random models that combine every feature, each of which can be written in many ways.

A seed fixes a model. A `Writing` says how it is put down: in which units, in which order, and with
which of two equivalent forms. `test_random_models` holds their properties, and says how to run it
on thousands.

To add a kind of flow, write a method of `Draw` that returns one, and list it in `Draw.extras`. Make
its numbers with `rate`, `age`, `each` and `factors`, which apply the writing. The writing must
never change which random numbers are drawn.
"""

from dataclasses import dataclass, replace

import numpy as np
from ode_reference import force_of_infection
from scipy import stats

import agemodels as am

NAMES = ["S", "V", "E", "I", "R"]
HEALTHY, INFECTED = NAMES[:2], NAMES[2:]
PERIOD = 2

# The chance that a model has each feature, unless the test decides.
FEATURES = {
    "groups": 0.3,
    "ages": 0.65,  # rates that vary with age, waiting times and saturations
    "clocks": 0.4,  # flows that keep the age
    "feedback": 0.5,
    "seasons": 0.3,  # forcing and pulses that repeat with PERIOD
    "campaigns": 0.3,  # forcing and pulses that do not
    "off_grid": 0.5,  # breaks at any age, singular hazards and kinks, which no grid can follow
}
QUANTITIES = 0.2  # likewise for a Total and a Memory, which feedbacks then read


@dataclass(frozen=True)
class Writing:
    """A way to write a model, on which no result may depend."""

    time: float = 1.0  # how many of its units make one of the plain writing
    people: float = 1.0  # likewise
    backwards: bool = False  # compartments, flows and groups in the opposite order
    infection_as_transition: bool = False
    incidence_as_feedback: bool = False
    keep_age: bool = False  # into the compartments whose age no rate reads
    constants_as_tables: bool = False
    forcing_of_one: bool = False
    sizes_as_totals: bool = False  # feedbacks read each compartment through a Total


PLAIN = Writing()


class Draw:
    """A core of S → E → I → R and S → V, and a few flows of any kind between any compartments.

    The hosts are recruited, or renew themselves through a feedback, or are a closed population.
    `start` is an initial state, and `setting` holds the keywords that `r0` needs.
    """

    def __init__(self, seed, writing=PLAIN, **features):
        self.seed, self.writing, self.chosen = seed, writing, features
        self.random = np.random.default_rng(seed)
        self.has = {name: self.chance(p) for name, p in FEATURES.items()}
        # From a stream of its own, so that the models without them keep their seeds.
        self.has |= {"quantities": self.random.spawn(1)[0].random() > 1 - QUANTITIES} | features
        self.forced_share = features.get("forced_share", 0.3)  # of the flows, under any seasons
        self.groups = self.pick([2, 2, 3]) if self.has["groups"] else None
        self.hosts = self.pick(["recruited"] * 3 + ["renewing", "closed"])
        self.closed = self.hosts == "closed"
        self.host_age = self.has["clocks"] and not self.closed and self.chance(0.4)
        self.ageless = {name for name in NAMES if not self.has["ages"] or self.chance(0.3)}
        self.healthy_drive = self.chance(0.3)
        self.events, self.saturated, self.rewritten = {}, set(), 0

        flows = self.quantities() if self.has["quantities"] else []
        flows += [*self.demography(), self.transition("S", "V", 0.3)]
        flows.append(self.infection("S", "E", ["I"], self.number(1, 10)))
        flows += [self.transition("E", "I"), self.transition("I", "R")]
        flows += [self.pick(self.extras())() for _ in range(self.random.integers(2, 6))]
        self.start = {name: self.initial(name) for name in NAMES}
        self.model = self.written(flows)

        self.population = self.start if self.closed else None
        self.setting = {"population": self.population}
        if any(flow.forcing or isinstance(flow, am.Pulse) for flow in self.model.flows):
            self.setting["period"] = PERIOD * writing.time

    def __repr__(self):
        features = "".join(f", {name}={value}" for name, value in self.chosen.items())
        return f"Draw({self.seed}, {self.writing}{features})"

    def as_written(self, writing):
        return Draw(self.seed, writing, **self.chosen)

    def sizes(self, result):
        """Those of a run or an equilibrium in the plain writing: ([time,] compartment, group)."""
        found = np.array([result[name] for name in NAMES]) / self.writing.people
        found = np.moveaxis(found if self.groups else found[..., None], 0, -2)
        return found[..., ::-1] if self.writing.backwards else found

    def with_erlang_stays(self):
        """The model, with one plain exit from most compartments turned into an Erlang wait."""
        flows, sources = list(self.model.flows), {name for name in NAMES if self.chance(0.7)}
        for k, flow in enumerate(self.model.flows):
            plain = isinstance(flow, am.Transition) and not (flow.forcing or flow.feedback)
            if plain and flow.source in sources:
                sources.remove(flow.source)
                stages = self.pick([2, 3])
                wait = stats.gamma(stages, scale=1 / stages / np.mean(flow.rate))
                flows[k] = replace(flow, rate=wait)
        return am.Model(self.model.compartments, flows, self.groups)

    # Chance.

    def chance(self, p):
        return bool(self.random.random() < p)

    def pick(self, options):
        return options[self.random.integers(len(options))]

    def number(self, low, high):
        return float(np.exp(self.random.uniform(np.log(low), np.log(high))))

    # Numbers and functions, as the writing has them.

    def age(self, low, high):
        age = self.number(low, high)
        return self.writing.time * (age if self.has["off_grid"] else round(age))

    def each(self, make):
        """One value for all groups, or one for each."""
        if self.groups and self.chance(0.4):
            return self.in_order([make() for _ in range(self.groups)])
        return make()

    def matrix(self, make):
        rows = range(self.groups)
        return self.in_order([self.in_order([make(k, j) for j in rows]) for k in rows])

    def in_order(self, entries):
        return entries[::-1] if self.writing.backwards else entries

    def profile(self, level, *read):
        """About `level`, and perhaps a function of the age in the compartments `read`."""
        young, old = level * self.number(0.3, 1.5), level * self.number(0.6, 1.5)
        if self.ageless.intersection(read) or self.chance(0.6):
            return old
        early, late, unit = self.age(1, 2), self.age(3, 5), self.writing.time
        return self.pick([
            am.Piecewise([0, early, np.inf], [young, old]),
            am.Piecewise([early, late], [old]),
            am.Table([0, early, late], [0, young, old]),
            lambda a: old * a / unit * np.exp(1 - a / unit),
            lambda a: young if a < early else old,
        ])  # fmt: skip

    def rate(self, level, *read):
        """Per unit of time."""
        return self.each(lambda: self.profile(level / self.writing.time, *read))

    def waiting_time(self, mean):
        scale = mean * self.writing.time * self.number(1, 2)
        shape = self.number(0.7, 4) if self.has["off_grid"] else self.pick([2, 3])
        forms = [stats.gamma(shape, scale=scale / shape), stats.lomax(2.5, scale=2 * scale)]
        if self.has["off_grid"]:
            forms += [stats.weibull_min(shape, scale=scale), stats.lognorm(0.5, scale=scale)]
        return self.pick(forms)

    def delay(self):
        """Without ages it is 0, so that the model stays an ODE."""
        delays = [am.Fixed(self.age(1, 3)), self.waiting_time(1)] * 2 * self.has["ages"]
        return self.pick([am.Fixed(0), *delays])

    def feedback(self, may_vanish):
        names = NAMES + ["total", "past"] * 5 * self.has["quantities"]
        name, half = self.pick(names), self.number(0.2, 2) * self.writing.people
        forms = [lambda x: 1 / (1 + x), lambda x: (0.5 + 1.5 * x) / (1 + x)]
        forms += [lambda x: x / (1 + x)] * may_vanish
        # np.maximum would not serve the complex step.
        above = [lambda x: np.where(np.real(x) > 0.5, (x - 0.5) / (1 + x), 0)]
        form = self.pick(forms + above * (may_vanish and self.has["off_grid"]))
        if self.groups and self.chance(0.3):
            return lambda n: form(np.sum(n[name]) / half)
        return lambda n: form(n[name] / half)

    def forcing(self):
        period, size = PERIOD * self.writing.time, self.number(0.2, 0.5)
        wave = [lambda t: 1 + size * np.cos(2 * np.pi * t / period + size)]
        terms = [lambda t: np.where(t % period < period / 2, 1 + size, 1 - size)]
        lockdown = [am.Piecewise([0, self.age(1, 4), np.inf], [1, size])]
        return self.pick((wave + terms) * self.has["seasons"] + lockdown * self.has["campaigns"])

    def factors(self, may_vanish=False):
        """The keywords `feedback` and `forcing`, now and then. Each is at most 1.5."""
        found = {}
        if (self.has["feedback"] or self.has["quantities"]) and self.chance(0.3):
            found["feedback"] = self.feedback(may_vanish)
        if (self.has["seasons"] or self.has["campaigns"]) and self.chance(self.forced_share):
            found["forcing"] = self.forcing()
        return found

    def keeps(self, source, to):
        if not self.has["clocks"] or to is None:
            return False
        # Keeping the age of an ageless source would make that age matter.
        harmless = source not in self.ageless or self.ageless.issuperset(_targets(to))
        return harmless and (self.host_age or self.chance(0.5))

    def onward(self, healthy):
        """A destination. The healthy rarely fall ill by it, which leaves no disease-free state."""
        options = HEALTHY if healthy and self.chance(0.95) else NAMES
        first, second = (self.pick(options + [None] * (not self.closed)) for _ in range(2))
        return {first: 0.7, second: 0.3} if first != second and self.chance(0.25) else first

    # Flows.

    def extras(self):
        """The kinds of flow that may join the core. One that is listed twice is twice as likely."""
        kinds = [self.any_transition, self.any_transition, self.any_infection, self.any_infection]
        kinds += [self.production, self.death] * (not self.closed)
        kinds += [self.move] * 3 * bool(self.groups)
        kinds += [self.pulse] * 2 * (self.has["seasons"] or self.has["campaigns"])
        return kinds + [self.event] * 2 * (self.has["clocks"] and self.has["ages"])

    def quantities(self):
        """A total and a memory, and one flow with a feedback at least."""
        names = sorted({self.pick(NAMES), self.pick(NAMES)})
        weights = {name: self.each(lambda name=name: self.profile(1, name)) for name in names}
        rate, feedback = self.rate(0.5, "I"), self.feedback(may_vanish=False)
        return [
            am.Total("total", weights),
            am.Memory("past", self.pick([*NAMES, "total", "total"]), self.each(self.delay)),
            am.Transition("I", "R", rate, keep_age=self.keeps("I", "R"), feedback=feedback),
        ]

    def demography(self):
        """Everybody has a constant way out, so that no stay lasts for ever."""
        time, people = self.writing.time, self.writing.people
        turnover = self.number(0.2, 0.4) / time
        if self.closed:
            return [am.Transition(name, "S", turnover) for name in NAMES[1:]]
        if self.hosts == "recruited":
            births = self.each(lambda: self.number(0.3, 0.8) * people / time)
            return [am.Inflow("S", births, **self.factors()), am.Death(turnover)]

        def crowd(n):
            return sum(n[name] for name in NAMES) / people

        crowding_kills = self.chance(0.5)
        checked = {} if crowding_kills else {"feedback": lambda n: 1 / (1 + crowd(n))}
        births = [am.Production(name, "S", self.rate(2, name), **checked) for name in HEALTHY]
        crowding = [am.Death(0.5 / time, feedback=crowd)] * crowding_kills
        return [*births, *crowding, am.Death(turnover)]

    def transition(self, source, to, level=0.8, may_vanish=False):
        keep = self.keeps(source, to)
        new = not keep and source in ("E", "I") and to is not None and self.chance(0.1)
        new = new and self.may_start_generation(to)
        rate, factors = self.rate(level * self.number(0.3, 1.5), source), self.factors(may_vanish)
        if source not in self.ageless and self.chance(0.2):
            rate = self.each(lambda: self.waiting_time(1 / level))
        elif source not in self.ageless.union(self.events) and self.chance(0.2):
            self.events[source] = self.age(2, 4)
            rate, factors = am.Fixed(self.events[source]), {}
        return am.Transition(source, to, rate, new, keep_age=keep, **factors)

    def any_transition(self):
        source = self.pick(NAMES)
        return self.transition(source, self.onward(source in HEALTHY), may_vanish=True)

    def event(self):
        """A share moves at one age, and the others stay."""
        sources = [name for name in NAMES if name not in self.ageless.union(self.events)]
        if not sources:
            return self.any_transition()
        source = self.pick(sources)
        to = self.pick(
            [name for name in (HEALTHY if source in HEALTHY else NAMES) if name != source]
        )
        self.events[source] = None
        return am.Transition(
            source, {to: 0.6, source: 0.4}, am.Fixed(self.age(1, 3)), keep_age=True
        )

    def infection(self, source, to, by, level):
        time, people = self.writing.time, self.writing.people
        options = self.factors() | {"keep_age": self.keeps(source, to)}
        options["susceptibility"] = self.each(lambda: self.profile(1, source))
        if self.chance(0.3):
            options["among"] = NAMES
        level /= 1 if "among" in options else people
        weights = {name: self.rate(level, name) for name in by}
        if self.host_age and not self.ageless.intersection([source, *by]) and self.chance(0.4):
            options["bands"] = [0, self.age(1, 3)]
            options["contact"] = self.random.uniform(0.2, 1, (2, 2))
        elif self.groups and self.chance(0.9):
            options["contact"] = self.matrix(lambda k, j: self.number(0.1, 0.9))
        if "bands" not in options and self.chance(0.3):
            options["incidence"] = lambda S, J: S * J / (1 + 0.3 * S / people + 0.5 * J * time)
        dense = self.has["ages"] and not self.has["clocks"] and by == ["I"] and self.chance(0.15)
        if dense and "I" not in self.ageless:  # A saturation reads how I is spread over age.
            options["saturation"] = lambda u: u / (1 + u * time / people)
            self.saturated.add("I")
        return am.Infection(source, to, weights, **options)

    def any_infection(self):
        """In some models the healthy drive infections too, as cells take up virus."""
        source, drivers = self.pick(NAMES), NAMES if self.healthy_drive else INFECTED
        by = sorted({self.pick(drivers) for _ in range(self.pick([1, 1, 2]))})
        to = self.onward(healthy=False)
        if not self.may_start_generation(to) or (source in HEALTHY and set(by) & set(HEALTHY)):
            source, to = ("R", "E") if self.closed else (source, None)
        return self.infection(source, to, by, self.number(0.2, 3))

    def may_start_generation(self, to):
        """If new cases were among the healthy who drive infections, who would be infected?"""
        return not self.healthy_drive or set(_targets(to)).isdisjoint(HEALTHY)

    def production(self):
        """Too slow to outrun deaths."""
        source = self.pick(NAMES)
        to, rate = self.onward(source in HEALTHY) or "V", self.rate(0.03, source)
        new = source in INFECTED and self.may_start_generation(to) and self.chance(0.3)
        return am.Production(source, to, rate, new, **self.factors(may_vanish=True))

    def death(self):
        name = self.pick(NAMES)
        return am.Death(self.rate(0.2, name), name, **self.factors(may_vanish=True))

    def move(self):
        of, level = self.pick([None, "S", "I"]), 0.5 / self.writing.time
        rates = self.matrix(
            lambda k, j: 0 if k == j else self.profile(level, *([of] if of else NAMES))
        )
        return am.Move(rates, of, **self.factors())

    def pulse(self):
        source, unit = self.pick(NAMES), self.writing.time
        to, share = self.onward(source in HEALTHY), self.each(lambda: self.number(0.1, 0.4))
        when = {"every": self.pick([1, PERIOD]) * unit}
        if self.has["campaigns"]:
            when = {"at": [self.pick([0, unit]), self.age(2, 3)]}
        keep_age = self.keeps(source, to)
        if self.has["campaigns"] and not self.closed and to and source in ("V", "R"):
            source, share, keep_age = None, np.multiply(share, self.writing.people).tolist(), False
        return am.Pulse(source, to, share, keep_age=keep_age, **when, **self.factors())

    def initial(self, name):
        """A number or a density. Nobody is older than a stay can last."""
        unit, count = self.writing.time, self.writing.people * (1 if name == "S" else 0.2)
        oldest = self.events.get(name) or self.age(3, 4)
        forms = [
            am.Table([0, oldest], [2 * count / oldest, 0]),
            am.Piecewise([oldest - unit, oldest], [count / unit]),
            am.Piecewise([0, unit], [lambda a: count / unit * np.exp(-a / unit)]),
        ]
        forms += [count] * 3 * (name not in self.saturated) + [0] * (name in ("V", "E", "R"))
        return self.each(lambda: self.pick(forms))

    # Equivalent forms. `rewritten` counts the flows that they have changed.

    def written(self, flows):
        rewritings = {
            "infection_as_transition": _infection_as_transition,
            "incidence_as_feedback": _incidence_as_feedback,
            "keep_age": self.keeping_age,
            "constants_as_tables": self.with_tables,
            "forcing_of_one": _with_forcing_of_one,
            "sizes_as_totals": _reading_totals,
        }
        for name, rewrite in rewritings.items():
            if getattr(self.writing, name):
                plain, flows = flows, [rewrite(flow) for flow in flows]
                self.rewritten += sum(a is not b for a, b in zip(plain, flows, strict=True))
        if self.writing.sizes_as_totals:
            flows = flows + [am.Total(f"all {name}", {name: 1}) for name in NAMES]
        # Pulses at one time act in the order listed, so theirs must stay.
        pulses = [flow for flow in flows if isinstance(flow, am.Pulse)]
        others = self.in_order([flow for flow in flows if flow not in pulses])
        return am.Model(self.in_order(NAMES), others + pulses, self.groups)

    def keeping_age(self, flow):
        if getattr(flow, "keep_age", True) or _is_fixed(flow) or getattr(flow, "new_generation", 0):
            return flow
        harmless = flow.source and _targets(flow.to) and self.ageless.issuperset(_targets(flow.to))
        return replace(flow, keep_age=True) if harmless else flow

    def with_tables(self, flow):
        field = "susceptibility" if isinstance(flow, am.Infection) else "rate"
        value = getattr(flow, field, None)
        if isinstance(flow, am.Inflow | am.Death) or not isinstance(value, float):
            return flow
        # Two equal values would be recognised as one.
        table = am.Piecewise([0, 2 * self.writing.time, np.inf], [value, value * (1 + 1e-15)])
        return replace(flow, **{field: table})


def _targets(to):
    return [name for name in (to if hasattr(to, "items") else [to]) if name is not None]


def _is_fixed(flow):
    return isinstance(getattr(flow, "rate", None), am.Fixed)


def _is_constant(rate):
    return not any(map(callable, np.ravel(np.array(rate, dtype=object))))


def _reads_sizes_only(flow):
    """Whether an infection's force can be written with the sizes of the compartments."""
    if not isinstance(flow, am.Infection) or flow.saturation or flow.bands is not None:
        return False
    rates = [*flow.by.values(), flow.susceptibility if flow.incidence else 1]
    return all(map(_is_constant, rates))


def _damping(flow, n):
    """The feedback, times f(S, J) / (S·J). A tiny S or J stands for the limit at 0."""
    factor = flow.feedback(n) if flow.feedback else 1
    if not flow.incidence:
        return factor
    S = np.asarray(flow.susceptibility) * n[flow.source] + 1e-100
    J = force_of_infection(flow, n) + 1e-100
    return factor * flow.incidence(S, J) / (S * J)


def _incidence_as_feedback(flow):
    if not _reads_sizes_only(flow) or not flow.incidence:
        return flow
    return replace(flow, incidence=None, feedback=lambda n: _damping(flow, n))


def _infection_as_transition(flow):
    if not _reads_sizes_only(flow) or not _targets(flow.to):
        return flow
    return am.Transition(
        flow.source, flow.to, flow.susceptibility, True, keep_age=flow.keep_age,
        forcing=flow.forcing, feedback=lambda n: force_of_infection(flow, n) * _damping(flow, n),
    )  # fmt: skip


def _reading_totals(flow):
    return replace(flow, feedback=lambda n: flow.feedback(_Totals(n))) if flow.feedback else flow


class _Totals:
    """Reads no more than it is asked for, as the package notes what a feedback reads."""

    def __init__(self, sizes):
        self.sizes = sizes

    def __getitem__(self, name):
        return self.sizes[f"all {name}" if name in NAMES else name]


def _with_forcing_of_one(flow):
    # `period=` refuses most other forcing on a kept clock.
    if flow.forcing or _is_fixed(flow) or isinstance(flow, am.Death | am.Memory | am.Total):
        return flow
    return replace(flow, forcing=lambda t: 1.0)
