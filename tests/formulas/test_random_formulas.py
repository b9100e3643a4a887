"""On random models, the formulas have the values that the numerical analyses find."""

import re

import numpy as np
import pytest
from random_models import NAMES, Draw

LEFT_OUT = dict.fromkeys(
    ["groups", "clocks", "feedback", "quantities", "seasons", "campaigns"], False
)
# Each of these refusals has its own test.
REFUSALS = re.compile("no disease-free state|among the healthy|feedback=")


def compare(draw):
    model, f = draw.model, draw.model.formulas()
    healthy = model.disease_free(population=draw.population)
    assert f.value(f.r0, at=healthy) == pytest.approx(model.r0(**draw.setting), rel=1e-8)
    sizes = [f.value(f.disease_free[name], at=healthy) for name in NAMES]
    assert sizes == pytest.approx([healthy[name] for name in NAMES], rel=1e-8, abs=1e-12)
    assert_roots(f, f.characteristic(), healthy)
    for state in model.endemic(population=draw.population):
        for equation in f.equilibrium:
            left, right = (f.value(side, at=state) for side in equation.args)
            assert left == pytest.approx(right, rel=1e-7, abs=1e-12)
        assert_roots(f, f.characteristic(endemic=True), state)


def assert_roots(f, characteristic, state):
    """A root's value is far below those on a small circle about it."""
    roots = state.eigenvalues(3)
    # Everybody leaves at a rate of 0.2 or more, so the transforms converge on the right of that.
    for root in roots[roots.real > -0.19]:
        around = [f.value(characteristic, root + step, state) for step in (1e-3, 1e-3j)]
        assert abs(f.value(characteristic, root, state)) < 1e-3 * np.abs(around).min()


@pytest.mark.filterwarnings("ignore:no characteristic root")
@pytest.mark.parametrize("ages", [False, True])
def test_r0_equilibria_and_roots(ages):
    compared = 0
    for seed in range(16):
        draw = Draw(seed, ages=ages, **LEFT_OUT)
        try:
            draw.model.formulas()
        except ValueError as refusal:
            assert REFUSALS.search(str(refusal)), draw
        else:
            compare(draw)
            compared += 1
    assert compared >= 5
