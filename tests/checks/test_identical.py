import subprocess
import sys

import pytest
import sympy
from sympy.abc import a, b, x

from agemodels import checks

K = sympy.Function("K")


@pytest.mark.parametrize(
    ("printed", "derived", "factor"),
    [
        (1 / (1 + a / b), b / (a + b), 1),
        (sympy.Eq(x + a, b * K(x)), 1 - b * K(x) / (x + a), x + a),
        (0.3 * a, 3 * a / 10, 1),
        (sympy.Symbol("a", positive=True), a, 1),
        (K(a * (b + 1)), K(a * b + a), 1),
        (K(1 / (1 + a / b)), K(b / (a + b)), 1),
        (sympy.Determinant(sympy.Matrix([[a, b], [1, K(x)]])), a * K(x) - b, 1),
        (sympy.sin(x) ** 2, 1 - sympy.cos(x) ** 2, 1),
        (sympy.Matrix([[a * (b + 1), 0]]), sympy.Matrix([[b + 1, 0]]), a),
    ],
)
def test_two_ways_to_write_one_formula_are_proved_equal(printed, derived, factor):
    check = checks.identical(printed, derived, factor)
    assert check.passed and check.proved


@pytest.mark.parametrize(
    ("printed", "derived", "difference"),
    [
        (K(x) / (a + b), K(x) / a, -b * K(x) / (a * (a + b))),
        (K(0), K(x), K(0) - K(x)),
        (2 * a, a, a),
        (K(a / b), K(a), K(a / b) - K(a)),
        (a + 1e-30 * b, a, b / 10**30),
    ],
)
def test_a_difference_is_proved_and_shown(printed, derived, difference):
    check = checks.identical(printed, derived, what="R0")
    assert not check.passed and check.proved
    assert check.difference == difference


def test_a_star_in_the_evidence_is_never_a_product():
    S, V = sympy.symbols("S^* V^0")
    evidence = checks.identical(S**2 * V * a, 0, factor=S * b).evidence
    assert evidence == "Differs from the derived formula times S*·b by S*^2·V⁰·a."


def test_a_difference_that_sympy_cannot_settle_is_no_proof():
    check = checks.identical(sympy.Integral(K(x), (x, 0, a)), sympy.Integral(K(a - x), (x, 0, a)))
    assert not check.passed and not check.proved


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0, a, (a + 1) ** 2 - a**2 - 2 * a - 1), "not 0"),
        ((1 / 3 * a, a / 3), "rounded"),
        (("a", a), "SymPy formulas"),
        ((sympy.Eq(a, a), 0), "SymPy formulas"),
        ((a / 0, a / 0), "undefined"),
        ((sympy.Matrix([a]), a), "one shape"),
    ],
)
def test_what_cannot_be_compared_is_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        checks.identical(*arguments)


def test_sympy_is_not_imported_with_the_package():
    program = "import sys, agemodels; sys.exit('sympy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
