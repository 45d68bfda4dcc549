"""The columns of a table: what their headings may say, and how their cells are read."""

import math
import re
import sys
import unicodedata
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nfisam_ros.core.geometry import Array
from nfisam_ros.errors import InputError
from nfisam_ros.io.tables.numbers import Numbers
from nfisam_ros.io.tables.times import PER_SECOND, Dates, guess_unit, to_seconds
from nfisam_ros.io.text import decoded, quoted

PER_METRE = {"m": 1.0, "cm": 100.0, "mm": 1000.0, "km": 0.001, "ft": 1 / 0.3048, "in": 1 / 0.0254}
_PER_RADIAN = {"rad": 1.0, "deg": 180 / math.pi}
_PER_METRE_A_SECOND = {"m/s": 1.0, "cm/s": 100.0, "mm/s": 1000.0, "km/h": 3.6, "kn": 3600 / 1852}
_PER_RADIAN_A_SECOND = {f"{unit}/s": factor for unit, factor in _PER_RADIAN.items()}
_UNIT_WORDS = {
    "s": "sec secs second seconds",
    "ms": "msec millis milliseconds",
    "us": "\u03bcs usec micros microseconds",
    "ns": "nsec nanos nanosec nanoseconds",
    "m": "metre metres meter meters",
    "cm": "centimetres centimeters",
    "mm": "millimetres millimeters",
    "km": "",
    "ft": "feet",
    "in": "inch inches",
    "rad": "radian radians",
    "deg": "\u00b0 degree degrees",
    "m/s": "m_s mps m/sec m_per_s",
    "cm/s": "cm_s cmps",
    "mm/s": "mm_s mmps",
    "km/h": "km_h kmh kph",
    "kn": "knots",
    "rad/s": "rad_s radps rad/sec rad_per_s",
    "deg/s": "deg_s dps degps deg/sec deg_per_s \u00b0/s",
}
_UNITS = {word: unit for unit, words in _UNIT_WORDS.items() for word in (unit, *words.split())}
_WITH_UNIT = re.compile(rf"(.+?)(?: in |[ _/-])({'|'.join(map(re.escape, _UNITS))})")
# What a spreadsheet shows for a formula that failed, in any language. `#7` is an id.
_FAILED = re.compile(
    r"(?i)#(?:[^\W\d]|[\u00a1\u00bf])[^\s#]*[!?]|#(?:n/[adb]|nv|div/0)|#{3,}|err:\d+"
)
_MISSING = {"", "-", "--", "?", "na", "n/a", "nan", "null", "none", "\\n", "\u2014"}


class Kind(NamedTuple):
    """A column's other names, and its units per SI unit. A column without units holds text."""

    aliases: tuple[str, ...] = ()
    units: Mapping[str, float] | None = None


KINDS = {
    "time": Kind(("timestamp", "stamp", "t", "datetime"), PER_SECOND),
    "x": Kind((), PER_METRE),
    "y": Kind((), PER_METRE),
    "z": Kind((), PER_METRE),
    **{
        name: Kind((f"orientation{name[1]}", f"quat{name[1]}"), {})
        for name in ("qx", "qy", "qz", "qw")
    },
    "roll": Kind((), _PER_RADIAN),
    "pitch": Kind((), _PER_RADIAN),
    "yaw": Kind(("theta", "heading"), _PER_RADIAN),
    "speed": Kind(("v", "vx", "velocity", "linearx", "linearvelocity"), _PER_METRE_A_SECOND),
    "vy": Kind(("lineary",), _PER_METRE_A_SECOND),
    "yaw_rate": Kind(
        ("yawrate", "omega", "w", "wz", "vyaw", "angularz", "angularvelocity", "turnrate"),
        _PER_RADIAN_A_SECOND,
    ),
    "range": Kind(("distance", "dist"), PER_METRE),
    "variance": Kind((), {}),
    "sigma": Kind(("tolerance",), PER_METRE),
    "beacon": Kind(("beaconid", "anchor", "anchorid", "id")),
    "antenna": Kind(),
    "from": Kind(),
    "bearing": Kind(("azimuth",), _PER_RADIAN),
    "reference": Kind(("ref",)),
    "latitude": Kind(("lat",), {}),
    "longitude": Kind(("lon", "lng", "long"), {}),
    "altitude": Kind(("alt",), PER_METRE),
}
_KINDS_BY_UNIT = {"m": Kind((), PER_METRE), "rad": Kind((), _PER_RADIAN), "id": Kind()}


def kinds_for(units: Mapping[str, str]) -> dict[str, Kind]:
    """`KINDS`, and a sensor's further columns by their units."""
    return {name: _KINDS_BY_UNIT.get(unit, Kind((), {})) for name, unit in units.items()} | KINDS


def unit_named(text: str) -> str | None:
    """The unit that a cell such as `[mm]` names."""
    return _UNITS.get(unicodedata.normalize("NFKC", text).lower().strip("()[] "))


def has_failed(cell: str) -> bool:
    """Whether a cell holds a spreadsheet's error, such as `#DIV/0!` or `#N/A`."""
    return bool(_FAILED.fullmatch(cell))


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or stands for a value that was lost, as `NA` does."""
    return cell.lower() in _MISSING or has_failed(cell)


def split_heading(heading: str) -> tuple[str, str]:
    """A heading's name and unit: `Range [mm]` and `range_mm` both give `range` and `mm`."""
    heading = unicodedata.normalize("NFKC", heading).lower().strip("#%*: \n")
    if match := re.fullmatch(r"([^(\[]+)[(\[]([^)\]]*)[)\]]", heading):
        name, unit = match[1], unit_named(match[2]) or match[2].strip()
    elif match := _WITH_UNIT.fullmatch(heading):
        name, unit = match[1], _UNITS[match[2]]
    else:
        name, unit = heading, ""
    return re.sub(r"[\s_-]", "", name), unit


class Column:
    """One column as it is read. A missing number is NaN, except that a time is due."""

    def __init__(self, name: str, index: int, unit: str, kind: Kind) -> None:
        self.name, self.index, self.unit = name, index, unit
        self.units = kind.units
        self.numbers, self.dates = Numbers(), Dates()
        self.texts: list[str] = []

    def add(self, cell: str, line: int) -> None:
        """Append a cell."""
        missing = is_missing(cell)
        if self.units is None:
            self.texts.append(_identifier(cell))
        elif self.name != "time":
            self.numbers.add("nan" if missing else self._without_unit(cell), line)
        elif missing:
            raise InputError("the value is missing; fill it in or remove the row")
        elif ":" in cell:
            self.dates.add(cell, line)
        elif not math.isfinite(self.numbers.add(self._without_unit(cell), line)):
            raise InputError(f"{quoted(cell)} is not finite")

    def finish(self, path: str | Path, marks: Collection[str], default_unit: str | None) -> Array:
        """The numbers in SI units. `default_unit` serves where the file does not tell."""
        values = self.numbers.finish(path, marks)
        if self.name == "time":
            return self._seconds(path, values, default_unit)
        unit = self.unit or default_unit
        if not unit or not self.units:
            return values
        if unit not in self.units:
            known = ", ".join(self.units)
            raise InputError(f"{path}: {self.name} is in {quoted(unit)}; use one of {known}")
        return values / self.units[unit]

    def _seconds(self, path: str | Path, values: Array, default_unit: str | None) -> Array:
        if self.dates and len(values):
            raise InputError(f"{path}: time holds both dates and numbers; use one of them")
        if self.dates:
            self.unit = "s"
            return self.dates.finish(path)
        if self.unit not in PER_SECOND:
            self.unit = guess_unit(values) or default_unit or ""
        if not self.unit:
            step = np.median(np.diff(np.unique(values)))
            cure = "name the column time_s, time_ms, time_us or time_ns"
            raise InputError(f"{path}: times that step by {step:g} do not tell their unit; {cure}")
        return to_seconds(values, self.unit)

    def _without_unit(self, cell: str) -> str:
        """`2.5 m` as `2.5`. Such a unit then holds for the whole column."""
        if cell[-1].isdigit():
            return cell.removeprefix("'")
        match = re.fullmatch(r"(.*\d) ?([^\d.,]+)", cell)
        unit = unit_named(match[2]) if match else None
        if not match or not unit:
            return cell
        above = self.unit or (
            unit if unit in ("m", "s", "rad", "m/s", "rad/s") or not self.numbers else ""
        )
        if unit != above:
            raise InputError(f"{quoted(cell)} is not in the unit of the rows above; use one unit")
        self.unit = unit
        return match[1]


def _identifier(cell: str) -> str:
    """An id as text. Spreadsheets and pandas turn `105` into `105.0`, which is the same id."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", decoded(cell))
    match = re.fullmatch(r"(\d+)[.,]0+", cell)
    return sys.intern(match[1] if match else cell)
