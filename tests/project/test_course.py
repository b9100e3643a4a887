"""The lessons: their form, their sliders, and what the first eight say of pictures and answers.

nbval compares printed output, but it sees neither figures nor whether the prose is true of them.
"""

import itertools
import re

import nbformat
import numpy as np
import pytest
from internals import copy_notebooks
from ipywidgets import interactive
from lessons import FOLDER, LESSONS, cells, lesson, run, screen, tagged
from scipy import integrate, interpolate, signal, stats

pytestmark = pytest.mark.filterwarnings("error::agemodels.AccuracyWarning")
every_lesson = pytest.mark.parametrize("number", LESSONS)

INDEX = "\n".join(cell.source for cell in nbformat.read(FOLDER / "index.ipynb", 4).cells)
ORDER = [int(number) for number in re.findall(r"^\| \[(\d+)\. ", INDEX, re.MULTILINE)]


def prose(number):
    return "\n".join(cell.source for cell in cells(number) if cell.cell_type == "markdown")


def link(number):
    title = prose(number).splitlines()[0].removeprefix("# ")
    return f"[{title}]({LESSONS[number].name})"


def test_the_index_leads_to_every_lesson_and_paper():
    papers = list(FOLDER.parent.glob("paper_reproductions/*.ipynb"))
    assert list(LESSONS) == ORDER and len(papers) == 5
    for target in [*map(link, LESSONS), *(f"(../paper_reproductions/{p.name})" for p in papers)]:
        assert target in INDEX


def test_each_lesson_leads_to_the_next_in_the_index():
    for number, following in itertools.pairwise(ORDER):
        assert prose(number).endswith(f"[Contents](index.ipynb) · Next: {link(following)}")


@every_lesson
def test_a_lesson_opens_with_aims_and_ends_with_reading(number):
    assert "**Aims.**" in cells(number)[0].source
    last_section = prose(number).rpartition("\n## ")[2]
    assert last_section.startswith("Further reading")
    assert last_section.count("\n- ") >= 3 and "](../docs/" in last_section


@every_lesson
def test_each_exercise_is_followed_by_a_solution_that_no_run_can_unfold(number):
    pairs = [pair for pair in itertools.pairwise(cells(number)) if tagged(pair[1], "solution")]
    assert prose(number).count("**Exercise ") == len(pairs) >= 2
    for k, (question, solution) in enumerate(pairs, start=1):
        assert question.source.startswith(f"**Exercise {k}.**")
        assert "<details>" not in question.source
        assert solution.cell_type == "markdown" and solution.source.startswith("<details>")
        assert solution.source.partition("</details>")[1:] == ("</details>", "")


@every_lesson
def test_each_solution_shows_what_its_code_gives(number):
    solutions = [cell for cell in cells(number) if tagged(cell, "solution")]
    for cell, (text, figures) in zip(solutions, lesson(number).solution_results, strict=True):
        shown = re.findall(r"^```text\n(.*?)^```", cell.source, re.DOTALL | re.MULTILINE)
        assert "".join(shown).split() == text.split(), "run `make refresh`"
        assert cell.source.count("](attachment:") == len(cell.get("attachments", {})) == figures
        assert text or figures


def test_the_handout_neither_holds_nor_promises_solutions(tmp_path, capsys):
    copy_notebooks(FOLDER.parent, tmp_path, solutions=False)
    assert "solutions" not in capsys.readouterr().out
    index = (tmp_path / "notebooks" / "index.ipynb").read_text("utf-8")
    for words in ("**Solution**", "--no-solutions"):
        assert words in INDEX and words not in index
    for path in LESSONS.values():
        handout = (tmp_path / "notebooks" / path.name).read_text("utf-8")
        assert "<summary>Solution" not in handout and "# Your answer" in handout


def test_a_handout_over_a_full_copy_names_the_files_that_hold_solutions(tmp_path, capsys):
    copy_notebooks(FOLDER.parent, tmp_path)
    copy_notebooks(FOLDER.parent, tmp_path, solutions=False)
    warning = capsys.readouterr().out.partition("kept files hold solutions:")[2]
    named = [line.strip() for line in warning.splitlines() if line.startswith("  ")]
    assert named == [str(tmp_path / "notebooks" / path.name) for path in LESSONS.values()]


@every_lesson
def test_solutions_leave_the_lessons_names_alone(number):
    assert lesson(number).rebound == set()


@every_lesson
def test_sliders_draw_at_the_ends_of_their_ranges_after_the_solutions(number):
    widgets = [getattr(value, "widget", None) for value in vars(lesson(number)).values()]
    widgets = [widget for widget in widgets if isinstance(widget, interactive)]
    assert len(widgets) == sum(cell.source.count("@interact") for cell in cells(number)) >= 1
    for widget in widgets:
        ends = [
            (slider.options[0], slider.options[-1])
            if hasattr(slider, "options")
            else (slider.min, slider.max)
            for slider in widget.kwargs_widgets
        ]
        with screen() as figures:
            for values in itertools.product(*ends):
                widget.f(*values)  # the widget itself would swallow an exception
        assert len(figures) == 2 ** len(ends)
        for figure in figures:
            lines = figure.axes[0].lines
            assert lines and all(np.isfinite(line.get_xydata()).all() for line in lines)


def test_lesson_1_same_final_size_and_different_peaks():
    one = lesson(1)
    exponential, gamma, fixed = map(one.summary, one.runs.values())
    assert 1.9 < fixed["peak"] / exponential["peak"] < 2
    assert exponential["peak"] < gamma["peak"] < fixed["peak"]
    assert exponential["day of peak"] > gamma["day of peak"] > fixed["day of peak"]
    for outcome in (exponential, gamma, fixed):
        assert outcome["ever infected"] == pytest.approx(one.final_size, abs=1e-5)


def test_lesson_1_explains_the_letters_in_its_equations():
    one = lesson(1)
    equations = one.sir(one.periods["gamma"])._repr_latex_()
    for symbol in ("J", "u_I"):
        assert symbol in equations.replace("u_{I}", "u_I") and f"${symbol}" in prose(1)


def test_lesson_1_solutions():
    one = lesson(1)
    assert one.in_stages == pytest.approx(one.runs["gamma"]["I"], abs=1e-6)
    usual, erratic = one.both.values()
    assert erratic["peak"] < usual["peak"] and erratic["day of peak"] > usual["day of peak"]
    assert erratic["ever infected"] == pytest.approx(one.final_size, abs=1e-5)


def test_lesson_2_only_upwind_fills_the_empty_lane():
    two = lesson(2)
    ages, smeared = two.upwind(0.1, 0.5, end=3)
    lane = (ages > 3) & (ages < 4)
    assert two.model.simulate(two.start, 3).final.density("I", ages[lane]).max() < 1e-9
    assert two.upwind(0.1, 1, end=3)[1][lane].max() < 1e-9
    assert smeared[lane].min() > 5e-4
    assert two.errors[:-1] / two.errors[1:] == pytest.approx(2, rel=0.03)


def test_lesson_2_leaves_the_empty_lane_white():
    two = lesson(2)
    blank = two.figures[0].axes[0].collections[0].get_array().mask
    lead = two.grid[:, None] - two.early.t
    assert np.array_equal(blank, ((lead > 0) & (lead < 1)) | (lead > 2))


def test_lesson_2_diffusion_spoils_the_profile_and_the_lag_spoils_the_total():
    two = lesson(2)
    courants = np.array(two.courants)
    profile, total = (ax.lines[0].get_ydata() for ax in two.figures[2].axes)
    assert np.all(np.diff(profile) < 0)
    assert total == pytest.approx(4.5 * courants + 1.6 * (1 - courants), abs=0.05)
    assert abs(two.without_lag(0.1) / two.reference - 1) < 1e-3


def test_lesson_2_solutions():
    two = lesson(2)
    assert two.spread(0.1, 0.25) == pytest.approx((3, 0.225))
    assert two.upwind(0.1, 1.2, end=3)[1].min() < -1
    assert two.coarse / two.fine == pytest.approx(4, rel=0.05)


def test_lesson_3_incidence_follows_the_line_and_isolation_works():
    three = lesson(3)
    early = (three.run.t > 5) & (three.run.t < 40)
    assert three.incidence[early] == pytest.approx(three.predicted[early], rel=0.02)
    assert three.isolating(1).r0(at=three.everyone) < 1
    assert 1 < three.longest_delay < 4


def test_lesson_3_solutions():
    three = lesson(3)
    assert three.doubling == pytest.approx(3)
    assert three.limit == pytest.approx(1 / three.before)
    assert (round(three.left_over, 2), round(three.before, 2)) == (1.11, 0.23)


def test_lesson_4_all_or_nothing_and_leaky_share_r0_but_not_their_burden():
    four = lesson(4)
    equation_3 = 4 * (1 - 0.8 * four.rates / (four.mu + four.rates))
    assert four.curves["all-or-nothing"] == pytest.approx(equation_3)
    assert four.curves["leaky"] == pytest.approx(equation_3)
    assert four.curves["waning"][-1] < 4 * (1 - 0.8)
    persisting = (four.rates > 0) & (four.rates < 0.3)
    excess = np.subtract(four.burdens["leaky"], four.burdens["all-or-nothing"])
    assert np.all(excess[persisting] > 0)
    assert four.burdens["leaky"][0] == pytest.approx(1 - 1 / 4)


def test_lesson_4_fading_and_not_the_leak_prevents_elimination():
    four = lesson(4)
    assert four.leaky(0.075, 0.05).r0() == pytest.approx(1)
    assert min(four.by_leak["95% at first, then fading"]) > four.floor > 1.9
    assert four.lasting.r0() == pytest.approx(1, rel=1e-4)


def test_lesson_4_two_outcomes_below_the_threshold():
    four = lesson(4)
    assert [four.endemic_states(sigma) for sigma in (0, 0.2, 1)] == [0, 2, 0]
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


def test_lesson_5_equation_3_is_the_slope_of_the_functional():
    five = lesson(5)
    drawn, measured = five.figures[2].axes[0].lines
    assert np.all(drawn.get_ydata() <= 1e-12)
    assert drawn.get_ydata()[1:-1] == pytest.approx(measured.get_ydata(), abs=3e-5)
    # With S at S* and a skewed profile, the fall is nearly all Jensen's term.
    start = {"S": five.endemic["S"], "I": lambda a: (0.2 + a) * five.endemic.density("I", a)}
    skewed = five.sir.simulate(start, np.linspace(0, 0.5, 11), rtol=1e-9)
    fall = np.diff(five.endemic.lyapunov(skewed)[[0, -1]])
    assert fall == pytest.approx(integrate.simpson(five.derivative(skewed), x=skewed.t), rel=1e-3)


def test_lesson_5_characteristic_equations_have_the_computed_roots():
    five = lesson(5)
    assert five.sides[0] == pytest.approx(five.sides[1], abs=1e-9)
    assert five.tau == pytest.approx(five.hopf.value)
    assert five.smallest == 10


def test_lesson_6_children_lead_and_the_late_pause_saves_more():
    six = lesson(6)
    prevalence = six.unchecked["I"] / six.sizes
    assert prevalence.argmax(axis=0).argmin() == prevalence.max(axis=0).argmax() == 0
    assert six.outcomes.idxmin().to_dict() == {"infections": "children", "admissions": "elderly"}
    total = six.infections(six.unchecked).sum()
    early, late = (six.infections(six.pause(day)).sum() / total for day in (20, 60))
    assert late < 0.7 and 0.99 < early < 1
    assert 60 < six.unchecked["I"].sum(axis=1).argmax() < 75


def test_lesson_6_the_vaccinated_must_stay_in_town():
    six = lesson(6)
    nobody, removed, moved = (six.town().r0(at=state) for state in six.states.values())
    assert removed == pytest.approx(nobody)
    susceptible_share = 1 - six.doses / six.sizes
    assert moved == pytest.approx(max(np.linalg.eigvals(susceptible_share[:, None] * six.by_hand)))
    for state in six.states.values():
        assert six.town().r0(population=state) == pytest.approx(six.town().r0(at=state))


def test_lesson_6_solutions():
    six = lesson(6)
    assert six.by_hand == pytest.approx(six.K)
    assert six.larger["admissions"].idxmin() == "children"
    assert six.larger["infections"]["children"] < six.larger["infections"]["nobody"] / 4
    assert six.z == pytest.approx(six.simulated, abs=1e-4)


def test_lesson_7_the_likelihood_and_its_profile():
    seven = lesson(7)
    fit = seven.fits[1]
    assert seven.log_likelihood(fit.expected) == pytest.approx(fit.log_likelihood)
    along_r = seven.figures[0].axes[0].lines[0].get_ydata()
    assert seven.tried[np.argmax(along_r)] == pytest.approx(3.8)
    at_ends = interpolate.CubicSpline(seven.held, seven.profile)(fit.interval("R"))
    assert at_ends == pytest.approx(fit.log_likelihood - 1.92, abs=0.005)


def test_lesson_7_residuals_and_the_512_cases():
    seven = lesson(7)
    assert seven.in_bed.sum() == 1559
    assert np.all(seven.residuals(seven.fits[1])[-3:] < -2)
    for shape, fit in seven.fits.items():
        assert np.sum(abs(seven.residuals(fit)) > 2) >= 2
        assert seven.total_ill(shape, **fit.values) > 695
        assert fit.interval("period")[1] < 2.5
    assert np.all(np.diff(np.ravel([seven.fits[shape].interval("R") for shape in (4, 2, 1)])) > 0)
    on_the_curve = seven.log_likelihood(seven.curve(4, **seven.best))
    assert on_the_curve > max(fit.log_likelihood for fit in seven.fits.values())
    assert seven.total_ill(4, **seven.best) == pytest.approx(512, rel=0.04)


def test_lesson_7_draws_the_lines_that_it_speaks_of():
    for figure in (lesson(7).figures[k] for k in (1, 3)):
        heights = [set(line.get_ydata()) for line in figure.axes[1].lines]
        assert {-2} in heights and {2} in heights


def test_lesson_7_solutions():
    seven = lesson(7)
    least, most = seven.free.interval("shape")
    assert 1 < least < 3 and most > 5
    assert seven.story["bed"] == pytest.approx(seven.curve(4, **seven.best), abs=1e-2)
    poisson, scattered = seven.fits[1], seven.scattered
    assert np.ptp(scattered.interval("R")) > 2 * np.ptp(poisson.interval("R"))
    assert round(poisson.aic - scattered.aic) == 14
    low, high = scattered.band()
    assert np.flatnonzero((seven.in_bed < low) | (high < seven.in_bed)).tolist() == [13]


ENDEMIC = ["holds", "corrected", "holds", "holds"]
EXTINCT = ["holds", "not applicable", "holds", "not applicable"]


def test_lesson_8_finds_the_planted_slips_and_no_other():
    eight = lesson(8)
    assert [claim.verdict for claim in eight.ledger] == ENDEMIC
    assert all(search.tries - search.outside >= 10 for search in eight.searches.values())
    assert not eight.without_deaths(0.2) and eight.without_deaths(0)
    assert eight.remarks["Discussion"].verdict == "not reproduced"
    assert eight.refutation.found and eight.refutation.parameters["q"] < 0.2


def test_lesson_8_searches_would_catch_a_wrong_threshold(monkeypatch):
    eight = lesson(8)
    for margin, factor in [(eight.dies_out, 0.8), (eight.invades, 1.25)]:
        monkeypatch.setitem(
            margin.__globals__, "printed_r0", lambda f=factor, **v: f * eight.printed_r0(**v)
        )
        assert eight.checks.counterexample(margin, eight.box, budget=30, seed=0).found


@pytest.mark.parametrize(
    ("q", "r0", "verdicts"),
    [(0, None, ENDEMIC), (0.2, 1.06, ENDEMIC), (0.2, 1, EXTINCT), (0, 0.4, EXTINCT)],
)
def test_lesson_8_fails_no_true_theorem_near_or_below_the_threshold(q, r0, verdicts):
    usual = lesson(8)
    factor = 1 if r0 is None else r0 / usual.printed_r0(q=q)
    eight = run(8, solutions=q == 0, q=q, beta=factor * usual.beta, kappa=factor * usual.kappa)
    assert [claim.verdict for claim in eight.ledger] == verdicts
