"""How numerical code runs: kernels cached on disk and free of the GIL, BLAS on one core."""

import ast
import hashlib
import re
import sys
from collections.abc import Callable, Iterator
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from threadpoolctl import ThreadpoolController

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering sums lets loops vectorise. Infinities and NaN keep their meaning.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}


def kernel(function: Function) -> Function:
    """Compile a function of numbers and arrays on its first call."""
    options: dict[str, Any] = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}
    try:
        compiled: Any = numba.njit(cache=True, **options)(function)
        # numba checks only the kernel's own file, but compiles in the kernels and constants of
        # others. It discards an index of another version unread, so the digest goes there.
        index = compiled._cache._cache_file
        index._version = index._version, _digest(function.__module__)
    except (RuntimeError, AttributeError, OSError):
        # No folder to cache in, as on a read-only system, or no way to tell a stale cache.
        compiled = numba.njit(**options)(function)
    return cast(Function, compiled)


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
def _digest(module: str) -> str:
    """A hash of a module's source, and of all that it imports from its package, however deeply."""
    own = Path(str(sys.modules[module].__file__))
    root = own.parents[module.count(".") + (own.stem == "__init__")]
    package = root / module.partition(".")[0]
    files, waiting = set(), [own]
    while waiting:
        if (file := waiting.pop()) not in files:
            files.add(file)
            waiting += (each for each in _imported(file, root) if package in each.parents)
    return hashlib.sha256(b"\0".join(file.read_bytes() for file in sorted(files))).hexdigest()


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
