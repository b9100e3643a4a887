"""Each common mistake gets an error that names its cause, as early as it can be known."""

import math
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import agemodels as am
from agemodels import Death, Fixed, Infection, Inflow, Piecewise, Production, Table, Transition

START = {"S": 990, "I": 10}
BAD_NUMBERS = [(-0.1, "negative"), (math.nan, "NaN"), (math.inf, "infinite")]
PLACES = {
    r"rate of Transition\('I', 'R'\)": lambda rate: Transition("I", "R", rate),
    r"rate of Death\(of='I'\)": lambda rate: Death(rate, "I"),
    r"rate of Production\('I', 'R'\)": lambda rate: Production("I", "R", rate),
    r"infectivity by\['I'\] of Infection": lambda rate: Infection("S", "I", {"I": rate}),
    "susceptibility of Infection": lambda rate: infection(susceptibility=rate),
}


def infection(**options):
    return Infection("S", "I", {"I": 5e-4}, **options)


def sir(*extra, groups=None, births=20):
    flows = [infection(), Transition("I", "R", 0.1)]
    flows += [Inflow("S", births), Death(0.02)] if births else []
    return am.Model(["S", "I", "R"], [*flows, *extra], groups)


def refused(message):
    return pytest.raises((ValueError, TypeError), match=message)


@pytest.mark.parametrize(
    "flow",
    [
        Inflow("Ii", 1),
        Death(1, of=["S", "Ii"]),
        Transition("Ii", "R", 1),
        Transition("S", {"R": 0.5, "Ii": 0.5}, 1),
        Production("R", "Ii", 1),
        Infection("S", "I", {"Ii": 1}),
        infection(among=["S", "Ii"]),
    ],
)
def test_misspelt_compartment_in_a_flow(flow):
    with refused(f"{type(flow).__name__}.*unknown compartment 'Ii'. Did you mean 'I'"):
        sir(flow)


@pytest.mark.parametrize(
    "use",
    [
        lambda model: model.simulate({"i": 1}, 1),
        lambda model: model.r0(at={"i": 1}),
        lambda model: model.simulate(START, 1)["i"],
        lambda model: model.simulate(START, 1).density("i", [0]),
        lambda model: model.simulate(START, 1).flow("S", "i"),
        lambda model: model.simulate(START, 1).plot("i"),
        lambda model: model.disease_free()["i"],
    ],
)
def test_misspelt_compartment_in_a_call(use):
    with refused("unknown compartment 'i'. Did you mean 'I'"):
        use(sir())


@pytest.mark.parametrize(
    "use",
    [
        lambda build: am.threshold(build, "birth", (1, 50)),
        lambda build: am.bifurcation(build, "birth", (1, 50)),
        lambda build: am.sweep(build, am.Model.r0, birth=[1, 2]),
    ],
)
def test_misspelt_parameter(use):
    with refused("'birth'. Did you mean 'births'"):
        use(lambda births=20: sir(births=births))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: am.Model(["S", "I", "S"], []), "duplicate name 'S' in compartments"),
        (lambda: sir(groups=["a", "a"]), "duplicate name 'a' in groups"),
        (lambda: sir(Death(1, ["I", "I"])), "duplicate name 'I' in Death"),
        (lambda: am.Model("SIR", []), "list of names"),
        (lambda: am.Model(["S"], Death(1)), "list of flows"),
        (lambda: sir(("S", "I", 0.1)), r"flows\[4\].*am.Inflow"),
        (lambda: sir(Transition("I", {"R": 0.5, "S": 0.4}, 1)), r"Transition\('I'.*sum to 0.9"),
        (lambda: sir(Transition("I", {"R": 1.5, "S": -0.5}, 1)), "share of 'S'.*negative"),
        (lambda: sir(Transition("I", ["R", "S"], 1)), "name: share"),
        (lambda: sir(Inflow({"S": [1, 0.5]}, 1), groups=2), "shares.*group 1 sum to 0.5"),
        (lambda: Piecewise([0, 5, 3], [1, 2]), "edges.*increasing.*3 follows 5"),
        (lambda: Piecewise([0, 5], [1, 2]), "one more edge"),
        (lambda: Table([0, 2, 2], [1, 2, 3]), "ages.*increasing.*2 follows 2"),
        (lambda: Table([0, 2], [1]), "as many values"),
        (lambda: Table([0, 2], {0: 5, 2: 7}), "as many values"),
        (lambda: sir(Death(Table([-1, 2], [1, 1]))), "Death starts at a negative age"),
        (lambda: Fixed(-1), "Fixed.*0 or more"),
        (lambda: sir(Death("0.1")), "rate of Death must be a number"),
        (lambda: sir(Death(lambda t, a: 1)), "rate of Death.*takes one number"),
        (lambda: sir(Inflow("S", math.sin)), "Inflow.*forcing="),
        (lambda: sir(Infection("S", "I", 0.3)), "by of Infection.*as in"),
        (lambda: sir(infection(incidence=lambda s: s)), "incidence.*S and J"),
        (lambda: sir(infection(incidence=lambda s, j: j)), "incidence.*0 when S is 0"),
        (lambda: sir(infection(saturation=lambda u: 1 / (1 + u))), "saturation.*0 when u is 0"),
        (lambda: sir(Death(Fixed(3), forcing=math.cos)), "Fixed.*forcing"),
        (lambda: sir(Death(Fixed(3)), Transition("I", "S", Fixed(3))), "'I' at age 3.*shares"),
    ],
)
def test_malformed_declaration(make, message):
    with refused(message):
        make()


@pytest.mark.parametrize(
    ("flow", "groups", "message"),
    [
        (Death([1, 2]), None, "rate of Death.*no groups"),
        (infection(contact=np.eye(2)), None, "contact matrix.*no groups"),
        (Death([1, 2, 3]), 2, "rate of Death.*3 entries for 2 groups"),
        (Death(np.eye(2)), 2, "rate of Death has the wrong shape"),
        (infection(contact=[1, 2]), 2, "contact matrix.*2 rows of 2"),
        (infection(contact=[[1, 2], [3]]), 2, "contact matrix.*2 rows of 2"),
        (infection(contact=np.eye(3)), 2, "contact matrix.*3 entries for 2 groups"),
        (infection(contact=[[1, -2], [3, 4]]), 2, r"entry \[0\]\[1\].*negative"),
        (Infection("S", "I", {"I": np.ones((2, 3))}), 2, r"by\['I'\].*2 rows of 2"),
        (Death(pd.Series({"yung": 1, "old": 2})), ["young", "old"], "Did you mean 'young'"),
        (Death([1, -2]), ["young", "old"], "Death in group 'old' is negative"),
        (Death(stats.gamma([2, 3])), 2, "one distribution a group"),
    ],
)
def test_wrong_shape_for_the_groups(flow, groups, message):
    with refused(message):
        sir(flow, groups=groups)


@pytest.mark.parametrize(("value", "fault"), BAD_NUMBERS)
def test_bad_number(value, fault):
    places = PLACES | {"rate of Inflow": lambda rate: Inflow("S", rate)}
    for place, flow in places.items():
        with refused(f"{place}.* is {fault}"):
            sir(flow(value))
    with refused(rf"Piecewise values\[1\] is {fault}"):
        Piecewise([0, 1, 2], [1, value])
    with refused(f"Table value at age 4 is {fault}"):
        Table([0, 4], [1, value])
    with refused(f"initial value of 'I' is {fault}"):
        sir().simulate({"I": value}, 10)


@pytest.mark.parametrize(("value", "fault"), BAD_NUMBERS)
@pytest.mark.parametrize("place", PLACES)
def test_rate_that_is_bad_at_some_ages(place, value, fault):
    model = sir(PLACES[place](lambda a: value if 7 < a < 8 else 1e-3))
    for use in (lambda: model.simulate(START, 20), model.r0, model.endemic):
        with refused(f"{place}.* is {fault}.* at age 7"):
            use()


@pytest.mark.parametrize(("value", "fault"), BAD_NUMBERS)
def test_other_functions_that_are_bad_in_places(value, fault):
    with refused(f"initial value of 'I' is {fault}.* at age 7"):
        sir().simulate({"I": lambda a: value if 7 < a < 8 else math.exp(-a)}, 20)
    with refused(f"forcing of Infection.* is {fault}.* at time 7"):
        sir(infection(forcing=lambda t: value if 7 < t < 8 else 1)).simulate(START, 20)
    with refused(f"incidence of Infection.* is {fault}.* at S = "):
        sir(infection(incidence=lambda s, j: s * j if j < 0.05 else value * s)).simulate(START, 50)


@pytest.mark.parametrize(
    "density",
    [lambda a: 1, lambda a: 1 / (1 + a), np.exp, Table([0, 5], [3, 1]), lambda a: np.exp(-a) / a],
)
def test_initial_density_with_infinite_mass(density):
    with refused("initial value of 'I' is a density with infinite mass"):
        sir().simulate({"I": density}, 10)


@pytest.mark.parametrize(
    ("flow", "message"),
    [
        (Transition("I", "R", stats.norm(5, 2)), r"Transition\('I', 'R'\).*mass below zero"),
        (Death(stats.Normal(mu=5, sigma=2)), "Death.*mass below zero"),
        (Death(stats.gamma), "Death.*Give it its parameters"),
        (Death(stats.gamma(-1)), "Death.*invalid parameters"),
        (Death(stats.poisson(3)), "Death.*discrete"),
        (Infection("S", "I", {"I": stats.gamma(2)}), r"infectivity by\['I'\].*dist.pdf"),
        (infection(susceptibility=stats.gamma(2)), "susceptibility.*waiting time"),
        (Production("I", "R", Fixed(2)), "Production.*waiting time"),
    ],
)
def test_misused_distribution(flow, message):
    with refused(message):
        sir(flow)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((START, [0, 5, 3]), "times t.*increasing.*3 follows 5"),
        ((START, [-1, 5]), "times t.*0 or more"),
        ((START, math.inf), "end time t"),
        ((START, 10, 0), "rtol"),
        (([990, 10, 0], 10), "initial must map compartments"),
        (({"S": [1, 2]}, 10), "initial value of 'S'.*no groups"),
        (({"I": stats.gamma(2)}, 10), "initial value of 'I' is a distribution"),
    ],
)
def test_bad_request_to_simulate(arguments, message):
    with refused(message):
        sir().simulate(*arguments)


@pytest.mark.parametrize("analysis", ["r0", "next_generation", "growth_rate", "disease_free"])
def test_no_births_and_no_population(analysis):
    with refused("at="):
        getattr(sir(births=0), analysis)()


@pytest.mark.parametrize("analysis", ["r0", "growth_rate", "disease_free", "endemic"])
def test_analysis_of_a_forced_model(analysis):
    with refused("Infection.*forcing=.*time-invariant"):
        getattr(sir(infection(forcing=lambda t: 1 + math.cos(t))), analysis)()


@pytest.mark.parametrize(
    "flows",
    [
        [Production("N", "N", 5)],
        # N' = N², which is infinite at t = 1.
        [Infection("N", "M", {"N": 1}), Transition("M", "N", 100), Production("M", "N", 100)],
    ],
)
def test_solution_that_blows_up(flows):
    with pytest.raises((ValueError, ArithmeticError), match="blows up"):
        am.Model(["N", "M"], flows).simulate({"N": 1}, 1000)


@pytest.mark.parametrize(
    "use",
    [
        lambda run: sir(groups=10**9),
        lambda run: sir().simulate(START, range(10**10)),
        lambda run: run.density("I", np.broadcast_to(1.0, 10**9)),
    ],
)
def test_request_too_large_for_memory(use):
    run = sir().simulate(START, 10)
    tracemalloc.start()
    try:
        with pytest.raises((ValueError, MemoryError), match=r"limit (of|is) \d"):
            use(run)
        assert tracemalloc.get_traced_memory()[1] < 1e7
    finally:
        tracemalloc.stop()


def test_pressure_divided_by_an_empty_crowd():
    with refused("among"):
        am.Model(["S", "I", "R"], [infection(among=["R"])]).simulate(START, 1)
