"""The number that a formula stands for, from the model's own rates.

The integrals come from the tables of kernels that the numerical analyses use. Beyond the age T
from which all rates are constant, a kernel is an exponential, and its transform is added exactly.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
from sympy import Determinant, Expr
from sympy.core.function import AppliedUndef

from agemodels._analysis.characteristic import _with_saturated
from agemodels._analysis.linearised import weighted
from agemodels._analysis.slopes import slope, slope_at_zero
from agemodels._analysis.stay import shared_stay
from agemodels._formulas.algebra import SpectralRadius
from agemodels._formulas.balance import Balance, Integral, Integrals
from agemodels._formulas.declaration import Declaration
from agemodels._numerics.matrices import spectral_radius
from agemodels._numerics.tolerances import ENDLESS
from agemodels._system.functions import UserFunction
from agemodels._system.state import State


def evaluate(
    expression: Expr,
    declaration: Declaration,
    integrals: Integrals,
    value_of: Callable[[str], complex | Expr],
) -> Any:
    """A number, or for a matrix an array. `value_of` a symbol's name may be another formula."""

    @cache
    def number(part: Any) -> Any:
        if isinstance(part, float | complex):
            return part if part.imag else part.real
        if part.is_Matrix:
            return np.array([number(entry) for entry in part]).reshape(part.shape)
        if part.is_Symbol:
            return number(value_of(part.name))
        if isinstance(part, SpectralRadius):
            return spectral_radius(number(part.args[0]))
        if isinstance(part, Determinant):
            return np.linalg.det(number(part.args[0])).item()
        arguments = [number(argument) for argument in part.args]
        if not isinstance(part, AppliedUndef):
            value = complex(part.func(*arguments) if arguments else part)
        elif part.name in integrals:
            value = _integral(declaration, integrals[part.name], arguments)
        else:
            value = _function(declaration.functions, part.name, arguments)
        if not np.isfinite(value):
            raise ValueError(f"{part} is infinite or undefined at these values.")
        return value if value.imag else float(value.real)

    return number(expression)


def unknown_values(balance: Balance, at: State) -> dict[str, float]:
    """By name, each size or rate of entry in a steady state."""
    aged, youngest = balance.declaration.aged, np.zeros(1)
    return {
        symbol.name: float(at._profile(k).density(youngest)[0] if k in aged else at._sizes[k])
        for k, symbol in enumerate(balance.unknowns)
        if symbol != 0
    }


def steady_values(balance: Balance, at: State) -> dict[str, float]:
    """By name, the value of each symbol of a steady state."""
    declaration = balance.declaration

    def amount(state: int, weight: Any, saturation: str | None = None) -> float:
        if state not in declaration.aged:
            return float(weight.constant * at._sizes[state])
        return weighted(at._profile(state), weight, declaration.functions.get(saturation or ""))

    found = unknown_values(balance, at)
    for term in declaration.terms.values():
        if (transmission := term.transmission) is None:
            continue
        pressure = sum(amount(s, by.rate, transmission.saturation) for s, by in transmission.by)
        if transmission.contact != 1:
            pressure *= declaration.rates[transmission.contact.name].rate.constant or 0.0
        if transmission.among:
            size = float(at._sizes[list(transmission.among)].sum())
            found[f"{transmission.denominator}^{balance.mark}"] = size
            pressure = pressure / size if size else 0.0
        found[f"{transmission.name}^{balance.mark}"] = pressure
        if term.incidence and term.force:
            exposed = amount(term.flux.source, term.rate.rate)
            name = term.incidence if exposed else f"{term.incidence}_S"
            flow = _function(declaration.functions, name, [exposed, pressure])
            found[f"{term.exposed}^{balance.mark}"] = exposed
            found[f"{term.force}^{balance.mark}"] = flow / (exposed or 1.0)
    return found


def _function(functions: Mapping[str, UserFunction], name: str, arguments: list[float]) -> float:
    """An incidence f or a saturation g, or one of the derivatives f_S, f_J and g'."""
    known = {
        base + suffix: (function, place)
        for base, function in functions.items()
        for suffix, place in (("", None), ("'", 0), ("_S", 0), ("_J", 1))
    }
    if name not in known:
        raise ValueError(f"{name} is not a function of these formulas, so it has no value.")
    function, place = known[name]
    if place is None:
        return float(function(*np.array(arguments)[:, None])[0])

    def along(points: np.ndarray) -> np.ndarray:
        held = [np.full(points.shape, argument) for argument in arguments]
        return function.raw(*held[:place], points, *held[place + 1 :])

    point = arguments[place]
    return float(slope(along, np.array(point))) if point else slope_at_zero(along, function.label)


def _integral(declaration: Declaration, integral: Integral, arguments: Sequence[Any]) -> complex:
    """One of the functions K, H and G."""
    weight, arguments = integral.weight.rate, list(arguments)
    saturation = declaration.functions.get(integral.saturation or "")
    z = 0.0 if integral.letter == "G" else arguments.pop(0)
    entry, forces = arguments.pop(0) if saturation else 1.0, np.array(arguments, dtype=float)
    hazards = [term.flux.rate for term in declaration.exits(integral.state)]
    acting = [] if integral.is_shifted else declaration.infections(integral.state)
    exits = [rate for rate in hazards if rate.constant is None]
    risks = [term.flux.rate for term in acting]
    # A susceptibility is listed as a weight too, so that the table follows its shape.
    weights = [w for w in dict.fromkeys([weight, *risks]) if w.constant is None and w not in exits]
    stay = shared_stay(
        sum(rate.constant or 0.0 for rate in hazards),
        exits,
        weights,
        risks,
        [weight] if saturation else [],
    )
    channel = 0 if weight.constant is not None else 1 + [*exits, *weights].index(weight)
    if integral.letter == "G":
        assert saturation
        return stay.saturated_integral(channel, forces[None], np.array([entry]), saturation)[0]
    if integral.letter == "K" and not saturation and z == 0:  # also right for a heavy tail
        total = stay.integrals(forces[None])[0, channel]
        return total if total < ENDLESS else math.inf

    kinks = stay.kinks(forces, entry, saturation).tolist() if saturation and entry else []
    tables = stay.tables(forces, kinks)
    if saturation:
        tables, channel = _with_saturated(tables, channel, entry, saturation), -1
    tables = tables.only([channel])
    if tables.cut and z.real < min(tables.abscissa(oscillating=False), 0):
        raise ValueError(f"a Laplace transform diverges at {z:.4g}. Take z further to the right.")
    entering, exposure = (
        x[0] for x in tables.transform(np.array([z + 0j]), integral.letter == "H")
    )
    within, crossing = entering if integral.letter == "K" else exposure[integral.infection]
    if tables.decay is None or not tables.beyond[0]:
        return complex(within)
    if integral.letter == "H":
        crossing += (
            math.exp(tables.log_survival[-1])
            * tables.risks_beyond[integral.infection]
            / tables.decay
        )
    return complex(within + tables.beyond[0] * crossing / (z + tables.decay))
