"""Life tables and fertility tables, in the layouts of statistical offices, with made-up numbers."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import quad

import agemodels as am

pytestmark = pytest.mark.filterwarnings("error::agemodels.InputWarning")

LIMITS = np.array([0, 1, *range(5, 90, 5)])


def gompertz(age):
    """The cumulative hazard of a population that lives about 80 years."""
    return 3e-4 * np.expm1(0.095 * np.minimum(age, 200))


def life_expectancy(mortality):
    return am.Model(["N"], [am.Inflow("N", 1), am.Death(mortality)]).disease_free()["N"]


def integral(table, end):
    edges = np.union1d([0, end], [age for age in table.ages if age < end])
    return table((edges[1:] + edges[:-1]) / 2) @ np.diff(edges)


def lines(*columns, mark=","):
    return "".join(mark.join(map(str, row)) + "\n" for row in zip(*columns, strict=True))


BANDS = ["<1", *(f"{a}-{b - 1}" for a, b in pairwise(LIMITS[1:])), "85+"]
CHANCES = -np.expm1(-np.diff(gompertz(np.append(LIMITS, np.inf))))


@pytest.mark.parametrize("ages", [LIMITS, BANDS, [f"{age}-" for age in LIMITS]])
@pytest.mark.parametrize(("heading", "per"), [("nqx", 1), ("q(x) per 1000", 1000), ("qx (%)", 100)])
def test_chances_give_the_survival_of_the_table(saved, ages, heading, per):
    path = saved(f"age,lx,{heading}\n" + lines(ages, np.exp(-gompertz(LIMITS)), per * CHANCES))
    table = am.Table.read(path, kind="death chance")
    assert [integral(table, age) for age in LIMITS] == pytest.approx(gompertz(LIMITS), rel=1e-12)
    # Two in five reach the open band, of which the file says only that they die in it.
    remaining = quad(lambda a: np.exp(gompertz(85) - gompertz(a)), 85, 140)[0]
    assert 1 / table(85) == pytest.approx(remaining, rel=0.01)


def test_a_table_of_chances_that_stops_before_all_have_died(saved):
    path = saved("age,qx\n60,0.1\n61,0.2\n62,0.3\n")
    found = am.Table.read(path, kind="death chance")([59, 60, 61.9, 62, 99])
    assert found == pytest.approx(-np.log([1, 0.9, 0.8, 0.7, 0.7]))


def test_single_years_are_steps(saved, advice):
    path = saved("age,mx\n0,0.2\n1,0.01\n2+,0.025\n")
    with pytest.warns(am.InputWarning, match="interpolated") as caught:
        assert am.Table.read(path) == am.Table.read(path, steps=False)
    table = am.Table.read(path, **advice(caught[0].message, "kind"))
    exact = -np.expm1(-0.2) / 0.2 - np.exp(-0.2) * np.expm1(-0.01) / 0.01 + np.exp(-0.21) / 0.025
    assert life_expectancy(table) == pytest.approx(exact)
    assert am.Table.read(path, steps=True) == table


MORTALITY_DATABASE = """\
Nowhere, Death rates (period 1x1), \tLast modified: 3 May 2031;  Methods Protocol: v6 (2017)

  Year   Age    Female      Male     Total
  2030     0    0.0400    0.0500    0.0450
  2030     1    0.3000         .    0.3000
  2030     2    0.0000    0.6000    0.2000
  2030     3+        .         .         .
  2031     0    0.0300    0.0400    0.0350
  2031     1    0.2000    0.4000    0.3000
  2031     2    0.5000    0.7000    0.6000
  2031     3+   0.9000    1.5000    1.2000
"""


def test_the_layout_of_the_human_mortality_database(saved, advice):
    path, options = saved(MORTALITY_DATABASE), {"kind": "death rate"}
    with pytest.raises(ValueError, match="several tables") as error:
        am.Table.read(path, "Female", **options)
    options |= advice(error.value, "where")
    # A last rate of 0 would make the survivors immortal.
    assert am.Table.read(path, "Female", **options)([0, 1, 2, 3]).tolist() == [0.04, 0.3, 0, 0.3]
    with pytest.raises(ValueError, match="line 5") as error:
        am.Table.read(path, "Male", **options)
    table = am.Table.read(path, "Male", **options, **advice(error.value, "skip"))
    assert table([0, 1, 2, 3]).tolist() == [0.05, 0.05, 0.6, 0.6]
    with pytest.warns(am.InputWarning, match="kind='death rate'"):
        am.Table.read(path, "Male", where={"Year": 2031})


def test_a_skipped_chance_does_not_widen_the_band_before(saved):
    table = am.Table.read(saved("age,qx\n0,0.1\n1,n/a\n2,0.3\n"), kind="death chance", skip=3)
    assert table([0, 1, 2]) == pytest.approx(-np.log([0.9, 0.9, 0.7]))


@pytest.mark.parametrize(
    ("text", "first", "end", "children"),
    [
        ("age,asfr\n20,0.1\n21,0.2\n22,0.3\n", 20, 23, 0.6),
        ("AgeStart,ASFR\n15,0.1\n20,0.2\n25,0.3\n", 15, 30, 3),
        ("Year Age ASFR\n2031 12- 0.1\n2031 13 0.2\n2031 14+ 0.3\n", 12, 15, 0.6),
        ("age,births,fertility rate\nUnder 20,9,0.1\n20-24,9,0.2\n25 and over,9,0.3\n", 15, 30, 3),
        ('age,"Births per 1,000 women"\n15-19,100\n20-24,200\n25-29,300\n', 15, 30, 3),
        ("Births per 1,000 women\nage,2031\n15-19,100\n20-24,200\n25-29,300\n", 15, 30, 3),
        ("age;taux\n;(‰)\n15-19;100\n20-24;200\n25-29;300\n", 15, 30, 3),
        ("age,asfr (%)\n15-19,10%\n20-24,20%\n25-29,30%\n", 15, 30, 3),
    ],
)
def test_fertility_has_two_ends(saved, text, first, end, children):
    table = am.Table.read(saved(text), kind="fertility")
    assert table([first - 0.01, first, end - 0.01, end]) == pytest.approx([0, 0.1, 0.3, 0])
    assert integral(table, 80) == pytest.approx(children)


def test_the_end_of_fertility_can_be_given(saved):
    table = am.Table.read(saved("age,asfr\n30-39,0.1\n40+,0.01\n"), kind="fertility", oldest=45)
    assert integral(table, 80) == pytest.approx(1.05)


@pytest.mark.parametrize("kind", ["fertility", "death rate", "death chance"])
def test_a_unit_that_the_file_does_not_give(saved, advice, kind):
    path = saved("age,value\n15,20\n16,80\n")
    with pytest.raises(ValueError, match="reach 80") as error:
        am.Table.read(path, kind=kind)
    rate = am.Table.read(path, kind=kind, **advice(error.value, "per"))(15)
    assert rate == pytest.approx(-np.log(0.98) if kind == "death chance" else 0.02)


def test_a_unit_in_a_title_that_the_values_do_not_bear_out(saved):
    path = saved("Deaths per 100 000\nage,value\n5,0.5\n6,0.4\n")
    with pytest.raises(ValueError, match="per=100000, or per=1 "):
        am.Table.read(path, kind="death rate")
    assert am.Table.read(path, kind="death rate", per=1)(5) == 0.5


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        ("age,qx\n0-4,0.1\n5+,1\n", "death chance"),
        ("x,Probability of dying\n0,0.1\n1,0.2\n", "death chance"),
        ("Age,nMx\n0,0.1\n1,0.2\n", "death rate"),
        ("age,death rate per 1000\n0-4,3\n5+,12\n", "death rate"),
        ("age,ASFR\n15,0.1\n16,0.2\n", "fertility"),
        ("age,fertility\n15-39,0.1\n40+,0.02\n", "fertility"),
    ],
)
def test_a_heading_names_the_kind_to_pass(saved, advice, text, kind):
    with pytest.warns(am.InputWarning) as caught:
        unsaid = am.Table.read(saved(text))
    assert advice(caught[0].message, "kind") == {"kind": kind}
    assert am.Table.read(saved(text), kind=kind) != unsaid


@pytest.mark.parametrize(
    "text",
    ["age,asfr\n15-19,0.1\n20-24,0.2\n", "day,death rate\n0,0.1\n3,0.2\n", "age,Tmx\n0,1\n3,2\n"],
)
def test_no_warning_where_a_kind_would_not_help(saved, text):
    assert am.Table.read(saved(text)).values


@pytest.mark.parametrize(("column", "message"), [("qx", "kind='death chance'"), ("dx", "is mx")])
def test_a_kind_that_the_heading_denies(saved, column, message):
    with pytest.warns(am.InputWarning, match=message):
        am.Table.read(saved("age,qx,dx\n0,0.1,0.1\n1,0.2,0.18\n"), column, kind="death rate")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "death rates"}, "Did you mean 'death rate'"),
        ({"kind": "fertility", "counts": True}, "Leave out"),
        ({"kind": "death rate", "oldest": 90}, r"Fixed\(90\)"),
        ({"kind": "death chance"}, "line 2: the chance of dying is 1"),
        ({"per": 0}, "per is 0"),
        ({"skip": "3"}, "numbers of lines"),
    ],
)
def test_options_that_make_no_sense(saved, options, message):
    with pytest.raises(ValueError, match=message):
        am.Table.read(saved("age,value\n0,1\n1,0.5\n"), **options)


def test_a_chance_on_day_0(saved):
    path = saved("day,chance\n0,0.5\n1,0.25\n2,0.25\n")
    with pytest.warns(am.InputWarning, match="mean 0.75.*mean 0.875.*steps=False"):
        centred = am.Table.read(path, distribution=True)
    assert centred == am.Table.read(path, distribution=True, steps=False)
    assert am.Table.read(path, distribution=True, steps=True)([0.9, 2.9, 3]).tolist() == [
        0.5,
        0.25,
        0,
    ]


def test_a_notebook_shows_the_reading(saved):
    table = am.Table.read(saved("AgeStart,<b>\n15,100\n20,200\n"), kind="fertility", per=1000)
    assert table._repr_html_().endswith(
        "</svg><br>data.csv: '&lt;b&gt;' by 'AgeStart', read as fertility, divided by 1000. Steps "
        "from 15 to 25; beyond the ends, 0 before 15, and 0 from 25 on.</div>"
    )
    shown = (2 * am.Table.read(saved("1,0.5\n3,4\n")))._repr_html_()
    assert (
        "arithmetic. Straight lines from 1 to 3; beyond the ends, 1 before 1, and 8 cont" in shown
    )
    assert am.Table([0], [1])._repr_html_() is None
