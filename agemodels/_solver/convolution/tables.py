"""Kernels and forcing, in the form in which the compiled loops read them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agemodels._language.forms import Array
from agemodels._numerics.compiled import TO_POWERS
from agemodels._numerics.polynomials import ANTIDERIVATIVE, TERMS
from agemodels._numerics.tolerances import SAME_POINT
from agemodels._solver import arrays
from agemodels._solver.arrays import PackedTables, copy_of, records
from agemodels._system.kernels import Kernels
from agemodels._system.periods import scan_forcing
from agemodels._system.rates import FunctionRate, Rate

# The antiderivative in TERMS terms. Its last term moves to one with the same values at both ends.
_RUNNING = ANTIDERIVATIVE[:, :TERMS].copy()
_RUNNING[:, -2] += ANTIDERIVATIVE[:, TERMS]
_REMAINING = np.eye(TERMS, 1) * np.eye(1, TERMS) - _RUNNING / 2
_HAZARD_THAT_MATTERS = 60.0  # beyond it, the width of a piece limits only the cells that are there
_SUBNORMAL, _LOG_OF_ZERO = 1e-320, -730.0  # keep the logarithm of a kernel that is 0 finite


@dataclass(frozen=True)
class ConvolutionTable:
    """One block: `series` is (kernel, piece, TERMS), scaled by exp(`log_scale`) on each piece.

    Up to the age `sharp_until`, the density of the history matters and not just its moments.
    """

    edges: Array
    log_scale: Array
    series: Array
    breaks: Array
    sharp_until: float = 0.0
    exits: int = 0

    @cached_property
    def infectious_span(self) -> float:
        """Ten times the mean age of the weights or, without any, of the survival."""
        first = 1 + self.exits
        weights = self.series[first:] if len(self.series) > first else self.series
        masses = np.abs(weights[..., 0]).sum(axis=0) * np.diff(self.edges) * np.exp(self.log_scale)
        mean_age = masses @ self.edges[1:] / masses.sum() if masses.any() else self.edges[-1]
        return 10 * float(mean_age)

    @cached_property
    def rows(self) -> np.ndarray:
        """(piece · kernel,): the `ROW` records."""
        series = self.series.transpose(1, 0, 2).reshape(-1, TERMS)
        logs = np.log(np.abs(self.series).sum(axis=2) + _SUBNORMAL) + self.log_scale
        later = np.maximum.accumulate(logs[:, ::-1], axis=1)[:, ::-1] - self.log_scale
        bound = np.where(later > _LOG_OF_ZERO, np.exp(later), 0.0).T.ravel()
        return records(
            arrays.ROW, len(series), series=series, powers=series @ TO_POWERS, bound=bound
        )

    @cached_property
    def pieces(self) -> np.ndarray:
        """(piece,): the `PIECE` records."""
        low, high = self.edges[:-1], self.edges[1:]
        # A cell may be as wide as the narrowest piece that it has still to pass while it matters.
        widest = high - low
        widest[-1] = widest[-2:].max()
        near = int(np.searchsorted(-self.log_scale, _HAZARD_THAT_MATTERS))
        for part in (widest[:near], widest[near:]):
            part[::-1] = np.minimum.accumulate(part[::-1])
        segment = self.breaks.searchsorted((low + high) / 2)
        return records(
            arrays.PIECE, len(low), low=low, high=high, log_scale=self.log_scale,
            widest_cell=np.where(low < self.sharp_until * (1 - SAME_POINT), 0.0, widest),
            segment_first=segment.searchsorted(segment),
            segment_last=segment.searchsorted(segment, side="right") - 1,
        )  # fmt: skip


def convolution_table(kernels: Kernels, counted: Sequence[int]) -> ConvolutionTable:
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
    return ConvolutionTable(
        kernels.edges, kernels.log_scale, series, kernels.breaks, sharp, len(counted)
    )


def _last_break(kernels: Kernels) -> float:
    ends = kernels.final_exit is not None
    return float(kernels.edges[-1] if ends else kernels.breaks.max(initial=0.0))


def forcing_table(forcing: Rate, start: float, span: float) -> ConvolutionTable:
    """A forcing and its running integral, in time since `start`."""
    edges, breaks = np.array([0.0, span]), np.empty(0)
    if isinstance(forcing, FunctionRate):
        scan = scan_forcing(forcing, start, span)
        edges = scan.curve.edges - start
        values = scan.curve.coefficients
        breaks = scan.breaks - start
    else:
        values = forcing(np.zeros((1, 1))) * np.eye(1, TERMS)
    width = np.diff(edges)
    totals = (values @ _RUNNING) * width[:, None] / 2
    totals[1:, 0] += np.cumsum(values[:, 0] * width)[:-1]
    inside = breaks[(breaks > 0) & (breaks < span)]
    return ConvolutionTable(edges, np.zeros(len(width)), np.stack([values, totals]), inside)


def pack(tables: Sequence[ConvolutionTable], members: Sequence[int]) -> PackedTables:
    """Join the tables. The leading ones have `members`."""
    others = [0] * (len(tables) - len(members))
    sizes = np.array([*members, *others], dtype=int)
    kernels, pieces = np.array([t.series.shape[:2] for t in tables], dtype=int).reshape(-1, 2).T
    blocks = records(
        arrays.BLOCK,
        len(tables),
        pieces=pieces,
        kernels=kernels,
        members=sizes,
        exits=[table.exits for table in tables],
        first_piece=_starts(pieces),
        first_row=_starts(pieces * kernels),
        first_kernel=_starts(kernels),
        first_member=_starts(sizes),
        first_integral=_starts(sizes * kernels),
    )
    return PackedTables(
        blocks,
        copy_of(arrays.PIECE, *(table.pieces for table in tables)),
        copy_of(arrays.ROW, *(table.rows for table in tables)),
        np.zeros(kernels.sum(), arrays.KERNEL),
    )


def _starts(counts: np.ndarray) -> np.ndarray:
    return counts.cumsum() - counts
