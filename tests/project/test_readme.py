"""The README's tally is that of the stored ledgers, which nbval compares with fresh ones."""

import re
from pathlib import Path

import pytest
from internals import SEVERITIES, find_papers, read_notebook

ROOT = Path(__file__).parents[2]
README = (ROOT / "README.md").read_text("utf-8")


@pytest.mark.parametrize("paper", re.findall(r"^\| \[`(\w+)`\]", README, re.M))
def test_tally_of_verdicts(paper):
    cells = read_notebook(find_papers(ROOT)[paper]).cells
    table = [cell for cell in cells if cell.cell_type == "code"][-1].outputs[-1].data["text/html"]
    table = table.replace(", proved</td>", "</td>")
    stored = [table.count(">holds</td>"), *(table.count(f" ({s})</td>") for s in SEVERITIES)]
    (row,) = (line for line in README.splitlines() if line.startswith(f"| [`{paper}`]"))
    assert [int(cell) for cell in row.split("|")[3:-1]] == stored
    assert sum(stored) == table.count("<tr>") - 1
    assert f"| holds | {' | '.join(SEVERITIES)} |" in README


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *ROOT.glob("docs/*.md")], ids=lambda p: p.name
)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)
    links = re.findall(r"\]\((?!\w+:)([^)#\s]+)", prose)
    assert [link for link in links if not (page.parent / link).exists()] == []
