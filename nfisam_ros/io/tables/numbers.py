"""Numbers as people and spreadsheets write them."""

import re
import unicodedata
from array import array
from collections.abc import Collection
from pathlib import Path

import numpy as np

from nfisam_ros.core.geometry import Array
from nfisam_ros.errors import InputError
from nfisam_ros.io.text import decoded, fault, quoted

_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_PLAIN = re.compile(r"[+-]?(?:\d+([.,])?\d*|([.,])\d+)(?:[eE][+-]?\d+)?")
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([., '])\d{3}(?:\2\d{3})*)(?:(?!\2)([.,])(\d+))?")
_SPECIAL = re.compile(r"[+-]?(nan|inf|infinity)", re.IGNORECASE)
_LOOK_ALIKES = str.maketrans("\u2212\u2013\u2019", "--'")


class Undecided(InputError):
    """Every number of a column is like `2,440`, but the file has another decimal mark."""


class Numbers:
    """A column of numbers. What `1,234` or `1.234` means is settled by the numbers around it."""

    def __init__(self) -> None:
        self.decimal_marks: set[str] = set()
        self._group_marks: set[str] = set()
        self._values = array("d")
        self._doubtful = {mark: array("q") for mark in ".,"}
        self._first_doubt: dict[str, tuple[int, str]] = {}

    def __len__(self) -> int:
        return len(self._values)

    def add(self, text: str, line: int) -> float:
        """Append a number. Until `finish`, a mark in doubt counts as a decimal mark."""
        if not text.isascii():
            text = unicodedata.normalize("NFKC", decoded(text)).translate(_LOOK_ALIKES)
        if match := _EITHER.fullmatch(text):
            self._doubtful[match[1]].append(len(self._values))
            self._first_doubt.setdefault(match[1], (line, text))
        elif match := _PLAIN.fullmatch(text):
            self.decimal_marks.update(match[1] or match[2] or "")
        elif match := _GROUPED.fullmatch(text):
            self._group_marks.add(match[2])
            self.decimal_marks.update(match[3] or "")
            text = f"{match[1].replace(match[2], '')}.{match[4] or 0}"
        elif not _SPECIAL.fullmatch(text):
            raise InputError(f"{quoted(text)} is not a number")
        self._values.append(float(text.replace(",", ".")))
        return self._values[-1]

    def finish(self, path: str | Path, file_marks: Collection[str]) -> Array:
        """All the numbers, given the decimal marks that the whole file is known to use."""
        values = np.array(self._values)
        marks = self.decimal_marks or file_marks or {"."}
        for mark, (line, text) in self._first_doubt.items():
            if mark in self._group_marks and mark not in self.decimal_marks:
                rows = np.array(self._doubtful[mark])
                values[rows] = np.round(values[rows] * 1000)
            elif mark not in marks:
                plain = f"{text.replace(mark, '')} or {text.replace(mark, min(marks))}"
                error = fault(path, line, f"{text!r} may mark thousands or decimals; write {plain}")
                # Zero stands for a range that was missed, and is the same either way.
                others = np.nan_to_num(np.delete(values, self._doubtful[mark]))
                raise error if (others > 0).any() else Undecided(str(error))
        return values
