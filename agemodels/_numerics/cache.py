"""Where compiled code is kept, so that it is never stale or damaged.

numba judges its cache by one file, that of the function which Python calls. It overlooks the
functions, constants and layouts in other files that are compiled in. So each version of all those
has a folder of its own, named by their fingerprint, and numba is shown a copy of the one file.

numba also trusts what it reads, and damaged machine code may crash Python or give wrong numbers.
So a checksum is kept beside its files, and they are deleted if they no longer match it.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

import numba
import numpy as np

_PACKAGE = __name__.partition(".")[0]
_VERSIONS_KEPT = 6


def fingerprint(module: str) -> str:
    """A digest of all that the code in `module` can reach by name.

    That is its source and its constants, and likewise those of each of the package's modules from
    which it imports a function or a class, or which it imports whole.
    """
    digest = hashlib.sha256(repr((sys.version, numba.__version__, np.__version__)).encode())
    reached = [module]
    for name in reached:  # The list grows as it is read.
        digest.update(Path(str(sys.modules[name].__file__)).read_bytes())
        for key, value in sorted(vars(sys.modules[name]).items()):
            if key.startswith("__"):
                continue
            digest.update(_as_constant(value))
            is_module = isinstance(value, ModuleType)
            origin = value.__name__ if is_module else str(getattr(value, "__module__", ""))
            if origin.partition(".")[0] == _PACKAGE and origin not in reached:
                reached.append(origin)
    return digest.hexdigest()[:20]


def _as_constant(value: object) -> bytes:
    """What numba would freeze into the code, if anything."""
    if isinstance(value, np.ndarray):
        return repr((value.dtype, value.shape)).encode() + value.tobytes()
    if isinstance(value, tuple):
        return b",".join(map(_as_constant, value))
    return repr(value).encode() if isinstance(value, int | float | str | np.generic) else b""


def place(name: str, version: str, source: bytes) -> Path | None:
    """A copy of `source` in the folder for this version of `name`. None if nowhere is writable.

    Any compiled code that is left for it is intact.
    """
    for root in _roots():
        folder = root / f"{_PACKAGE}-{name}-{version}"
        copy = folder / f"{name}.py"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            if not copy.exists() or copy.read_bytes() != source:
                copy.write_bytes(source)
                _forget_old_versions(root, name)
            if not _is_intact(copy):
                for path in _compiled_files(copy):
                    path.unlink(missing_ok=True)
            os.utime(folder)
        except OSError:
            continue
        return copy
    return None


def record_checksum(copy: Path) -> None:
    """Vouch for the code that numba has just saved for `copy`."""
    with contextlib.suppress(OSError):
        copy.with_name("checksum").write_bytes(_checksum(copy))


def _is_intact(copy: Path) -> bool:
    try:
        return copy.with_name("checksum").read_bytes() == _checksum(copy)
    except OSError:
        return False


def _checksum(copy: Path) -> bytes:
    digest = hashlib.sha256()
    for path in _compiled_files(copy):
        digest.update(path.read_bytes())
    return digest.hexdigest().encode()


def _compiled_files(copy: Path) -> list[Path]:
    """numba's index and data files."""
    return sorted(path for part in _folders(copy.parent) for path in part.rglob("*.nb[ic]"))


def _folders(version: Path) -> list[Path]:
    """Our folder and, under NUMBA_CACHE_DIR, that of numba, whose name begins with ours."""
    return list(version.parent.glob(f"{version.name}*"))


def _roots() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen).absolute()
    with contextlib.suppress(RuntimeError):  # There may be no home folder.
        usual = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        yield Path(usual or Path.home() / ".cache").absolute() / _PACKAGE
    yield Path(__file__).with_name("__pycache__")


def _forget_old_versions(root: Path, name: str) -> None:
    """Keep those that were used last, since several environments may share the cache."""
    with contextlib.suppress(OSError):
        folders = sorted(root.glob(f"{_PACKAGE}-{name}-{'[0-9a-f]' * 20}"), key=os.path.getmtime)
        for old in folders[:-_VERSIONS_KEPT]:
            for folder in _folders(old):
                shutil.rmtree(folder, ignore_errors=True)
