"""The lines of a planar .pyfg file, PyFactorGraph's text format."""

import math
from collections.abc import Callable
from difflib import get_close_matches
from pathlib import Path

import numpy as np

from nfisam_ros.core.factors import Distance, Factor, PointPrior, PosePrior, Range, RelativePose
from nfisam_ros.core.factors.relative_point import RelativePoint
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.variables import Point, Pose
from nfisam_ros.errors import InputError
from nfisam_ros.io.graphs.words import MAX_MAGNITUDE, Items, Words, parse_lines
from nfisam_ros.io.text import fault, quoted

_POSE, _BEACON = "VERTEX_SE2", "VERTEX_XY"


def _gaussian(words: Words, dim: int) -> tuple[Array, Array]:
    """The covariance is an upper triangle, row by row."""
    mean = words.finite(dim, f"the {dim} numbers of the measurement")
    rows, columns = np.triu_indices(dim)
    covariance = np.empty((dim, dim))
    triangle = words.finite(len(rows), f"the {len(rows)} numbers of the covariance")
    covariance[rows, columns] = covariance[columns, rows] = triangle
    return mean, covariance


def _range(words: Words) -> Factor:
    first, second, metres = words.pose_or_beacon(), words.pose_or_beacon(), words.metres()
    sigma = math.sqrt(words.positive("the variance", MAX_MAGNITUDE**-2))
    for pose, beacon in (first, second), (second, first):
        if isinstance(pose, Pose) and isinstance(beacon, Point):
            return Range(pose, beacon, metres, sigma)
    return Distance(first, second, metres, sigma)


_FACTORS: dict[str, Callable[[Words], Factor]] = {
    "VERTEX_SE2:PRIOR": lambda w: PosePrior(w.variable(Pose), *_gaussian(w, 3)),
    "VERTEX_XY:PRIOR": lambda w: PointPrior(w.variable(Point), *_gaussian(w, 2)),
    "EDGE_SE2": lambda w: RelativePose(w.variable(Pose), w.variable(Pose), *_gaussian(w, 3)),
    "EDGE_SE2_XY": lambda w: RelativePoint(w.variable(Pose), w.variable(Point), *_gaussian(w, 2)),
    "EDGE_RANGE": _range,
}


def read_pyfg(path: str | Path) -> Items:
    """Parse every line. Only comments and blank lines are passed over."""
    items = parse_lines(path, _add)
    # Only its vertex tells a pose's time, and a beacon from a mistyped pose.
    for line, variables in items.named.items():
        if missing := [variable for variable in variables if variable not in items.declared]:
            cause = f"{missing[0]} has no {_POSE} or {_BEACON} line; add one or fix the name"
            raise fault(path, line, cause)
    if not items.factors:
        raise fault(path, 1, "no line is an edge or a prior; is this a .pyfg graph?")
    return items


def _add(items: Items, words: Words) -> None:
    word = words.take("an item")
    kind = word.upper()
    if kind == _BEACON:
        items.declare(words, Point)
    elif kind == _POSE:
        time = words.number("the time in seconds")
        items.times[items.declare(words, Pose)] = time
    elif kind in _FACTORS:
        words.number("the time in seconds")
        items.factors[words.line] = _FACTORS[kind](words)
    elif "SE3" in kind or "XYZ" in kind:
        raise InputError(f"{quoted(word)} is a line of a 3D graph; give a planar one")
    else:
        nearest = get_close_matches(kind[:60], [_POSE, _BEACON, *_FACTORS], 1, 0.0)[0]
        cure = f"the nearest is {nearest}, and a comment starts with '#'"
        raise InputError(f"unknown item {quoted(word)}; {cure}")
