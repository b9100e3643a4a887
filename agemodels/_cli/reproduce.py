"""``agemodels reproduce``: check the request, run the papers, and publish their results."""

import json
import os
import sys
import tempfile
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, as_completed
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from jupyter_core.utils import ensure_event_loop
from nbformat import NotebookNode
from tqdm import tqdm

from agemodels._cli.errors import NotebookError, UsageError, nearest_hint
from agemodels._cli.execute import Execution, compile_for, read_notebook, with_parameters
from agemodels._cli.ownership import own_files, places_aside, stamped
from agemodels._cli.parameters import parse_value, read_defaults, read_injected
from agemodels._cli.results import (
    drawn_figures,
    failed_claims,
    figures_in,
    read_ledger,
    replace_files,
    tally,
)
from agemodels._cli.shipped import PAPERS_FOLDER, find_papers
from agemodels._cli.tidy import tidied
from agemodels._cli.values_file import read_values


@dataclass(frozen=True)
class _Paper:
    name: str
    source: Path
    notebook: NotebookNode
    defaults: dict[str, Any]
    overrides: dict[str, Any]


def reproduce(
    root: Path,
    names: Sequence[str],
    assignments: Sequence[tuple[str, str]],
    files: Sequence[Path],
    out: Path,
) -> int:
    """Run the named papers (or all) into `out`. The status is 1 if a run or a claim failed."""
    values = _given_values(assignments, files)
    papers = [_load(source, values) for source in _choose(root, names)]
    _check_parameter_names(list(values), papers)
    _prepare_output(out, papers)
    for paper in papers:
        settings = ", ".join(f"{name} = {value!r}" for name, value in paper.overrides.items())
        print(f"{paper.name}: running with {settings or 'its own parameters'}", flush=True)
    compile_for(paper.notebook for paper in papers)
    with tempfile.TemporaryDirectory() as staging:
        failures = _run_all(papers, Path(staging), out)
    if failures:
        print(f"agemodels: {', '.join(sorted(failures))} did not pass.", file=sys.stderr)
        return 1
    print(f"The notebooks, ledgers and figures are in {out}")
    return 0


def _choose(root: Path, names: Sequence[str]) -> list[Path]:
    sources = find_papers(root)
    if not sources:
        raise UsageError(f"There is no notebook in {root / PAPERS_FOLDER}. Reinstall.")
    chosen: dict[str, Path] = {}
    for name in names or sources:
        source = _find(name, sources)
        # Not every file system tells capitals from small letters.
        other = chosen.setdefault(source.stem.casefold(), source)
        if not other.samefile(source):
            raise UsageError(
                f"{other} and {source} would write the same files. Rename one, or run them one "
                "at a time with different --out."
            )
    return list(chosen.values())


def _find(name: str, sources: Mapping[str, Path]) -> Path:
    if name in sources:
        return sources[name]
    path = Path(name).expanduser()
    if path.suffix.lower() != ".ipynb":
        raise UsageError(
            f"Unknown paper {name!r}.{nearest_hint(name, sources)} The papers are: "
            f"{', '.join(sources)}. For a notebook of your own, give its path, with .ipynb."
        )
    if not path.is_file():
        nearby = [*sources, *map(str, path.parent.glob("*.ipynb"))]
        raise UsageError(f"There is no file {path}.{nearest_hint(name, nearby)}")
    return path.absolute()


def _given_values(
    assignments: Sequence[tuple[str, str]], files: Sequence[Path]
) -> dict[str, str | yaml.Node]:
    names = [name for name, _ in assignments]
    for name in names:
        if names.count(name) > 1:
            raise UsageError(f"Parameter {name!r} is given more than once. Keep one value.")
    from_files = {name: value for path in files for name, value in read_values(path).items()}
    return from_files | dict(assignments)


def _load(source: Path, values: Mapping[str, str | yaml.Node]) -> _Paper:
    notebook = read_notebook(source)
    defaults = read_defaults(notebook, source.stem)
    overrides = read_injected(notebook, source.stem)
    try:
        overrides |= {
            name: parse_value(name, value, defaults[name])
            for name, value in values.items()
            if name in defaults
        }
    except UsageError as error:
        raise UsageError(f"{source.stem}: {error}") from None
    return _Paper(source.stem, source, with_parameters(notebook, overrides), defaults, overrides)


def _check_parameter_names(names: Sequence[str], papers: Sequence[_Paper]) -> None:
    valid = [name for paper in papers for name in paper.defaults]
    for name in names:
        if name not in valid:
            none = "none, since they are read from a cell tagged 'parameters'"
            listing = "".join(f"\n  {p.name}: {', '.join(p.defaults) or none}" for p in papers)
            raise UsageError(
                f"Unknown parameter {name!r}.{nearest_hint(name, valid)} "
                f"The parameters are:{listing}"
            )


def _prepare_output(out: Path, papers: Sequence[_Paper]) -> None:
    """Refuse, before any work is done, a folder that must not or cannot be written."""
    for paper in papers:
        # Going by the layout also protects another checkout and a student's copy.
        notebook = (out / f"{paper.name}.ipynb").resolve()
        if notebook.exists() and (
            notebook.parent.name == PAPERS_FOLDER
            or any(notebook.samefile(other.source) for other in papers)
        ):
            raise UsageError(f"--out {out} would overwrite {notebook}. Choose another folder.")
        figures = (out / "figures" / paper.name).resolve()
        beside_figures = figures.parent.parent / PAPERS_FOLDER / f"{paper.name}.ipynb"
        if paper.overrides and beside_figures.exists():
            raise UsageError(
                f"--out {out} would overwrite {figures}, which is kept for the paper's own "
                "parameters. With -p or -f, choose another folder."
            )
    try:
        out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=out).close()
    except OSError as error:
        raise UsageError(
            f"--out {out} is not a folder that can be written ({error.strerror}). Choose another."
        ) from None


def _run_all(papers: Sequence[_Paper], staging: Path, out: Path) -> list[str]:
    """Run papers side by side, publish each as it ends, and return the names that failed."""
    cells = [cell for paper in papers for cell in paper.notebook.cells]
    progress = tqdm(
        total=sum(cell.cell_type == "code" and bool(cell.source.strip()) for cell in cells),
        unit="cell",
        miniters=1,
        mininterval=0.1 if sys.stderr.isatty() else 10,
    )
    runs: dict[Future[NotebookNode], tuple[_Paper, Execution]] = {}
    failures = []
    # Threads suffice: each only waits on its own kernel.
    with progress, ThreadPoolExecutor(min(len(papers), _cores())) as pool:
        try:
            for paper in papers:
                execution = Execution(paper.notebook, paper.source.parent, staging / paper.name)
                execution.output.mkdir()
                runs[pool.submit(_run_in_worker, execution, progress.update)] = paper, execution
            for future in as_completed(list(runs)):
                paper, execution = runs.pop(future)
                if not _conclude(paper, future, execution.output, out):
                    failures.append(paper.name)
        finally:
            _stop(runs)
    return failures


def _run_in_worker(execution: Execution, after_cell: Callable[[], object]) -> NotebookNode:
    # Jupyter gives each thread an event loop, and leaves it open when the thread ends.
    with closing(ensure_event_loop()):
        return execution.run(after_cell)


def _cores() -> int:
    if sys.platform == "linux":
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _stop(runs: Mapping[Future[NotebookNode], tuple[_Paper, Execution]]) -> None:
    """End the runs that are left, and say where each had got to."""
    started = [future for future in runs if not future.cancel()]
    for future in started:
        runs[future][1].stop()
    for future in started:
        if error := future.exception():
            tqdm.write(f"{runs[future][0].name}: {error}", file=sys.stderr)


def _conclude(paper: _Paper, run: Future[NotebookNode], staging: Path, out: Path) -> bool:
    """Publish a finished run and report on it. True if it passed."""
    try:
        notebook = tidied(run.result())
        ledger = read_ledger(staging, paper.name)
    except NotebookError as error:
        tqdm.write(f"{paper.name}: {error}", file=sys.stderr)
        tqdm.write(f"{paper.name}: nothing was written to {out}", file=sys.stderr)
        return False
    ledger["parameters"] = paper.defaults | ledger.get("parameters", {}) | paper.overrides
    ledger_text = json.dumps(ledger, indent=2) + "\n"
    files = drawn_figures(staging, paper.name) | {f"{paper.name}.json": ledger_text.encode()}
    files[f"{paper.name}.ipynb"] = stamped(notebook, f"{paper.name}.ipynb", files)
    own = own_files(out, paper.name)
    changes: dict[Path, bytes | None] = dict.fromkeys(own)
    changes |= {out / name: content for name, content in files.items()}
    aside = places_aside(changes, own)
    replace_files(changes, out, aside)
    tqdm.write(f"{paper.name}: {tally(ledger)}")
    for path, kept in aside.items():
        tqdm.write(
            f"{paper.name}: {path.name} was yours, or had been changed. It is kept as {kept}"
        )
    for path in sorted({*figures_in(out, paper.name)} - {*changes, *aside.values()}):
        tqdm.write(f"{paper.name}: this run did not draw {path}, which is kept")
    failures = failed_claims(ledger)
    for failure in failures:
        tqdm.write(f"{paper.name}: {failure}", file=sys.stderr)
    return not failures
