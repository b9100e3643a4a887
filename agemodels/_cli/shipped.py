"""The notebooks that come with the package."""

from pathlib import Path

PAPERS_FOLDER = "paper_reproductions"


def shipped_root() -> Path:
    """The folder that holds the notebooks: inside an installed wheel, or the checkout."""
    package = Path(__file__).resolve().parents[1]
    packaged = package / "_shipped"
    return packaged if packaged.is_dir() else package.parent


def find_papers(root: Path) -> dict[str, Path]:
    """Each paper's notebook, by the paper's name."""
    return {path.stem: path for path in sorted(root.glob(f"{PAPERS_FOLDER}/[!.]*.ipynb"))}
