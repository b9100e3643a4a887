import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt


def test_the_released_guide_to_adding_a_paper_still_runs(tmp_path, monkeypatch):
    """The file holds the code of docs/papers.md in release 0.1. Never edit it."""
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(Path(__file__).with_name("release_0_1_guide.txt").read_text("utf-8"), names)
    plt.close("all")
    assert names["report"]["Theorem 2"].verdict == "holds"


def test_papers_are_imported_on_first_use():
    code = "import sys, agemodels.papers; sys.exit('agemodels.papers.sveir' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
