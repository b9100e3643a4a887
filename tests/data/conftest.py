import ast
import re

import pytest


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def advice():
    """The first value that a message gives for each of some arguments, to pass as it says."""

    def advised(message, *names):
        value = r"\[[^]]*\]|\{[^}]*\}|'[^']*'|\w+"
        found = {name: re.search(rf"\b{name}=({value})", str(message)) for name in names}
        return {name: ast.literal_eval(match[1]) for name, match in found.items()}

    return advised
