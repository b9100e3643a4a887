"""``agemodels notebooks``: copy the notebooks out, and upgrade copies from an earlier release."""

import itertools
import os
from collections.abc import Iterator
from pathlib import Path

import nbformat
from nbformat.v4 import new_code_cell

from agemodels._cli import released
from agemodels._cli.errors import UsageError
from agemodels._cli.execute import read_notebook
from agemodels._cli.shipped import find_papers
from agemodels._cli.tidy import to_bytes
from agemodels._cli.upgrade import upgraded

# The notebooks link to the manual and the figures, so those travel with them.
_FOLDERS = ("notebooks", "paper_reproductions", "docs", "figures")


def copy_notebooks(root: Path, destination: Path, solutions: bool = True) -> None:
    """Copy whatever `destination` lacks, and say which of its own files were kept."""
    if destination.exists() and not destination.is_dir():
        raise UsageError(f"{destination} is a file. Name a folder, new or existing.")
    if any(destination.resolve().is_relative_to(root.resolve() / name) for name in _FOLDERS):
        raise UsageError(f"{destination} is among the originals. Name a folder elsewhere.")
    copied, edited = 0, []
    for name in _shipped_files(root):
        content, target = (root / name).read_bytes(), destination / name
        if not solutions and name.suffix == ".ipynb":
            content = _handout(content)
        if _create(target, content):
            copied += 1
        elif not target.is_file() or target.read_bytes() != content:
            edited.append(target)
    print(f"Copied {copied} file{'' if copied == 1 else 's'} into {destination}.")
    if edited:
        print("Kept your version of these (rename one and run again for a fresh copy):")
        print("\n".join(f"  {path}" for path in edited))
    if not solutions and (revealing := [path for path in edited if _holds_solutions(path)]):
        print("This is not yet a handout, because these kept files hold solutions:")
        print("\n".join(f"  {path}" for path in revealing))
    for path in _notebooks_under(destination):
        _upgrade(path, root)
    print(f"To begin, open {destination / 'notebooks' / 'index.ipynb'} in JupyterLab.")


def _handout(content: bytes) -> bytes:
    """A notebook with an empty cell in place of each run of cells tagged ``solution``.

    Cells tagged ``about-solutions`` are left out.
    """
    notebook = nbformat.reads(content.decode(), as_version=4)
    cells: list[nbformat.NotebookNode] = []
    kept = [cell for cell in notebook.cells if not released.has_tag(cell, "about-solutions")]
    runs = itertools.groupby(kept, lambda cell: released.has_tag(cell, "solution"))
    for is_solution, run in runs:
        cells += [new_code_cell("# Your answer", id=next(run).id)] if is_solution else run
    if cells == notebook.cells:
        return content
    notebook.cells = cells
    return to_bytes(notebook)


def _holds_solutions(path: Path) -> bool:
    if path.suffix != ".ipynb":
        return False
    try:
        return any(released.has_tag(cell, "solution") for cell in read_notebook(path).cells)
    except (UsageError, OSError):
        return False  # what cannot be opened shows a class nothing


def _notebooks_under(folder: Path) -> Iterator[Path]:
    for parent, folders, files in os.walk(folder):
        folders[:] = sorted(f for f in folders if f[0] != "." and f != "site-packages")
        yield from (Path(parent, name) for name in sorted(files) if name.endswith(".ipynb"))


def _upgrade(path: Path, root: Path) -> None:
    """If `path` is a paper's notebook from release 0.1, write today's beside it."""
    try:
        if b"agemodels.papers" not in path.read_bytes():
            return
        old = read_notebook(path)
    except (UsageError, OSError) as error:
        print(f"Could not look into {path}: {error}")
        return
    paper, papers = released.paper_of(old), find_papers(root)
    if paper is None or paper not in papers:
        return
    target = path.with_stem(f"{path.stem}.upgraded")
    content = to_bytes(upgraded(old, read_notebook(papers[paper]), paper))
    if _create(target, content):
        print(f"{path} is from an earlier release. Your values and cells are now in {target}")
    elif not target.is_file() or target.read_bytes() != content:
        print(f"Kept your {target} (rename it and run again to upgrade {path.name} afresh).")


def _shipped_files(root: Path) -> list[Path]:
    paths = [path for folder in _FOLDERS for path in (root / folder).rglob("*") if path.is_file()]
    names = [path.relative_to(root) for path in sorted(paths)]
    return [name for name in names if not any(part.startswith((".", "__")) for part in name.parts)]


def _create(path: Path, content: bytes) -> bool:
    """Write a new file whole or not at all. False if the name is taken."""
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        file = path.open("xb")
    except FileExistsError:
        return False
    try:
        with file:
            file.write(content)
    except BaseException:
        # Half a file would pass for a student's edit on the next run.
        path.unlink()
        raise
    return True
