import json
import os
import re
import sys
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


@pytest.mark.parametrize("severity", ["misprint", "proof"])
def test_a_failure_has_the_colour_of_one_whatever_its_severity(severity):
    def colour(row):
        return re.search(r"background:(#\w+)", row._repr_html_())[1]

    ledger = am.Ledger("p")
    failure = colour(ledger.check("a", False))
    assert colour(ledger.erratum("b", printed=False, repaired=False, severity=severity)) == failure
    assert colour(ledger.erratum("c", printed=False, repaired=True, severity=severity)) != failure


def test_evidence_may_be_left_out():
    ledger = am.Ledger("p")
    assert ledger.check("Theorem 1", True, statement="It is so.").verdict == "holds"
    row = ledger.erratum("Equation 2", printed=False, repaired=True)
    assert row.evidence == "As printed: did not pass. Repaired: passed."


PROOF, DISPROOF = (checks.Check(passed, "exact", proved=True) for passed in (True, False))
PASSES, FAILS = (checks.Check(passed, "numerical") for passed in (True, False))


@pytest.mark.parametrize(
    ("outcomes", "shown"),
    [
        ({"printed": PROOF}, "holds, proved"),
        ({"printed": [PROOF, PASSES]}, "holds"),
        ({"printed": [PASSES, FAILS, DISPROOF]}, "not reproduced, proved"),
        ({"printed": [PROOF, FAILS]}, "not reproduced"),
        ({"printed": DISPROOF, "repaired": PROOF}, "corrected, proved"),
        ({"printed": DISPROOF, "repaired": PASSES}, "corrected, proved"),
        ({"printed": FAILS, "repaired": PROOF}, "corrected"),
        ({"printed": DISPROOF, "repaired": DISPROOF}, "failed"),
        ({"printed": PROOF, "applies": False}, "not applicable"),
    ],
)
def test_a_row_is_proved_only_if_proofs_settle_the_printed_claim(outcomes, shown, tmp_path):
    ledger = am.Ledger("p")
    row = ledger.erratum("a", **outcomes)
    assert (row.verdict, row.proved) == (shown.removesuffix(", proved"), "proved" in shown)
    assert f">{shown}<" in ledger._repr_html_()
    ledger.write(tmp_path / "a.json")
    assert am.Ledger.read(tmp_path / "a.json")["a"] == row


def test_a_repair_that_was_only_tested_does_not_pass_for_proved():
    ledger = am.Ledger("p")
    assert "not proved" in ledger.erratum("a", printed=DISPROOF, repaired=PASSES).evidence
    assert "not proved" not in ledger.erratum("a", printed=DISPROOF, repaired=PROOF).evidence


def test_only_a_discrepancy_has_a_severity():
    ledger = am.Ledger("p")
    assert ledger.erratum("a", "e", printed=True, severity="proof").severity is None
    assert ledger.erratum("b", "e", printed=False, severity="proof").severity == "proof"
    with pytest.raises(ValueError, match="severity 'grave'.*misprint"):
        ledger.erratum("c", "e", printed=True, severity="grave")


def test_format_3_is_written_and_read_back(tmp_path):
    ledger = am.Ledger("p")
    ledger.erratum("Theorem 4", "e", printed=False, statement="It is stable.", severity="result")
    ledger.check("Theorem 5", True, "e")
    ledger.write(tmp_path / "a.json")
    content = json.loads((tmp_path / "a.json").read_bytes())
    assert content["format"] == 3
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


@pytest.mark.parametrize("path", [FORMAT_1, FORMAT_1.with_stem("ledger_format_2")])
def test_a_ledger_stored_in_an_earlier_format_opens_whole(tmp_path, path):
    ledger = am.Ledger.read(path)
    assert ledger.tally() == dict.fromkeys(VERDICTS, 1)
    assert "λ" in ledger["Theorem 1"].evidence
    ledger.write(tmp_path / "new" / "copy.json")
    written = json.loads((tmp_path / "new" / "copy.json").read_bytes())
    stored = json.loads(path.read_bytes())
    added = {"statement": None, "severity": None, "proved": False}
    rows = [added | row for row in stored["claims"]]
    assert written == stored | {"format": 3, "versions": {}, "claims": rows}


def test_a_saved_ledger_keeps_the_versions_that_reached_its_verdicts(tmp_path):
    path = tmp_path / "a.json"
    am.Ledger("p").write(path)
    versions = json.loads(path.read_bytes())["versions"]
    assert versions["numpy"] == np.__version__ and sys.version.startswith(versions["python"])
    assert {"agemodels", "scipy", "numba", "sympy"} < set(versions)
    path.write_text(path.read_text().replace(np.__version__, "1.0"))
    am.Ledger.read(path).write(path)
    assert am.Ledger.read(path).versions["numpy"] == "1.0"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_ledger_saved_again_by_an_editor_opens(tmp_path, encoding):
    (tmp_path / "a.json").write_text(FORMAT_1.read_text(), encoding=encoding, newline="\r\n")
    assert list(am.Ledger.read(tmp_path / "a.json")) == list(am.Ledger.read(FORMAT_1))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format": 1', '"format": 4', "format 4.*Upgrade"),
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
