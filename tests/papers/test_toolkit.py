"""The parts of the papers' toolkit that need no model."""

import math
import subprocess
import sys

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

import agemodels as am
from agemodels._display.style import new_axes
from agemodels.papers import _toolkit as tk

matplotlib.use("Agg")
GOOD, BAD = tk.Check(True, "good."), tk.Check(False, "bad.")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (3000.0, "3000"),
        (1.11080966, "1.111"),
        (-3.2211e-4, "-0.0003221"),
        (1e-8, "1e-8"),
        (2.5e7, "2.5e7"),
        (-0.0, "0"),
        (0.5 - 2j, "0.5 - 2i"),
        (0.5 + 1e-17j, "0.5"),
        (np.nan, "nan"),
    ],
)
def test_numbers_read_plainly(value, text):
    assert tk.number(value) == text


def test_round_off_never_reaches_the_text():
    assert tk.number(0.125 + 1e-12, 2) == tk.number(0.125 - 1e-12, 2)
    assert tk.within(3e-16, 1e-8) == tk.within(2e-13, 1e-8)
    assert tk.agree("x", [1, 1e-17], [1, 0], floor=1) == tk.agree("x", [1, 0], [1, 3e-16], floor=1)


def test_age_grid_is_exact_across_jumps():
    grid = tk.AgeGrid(80, [3], width=1, growth=0.2, times=[0.7], offsets=[5])
    a = grid.ages
    assert grid.integrate((a < 0.7) + 1.0 * (a < 3) + (a < 5.7)) == pytest.approx(9.4, rel=1e-13)
    hazard = np.where(a < 3, 0.2, 1.0)
    assert grid.cumulative(hazard) == pytest.approx(np.where(a < 3, 0.2 * a, a - 2.4), rel=1e-12)
    assert grid.tail(np.exp(-a)) == pytest.approx(np.exp(-a), abs=1e-13)
    both = np.stack([hazard, 2 * hazard], axis=-1)
    assert grid.integrate(both, axis=0) == pytest.approx([77.6, 155.2])


def test_reproductive_value_survives_underflow():
    grid = tk.AgeGrid(1000, width=1)
    a = grid.ages
    value = grid.remaining(a, 2.0)  # the integral of u exp(-2 (u - a)) from a on
    assert value[a < 900] == pytest.approx(a[a < 900] / 2 + 0.25, rel=1e-8)


@pytest.mark.parametrize("half", [1e-4, 1.0, 1e4])
def test_slope_of_a_scalar_function(half):
    x = np.array([0.0, 1e-9, 0.3, 50.0]) * half
    slopes = tk.slope(lambda x: half * math.log1p(x / half), x)
    assert slopes == pytest.approx(1 / (1 + x / half), rel=1e-8)


def test_slope_far_into_saturation():
    x = np.linspace(1800, 1900, 200)
    assert tk.slope(lambda x: x / (1 + 0.21 * x), x) * (1 + 0.21 * x) ** 2 == pytest.approx(1, 1e-7)


def test_concavity():
    assert tk.increasing_and_concave(lambda x: 0.3 * x, 20)
    assert tk.increasing_and_concave(lambda x: x / (1 + x), 20)
    assert not tk.increasing_and_concave(lambda x: x * x / (1 + x), 20)
    assert not tk.increasing_and_concave(lambda x: x / (1 + x * x), 20)


def test_volterra():
    assert tk.volterra([2, 6, 0], 2) == pytest.approx([0, 4 - 2 * np.log(3), np.inf])
    assert tk.volterra(3.0, 0.0) == 3.0


@pytest.mark.parametrize(
    ("checks", "verdict"),
    [
        ((GOOD, GOOD), "holds"),
        ((BAD, GOOD), "corrected"),
        ((BAD,), "not reproduced"),
        ((BAD, BAD), "failed"),
        ((GOOD, BAD), "failed"),
        ((BAD, GOOD, BAD), "failed"),
    ],
)
def test_erratum(checks, verdict):
    assert tk.erratum("Equation 1", *checks).verdict == verdict


def test_a_claim_needs_every_check_and_at_least_one():
    assert tk.claim("Lemma 1", GOOD, GOOD).verdict == "holds"
    assert tk.claim("Lemma 1", GOOD, BAD).verdict == "failed"
    with pytest.raises(ValueError, match="at least one"):
        tk.claim("Lemma 1")


def test_agreement_is_entry_by_entry():
    assert tk.agree("x", [1e6, 1e-6, 0], [1e6, 1e-6 + 1e-16, 0])
    for wrong in ([1e6, 1.1e-6], [1e6, np.nan], [1e6]):
        assert not tk.agree("x", wrong, [1e6, 1e-6])


def test_root_checks_turn():
    assert tk.local_stability("E", [-2, -1 + 1j], stable=True)
    assert tk.local_stability("E", [-2, 0.1], stable=False)
    for roots in ([-2, 0.1], [-1e-14], [], [np.nan]):
        assert not tk.local_stability("E", roots, stable=True)
    assert tk.solves("(1)", lambda z: 1e9 * (z * z + 1), [1j, -1j])
    assert not tk.solves("(1)", lambda z: 1e-12 * (z * z + 1.001), [1j])
    assert not tk.solves("(1)", lambda z: 1 / (z + 1 + 1e-15), [-1.0])
    assert not tk.solves("(1)", lambda z: np.nan, [1.0])


def test_monotonicity_turns():
    t = np.linspace(0, 10, 2001)
    assert tk.non_increasing("L", [np.exp(-t), np.exp(-5 * t) + 1e-13 * np.sin(t)])
    assert not tk.non_increasing("L", [np.exp(-t), np.exp(-t) + 1e-4 * t])
    assert not tk.non_increasing("L", [1 + 1e-6 * t])  # each step alone is within tolerance
    assert not tk.non_increasing("L", [[np.inf, 1.0]])
    assert not tk.non_increasing("L", [])


def test_estimates_turn():
    t, h = np.linspace(0, 40, 41), np.array([1e-3, 1e-2, 1e-1])
    assert tk.below("x ≤ y", [1, 2], 2)
    assert not tk.below("x ≤ y", [1, 2.001], 2)
    assert not tk.below("x ≤ y", [1, np.nan], 2)
    assert tk.persists("I", [(t, 1 - np.exp(-t))], 0.5)
    assert not tk.persists("I", [(t, 1 + 0 * t), (t, np.exp(-t))], 0.5)
    assert not tk.persists("I", [(t, 0 * t)], 0.0)
    assert tk.equicontinuous("u", h, [2 * h, h], 3)
    assert not tk.equicontinuous("u", h, [4 * h, h], 3)
    assert not tk.equicontinuous("u", h, [np.sqrt(h)])


@pytest.mark.parametrize(("A", "verdict"), [(1.0, "holds"), (2.0, "not applicable")])
def test_a_companion_counts_in_the_default_run_only(A, verdict):
    report = tk.Report("p", {"A": A, "b": [1, 2]}, {"A": 1.0, "b": (1, 2)})
    report.add(tk.claim("Theorem 1", GOOD), tk.claim("Theorem 2", BAD), hypothesis=False)
    assert [claim.verdict for claim in report.finish()] == [verdict, "failed"]


def publish():
    report = tk.Report("p", {"A": 2.0}, {"A": 1.0})
    report.add(tk.claim("Theorem 1", GOOD))
    report.figure("spectrum", tk.spectrum({"E": [-1, -2 + 1j]}, unit="day"))
    report.finish()


def test_a_report_is_written_only_on_request_and_always_alike(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("AGEMODELS_OUTPUT", raising=False)
    publish()
    assert not list(tmp_path.iterdir())
    for folder in "ab":
        monkeypatch.setenv("AGEMODELS_OUTPUT", folder)
        publish()
    first, second = ((tmp_path / f / "figures/p/spectrum.png").read_bytes() for f in "ab")
    assert first == second
    assert first.startswith(b"\x89PNG")
    assert am.Ledger.read(tmp_path / "a/p.json").parameters == {"A": 2.0}


def test_the_threshold_diagram_marks_the_crossing():
    x = np.array([0.0, 1.0, 3.0])
    ax = tk.threshold_diagram(x, x / 2, [np.nan, np.nan, 1], xlabel="x", ylabel="I")
    lines = {line.get_label(): line for line in ax.lines}
    assert lines["$R_0 = 1$"].get_xydata().tolist() == [[2.0, 0.0]]
    assert lines["endemic, stable"].get_xydata()[2:].tolist() == [[2.0, 0.0], [3.0, 1.0]]


def test_the_style_leaves_global_settings_and_given_axes_alone():
    before = dict(matplotlib.rcParams)
    ax = new_axes()
    assert new_axes(ax) is ax
    assert dict(matplotlib.rcParams) == before


def test_papers_are_imported_on_first_use():
    code = "import sys, agemodels.papers; sys.exit('agemodels.papers.sveir' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
