"""The cache of compiled code, tried on a copy of the package with a tiny function to compile."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from internals import COMPILED_CONSTANTS, cache, jit, steps

import agemodels

PACKAGE = Path(agemodels.__file__).parent
FILES = {
    "__init__.py": "",
    "limits.py": "FACTOR = 2.0\n",
    "layout.py": "from typing import NamedTuple\nclass Pair(NamedTuple):\n a: float\n b: float\n",
    "inner.py": (
        f"from {jit.__name__} import jit\nfrom agemodels.limits import FACTOR\n"
        "@jit\ndef scaled(x):\n return FACTOR * x\n"
    ),
    "outer.py": (
        f"from {jit.__name__} import entry\nfrom agemodels.inner import scaled\n"
        "from agemodels.layout import Pair\n@entry\ndef first(pair):\n return scaled(pair.a)\n"
    ),
}
PROGRAM = (
    "from agemodels.outer import Pair, first\n"
    "print(first(Pair(a=1.0, b=5.0)), sum(first.dispatcher.stats.cache_hits.values()))"
)


@pytest.fixture
def installed(tmp_path):
    folder = Path(jit.__file__).parent
    (copy := tmp_path / folder.relative_to(PACKAGE.parent)).mkdir(parents=True)
    for name in ("__init__.py", "jit.py", "cache.py", "progress.py"):
        shutil.copy(folder / name, copy)
    for name, text in FILES.items():
        (tmp_path / "agemodels" / name).write_text(text)
    return tmp_path


def call(folder, program=PROGRAM, **settings):
    """The result, whether it came from the cache, and what the user was told."""
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= {"XDG_CACHE_HOME": str(folder / "cache"), "PYTHONPATH": str(folder)} | settings
    command = [sys.executable, "-B", "-c", program]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    result, hits = done.stdout.split()
    return float(result), hits == "1", done.stderr


def test_an_upgrade_of_any_file_that_is_compiled_in_takes_effect(installed):
    result, cached, message = call(installed)
    assert (result, cached) == (2, False)
    assert "compiling" in message
    assert call(installed) == (2, True, "")
    for name, old, new, expected in (
        ("limits.py", "2.0", "3.0", 3),
        ("inner.py", "* x", "+ x", 4),
        ("layout.py", "a: float\n b", "b: float\n a", 4),
    ):
        (installed / "agemodels" / name).write_text(FILES[name].replace(old, new))
        assert call(installed)[:2] == (expected, False)


def test_it_works_with_nowhere_to_write(installed):
    # Files stand where the folders would be, which stops a superuser too.
    for name in ("cache", "agemodels/__pycache__", "agemodels/_numerics/__pycache__"):
        (installed / name).touch()
    result, cached, message = call(installed)
    assert (result, cached) == (2, False)
    assert "NUMBA_CACHE_DIR" in message


def zeroed_in_the_middle(content):
    third = len(content) // 3
    return content[:third] + bytes(third) + content[2 * third :]


@pytest.mark.parametrize(
    ("pattern", "damage", "chosen"),
    [
        ("*.nbi", lambda content: content[:40], False),
        ("*.nbc", lambda content: b"", True),
        ("*.nbc", zeroed_in_the_middle, False),
    ],
)
def test_a_damaged_cache_is_compiled_again_once(installed, pattern, damage, chosen):
    settings = {"NUMBA_CACHE_DIR": str(installed / "cache")} if chosen else {}
    call(installed, **settings)
    (path,) = (installed / "cache").rglob(pattern)
    path.write_bytes(damage(path.read_bytes()))
    result, cached, message = call(installed, **settings)
    assert (result, cached) == (2, False)
    assert "compiling" in message
    assert call(installed, **settings) == (2, True, "")


def test_a_full_disk_costs_one_compilation(installed):
    pytest.importorskip("resource")
    # There is room for the source and the index, but not for the machine code.
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))\n"
    result, cached, message = call(installed, limit + PROGRAM)
    assert (result, cached) == (2, False)
    assert message.count("compiling") == message.count("could not save") == 1


def test_each_kind_of_processor_is_told_of_its_own_compilation(installed):
    call(installed)
    assert "compiling" in call(installed, NUMBA_CPU_NAME="generic")[2]
    assert call(installed) == (2, True, "")


def count_and_fail(calls):
    calls[0] += 1
    raise OSError("the function's own")


def test_an_error_of_the_run_is_not_taken_for_one_of_the_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    calls = np.zeros(1)
    with pytest.raises(OSError, match="the function's own"):
        jit.entry(count_and_fail)(calls)
    assert calls[0] == 1


def test_only_the_versions_used_last_are_kept(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    (tmp_path / "agemodels-first-notes").mkdir()
    for version in range(20):
        folder = cache.place("first", f"{version:020x}", b"").parent
        folder.with_name(f"{folder.name}_numba").mkdir()
        os.utime(folder, (version, version))
        cache.place("first", f"{0:020x}", b"")
    kept = {path.name.split("-")[2] for path in tmp_path.iterdir()}
    versions = [f"{version:020x}" for version in (0, 15, 16, 17, 18, 19)]
    assert kept == {"notes", *versions, *(f"{version}_numba" for version in versions)}


@pytest.mark.parametrize(("module", "name", "value"), COMPILED_CONSTANTS)
def test_the_real_fingerprint_reaches_constants_in_other_files(module, name, value, monkeypatch):
    before = cache.fingerprint(steps.__name__)
    monkeypatch.setattr(module, name, value)
    assert cache.fingerprint(steps.__name__) != before
