"""pyproject.toml, the pinned requirements, environment.yml and the citation say the same thing."""

import re
import tomllib
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet
from packaging.utils import canonicalize_name

import agemodels as am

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
    python, *libraries, from_pip = environment["dependencies"]
    assert environment["name"] == PROJECT["name"]
    assert environment["channels"] == ["conda-forge", "nodefaults"]
    assert re.fullmatch(r"python=(3\.\d+)", python)[1] in SpecifierSet(PROJECT["requires-python"])
    assert from_pip == {"pip": ["-e ."]}
    bounds = {
        canonicalize_name(library.name).removesuffix("-base"): set(library.specifier)
        for library in map(Requirement, libraries)
    }
    for wanted in map(Requirement, PROJECT["dependencies"]):
        assert set(wanted.specifier) <= bounds.pop(wanted.name), wanted
    for_tests = {Requirement(line).name for line in EXTRAS["dev"] + EXTRAS["dask"]}
    assert set(bounds) <= for_tests | {"pip", "dask-core", "distributed"}


def test_the_citation_gives_the_version_and_the_author():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))
    assert citation["version"] == am.__version__
    assert citation["authors"] == PROJECT["authors"]
    assert citation["license"] == PROJECT["license"]
