"""The ``agemodels`` command."""

import argparse
import importlib
import io
import signal
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

from agemodels._cli.errors import UsageError
from agemodels._cli.shipped import find_papers, shipped_root

_PARAMETER_OPTIONS = ("-p", "--parameter")


def main(arguments: Sequence[str] | None = None, root: Path | None = None) -> int:
    """Run a command on the notebooks under `root`, and return the exit status."""
    root = root or shipped_root()
    others, assignments = _split_off_parameters(sys.argv[1:] if arguments is None else arguments)
    parser = _parser(root)
    options, unplaced = parser.parse_known_args(others)
    if unplaced and (options.command != "reproduce" or any(x.startswith("-") for x in unplaced)):
        parser.error(f"unrecognized arguments: {' '.join(unplaced)}")
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        # A name or a value may have letters that the console lacks.
        sys.stdout.reconfigure(errors="backslashreplace")
    earlier_handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        # Imported late because Jupyter's libraries would slow down --help.
        from agemodels._cli.copying import copy_notebooks
        from agemodels._cli.reproduce import reproduce

        if options.command == "notebooks":
            if assignments:
                raise UsageError("-p belongs to `agemodels reproduce`.")
            copy_notebooks(root, options.folder.expanduser(), not options.no_solutions)
            # A slow first scan of the fonts would announce itself in a notebook, and fail nbval.
            importlib.import_module("matplotlib.font_manager")
            return 0
        # argparse takes only the first unbroken run of papers.
        papers = [*options.papers, *unplaced]
        files = [path.expanduser() for path in options.file]
        return reproduce(root, papers, assignments, files, options.out.expanduser())
    except (UsageError, OSError) as error:
        print(f"agemodels: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("agemodels: interrupted. Unfinished work changed no file.", file=sys.stderr)
        return 130
    finally:
        signal.signal(signal.SIGTERM, earlier_handler)


def _split_off_parameters(arguments: Sequence[str]) -> tuple[list[str], list[tuple[str, str]]]:
    """Take out each ``-p NAME VALUE``, since argparse mistakes ``-1e-3`` for an option."""
    others, assignments = [], []
    remaining = list(arguments)
    while remaining:
        word = remaining.pop(0)
        if word in _PARAMETER_OPTIONS and len(remaining) >= 2:
            assignments.append((remaining.pop(0), remaining.pop(0)))
        else:
            others.append(word)
    return others, assignments


def _parser(root: Path) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="agemodels", description="Class-age epidemic models: five papers and a course."
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {version('agemodels')}")
    commands = parser.add_subparsers(dest="command", required=True)

    reproduce = commands.add_parser(
        "reproduce",
        help="run the papers' notebooks and check their claims",
        description="Write DIR/PAPER.ipynb, DIR/PAPER.json and DIR/figures/PAPER/*.png.",
        allow_abbrev=False,
    )
    reproduce.add_argument(
        "papers",
        nargs="*",
        metavar="PAPER",
        help=f"any of {', '.join(find_papers(root))}, or the path of a .ipynb file "
        "(default: all of those named here)",
    )
    reproduce.add_argument(
        *_PARAMETER_OPTIONS,
        nargs=2,
        metavar=("NAME", "VALUE"),
        help="set a parameter, in each chosen paper that has it; may be repeated",
    )
    reproduce.add_argument(
        "-f",
        "--file",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help="take parameters from a YAML file; a later file, and -p, take precedence",
    )
    reproduce.add_argument(
        "--out",
        type=Path,
        default=Path("results"),
        metavar="DIR",
        help="where the results go (default: results)",
    )

    notebooks = commands.add_parser(
        "notebooks",
        help="copy the course and the papers' notebooks out, to work on",
        description="Copy the notebooks into DIR. A file that is already there is left alone. A "
        "paper's notebook from an earlier release gets an upgraded copy beside it.",
    )
    notebooks.add_argument("folder", type=Path, metavar="DIR")
    notebooks.add_argument(
        "--no-solutions", action="store_true", help="write a handout, without the solutions"
    )
    return parser
