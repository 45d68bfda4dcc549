"""Ranges between two radios that are not the robot's. Between beacons, they never change."""

import math
from collections import deque
from dataclasses import dataclass, field
from statistics import median

from nfisam_ros.frontend.batch import BeaconRange
from nfisam_ros.frontend.calibration.noise import MAD
from nfisam_ros.frontend.intake.range_checks import own_sigma
from nfisam_ros.frontend.readings import RangeReading

_GAP, _KEPT = 0.5, 9  # Seconds between the readings that are kept of a pair, and how many.
_WATCHED = 3.0  # Seconds for which a pair must have been steady.
_STEADY, _STEADY_SHARE = 0.3, 0.01  # Metres, and a share of the range, that are still noise.
_MOST_CHANGES = 2  # A beacon may be moved. What keeps changing is a robot.
_MOST_PAIRS = 20_000  # All pairs of 200 beacons. It bounds the memory.


@dataclass
class _Pair:
    first: float  # The time of its first reading, or of the first since it changed.
    last: float = -math.inf
    readings: deque[float] = field(default_factory=lambda: deque(maxlen=_KEPT))
    sigma: float = 0.0  # That of its latest message.
    stated: set[str] = field(default_factory=set)
    said: float | None = None  # The metres that were passed on.
    changes: int = 0


class BeaconRanges:
    """Sums each pair up once, since its errors repeat too, and again if it has changed."""

    def __init__(self) -> None:
        self._pairs: dict[tuple[str, str], _Pair] = {}
        self._waiting: dict[tuple[str, str], _Pair] = {}
        self._found: list[BeaconRange] = []

    def add(self, time: float, reading: RangeReading) -> bool:
        """Take a reading, and say whether there was room for its pair."""
        ends = min(reading.source, reading.beacon), max(reading.source, reading.beacon)
        if ends not in self._pairs:
            if len(self._pairs) >= _MOST_PAIRS:
                return False
            self._pairs[ends] = self._waiting[ends] = _Pair(time)
        pair = self._pairs[ends]
        pair.stated.update(reading.stated)
        if pair.changes <= _MOST_CHANGES and (abs(time - pair.last) >= _GAP or pair.said is None):
            pair.last, pair.sigma = time, own_sigma(reading) or 0.0
            pair.readings.append(reading.metres)
            if pair.said is not None and differ(median(pair.readings), pair.said):
                self._change(ends, pair, time)
        return True

    def take(self, time: float) -> list[BeaconRange]:
        """The news up to a time. At infinity, no pair is waited for any longer."""
        for ends in [e for e, pair in self._waiting.items() if abs(time - pair.first) >= _WATCHED]:
            pair = self._waiting.pop(ends)
            metres = median(pair.readings)
            scatter = median(abs(each - metres) for each in pair.readings) / MAD
            if differ(metres + scatter, metres):
                self._change(ends, pair, time)
            else:
                pair.said, stated = metres, tuple(sorted(pair.stated))
                self._found.append(BeaconRange(ends, metres, max(scatter, pair.sigma), stated))
        found, self._found = self._found, []
        return found

    def forget(self, beacon: str) -> None:
        """Treat a beacon's pairs as never heard."""
        for pairs in self._pairs, self._waiting:
            for ends in [ends for ends in pairs if beacon in ends]:
                del pairs[ends]

    def _change(self, ends: tuple[str, str], pair: _Pair, time: float) -> None:
        self._found.append(BeaconRange(ends, math.nan, 0.0, ()))
        pair.changes, pair.first, pair.said = pair.changes + 1, time, None
        pair.readings = deque([pair.readings[-1]], _KEPT)
        if pair.changes <= _MOST_CHANGES and math.isfinite(time):
            self._waiting[ends] = pair


def differ(metres: float, other: float) -> bool:
    """Whether two ranges are too far apart to be of one distance."""
    return abs(metres - other) > _STEADY + _STEADY_SHARE * other
