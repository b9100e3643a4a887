"""The solutions of the exercises, each kept as one Markdown cell tagged ``solution``.

JupyterLab unfolds a code cell's output when it runs, so a code cell cannot keep an answer hidden.
The Markdown cell is a ``<details>`` block: the reasoning, one block of Python, and that block's
result. ``make refresh`` runs the code and rewrites the result, and the tests compare the two.
"""

import copy
import re

from nbformat import NotebookNode, from_dict
from nbformat.v4 import new_code_cell

from agemodels._cli.errors import UsageError
from agemodels._cli.released import has_tag

_FORM = re.compile(
    r"(?P<written><details>.*?\n```python\n(?P<code>.*?)\n```\n)(?P<result>.*)</details>\s*",
    re.DOTALL,
)
_RUNNING = "running-solution"


def solution_code(cell: NotebookNode) -> str:
    """The Python in a solution's cell."""
    return _parts(cell)["code"]


def with_solutions_as_code(notebook: NotebookNode) -> NotebookNode:
    """A copy in which each solution is followed by a code cell that runs it."""
    notebook = copy.deepcopy(notebook)
    cells = []
    for cell in notebook.cells:
        cells.append(cell)
        if cell.cell_type == "markdown" and has_tag(cell, "solution"):
            cells.append(new_code_cell(solution_code(cell), metadata={"tags": [_RUNNING]}))
    notebook.cells = cells
    return notebook


def with_results_folded(executed: NotebookNode) -> NotebookNode:
    """A copy without the cells that `with_solutions_as_code` added, but with their results."""
    notebook = copy.deepcopy(executed)
    cells: list[NotebookNode] = []
    added = 0
    for cell in notebook.cells:
        if has_tag(cell, _RUNNING):
            _write_result(cells[-1], cell.outputs)
            added += 1
            continue
        for counted in (cell, *cell.get("outputs", [])):
            if counted.get("execution_count"):
                counted.execution_count -= added
        cells.append(cell)
    notebook.cells = cells
    return notebook


def _parts(cell: NotebookNode) -> re.Match[str]:
    if parts := _FORM.fullmatch(cell.source):
        return parts
    raise UsageError(f"A solution must be a <details> block with Python in it: {cell.source[:80]}")


def _write_result(solution: NotebookNode, outputs: list[NotebookNode]) -> None:
    blocks = [_parts(solution)["written"]]
    pictures: dict[str, dict[str, str]] = {}
    for output in outputs:
        data = output.get("data", {})
        if "image/png" in data:
            name = f"result-{len(pictures) + 1}.png"
            pictures[name] = {"image/png": data["image/png"]}
            blocks.append(f"![The plot that this solution draws](attachment:{name})\n")
        elif text := (output.get("text") or data.get("text/plain", "")).rstrip():
            blocks.append(f"```text\n{text}\n```\n")
    solution.source = "\n".join([*blocks, "</details>"])
    solution.pop("attachments", None)
    if pictures:
        solution.attachments = from_dict(pictures)
