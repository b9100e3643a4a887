"""The arrays that Python hands to the compiled loops, and the meaning of their columns.

The compiled code is cached with these column numbers built in, and numba notices changes to its
own file only: after changing this one, delete the cache in ``__pycache__``.

A *block* is one table of kernels, with the states (its *members*) that share it. Its *channels*
are the survival, then for each exit the chance of still leaving by it, then weighted survivals.
A *cell* holds the people who entered during one interval of time, as a Legendre series whose
first coefficient is their number; a cohort is a cell of width 0. A *signal* is one channel
integrated over one member. A step has `stages` collocation times; column 0 of `signals` is its
start.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from agemodels._language.forms import Array

# Columns of Tables.blocks
FIRST_PIECE, PIECES, FIRST_ROW, CHANNELS, EXITS = 0, 1, 2, 3, 4
FIRST_MEMBER, MEMBERS, FIRST_SIGNAL, FIRST_CHANNEL, BY_COHORT, HEADS_READY = 5, 6, 7, 8, 9, 10
# Columns of Tables.pieces; a segment is a run of pieces between two breaks
LOW, HIGH, LOG_SCALE, WIDEST_CELL, SEGMENT_FIRST, SEGMENT_LAST = 0, 1, 2, 3, 4, 5
# Columns of History.cells
ENTERED_FROM, ENTERED_TO, CELL_LOG_SCALE = 0, 1, 2
# Columns of Network.states; BLOCK is -1 where age does not matter
SIZE, BLOCK, MODULATED, INFECTED, FIRST_IN, FIRST_OUT = 0, 1, 2, 3, 4, 5
# Columns of Network.fluxes; IS_HAZARD marks exits that the kernels do not account for
SIGNAL, FORCING, MOVES, IS_HAZARD, SOURCE, IS_EXIT_CHANNEL = 0, 1, 2, 3, 4, 5
# Entries of Work.clock
NOW, END, STEP, TOLERANCE, FLOOR, NEGLIGIBLE, NONLINEAR, ACCEPTED = range(8)
FORCED_STEPS, RECORDED, SWEEPS, REFUSED = range(8, 12)
CLOCK_SIZE = 12
# What `advance` returns; after COHORTS_DUE, Python adds the accepted step to its blocks
ARRIVED, PAUSED, STUCK, COHORTS_DUE = 0, 1, 2, 3
# What the compiled loops ask of Python
PREPARE, SOLVE, INCIDENCE = 0, 1, 2


class Rule(NamedTuple):
    """Radau collocation on [0, 1]."""

    nodes: Array  # (stages + 1,), from 0 to 1
    integrate: Array  # (stages, stages): values at the stages to their running integral
    differentiate: Array  # its inverse
    to_series: Array  # (stages, stages): values at the stages to Legendre coefficients
    interpolate: Array  # (stages + 1, stages + 1): values at all nodes to Legendre coefficients


class Tables(NamedTuple):
    """Legendre series. Piece k, channel c of a block is row FIRST_ROW + k·CHANNELS + c."""

    blocks: np.ndarray
    pieces: Array
    series: Array  # (rows, TERMS)
    heads: Array  # (rows, TERMS): the kernel from age 0 to the piece's end, as one series
    bounds: Array  # (rows,): the kernel's largest value from this piece on


class History(NamedTuple):
    """Everyone in a compartment where age matters, oldest cell first."""

    counts: np.ndarray  # (blocks,)
    cells: Array  # (blocks, capacity, 3)
    people: Array  # (members, capacity, TERMS)


class Network(NamedTuple):
    """Which flux feeds which state, and how infection pressures are summed."""

    states: np.ndarray  # one extra row closes FIRST_IN and FIRST_OUT
    members: np.ndarray  # the state of each member
    memory: Array  # (states,): how long an arrival goes on infecting
    fluxes: np.ndarray
    rates: Array
    incoming: np.ndarray
    shares: Array
    outgoing: np.ndarray
    crowds: np.ndarray  # (crowds, most compartments) of size signals, padded with -1
    terms: np.ndarray  # (terms, 2): a signal, and the crowd that divides it or -1
    first_term: np.ndarray  # (infections + 1,)
    term_index: np.ndarray
    term_weight: Array
    unknowns: np.ndarray  # the infections, then the fluxes that feed an earlier state
    modulating: np.ndarray  # the exits whose hazard changes with time


class Work(NamedTuple):
    """The step in hand."""

    clock: Array
    signals: Array  # (signals + 1, stages + 1); the last is the constant 1
    starts: Array  # (signals,): each channel's integral at the start of the step
    inherited: Array  # (signals, stages): the part of each signal due to earlier steps
    response: Array  # (channels, inflow's stage · TERMS + stage): due to this step's inflow
    forcing: Array  # (blocks, stages)
    drive: Array  # (fluxes, stages): the force of infection
    hazard: Array  # (fluxes, stages): flux per unit of signal
    flux: Array  # (fluxes, stages)
    inflow: Array  # (states, stages)
    discounted: Array  # (states, stages): inflow, counted as if it had come at the step's start
    discount: Array  # (states,): what is left after this step's age-blind hazards
    peaks: Array  # (states,)
    scales: Array  # (states,)
    terms: Array  # (terms, stages)


class Scratch(NamedTuple):
    """Room for the innermost loops."""

    vectors: Array  # (5, TERMS); the last is 0 beyond the stages
    basis: Array  # (node · TERMS + term,)
    whole: Array  # the basis of an uncut cell
    moments: Array  # (most channels, TERMS)
    negligible: Array  # (most channels,)
    matrix: Array  # (stages, stages)
    staged: Array  # (most channels, term · TERMS + stage): one cell's moments
    totals: Array  # (most signals of a block, TERMS), by stage


class Iteration(NamedTuple):
    """Room for Anderson's iteration on the unknowns, flattened to (unknowns · stages,)."""

    vectors: Array  # (5, length)
    scales: Array  # (unknowns,)
    trend: Array  # (unknowns, 2): the last accepted value and its logarithmic slope
    residuals: Array  # (memory, length), orthonormal
    images: Array  # (memory, length)


class Record(NamedTuple):
    """Accepted steps."""

    times: Array  # (steps, 2): start and end
    sizes: Array  # (steps, states, stages + 1)
    flux: Array  # (steps, fluxes, stages)
    hazard: Array  # (steps, modulating fluxes, stages)
