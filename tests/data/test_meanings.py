"""Files that read cleanly, but may mean something else: each warning, and that its advice works."""

import warnings

import numpy as np
import pytest

import agemodels as am

pytestmark = pytest.mark.filterwarnings("error::agemodels.InputWarning")

LIMITS, RATES = [0, 1, 5, 30, 70], [0.03, 0.003, 0.002, 0.01, 0.15]
ABRIDGED = "age,mx\n" + "".join(f"{a},{m}\n" for a, m in zip(LIMITS, RATES, strict=True))
SERIAL = "day,chance\n2,0.25\n3,0.5\n4,0.125\n5,0.125\n"


def life_expectancy(*deaths):
    return am.Model(["N"], [am.Inflow("N", 1), *deaths]).disease_free()["N"]


def exact_life_expectancy(limits, rates):
    dying = -np.expm1(-np.diff(limits) * rates)
    return np.sum(np.cumprod([1, *(1 - dying[:-1])]) * dying / rates)


def r0(infectivity):
    flows = [am.Infection("S", "I", by={"I": infectivity}), am.Transition("I", None, am.Fixed(14))]
    return am.Model(["S", "I"], flows).r0(at={"S": 1})


def test_an_abridged_life_table(saved):
    with pytest.warns(am.InputWarning, match="steps=True") as caught:
        assert am.Table.read(saved(ABRIDGED)) == am.Table.read(saved(ABRIDGED), steps=False)
    assert caught[0].filename == __file__
    found = life_expectancy(am.Death(am.Table.read(saved(ABRIDGED), steps=True)))
    assert found == pytest.approx(exact_life_expectancy([*LIMITS, np.inf], np.array(RATES)))


def test_a_life_table_that_ends(saved):
    table = am.Table.read(saved("age,mx\n0-49,0.004\n50-79,0.05\n"))
    with pytest.warns(am.InputWarning, match=r"0 from age 80 on.*Fixed\(80\)"):
        am.Model(["N"], [am.Death(table)])
    found = life_expectancy(am.Death(table), am.Death(am.Fixed(80)))
    assert found == pytest.approx(exact_life_expectancy([0, 50, 80], np.array([0.004, 0.05])))
    am.Model(["I", "R"], [am.Death(table, of="I"), am.Transition("I", "R", 0.1)])


def test_a_life_table_whose_clock_restarts(saved):
    table = am.Table.read(saved(ABRIDGED), steps=True)
    with pytest.warns(am.InputWarning, match="Transition.'S', 'V'.*data.csv.*keep_age=True"):
        am.Model(["S", "V"], [am.Death(1.1 * table), am.Transition("S", "V", 0.05)])
    am.Model(["S", "V"], [am.Death(table), am.Transition("S", "V", 0.05, keep_age=True)])
    am.Model(["S", "V"], [am.Death(table, of="V"), am.Transition("S", "V", 0.05)])
    copy = am.Table(table.ages, table.values, steps=table.steps)
    am.Model(["S", "V"], [am.Death(copy), am.Transition("S", "V", 0.05)])


def test_a_daily_serial_interval(saved):
    with pytest.warns(am.InputWarning, match="sum to 1.*distribution=True"):
        rate = am.Table.read(saved(SERIAL))
    assert rate == am.Table.read(saved(SERIAL), distribution=False)
    density = am.Table.read(saved(SERIAL), distribution=True)
    assert r0(density) == pytest.approx(1)
    assert r0(lambda a: a * density(a)) == pytest.approx(3.125)  # the mean is kept
    assert r0(np.float64(2.5) * density) == r0(density / 0.4) == pytest.approx(2.5)
    with pytest.warns(am.InputWarning, match="sum to 1.*end the Table with a 0"):
        r0(am.Table(rate.ages, rate.values))
    assert r0(am.Table(range(1, 7), [0, *rate.values, 0])) == pytest.approx(1)


def test_a_distribution_that_ends_in_zeros_needs_no_warning(saved):
    assert r0(am.Table.read(saved("day,p\n0,0\n1,0.75\n2,0.25\n3,0\n"))) == pytest.approx(1)


def test_a_distribution_in_bands_or_as_counts(saved):
    assert r0(am.Table.read(saved("days,n\n0-1,30\n2-5,90\n"), distribution=True)) == pytest.approx(
        1
    )


def test_scaling_a_piecewise():
    assert (3 * am.Piecewise([0, 1, 3], [2, lambda a: a]))([0.5, 2, 4]).tolist() == [6, 6, 0]
    with pytest.raises(ValueError, match="factor of a Table is negative"):
        -1 * am.Table([0], [1])


def test_row_numbers_that_may_be_the_ages(saved):
    path = saved(",jour,taux\n0,0,5\n1,3,6\n2,7,2\n")
    with pytest.warns(am.InputWarning, match="ages='jour' or ages=0"):
        assert am.Table.read(path, "taux") == am.Table.read(path, "taux", ages=0)
    assert am.Table.read(path, ages="jour") == am.Table([0, 3, 7], [5, 6, 2])
    by_sex = saved(",men,women\n0,0.1,0.2\n1,0.3,0.4\n")
    assert am.Table.read(by_sex, "women") == am.Table([0, 1], [0.2, 0.4])


def test_several_tables_in_one_file(saved):
    rows = [
        f"{sex},{year},{age},{year - 2000 + age}{len(sex)}\n"
        for sex in ("men", "Total")
        for year in (2010, 2020)
        for age in (0, 2)
    ]
    path = saved("sex,year,age,rate\n" + "".join(rows))
    with pytest.raises(ValueError, match="several tables.*where={'sex': 'men', 'year': '2010'}"):
        am.Table.read(path)
    assert am.Table.read(path, where={"sex": "men", "year": "2010"}).values == (103, 123)
    assert am.Table.read(path, where={"sex": "Total", "year": 2020}).values == (205, 225)
    with pytest.raises(ValueError, match="unknown year '2015'.*2010, 2020"):
        am.Table.read(path, where={"year": 2015})


def test_contacts_in_several_places(saved):
    pairs = [(k, j) for k in "ab" for j in "ab"]
    lines = [
        f"{p},{k},{j},{n + len(p)}\n" for p in ("home", "school") for n, (k, j) in enumerate(pairs)
    ]
    path = saved("place,from,to,n\n" + "".join(lines))
    with pytest.raises(ValueError, match="one for each place.*where="):
        am.read_contacts(path)
    assert am.read_contacts(path, where={"place": "school"}).values.tolist() == [[6, 7], [8, 9]]


@pytest.mark.parametrize("groups", [3, 8, 16])
def test_noise_is_seldom_taken_for_a_transposition(groups):
    rng, accused = np.random.default_rng(1), 0
    for _ in range(100):
        sizes, meetings = rng.uniform(40, 60, groups), rng.uniform(1, 9, (groups, groups))
        contact = (meetings + meetings.T) / sizes[:, None] * rng.lognormal(0, 0.2, meetings.shape)
        try:
            with warnings.catch_warnings(action="ignore"):
                am.check_reciprocity(contact, sizes)
        except ValueError as error:
            accused += "transposed" in str(error)
    assert accused <= 1


def test_a_slightly_better_transpose_decides_nothing():
    with pytest.warns(am.InputWarning, match="cannot tell"):
        assert am.check_reciprocity([[9, 3], [3.1, 5]], [48, 52]) < 0.1
    with pytest.raises(ValueError, match="transposed"):
        am.check_reciprocity([[9, 2.1], [5.8, 5]], [25, 75])
