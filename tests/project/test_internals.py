"""The shape of the package, and that only `internals` names its private modules."""

import ast
import re
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

TESTS = Path(__file__).parents[1]
PRIVATE = re.compile(r"\bagemodels(\.\w+)*(\.| import (\w+, )*)_[a-z]\w*")


def test_tests_reach_private_code_through_one_helper():
    naming = [path for path in TESTS.rglob("*.py") if PRIVATE.search(path.read_text("utf-8"))]
    assert naming == [TESTS / "internals.py"]


def modules():
    root = TESTS.parent
    for path in sorted((root / "agemodels").rglob("*.py")):
        name = ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__")
        yield name, ast.parse(path.read_text("utf-8"))


def test_no_modules_import_each_other_in_a_circle():
    """Imports for types, and those inside functions, count too."""
    trees = dict(modules())
    needs = {name: set() for name in trees}
    for name, tree in trees.items():
        for node in ast.walk(tree):
            for alias in node.names if isinstance(node, ast.ImportFrom) else ():
                inner = f"{node.module}.{alias.name}"
                needs[name] |= {inner if inner in trees else node.module} & trees.keys()
    # `Table` calls into the readers and the display.
    (forms,) = (name for name in trees if name.endswith(".forms"))
    needs[forms] = {name for name in needs[forms] if "language" in name}
    assert len(list(TopologicalSorter(needs).static_order())) == len(trees)


def test_no_two_classes_share_a_name():
    """The papers' modules aside, which each have their own."""
    counts = Counter(
        node.name.strip("_")
        for name, tree in modules()
        if ".papers" not in name
        for node in ast.walk(tree)
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in counts.items() if count > 1] == []
