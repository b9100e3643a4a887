"""The people whose age matters, in order of their next event and listed by their cell of ages.

The *queue* is a heap in which each person knows their place, so that anyone can be taken
out (Gibson and Bruck, J. Phys. Chem. A 104, 2000). Behind the heap stand the records that are not
in use. The *members* of each cell are a stretch of one array, from which one can be drawn at once.
"""

from __future__ import annotations

import numpy as np

from agemodels._numerics.jit import inlined, jit

PERSON = np.dtype(
    [
        ("born", "f8"),  # the time at which the age was 0
        ("exit_age", "f8"),  # at which they will leave, unless the environment takes them first
        ("exit", "i4"),  # the flux by which
        ("cell", "i4"),
        ("rank", "i4"),  # among the members of the cell
        ("place", "i4"),  # in the queue
    ],
    align=True,
)
ENTRY = np.dtype([("due", "f8"), ("person", "i8")], align=True)
CELL = np.dtype(
    [
        ("end", "f8"),  # the age at which people pass to the next cell
        ("aged", "?"),  # if not, its people are only counted
        ("count", "i8"),
        ("first_member", "i8"),
        ("room", "i8"),
    ],
    align=True,
)
_CHILDREN = 4  # of a node of the heap. Each level costs a miss of the processor's cache
_ROOM_A_PERSON = 3  # two in their own cell, and one shared among all cells
BYTES_A_PERSON = PERSON.itemsize + ENTRY.itemsize + 2 * 4 * _ROOM_A_PERSON  # `spread` copies


def with_room(
    people: np.ndarray, queue: np.ndarray, members: np.ndarray, cells: int, capacity: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Copies of the three arrays that can hold `capacity` people."""
    more_people, longer_queue = np.zeros(capacity, PERSON), np.zeros(capacity, ENTRY)
    more_members = np.zeros(_ROOM_A_PERSON * capacity + cells, dtype=np.int32)
    longer_queue["person"] = np.arange(capacity)
    more_people[: len(people)], longer_queue[: len(queue)] = people, queue
    more_members[: len(members)] = members
    return more_people, longer_queue, more_members


@inlined
def sift(
    people: np.ndarray, queue: np.ndarray, length: int, place: int, person: int, due: float
) -> None:
    """Put a person into the vacant `place` of the queue, and move them to where they belong."""
    while place > 0 and queue[(place - 1) // _CHILDREN]["due"] > due:
        parent = (place - 1) // _CHILDREN
        _put(people, queue, place, queue[parent]["person"], queue[parent]["due"])
        place = parent
    while _CHILDREN * place + 1 < length:
        child, soonest = place, due
        for k in range(1, _CHILDREN + 1):
            other = min(_CHILDREN * place + k, length - 1)
            sooner = queue[other]["due"] < soonest
            child, soonest = other if sooner else child, min(soonest, queue[other]["due"])
        if child == place:
            break
        _put(people, queue, place, queue[child]["person"], soonest)
        place = child
    _put(people, queue, place, person, due)


@jit
def _put(people: np.ndarray, queue: np.ndarray, place: int, person: int, due: float) -> None:
    queue[place]["person"], queue[place]["due"] = person, due
    people[person]["place"] = place


@inlined
def dequeue(people: np.ndarray, queue: np.ndarray, length: int, person: int) -> None:
    """Take a person out of a queue of `length`, and free their record."""
    last, place = queue[length - 1], people[person]["place"]
    if place < length - 1:
        sift(people, queue, length - 1, place, last["person"], last["due"])
    last["person"] = person


@jit
def enlist(
    people: np.ndarray, cells: np.ndarray, members: np.ndarray, person: int, index: int
) -> None:
    """Add a person to a cell that has room."""
    cell = cells[index]
    members[cell["first_member"] + cell["count"]] = person
    people[person]["cell"], people[person]["rank"] = index, cell["count"]
    cell["count"] += 1


@jit
def delist(people: np.ndarray, cells: np.ndarray, members: np.ndarray, person: int) -> None:
    """Take a person out of their cell, whose last member fills the gap."""
    cell, rank = cells[people[person]["cell"]], people[person]["rank"]
    cell["count"] -= 1
    last = members[cell["first_member"] + cell["count"]]
    members[cell["first_member"] + rank], people[last]["rank"] = last, rank


@jit
def spread(cells: np.ndarray, members: np.ndarray, capacity: int) -> None:
    """Give every cell room to double, and more, so that this is seldom needed."""
    before, first = members.copy(), 0
    for cell in cells:
        if cell["aged"]:
            for rank in range(cell["count"]):
                members[first + rank] = before[cell["first_member"] + rank]
            cell["first_member"] = first
            cell["room"] = 2 * cell["count"] + capacity // len(cells) + 1
            first += cell["room"]
