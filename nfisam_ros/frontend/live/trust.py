"""Whether the pose may be trusted, by the latest ranges against it."""

import math
from collections import deque
from collections.abc import Iterable
from statistics import median
from typing import NamedTuple

from nfisam_ros.frontend.snapshot import BeaconFit

UNFIXED = "the map frame is not fixed yet; drive on and turn, until beacons resolve"
AMBIGUOUS = "the pose has several modes and follows the heaviest; drive on and turn"
REFUTED = "the known beacons do not fit the ranges"
SILENT = "no recent range has been checked against the map, so the pose follows odometry"
JUMPED = "the odometry has restarted, and the pose is yet to be found again"
MISFIT = "the latest ranges do not fit the pose"

_RANGES = 3  # The latest of a beacon, whose median counts.
_SIGMAS = 3.0  # From which that median misfits.
_LATELY, _GAPS = 5.0, 4  # Seconds for which a range counts, or so many of a beacon's usual gaps.
# Trust returns once all beacons have fitted for the first of these seconds, or most for the second.
# A pose that has followed some blocked ranges fits most of them, but not for long.
_ALL_FIT, _MOST_FIT = 1.0, 10.0


class Check(NamedTuple):
    """A range against the pose: how much too long it read, in metres and in sigmas."""

    stamp: float
    beacon: str
    metres: float  # NaN if the beacon has no place.
    sigmas: float


class Trust:
    """`distrust` is the reason not to trust the pose, or empty."""

    def __init__(self) -> None:
        self.distrust = SILENT
        self._checks: dict[str, deque[Check]] = {}
        self._heard: dict[str, float] = {}
        self._gaps: deque[float] = deque(maxlen=31)
        self._is_lost = False
        self._all_since = self._most_since = -math.inf

    def review(self, checks: Iterable[Check], now: float) -> None:
        """Take the ranges that have come up to `now`."""
        for check in checks:
            if check.beacon in self._heard:
                self._gaps.append(check.stamp - self._heard[check.beacon])
            self._heard[check.beacon] = check.stamp
            if not math.isnan(check.metres):
                self._checks.setdefault(check.beacon, deque(maxlen=_RANGES)).append(check)
        since = now - max(_LATELY, _GAPS * median(self._gaps or [0.0]))
        recent = (
            [check.sigmas for check in own if check.stamp > since]
            for own in self._checks.values()
            if own[-1].stamp > since
        )
        # One range alone may be an outlier. Two misfit only if both do.
        judged = [abs(median([*own, 0.0][:_RANGES])) > _SIGMAS for own in recent if own[1:]]
        misfits = sum(judged)
        self._all_since = now if misfits or not judged else self._all_since
        self._most_since = now if 3 * misfits > len(judged) or not judged else self._most_since
        if judged and 2 * misfits >= len(judged):
            self._is_lost = True
        elif now - self._all_since >= _ALL_FIT or now - self._most_since >= _MOST_FIT:
            self._is_lost = False
        self.distrust = MISFIT if self._is_lost else "" if judged else SILENT

    def forget(self, beacon: str) -> None:
        """Drop a beacon."""
        self._checks.pop(beacon, None)
        self._heard.pop(beacon, None)

    def restart(self) -> None:
        """The pose has been replaced, so earlier ranges say nothing of it."""
        self._checks, self.distrust = {}, SILENT

    def fits(self) -> dict[str, BeaconFit]:
        """Of each beacon that has been heard."""
        return {
            name: BeaconFit(
                stamp, median([c.metres for c in self._checks.get(name, ())] or [math.nan])
            )
            for name, stamp in self._heard.items()
        }
