"""The lines of a .fg file."""

from collections.abc import Callable
from difflib import get_close_matches
from pathlib import Path

import numpy as np

from nfisam_ros.core.factors import (
    AmbiguousRange,
    Bearing,
    Distance,
    Factor,
    Mixture,
    PointPrior,
    PosePrior,
    Range,
    RelativePose,
)
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.variables import Point, Pose, Variable
from nfisam_ros.errors import InputError
from nfisam_ros.io.graphs.words import MAX_MAGNITUDE, Items, Words, parse_lines
from nfisam_ros.io.text import fault, quoted

_RANGE, _MIXTURE = "SE2R2RangeGaussianLikelihoodFactor", "Mixture"
_VARIABLES: dict[tuple[str, ...], type[Variable]] = {
    ("pose", "se2"): Pose,
    ("landmark", "r2"): Point,
}


def _gaussian(words: Words, dim: int) -> tuple[Array, Array]:
    mean = words.finite(dim, f"the {dim} numbers of the measurement")
    words.keyword("covariance")
    covariance = words.finite(dim * dim, f"the {dim * dim} numbers of the covariance")
    covariance = covariance.reshape(dim, dim)
    scale = np.sqrt(np.abs(np.outer(covariance.diagonal(), covariance.diagonal())))
    if (np.abs(covariance - covariance.T) > 1e-3 * scale).any():
        raise InputError("the covariance must be symmetric")
    return mean, covariance


def _sigma(words: Words) -> float:
    return words.positive("the sigma", 1 / MAX_MAGNITUDE)


def _ambiguous_range(words: Words) -> Factor:
    words.keyword("Observer")
    pose = words.variable(Pose)
    words.keyword("Observed")
    beacons = [words.variable(Point) for _ in range(words.count_to("Weights"))]
    words.keyword("Weights")
    weights = words.finite(words.count_to("Binary"), "the weights").tolist()
    for keyword in ("Binary", _RANGE, "Observation"):
        words.keyword(keyword)
    metres = words.metres()
    words.keyword("Sigma")
    if len(beacons) == len(weights) == 1 and weights[0] > 0:
        return Range(pose, beacons[0], metres, _sigma(words))
    return AmbiguousRange(pose, beacons, metres, _sigma(words), weights)


_FACTORS: dict[str, Callable[[Words], Factor]] = {
    "UnarySE2ApproximateGaussianPriorFactor": lambda w: PosePrior(
        w.variable(Pose), *_gaussian(w, 3)
    ),
    "UnaryR2GaussianPriorFactor": lambda w: PointPrior(w.variable(Point), *_gaussian(w, 2)),
    "SE2RelativeGaussianLikelihoodFactor": lambda w: RelativePose(
        w.variable(Pose), w.variable(Pose), *_gaussian(w, 3)
    ),
    _RANGE: lambda w: Range(w.variable(Pose), w.variable(Point), w.metres(), _sigma(w)),
    "SE2SE2RangeGaussianLikelihoodFactor": lambda w: Distance(
        w.variable(Pose), w.variable(Pose), w.metres(), _sigma(w)
    ),
    "R2RangeGaussianLikelihoodFactor": lambda w: Distance(
        w.variable(Point), w.variable(Point), w.metres(), _sigma(w)
    ),
    "SE2BearingLikelihoodFactor": lambda w: Bearing(
        w.variable(Pose), w.pose_or_beacon(), w.number("the bearing"), _sigma(w)
    ),
    "AmbiguousDataAssociationFactor": _ambiguous_range,
}
_FACTOR_NAMES = {name.lower(): name for name in _FACTORS}


def read_fg(path: str | Path) -> Items:
    """Parse every line. Comments, blank lines and a title above the first item are passed over."""
    title: list[int] = []

    def add(items: Items, words: Words) -> None:
        if not items.named and _is_title(words.left[::-1]):
            title.append(words.line)
            words.left.clear()
        else:
            _add(items, words)

    items = parse_lines(path, add)
    if not items.factors:
        cause = "no line starts with 'Factor'; give a .fg graph, or one whose name ends in .pyfg"
        raise fault(path, min(title, default=1), cause)
    return items


def _is_title(words: list[str]) -> bool:
    """A title is told from a mistyped item, which must not be lost in silence."""
    lower = [word.lower() for word in words[:4]]
    if any(get_close_matches(word[:60], _FACTOR_NAMES, 1, 0.7) for word in lower):
        return False
    if {"se2", "r2"} & set(lower):
        return False
    return lower[0] not in ("factor", "variable") or lower[1:2] in (["graph"], ["graphs"])


def _add(items: Items, words: Words) -> None:
    first = words.take("an item")
    if first.lower() == "variable":
        kind = _VARIABLES.get(tuple(words.take("the variable's type").lower() for _ in range(2)))
        if kind is None:
            raise InputError("a variable is a 'Pose SE2' or a 'Landmark R2'")
        items.declare(words, kind)
    elif first.lower() == "factor":
        items.factors[words.line] = _mixture(words) if _is_mixture(words) else _factor(words)
    else:
        raise InputError(f"a line starts with 'Variable', 'Factor' or '#', not {quoted(first)}")


def _factor(words: Words) -> Factor:
    name = words.take("the factor's type")
    if name.lower() not in _FACTOR_NAMES:
        nearest = get_close_matches(name[:60], [*_FACTORS, _MIXTURE], 1, 0.0)[0]
        raise InputError(f"unknown factor {quoted(name)}; the nearest is {nearest}")
    return _FACTORS[_FACTOR_NAMES[name.lower()]](words)


def _is_mixture(words: Words) -> bool:
    return bool(words.left) and words.left[-1].lower() == _MIXTURE.lower()


def _mixture(words: Words) -> Factor:
    words.keyword(_MIXTURE)
    words.left = " ".join(words.left[::-1]).replace("|", " | ").split()[::-1]
    factors, weights = [], []
    while True:
        weights.append(words.positive("a factor's weight", 0.0))
        if _is_mixture(words):
            raise InputError("a mixture holds another; list all their factors in one")
        factors.append(_factor(words))
        if not words.left:
            return Mixture(factors, weights)
        words.keyword("|")
