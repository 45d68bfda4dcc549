"""From where each beacon has been heard. That tells what is new in a run, and what has gone."""

from collections import Counter, deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from nfisam_ros.core.geometry import Array
from nfisam_ros.core.variables import Variable
from nfisam_ros.frontend.maps.saved import Place, SavedBeacon

_RADIUS, _LEAST_RADIUS = 1 / 3, 0.25  # Of a place: a share of its range, and metres.
# The errors of ranges from one place come back with each visit, as a wall's echo does. Visit n
# counts 1 / (1 + n / _VISITS) ** 2, so all of them together count about as this many.
_VISITS = 10
# A beacon is stale after so many misses in a row, and so many times the longest run of misses that
# any beacon has come back from. A camera misses what is behind it, and a radio seldom misses.
_MISSES, _MARGIN = 10, 3
_MOST_WAITING = 5000  # Ranges that wait for the robot's pose.


class Coverage:
    """The places of some `beacons`, and those of one segment of driving."""

    def __init__(self, beacons: Mapping[str, SavedBeacon]) -> None:
        self._numbers = {name: number for number, name in enumerate(beacons)}
        rows = [(n, *place, 0) for n, b in enumerate(beacons.values()) for place in b.heard]
        # The beacon's number, x, y, the range, the earlier visits, and this segment's ranges.
        self._table = np.array(rows, float).reshape(-1, 6)
        self._was_at: set[int] = set()  # The rows that the robot was in the middle of.
        self._missed = Counter({name: beacon.missed for name, beacon in beacons.items()})
        self._lately = Counter[str]()  # This segment's share of those.
        self._longest = 0
        self._waiting = deque[tuple[Variable, str, float]](maxlen=_MOST_WAITING)
        self.stale = {name for name, beacon in beacons.items() if beacon.stale}
        self.is_empty = True  # Whether this segment has heard nothing from a known place.

    def hear(self, pose: Variable, beacon: str, metres: float) -> None:
        """Note a range. It counts once `locate` has its pose."""
        self._waiting.append((pose, beacon, metres))
        if beacon not in self.stale:
            self._longest = max(self._longest, self._lately[beacon])
        self._missed[beacon] = self._lately[beacon] = 0
        self.stale.discard(beacon)

    def locate(self, guesses: Callable[[Sequence[Variable]], Mapping[Variable, Array]]) -> None:
        """Place the ranges that wait, now that the robot's pose is known."""
        poses = guesses([pose for pose, _, _ in self._waiting])
        ranges = {(p, name): metres for p, name, metres in self._waiting if p in poses}
        self._waiting.clear()
        for pose in dict.fromkeys(pose for pose, _ in ranges):
            self._visit(poses[pose][:2], {n: m for (p, n), m in ranges.items() if p == pose})

    def novelty(self) -> tuple[dict[str, float], float]:
        """The share of this segment's evidence that is new: for each beacon heard, and overall."""
        owners, *_, visits, ranges = self._table.T
        new, counts = (
            np.bincount(owners.astype(int), each, len(self._numbers))
            for each in (ranges / (1 + visits / _VISITS) ** 2, ranges)
        )
        own = {name: new[n] / counts[n] for name, n in self._numbers.items() if counts[n]}
        return own, new.sum() / counts.sum() if counts.any() else 1.0

    def renew(self, beacon: str) -> None:
        """The map has lost what the earlier visits told of a beacon."""
        self._table[self._table[:, 0] == self._numbers.get(beacon), 4] = 0

    def forget(self, beacon: str) -> None:
        """Drop a beacon."""
        self._table = self._table[self._table[:, 0] != self._numbers.get(beacon)]
        self._was_at.clear()
        self._missed[beacon] = self._lately[beacon] = 0
        self.stale.discard(beacon)

    def recorded(self, beacons: Mapping[str, SavedBeacon]) -> dict[str, SavedBeacon]:
        """The same beacons with their places, this segment counted as a visit."""
        places: dict[float | None, list[Place]] = {}
        for owner, x, y, metres, visits, ranges in self._table.tolist():
            places.setdefault(owner, []).append(Place(x, y, metres, int(visits) + (ranges > 0)))
        return {
            name: replace(
                beacon,
                heard=tuple(places.get(self._numbers.get(name), ())),
                missed=self._missed[name],
                stale=name in self.stale,
            )
            for name, beacon in beacons.items()
        }

    def _visit(self, here: Array, heard: Mapping[str, float]) -> None:
        table, self.is_empty = self._table, False
        radii = np.maximum(_RADIUS * table[:, 3], _LEAST_RADIUS)
        apart = np.hypot(table[:, 1] - here[0], table[:, 2] - here[1]) / radii
        near = np.flatnonzero(apart < 1)
        near = near[apart[near].argsort()[::-1]]
        nearest = dict(zip(table[near, 0].tolist(), near.tolist(), strict=True))
        new = []
        for name, metres in heard.items():
            if (number := self._numbers.setdefault(name, len(self._numbers))) in nearest:
                table[nearest[number], 5] += 1
            else:
                new.append((number, *here, metres, 0, 1))
        at, names = set(near[apart[near] < 0.5].tolist()), list(self._numbers)
        for name in {names[int(table[row, 0])] for row in at - self._was_at} - heard.keys():
            self._missed[name] += 1
            self._lately[name] += 1
            if self._missed[name] >= max(_MISSES, _MARGIN * self._longest):
                self.stale.add(name)
        self._was_at = at | set(range(len(table), len(table) + len(new)))
        if new:
            self._table = np.vstack([table, new])
