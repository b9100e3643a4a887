"""A ledger in Markdown, in LaTeX and on a Windows console."""

import html
import re
import shutil
import string
import subprocess

import pytest
from markdown_it import MarkdownIt

import agemodels as am

AWKWARD = [
    "S* and I* | a_1 and b_1",
    "$x$ costs 5% & #1 {a} ~b^2 \\input{c}",
    "<script>R0 < 1</script> &amp; [a](b) `c` ~~d~~ \\|",
    "[1] -- first\n\n# second",
    "β̄₁ ≥ 10⁻³, ṽ′(λ) → ∞ in Côte d’Ivoire, 中",
    string.punctuation,
]


@pytest.fixture
def ledger():
    ledger = am.Ledger("my_paper *λ*")
    for text in AWKWARD:
        ledger.check(text, True, text, statement=text)
    return ledger


def test_rendered_markdown_reads_as_the_text_did(ledger, tmp_path):
    text = ledger.to_markdown(tmp_path / "a.md")
    assert (tmp_path / "a.md").read_text("utf-8") == text
    page = MarkdownIt().enable(["table", "strikethrough"]).render(text)
    cells = [cell.replace("<br>", "\n") for cell in re.findall("<td>(.*)</td>", page)]
    assert not any("<" in cell for cell in cells)
    assert list(map(html.unescape, cells)) == [x for t in AWKWARD for x in (t, t, "holds", t)]
    assert "my_paper *λ*" in page


@pytest.mark.parametrize(
    ("text", "written"),
    [
        ("5% & $a_1$ #", r"5\% \& \$a\_1\$ \#"),
        (r"\input{x}", r"\textbackslash{}input\{x\}"),
        ("ṽα₀ < 1e-3", r"\~{v}\ensuremath{\alpha}\textsubscript{0} \ensuremath{<} 1e-3"),
        ("a--b\n[c]", r"a-{}-b\newline{}{[}c{]}"),
    ],
)
def test_latex_is_escaped(text, written):
    ledger = am.Ledger("p")
    ledger.check("a", True, text)
    assert f"{{}}{written} \\tabularnewline" in ledger.to_latex()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(ledger, tmp_path):
    ledger.check("Every letter", True, " ".join(map(chr, [*range(1, 1024), *range(8192, 8960)])))
    ledger.to_latex(tmp_path / "table.tex")
    start = r"\documentclass{article}\usepackage{longtable}\begin{document}"
    (tmp_path / "report.tex").write_text(start + r"\input{table}\end{document}")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "report"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True)
    assert result.returncode == 0, result.stdout[-1000:]


def test_what_is_printed_or_saved_survives_cp1252(ledger, tmp_path):
    printed = " ".join(str(ledger).encode("cp1252").decode("cp1252").split())
    assert "beta_bar1 >=" in printed and "v_tilde'(lambda)" in printed and "Côte" in printed
    ledger.write(tmp_path / "a.json")
    assert (tmp_path / "a.json").read_text("cp1252") == (tmp_path / "a.json").read_text("utf-8")
