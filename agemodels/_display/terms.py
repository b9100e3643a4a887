"""The pieces from which equations and the labels of arrows are put together."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from agemodels._display.notation import LINE_WIDTH, constant, number, width, wrap

Rows = list[tuple[str, list[str]]]
"""Lines of a formula, each as a left side and the pieces of its right."""


def listed(names: str | Iterable[str]) -> list[str]:
    """One name or several, as a list."""
    return [names] if isinstance(names, str) else list(names)


def destinations(to: Any) -> dict[str | None, Any]:
    """The share of a flow that goes to each compartment, or with the key None out of the model."""
    shares = dict(to.items()) if hasattr(to, "items") else {to: 1}
    return {name: share for name, share in shares.items() if constant(share) != 0}


def product(*factors: str) -> str:
    """Factors side by side, with a dot between numbers and without those that are 1."""
    kept = [factor for factor in factors if factor not in ("", "1")] or ["1"]
    return kept[0] + "".join((r" \cdot " if f[0].isdigit() else r"\,") + f for f in kept[1:])


def summed(terms: Sequence[str]) -> list[str]:
    """A sum, in pieces between which a line may break."""
    return [*terms[:1], *(f"+ {term}" for term in terms[1:])]


def loss_of(hazards: Sequence[str], amount: str) -> list[str]:
    """−(sum of hazards)·amount, in pieces between which a line may break."""
    if len(hazards) <= 1:
        return [f"- {product(hazard, amount)}" for hazard in hazards]
    pieces = summed(hazards)
    pieces = [rf"- \bigl({pieces[0]}", *pieces[1:-1], rf"{pieces[-1]}\bigr)\,{amount}"]
    return wrap(pieces, 40)


def listed_values(constants: Mapping[str, float]) -> Rows:
    """One note with the value of each constant, if there are any."""
    pairs = [f"{symbol} = {number(value)}" for symbol, value in constants.items()]
    return [(r"\text{values}", [*(rf"{p},\ " for p in pairs[:-1]), pairs[-1]])] if pairs else []


def aligned(blocks: list[Rows], notes: Rows) -> str:
    """Blocks of equations, and notes below them, as one displayed formula."""
    margin = max(width(left) for block in [*blocks, notes] for left, _ in block)
    room = max(LINE_WIDTH - margin, 30)

    def rows(block: Rows, sign: str, indent: str) -> str:
        return " \\\\\n".join(
            f"{left} &{sign} " + f" \\\\\n&{indent} ".join(wrap(pieces, room))
            for left, pieces in block
        )

    parts = [rows(block, "=", r"\qquad {}") for block in blocks if block]
    parts += [rows(notes, r":\ ", r"\quad")] if notes else []
    return "$$\\begin{aligned}\n" + " \\\\[8pt]\n".join(parts) + "\n\\end{aligned}$$"
