"""Kernels and forcing, in the form in which the compiled loops read them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agemodels._language.forms import Array
from agemodels._numerics.polynomials import ANTIDERIVATIVE, TERMS
from agemodels._solver import arrays
from agemodels._solver.arrays import Tables, records
from agemodels._solver.compiled.polynomials import TO_POWERS
from agemodels._system.kernels import Kernels
from agemodels._system.periods import scan_forcing
from agemodels._system.rates import FunctionRate, Rate

# The antiderivative in TERMS terms. Its last term moves to one with the same values at both ends.
_RUNNING = ANTIDERIVATIVE[:, :TERMS].copy()
_RUNNING[:, -2] += ANTIDERIVATIVE[:, TERMS]
_REMAINING = np.eye(TERMS, 1) * np.eye(1, TERMS) - _RUNNING / 2
_FOLDS_THAT_MATTER = 60.0


class Table(NamedTuple):
    """One block: `series` is (channel, piece, TERMS), scaled by exp(`log_scale`) on each piece.

    Up to the age `sharp_until`, the density of the history matters and not just its moments.
    """

    edges: Array
    log_scale: Array
    series: Array
    breaks: Array
    sharp_until: float = 0.0
    exits: int = 0

    def memory(self) -> float:
        """Ten times the mean age of the weights or, without any, of the survival."""
        weights = (
            self.series[1 + self.exits :] if len(self.series) > 1 + self.exits else self.series
        )
        masses = np.abs(weights[..., 0]).sum(axis=0) * np.diff(self.edges) * np.exp(self.log_scale)
        return 10 * float(
            masses @ self.edges[1:] / masses.sum() if masses.any() else self.edges[-1]
        )


def convolution_table(kernels: Kernels, counted: Sequence[int]) -> Table:
    """The survival, the chance of still leaving by each `counted` exit, and the weights.

    The survival is the sum of those chances, so that a compartment loses exactly what it hands on.
    """
    width = np.diff(kernels.edges)
    chances = (kernels.exits @ _REMAINING) * width[:, None]
    falls = np.exp(np.diff(kernels.log_scale)).tolist()
    for e, masses in enumerate((kernels.exits[:, 1:, 0] * width[1:]).tolist()):
        beyond = [0.0]
        for mass, fall in zip(reversed(masses), reversed(falls), strict=True):
            beyond.append((beyond[-1] + mass) * fall)
        chances[e, :, 0] += beyond[::-1]
    staying = np.exp(kernels.log_remaining - kernels.log_scale)
    survival = chances.sum(axis=0)
    survival[:, 0] += staying
    if kernels.final_exit is not None:
        chances[kernels.final_exit, :, 0] += staying
    at_birth = survival[0, ::2].sum() - survival[0, 1::2].sum()
    series = np.concatenate([survival[None], chances[list(counted)], kernels.weighted]) / at_birth
    sharp = _last_break(kernels)
    return Table(kernels.edges, kernels.log_scale, series, kernels.breaks, sharp, len(counted))


def _last_break(kernels: Kernels) -> float:
    ends = kernels.final_exit is not None
    return float(kernels.edges[-1] if ends else kernels.breaks.max(initial=0.0))


def forcing_table(forcing: Rate, start: float, span: float) -> Table:
    """A forcing and its running integral, in time since `start`."""
    edges, breaks = np.array([0.0, span]), np.empty(0)
    if isinstance(forcing, FunctionRate):
        scan = scan_forcing(forcing, start, span)
        edges, values, breaks = (
            scan.curve.edges - start,
            scan.curve.coefficients,
            scan.breaks - start,
        )
    else:
        values = forcing(np.zeros((1, 1))) * np.eye(1, TERMS)
    width = np.diff(edges)
    totals = (values @ _RUNNING) * width[:, None] / 2
    totals[1:, 0] += np.cumsum(values[:, 0] * width)[:-1]
    inside = breaks[(breaks > 0) & (breaks < span)]
    return Table(edges, np.zeros(len(width)), np.stack([values, totals]), inside)


def pack(tables: Sequence[Table], members: Sequence[int]) -> Tables:
    """Join the tables. The leading ones have `members`."""
    others = [0] * (len(tables) - len(members))
    sizes = np.array([*members, *others], dtype=int)
    channels, pieces = np.array([t.series.shape[:2] for t in tables], dtype=int).reshape(-1, 2).T
    blocks = records(
        arrays.BLOCK,
        len(tables),
        pieces=pieces,
        channels=channels,
        members=sizes,
        exits=[table.exits for table in tables],
        first_piece=_starts(pieces),
        first_row=_starts(pieces * channels),
        first_channel=_starts(channels),
        first_member=_starts(sizes),
        first_signal=_starts(sizes * channels),
    )
    packed = Tables(
        blocks,
        np.zeros(pieces.sum(), arrays.PIECE),
        np.zeros(pieces @ channels, arrays.ROW),
        np.zeros(channels.sum(), arrays.CHANNEL),
    )
    for table, piece, row in zip(tables, blocks["first_piece"], blocks["first_row"], strict=True):
        _fill_pieces(table, packed.pieces[piece : piece + len(table.log_scale)])
        _fill_rows(table, packed.rows[row : row + table.series.size // TERMS])
    return packed


def _starts(counts: np.ndarray) -> np.ndarray:
    return counts.cumsum() - counts


def _fill_rows(table: Table, rows: np.ndarray) -> None:
    series = table.series.transpose(1, 0, 2).reshape(-1, TERMS)
    rows["series"], rows["powers"] = series, series @ TO_POWERS
    logs = np.log(np.abs(table.series).sum(axis=2) + 1e-320) + table.log_scale
    later = np.maximum.accumulate(logs[:, ::-1], axis=1)[:, ::-1] - table.log_scale
    rows["bound"] = np.where(later > -730, np.exp(later), 0.0).T.ravel()


def _fill_pieces(table: Table, pieces: np.ndarray) -> None:
    low, high = table.edges[:-1], table.edges[1:]
    pieces["low"], pieces["high"], pieces["log_scale"] = low, high, table.log_scale
    # A cell may be as wide as the narrowest piece that it has still to pass while it matters.
    widest = high - low
    widest[-1] = widest[-2:].max()
    near = int(np.searchsorted(-table.log_scale, _FOLDS_THAT_MATTER))
    for part in (widest[:near], widest[near:]):
        part[::-1] = np.minimum.accumulate(part[::-1])
    pieces["widest_cell"] = np.where(low < table.sharp_until * (1 - 1e-13), 0.0, widest)
    segment = table.breaks.searchsorted((low + high) / 2)
    pieces["segment_first"] = segment.searchsorted(segment)
    pieces["segment_last"] = segment.searchsorted(segment, side="right") - 1
