import json
import os
from pathlib import Path

import numpy as np
import pytest

import agemodels as am
from agemodels import checks

# Never regenerate this file: it stands for the ledgers that users have stored.
FORMAT_1 = Path(__file__).parent / "ledger_format_1.json"
VERDICTS = ["holds", "corrected", "not reproduced", "not applicable", "failed"]


@pytest.mark.parametrize(
    ("outcome", "tolerance", "verdict"),
    [
        (True, None, "holds"),
        (np.False_, None, "failed"),
        (1e-9, 1e-8, "holds"),
        (0, 0, "holds"),
        (-1e-7, 1e-8, "failed"),
        (np.nan, 1e-8, "failed"),
        (np.inf, 1e-8, "failed"),
    ],
)
def test_a_verdict_follows_from_the_outcome(outcome, tolerance, verdict):
    ledger = am.Ledger("p")
    ledger.check("Theorem 1", outcome, "evidence", tolerance=tolerance)
    assert ledger["Theorem 1"].verdict == verdict


@pytest.mark.parametrize("outcome", [np.nan, 0.3, 1, "False", None, [False], np.array([1, 0]) > 0])
def test_truthiness_is_not_an_outcome(outcome):
    with pytest.raises(TypeError, match="True or False"):
        am.Ledger("p").check("Theorem 1", outcome, "evidence")


@pytest.mark.parametrize("tolerance", [np.nan, np.inf, -1.0])
def test_a_tolerance_must_be_able_to_pass_and_to_fail(tolerance):
    with pytest.raises(ValueError, match="tolerance"):
        am.Ledger("p").check("Theorem 1", 0.0, "evidence", tolerance=tolerance)


@pytest.mark.parametrize(
    ("outcomes", "verdict"),
    [
        ({"printed": True, "repaired": True}, "holds"),
        ({"printed": False, "repaired": True}, "corrected"),
        ({"printed": False}, "not reproduced"),
        ({"printed": False, "repaired": False}, "failed"),
        ({"printed": 0.2, "repaired": 0.0, "tolerance": 1e-8}, "corrected"),
        ({"printed": 0.2, "repaired": np.nan, "tolerance": 1e-8}, "failed"),
    ],
)
def test_an_erratum_is_judged_by_both_forms(outcomes, verdict):
    ledger = am.Ledger("p")
    ledger.erratum("Equation 2", "evidence", **outcomes)
    assert ledger["Equation 2"].verdict == verdict


def test_checking_again_replaces_the_row_in_its_place():
    ledger = am.Ledger("p")
    ledger.not_applicable("Theorem 1", "R0 < 1")
    ledger.check("Theorem 2", False, "evidence")
    row = ledger.check("Theorem 1", True, "evidence")
    assert [claim.verdict for claim in ledger] == ["holds", "failed"]
    assert row == ledger["Theorem 1"]


def test_a_row_shows_one_line_and_folds_the_rest():
    row = am.Ledger("p").erratum(
        "Equation 4.6",
        "A long note.",
        statement="The incidence solves a quadratic.",
        severity="misprint",
        printed=[checks.agree(1, 1), checks.agree(7.603, 8.979)],
        repaired=checks.agree(8.979, 8.979),
    )
    shown, folded = row._repr_html_().split("</summary>")
    for text in ("solves a quadratic", "corrected (misprint)", "7.603, against 8.979"):
        assert text in shown
    assert "A long note." in folded


def test_only_a_discrepancy_has_a_severity():
    ledger = am.Ledger("p")
    assert ledger.erratum("a", "e", printed=True, severity="proof").severity is None
    assert ledger.erratum("b", "e", printed=False, severity="proof").severity == "proof"
    with pytest.raises(ValueError, match="severity 'grave'.*misprint"):
        ledger.erratum("c", "e", printed=True, severity="grave")


def test_format_2_is_written_and_read_back(tmp_path):
    ledger = am.Ledger("p")
    ledger.erratum("Theorem 4", "e", printed=False, statement="It is stable.", severity="result")
    ledger.check("Theorem 5", True, "e")
    ledger.write(tmp_path / "a.json")
    content = json.loads((tmp_path / "a.json").read_bytes())
    assert content["format"] == 2
    assert [(row["statement"], row["severity"]) for row in content["claims"]] == [
        ("It is stable.", "result"),
        (None, None),
    ]
    assert list(am.Ledger.read(tmp_path / "a.json")) == list(ledger)


def test_text_stays_text_in_html():
    ledger = am.Ledger("<i>")
    ledger.check("<b>", True, "<script>R0 < 1 & $x$</script>")
    page = ledger._repr_html_()
    assert not any(tag in page for tag in ("<i>", "<b>", "<script>"))
    assert "R0 &lt; 1 &amp; $x$" in page


def test_plain_text_is_wrapped_and_loses_no_word():
    ledger = am.Ledger("p")
    ledger.check("Theorem 1", True, "word " * 80)
    assert max(map(len, repr(ledger).splitlines())) <= 100
    assert repr(ledger).count("word") == 80


def test_a_stored_format_1_ledger_opens_whole(tmp_path):
    ledger = am.Ledger.read(FORMAT_1)
    assert ledger.tally() == dict.fromkeys(VERDICTS, 1)
    assert "λ" in ledger["Theorem 1"].evidence
    ledger.write(tmp_path / "new" / "copy.json")
    written = json.loads((tmp_path / "new" / "copy.json").read_bytes())
    stored = json.loads(FORMAT_1.read_bytes())
    rows = [row | {"statement": None, "severity": None} for row in stored["claims"]]
    assert written == stored | {"format": 2, "claims": rows}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_ledger_saved_again_by_an_editor_opens(tmp_path, encoding):
    (tmp_path / "a.json").write_text(FORMAT_1.read_text(), encoding=encoding, newline="\r\n")
    assert list(am.Ledger.read(tmp_path / "a.json")) == list(am.Ledger.read(FORMAT_1))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format": 1', '"format": 3', "format 3.*Upgrade"),
        ('"format": 1', '"format": 0', "no format 0"),
        ('"format": 1', '"format": true', "'format' should be"),
        ('"claims"', '"rows"', "'claims' is missing"),
        ('"holds"', '"proved"', "verdict 'proved'"),
        ('"Lemma 5"', '"Theorem 1"', "already"),
        ('"verdict": "failed"', '"verdict": "failed", "verdict": "holds"', "repeated"),
        (" ]\n}", "", "not a readable ledger"),
    ],
)
def test_a_newer_or_damaged_file_is_refused_by_name(tmp_path, old, new, message):
    (tmp_path / "bad.json").write_text(FORMAT_1.read_text().replace(old, new))
    with pytest.raises(ValueError, match=f"bad.json.*{message}"):
        am.Ledger.read(tmp_path / "bad.json")


def test_parameters_are_stored_as_strict_json(tmp_path):
    am.Ledger("p", {"b": np.array([1.0, np.inf]), "n": np.int64(2)}).write(tmp_path / "a.json")
    assert am.Ledger.read(tmp_path / "a.json").parameters == {"b": [1.0, "inf"], "n": 2}
    with pytest.raises(TypeError, match="'f' cannot be stored"):
        am.Ledger("p", {"f": np.exp})


def test_an_interrupted_write_leaves_the_earlier_file(tmp_path, monkeypatch):
    def interrupt(descriptor):
        raise KeyboardInterrupt

    am.Ledger("earlier").write(tmp_path / "a.json")
    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        am.Ledger("later").write(tmp_path / "a.json")
    assert am.Ledger.read(tmp_path / "a.json").paper == "earlier"
    assert [path.name for path in tmp_path.iterdir()] == ["a.json"]
