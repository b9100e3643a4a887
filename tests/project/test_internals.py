"""Only `internals` names a private module of the package. Ruff does the same for attributes."""

import re
from pathlib import Path

TESTS = Path(__file__).parents[1]
PRIVATE = re.compile(r"\bagemodels(\.\w+)*(\.| import (\w+, )*)_[a-z]\w*")


def test_tests_reach_private_code_through_one_helper():
    naming = [path for path in TESTS.rglob("*.py") if PRIVATE.search(path.read_text("utf-8"))]
    assert naming == [TESTS / "internals.py"]
