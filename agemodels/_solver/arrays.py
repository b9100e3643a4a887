"""The arrays that Python hands to the compiled loops.

A *block* is one table of kernels, with the states (its *members*) that share it. Its *kernels*
are the survival, then for each exit the chance of still leaving by it, then weighted survivals.
A *cell* holds the people who entered during one interval of time, as a Legendre series whose
first coefficient is their number; a cohort is a cell of width 0. An *integral* is one kernel
integrated over one member.

Most arrays hold records. Every vector in a record has TERMS entries, of which one that runs over
the stages of a step uses the first `stages`. A record is passed as one address, whereas each array
in a named tuple has its references counted at every call: so inner functions take records.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from agemodels._language.forms import Array
from agemodels._numerics.polynomials import TERMS

Item = Any
"""One record of one of the types below."""

VECTOR = (float, (TERMS,))
MATRIX = (float, (TERMS, TERMS))
ROWS = (float, (TERMS * TERMS,))  # a matrix with its rows end to end

# What `advance` returns
ARRIVED, PAUSED, STUCK = 0, 1, 2
# What the compiled loops ask of Python
SOLVE_CLOCK_GROUP, USER_FUNCTIONS = 0, 1


def record(**fields: Any) -> np.dtype:
    """A type of record with these fields."""
    return np.dtype((np.record, np.dtype(list(fields.items()), align=True)))


def records(kind: np.dtype, count: int, /, **columns: Any) -> np.ndarray:
    """Records with these values, and 0 in the other fields."""
    items = np.zeros(count, kind)
    for name, values in columns.items():
        items[name] = values
    return items


def copy_of(kind: np.dtype, *parts: np.ndarray) -> np.ndarray:
    """Records end to end, in a new array. NumPy copies bytes far faster than fields."""
    return np.frombuffer(bytearray().join([part.tobytes() for part in parts]), kind)


BLOCK = record(
    first_piece=int,
    pieces=int,
    first_row=int,  # piece k, kernel c is the row first_row + k·kernels + c
    first_kernel=int,
    kernels=int,
    exits=int,
    first_member=int,
    members=int,
    first_integral=int,  # member m, kernel c is number first_integral + m·kernels + c
    heads_ready=int,  # the number of pieces whose heads have been worked out
    forcing=VECTOR,  # in the table of a forcing, its value at the stages
)
PIECE = record(
    low=float,
    high=float,
    log_scale=float,
    widest_cell=float,  # that the kernels from here on see as one; 0 ahead of a break
    segment_first=int,  # a segment is a run of pieces between two breaks
    segment_last=int,
)
ROW = record(
    series=VECTOR,  # one kernel on one piece, over exp(log_scale)
    powers=VECTOR,  # the same polynomial, in powers of x
    head=VECTOR,  # the kernel from age 0 to the end of the piece, as one series
    bound=float,  # its largest value from this piece on
)
KERNEL = record(
    response=ROWS,  # [j, i]: the integral at stage i, per unit of inflow at stage j
    moments=VECTOR,  # of the kernel over the cell in hand
    staged=ROWS,  # [k, i]: moment k at time i
    negligible=float,  # below this, the kernel makes nothing of the cell in hand
)


class PackedTables(NamedTuple):
    """Kernels and forcing, as Legendre series on pieces."""

    blocks: np.ndarray
    pieces: np.ndarray
    rows: np.ndarray
    kernels: np.ndarray


CELL = record(entered_from=float, entered_to=float, log_scale=float)
PEOPLE = record(series=VECTOR)  # in time of entry, over exp(log_scale)


class History(NamedTuple):
    """Everyone in a compartment where age matters, oldest cell first."""

    counts: np.ndarray  # (blocks,)
    cells: np.ndarray  # (blocks, capacity)
    people: np.ndarray  # (members, capacity)


STATE = record(
    integral=int,  # that of its size
    block=int,  # -1 unless its integrals are convolutions
    clock_group=int,  # -1 unless it is followed by cohort
    closes_clock_group=bool,  # it is the last member, so the clock group's inflows are all known
    thinned=bool,  # it has ages, and losses that no convolution kernel holds
    is_algebraic=bool,  # its size is its inflow over its loss
    infected=bool,
    self_renewing=bool,
    infectious_span=float,  # how long an arrival goes on infecting
    first_in=int,  # its links: fluxes in, with their shares, and then fluxes out
    first_out=int,
    last_out=int,
    inflow=VECTOR,
    loss=VECTOR,  # the sum of the hazards that the kernels do not hold
    discounted=VECTOR,  # the inflow, counted as if it had come at the start of the step
    discount=float,  # what is left after this step's age-blind hazards
    scale=float,  # its largest size in this step
    peak=float,  # and before it
)
FLUX = record(
    source=int,  # -1 for an inflow
    integral=int,
    forcing=int,  # its table, or -1
    moves=bool,  # people leave the source
    is_hazard=bool,  # and the kernels do not account for that
    has_exit_kernel=bool,
    constant=float,
    rate=VECTOR,  # the constant times the forcing
    environment=VECTOR,  # its multiplier: the force of infection times the feedback
    hazard=VECTOR,  # rate · environment
    flow=VECTOR,  # hazard · integral
    recorded_as=int,  # its place among the hazards that are recorded, or -1
)
INTEGRAL = record(
    state=int,
    values=VECTOR,  # at the start of the step, and then at the stages
    start=float,  # the kernel's integral at the start of the step
    inherited=VECTOR,  # the part due to earlier steps
)
LINK = record(to=int, weight=float)  # one entry of a sparse sum
TERM = record(
    integral=int,
    first_link=int,  # to the integrals of the denominator that divides it, if there is one
    last_link=int,
    values=VECTOR,
)
UNKNOWN = record(
    flux=int,
    is_environment=bool,  # or else it is the flow of a flux that feeds an earlier state
    is_pressure=bool,
    first_link=int,  # to the terms of the pressure
    last_link=int,
    scale=float,
    last=float,  # the last accepted value
    growth=float,  # and its logarithmic slope
)


class FluxNetwork(NamedTuple):
    """Which flux feeds which state, how pressures are summed, and their values in this step."""

    states: np.ndarray
    fluxes: np.ndarray
    integrals: np.ndarray
    links: np.ndarray
    terms: np.ndarray
    unknowns: np.ndarray


STEP = record(
    now=float,
    end=float,
    width=float,
    wanted=float,  # the width to try next
    accepted=bool,  # but not yet added to the history
    # The Radau rule; see `_numerics.radau`
    stages=int,
    nodes=VECTOR,
    integrate=MATRIX,
    differentiate=MATRIX,
    to_series=MATRIX,
    interpolate=MATRIX,
    # The settings of the pass; see workspace.py
    tolerance=float,
    floor=float,
    negligible=float,
    first_forcing=int,  # the tables from here on are forcings
    has_user_functions=bool,
    key=int,  # by which Python knows this pass
    # Counts
    recorded=int,  # steps in the open record
    forced=int,  # steps in a row that were accepted only because none can be shorter
)
SCRATCH = record(
    nodal=VECTOR,
    first=VECTOR,
    second=VECTOR,
    third=VECTOR,
    powers=VECTOR,
    basis=ROWS,  # [node, k]: Legendre polynomials on part of a cell
    whole=ROWS,  # and on all of it
    matrix=MATRIX,
)


class Iteration(NamedTuple):
    """Space for Anderson's iteration, on vectors of (unknowns · stages,)."""

    guess: Array
    image: Array
    residual: Array
    last_image: Array
    last_residual: Array
    residuals: Array  # (secants, length), orthonormal
    images: Array  # (secants, length)


class StepRecord(NamedTuple):
    """Accepted steps."""

    times: Array  # (steps, 2): start and end
    sizes: Array  # (steps, states, stages + 1)
    flux: Array  # (steps, fluxes, stages)
    hazard: Array  # (steps, recorded hazards, stages)
