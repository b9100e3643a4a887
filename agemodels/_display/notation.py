"""LaTeX for the parts of a model: names, numbers, and symbols with their legend.

Only commands that LaTeX, MathJax and KaTeX all know are used, and nothing depends on the machine,
so that a stored notebook can be compared with a new run.
"""

from __future__ import annotations

import itertools
import math
import re
import textwrap
from collections import Counter
from collections.abc import Hashable, Iterable
from typing import Any

from agemodels._display.labels import plain
from agemodels._language.forms import Fixed, Piecewise, Table, is_distribution, is_number
from agemodels._language.groups import Groups, is_matrix, is_sequence
from agemodels._system.rates import FunctionRate

# Renderers disagree about escapes inside \text, so these are set outside it.
_SPECIAL = {
    **{character: "\\" + character for character in "_$%#&{}"},
    **{"\\": r"{\backslash}", "^": r"{\wedge}", "~": r"{\sim}", "<": "{<}", ">": "{>}"},
}
_RUNS = re.compile(f"([{re.escape(''.join(_SPECIAL))}])")
_SILENT = re.compile(r"\\(?:text|mathcal|frac|big[lr]|left|right|begin\{\w+\}|end\{\w+\})|[{}_^&]")
LINE_WIDTH = 66
_MOST_LISTED = 6


def printable(value: object) -> str:
    """`value` as text on one line."""
    return "".join(character if character.isprintable() else " " for character in str(value))


def text(value: object) -> str:
    """Upright text that no character can break out of."""
    runs = _RUNS.split(printable(value))
    return "".join(_SPECIAL.get(run) or rf"\text{{{run}}}" for run in runs if run)


def words(sentence: str) -> list[str]:
    """A sentence in pieces between which a line may break."""
    return [text(f"{piece} ") for piece in textwrap.wrap(printable(sentence), 24)]


def number(value: float) -> str:
    """Four significant digits."""
    if math.isinf(value):
        return r"\infty" if value > 0 else r"-\infty"
    if 1e4 <= abs(value) < 1e6:
        return f"{value:.0f}"
    digits, _, power = f"{value:.4g}".partition("e")
    if not power:
        return digits
    return ("" if digits == "1" else rf"{digits}{{\times}}") + f"10^{{{int(power)}}}"


def width(latex: str) -> int:
    """Roughly how many characters wide `latex` is when typeset."""
    visible = _SILENT.sub("", latex.replace(r"\,", "").replace(r"\int_0^\infty", "int "))
    return len(re.sub(r"\\[A-Za-z]+", "x", visible))


def wrap(pieces: Iterable[str], room: int) -> list[str]:
    """Join pieces into lines of at most `room` characters."""
    lines = [""]
    for piece in pieces:
        if lines[-1] and width(lines[-1] + piece) > room:
            lines.append("")
        lines[-1] += f" {piece}" if lines[-1] else piece
    return lines


def indexed(letter: str, *indices: str) -> str:
    """`letter` with those of `indices` that are not empty as its subscript."""
    subscript = ",".join(filter(None, indices))
    return f"{letter}_{{{subscript}}}" if subscript else letter


def constant(value: Any) -> float | None:
    """The value of a rate that is one number, at every age and in every group."""
    if isinstance(value, Piecewise | Table):
        age, level = FunctionRate(value, "a rate").tail or (math.inf, 0.0)
        return level if age == 0 else None
    if isinstance(value, Fixed) and value.duration == math.inf:
        return 0.0
    return float(value) if is_number(value) else None


class Symbols:
    """Gives a symbol, and its meaning in the legend, to each rate that is labelled or not a number.

    A letter is numbered only if `totals`, from an earlier pass, says that it is used twice. The
    `labels` are kept for the rates that bear them.
    """

    def __init__(
        self, groups: Groups, labels: Iterable[str], totals: Counter[tuple[str, bool]] | None
    ) -> None:
        self.groups, self.totals = groups, totals or Counter()
        self.used: Counter[tuple[str, bool]] = Counter()
        self.legend: list[tuple[str, list[str]]] = []
        self.constants: dict[str, float] = {}
        self._labels = set(map(plain, labels))
        self._taken = set(self._labels)
        self._serials: dict[tuple[str, bool, Hashable], str] = {}

    def serial(self, letter: str, is_label: bool = False) -> str:
        """The subscript that tells the next use of `letter` from the others."""
        self.used[letter, is_label] += 1
        is_alone = max(self.totals[letter, is_label], self.used[letter, is_label]) == 1
        return "" if is_label and is_alone else self.free_serial(letter, is_alone)

    def free_serial(self, letter: str, is_alone: bool = False) -> str:
        """Take the first subscript that makes a new symbol. A letter used once may need none."""
        serials = itertools.chain([""] * is_alone, map(str, itertools.count(1)))
        serial = next(n for n in serials if plain(indexed(letter, n)) not in self._taken)
        self._taken.add(plain(indexed(letter, serial)))
        return serial

    def release(self, letter: str) -> None:
        """Free the symbols in a letter for another use, but for those that are labels."""
        self._taken -= {name for name in self._taken - self._labels if name.startswith(letter)}

    def name(self, letter: str, value: Any, label: str | None = None, index: str = "") -> str:
        """The symbol of a rate, which is the same each time: its `label`, or else `letter`."""
        level = constant(value)
        key = label or letter, bool(label), id(value) if level is None else level
        if key not in self._serials:
            self._serials[key] = self.serial(label or letter, bool(label))
        return indexed(label or letter, self._serials[key], index)

    def entries(self, value: Any) -> list[Any]:
        """Every rate in `value`, in the order of the groups."""
        if is_matrix(value):
            return [entry for row in self.groups.matrix(value, "") for entry in row]
        return self.groups.spread(value, "") if is_sequence(value) else [value]

    def varies(self, value: Any) -> bool:
        """Whether `value` is anything but constant, in any group."""
        return any(constant(entry) is None for entry in self.entries(value))

    def __call__(
        self,
        letter: str,
        value: Any,
        variable: str = "a",
        group: str = "k",
        label: str | None = None,
    ) -> str:
        """The number or symbol for `value`, a function of `variable` that may differ by group."""
        if (level := constant(value)) is not None:
            if not (label and level):
                return number(level)
            self.constants[symbol := self.name(letter, value, label)] = level
            return symbol
        known = len(self._serials)
        index = "kj" if is_matrix(value) else group if is_sequence(value) else ""
        symbol = self.name(letter, value, label, index)
        if variable and self.varies(value):
            symbol += f"({variable})"
        if len(self._serials) > known:
            self.legend.append((symbol, self._meaning(value, variable)))
        return symbol

    def density(self, distribution: Any) -> str:
        """The symbol for the density of a delay."""
        known = len(self.legend)
        symbol = self(r"\kappa", distribution)
        for _, meaning in self.legend[known:]:
            meaning[:] = [piece.replace("hazard", "density") for piece in meaning]
        return symbol

    def between_bands(self, ages: Any, count: int) -> str:
        """The symbol for a matrix of contacts between `count` bands of age that start at `ages`."""
        symbol = indexed("c", self.serial("c"), "bd")
        starts = [number(age) for age in list(ages)[:count]]
        shown = [*starts[:3], r"\ldots", starts[-1]] if count > _MOST_LISTED else starts
        meaning = words("contacts of one person in band b, where their age lies, with band d.")
        self.legend.append((symbol, [*meaning, *words("The bands start at"), ", ".join(shown)]))
        return symbol

    def _meaning(self, value: Any, variable: str) -> list[str]:
        if not is_sequence(value):
            return _describe(value, variable)
        entries, count = self.entries(value), self.groups.count
        square = is_matrix(value)
        if all(is_number(e) or (isinstance(e, Fixed) and not variable) for e in entries):
            levels = [float(getattr(entry, "duration", entry)) for entry in entries]
            cells = list(map(number, levels))
            if square and count <= 4:
                rows = (" & ".join(cells[k * count : (k + 1) * count]) for k in range(count))
                return [r"\begin{pmatrix} " + r" \\ ".join(rows) + r" \end{pmatrix}"]
            if not square and count <= _MOST_LISTED:
                return [*(rf"{cell},\ " for cell in cells[:-1]), cells[-1], text(" by group")]
            span = rf"\text{{from }} {number(min(levels))} \text{{ to }} {number(max(levels))}"
            return [*words(f"{count} by {count} values" if square else f"{count} values"), span]
        meanings = [_describe(entry, variable) for entry in entries]
        each = "for each pair of groups" if square else "for each group"
        if all(meaning == meanings[0] for meaning in meanings):
            return [*meanings[0][:-1], meanings[0][-1].replace(" }", "}"), text(f", {each}")]
        if square or count > 3:
            return words(f"given {each}")
        pieces = []
        for label, meaning in zip(self.groups.labels or (), meanings, strict=True):
            pieces += [*words(f"[{label}]"), *meaning, r"\ "]
        return pieces


def _describe(value: Any, variable: str) -> list[str]:
    """What one rate or function is, in pieces between which a line may break."""
    if value is None:
        return words("the default")
    if is_number(value):
        return [number(float(value))]
    if isinstance(value, Fixed):
        return [*words("a stay of exactly"), number(value.duration)]
    if is_distribution(value):
        return words(f"the hazard of {_distribution(value)}")
    if isinstance(value, Table):
        span = rf"{number(value.ages[0])} \le {variable} \le {number(value.ages[-1])}"
        shape = "steps" if value.steps else "linear"
        return [*words(f"{shape} between {len(value.ages)} points on"), span]
    if isinstance(value, Piecewise):
        return _describe_pieces(value, variable)
    if is_distribution(owner := getattr(value, "__self__", None)):
        return words(f"the {value.__name__} of {_distribution(owner)}")
    name = getattr(value, "__name__", None)
    if isinstance(name, str) and name.isidentifier():
        return words(f"the function {name}")
    return words("a given function")


def _describe_pieces(rate: Piecewise, variable: str) -> list[str]:
    edges = list(map(number, rate.edges))
    if len(rate.values) > 4:
        span = rf"{edges[0]} \le {variable} < {edges[-1]}"
        return [*words(f"given in {len(rate.values)} pieces on"), span]
    pieces = [
        (text("a function") if callable(value) else number(value))
        + rf" \text{{ on }} [{low}, {high})"
        for value, low, high in zip(rate.values, edges, edges[1:], strict=False)
    ]
    if rate.edges[0] > 0 or rate.edges[-1] < math.inf:
        pieces.append(r"0 \text{ elsewhere}")
    return [*(rf"{piece},\ " for piece in pieces[:-1]), pieces[-1]]


def _distribution(value: Any) -> str:
    """A distribution much as it was written."""
    if hasattr(value, "dist"):
        arguments = [f"{float(x):.4g}" for x in value.args]
        arguments += [f"{key}={float(x):.4g}" for key, x in value.kwds.items()]
        return f"{value.dist.name}({', '.join(arguments)})"
    written = re.sub(r"np\.float\d+\(([^()]*)\)", r"\1", str(value))
    if "0x" in written or len(written) > 80 or "\n" in written:
        return "a given distribution"
    return re.sub(r"\d+\.\d+(?:e[+-]?\d+)?", lambda x: f"{float(x[0]):.4g}", written)
