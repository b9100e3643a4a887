"""The formulas as LaTeX, broken into lines, with the definition of all that they hold."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import sympy
from sympy import Expr, Symbol
from sympy.core.function import AppliedUndef

from agemodels._display.notation import text, width, words
from agemodels._display.terms import Rows, aligned, listed_values, product, summed
from agemodels._formulas.balance import Integral, Integrals, spelt
from agemodels._formulas.declaration import Declaration, NamedRate
from agemodels._system.rates import FixedRate

_WIDEST_PIECE = 44


def latex(
    sections: Mapping[str, Sequence[tuple[Expr, Expr]]],
    declaration: Declaration,
    integrals: Integrals,
) -> str:
    """Each section under its title, and then what the functions and the symbols stand for."""
    blocks = {
        title: [(_latex(left), _pieces(right)) for left, right in pairs]
        for title, pairs in sections.items()
    }
    sides = [side for pairs in sections.values() for pair in pairs for side in pair]
    names = {function.name for side in sides for function in side.atoms(AppliedUndef)}
    used = {name: integral for name, integral in sorted(integrals.items()) if name in names}
    definitions = [_definition(name, integral, declaration) for name, integral in used.items()]
    definitions += [_survival(k, declaration) for k in sorted({i.state for i in used.values()})]
    parts = [
        text(f"{title}:") + r" \\" + "\n" + aligned([rows], []).strip("$")
        for title, rows in blocks.items()
    ]
    parts.append(aligned([definitions], _notes(declaration)).strip("$"))
    return "$$\\begin{gathered}\n" + " \\\\[12pt]\n".join(parts) + "\n\\end{gathered}$$"


def _latex(expression: Expr) -> str:
    written: str = sympy.latex(expression)
    return (
        written.replace(r"\left(", "(").replace(r"\right)", ")")
        if "frac" not in written
        else written
    )


def _pieces(expression: Expr) -> list[str]:
    """An expression in pieces between which a line may break."""
    whole = _latex(expression)
    if width(whole) <= _WIDEST_PIECE:
        return [whole]
    if expression.is_Add:
        pieces: list[str] = []
        for term in sorted(expression.as_ordered_terms(), key=Expr.could_extract_minus_sign):
            is_negative = term.could_extract_minus_sign()
            first, *rest = _factors(-term if is_negative else term)
            pieces += [f"{'- ' if is_negative else '+ ' * bool(pieces)}{first}", *rest]
        return pieces
    if expression.is_Pow and expression.exp.is_Rational:
        *others, last = _bracketed(expression.base)
        return [*others, f"{last}^{{{expression.exp}}}"]
    return _factors(expression) if expression.is_Mul else [whole]


def _factors(expression: Expr) -> list[str]:
    """A product, with its short factors together and then each long one in brackets."""
    factors = sympy.Mul.make_args(expression)
    long = [x for x in factors if width(_latex(x)) > _WIDEST_PIECE // 2 and (x.is_Add or x.is_Pow)]
    if width(whole := _latex(expression)) <= _WIDEST_PIECE or not long:
        return [f"({whole})" if expression.is_Add else whole]
    short = sympy.Mul(*(x for x in factors if x not in long))
    pieces = [] if short == 1 else [f"({_latex(short)})" if short.is_Add else _latex(short)]
    for factor in long:
        first, *rest = _bracketed(factor) if factor.is_Add else _pieces(factor)
        pieces += [r"\times " * bool(pieces) + first, *rest]
    return pieces


def _bracketed(expression: Expr) -> list[str]:
    pieces = _pieces(expression)
    pieces[0] = rf"\bigl[{pieces[0]}"
    return [*pieces[:-1], rf"{pieces[-1]}\bigr]"]


def _symbol(name: str) -> str:
    return _latex(Symbol(name))


def _of_age(rate: NamedRate, age: str = "a") -> str:
    return _latex(rate.symbol) + f"({age})" * rate.varies


def _survival_symbol(state: int, declaration: Declaration) -> str:
    letter = r"\ell" if any(name.startswith("pi") for name in declaration.rates) else r"\pi"
    return f"{letter}_{{{_symbol(spelt(declaration.system.compartments[state]))}}}"


def _definition(name: str, integral: Integral, declaration: Declaration) -> tuple[str, list[str]]:
    lam, survival = _latex(declaration.lam), _survival_symbol(integral.state, declaration)
    acting = [] if integral.is_shifted else declaration.infections(integral.state)
    forces = ["x"] if len(acting) == 1 else [f"x_{{{k + 1}}}" for k in range(len(acting))]
    arguments = [lam] * (integral.letter != "G") + ["y"] * bool(integral.saturation) + forces
    is_event = integral.weight.rate in [
        t.flux.rate for t in declaration.exits(integral.state) if t.flux.is_event
    ]
    age = _latex(integral.weight.symbol) if is_event else "a"
    spared = "".join(
        rf"\,e^{{-{force} \int_0^{{{age}}} {_of_age(term.rate, 's')}\,ds}}"
        for force, term in zip(forces, acting, strict=True)
    )
    present = f"{survival}({age}){spared}"
    factors = [] if is_event else [_of_age(integral.weight)]
    if integral.saturation:
        prime = "" if integral.letter == "G" else "'"
        factors.append(rf"{_symbol(integral.saturation)}{prime}\bigl(y\,{present}\bigr)")
    if integral.letter == "K":
        factors += [present, f"e^{{-{lam} {age}}}"]
    elif integral.letter == "H":
        susceptibility = _of_age(acting[integral.infection].rate, "s")
        delayed = product(susceptibility, f"e^{{-{lam} ({age} - s)}}")
        factors += [present, rf"\int_0^{{{age}}} {delayed}\,ds"]
    pieces = [rf"{factor}\," for factor in factors if factor != "1"]
    pieces = pieces if is_event else [r"\int_0^\infty", *pieces, "da"]
    return f"{_symbol(name)}({', '.join(arguments)})", pieces


def _survival(state: int, declaration: Declaration) -> tuple[str, list[str]]:
    exits = declaration.exits(state)
    hazards = summed([_of_age(term.rate, "s") for term in exits if not term.flux.is_event])
    pieces = [r"\exp\Bigl(-\int_0^a \bigl(", *hazards, r"\bigr)\,ds\Bigr)"] if hazards else ["1"]
    if ends := [_latex(term.rate.symbol) for term in exits if term.flux.is_event]:
        end = ends[0] if len(ends) == 1 else rf"\min({', '.join(ends)})"
        pieces.append(rf"\quad \text{{up to }} a = {end} \text{{, and then }} 0")
    return f"{_survival_symbol(state, declaration)}(a)", pieces


def _notes(declaration: Declaration) -> Rows:
    notes = [("b_X", words("the rate at which people enter X"))] * bool(declaration.aged)
    if any(len(function.variables) == 2 for function in declaration.functions.values()):
        notes.append(("f_S, f_J", words("the derivatives of an incidence f(S, J)")))
    constants = {
        _symbol(name): rate.end if rate.constant is None else rate.constant
        for name, (_, rate) in declaration.rates.items()
        if rate.constant is not None or isinstance(rate, FixedRate)
    }
    return notes + declaration.symbols.legend + listed_values(constants)
