"""A notebook's parameters, and values from ``-p`` and ``-f`` read as data of the same kind."""

import ast
import json
import math
from typing import Any

import yaml
from nbformat import NotebookNode

from agemodels._cli.errors import UsageError
from agemodels._cli.values_file import entries

_KINDS = {
    bool: "true or false",
    int: "a whole number",
    float: "a finite number",
    str: "text",
    list: "a list",
    dict: "a mapping",
    type(None): "a number, a list or quoted text",
}
_YAML_WORDS = {"yes": True, "on": True, "no": False, "off": False, "~": None, "": None}
_UNREADABLE = (ValueError, TypeError, SyntaxError, OverflowError, RecursionError, MemoryError)


def read_defaults(notebook: NotebookNode, paper: str) -> dict[str, Any]:
    """The values in the cell tagged ``parameters``, read without running it."""
    return _read_cell(notebook, paper, "parameters")


def read_injected(notebook: NotebookNode, paper: str) -> dict[str, Any]:
    """The values that an earlier run set, if the notebook is the result of one."""
    return _read_cell(notebook, paper, "injected-parameters")


def _read_cell(notebook: NotebookNode, paper: str, tag: str) -> dict[str, Any]:
    cells = [cell for cell in notebook.cells if tag in cell.metadata.get("tags", [])]
    if len(cells) > 1:
        raise UsageError(f"{paper} may have one cell tagged {tag!r}, and has {len(cells)}.")
    defaults = {}
    try:
        for statement in ast.parse(cells[0].source).body if cells else []:
            match statement:
                case (
                    ast.Assign(targets=[ast.Name(id=name)], value=value)
                    | ast.AnnAssign(target=ast.Name(id=name), value=ast.expr() as value)
                ):
                    defaults[name] = _plain(ast.literal_eval(value))
                case _:
                    raise ValueError(f"line {statement.lineno} is something else")
    except _UNREADABLE as error:
        raise UsageError(
            f"The {tag} cell of {paper} may hold only lines of the form `name = literal`, "
            f"with no arithmetic: {error}"
        ) from None
    return defaults


def parse_value(name: str, given: str | yaml.Node, default: Any) -> Any:
    """Read text or YAML as a value of the same kind as `default`. Nothing is evaluated."""
    if isinstance(given, str) and isinstance(default, str):
        return given
    try:
        value = _literal(given.strip()) if isinstance(given, str) else _from_yaml(given, default)
        return _like(default, _plain(value))
    except _UNREADABLE:
        raise UsageError(
            f"Parameter {name!r} takes {_KINDS[type(default)]}, like its default "
            f"{json.dumps(default)}; got {_quoted(given)}."
        ) from None


def _quoted(given: str | yaml.Node) -> str:
    if isinstance(given, str):
        return repr(given)
    value = repr(given.value) if isinstance(given, yaml.ScalarNode) else f"the {given.id}"
    return f"{value} in line {given.start_mark.line + 1} of the file"


def _from_yaml(node: yaml.Node, default: Any) -> Any:
    """Data, in which a word stays text wherever the default has text alone."""
    if "python/" in node.tag or node.tag.startswith("!"):
        raise ValueError("a tag that asks for an object")
    if not isinstance(node, yaml.ScalarNode):
        items = list(default.values()) if isinstance(default, dict) else default
        alike = isinstance(items, list) and len(set(map(type, items))) == 1
        example = items[0] if alike else None
        if isinstance(node, yaml.MappingNode):
            return {key: _from_yaml(item, example) for key, item in entries(node).items()}
        return [_from_yaml(item, example) for item in node.value]
    is_quoted_text = node.style and not isinstance(default, int | float)
    if is_quoted_text or (isinstance(default, str) and node.value):
        return node.value
    if node.value.lower() in _YAML_WORDS:
        return _YAML_WORDS[node.value.lower()]
    try:
        return _literal(node.value)
    except _UNREADABLE:
        return node.value


def _literal(text: str) -> Any:
    """Data spelt as in JSON or as in Python."""
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    try:
        return json.loads(text)
    except ValueError:
        return ast.literal_eval(text)


def _plain(value: Any) -> Any:
    """`value` as JSON can hold it. papermill would inject a tuple or a set as a string."""
    return json.loads(json.dumps(value, allow_nan=False))


def _like(default: Any, value: Any, *, nested: bool = False) -> Any:
    match default, value:
        case (None, _) | (bool(), bool()) | (str(), str()):
            return value
        case (bool(), _) | (_, bool()):
            pass
        case float(), int() | float():
            return float(value)
        case int(), int() | float() if value == math.floor(value):
            return int(value)
        case int(), float() if nested:
            # Whole numbers in a list, such as ages [0, 5, 20], are seldom counts.
            return value
        case list(), list():
            return [_like_any(default, item) for item in value]
        case dict(), dict():
            return {key: _like_any(list(default.values()), item) for key, item in value.items()}
    raise TypeError("a different kind of value")


def _like_any(examples: list[Any], value: Any) -> Any:
    for example in examples or [None]:
        try:
            return _like(example, value, nested=True)
        except TypeError:
            continue
    raise TypeError("a different kind of entry")
