"""How numerical code runs: kernels cached on disk and free of the GIL, BLAS on one core."""

import ast
import hashlib
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from threadpoolctl import ThreadpoolController

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering sums lets loops vectorise. Infinities and NaN keep their meaning.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}
_CONFIG: Any = numba.config


def kernel(function: Function) -> Function:
    """Compile a function of numbers and arrays on its first call."""
    options: dict[str, Any] = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}
    folder = _cache_folder(function.__module__)
    # numba reads this setting as it decorates. The program's own functions keep theirs.
    own, _CONFIG.CACHE_DIR = _CONFIG.CACHE_DIR, folder
    try:
        return cast(Function, numba.njit(cache=bool(folder), **options)(function))
    finally:
        _CONFIG.CACHE_DIR = own


def one_thread(function: Function) -> Function:
    """Keep BLAS to one core during a call. At these sizes more only wait for each other."""

    @wraps(function)
    def limited(*args: Any, **kwargs: Any) -> Any:
        with _libraries().limit(limits=1, user_api="blas"):
            return function(*args, **kwargs)

    return cast(Function, limited)


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


@cache
def _cache_folder(module: str) -> str:
    """A folder for this version of a module's kernels alone. Empty if none can be written.

    numba checks only a kernel's own file, though it compiles in those of others, and an exit
    while it saves can leave a new index beside an old kernel. Neither matters in a new folder.
    It also ignores a cache that it cannot write to, so such a one is copied.
    """
    source = Path(str(sys.modules[module].__file__))
    name = Path(f"kernels-{source.stem}-{_hash(os.fsencode(source))}", _digest(module))
    passed: list[Path] = []
    for folder in (root / name for root in _cache_roots(source)):
        with suppress(OSError):
            if not folder.is_dir():
                folder.mkdir(parents=True, exist_ok=True)
                for earlier in set(folder.parent.iterdir()) - {folder}:
                    shutil.rmtree(earlier, ignore_errors=True)
                for file in (file for other in passed for file in other.glob("*/*.nb[ci]")):
                    (folder / file.parent.name).mkdir(exist_ok=True)
                    shutil.copyfile(file, folder / file.parent.name / file.name)
            if all(os.access(each, os.W_OK) for each in (folder, *folder.iterdir())):
                return str(folder)
        passed += [folder] if os.access(folder, os.R_OK) else []
    return ""


def _cache_roots(source: Path) -> Iterator[Path]:
    if _CONFIG.CACHE_DIR:
        yield Path(_CONFIG.CACHE_DIR)
    yield source.parent / "__pycache__"
    yield Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "nfisam_ros")
    with suppress(OSError):  # A container's user may have no home.
        yield Path(_scratch().name)


@cache
def _scratch() -> "tempfile.TemporaryDirectory[str]":
    return tempfile.TemporaryDirectory(prefix="nfisam-")


def _hash(*parts: bytes) -> str:
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:16]


def _digest(module: str) -> str:
    """A hash of numba's version, a module's source, and all that it imports from its package."""
    own = Path(str(sys.modules[module].__file__))
    root = own.parents[module.count(".") + (own.stem == "__init__")]
    package = root / module.partition(".")[0]
    files, waiting = set(), [own]
    while waiting:
        if (file := waiting.pop()) not in files:
            files.add(file)
            waiting += (each for each in _imported(file, root) if package in each.parents)
    return _hash(numba.__version__.encode(), *(file.read_bytes() for file in sorted(files)))


@cache
def _imported(file: Path, root: Path) -> list[Path]:
    """The source files under `root` that a file imports above its first definition.

    No kernel can use a later import, and parsing whole files would slow every start.
    """
    head = re.split(rb"(?m)^(?:def |class |@)", file.read_bytes(), maxsplit=1)[0]
    named = [path for node in ast.walk(ast.parse(head)) for path in _named(node, file, root)]
    files = (file for path in named for file in (path.with_suffix(".py"), path / "__init__.py"))
    return [file for file in files if file.is_file()]


def _named(node: ast.AST, file: Path, root: Path) -> Iterator[Path]:
    """The paths, without a suffix, that an import statement may mean."""
    if isinstance(node, ast.Import):
        yield from (root.joinpath(*alias.name.split(".")) for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        start = file.parents[node.level - 1] if node.level else root
        source = start.joinpath(*(node.module or "").split("."))
        yield from (source, *(source / alias.name for alias in node.names))
