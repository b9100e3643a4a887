"""-p values are data of the default's kind."""

import pytest
from nbformat.v4 import new_code_cell, new_notebook

from agemodels._cli.errors import UsageError
from agemodels._cli.parameters import parse_value, read_defaults


@pytest.mark.parametrize(
    ("text", "default", "expected"),
    [
        ("1e-3", 0.1, 0.001),
        ("-2", 0.1, -2.0),
        (" .5", 0.1, 0.5),
        ("1e3", 2, 1000),
        ("false", True, False),
        ("TRUE", False, True),
        ("[3,4]", [0.5], [3.0, 4.0]),
        ("3, 4.5", [0, 1], [3, 4.5]),
        ("((1, 2), (3, 4))", [[0.5]], [[1.0, 2.0], [3.0, 4.0]]),
        ('[true, "a"]', [False, "b"], [True, "a"]),
        ("{'a': 1}", {"a": 0.5}, {"a": 1.0}),
        ("12", "bilinear", "12"),
        ("0.5", None, 0.5),
        ("None", None, None),
    ],
)
def test_values_are_read_as_the_defaults_kind(text, default, expected):
    assert repr(parse_value("x", text, default)) == repr(expected)


@pytest.mark.parametrize(
    ("text", "default"),
    [
        *[(text, 0.1) for text in ("fast", "", "1/70", "0,5", "nan", "NaN", "1e999", "true", "1j")],
        ("9" * 400, 0.1),
        ("float('1')", 0.1),
        ("2.5", 2),
        ("1", True),
        ("3", [1.0]),
        ("[1, 'a']", [1.0]),
        ("[1, 2]", [[1.0]]),
        ("{1, 2}", [1.0]),
        ("[" * 5000, [1.0]),
        ("len('a')", None),
    ],
    ids=lambda value: str(value)[:20],
)
def test_other_values_are_refused_by_name(text, default):
    with pytest.raises(UsageError, match="Parameter 'rate' takes"):
        parse_value("rate", text, default)


def with_parameters_cell(source):
    return new_notebook(cells=[new_code_cell(source, metadata={"tags": ["parameters"]})])


def test_defaults_survive_comments_annotations_and_line_breaks():
    notebook = with_parameters_cell("mu = -0.1  # so R0 = 2\nn: int = 3\nages = (\n 1,\n 2)")
    assert read_defaults(notebook, "p") == {"mu": -0.1, "n": 3, "ages": [1, 2]}


@pytest.mark.parametrize("source", ["mu = 1 / 70", "import os", "a = b = 1", "mu = "])
def test_a_parameters_cell_with_code_is_refused(source):
    with pytest.raises(UsageError, match="name = literal"):
        read_defaults(with_parameters_cell(source), "p")
