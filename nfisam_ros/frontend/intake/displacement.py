"""Ranges that change while the odometry stands. That shows without a map."""

from collections import deque
from collections.abc import Hashable
from statistics import median
from typing import Generic, TypeVar

T = TypeVar("T")

_RANGES = 6  # Of a beacon, whose two halves' medians tell whether it has settled.
_CHANGE, _SCATTERS = 0.25, 4.0  # It must have changed by so many metres, and usual differences.
_MOST = 0.6  # The share of the beacons that must agree. People in the way block fewer.


class Displacement(Generic[T]):
    """It follows one stop of the robot."""

    def __init__(self) -> None:
        self._latest: dict[Hashable, deque[tuple[float, T]]] = {}
        self._before: dict[Hashable, float] = {}
        self._differences: deque[float] = deque([0.0], maxlen=63)  # From one range to the next.

    def clear(self) -> None:
        """The robot has moved."""
        if self._latest:
            self._latest, self._before = {}, {}

    def add(self, link: Hashable, metres: float, reading: T) -> list[T]:
        """The latest readings, if most beacons have just settled at other ranges than they had."""
        own = self._latest.setdefault(link, deque(maxlen=_RANGES))
        self._differences += [abs(metres - own[-1][0])] if own else []
        own.append((metres, reading))
        if len(own) == _RANGES:
            self._before.setdefault(link, median(each for each, _ in own))
        if link not in self._before or not self._has_changed(link):
            return []
        links = list(self._before)
        if sum(map(self._has_changed, links)) < max(_MOST * len(links), 2):
            return []
        if not all(map(self._has_settled, links)):
            return []
        readings = [each for name in links for _, each in list(self._latest[name])[_RANGES // 2 :]]
        self._before = {name: self._halves(name)[1] for name in links}
        return readings

    @property
    def _least(self) -> float:
        return max(_CHANGE, _SCATTERS * median(self._differences))

    def _halves(self, link: Hashable) -> tuple[float, float]:
        metres = [each for each, _ in self._latest[link]]
        return median(metres[: _RANGES // 2]), median(metres[_RANGES // 2 :])

    def _has_changed(self, link: Hashable) -> bool:
        before = self._before[link]
        return all(abs(half - before) > self._least for half in self._halves(link))

    def _has_settled(self, link: Hashable) -> bool:
        earlier, later = self._halves(link)
        return abs(later - earlier) < self._least / 2
