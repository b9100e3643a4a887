"""Sums of products that are kept up to date, and from which a term can be drawn by its size.

The total rate of events is a sum over fluxes, a pressure is a sum over infectivities, and an age
integral is a sum over cells of ages. Each such *quantity* is a binary tree of partial sums (Wong
and Easton, SIAM J. Comput. 9, 1980), so that changing a term or drawing one takes a logarithm of
their number. A node is always summed afresh from its children, so no round-off builds up and an
empty sum is exactly 0. Quantities without terms, such as counts of people, are set from outside.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from agemodels._numerics.jit import inlined, jit

ONE = -1
"""The last quantity, which is always 1."""

_FACTORS = 4  # of the longest product: people at risk, pressure, forcing and feedback
QUANTITY = np.dtype(
    [
        ("value", "f8"),
        ("known", "f8"),  # what terms read: `value` may change and change back within an update
        ("first_term", "i8"),
        ("terms", "i8"),
        ("first_reader", "i8"),
        ("readers", "i8"),
        ("queued", "?"),
        ("watched", "?"),  # by a function of the user's
    ],
    align=True,
)
TERM = np.dtype(
    [
        ("coefficient", "f8"),
        ("factors", "i4", _FACTORS),
        ("divisor", "i4"),
        ("sum", "i4"),
        ("label", "i4"),  # for whoever draws the term
    ],
    align=True,
)


class Sums(NamedTuple):
    """All quantities, and how they depend on each other.

    Attributes
    ----------
    quantities, terms : arrays of QUANTITY and TERM
    nodes : (2 × term,)
        The tree of n terms from the term f on lies at 2f + 1, ..., 2f + 2n − 1. Its node k has the
        children 2k and 2k + 1, and its leaves start at k = n.
    readers : int array
        For each quantity, the terms in which it occurs.
    changed : int array
        A count, and then that many quantities whose readers are out of date.
    """

    quantities: np.ndarray
    terms: np.ndarray
    nodes: np.ndarray
    readers: np.ndarray
    changed: np.ndarray


class SumBuilder:
    """Collects quantities. Each is known by its index, and the first `inputs` have no terms."""

    def __init__(self, inputs: int) -> None:
        self._lengths = [0] * inputs
        self._terms: list[np.ndarray] = []

    def new_input(self) -> int:
        """A quantity that is set from outside."""
        self._lengths.append(0)
        return len(self._lengths) - 1

    def new_sum(
        self,
        coefficients: ArrayLike,
        *factors: ArrayLike,
        divisors: ArrayLike = ONE,
        labels: ArrayLike = 0,
    ) -> int:
        """Σ coefficient · Π factors / divisor, where x / 0 is 0. Each argument is (term,)."""
        terms = np.zeros(np.size(coefficients), TERM)
        terms["coefficient"], terms["divisor"], terms["label"] = coefficients, divisors, labels
        terms["sum"], terms["factors"] = len(self._lengths), ONE
        for k, factor in enumerate(factors):
            terms["factors"][:, k] = factor
        self._terms.append(terms)
        self._lengths.append(len(terms))
        return len(self._lengths) - 1

    def arrays(self) -> Sums:
        """The arrays, in which every input is 0."""
        terms = np.concatenate(self._terms, dtype=TERM)
        count = len(self._lengths) + 1
        quantities = np.zeros(count, QUANTITY)
        quantities["terms"][:-1] = self._lengths
        quantities["first_term"][1:] = np.cumsum(self._lengths)
        operands = np.column_stack([terms["factors"], terms["divisor"]])
        # A term counts as reading its first factor even if that is ONE, so constants get set too.
        reader, place = np.nonzero((operands != ONE) | (np.arange(_FACTORS + 1) == 0))
        read = operands[reader, place] % count
        quantities["readers"] = np.bincount(read, minlength=count)
        quantities["first_reader"][1:] = np.cumsum(quantities["readers"])[:-1]
        quantities["value"][ONE] = 1.0
        readers = reader[np.argsort(read, kind="stable")]
        # In `update` a quantity can be queued once for each level of sums beneath it.
        changed = np.zeros(_FACTORS * count, dtype=np.int64)
        return Sums(quantities, terms, np.zeros(2 * len(terms)), readers, changed)


@jit
def assign(quantities: np.ndarray, changed: np.ndarray, index: int, value: float) -> None:
    """Set a quantity. Those that depend on it follow at the next `update`."""
    quantity = quantities[index]
    quantity["value"] = value
    if not quantity["queued"]:
        quantity["queued"] = True
        changed[0] += 1
        changed[changed[0]] = index


@inlined
def update(
    quantities: np.ndarray,
    terms: np.ndarray,
    nodes: np.ndarray,
    readers: np.ndarray,
    changed: np.ndarray,
) -> bool:
    """Bring every sum up to date. Returns whether a watched quantity has changed."""
    done, noticed = 0, False
    while done < changed[0]:
        done += 1
        quantity = quantities[changed[done]]
        quantity["queued"] = False
        if quantity["value"] == quantity["known"]:
            continue
        quantity["known"] = quantity["value"]
        noticed |= quantity["watched"]
        for r in range(quantity["first_reader"], quantity["first_reader"] + quantity["readers"]):
            term = terms[readers[r]]
            divisor = quantities[term["divisor"]]["known"]
            value = term["coefficient"] / divisor if divisor > 0 else 0.0
            for k in range(_FACTORS):
                value *= quantities[term["factors"][k]]["known"]
            total = quantities[term["sum"]]
            tree, node = 2 * total["first_term"], total["terms"] + readers[r] - total["first_term"]
            nodes[tree + node] = value
            while node > 1:
                value += nodes[tree + (node ^ 1)]
                node //= 2
                nodes[tree + node] = value
            assign(quantities, changed, term["sum"], value)
    changed[0] = 0
    return noticed


@jit
def draw_term(total: np.void, nodes: np.ndarray, uniform: float) -> int:
    """A term of a positive sum, each with a chance in proportion to its value."""
    tree, node, rest = 2 * total["first_term"], 1, uniform * total["value"]
    while node < total["terms"]:
        node *= 2
        # Round-off must not lead into a branch that is 0.
        if rest >= nodes[tree + node] and nodes[tree + node + 1] > 0:
            rest -= nodes[tree + node]
            node += 1
    return total["first_term"] + node - total["terms"]
