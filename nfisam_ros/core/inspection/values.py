"""A caller's values of variables, checked."""

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np

from nfisam_ros.core.geometry import Array
from nfisam_ros.core.variables import Variable
from nfisam_ros.errors import InputError

MOST_SAMPLES = 100_000  # A thousand poses then take 2.4 GB.


def check_count(n: int) -> None:
    """Refuse a number of samples that cannot be drawn."""
    if not isinstance(n, Integral) or not 0 < n <= MOST_SAMPLES:
        raise InputError(f"cannot draw {n} samples; ask for 1 to {MOST_SAMPLES}")


def as_rows(name: str, value: object, width: int) -> Array:
    """An (n, width) array, from that or from a single row."""
    try:
        rows = np.atleast_2d(np.array(value, float))
    except (TypeError, ValueError):
        rows = np.zeros(0)
    if rows.shape[1:] != (width,) or not len(rows) or not np.isfinite(rows).all():
        raise InputError(
            f"{name} has unusable values; give {width} finite numbers, or rows of them"
        )
    return rows


def repeated(arrays: Mapping[Any, Array], n: int | None = None) -> dict[Any, Array]:
    """With n rows each, or as many as the longest has. A single row is repeated."""
    n = n or max(map(len, arrays.values()), default=1)
    for name, rows in arrays.items():
        if len(rows) not in (1, n):
            raise InputError(f"{name} has {len(rows)} rows of values; give 1 or {n}")
    return {name: np.repeat(rows, n // len(rows), 0) for name, rows in arrays.items()}


def rows_of(
    variables: Iterable[Variable], values: Mapping[str, Any], n: int | None = None
) -> dict[Variable, Array]:
    """An (n, dim) array for each of the variables. Other names are ignored."""
    if not isinstance(values, Mapping):
        raise InputError("the values are no dict; give one by name, as Solver.sample returns")
    found = {}
    for variable in variables:
        if variable not in values:
            raise InputError(f"{variable} has no value; give one, as from Solver.sample")
        found[variable] = as_rows(variable, values[variable], variable.dim)
    return repeated(found, n)
