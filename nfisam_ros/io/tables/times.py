"""Times as logs hold them: numbers in any unit, dates, or the time of day."""

import re
import warnings
from array import array
from datetime import datetime, timezone
from pathlib import Path

import numpy as np
from dateutil import parser

from nfisam_ros.core.geometry import Array
from nfisam_ros.errors import InputError
from nfisam_ros.io.text import fault, quoted

PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
_DAY = 86400.0
_EPOCH = datetime(1970, 1, 1)
_SPREADSHEET_DAYS_TO_1970 = 25569
_CLOCK = re.compile(r"(?<![\d:])(\d{1,2}):(\d\d)(?::(\d\d))?(?:[.,](\d+))?")
_NUMERIC_DAY = re.compile(r"(?<![\d./-])(\d{1,2})([./-])\d{1,2}\2\d{2,4}")
_ZONE = re.compile(r"(?:UTC|GMT)(?=[+-])")  # dateutil gives `GMT+2` the opposite sign.


class Dates:
    """A column of dates. Whether the day or the month comes first is settled over the column."""

    def __init__(self) -> None:
        self._day_first, self._month_first = array("d"), array("d")
        self._doubt: tuple[int, str] | None = None
        self._hours: dict[str, tuple[float, float]] = {}
        self._undated = False

    def __len__(self) -> int:
        return len(self._day_first)

    def add(self, text: str, line: int) -> None:
        """Append a date with a time of day, or a time of day. Without a zone it counts as UTC."""
        clock = _CLOCK.search(text)
        if not clock or int(clock[2]) > 59 or int(clock[3] or 0) > 60:
            raise InputError(f"{quoted(text)} is neither a number nor a date with a time of day")
        if clock[4] and not clock[3]:
            raise InputError(f"{quoted(text)} has lost its hours; save times as seconds or in full")
        # Only the hour goes to dateutil: it is slow, and it drops digits below a microsecond.
        hour = f"{text[: clock.start()]}{clock[1]}:00:00{text[clock.end() :]}"
        if hour not in self._hours:
            self._hours[hour] = _both_orders(hour, text)
        day_first, month_first = self._hours[hour]
        rest = 60 * int(clock[2]) + float(f"{clock[3] or 0}.{clock[4] or 0}")
        self._day_first.append(day_first + rest)
        self._month_first.append(month_first + rest)
        self._undated |= abs(day_first) < 2 * _DAY
        if day_first != month_first:
            self._doubt = self._doubt or (line, text)

    def finish(self, path: str | Path) -> Array:
        """Seconds since 1970, or since midnight."""
        orders = [np.array(self._day_first), np.array(self._month_first)]
        possible = [seconds for seconds in orders if not np.isnan(seconds).any()]
        if self._doubt and len(possible) != 1:
            line, text = self._doubt
            cause = f"{quoted(text)} may start with the day or the month; write it as YYYY-MM-DD"
            raise fault(path, line, cause)
        if self._undated and np.diff(np.sort(possible[0])).max(initial=0) > _DAY / 2:
            raise InputError(f"{path}: the times of day seem to pass midnight; add their dates")
        return possible[0]


def _both_orders(hour: str, text: str) -> tuple[float, float]:
    """The time read with the day first and with the month first. An impossible one is NaN."""
    numeric = _NUMERIC_DAY.search(hour)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", parser.UnknownTimezoneWarning)
            moment = parser.parse(_ZONE.sub("", hour), default=_EPOCH, dayfirst=bool(numeric))
        moment = moment.replace(tzinfo=moment.tzinfo or timezone.utc)
        seconds = moment.timestamp()
    except (ValueError, OverflowError, parser.UnknownTimezoneWarning):
        cause = "is not a known form of date; write it like 2024-05-31 14:07:09.25+02:00"
        raise InputError(f"{quoted(text)} {cause}") from None
    if not numeric or numeric[2] == ".":  # Dotted dates always start with the day.
        return seconds, seconds
    if moment.day <= 12:
        return seconds, moment.replace(month=moment.day, day=moment.month).timestamp()
    return (seconds, np.nan) if int(numeric[1]) > 12 else (np.nan, seconds)


def guess_unit(values: Array) -> str | None:
    """The unit of bare numbers, from their size and their steps. None if they do not tell."""
    distinct = np.unique(values)
    start = float(np.median(distinct))
    step = float(np.median(np.diff(distinct))) if len(distinct) > 1 else None
    for unit, per_second in PER_SECOND.items():
        since_1970 = 0.9e9 < start / per_second < 4e9  # The years 1998 to 2096.
        if since_1970 and (step is None or 1e-4 < step / per_second < 100):
            return unit
    if step is None:
        return "s"
    if step >= 1e6:
        return "ns"
    if step < 1e-4 and 0.9e9 < to_seconds(distinct, "days")[0] < 4e9:
        return "days"
    return "s" if step < 5 else None  # Longer steps may well be milliseconds.


def to_seconds(values: Array, unit: str) -> Array:
    """Times in a unit of `PER_SECOND`, or in a spreadsheet's days, as seconds."""
    if unit == "days":
        # A spreadsheet's 15 digits hold no more.
        return np.round((values - _SPREADSHEET_DAYS_TO_1970) * _DAY, 4)
    return values / PER_SECOND[unit]
