"""An exact comparison of two formulas.

Their difference is put over one denominator, and the numerator is expanded. That decides the
matter for rational expressions in symbols and unspecified functions. With other functions it can
only show equality: no algorithm decides the general case (Richardson, J. Symbolic Logic 33, 1968).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from agemodels.checks._outcome import Check, about

# A float with more digits than this was computed, as 1 / 3 is, and not typed as a decimal.
_TYPED_DIGITS = 12


@dataclass(frozen=True, repr=False)
class Identity(Check):
    """A `Check` that keeps the `difference` of two formulas, as a SymPy expression."""

    difference: Any = None


def identical(printed: Any, derived: Any, factor: Any = 1, *, what: str = "") -> Identity:
    """Is a printed formula exactly `factor` times the derived one, for all values of its symbols?

    Each is a SymPy expression or matrix, or an equation, which stands for its left side less its
    right. Symbols and unspecified functions are taken to be unrelated, so first substitute any
    relation that the claim relies on, such as the equations of an equilibrium.

    The check's `difference` is ``printed - factor * derived``, in factors. Its `proved` is True
    unless SymPy could show neither that this is 0 nor that it is not.

    Examples
    --------
    >>> from sympy.abc import a, b
    >>> identical(a**2 + b**2, a + b, factor=a + b).difference
    -2*a*b
    """

    printed, derived, factor = _same_symbols([_exact(x) for x in (printed, derived, factor)])
    if getattr(printed, "shape", None) != getattr(derived, "shape", None):
        raise ValueError(f"compare formulas of one shape, not {printed} with {derived}")
    if factor.is_Matrix or _reduced(factor) == 0:
        raise ValueError(f"the factor must be one expression that is not 0, got {factor}")
    gap = printed - factor * derived
    difference = gap.applyfunc(_reduced) if gap.is_Matrix else _reduced(gap)
    left = [entry for entry in (difference if gap.is_Matrix else [difference]) if entry != 0]
    other = "the derived formula" if factor == 1 else f"the derived formula times {_text(factor)}"
    if not left:
        return Identity(True, about(what, f"identical to {other}"), 0.0, difference, proved=True)
    proved = any(map(_is_rational, left))
    finding = f"{'differs' if proved else 'seems to differ'} from {other} by "
    written = _text(difference.tolist() if gap.is_Matrix else difference)
    return Identity(False, about(what, finding + written), difference=difference, proved=proved)


def _text(formula: Any) -> str:
    """Plain text with a dot for a product, since SymPy's S^**p would read as a power."""
    pieces = str(formula).replace("^0", "⁰").split("^*")
    return "*".join(piece.replace("**", "^").replace("*", "·") for piece in pieces)


def _exact(formula: Any) -> Any:
    """A formula as a SymPy expression or matrix, with decimals as fractions."""
    import sympy

    try:
        formula = sympy.sympify(formula, strict=True)
    except sympy.SympifyError:
        raise TypeError(f"identical compares SymPy formulas, not {formula!r}") from None
    if isinstance(formula, sympy.Eq):
        formula = formula.lhs - formula.rhs
    if not isinstance(formula, sympy.Expr):
        raise TypeError(f"identical compares SymPy formulas, not {formula!r}")
    formula = formula.replace(sympy.Determinant, lambda matrix: matrix.det(method="berkowitz"))
    if formula.has(sympy.nan, sympy.zoo):
        raise ValueError(f"{formula} is undefined: is there a division by 0?")
    decimals = {x: f"{float(x):.{_TYPED_DIGITS}g}" for x in formula.atoms(sympy.Float)}
    for value, text in decimals.items():
        if float(text) != float(value):
            raise ValueError(
                f"{value} is a rounded number, which no exact comparison can use. Write a "
                "fraction as sympy.Rational(1, 3), or compare numbers with checks.agree."
            )
    return formula.xreplace({value: sympy.Rational(text) for value, text in decimals.items()})


def _same_symbols(formulas: list[Any]) -> list[Any]:
    """The formulas with one symbol to a name. To SymPy, a positive mu is not a plain mu."""
    import sympy

    symbols = {x for formula in formulas for x in formula.free_symbols if type(x) is sympy.Symbol}
    ordered = sorted(symbols, key=lambda x: (len(x.assumptions0), sympy.srepr(x)))
    by_name = {x.name: x for x in ordered}
    return [formula.xreplace({x: by_name[x.name] for x in symbols}) for formula in formulas]


def _reduced(expression: Any) -> Any:
    """0 if the expression can be shown to vanish, and otherwise its factors."""
    import sympy
    from sympy.core.function import AppliedUndef

    # Two ways to write one argument would pass for two unrelated values of a function.
    expression = expression.replace(
        lambda x: isinstance(x, AppliedUndef), lambda x: x.func(*map(sympy.cancel, x.args))
    )
    numerator, denominator = sympy.fraction(sympy.together(expression))
    numerator = sympy.expand(numerator)
    if numerator == 0 or (not _is_rational(numerator) and sympy.simplify(expression) == 0):
        return sympy.S.Zero
    return sympy.factor(numerator / denominator)


def _is_rational(expression: Any) -> bool:
    """Whether it is a ratio of polynomials in symbols and in unspecified functions of those."""
    from sympy.core.function import AppliedUndef

    if expression.is_Pow:
        return bool(expression.exp.is_Integer) and _is_rational(expression.base)
    if expression.is_Add or expression.is_Mul:
        return all(map(_is_rational, expression.args))
    if expression.is_Derivative:
        return isinstance(expression.expr, AppliedUndef) and _is_rational(expression.expr)
    if isinstance(expression, AppliedUndef):
        return all(map(_is_rational, expression.args))
    return bool(expression.is_Symbol or expression.is_Rational)
