"""Where a robot was at any moment of the last minutes, relative to its keyframes."""

import math
from bisect import bisect_left
from typing import NamedTuple

from nfisam_ros.frontend.intake.odometry import GAP_METRES, Posed, apart, blend
from nfisam_ros.frontend.team.backlog import LATE

_GAP = 1.0  # Seconds without odometry that hide where a moving robot was.


class Located(NamedTuple):
    """Two poses on the odometry's path."""

    keyframe: int
    origin: Posed  # That keyframe's.
    pose: Posed


class Trace:
    """Of one unbroken stretch of odometry."""

    def __init__(self) -> None:
        self._times: list[float] = []
        self._steps: list[Located] = []

    @property
    def time(self) -> float:
        """Up to which it goes."""
        return self._times[-1] if self._times else -math.inf

    def add(self, time: float, keyframe: int, origin: Posed, pose: Posed) -> None:
        """Take a step of the odometry, with the newest keyframe."""
        self._times.append(time)
        self._steps.append(Located(keyframe, origin, pose))
        if time - self._times[0] > 2 * LATE:
            old = bisect_left(self._times, time - 1.5 * LATE)
            del self._times[:old], self._steps[:old]

    def clear(self) -> None:
        self._times.clear()
        self._steps.clear()

    def at(self, time: float) -> Located | None:
        """None if it does not cover that time."""
        i = bisect_left(self._times, time)
        if not 0 < i < len(self._times):
            return None
        (start, end), (before, after) = self._times[i - 1 : i + 1], self._steps[i - 1 : i + 1]
        if end - start > _GAP and apart(before.pose, after.pose) > GAP_METRES:
            return None
        return after._replace(pose=blend(before.pose, after.pose, (time - start) / (end - start)))

    def pose(self, time: float) -> Posed:
        """The nearest that it knows."""
        i = min(bisect_left(self._times, time), len(self._times) - 1)
        return (self.at(time) or self._steps[i]).pose
