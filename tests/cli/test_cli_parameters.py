"""Values from -p and -f are data of the default's kind."""

import pytest
from internals import UsageError, parse_value, read_defaults, read_values
from nbformat.v4 import new_code_cell, new_notebook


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


def from_file(tmp_path, text, default, encoding="utf-8"):
    (tmp_path / "values.yaml").write_text(text, encoding)
    return parse_value("x", read_values(tmp_path / "values.yaml")["x"], default)


@pytest.mark.parametrize(
    ("text", "default", "expected"),
    [
        ("x: 1e-2  # a day", 0.1, 0.01),
        ("x: 1E3", 2, 1000),
        ("x: '3'", 2, 3),
        ("x: no", True, False),
        ("x: no", "bilinear", "no"),
        ("x: 1.10", "a", "1.10"),
        ("x: [no, 12]", ["a"], ["no", "12"]),
        ("x:\n- [1e-2, 2]\n- [3, .5]", [[0.5]], [[0.01, 2.0], [3.0, 0.5]]),
        ("x: {on: 1e-2}", {"a": 0.5}, {"on": 0.01}),
        ("y: &rate 2e-1\nx: *rate", 0.1, 0.2),
        ("x: null", None, None),
        ('{"x": 1e-2}', 0.1, 0.01),
    ],
)
def test_values_in_yaml_are_read_as_the_defaults_kind(tmp_path, text, default, expected):
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        assert repr(from_file(tmp_path, text, default, encoding)) == repr(expected)


@pytest.mark.parametrize(
    ("text", "default", "message"),
    [
        *[(f"x: {x}", 0.1, "finite.*line 1") for x in ("010", "1:30", "1/70", ".nan", "", "0,5")],
        ("x: [1]", "a", "takes text"),
        ("x: !!python/tuple [1]", [1.0], "takes a list"),
        ("x: &a [*a]", [1.0], "takes a list"),
        ("x: 1\nx: 2", 0.1, "again in line 2"),
        ("x = 1", 0.1, "name: value"),
        ("", 0.1, "name: value"),
        ("x: [1", [1.0], "not valid YAML"),
    ],
)
def test_yaml_that_could_mislead_is_refused(tmp_path, text, default, message):
    with pytest.raises(UsageError, match=message):
        from_file(tmp_path, text, default)
