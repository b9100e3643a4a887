"""What the paper notebooks have in common."""

import ast
import html
import re
import sys
from pathlib import Path

import pytest
from internals import find_papers, read_defaults, released
from paper_notebook import read

ROOT = Path(__file__).parents[2]
# The numbered results and figures of each paper, less most lemmas that it quotes from textbooks.
RESULTS = {
    "hepatitis_b": {"Theorem": "3 4 5.1 5.2 6.1 6.2", "Proposition": "2.1 2.2 2.3 3.1 3.2 3.3"},
    "seir_relapse": {"Theorem": "1 2 3 4 5 6", "Proposition": "1 2 3 4 5", "Figure": "1 2 3"},
    "sivs_multigroup": {
        "Theorem": "4.3 5.1 6.4 7.2 7.5",
        "Proposition": "2.1 2.2 4.1 5.1 6.1",
        "Lemma": "4.1 4.2 5.2 5.3 6.1 6.2 6.3 7.1 7.3 7.4",
        "Corollary": "4.1 6.1",
        "Figure": "1 2",
    },
    "sveir": {"Theorem": "2 5 6 8 9 12 13 14 15", "Lemma": "1 3 4", "Corollary": "11"},
    "svir_incidence": {
        "Theorem": "2.1 3.1 4.1 5.5 5.6 6.3",
        "Proposition": "6.1",
        "Lemma": "3.2 5.1 5.3 5.4",
        "Remark": "5.2",
        "Corollary": "6.2",
        "Figure": "1 2",
    },
}
# The other rows that users know from release 0.1.
OTHERS = {
    "hepatitis_b": {"Equation": "3.5 4.6 5.3 5.6 1.1"},
    "seir_relapse": {"Section": "5", "Equation": "34 36 27 46 1b"},
    "sivs_multigroup": {
        "Equation": "1 2 4 11 22 29 48 62 63",
        "Section": "3 8",
        "Assumption": "6.1",
    },
    "sveir": {"Equation": "49 145 54 89 103 111 128 142"},
    "svir_incidence": {"Equation": "3.4 2.5", "Section": "7 8"},
}
ROW = re.compile(r"<tr>" + r"<td[^>]*>([^<]*)</td>" * 3)
LIBRARIES = {"agemodels", "numpy", "scipy", "matplotlib", "pandas", "IPython", "sympy", "mpmath"}

pytestmark = pytest.mark.parametrize("paper", find_papers(ROOT))


def code_cells(paper):
    return [cell for cell in read(paper).cells if cell.cell_type == "code"]


def nodes(paper):
    return [node for cell in code_cells(paper) for node in ast.walk(ast.parse(cell.source))]


def stored_rows(paper):
    page = code_cells(paper)[-1].outputs[-1].data["text/html"]
    return {html.unescape(id): (statement, verdict) for id, statement, verdict in ROW.findall(page)}


def test_only_public_names_are_used_and_none_from_the_papers_modules(paper):
    for node in nodes(paper):
        names = []
        if isinstance(node, ast.Import | ast.ImportFrom):
            module = getattr(node, "module", None)
            names = [f"{module}.{alias.name}" if module else alias.name for alias in node.names]
            assert names[0].split(".")[0] in LIBRARIES | sys.stdlib_module_names
        elif isinstance(node, ast.Attribute):
            names = [node.attr]
        for part in (part for name in names for part in name.split(".")):
            assert not part.startswith("_") and part != "papers", ast.unparse(node)


def test_the_model_is_declared_in_short_cells_and_only_plots_are_folded(paper):
    assert any(isinstance(n, ast.Call) and ast.unparse(n.func) == "am.Model" for n in nodes(paper))
    for cell in code_cells(paper):
        assert len(cell.source.splitlines()) <= 40, cell.source
        folded = cell.metadata.get("jupyter", {}).get("source_hidden", False)
        assert folded == ("hide-input" in cell.metadata.get("tags", []))
        if folded:
            assert "report.figure(" in cell.source
            assert not re.search(r"report\.(check|erratum|not_applicable)", cell.source)


def test_the_report_knows_the_defaults_of_the_parameters_cell(paper):
    """A mismatch would make the committed run count as a reader's own, with theorems set aside."""
    names = {}
    for cell in code_cells(paper):
        exec(cell.source, names)
        if "report" in names:
            break
    defaults = read_defaults(read(paper), paper)
    assert names["report"].parameters == defaults and not names["report"].customised
    assert set(names["defaults"]) == set(defaults) - {"budget"}


def test_the_notebook_ends_with_a_verdict_on_every_result(paper):
    rows = stored_rows(paper)
    for listed in (RESULTS.get(paper, {}), OTHERS.get(paper, {})):
        assert {f"{kind} {n}" for kind, ns in listed.items() for n in ns.split()} <= set(rows)
    for statement, verdict in rows.values():
        assert statement
        pattern = r"(holds|not applicable|(corrected|not reproduced) \(\w+\))(, proved)?"
        assert re.fullmatch(pattern, verdict)
    assert code_cells(paper)[-1].source == "report.finish(strict=True)"


def test_every_discrepancy_is_in_the_errata_under_its_severity(paper):
    sections = (ROOT / "docs/errata.md").read_text("utf-8").split("\n## ")[1:5]
    for severity, section in zip(("result", "proof", "example", "misprint"), sections, strict=True):
        listed = set(re.findall(rf"^### `{paper}`, (.+)$", section, re.M))
        assert listed == {id for id, row in stored_rows(paper).items() if f"({severity})" in row[1]}


def test_the_figures_are_committed(paper):
    drawn = re.findall(r'report\.figure\(\s*"(\w+)"', "".join(c.source for c in code_cells(paper)))
    found = {path.name for path in (ROOT / "figures" / paper).glob("*.png")}
    assert {f"{name}.png" for name in drawn} <= found
    assert set(released.papers().get(paper, {}).get("figures", [])) <= found
