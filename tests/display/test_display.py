"""A model's typeset equations and its flow diagram say what its flows say."""

import itertools
import pickle
import re

import matplotlib.pyplot as plt
import pytest
from display_models import AWKWARD, MODELS

import agemodels as am
from agemodels._display.diagram import arrows_of
from agemodels._display.notation import number, text


def lines(name):
    """The rows of the equations, without spacing or alignment."""
    rows = re.split(r"\\\\(?:\[8pt\])?\n", MODELS[name]._repr_latex_())
    return [re.sub(r"\\,|\\big[lr]|\\(begin|end)\{aligned\}|\$\$|[&\s]", "", row) for row in rows]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_constant_rates_give_odes_and_others_give_pdes():
    assert lines("svir")[:7] == [
        r"\frac{dS}{dt}=20+\int_0^\infty\gamma(a)u_{V}da-(0.02+0.03+J)S",
        r"(\partial_t+\partial_a)u_{V}=-(0.02+\gamma(a))u_{V}",
        r"u_{V}(t,0)=0.03S",
        r"(\partial_t+\partial_a)u_{I}=-(0.02+0.1)u_{I}",
        r"u_{I}(t,0)=JS",
        r"\frac{dR}{dt}=0.1I-0.02R",
        r"J=\int_0^\infty\beta(a)u_{I}da",
    ]


@pytest.mark.parametrize(
    ("name", "row"),
    [
        ("lotka", r"u_{N}(t,0)=\int_0^\infty\rho(a)u_{N}da"),
        ("sis", r"N=S+I"),
        ("fixed", r"\frac{dS}{dt}=20+u_{R}(t,10)-(0.02+\phi(t)J)S"),
        ("fixed", r"u_{R}(t,0)=0.9\cdot0.25I"),
        ("relapse", r"\frac{dS}{dt}=20-f(S,J)-0.02S"),
        ("relapse", r"J=\int_0^\infty\beta(a)g(u_{I})da"),
        ("leaky", r"(\partial_t+\partial_a)u_{V}=-(0.02+\sigma(a)f(W,J_{2})/W+0.1)u_{V}"),
        ("groups", r"J_{1,k}=\sum_j\frac{c_{kj}}{N_{j}}\int_0^\infty\beta_{1,j}(a)u_{I,j}da"),
        ("groups", r"J_{2,k}=\sum_j\int_0^\infty\beta_{2,kj}(a)u_{I,j}da"),
    ],
)
def test_each_feature_is_typeset(name, row):
    assert row in lines(name)


@pytest.mark.parametrize("name", MODELS)
def test_latex_is_well_formed_and_repeatable(name):
    latex = MODELS[name]._repr_latex_()
    bare = re.sub(r"\\[\\{}$%#&_]", "", latex[2:-2])
    depths = list(itertools.accumulate((c == "{") - (c == "}") for c in bare))
    assert min(depths) == depths[-1] == 0
    assert not set(bare) & set("$%#")
    assert latex.count(r"\end{") == latex.count(r"\begin{")
    assert pickle.loads(pickle.dumps(MODELS[name]))._repr_latex_() == latex


def test_names_stay_text():
    assert text("a$b_\\x\n") == r"\text{a}\$\text{b}\_{\backslash}\text{x }"
    assert "<b>" not in MODELS["awkward"]._repr_latex_()
    drawn = {label.get_text(): label for label in MODELS["awkward"].plot().texts}
    assert not any(drawn[name].get_parse_math() for name in AWKWARD)


def test_numbers():
    values = [0.25, 1 / 3, 12345.6, 1e-5, 2.5e9]
    assert list(map(number, values)) == ["0.25", "0.3333", "12346", "10^{-5}", r"2.5{\times}10^{9}"]


def test_arrows_are_the_flows_that_carry_something():
    flows = [
        am.Inflow("S", 5),
        am.Infection("S", "I", {"W": 1}),
        am.Transition("I", {"S": 0.75, None: 0.25}, am.Fixed(3)),
        am.Production("I", "W", 2),
        am.Transition("W", "S", 0),
    ]
    model = am.Model(["S", "I", "W"], flows)
    assert arrows_of(model._system, model.flows) == [
        (None, "S", "entry or exit", "$5$"),
        ("S", "I", "infection", "by W"),
        ("I", "S", "transition", r"$0.75\ \mathrm{at}\ a = 3$"),
        ("I", None, "entry or exit", r"$0.25\ \mathrm{at}\ a = 3$"),
        ("I", "W", "production", "$2$"),
    ]


@pytest.mark.parametrize("name", MODELS)
def test_no_label_covers_another_or_leaves_the_figure(name):
    ax = MODELS[name].plot()
    ax.figure.canvas.draw()
    boxes = [label.get_window_extent() for label in ax.texts]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert all(ax.figure.bbox.contains(*corner) for box in boxes for corner in box.corners())


def test_a_model_without_flows_is_drawn_on_given_axes():
    ax = plt.subplots(1, 2)[1][1]
    assert am.Model(["A", "B"], []).plot(ax) is ax
    assert [label.get_text() for label in ax.texts] == ["A", "B"]
