"""pyproject.toml, the pinned requirements and environment.yml say the same thing."""

import re
import tomllib
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
EXTRAS = PROJECT["optional-dependencies"]


def pins(name):
    return [Requirement(line) for line in (ROOT / name).read_text("utf-8").splitlines()]


@pytest.mark.parametrize("name", ["requirements.txt", "requirements-extras.txt"])
def test_every_requirement_is_an_exact_version_without_an_address(name):
    for pin in pins(name):
        assert pin.url is None
        assert [specifier.operator for specifier in pin.specifier] == ["=="]


@pytest.mark.parametrize(
    ("name", "declared"),
    [
        ("requirements.txt", PROJECT["dependencies"] + EXTRAS["dev"] + EXTRAS["dask"]),
        ("requirements-extras.txt", EXTRAS["book"] + EXTRAS["browser"]),
    ],
)
def test_pins_satisfy_what_is_declared(name, declared):
    for wanted in map(Requirement, declared):
        if wanted.name == PROJECT["name"]:
            continue
        versions = [
            specifier.version
            for pin in pins(name)
            for specifier in pin.specifier
            if canonicalize_name(pin.name) == canonicalize_name(wanted.name)
        ]
        assert versions, f"{wanted.name} is not pinned: run `make pins`"
        assert all(version in wanted.specifier for version in versions), wanted


def test_conda_environment_agrees_with_pyproject():
    environment = yaml.safe_load((ROOT / "environment.yml").read_text("utf-8"))
    python, pip, from_pip = environment["dependencies"]
    assert environment["name"] == PROJECT["name"]
    assert (python, pip) == (f"python{PROJECT['requires-python']}", "pip")
    (project,) = from_pip["pip"]
    assert set(re.fullmatch(r"-e \.\[(.*)\]", project)[1].split(",")) <= set(EXTRAS)
