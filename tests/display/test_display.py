"""A model's typeset equations and its flow diagram say what its flows say."""

import itertools
import pickle
import re

import matplotlib.pyplot as plt
import pytest
from display_models import AWKWARD, MODELS
from internals import arrows_of, number, text

import agemodels as am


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
        ("feedback", r"\frac{dI}{dt}=\psi_{2}(I)J_{1}S-\psi_{1}(S,I)\cdot0.25I"),
        ("feedback", r"\frac{dV}{dt}=\piI-J_{2}V"),
        ("host age", r"u_{V}(t,1^+)=u_{V}(t,1^-)+0.6u_{S}(t,1^-)"),
        ("host age", r"u_{S}(t,1^+)=0.4u_{S}(t,1^-)"),
        ("host age", r"u_{I}(t,0)=0"),
        ("host age", r"J_{b}=\sum_d\frac{c_{bd}}{N_{d}}\int_{\text{band}d}9u_{I}da"),
        ("travel and pulses", r"S_{k}(t^+)=(1-0.4)S_{k}(t^-)\quad\text{at}t=2,4,\ldots"),
        (
            "travel and pulses",
            r"(\partial_t+\partial_a)u_{I,k}=\sum_jm_{kj}u_{I,j}-(\textstyle\sum_jm_{jk}+1)u_{I,k}",
        ),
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
    assert arrows_of(model) == [
        (None, "S", "entry or exit", "$5$"),
        ("S", "I", "infection", "by W"),
        ("I", "S", "transition", r"$0.75\ \mathrm{at}\ a = 3$"),
        ("I", None, "entry or exit", r"$0.25\ \mathrm{at}\ a = 3$"),
        ("I", "W", "production", "$2$"),
    ]


def test_arrows_carry_labels_feedbacks_and_kept_ages():
    def labels(name):
        arrows = arrows_of(MODELS[name])
        return {(arrow.source, arrow.target): arrow.label for arrow in arrows}

    assert labels("feedback")["I", "V"] == r"$\pi$"
    assert labels("feedback")["V", None] == "$kSV$"
    assert labels("feedback")["S", "I"] == "$\\psi_{2}(I)$\nby V"
    assert labels("host age")["I", "V"] == "$5$\nsame age"
    assert ("S", "S") not in labels("host age")
    assert labels("travel and pulses")["S", "S"] == "$m_{kj}$"


def test_a_greek_label_is_the_rates_letter_in_the_equations():
    flows = [
        am.Transition("V", "S", lambda a: a, label=r"\alpha(b)"),
        am.Transition("S", "V", lambda a: 2 * a, label=r"\nu_2(a)"),
        am.Death(lambda a: 3 * a, label="old age"),
    ]
    equations = am.Model(["S", "V"], flows)._repr_latex_()
    assert all(symbol in equations for symbol in (r"\alpha(a)", r"{\nu_2}(a)", r"\mu(a)"))
    assert r"\gamma" not in equations


def test_a_label_on_a_constant_shows_with_its_value_and_no_two_rates_share_a_symbol():
    flows = [
        am.Inflow("S", 20, label="A"),
        am.Death(0.02, of="S", label=r"\mu"),
        am.Death(0.02, of="I", label="μ"),
        am.Death(lambda a: a, of="E"),
        am.Infection("S", "E", {"E": 0.1, "I": 0.3}, label=r"\beta_E, \beta_I"),
        am.Transition("E", "I", 0.5, label="k"),
        am.Transition("I", "S", 0.25, label="k"),
    ]
    latex = re.sub(
        r"\\[, ]|\\big[lr]|\\\\|\\quad|[&\s]", "", am.Model([*"SEI"], flows)._repr_latex_()
    )
    assert r"\frac{dS}{dt}=A+k_{2}I-(\mu+J)S" in latex
    assert r"-(\mu_{1}(a)+k_{1})u_{E}" in latex
    assert r"J={\beta_E}E+{\beta_I}I" in latex
    assert r"A=20,\mu=0.02,{\beta_E}=0.1,{\beta_I}=0.3,k_{1}=0.5,k_{2}=0.25" in latex


def test_a_label_that_cannot_be_typeset_names_its_flow():
    with pytest.raises(ValueError, match=r"label .* of Death cannot be typeset"):
        am.Model(["S"], [am.Death(1, label=r"\nosuch")]).plot()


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
