"""What the lines of .fg and .pyfg files share: their words, and the items that they make."""

import csv
import re
from array import array
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

import numpy as np

from nfisam_ros.core.factors import Factor
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.variables import Point, Pose, Variable
from nfisam_ros.errors import InputError
from nfisam_ros.io.tables.numbers import Numbers
from nfisam_ros.io.text import MEBIBYTE, decoded, fault, quoted, read_lines

MAX_BYTES = 256 * MEBIBYTE  # A million factors, which is more than can be solved.
MAX_MAGNITUDE = 1e12  # Squares of whitened errors must stay finite.

V = TypeVar("V", bound=Variable)


class Words:
    """The words of one line, taken from the left."""

    def __init__(
        self,
        words: list[str],
        line: int,
        number: Callable[[str, int], float],
        poses: Collection[str],
    ) -> None:
        self.left, self.line, self._number, self._poses = words[::-1], line, number, poses
        self.variables: list[Variable] = []  # Those taken so far.
        self.guessed: list[str] = []  # Those taken for beacons, though the line does not say so.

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
        variable = kind(decoded(self.take("a name")))
        self.variables.append(variable)
        return variable

    def pose_or_beacon(self) -> Pose | Point:
        """A pose if another line has the name for one."""
        if self.left and self.left[-1] in self._poses:
            return self.variable(Pose)
        self.guessed += self.left[-1:]
        return self.variable(Point)

    def values(self, count: int, what: str) -> Array:
        return np.array([self._number(self.take(what), self.line) for _ in range(count)])

    def finite(self, count: int, what: str) -> Array:
        values = self.values(count, what)
        if not (np.abs(values) <= MAX_MAGNITUDE).all():
            raise InputError(f"{what} must be finite and within {MAX_MAGNITUDE:g}")
        return values

    def number(self, what: str) -> float:
        return float(self.finite(1, what)[0])

    def positive(self, what: str, least: float) -> float:
        value = self.number(what)
        if value < least:
            raise InputError(f"{what} must be positive, not {value:g}")
        return value

    def metres(self) -> float:
        return self.positive("the range", 0.0)


@dataclass
class Items:
    """A file's factors and variables by their line numbers. `truth` is for scoring."""

    factors: dict[int, Factor] = field(default_factory=dict)
    named: dict[int, list[Variable]] = field(default_factory=dict)  # Each line's variables.
    declared: dict[str, tuple[int, Variable]] = field(default_factory=dict)
    times: dict[str, float] = field(default_factory=dict)  # Of the poses, in seconds, if stated.
    truth: dict[str, Array] = field(default_factory=dict)

    def declare(self, words: Words, kind: type[V]) -> V:
        """Take a variable's name, and its true value if one follows."""
        variable = words.variable(kind)
        if variable in self.declared:
            first = self.declared[variable][0]
            raise InputError(f"{variable} is already declared on line {first}")
        self.declared[variable] = words.line, variable
        if words.left:
            self.truth[variable] = words.values(kind.dim, f"the {kind.dim} numbers of {variable}")
        return variable


def parse_lines(path: str | Path, add: Callable[[Items, Words], None]) -> Items:
    """Let `add` take the words of every line that is not blank or a comment."""
    items, numbers, taken, taken_on = Items(), Numbers(), array("d"), array("q")

    def number(text: str, line: int) -> float:
        taken.append(numbers.add(text, line))
        taken_on.append(line)
        return taken[-1]

    def parse(line: int, text: str, poses: Collection[str] = ()) -> list[str]:
        try:
            words = Words(_split(text), line, number, poses)
            if words.left:
                add(items, words)
            if words.left:
                raise InputError(f"{quoted(words.left[-1])} follows the end of the item; remove it")
        except (InputError, csv.Error) as error:
            raise fault(path, line, error) from None
        if words.variables:
            items.named[line] = words.variables
        return words.guessed

    lines = enumerate(read_lines(path, MAX_BYTES), 1)
    guesses = [(line, text, names) for line, text in lines if (names := parse(line, text))]
    # Lines come in any order, so only now is it known which names are poses.
    poses = {v for variables in items.named.values() for v in variables if isinstance(v, Pose)}
    for line, text, names in guesses:
        if not poses.isdisjoint(names):
            parse(line, text, poses)
    # The items are made by now, so a mark that turns out to part thousands comes too late.
    if len(late := np.flatnonzero(np.abs(numbers.finish(path, ())) > np.abs(taken))):
        cause = f"{taken[late[0]]:.3f} may mark thousands or decimals; write no marks for thousands"
        raise fault(path, taken_on[late[0]], cause)
    return items


def _split(text: str) -> list[str]:
    text = re.split(r"(?:^|\s)(?:#|//)", text, maxsplit=1)[0].strip()
    if separator := re.match(r'"?[\w:]*"?\s*([,;|])', text):
        text = " ".join(next(csv.reader([text], delimiter=separator[1], skipinitialspace=True)))
    return text.replace('"', " ").split()
