"""The paper's symbols, checked and spread over the groups."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from agemodels._language.forms import is_distribution, is_number, non_negative
from agemodels._language.groups import Groups, is_matrix, is_sequence


def y(a: ArrayLike, A: float, B: float) -> Any:
    """The gamma density of shape A and scale B, which Section 8 uses as a rate by age."""
    x = np.asarray(a, dtype=float) / B
    return np.exp(special.xlogy(A - 1, x) - x - special.gammaln(A)) / B


class Symbols:
    """The keywords of `sivs_multigroup.model`, with one entry a group or a pair of groups.

    `b`, `mu` and `p` are (n,) arrays and `contact` is (n, n). `gamma` and `epsilon` are lists of
    n rates, and `beta` is n such lists.
    """

    def __init__(
        self,
        *,
        b: Any,
        mu: Any,
        p: Any,
        A: float,
        B: float,
        a_max: float,
        contact: Any,
        beta: Any,
        gamma: Any,
        epsilon: Any,
    ) -> None:
        given = (b, mu, p, contact, beta, gamma, epsilon)
        self.n = next((len(value) for value in given if is_sequence(value)), 1)
        if not self.n:
            raise ValueError("there are no groups. Give b one birth rate for each group.")
        groups = Groups(self.n)
        self.b, self.mu, self.p = (
            np.array([check(entry, label) for entry in groups.spread(value, label)])
            for check, value, label in (
                (_positive, b, "b"),
                (_positive, mu, "mu"),
                (non_negative, p, "p"),
            )
        )
        self.a_max = (
            math.inf if is_number(a_max) and a_max == math.inf else _positive(a_max, "a_max")
        )
        if _positive(A, "A") < 1:
            raise ValueError(f"A is {A}, so β is unbounded at age 0. Give a shape of 1 or more.")
        infectivity = partial(y, A=float(A), B=_positive(B, "B"))

        def rates(value: Any, label: str) -> list[Any]:
            return [_rate(entry, label) for entry in groups.spread(value, label)]

        self.gamma = rates(partial(y, A=2, B=5) if gamma is None else gamma, "gamma")
        self.epsilon = rates(partial(y, A=1, B=1) if epsilon is None else epsilon, "epsilon")
        beta = infectivity if beta is None else beta
        rows = groups.matrix(beta, "beta") if is_matrix(beta) else [beta] * self.n
        self.beta = [rates(row, "beta") for row in rows]
        if is_sequence(contact):
            rows = groups.matrix(contact, "contact")
        else:
            rows = [[1.0 if contact is None else contact] * self.n] * self.n
        self.contact = np.array([[non_negative(x, "contact") for x in row] for row in rows])


def _positive(value: Any, label: str) -> float:
    if non_negative(value, label) == 0:
        raise ValueError(f"{label} is 0. Give a number above 0.")
    return float(value)


def _rate(value: Any, label: str) -> Any:
    if is_distribution(value):
        raise TypeError(f"{label} is a distribution. Give a rate by age, such as its .pdf.")
    return value if callable(value) else non_negative(value, label)
