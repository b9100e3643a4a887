"""Which symbol a flow's label gives to its rate, in the equations and in the formulas."""

from __future__ import annotations

import re

from agemodels._language.flows import (
    Death,
    Flow,
    Infection,
    Inflow,
    Move,
    Production,
    Pulse,
    Transition,
)

_USUAL_LETTERS: dict[type[Flow], str] = {
    Inflow: r"\Lambda",
    Death: r"\mu",
    Transition: r"\gamma",
    Production: r"\rho",
    Infection: r"\beta",
    Move: "m",
    Pulse: "p",
}
_GREEK_LETTERS = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"
_GREEK_NAMES = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon varphi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_COMMANDS = dict(zip(map(ord, _GREEK_LETTERS), _GREEK_NAMES.split(), strict=True))
_LETTER = rf"(?:\\(?:{_GREEK_NAMES.replace(' ', '|')}|epsilon|phi|vartheta|varrho)|[A-Za-z])"
_SCRIPT = rf"(?:{_LETTER}|[\d*]|\{{(?:{_LETTER}|[\d*])+\}})"
_SYMBOL = re.compile(rf"({_LETTER})((?:_{_SCRIPT})?(?:\^{_SCRIPT})?)(?:\([a-z]\))?")
# On an infection, these letters stand for its force, by custom.
_FORCE = re.compile(r"\{?(?:[FJ]|\\[lL]ambda)")


def usual_letter(flow: Flow) -> str:
    """The letter for a flow's rate, unless its label gives one."""
    return next(letter for kind, letter in _USUAL_LETTERS.items() if isinstance(flow, kind))


def symbol_of(label: str | None) -> str | None:
    r"""The label as LaTeX that can take a further index, if it is one symbol such as \mu_1(a)."""
    latex = (label or "").strip("$ ").translate({k: f"\\{name}" for k, name in _COMMANDS.items()})
    if not (found := _SYMBOL.fullmatch(latex)):
        return None
    scripts = re.sub(rf"\{{({_LETTER}|[\d*])\}}", r"\1", found[2])  # one spelling for one symbol
    return f"{{{found[1]}{scripts}}}" if scripts else found[1]


def symbols_by(flow: Infection) -> dict[str, str | None]:
    """For each rate in `by`, its symbol, if the label lists one for each between commas."""
    symbols = [symbol_of(part) for part in (flow.label or "").strip("$ ").split(",")]
    if len(symbols) != len(flow.by) or not all(s and not _FORCE.match(s) for s in symbols):
        return dict.fromkeys(flow.by)
    return dict(zip(flow.by, symbols, strict=True))


def symbols_in(flow: Flow) -> list[str]:
    """All the symbols that a flow's label gives to rates."""
    found = symbols_by(flow).values() if isinstance(flow, Infection) else [symbol_of(flow.label)]
    return [symbol for symbol in found if symbol]


def plain(symbol: str) -> str:
    r"""A symbol as SymPy spells it: {\mu_1} is mu_1."""
    return re.sub(r"[\\{}]", "", symbol)
