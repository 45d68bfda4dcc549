"""Wheels that turn while the robot stands. That shows without a map: no range changes."""

import math
from collections import deque
from collections.abc import Hashable, Sequence
from statistics import fmean, median

from nfisam_ros.core.factors.odometry import Odometry

_WINDOWS = 1, 2, 4, 8  # Steps. Noisier ranges need a longer way to tell.
_WITNESSES = 3  # Beacons. Fewer may well all lie abeam.
_STILL, _MOVING = 0.3, 0.15  # A range's change, as a share of the way that the odometry claims.
_MEDIAN_ERROR = 1.25  # Of a median, over that of a mean.

Reading = tuple[float, ...]  # The antenna's place by dead reckoning, and the range.


class Standstill:
    """It looks at the latest steps of one segment."""

    def __init__(self) -> None:
        self._steps: deque[tuple[Odometry, dict[Hashable, list[Reading]]]] = deque(
            maxlen=_WINDOWS[-1]
        )
        self._waiting: dict[Hashable, list[Reading]] = {}

    def add_range(self, beacon: Hashable, place: Sequence[float], metres: float) -> None:
        """Note a range of the step that is under way."""
        self._waiting.setdefault(beacon, []).append((*place, metres))

    def add_step(self, step: Odometry, sigma: float) -> list[Odometry]:
        """The latest steps during which ranges with this noise did not change, if any."""
        self._steps.append((step, self._waiting))
        self._waiting = {}
        for count in _WINDOWS:
            window, series = list(self._steps)[-count:], dict[Hashable, list[Reading]]()
            for _, heard in window:
                for beacon, readings in heard.items():
                    series.setdefault(beacon, []).extend(readings)
            halves = [_halves(own, sigma) for own in series.values() if len(own) > 1]
            still = sum(change + spread < _STILL * way for change, spread, way in halves)
            moving = sum(change - spread > _MOVING * way for change, spread, way in halves)
            if moving > len(halves) / 2:
                break
            if still - _WITNESSES >= moving:  # One that changes may be behind a wall.
                return [step for step, _ in window]
        return []


def _halves(readings: Sequence[Reading], sigma: float) -> tuple[float, float, float]:
    """From the first half to the last: the range's change, two sigmas of it, and the way."""
    count = len(readings) // 2
    (*first, before), (*last, after) = (
        zip(*half, strict=True) for half in (readings[:count], readings[-count:])
    )
    way = math.dist(map(fmean, first), map(fmean, last))
    return abs(median(after) - median(before)), 2 * _MEDIAN_ERROR * sigma * (2 / count) ** 0.5, way
