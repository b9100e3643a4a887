"""The paper notebooks that users copied from commit fd587c2 keep running.

Never regenerate release_fd587c2/. It holds their code cells, without outputs. The suffix keeps
nbval and ruff away.
"""

import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest
from internals import main

STORED = sorted(Path(__file__).with_name("release_fd587c2").glob("*.notebook"))


@pytest.mark.parametrize("path", STORED, ids=lambda path: path.stem)
def test_a_copy_runs_and_no_verdict_has_failed(path):
    settings, *cells = nbformat.read(path, 4).cells
    names = {"display": lambda *shown: None}
    exec(settings.source, names)
    names["budget"] = 8
    for cell in cells:
        exec(cell.source, names)
        plt.close("all")
    assert len(names["report"]) > 15
    assert [claim for claim in names["report"] if claim.verdict == "failed"] == []


def test_copies_need_no_upgrade_and_are_left_alone(tmp_path):
    for path in STORED:
        shutil.copy(path, tmp_path / f"{path.stem}.ipynb")
    assert main(["notebooks", str(tmp_path)]) == 0
    copies = sorted(tmp_path.glob("*.ipynb"))
    assert [path.read_bytes() for path in copies] == [path.read_bytes() for path in STORED]
