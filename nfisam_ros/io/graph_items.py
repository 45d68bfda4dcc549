"""The lines of a .fg file."""

import csv
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path
from typing import TypeVar

import numpy as np

from nfisam_ros.core.factors import (
    AmbiguousRange,
    Factor,
    PointPrior,
    PosePrior,
    Range,
    RelativePose,
)
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.variables import Point, Pose, Variable
from nfisam_ros.errors import InputError
from nfisam_ros.io.numbers import Numbers
from nfisam_ros.io.text import MEBIBYTE, decoded, fault, quoted, read_lines

MAX_BYTES = 256 * MEBIBYTE
_MAX_MAGNITUDE = 1e12  # Squares of whitened errors must stay finite.
_RANGE = "SE2R2RangeGaussianLikelihoodFactor"
_VARIABLES: dict[tuple[str, ...], type[Variable]] = {
    ("pose", "se2"): Pose,
    ("landmark", "r2"): Point,
}

V = TypeVar("V", bound=Variable)


@dataclass
class Items:
    """A file's factors and declared variables, with their line numbers. `truth` is for scoring."""

    factors: list[tuple[int, Factor]] = field(default_factory=list)
    declared: dict[str, tuple[int, Variable]] = field(default_factory=dict)
    truth: dict[str, Array] = field(default_factory=dict)


class _Words:
    """The words of one line, taken from the left."""

    def __init__(self, words: list[str], line: int, numbers: Numbers) -> None:
        self.left, self.line, self._numbers = words[::-1], line, numbers

    def take(self, what: str) -> str:
        if not self.left:
            raise InputError(f"the line ends where {what} should follow")
        return self.left.pop()

    def keyword(self, keyword: str) -> None:
        word = self.take(repr(keyword))
        if word.lower() != keyword.lower():
            raise InputError(f"expected {keyword!r} but found {quoted(word)}")

    def count_to(self, keyword: str) -> int:
        for count, word in enumerate(reversed(self.left)):
            if word.lower() == keyword.lower():
                return count
        raise InputError(f"the word {keyword!r} is missing")

    def variable(self, kind: type[V]) -> V:
        return kind(decoded(self.take("a name")))

    def values(self, count: int, what: str) -> Array:
        return np.array([self._numbers.add(self.take(what), self.line) for _ in range(count)])

    def finite(self, count: int, what: str) -> Array:
        values = self.values(count, what)
        if not (np.abs(values) <= _MAX_MAGNITUDE).all():
            raise InputError(f"{what} must be finite and within {_MAX_MAGNITUDE:g}")
        return values

    def positive(self, what: str, least: float) -> float:
        value = float(self.finite(1, what)[0])
        if value < least:
            raise InputError(f"{what} must be positive, not {value:g}")
        return value

    def gaussian(self, dim: int) -> tuple[Array, Array]:
        mean = self.finite(dim, f"the {dim} numbers of the measurement")
        self.keyword("covariance")
        covariance = self.finite(dim * dim, f"the {dim * dim} numbers of the covariance")
        covariance = covariance.reshape(dim, dim)
        scale = np.sqrt(np.abs(np.outer(covariance.diagonal(), covariance.diagonal())))
        if (np.abs(covariance - covariance.T) > 1e-3 * scale).any():
            raise InputError("the covariance must be symmetric")
        return mean, covariance

    def metres(self) -> float:
        return self.positive("the range", 0.0)

    def sigma(self) -> float:
        return self.positive("the sigma", 1 / _MAX_MAGNITUDE)


def _ambiguous_range(words: _Words) -> Factor:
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
        return Range(pose, beacons[0], metres, words.sigma())
    return AmbiguousRange(pose, beacons, metres, words.sigma(), weights)


_FACTORS: dict[str, Callable[[_Words], Factor]] = {
    "UnarySE2ApproximateGaussianPriorFactor": lambda w: PosePrior(w.variable(Pose), *w.gaussian(3)),
    "UnaryR2GaussianPriorFactor": lambda w: PointPrior(w.variable(Point), *w.gaussian(2)),
    "SE2RelativeGaussianLikelihoodFactor": lambda w: RelativePose(
        w.variable(Pose), w.variable(Pose), *w.gaussian(3)
    ),
    _RANGE: lambda w: Range(w.variable(Pose), w.variable(Point), w.metres(), w.sigma()),
    "AmbiguousDataAssociationFactor": _ambiguous_range,
}
_FACTOR_NAMES = {name.lower(): name for name in _FACTORS}


def read_items(path: str | Path) -> Items:
    """Parse every line. Comments, blank lines and a title above the first item are passed over."""
    items, numbers, title = Items(), Numbers(), 0
    for line, text in enumerate(read_lines(path, MAX_BYTES), 1):
        try:
            words = _split(text)
            if words and not (items.factors or items.declared) and _is_title(words):
                title = title or line
            elif words:
                _add(items, _Words(words, line, numbers))
        except (InputError, csv.Error) as error:
            raise fault(path, line, error) from None
    numbers.finish(path, ())
    if not items.factors:
        raise fault(path, title or 1, "no line starts with 'Factor'; is this a .fg graph?")
    return items


def _split(text: str) -> list[str]:
    text = re.split(r"(?:^|\s)(?:#|//)", text, maxsplit=1)[0].strip()
    if separator := re.match(r'"?\w*"?\s*([,;|])', text):
        text = " ".join(next(csv.reader([text], delimiter=separator[1], skipinitialspace=True)))
    return text.replace('"', " ").split()


def _is_title(words: list[str]) -> bool:
    """A title is told from a mistyped item, which must not be lost in silence."""
    lower = [word.lower() for word in words[:4]]
    if any(get_close_matches(word[:60], _FACTOR_NAMES, 1, 0.7) for word in lower):
        return False
    if {"se2", "r2"} & set(lower):
        return False
    return lower[0] not in ("factor", "variable") or lower[1:2] in (["graph"], ["graphs"])


def _add(items: Items, words: _Words) -> None:
    first = words.take("an item")
    if first.lower() == "variable":
        _declare(items, words)
    elif first.lower() == "factor":
        name = words.take("the factor's type")
        if name.lower() not in _FACTOR_NAMES:
            nearest = get_close_matches(name[:60], _FACTORS, 1, 0.0)[0]
            raise InputError(f"unknown factor {quoted(name)}; the nearest is {nearest}")
        items.factors.append((words.line, _FACTORS[_FACTOR_NAMES[name.lower()]](words)))
    else:
        raise InputError(f"a line starts with 'Variable', 'Factor' or '#', not {quoted(first)}")
    if words.left:
        raise InputError(f"{quoted(words.left[-1])} follows the end of the item; remove it")


def _declare(items: Items, words: _Words) -> None:
    kind = _VARIABLES.get(tuple(words.take("the variable's type").lower() for _ in range(2)))
    if kind is None:
        raise InputError("a variable is a 'Pose SE2' or a 'Landmark R2'")
    variable = words.variable(kind)
    if variable in items.declared:
        raise InputError(f"{variable} is already declared on line {items.declared[variable][0]}")
    items.declared[variable] = words.line, variable
    if words.left:
        items.truth[variable] = words.values(kind.dim, f"the {kind.dim} numbers of {variable}")
