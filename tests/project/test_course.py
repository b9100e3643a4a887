"""The lessons: their solutions, their sliders, and what they say about their pictures.

nbval compares printed output, but it sees neither folded solutions nor figures.
"""

import functools
import itertools
import re
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pytest
from ipywidgets import interactive
from scipy import integrate, signal, stats

FOLDER = Path(__file__).parents[2] / "notebooks"
LESSONS = [path.stem for path in sorted(FOLDER.glob("[0-9]*.ipynb"))]
SOLUTION = re.compile(r"<details>.*?```python\n(.*?)```.*?</details>", re.DOTALL)

pytestmark = pytest.mark.filterwarnings("error::agemodels.AccuracyWarning")


def sources(name, kind):
    cells = nbformat.read(FOLDER / f"{name}.ipynb", as_version=4).cells
    return [cell.source for cell in cells if cell.cell_type == kind]


def solutions(name):
    return SOLUTION.findall("\n".join(sources(name, "markdown")))


@functools.cache
def names_defined_by(name):
    names = {}
    for source in sources(name, "code"):
        exec(source, names)
    return names


def lesson(number):
    return SimpleNamespace(**names_defined_by(LESSONS[number - 1]))


@pytest.fixture(autouse=True)
def shown(monkeypatch):
    """The figures that were shown, in place of a screen."""
    figures = []

    def show():
        figures.append(plt.gcf())
        plt.close("all")

    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", show)
    return figures


def test_the_index_leads_to_every_lesson_and_paper():
    index = "\n".join(sources("index", "markdown"))
    papers = list(FOLDER.parent.glob("paper_reproductions/*.ipynb"))
    assert (len(LESSONS), len(papers)) == (8, 5)
    for name in [*LESSONS, *(f"../paper_reproductions/{path.stem}" for path in papers)]:
        assert f"]({name}.ipynb)" in index


@pytest.mark.parametrize("name", LESSONS)
def test_lesson_has_aims_and_a_solution_to_each_exercise(name):
    prose = "\n".join(sources(name, "markdown"))
    assert "**Aims.**" in prose
    assert prose.count("**Exercise ") == len(solutions(name)) >= 2
    assert all("assert " in solution for solution in solutions(name))


@pytest.mark.parametrize(
    ("name", "number"), [(name, k + 1) for name in LESSONS for k in range(len(solutions(name)))]
)
def test_solution(name, number):
    exec(solutions(name)[number - 1], dict(names_defined_by(name)))


@pytest.mark.parametrize("name", LESSONS)
def test_sliders_draw_at_the_ends_of_their_ranges(name, shown):
    widgets = [getattr(value, "widget", None) for value in names_defined_by(name).values()]
    (widget,) = (widget for widget in widgets if isinstance(widget, interactive))
    ends = [
        (slider.options[0], slider.options[-1])
        if hasattr(slider, "options")
        else (slider.min, slider.max)
        for slider in widget.kwargs_widgets
    ]
    shown.clear()
    for values in itertools.product(*ends):
        widget.f(*values)  # the widget itself would swallow an exception
    assert len(shown) == 2 ** len(ends)
    for figure in shown:
        lines = figure.axes[0].lines
        assert lines and all(np.isfinite(line.get_xydata()).all() for line in lines)


def test_lesson_1_same_final_size_and_different_peaks():
    one = lesson(1)
    exponential, gamma, fixed = map(one.summary, one.runs.values())
    assert 1.9 < fixed["peak"] / exponential["peak"] < 2
    assert exponential["peak"] < gamma["peak"] < fixed["peak"]
    assert exponential["day of peak"] > gamma["day of peak"] > fixed["day of peak"]
    for run in (exponential, gamma, fixed):
        assert run["ever infected"] == pytest.approx(one.final_size, abs=1e-5)


def test_lesson_2_only_upwind_fills_the_empty_lane():
    two = lesson(2)
    ages, smeared = two.upwind(0.1, 0.5, end=3)
    lane = (ages > 3) & (ages < 4)
    assert two.model.simulate(two.start, 3).final.density("I", ages[lane]).max() < 1e-9
    assert two.upwind(0.1, 1, end=3)[1][lane].max() < 1e-9
    assert smeared[lane].min() > 5e-4
    assert two.errors[:-1] / two.errors[1:] == pytest.approx(2, rel=0.03)


def test_lesson_3_incidence_follows_the_line_and_isolation_works():
    three = lesson(3)
    early = (three.run.t > 5) & (three.run.t < 40)
    assert three.incidence[early] == pytest.approx(three.predicted[early], rel=0.02)
    assert three.isolating(1).r0(at=three.everyone) < 1
    assert 1 < three.longest_delay < 4


def test_lesson_4_leaky_floor_and_two_outcomes():
    four = lesson(4)
    waning, leaky = four.curves["waning"], four.curves["leaky"]
    assert leaky[1] < waning[1] and waning[-1] < 1 < 1.9 < min(leaky)
    upper = four.sis().endemic()[1]["I"]
    ends = [four.introduce(share)["I"][-1] for share in (0.05, 0.1, 0.2, 0.3)]
    assert ends == pytest.approx([0, 0, upper, upper], abs=1e-3)
    points = {point.kind: point.value for point in four.diagram.points}
    assert points["fold"] < 3.5 < points["transcritical"]


def test_lesson_5_decay_descent_and_lasting_waves():
    five = lesson(5)
    tops = signal.find_peaks(five.gap)[0][4:]
    slope = np.polyfit(five.times[tops], np.log(five.gap[tops]), 1)[0]
    assert slope == pytest.approx(five.root.real, rel=0.03)
    assert np.all(np.diff(five.functional) < 0)
    assert len(signal.find_peaks(five.far["I"])[0]) >= 3
    swing = {name: np.ptp(run["I"][run.t > 150]) for name, run in five.runs.items()}
    assert swing["exponential"] < 1e-3 and swing["fixed"] > 0.1
    assert np.sum(five.fixed(20).endemic()[0].eigenvalues(7).real > 0) == 2


def test_lesson_5_prints_the_functional_that_it_plots():
    five = lesson(5)
    S, cases = five.endemic["S"], five.endemic.density("I", 0)
    period = stats.gamma(4, scale=0.25)
    # The reproductive value, integrated against the profile, leaves the first moment of survival.
    moment = integrate.quad(lambda a: a * np.exp(-five.mu * a) * period.sf(a), 0, np.inf)[0]
    susceptible, infectious = (x - 1 - np.log(x) for x in (0.6 / S, 5))
    by_hand = S * susceptible + five.beta * S * cases * moment * infectious
    assert five.functional[0] == pytest.approx(by_hand, rel=1e-5)


def test_lesson_6_children_lead_and_the_late_pause_saves_more():
    six = lesson(6)
    prevalence = six.unchecked["I"] / six.sizes
    assert prevalence.argmax(axis=0).argmin() == prevalence.max(axis=0).argmax() == 0
    assert six.outcomes.idxmin().to_dict() == {"infections": "children", "admissions": "elderly"}
    total = six.infections(six.unchecked).sum()
    early, late = (six.infections(six.pause(day)).sum() / total for day in (20, 60))
    assert late < 0.7 and 0.99 < early < 1
    assert 60 < six.unchecked["I"].sum(axis=1).argmax() < 75


def test_lesson_7_residuals_and_the_512_cases():
    seven = lesson(7)
    assert seven.in_bed.sum() == 1559
    assert np.all(seven.fits[1].fun[-3:] < -2)
    for shape, result in seven.fits.items():
        assert np.sum(abs(result.fun) > 2) >= 2
        assert seven.total_ill(shape, *np.exp(result.x)) > 695
        assert seven.intervals(result)[1].max() < 2.5
    assert seven.intervals(seven.fits[4])[0].max() < seven.intervals(seven.fits[1])[0].min()
    assert seven.refits[4].cost < min(result.cost for result in seven.fits.values())
    assert seven.total_ill(4, *seven.best) == pytest.approx(512, rel=0.04)


@pytest.mark.parametrize(
    ("beta", "verdicts"),
    [
        (0.002, ["holds", "corrected", "holds", "holds"]),
        (0.0002, ["holds", "not applicable", "holds", "not applicable"]),
    ],
)
def test_lesson_8_is_a_template_on_both_sides_of_the_threshold(beta, verdicts):
    names = {}
    for source in sources(LESSONS[7], "code"):
        exec(source, names)
        if source.startswith("Lambda ="):
            names["beta"] = beta
    assert [claim.verdict for claim in names["ledger"]] == verdicts
