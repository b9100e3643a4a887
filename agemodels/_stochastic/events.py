"""The compiled loop, which goes from one event to the next with no time step.

An event comes from whichever of three sources is first.

1. **The queue.** An exit whose hazard depends on age alone is drawn when a person arrives, by
   inverting the cumulative hazard. A `Fixed` exit is known then too.
2. **The total rate** of all other fluxes, as in Gillespie's direct method (J. Phys. Chem. 81,
   1977). Their rates vary between events, as people age and the forcing changes. So each weight is
   replaced by its upper bound on a *cell* of ages, and each forcing by one on a span of time. An
   event is proposed at the bounding rate and accepted with the ratio of the true rate to it. This
   *thinning* is exact (Lewis and Shedler, Naval Res. Logist. Q. 26, 1979), and it needs the ages of
   only two people: the one at risk and the one who infects.
3. **The agenda**, which is the same in every run: outputs, pulses and new bounds of the forcing.

At one time, as in the solver, `Fixed` exits come first, then outputs, then pulses.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from agemodels._numerics.callbacks import ask_python
from agemodels._numerics.jit import entry, jit
from agemodels._numerics.tolerances import SAME_POINT
from agemodels._stochastic.people import delist, dequeue, enlist, sift, spread
from agemodels._stochastic.series import NO_TABLE, evaluate, inverse
from agemodels._stochastic.sums import ONE, Sums, assign, draw_term, update

START, BOUND, OUTPUT, SHARES, PULSE = range(5)  # what the agenda holds
FACTORS = 5  # like SHARES, a question for Python: the values of the feedbacks and incidences
OUTSIDE = NOBODY = -1
_REJECTED = -2
_QUEUE, _TOTAL_RATE, _AGENDA = range(3)


def _record(floats: str, integers: str) -> np.dtype:
    fields = [(name, "f8") for name in floats.split()]
    return np.dtype(fields + [(name, "i8") for name in integers.split()], align=True)


STATE = _record("initial", "ages size first_cell cells first_exit exits")
"""`ages` is the table of the initial ages, and `size` the quantity that counts the people."""
EXIT = _record("age", "flux hazard deadline takes_older")
"""One that is drawn on arrival: by the table `hazard`, or else at the `age` of a `Fixed` event."""
FLUX = _record("share", "source at_risk pressure forcing bound moves keep_age first_target targets")
"""`at_risk`, `pressure` and `bound` are quantities, `forcing` is a table, `share` a pulse's."""
TARGET = _record("end", "state tally")
"""`end` is the sum of the shares so far."""
ITEM = _record("time value", "kind index")
"""One of the agenda. `index` is that of a quantity, an output, a pulse or its flux."""
STATUS = _record("now hazard", "run item queued waiting key rate first_factor factors stale")
"""Where the loop stands.

`hazard` is what the quantity `rate` must still accumulate until the next proposal. `queued` people
are in the queue, and `waiting` ones have yet to move in a pulse. Python, which is found by `key`,
sets the `factors` quantities from `first_factor` on. They are `stale` at the start of a run.
"""


class Process(NamedTuple):
    """The arrays of the loop. Most hold the records of the same name.

    `tallies` (route,) counts those who have gone each way in this run. `results` (run, time, state
    + route) receives the sizes and the tallies.
    """

    status: np.ndarray
    agenda: np.ndarray
    states: np.ndarray
    exits: np.ndarray
    fluxes: np.ndarray
    targets: np.ndarray
    pieces: np.ndarray
    sums: Sums
    cells: np.ndarray
    people: np.ndarray
    queue: np.ndarray
    members: np.ndarray
    tallies: np.ndarray
    results: np.ndarray


@entry
def sample_events(process: Process, random: Generator, steps: int) -> None:
    """Carry on for that many steps, or until the runs are done or there is no room for a person.

    Its parts are inner functions, which numba writes out in place. To hand so many arrays from one
    function to another would take several times as long as the work.
    """
    status, agenda, states, exits = process.status[0], process.agenda, process.states, process.exits
    fluxes, targets, pieces, cells = process.fluxes, process.targets, process.pieces, process.cells
    people, queue, members = process.people, process.queue, process.members
    tallies, results = process.tallies, process.results
    quantities, terms, nodes, readers, changed = process.sums

    # Arriving and leaving.

    def recount(cell: int) -> None:
        """The first quantities are the counts of the cells."""
        assign(quantities, changed, cell, float(cells[cell]["count"]))

    def place(index: int, cell: int) -> None:
        """Enter a person in a cell, and queue them for their exit or the end of that cell."""
        person = people[index]
        if cells[cell]["count"] == cells[cell]["room"]:
            spread(cells, members, len(people))
        enlist(people, cells, members, index, cell)
        recount(cell)
        due = person["born"] + min(person["exit_age"], cells[cell]["end"])
        sift(people, queue, status["queued"], person["place"], index, due)

    def draw_exit(state: np.void, person: np.void, age: float) -> None:
        """The first of the exits that depend on age alone, for someone who is there at `age`."""
        person["exit_age"] = math.inf
        slack = SAME_POINT * (age + status["now"]) if age > 0 else 0.0
        for e in range(state["first_exit"], state["first_exit"] + state["exits"]):
            way, leaves = exits[e], math.inf
            if way["hazard"] != NO_TABLE:
                passed = evaluate(pieces, way["hazard"], age)[1] if age > 0 else 0.0
                leaves = inverse(pieces, way["hazard"], passed + random.standard_exponential())
            elif way["takes_older"] or way["age"] - age > (-slack if way["deadline"] else slack):
                leaves = way["age"]
            if leaves < person["exit_age"]:
                person["exit_age"], person["exit"] = leaves, way["flux"]

    def arrive(state: np.void, born: float, age: float) -> None:
        """Add someone to a state. The `age` is more exact than now − `born`."""
        cell = state["first_cell"]
        if cells[cell]["aged"]:
            index = queue[status["queued"]]["person"]
            people[index]["born"], people[index]["place"] = born, status["queued"]
            status["queued"] += 1
            draw_exit(state, people[index], age)
            place(index, _first_above(cells, cell, state["cells"], age))
        else:
            cells[cell]["count"] += 1
            recount(cell)

    def leave(state: np.void, person: int) -> None:
        cell = state["first_cell"] if person == NOBODY else people[person]["cell"]
        if person == NOBODY:
            cells[cell]["count"] -= 1
        else:
            delist(people, cells, members, person)
            dequeue(people, queue, status["queued"], person)
            status["queued"] -= 1
        recount(cell)

    def transfer(flux: np.void, person: int, age: float) -> None:
        """One event of a flux. `person` is NOBODY if the people of its source are only counted."""
        uniform = random.random() if flux["targets"] > 1 else 0.0
        target = targets[_first_above(targets, flux["first_target"], flux["targets"], uniform)]
        tallies[target["tally"]] += 1
        kept = flux["keep_age"] and person != NOBODY
        born = people[person]["born"] if kept else status["now"]
        if flux["moves"]:
            leave(states[flux["source"]], person)
        if target["state"] != OUTSIDE:
            arrive(states[target["state"]], born, age if kept else 0.0)

    def age_of(person: int) -> float:
        return 0.0 if person == NOBODY else status["now"] - people[person]["born"]

    # Thinning.

    def draw(total: int) -> np.void:
        uniform = random.random() if quantities[total]["terms"] > 1 else 0.0
        return terms[draw_term(quantities[total], nodes, uniform)]

    def draw_person(integral: int) -> int:
        """Someone from an age integral by their bound, accepted by their weight."""
        cell, table, bound = integral, NO_TABLE, 1.0
        if integral >= len(cells):  # Otherwise it is the count of one cell.
            term = draw(integral)
            cell, table, bound = term["factors"][0], term["label"], term["coefficient"]
        if not cells[cell]["aged"]:
            return NOBODY
        person = members[cells[cell]["first_member"] + int(random.random() * cells[cell]["count"])]
        if (
            table == NO_TABLE
            or random.random() * bound < evaluate(pieces, table, age_of(person))[0]
        ):
            return person
        return _REJECTED

    def accept(flux: np.void) -> int:
        """The person to whom a proposed event happens, if the true rate allows it."""
        if flux["forcing"] != NO_TABLE:
            forcing = evaluate(pieces, flux["forcing"], status["now"])[0]
            if random.random() * quantities[flux["bound"]]["value"] >= forcing:
                return _REJECTED
        if flux["pressure"] != ONE:
            infectivity = draw(flux["pressure"])["factors"][0]
            if draw_person(infectivity) == _REJECTED:
                return _REJECTED
        return NOBODY if flux["at_risk"] == ONE else draw_person(flux["at_risk"])

    # The agenda.

    def start() -> None:
        """Begin a run. A size that is not whole is rounded at random, which keeps its mean."""
        status["now"], status["hazard"], status["queued"] = 0.0, random.standard_exponential(), 0
        status["stale"] = status["factors"] > 0
        assign(quantities, changed, ONE, 1.0)
        for route in range(len(tallies)):
            tallies[route] = 0
        for cell in range(len(cells)):
            cells[cell]["count"] = 0
            recount(cell)
        for state in states:
            count = int(state["initial"]) + (random.random() < state["initial"] % 1)
            if not cells[state["first_cell"]]["aged"]:
                cells[state["first_cell"]]["count"] = count
                recount(state["first_cell"])
                continue
            for _ in range(count):
                mass = pieces[pieces[state["ages"]]["last"]]["before"]
                age = inverse(pieces, state["ages"], random.random() * mass)
                arrive(state, -age, age)

    def pulse(flux: np.void) -> None:
        """Move each person with the chance `share`, or import that many, rounded at random."""
        if flux["source"] == OUTSIDE:
            if not status["waiting"]:
                status["waiting"] = int(flux["share"]) + (random.random() < flux["share"] % 1)
            if status["waiting"]:
                status["waiting"] -= 1
                transfer(flux, NOBODY, 0.0)
            return
        state = states[flux["source"]]
        first = cells[state["first_cell"]]
        if first["aged"]:
            # In this order, those who come back to the same state are not asked again.
            for cell in range(state["first_cell"], state["first_cell"] + state["cells"]):
                for rank in range(cells[cell]["count"] - 1, -1, -1):
                    if random.random() < flux["share"]:
                        person = members[cells[cell]["first_member"] + rank]
                        transfer(flux, person, age_of(person))
            return
        if not status["waiting"]:
            status["waiting"] = random.binomial(first["count"], flux["share"])
        if status["waiting"]:  # One moves at a step, since each may need a new record.
            status["waiting"] -= 1
            transfer(flux, NOBODY, 0.0)

    def attend(item: np.void) -> None:
        """Do what is next on the agenda. Its last item ends a run."""
        if item["kind"] == START:
            start()
        elif item["kind"] == BOUND:
            assign(quantities, changed, item["index"], item["value"])
        elif item["kind"] == OUTPUT:
            for s in range(len(states)):
                results[status["run"], item["index"], s] = quantities[states[s]["size"]]["value"]
            for route in range(len(tallies)):
                results[status["run"], item["index"], len(states) + route] = tallies[route]
        elif item["kind"] == SHARES:
            ask_python(status["key"], SHARES, item["index"])
        else:
            pulse(fluxes[item["index"]])
        if not status["waiting"]:
            status["item"] = (status["item"] + 1) % len(agenda)
            status["run"] += status["item"] == 0

    # One step.

    def total_rate() -> float:
        if update(quantities, terms, nodes, readers, changed) or status["stale"]:
            status["stale"] = False
            ask_python(status["key"], FACTORS, 0)
            for k in range(status["first_factor"], status["first_factor"] + status["factors"]):
                assign(quantities, changed, k, quantities[k]["value"])
            update(quantities, terms, nodes, readers, changed)
        return quantities[status["rate"]]["value"]

    def advance_time(item: np.void) -> int:
        """Go on to the next event, and return its source."""
        if status["waiting"] or item["kind"] == START:
            return _AGENDA
        now, rate = status["now"], total_rate()
        due = queue[0]["due"] if status["queued"] else math.inf
        time = max(min(due, item["time"]), now)
        if rate * (time - now) > status["hazard"]:
            status["now"] += status["hazard"] / rate
            status["hazard"] = random.standard_exponential()
            return _TOTAL_RATE
        status["now"], status["hazard"] = time, status["hazard"] - rate * (time - now)
        return _QUEUE if due <= time * (1 + SAME_POINT) else _AGENDA

    for _ in range(steps):
        if status["run"] == len(results) or status["queued"] == len(queue):
            break
        source = advance_time(agenda[status["item"]])
        if source == _AGENDA:
            attend(agenda[status["item"]])
        elif source == _TOTAL_RATE:
            flux = fluxes[draw(status["rate"])["label"]]
            person = accept(flux)
            if person != _REJECTED:
                transfer(flux, person, age_of(person))
        else:
            person = queue[0]["person"]
            cell, age = people[person]["cell"], people[person]["exit_age"]
            if age <= cells[cell]["end"]:
                transfer(fluxes[people[person]["exit"]], person, age)
            else:
                delist(people, cells, members, person)
                recount(cell)
                place(person, cell + 1)


@jit
def _first_above(records: np.ndarray, first: int, count: int, value: float) -> int:
    """Of `count` records from `first` on, the first whose `end` is above `value`, or the last."""
    low, high = first, first + count - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if value < records[middle]["end"] else (middle + 1, high)
    return low
