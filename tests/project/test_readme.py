"""The README's tally is that of the stored ledgers, which nbval compares with fresh ones."""

import re
from pathlib import Path

import pytest

from agemodels._cli.execute import read_notebook
from agemodels._cli.shipped import find_papers
from agemodels.checks._ledger import VERDICTS

ROOT = Path(__file__).parents[2]
README = (ROOT / "README.md").read_text("utf-8")


@pytest.mark.parametrize(("paper", "path"), find_papers(ROOT).items())
def test_tally_of_verdicts(paper, path):
    ledger = [cell for cell in read_notebook(path).cells if cell.cell_type == "code"][-1]
    table = ledger.outputs[-1].data["text/html"]
    stored = [table.count(f">{verdict}</td>") for verdict in VERDICTS]
    (row,) = (line for line in README.splitlines() if line.startswith(f"| [`{paper}`]"))
    assert [int(cell) for cell in row.split("|")[3:-1]] == stored
    assert f"| {' | '.join(VERDICTS)} |" in README


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *ROOT.glob("docs/*.md")], ids=lambda p: p.name
)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)
    links = re.findall(r"\]\((?!\w+:)([^)#\s]+)", prose)
    assert [link for link in links if not (page.parent / link).exists()] == []
