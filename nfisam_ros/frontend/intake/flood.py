"""Limits on beacons and on the rate of ranges, which keep a flood from the solver."""

import math
from collections import OrderedDict

from nfisam_ros.frontend.tally import Cause

PROVEN = 20  # Ranges after which an id is surely a beacon's.
UNPROVEN = 32  # Other ids that are let in at their first range, and one for each proven id.
CANDIDATES = 10_000  # Ids that are remembered while they wait.
BURST = 5.0  # Ranges that a beacon may save up under overload.


class Roster:
    """Decides which ids are beacons.

    The more ids were let in and then hardly heard again, the more often a new one must be heard
    first. So a flood of ever-new ids shuts itself out, and a real beacon still gets in.
    """

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._heard: dict[str, int] = {}
        self._candidates: OrderedDict[str, int] = OrderedDict()
        self._unproven = 0

    def check(self, beacon: str) -> Cause | None:
        """Count a range, and say why it is refused if it is."""
        if beacon in self._heard:
            self._heard[beacon] += 1
            self._unproven -= self._heard[beacon] == PROVEN
            return None
        if len(self._heard) >= self._limit:
            return Cause.BEACON_LIMIT
        heard = self._candidates.pop(beacon, 0) + 1
        proven = len(self._heard) - self._unproven
        if heard > 1 + (self._unproven - UNPROVEN - proven) // 2:
            self._heard[beacon] = 1
            self._unproven += 1
            return None
        self._candidates[beacon] = heard
        if len(self._candidates) > CANDIDATES:
            self._candidates.popitem(last=False)
        return Cause.NEW_ID

    def forget(self, beacon: str) -> None:
        """Free a beacon's place."""
        self._unproven -= self._heard.pop(beacon, PROVEN) < PROVEN


class Throttle:
    """Past `rate` ranges in a second of sensor time, gives each beacon an equal share of it."""

    def __init__(self, rate: float) -> None:
        self._rate = rate
        self._second_ends = -math.inf
        self._count = self._count_before = self._beacons_before = 0
        self._beacons: set[str] = set()
        self._credit: dict[str, tuple[float, float]] = {}  # Ranges allowed, and as of when.

    def allows(self, time: float, beacon: str) -> bool:
        """Count a range, and say whether it passes."""
        if time >= self._second_ends:
            recent = time < self._second_ends + 1
            self._count_before = self._count if recent else 0
            self._beacons_before = len(self._beacons) if recent else 0
            self._second_ends, self._count, self._beacons = time + 1, 0, set()
        self._count += 1
        self._beacons.add(beacon)
        if max(self._count, self._count_before) <= self._rate:
            return True
        share = self._rate / max(len(self._beacons), self._beacons_before)
        credit, since = self._credit.get(beacon, (1.0, time))
        credit = min(credit + share * (time - since), BURST)
        self._credit[beacon] = credit - (credit >= 1), time
        return credit >= 1

    def forget(self, beacon: str) -> None:
        """Drop what is kept of a beacon."""
        self._credit.pop(beacon, None)
