"""Compile the solver ahead of its first use: at installation, or before notebooks are run."""

from agemodels import Infection, Model, Piecewise


def warm_up() -> None:
    """Reach every compiled entry. With a filled cache this only loads them."""
    infection = Infection("S", "I", {"I": 1}, saturation=lambda u: u / (1 + u))
    run = Model(["S", "I"], [infection]).simulate({"S": 1, "I": Piecewise([0, 1], [1])}, 0.1)
    run.final.density("I", [0.5])
    Model(["S"], []).simulate({"S": 1}, 1)
    Model(["S"], []).sample({"S": 1}, 1)


if __name__ == "__main__":
    warm_up()
