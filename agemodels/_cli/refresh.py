"""For maintainers: ``python -m agemodels._cli.refresh NOTEBOOK...``, or ``make refresh``.

Executes notebooks in place, solutions included, and redraws ``figures/PAPER/`` for a paper's.
"""

import argparse
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from agemodels._cli.errors import NotebookError, UsageError
from agemodels._cli.execute import Execution, compile_for, read_notebook
from agemodels._cli.parameters import read_defaults
from agemodels._cli.results import (
    drawn_figures,
    failed_claims,
    figures_in,
    read_ledger,
    replace_files,
    tally,
)
from agemodels._cli.solutions import with_results_folded, with_solutions_as_code
from agemodels._cli.tidy import faults, tidied, to_bytes, widget_errors


def refresh(path: Path) -> list[str]:
    """Rewrite one notebook, and return the reasons not to commit it."""
    path = path.resolve()
    paper = path.stem if path.parent.name == "paper_reproductions" else None
    notebook = with_solutions_as_code(read_notebook(path))
    if paper:
        read_defaults(notebook, paper)  # refuses a cell that -p could not read
    compile_for([notebook])
    with tempfile.TemporaryDirectory() as staging:
        executed = Execution(notebook, path.parent, Path(staging)).run()
        notebook = with_results_folded(tidied(executed))
        problems = widget_errors(executed) + faults(notebook)
        changes: dict[Path, bytes | None] = {path: to_bytes(notebook)}
        if paper:
            ledger = read_ledger(Path(staging), paper)
            print(f"{paper}: {tally(ledger)}")
            problems += failed_claims(ledger)
            root, drawn = path.parents[1], drawn_figures(Path(staging), paper)
            changes |= {root / name: content for name, content in drawn.items()}
            stale = sorted(set(figures_in(root, paper)) - set(changes))
            problems += [f"no longer draws {figure}: remove it" for figure in stale]
    replace_files(changes, path.parent)
    return problems


def main(arguments: Sequence[str] | None = None) -> int:
    """Refresh each notebook named; the status is 1 if any is not fit to commit."""
    parser = argparse.ArgumentParser(description="Execute notebooks in place, ready to commit.")
    parser.add_argument("notebooks", nargs="+", type=Path, metavar="NOTEBOOK")
    status = 0
    for path in parser.parse_args(arguments).notebooks:
        try:
            problems = refresh(path)
            print(f"{path}: rewritten", flush=True)
        except (NotebookError, UsageError, OSError) as error:
            problems = [f"left unchanged; {error}"]
        for problem in problems:
            print(f"{path}: {problem}", file=sys.stderr)
            status = 1
    return status


if __name__ == "__main__":
    sys.exit(main())
