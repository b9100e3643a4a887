"""The records in which a clock group is followed.

A *shape* is a function of age, as a Legendre series on each *piece*. An *exit* is a flux out of a
member, and a *kernel* is a shape that is integrated over a member. A *cell* holds those who entered
during one interval of time. For a step, the cells are cut into *subcells*, and a subcell is
followed at the TERMS Gauss nodes of its interval, its *characteristics*. A *grid* has a value for
each stage q and characteristic l of a subcell, at q·TERMS + l.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from agemodels._numerics.polynomials import TERMS
from agemodels._solver.arrays import MATRIX, ROWS, VECTOR, record

GRID = ROWS
MOST_STAGES = 11

PIECE = record(
    low=float,
    high=float,
    after_event=bool,
    widest=float,  # the widest cell that the shapes from here on see as one; 0 ahead of a break
    typical_rate=float,  # the shapes vary about as exp(−typical_rate · age) does
    saturated=bool,  # a saturation reads the density here
)
SHAPE = record(
    series=VECTOR,
    terms=int,  # 0 where it vanishes and 1 where it is constant
    smallest=float,
    largest=float,
    jump=float,  # how much its value and its slope change, if the piece starts at a break
    spread=float,  # its range from this piece on
)
SPAN = record(  # part of a piece
    low=float,
    high=float,
    piece=int,
    share=float,  # of a characteristic's way through it, that one Radau step may cover
)
CELL = record(entered_from=float, entered_to=float, newborn=bool)
MEMBER = record(
    state=int,
    first_exit=int,
    last_exit=int,
    first_link=int,  # to the exits by which people arrive with their age
    last_link=int,
    first_kernel=int,  # that of its size
    last_kernel=int,
    level=float,  # the number of people against which errors in its cells are measured
    births=VECTOR,  # the inflow at age 0, as a series in time
    people=VECTOR,  # by characteristic: the density times the width of the subcell
    values=GRID,  # the same at the stages
    ends=VECTOR,  # and at the end of the span
    loss=GRID,  # the sum of the rates of its exits
    fed=bool,  # people arrive with their age in this span
    even=bool,  # the loss is constant along each characteristic
    method=int,  # see members.py
    typical_rate=VECTOR,  # the part of the loss that is taken as constant
    staying=GRID,  # the integrating factor of the rest
)
EXIT = record(
    flux=int,
    member=int,
    shape=int,
    kernel=int,
    leaves=float,  # the share that does not simply stay
    varies=bool,  # in time
    hazard=VECTOR,  # as a series in time
    peak=float,  # the largest hazard so far
    event=float,  # the age of a Fixed exit, or else infinity
    keeps_age=bool,
    active=bool,  # in the span in hand
    rate=GRID,  # hazard · shape · the time that the characteristic spends in the span
    moved=GRID,  # rate · values; for an event, the people taken from each characteristic
)
ARRIVAL = record(exit_=int, share=float)
KERNEL = record(
    integral=int,
    shape=int,  # NOTHING where it counts the people whom an event takes
    saturation=int,  # or -1
    reach=float,  # the shape's largest value if it infects, or else 0
    moments=(float, (2, TERMS)),  # in time: over the older subcells, and over the newborn ones
)
SAMPLE = record(kernel=int, newborn=bool, weights=GRID, places=GRID)
FACTORS = record(matrix=(float, (MOST_STAGES, MOST_STAGES, TERMS)))
WORK = record(
    # The Radau rule, and the settings of the pass
    stages=int,
    characteristics=int,  # TERMS. The compiler vectorises a loop only if it cannot unroll it
    nodes=GRID,
    weights=GRID,  # Radau in time by Gauss over the characteristics; they sum to 1
    integrate=MATRIX,
    differentiate=MATRIX,
    row_sums=GRID,  # of `differentiate`
    integrate_to_series=MATRIX,
    from_series=MATRIX,
    diagonal=VECTOR,  # of `integrate`, as a tridiagonal matrix that acts on series
    beside=VECTOR,  # its entry [k + 1, k], and minus its entry [k − 1, k]
    to_series=ROWS,  # [i, k]: from values at the stages to a series
    to_stages=ROWS,  # [k, i]: from moments to values at the stages
    tolerance=float,
    negligible=float,
    step_hazard=float,  # how far a density may fall within one Radau step
    polynomial_hazard=float,  # and still be a polynomial
    settled_hazard=float,  # how far it must fall to be forgotten
    growth=float,  # of the spans, per unit of age since densities were unsettled
    # The clock group
    cyclic=bool,  # people can return to a member with their age
    steady=bool,  # no hazard varies in time, so older subcells need following only once a step
    last_age=float,  # at which everyone has left
    # The step in hand
    now=float,
    end=float,
    stalls=int,  # steps in a row of nearly one length, until there have been enough
    cells=int,
    spans=int,
    subcells=int,  # 0 until the cells are cut for this step
    samples=int,
    followed=bool,  # the older subcells have been
    share=float,  # of a span, that the members of a cycle can be solved over at once
    # The subcell in hand
    entered=VECTOR,
    until=VECTOR,
    width=float,
    newborn=bool,
    measured=bool,
    slack=float,  # an event is this much early, so that a cohort at its age is past it
    first_age=GRID,  # each characteristic's part of the span in hand
    length=GRID,
    delay=GRID,  # since the start of the step
    ages=GRID,  # as places in the piece
    places=GRID,  # in the step
    # Scratch
    first=GRID,
    second=GRID,
    third=GRID,
    fourth=GRID,
    basis=(float, (MOST_STAGES + 1, TERMS * TERMS)),
    forward=MATRIX,
    back=MATRIX,
    ratios=MATRIX,
    solved=MATRIX,
    vector=VECTOR,
    moments=VECTOR,
)


class ClockTable(NamedTuple):
    """The shapes of a clock group, and who uses them."""

    pieces: np.ndarray
    shapes: np.ndarray  # (pieces, shapes)
    members: np.ndarray
    exits: np.ndarray
    arrivals: np.ndarray
    kernels: np.ndarray
    factors: np.ndarray  # of each member's matrix in a cyclic clock group, or else one for all


class Storage(NamedTuple):
    """The people of a clock group, oldest first, and space for a step."""

    spans: np.ndarray
    cells: np.ndarray  # (2, capacity): the cells, and the subcells
    people: np.ndarray  # (3, capacity, members, TERMS): cells as series; subcells at start and end
    samples: np.ndarray
    densities: np.ndarray  # (samples, stages · TERMS), for the user's saturation


ONE, NOTHING = 0, 1  # the first two shapes
CELLS, SUBCELLS = 0, 1
STORED, AT_START, AT_END = 0, 1, 2
