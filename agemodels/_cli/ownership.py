"""Which files in a results folder `reproduce` may replace: its own, if they are unchanged since.

The executed notebook's metadata holds a digest of each file of its run, itself included. Results of
release 0.1 have none, and are recognised by their content.
"""

import ast
import copy
import hashlib
import html
import itertools
import json
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from nbformat import NotebookNode

from agemodels._cli import released
from agemodels._cli.execute import read_notebook
from agemodels._cli.results import figures_in
from agemodels._cli.tidy import tidied, to_bytes

_STAMP = "agemodels_wrote"
# A header, 100 dots an inch, and then pixels to the end. An editor or a plain savefig adds more.
_RELEASED_PNG = re.compile(
    rb"\x89PNG.{8}IHDR.{21}pHYs\0\0\x0fa\0\0\x0fa.{9}IDAT.*IEND\xaeB`\x82", re.DOTALL
)
_UNREADABLE = (OSError, ValueError, LookupError, TypeError, AttributeError)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def stamped(notebook: NotebookNode, name: str, others: Mapping[str, bytes]) -> bytes:
    """The file `name` of a notebook, with a record of itself and of the `others` of its run."""
    notebook = copy.deepcopy(notebook)
    notebook.metadata[_STAMP] = {path: _digest(content) for path, content in others.items()}
    notebook.metadata[_STAMP][name] = _digest(to_bytes(notebook))
    return to_bytes(notebook)


def own_files(out: Path, paper: str) -> set[Path]:
    """The paper's files under `out` that an earlier run wrote, and that nobody has changed."""
    path, found = out / f"{paper}.ipynb", set()
    with suppress(*_UNREADABLE):
        notebook = read_notebook(path)
        if _STAMP not in notebook.metadata:
            found = _released_files(notebook, path, paper)
        else:
            digests = notebook.metadata[_STAMP]
            as_written = to_bytes(notebook) == _bytes(path)
            if digests.pop(path.name) == _digest(to_bytes(notebook)) and as_written:
                found.add(path)
            for other in [out / f"{paper}.json", *figures_in(out, paper)]:
                if digests.get(other.relative_to(out).as_posix()) == _digest(_bytes(other)):
                    found.add(other)
    return {path for path in found if not path.is_symlink()}


def _bytes(path: Path) -> bytes:
    return path.read_bytes() if path.is_file() else b""


def _released_files(notebook: NotebookNode, path: Path, paper: str) -> set[Path]:
    known, found = released.papers()[paper], set()
    cells = [c for c in notebook.cells if not released.has_tag(c, "injected-parameters")]
    unedited = list(map(released.digest, cells)) == [digest for digest, _ in known["cells"]]
    # Jupyter would have added its own metadata on saving.
    if unedited and to_bytes(tidied(notebook)) == _bytes(path):
        found.add(path)
    ledger = path.with_suffix(".json")
    with suppress(*_UNREADABLE):
        if _is_ledger_of(notebook, _bytes(ledger)):
            found.add(ledger)
        for name in known["figures"] if found else ():
            figure = path.parent / "figures" / paper / name
            if _RELEASED_PNG.fullmatch(_bytes(figure)) and any(
                abs(figure.stat().st_mtime - other.stat().st_mtime) < 1 for other in {path, ledger}
            ):
                found.add(figure)
    return found


def _is_ledger_of(notebook: NotebookNode, content: bytes) -> bool:
    """Whether `content` is exactly the ledger that the notebook shows in its last cell."""
    ledger = json.loads(content)
    page = notebook.cells[-1].outputs[-1].data["text/html"]
    shown = iter(map(html.unescape, re.findall(r"<td[^>]*>([^<]*)</td>", page)))
    rows = zip(shown, shown, shown, strict=True)
    claims = [dict(zip(("id", "verdict", "evidence"), row, strict=True)) for row in rows]
    values = {
        name: ast.literal_eval(value)
        for cell in notebook.cells
        if released.has_tag(cell, "parameters") or released.has_tag(cell, "injected-parameters")
        for name, value in released.assigned(cell.source).items()
    }
    expected = {"format": 1, "paper": released.paper_of(notebook), "parameters": values}
    canonical = (json.dumps(ledger, indent=2, ensure_ascii=False) + "\n").encode()
    return content == canonical and ledger == expected | {"claims": claims}


def places_aside(changes: Mapping[Path, bytes | None], own: Iterable[Path]) -> dict[Path, Path]:
    """A free name beside each file that is in the way of `changes`, and is not ours to replace."""

    def taken(path: Path) -> bool:
        return path.exists() or path.is_symlink()

    aside = {}
    for path in sorted(set(changes) - set(own)):
        if taken(path) and (path.is_symlink() or _bytes(path) != changes[path]):
            names = (path.with_stem(f"{path.stem}.kept-{k}") for k in itertools.count(1))
            aside[path] = next(name for name in names if not taken(name))
    return aside
