"""Every Python example in the README and the manual runs, top to bottom a page."""

import os
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^ *```python[^\n]*\n(.*?)^ *```", re.DOTALL | re.MULTILINE)
# Unlike a script, code given with -c is not run again by the workers of a process pool.
RUNNER = "import sys; exec(compile(sys.stdin.read(), sys.argv[1], 'exec'))"


def examples(page):
    """The page's Python blocks as one program, with the page's own line numbers."""
    text, program = page.read_text("utf-8"), ""
    for block in BLOCK.finditer(text):
        program += "\n" * (text.count("\n", 0, block.start(1)) - program.count("\n"))
        program += textwrap.dedent(block[1])
    return program


def run_examples(page, folder):
    return subprocess.run(
        [sys.executable, "-X", "utf8", "-c", RUNNER, str(page)],
        input=examples(page),
        cwd=folder,
        env=os.environ | {"MPLBACKEND": "Agg"},
        capture_output=True,
        encoding="utf-8",
    )


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.name)
def test_examples_run(page, tmp_path):
    result = run_examples(page, tmp_path)
    assert result.returncode == 0, result.stderr


def test_readme_has_an_example():
    assert "import agemodels" in examples(ROOT / "README.md")


def test_blocks_share_names_and_a_broken_one_is_located(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\nx = 0\n```\n```sh\nls\n```\n- item\n  ```python\n  1 / x\n  ```\n")
    result = run_examples(page, tmp_path)
    assert 'page.md", line 9' in result.stderr
    assert "ZeroDivisionError" in result.stderr
