"""Carrying a user's work from a paper notebook of release 0.1 into today's.

A cell is the user's if the release had none like it. Notes stay in their section. Code goes to the
end, because today's notebooks define many names, and a stray assignment could turn a verdict.
"""

import copy
import re
from contextlib import suppress
from dataclasses import dataclass

from nbformat import NotebookNode
from nbformat.v4 import new_code_cell, new_markdown_cell

from agemodels._cli import released

_HEADING = re.compile(r"^#+ +(.+?) *$", re.M)
_GONE = re.compile(
    r"\bstudy[.,)]|\bStudy\(|\bDEFAULTS\b|\breport\.add\("
    r"|agemodels\.papers(?:\.| import )_(?!toolkit)"
)
_IMPORTS = """\
import agemodels as am
from agemodels.papers import _toolkit as tk
from agemodels.papers import {paper}
from agemodels.papers import {paper} as paper

parameters = report.parameters"""
_NO_LONGER_RUNS = (
    "*The next cell uses private modules that have gone, so it raises an error. What they held now "
    "stands in the cells above.*"
)
_OF_ONE_RUN = ("papermill", "widgets")


@dataclass
class _Addition:
    """Neighbouring cells of the user's, with the released cell and the heading above them."""

    cells: list[NotebookNode]
    after: str | None
    heading: str | None
    is_early: bool  # It comes before the cell that reads the parameters, and so may set them.


def upgraded(old: NotebookNode, new: NotebookNode, paper: str) -> NotebookNode:
    """A copy of `new`, with the parameter values and the added or edited cells of `old`."""
    old, result = copy.deepcopy(old), copy.deepcopy(new)
    result.metadata.update({k: v for k, v in old.metadata.items() if k not in _OF_ONE_RUN})
    shipped = list(result.cells)
    settings = next(k for k, cell in enumerate(shipped) if released.has_tag(cell, "parameters"))
    additions, their_settings = _users_cells(old, paper)
    inserted: dict[int, list[NotebookNode]] = {}
    closing: list[NotebookNode] = []
    for addition in additions:
        if all(cell.cell_type != "code" for cell in addition.cells):
            inserted.setdefault(_place(addition, shipped), []).extend(addition.cells)
        elif addition.is_early:
            inserted.setdefault(settings, []).extend(addition.cells)
        else:
            closing += _with_notes(addition)
    if closing:
        title = new_markdown_cell("## Your own cells")
        closing[:0] = [title, new_code_cell(_IMPORTS.format(paper=paper))]
    if their_settings is not None:
        shipped[settings].source = _with_new_names(their_settings.source, shipped[settings].source)
    if their_settings is not None or settings in inserted:
        for cell in shipped:  # The stored outputs are those of the defaults.
            if cell.cell_type == "code":
                cell.outputs, cell.execution_count = [], None
    result.cells = list(inserted.get(-1, []))
    for k, cell in enumerate(shipped):
        result.cells += [cell, *inserted.get(k, [])]
    result.cells += closing
    for k, cell in enumerate(result.cells):
        cell.id = f"cell-{k:03}"
    return result


def _users_cells(old: NotebookNode, paper: str) -> tuple[list[_Addition], NotebookNode | None]:
    """The cells that the release did not have, and apart from them an edited parameters cell."""
    headings = dict(released.papers()[paper]["cells"])
    additions: list[_Addition] = []
    settings, after, is_early, joins = None, None, True, False
    for cell in old.cells:
        key, was_early = released.digest(cell), is_early
        is_early = is_early and not _is_stale(cell)
        if key in headings:
            after, joins = key, False
        elif released.has_tag(cell, "parameters") and settings is None and is_early:
            settings, joins = cell, False
        elif cell.source.strip() or cell.get("attachments"):
            if not joins or was_early != is_early:
                additions.append(_Addition([], after, headings.get(after), is_early))
            additions[-1].cells.append(cell)
            joins = True
            with suppress(KeyError, ValueError):  # papermill allows one cell with this tag
                cell.metadata["tags"].remove("parameters")
    return additions, settings


def _is_stale(cell: NotebookNode) -> bool:
    return cell.cell_type == "code" and bool(_GONE.search(re.sub("#.*", "", cell.source)))


def _place(addition: _Addition, cells: list[NotebookNode]) -> int:
    """The cell that a note follows: the one that it did, or else the last of that section."""
    if addition.after is None:
        return -1
    same = [k for k, cell in enumerate(cells) if released.digest(cell) == addition.after]
    section = [k for k, heading in enumerate(headings_of(cells)) if heading == addition.heading]
    return (same or section or [len(cells) - 1])[-1]


def headings_of(cells: list[NotebookNode]) -> list[str]:
    """The latest heading at the end of each cell."""
    latest, found = "", []
    for cell in cells:
        if cell.cell_type == "markdown":
            latest = [latest, *_HEADING.findall(cell.source)][-1]
        found.append(latest)
    return found


def _with_notes(addition: _Addition) -> list[NotebookNode]:
    cells = [new_markdown_cell(f"*From the section “{addition.heading}”:*")]
    for cell in addition.cells:
        if _is_stale(cell):
            # With this tag, Jupyter and papermill go on past the error.
            cell.metadata.tags = sorted({*cell.metadata.get("tags", []), "raises-exception"})
            cells.append(new_markdown_cell(_NO_LONGER_RUNS))
        cells.append(cell)
    return cells


def _with_new_names(theirs: str, ours: str) -> str:
    """The user's parameters cell as it stands, after the parameters that it lacks."""
    lines, present = ours.splitlines(), released.assigned(theirs)
    missing = [value for name, value in released.assigned(ours).items() if name not in present]
    added = [line for value in missing for line in lines[value.lineno - 1 : value.end_lineno]]
    return "\n".join([*added, theirs])
