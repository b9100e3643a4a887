"""Python's side of the runs: room for the people, the user's functions, progress and limits.

The compiled loop is called for a tenth of a second at a time, so that Ctrl-C works. It draws the
same random numbers wherever it is paused, so a seed fixes the runs.
"""

from __future__ import annotations

import time

import numpy as np
from numpy.random import Generator

from agemodels._language.errors import check_memory
from agemodels._language.forms import Array
from agemodels._numerics.callbacks import answering
from agemodels._numerics.progress import showing_progress
from agemodels._stochastic import events
from agemodels._stochastic.assembly import ProcessBuilder, Route
from agemodels._stochastic.people import BYTES_A_PERSON, with_room
from agemodels._system.functions import Feedback
from agemodels._system.periods import pulse_shares
from agemodels._system.state import State
from agemodels._system.system import System

_CALL_SECONDS = 0.1
_FEWEST_STEPS, _MOST_STEPS = 2**10, 2**20  # of one call
_FIRST_ROOM = 1024  # people, beyond those at the start
_MOST_REMEMBERED = 500_000  # numbers: the arguments and results of the user's functions
# A population explodes if it has grown by more than memory could hold of people with ages. One that
# blows up through a feedback would take long to get there, but its rate of events gives it away.
_MOST_GROWTH = 3e7
_SUSPECT_GROWTH, _MOST_EVENTS = 3e5, 1e12  # that many events would take days
_EXPLOSION_ADVICE = "Limit its growth, as with a feedback, or end the run sooner."


def sample(
    system: System,
    initial: State,
    sizes: Array,
    times: Array,
    start: float,
    runs: int,
    random: Generator,
) -> tuple[np.ndarray, dict[Route, int]]:
    """Run from `sizes` (state,) with the ages of `initial`.

    Returns the sizes and then the tallies, as (run, time, state + tally), and the first tally of
    each route.
    """
    # A run that ends at 0 still needs tables of some length.
    assembly = ProcessBuilder(system, initial, start, float(times[-1]) or 1e-9)
    process = assembly.process(times, sizes)
    shape = runs, len(times), system.size + len(process.tallies)
    what = f"{runs:,} runs of {len(times):,} output times"
    check_memory(8.0 * runs * shape[1] * shape[2], what, "Ask for fewer runs, or fewer times in t.")
    process = process._replace(results=np.empty(shape, dtype=np.int64))
    Sampler(assembly, process).run(random)
    return process.results, assembly.routes


class Sampler:
    """Drives the compiled loop, and answers its questions."""

    def __init__(self, assembly: ProcessBuilder, process: events.Process) -> None:
        self.assembly, self.system, self.process = assembly, assembly.system, process
        self.status, quantities = process.status[0], process.sums.quantities
        self.values, self.watched = quantities["value"], quantities["watched"]
        self.size_quantities = process.states["size"].copy()
        first = self.status["first_factor"]
        self.factors = self.values[first : first + self.status["factors"]]
        self.feedbacks: dict[Feedback, list[tuple[int, int]]] = {}
        for (feedback, group), quantity in assembly.factors.items():
            self.feedbacks.setdefault(feedback, []).append((group, quantity))
        for _, at_risk, pressure, _ in assembly.incidences:
            self.watched[[at_risk, pressure]] = True
        self._read = np.flatnonzero(self.watched)
        self._seen: set[str] = set()
        self._answers: dict[bytes, Array] = {}

    def run(self, random: Generator) -> None:
        """Fill the results."""
        status, runs, steps = self.status, len(self.process.results), _FEWEST_STEPS
        span, aged = self.assembly.span, [stay.aged for stay in self.system.stays]
        at_start = int(np.ceil(self.process.states["initial"][aged]).sum())
        self._make_room(
            at_start + _FIRST_ROOM, f"the ages of {at_start:,} people", "Use fewer, or simulate."
        )
        status["key"] = id(self)
        with (
            answering(id(self), self._answer),
            showing_progress("sample", runs) as meter,
            np.errstate(all="ignore"),
        ):
            while status["run"] < runs:
                began = time.monotonic()
                events.sample_events(self.process, random, steps)
                steps = 2 * steps if time.monotonic() - began < _CALL_SECONDS else steps // 2
                steps = min(max(steps, _FEWEST_STEPS), _MOST_STEPS)
                self._check_growth()
                meter.move_to(status["run"] + (status["item"] > 0) * status["now"] / span)

    def _make_room(self, capacity: int, what: str, advice: str) -> None:
        process = self.process
        held = capacity + len(process.people)  # while the old arrays are copied
        check_memory(held * BYTES_A_PERSON + process.results.nbytes, what, advice)
        people, queue, members = with_room(
            process.people, process.queue, process.members, len(process.cells), capacity
        )
        self.process = process._replace(people=people, queue=queue, members=members)

    def _check_growth(self) -> None:
        """Refuse a population that explodes, and make room for one that only grows."""
        status, initial = self.status, self.process.states["initial"]
        gains = self.values[self.size_quantities] - initial
        state = int(gains.argmax())
        where = (
            f"{self.system.describe(state)} has grown to {initial[state] + gains[state]:,.0f} by "
            f"time {status['now']:.6g}"
        )
        to_come = self.values[status["rate"]] * (self.assembly.span - status["now"])
        if gains.sum() > (_SUSPECT_GROWTH if to_come > _MOST_EVENTS else _MOST_GROWTH):
            raise ValueError(
                f"the population explodes: {where}, too many to follow one by one. "
                f"{_EXPLOSION_ADVICE}"
            )
        if (count := int(status["queued"])) == len(self.process.queue):
            what = f"the population explodes, or is too large: {where}, and room for more"
            self._make_room(count + max(count // 2, _FIRST_ROOM), what, _EXPLOSION_ADVICE)

    def _answer(self, question: int, index: int) -> None:
        if question == events.SHARES:
            since, fluxes, first = self.assembly.pulses[index]
            sizes, when = self.values[self.size_quantities], self.assembly.start + since
            shares = pulse_shares(self.system, fluxes, when, sizes)
            self.process.fluxes["share"][first : first + len(shares)] = shares
        elif (known := self._answers.get(self.values[self._read].tobytes())) is not None:
            self.factors[:] = known
        else:
            self._evaluate_factors()
            if len(self._answers) * (len(self._read) + len(self.factors)) < _MOST_REMEMBERED:
                self._answers[self.values[self._read].tobytes()] = self.factors.copy()

    def _evaluate_factors(self) -> None:
        """Call the user's functions, and from now on watch every size that they have read."""
        values, sizes = self.values, self.values[self.size_quantities]
        for feedback, entries in self.feedbacks.items():
            factors = feedback.once(sizes)
            for group, quantity in entries:
                values[quantity] = factors[group]
        for flux, at_risk, pressure, quantity in self.assembly.incidences:
            assert flux.incidence is not None
            people = values[at_risk] * flux.coefficient
            values[quantity] = flux.incidence.once(people, values[pressure]) if people else 0.0
        if not all(feedback.seen <= self._seen for feedback in self.feedbacks):
            self._seen = self._seen.union(*(feedback.seen for feedback in self.feedbacks))
            for name in self._seen:
                self.watched[self.size_quantities[self.system.states(name)]] = True
            self._read, self._answers = np.flatnonzero(self.watched), {}
