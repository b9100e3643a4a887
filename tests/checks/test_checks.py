"""Each check passes on a true claim, and turns on a false one."""

import math

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from internals import new_axes

import agemodels as am
from agemodels import checks

matplotlib.use("Agg")
GOOD, BAD = checks.Check(True, "good."), checks.Check(False, "bad.")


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
    assert checks.number(value) == text


def test_round_off_never_reaches_the_text():
    assert checks.number(0.125 + 1e-12, 2) == checks.number(0.125 - 1e-12, 2)
    one, other = (checks.agree([1, x], [1, 0], floor=1) for x in (1e-17, 3e-16))
    assert one.evidence == other.evidence and one.value < other.value


def test_age_grid_is_exact_across_jumps():
    grid = checks.AgeGrid(80, [3], width=1, growth=0.2, times=[0.7], offsets=[5])
    a = grid.ages
    assert grid.integrate((a < 0.7) + 1.0 * (a < 3) + (a < 5.7)) == pytest.approx(9.4, rel=1e-13)
    hazard = np.where(a < 3, 0.2, 1.0)
    assert grid.cumulative(hazard) == pytest.approx(np.where(a < 3, 0.2 * a, a - 2.4), rel=1e-12)
    assert grid.tail(np.exp(-a)) == pytest.approx(np.exp(-a), abs=1e-13)
    both = np.stack([hazard, 2 * hazard], axis=-1)
    assert grid.integrate(both, axis=0) == pytest.approx([77.6, 155.2])


def test_reproductive_value_survives_underflow():
    grid = checks.AgeGrid(1000, width=1)
    a = grid.ages
    value = grid.remaining(a, 2.0)  # the integral of u exp(-2 (u - a)) from a on
    assert value[a < 900] == pytest.approx(a[a < 900] / 2 + 0.25, rel=1e-8)


@pytest.mark.parametrize("half", [1e-4, 1.0, 1e4])
def test_slope_of_a_scalar_function(half):
    x = np.array([0.0, 1e-9, 0.3, 50.0]) * half
    slopes = checks.slope(lambda x: half * math.log1p(x / half), x)
    assert slopes == pytest.approx(1 / (1 + x / half), rel=1e-8)


def test_slope_far_into_saturation():
    x = np.linspace(1800, 1900, 200)
    assert checks.slope(lambda x: x / (1 + 0.21 * x), x) * (1 + 0.21 * x) ** 2 == pytest.approx(
        1, 1e-7
    )


def test_volterra():
    assert checks.volterra([2, 6, 0], 2) == pytest.approx([0, 4 - 2 * np.log(3), np.inf])
    assert checks.volterra(3.0, 0.0) == 3.0


def test_a_claim_needs_every_check_and_at_least_one():
    ledger = am.Ledger("p")
    assert ledger.check("Lemma 1", [GOOD, GOOD]).verdict == "holds"
    row = ledger.check("Lemma 1", [GOOD, BAD])
    assert (row.verdict, row.evidence) == ("failed", "bad.\ngood.")
    with pytest.raises(TypeError, match="outcome"):
        ledger.check("Lemma 1", [])


def test_agreement_is_entry_by_entry():
    assert checks.agree([1e6, 1e-6, 0], [1e6, 1e-6 + 1e-16, 0])
    for wrong in ([1e6, 1.1e-6], [1e6, np.nan], [1e6]):
        assert not checks.agree(wrong, [1e6, 1e-6])


def test_root_checks_turn():
    assert checks.local_stability([-2, -1 + 1j], stable=True)
    assert checks.local_stability([-2, 0.1], stable=False)
    for roots in ([-2, 0.1], [-1e-14], [], [np.nan]):
        assert not checks.local_stability(roots, stable=True)
    assert checks.solves(lambda z: 1e9 * (z * z + 1), [1j, -1j])
    assert not checks.solves(lambda z: 1e-12 * (z * z + 1.001), [1j])
    assert not checks.solves(lambda z: 1 / (z + 1 + 1e-15), [-1.0])
    assert not checks.solves(lambda z: np.nan, [1.0])


def test_monotonicity_turns():
    t = np.linspace(0, 10, 2001)
    assert checks.non_increasing([np.exp(-t), np.exp(-5 * t) + 1e-13 * np.sin(t)])
    assert not checks.non_increasing([np.exp(-t), np.exp(-t) + 1e-4 * t])
    assert not checks.non_increasing([1 + 1e-6 * t])  # each step alone is within tolerance
    assert not checks.non_increasing([[np.inf, 1.0]])
    assert not checks.non_increasing([])


def test_estimates_turn():
    t, h = np.linspace(0, 40, 41), np.array([1e-3, 1e-2, 1e-1])
    assert checks.below([1, 2], 2)
    assert not checks.below([1, 2.001], 2)
    assert not checks.below([1, np.nan], 2)
    assert checks.persists([(t, 1 - np.exp(-t))], 0.5)
    assert not checks.persists([(t, 1 + 0 * t), (t, np.exp(-t))], 0.5)
    assert not checks.persists([(t, 0 * t)], 0.0)
    assert checks.equicontinuous(h, [2 * h, h], 3)
    assert not checks.equicontinuous(h, [4 * h, h], 3)
    assert not checks.equicontinuous(h, [np.sqrt(h)])


@pytest.mark.parametrize(("A", "verdict"), [(1.0, "holds"), (2.0, "not applicable")])
def test_a_companion_counts_in_the_default_run_only(A, verdict):
    report = checks.Report("p", {"A": A, "b": [1, 2], "budget": 9}, {"A": 1.0, "b": (1, 2)})
    report.check("Theorem 1", GOOD, applies=False)
    report.check("Theorem 2", BAD, applies=False)
    assert [claim.verdict for claim in report.finish()] == [verdict, "failed"]


def publish():
    report = checks.Report("p", {"A": 2.0}, {"A": 1.0})
    report.check("Theorem 1", GOOD)
    report.figure("spectrum", checks.plot_spectrum({"E": [-1, -2 + 1j]}, unit="day"))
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
    ax = checks.plot_threshold(x, x / 2, [np.nan, np.nan, 1], xlabel="x", ylabel="I")
    lines = {line.get_label(): line for line in ax.lines}
    assert lines["$R_0 = 1$"].get_xydata().tolist() == [[2.0, 0.0]]
    assert lines["endemic, stable"].get_xydata()[2:].tolist() == [[2.0, 0.0], [3.0, 1.0]]


def test_the_style_leaves_global_settings_and_given_axes_alone():
    before = dict(matplotlib.rcParams)
    ax = new_axes()
    assert new_axes(ax) is ax
    assert dict(matplotlib.rcParams) == before


def sis(beta):
    flows = [am.Inflow("S", 1), am.Death(1), am.Infection("S", "I", {"I": beta})]
    return am.Model(["S", "I"], flows)


@pytest.mark.parametrize(("beta", "guide"), [(0.5, "tolerance"), (1.0, "slope of 1/t")])
def test_convergence_is_drawn_against_what_it_was_judged_by(beta, guide):
    model = sis(beta)
    paths = checks.approach(model, model.disease_free(), [{"S": 1, "I": 1}], longest=300)
    assert checks.converges(paths)
    ax = checks.plot_convergence(paths, target="health", unit="day")
    assert [line.get_label() for line in ax.lines] == ["one run", guide]


def test_runs_do_not_converge_to_an_unstable_state():
    model = sis(2.0)
    paths = checks.approach(model, model.disease_free(), [{"S": 1, "I": 0.01}], longest=300)
    assert not checks.converges(paths)
