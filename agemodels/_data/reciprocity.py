"""Checking a contact matrix against the sizes of its groups."""

from __future__ import annotations

from typing import Any

import numpy as np

from agemodels._language.errors import warn_of_input
from agemodels._language.forms import Array, non_negative
from agemodels._language.groups import Groups, is_matrix


def check_reciprocity(contact: Any, sizes: Any, tolerance: float = 0.25) -> float:
    """Check that group k meets group j about as often, in total, as j meets k.

    With totals T[k, j] = sizes[k] · contact[k][j], the imbalance is Σ|T − Tᵀ| / Σ(T + Tᵀ) over the
    pairs of different groups: 0 for a reciprocal matrix, and at most 1.

    Parameters
    ----------
    contact : matrix
    sizes : sequence of float
        The people in each group. pandas objects and mappings are matched by label.
    tolerance : float
        The largest imbalance to accept. Surveys are never exactly reciprocal.

    Returns
    -------
    float
        The imbalance.

    Raises
    ------
    ValueError
        If the imbalance is above `tolerance`, or the transpose fits better than noise explains.

    Warns
    -----
    InputWarning
        If the transpose fits better, but not by enough to tell.
    """
    if not is_matrix(contact):
        raise TypeError("contact must be a matrix, with a row and a column for each group.")
    groups = Groups(len(contact))
    matrix = groups.numbers(contact, "the contact matrix")
    people = np.array(
        [non_negative(size, "a group's size") for size in groups.spread(sizes, "sizes")]
    )
    given, transposed = _imbalance(people[:, None] * matrix), _imbalance(people[:, None] * matrix.T)
    acceptable = non_negative(tolerance, "tolerance")
    # Noise alone can make the transpose fit better, and the fewer the pairs, the more so.
    pairs = max(groups.count * (groups.count - 1) // 2, 1)
    decisive = 2.0 if given > 0.25 else max(2.0, 100 ** (1 / pairs))
    if given > max(decisive * transposed, 1e-9) and transposed <= max(acceptable, 0.25):
        raise ValueError(
            f"the contact matrix looks transposed: its imbalance is {given:.2g}, against "
            f"{transposed:.2g} for its transpose. Row k must hold the contacts of one person in "
            "group k: use contact.T."
        )
    found = f"its imbalance is {given:.2g}, and {transposed:.2g} the other way round"
    if given > acceptable:
        raise ValueError(
            f"the contact matrix is not reciprocal: {found}, with a tolerance of {tolerance:g}. "
            "This check cannot tell a survey's noise from wrong sizes. See that the sizes are "
            "those of its groups, in the same order; if so, pass a larger tolerance=."
        )
    if given > max(1.1 * transposed, 1e-9):
        warn_of_input(
            f"the sizes cannot tell which way round the contact matrix is: {found}. See how its "
            "source defines a row."
        )
    return given


def _imbalance(totals: Array) -> float:
    between = 2 * np.sum(totals - np.diag(np.diag(totals)))
    return float(np.abs(totals - totals.T).sum() / between) if between else 0.0
