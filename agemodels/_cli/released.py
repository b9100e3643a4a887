"""Recognising the paper notebooks of release 0.1, and the results that they wrote.

`released.json` lists, for each paper, a digest of every cell with the heading above it, and the
names of the figures. Later releases need no entry: their notebooks use public names alone and so
keep running, and their results carry digests of their own.
"""

import ast
import hashlib
import json
import re
from functools import cache
from pathlib import Path
from typing import Any

from nbformat import NotebookNode

_PRIVATE_IMPORT = re.compile(r"^\s*(?:from|import) agemodels\.papers(?:\.| import )_(\w+)", re.M)


@cache
def papers() -> dict[str, Any]:
    """The contents of `released.json`."""
    listed: dict[str, Any] = json.loads(Path(__file__).with_suffix(".json").read_bytes())
    return listed


def digest(cell: NotebookNode) -> str:
    """The same for cells that differ only in white space at the ends of lines."""
    text = "\n".join(line.rstrip() for line in cell.source.strip().splitlines())
    return hashlib.sha256(f"{cell.cell_type}:{text}".encode()).hexdigest()[:16]


def has_tag(cell: NotebookNode, tag: str) -> bool:
    """Whether the cell carries `tag`."""
    return tag in cell.metadata.get("tags", [])


def paper_of(notebook: NotebookNode) -> str | None:
    """The paper whose private modules the notebook imports, which no longer exist."""
    code = (cell for cell in notebook.cells if cell.cell_type == "code")
    sources = (cell.source for cell in code if not has_tag(cell, "raises-exception"))
    imported = [name for source in sources for name in _PRIVATE_IMPORT.findall(source)]
    return next((name for name in imported if name in papers()), None)


def assigned(source: str) -> dict[str, ast.expr]:
    """The expressions that a cell assigns to plain names. There are none if it is not Python."""
    try:
        statements = ast.parse(source).body
    except (SyntaxError, ValueError):
        return {}
    return {
        target.id: statement.value
        for statement in statements
        if isinstance(statement, ast.Assign)
        for target in statement.targets
        if isinstance(target, ast.Name)
    }
