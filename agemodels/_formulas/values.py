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

from agemodels._analysis.age_structure import AgeStructure
from agemodels._analysis.derivatives import slope, slope_at_zero
from agemodels._analysis.survival.saturation import linearised_saturation, saturated_integrals
from agemodels._analysis.survival.transfer import Source, Transfer, WholeTransfer, entrant
from agemodels._formulas.algebra import SpectralRadius
from agemodels._formulas.balance import Integral, Integrals, SymbolicBalance
from agemodels._formulas.declaration import Declaration
from agemodels._numerics.matrices import spectral_radius
from agemodels._numerics.tolerances import ENDLESS
from agemodels._system.functions import UserFunction
from agemodels._system.rates import as_hazard
from agemodels._system.state import State


def evaluate(
    expression: Expr,
    declaration: Declaration,
    integrals: Integrals,
    value_of: Callable[[str], complex | Expr],
) -> Any:
    """A number, or for a matrix an array. `value_of` a symbol's name may be another formula."""
    ages = cache(lambda: AgeStructure(declaration.system))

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
            value = _integral(declaration, ages(), integrals[part.name], arguments)
        else:
            value = _function(declaration.functions, part.name, arguments)
        if not np.isfinite(value):
            raise ValueError(f"{part} is infinite or undefined at these values.")
        return value if value.imag else float(value.real)

    return number(expression)


def unknown_values(balance: SymbolicBalance, at: State) -> dict[str, float]:
    """By name, each size or rate of entry in a steady state."""
    aged, youngest = balance.declaration.aged, np.zeros(1)
    return {
        symbol.name: float(at._profile(k).density(youngest)[0] if k in aged else at._sizes[k])
        for k, symbol in enumerate(balance.unknowns)
        if symbol != 0
    }


def steady_values(balance: SymbolicBalance, at: State) -> dict[str, float]:
    """By name, the value of each symbol of a steady state."""
    declaration = balance.declaration

    def amount(state: int, weight: Any, saturation: str | None = None) -> float:
        if state not in declaration.aged:
            return float(weight.constant * at._sizes[state])
        return at._profile(state).integral(weight, declaration.functions.get(saturation or ""))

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


def _integral(
    declaration: Declaration, ages: AgeStructure, integral: Integral, arguments: Sequence[Any]
) -> complex:
    """One of the functions K, H and G."""
    weight, arguments = integral.weight.rate, list(arguments)
    saturation = declaration.functions.get(integral.saturation or "")
    z = 0.0 if integral.letter == "G" else arguments.pop(0)
    entry, forces = arguments.pop(0) if saturation else 1.0, np.array(arguments, dtype=float)
    _, kernels, _, survival = ages.single_clock(integral.state)
    # The declaration wraps an infectivity anew, so it is known by the user's own function.
    given = [
        getattr(rate, "function", rate)
        for rate in (as_hazard(weight), *(ages.weights[k] for k in kernels))
    ]
    kernel = (
        0 if weight.constant is not None else [own is given[0] for own in given[1:]].index(True)
    )
    # The components of a clock are its infections, in order. A shifted integral feels none.
    infections = declaration.infections(integral.state)
    environment = np.zeros(len(infections)) if integral.is_shifted else forces
    if integral.letter == "G":
        assert saturation
        return saturated_integrals(
            survival, kernel, environment[None], np.array([entry]), saturation
        )[0]
    lifetimes = survival.lifetimes(environment[None])[0, :, 0]
    if integral.letter == "K" and not saturation and z == 0:  # also right for a heavy tail
        return lifetimes[kernel] if lifetimes[kernel] < ENDLESS else math.inf

    source = entrant(0, 0, 1)
    if integral.letter == "H":
        (profile,) = survival.profiles(environment, np.ones(1), lifetimes[:1])
        source = Source(0, profile, infections[integral.infection].flux.rate, np.ones(1))
    slopes = (
        {kernel: linearised_saturation(survival, environment, entry, saturation)}
        if saturation
        else {}
    )
    outputs, everyone = np.arange(len(kernels) + 1), np.ones(1, dtype=bool)
    transfer = Transfer(survival, environment, environment, everyone, [source], 1, outputs, slopes)
    transform = WholeTransfer(transfer, outputs[:-1] == kernel)
    if survival.is_cut_off and z.real < min(transform.young.real_abscissa, 0):
        raise ValueError(f"a Laplace transform diverges at {z:.4g}. Take z further to the right.")
    return complex(transform(np.array([z + 0j])).item())
