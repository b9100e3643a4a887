"""A paper's results on disk: read from the staging folder, then put in place all at once."""

import json
import shutil
import signal
import tempfile
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from agemodels._cli.errors import NotebookError


def read_ledger(staging: Path, paper: str) -> dict[str, Any]:
    """The ledger that the paper's notebook wrote."""
    path = staging / f"{_report_name(staging, paper)}.json"
    try:
        ledger: dict[str, Any] = json.loads(path.read_bytes())
        if not [claim["verdict"] for claim in ledger["claims"]]:
            raise ValueError("it has no claims")
    except FileNotFoundError:
        raise NotebookError(
            f"ran, but wrote no ledger {paper}.json. Keep the claims in one checks.Report, and "
            "end with report.finish()."
        ) from None
    except (ValueError, KeyError, TypeError) as error:
        raise NotebookError(f"wrote a ledger that cannot be used: {error}") from None
    return ledger


def _report_name(staging: Path, paper: str) -> str:
    """The name that the notebook gave its report, which a renamed copy keeps."""
    names = [path.stem for path in staging.glob("*.json")]
    return names[0] if len(names) == 1 else paper


def figures_in(folder: Path, paper: str) -> list[Path]:
    """A paper's figures under a folder of results."""
    return sorted((folder / "figures" / paper).glob("*.png"))


def tally(ledger: Mapping[str, Any]) -> str:
    """The number of claims with each verdict, as a phrase."""
    counts = Counter(claim["verdict"] for claim in ledger["claims"])
    return ", ".join(f"{count} {verdict}" for verdict, count in counts.most_common())


def failed_claims(ledger: Mapping[str, Any]) -> list[str]:
    """A line for each claim whose check should have passed and did not."""
    return [
        f"{claim.get('id')} failed: {claim.get('evidence')}"
        for claim in ledger["claims"]
        if claim["verdict"] == "failed"
    ]


def drawn_figures(staging: Path, paper: str) -> dict[str, bytes]:
    """The staged figures, by their path within the results."""
    paths = figures_in(staging, _report_name(staging, paper))
    return {f"figures/{paper}/{path.name}": path.read_bytes() for path in paths}


def replace_files(
    changes: Mapping[Path, bytes | None], folder: Path, aside: Mapping[Path, Path] | None = None
) -> None:
    """Write (or, for None, remove) all the files, or leave them all as they were.

    Everything is first written beside them, in `folder`, so that only renames remain. The files in
    `aside` are renamed as it says, and not replaced.
    """
    aside = aside or {}
    with _signals_deferred(), tempfile.TemporaryDirectory(prefix=".", dir=folder) as scratch:
        swaps = []
        for index, (target, content) in enumerate(changes.items()):
            new, old = Path(scratch, f"new{index}"), Path(scratch, f"old{index}")
            target.parent.mkdir(parents=True, exist_ok=True)
            if content is not None:
                new.write_bytes(content)
            if target.exists() and target not in aside:
                shutil.copy2(target, old)
            swaps.append((target, new, old))
        with ExitStack() as undo:
            for target, kept in aside.items():
                target.rename(kept)
                undo.callback(kept.replace, target)
            for target, new, old in swaps:
                _move_or_remove(new, target)
                undo.callback(_move_or_remove, old, target)
            undo.pop_all()


def _move_or_remove(source: Path, target: Path) -> None:
    if source.exists():
        # Unlike a rename, this copes with a figures folder linked to another disk.
        shutil.move(source, target)
    else:
        target.unlink(missing_ok=True)


@contextmanager
def _signals_deferred() -> Iterator[None]:
    received: list[int] = []
    handlers = {
        number: signal.signal(number, lambda caught, _: received.append(caught))
        for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    if received:
        signal.raise_signal(received[0])
