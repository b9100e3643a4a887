"""Characteristic roots, against Jacobians, delay equations and the solver."""

import math

import numpy as np
import pytest
from analysis_models import (
    assert_same_roots,
    closed,
    fixed_immunity,
    jacobian,
    leaky_vaccine,
    sir,
    vaccinated_sis,
)
from hypothesis import example, given, settings
from hypothesis import strategies as st
from internals import lose_every_root
from matplotlib.figure import Figure
from scipy import integrate, special, stats

import agemodels as am

rates = st.floats(-1.5, 0.5).map(lambda power: 10**power)


def seeded(examples):
    return settings(max_examples=examples, derandomize=True, deadline=None, database=None)


def test_fixed_immunity_reference():
    endemic = fixed_immunity(20).endemic()[0]
    root = complex(0.024483548693843053, 0.23447952734136987)
    assert endemic.eigenvalues(2) == pytest.approx([root, root.conjugate()], abs=1e-11)
    assert not endemic.stable
    assert fixed_immunity(8.3).endemic()[0].stable


@pytest.mark.parametrize("beta", [0.05, 3.0])
def test_no_root_of_a_delay_equation_is_missed(beta):
    # z = β (1 − exp(−2z)) is solved by the branches of Lambert's W. Its root z = 0 is false.
    expected = beta + special.lambertw(-2 * beta * math.exp(-2 * beta), np.arange(-40, 40)) / 2
    found = closed(beta, am.Fixed(2)).disease_free(at={"S": 1}).eigenvalues(40)
    assert len(found) == 40
    assert_same_roots(found[found != 0], expected[np.abs(expected) > 1e-9])


@seeded(25)
@given(st.tuples(*[rates] * 6))
def test_constant_rates_give_the_jacobian(parameters):
    beta, gamma, psi, waning, sigma, death = parameters
    beta *= 5
    model = am.Model(
        ["S", "V", "I"],
        [
            am.Inflow("S", 0.2),
            am.Death(0.05),
            am.Death(death, of="I"),
            am.Infection("S", "I", {"I": beta}, incidence=lambda S, J: S * J / (1 + S + 2 * J)),
            am.Infection("V", "I", {"I": beta}, susceptibility=sigma, among=["S", "V", "I"]),
            am.Transition("I", {"S": 0.3, "V": 0.7}, gamma),
            am.Transition("S", "V", psi),
            am.Transition("V", "S", waning),
        ],
    )

    def field(x):
        S, V, I = x
        first, second = S * beta * I / (1 + S + 2 * beta * I), sigma * V * beta * I / (S + V + I)
        return -0.05 * x + [
            0.2 - first + 0.3 * gamma * I - psi * S + waning * V,
            -second + 0.7 * gamma * I + psi * S - waning * V,
            first + second - (gamma + death) * I,
        ]

    for state in (model.disease_free(), *model.endemic()):
        x = np.array([state[name] for name in "SVI"])
        assert np.abs(field(x)).max() < 1e-11
        assert_same_roots(state.eigenvalues(3), np.linalg.eigvals(jacobian(field, x)), 1e-9)


def erlang_seirs(contact, beta, stays, mu):
    """A model with Erlang waiting times, and the same model as a chain of ordinary equations."""
    flows = [am.Inflow("S", mu), am.Death(mu)]
    flows.append(am.Infection("S", "E", {"I": beta}, contact=contact, among=list("SEIR")))
    for (shape, rate), source, to in zip(stays, "EIR", "IRS", strict=True):
        flows.append(am.Transition(source, to, stats.gamma(shape, scale=1 / rate)))
    speeds = np.concatenate([[0.0], *([rate] * shape for shape, rate in stays)])[:, None]
    infectious = slice(1 + stays[0][0], 1 + stays[0][0] + stays[1][0])

    def field(x):
        x = x.reshape(len(speeds), -1)
        out = speeds * x
        out[0] = x[0] * beta * (contact @ (x[infectious].sum(axis=0) / x.sum(axis=0)))
        change = np.roll(out, 1, axis=0) - out - mu * x
        change[0] += mu
        return change.ravel()

    def stages(state):
        rows, flow = [state["S"]], state.density("E", 0)
        for speed in speeds[1:]:
            rows.append(flow / (speed + mu))
            flow = speed * rows[-1]
        return np.ravel(rows)

    return am.Model(list("SEIR"), flows, groups=len(contact)), field, stages


@seeded(10)
@example(1.0, ((1, 1.0), (1, 1.0), (2, 1.0)), 1)
@given(rates, st.tuples(*[st.tuples(st.integers(1, 5), rates)] * 3), st.integers(1, 3))
def test_erlang_stays_give_the_roots_of_the_chain(beta, stays, groups):
    contact = np.random.default_rng(groups).uniform(0.1, 1, (groups, groups))
    model, field, stages = erlang_seirs(contact, beta, stays, 0.01)
    for state in model.endemic() or [model.disease_free()]:
        assert np.abs(field(stages(state))).max() < 1e-12
        matrix = jacobian(field, stages(state))
        if not state["I"].any() and stays[2][0] > 1:
            # Nothing feeds R here, so its stages are poles of a transform and not roots.
            upstream = len(matrix) - stays[2][0] * groups
            matrix = matrix[:upstream, :upstream]
        expected, found = np.linalg.eigvals(matrix), state.eigenvalues(8)
        assert_same_roots(found, expected, 1e-9)
        assert len(found) == min(8, np.sum(expected.real > state.abscissa))


def test_identical_groups_repeat_their_roots():
    model, field, stages = erlang_seirs(np.ones((4, 4)), 0.2, [(2, 1), (3, 0.5), (2, 0.3)], 0.01)
    (state,) = model.endemic()
    found = state.eigenvalues(10)
    assert len(found) == 10
    assert_same_roots(found, np.linalg.eigvals(jacobian(field, stages(state))))


def test_susceptibility_by_age_matches_two_compartments_in_a_row():
    flows = [*vaccinated_sis(0.6, 0.2, 0.05, 0, 0.1).flows, am.Transition("V", "W", am.Fixed(20))]
    flows.append(am.Infection("W", "I", {"I": 0.6}, susceptibility=0.6))
    (split,) = am.Model(["S", "V", "W", "I"], flows).endemic()
    assert_same_roots(leaky_vaccine().endemic()[0].eigenvalues(9), split.eigenvalues(9))


def test_saturation_enters_by_its_slope():
    (state,) = sir(saturation=lambda u: u / (1 + 30 * u)).endemic()
    cases, S = state.density("I", 0), state["S"]
    root = next(z for z in state.eigenvalues(3) if z.imag > 0)

    def kernel(a):
        return 0.5 * np.exp(-(0.11 + root) * a) / (1 + 30 * cases * math.exp(-0.11 * a)) ** 2

    transform = integrate.quad(kernel, 0, 600, complex_func=True, epsabs=1e-12, limit=200)[0]
    assert abs((root + 0.01) * (1 - S * transform) + cases / S) < 1e-11


def test_a_corner_in_the_saturation():
    (state,) = sir(saturation=lambda u: min(u, 0.002)).endemic()
    cases, S = state.density("I", 0), state["S"]
    corner = math.log(cases / 0.002) / 0.11  # only older cases transmit more when there are more
    for z in state.eigenvalues(3)[1:]:
        transform = 0.5 * np.exp(-(0.11 + z) * corner) / (0.11 + z)
        assert abs((z + 0.01) * (1 - S * transform) + cases / S) < 1e-11


@seeded(12)
@given(rates, rates, rates, st.sampled_from([stats.gamma, stats.weibull_min]), st.floats(1, 4))
def test_r0_the_growth_rate_and_stability_agree(beta, onset, recovery, family, shape):
    infectivity = am.Table([0, 1, 4 / recovery], [0, 2 * beta, 0.5 * beta])
    model = am.Model(
        ["S", "E", "I", "R"],
        [
            am.Inflow("S", 0.02),
            am.Death(0.02),
            am.Infection("S", "E", {"I": infectivity}),
            am.Transition("E", "I", onset),
            am.Transition("I", "R", family(shape, scale=1 / recovery / shape)),
            am.Transition("R", "I", 0.01, new_generation=True),
        ],
    )
    rate, free = model.growth_rate(), model.disease_free()
    assert np.sign(rate) == np.sign(model.r0() - 1)
    assert free.stable == (rate < 0) == (model.endemic() == [])
    assert free.eigenvalues(1)[0] == pytest.approx(max(rate, -0.02), abs=1e-10)


def test_a_simulation_leaves_at_the_predicted_rate():
    model = vaccinated_sis(
        3.5, stats.gamma(3, scale=1 / 3), 0.5, 0.01, am.Table([0, 3], [0.1, 0.22])
    )
    saddle = model.endemic()[0]
    start = {name: lambda a, name=name: saddle.density(name, a) for name in "SVI"}
    start["I"] = lambda a: (1 + 1e-6) * saddle.density("I", a)
    gap = model.simulate(start, [0, 80, 85], rtol=1e-9)["I"] - saddle["I"]
    assert math.log(gap[2] / gap[1]) / 5 == pytest.approx(saddle.eigenvalues(1)[0].real, rel=1e-2)


def test_roots_stop_at_the_abscissa():
    state = sir(0.5, stats.gamma(2, scale=4)).endemic()[0]
    assert -0.26 < state.abscissa < -0.24
    assert len(state.eigenvalues(20)) == 3
    assert sir().endemic()[0].abscissa == -math.inf


def test_a_heavy_tail_may_leave_no_root_at_all():
    flows = [*sir(2, 1).flows, am.Transition("R", "S", stats.lomax(1.5, scale=20))]
    (state,) = am.Model(["S", "I", "R"], flows).endemic()
    with pytest.warns(am.AccuracyWarning, match="abscissa"):
        assert state.eigenvalues(2).size == 0
    assert state.stable


def test_a_loop_of_fixed_stays():
    flows = [*sir(0.01, am.Fixed(3), births=1).flows, am.Transition("R", "I", am.Fixed(4))]
    (state,) = am.Model(["S", "I", "R"], flows).endemic()
    s = state.eigenvalues(4) + 0.01
    pressure = 0.01 * -np.expm1(-3 * s) / (s * -np.expm1(-7 * s))
    assert np.abs(s * (1 - state["S"] * pressure) + 0.01 * state["I"]).max() < 1e-10
    assert state.stable


def test_a_root_that_is_counted_but_not_found_is_reported(monkeypatch):
    lose_every_root(monkeypatch)
    with pytest.warns(am.AccuracyWarning, match="argument principle counts"):
        fixed_immunity().endemic()[0].eigenvalues(2)
    with pytest.warns(am.AccuracyWarning), pytest.raises(ValueError, match="undecided"):
        _ = fixed_immunity().endemic()[0].stable


@pytest.mark.parametrize("n", [0, 2.5, "3"])
def test_the_number_of_roots_is_checked(n):
    with pytest.raises(ValueError, match="number of roots"):
        sir().disease_free().eigenvalues(n)


def test_the_plot_marks_growing_roots_and_whole_pairs():
    state = fixed_immunity().endemic()[0]
    growing, others = state.plot_spectrum(4, Figure().subplots()).collections
    assert np.asarray(growing.get_offsets()) @ [1, 1j] == pytest.approx(state.eigenvalues(2))
    assert len(others.get_offsets()) == 3


@pytest.mark.parametrize(("rate", "delay", "share"), [(441, 10, 0.9), (509, 8.2, 0.999)])
def test_roots_that_line_the_imaginary_axis_are_all_counted(rate, delay, share):
    """They solve z + rate = share · rate · exp(−delay · z), one on each branch of the logarithm."""
    flows = [am.Inflow("A", 1), am.Transition("A", "B", am.Fixed(delay))]
    model = am.Model(["A", "B"], [*flows, am.Transition("B", {"A": share, None: 1 - share}, rate)])
    roots = branches = 2j * math.pi * np.array([0, 1, -1, 2, -2, 3, -3, 4, -4]) / delay
    for _ in range(20):
        roots = branches + np.log(share * rate / (roots + rate)) / delay
    assert model.disease_free().eigenvalues(9) == pytest.approx(roots, abs=1e-9)
