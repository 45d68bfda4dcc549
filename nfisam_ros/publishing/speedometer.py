"""The robot's twist, from its odometry's poses. Corrections of the map would make it jump."""

from collections import deque

import numpy as np
from transforms3d.axangles import axangle2mat
from transforms3d.euler import euler2mat
from transforms3d.quaternions import mat2quat, quat2axangle

from nfisam_ros.core.geometry import Array
from nfisam_ros.frontend.readings import OdometryReading

_SPAN = 0.1  # Seconds. Over less, the jitter of the stamps would show.
_LONGEST = 2.0  # Seconds between two poses that still tell a speed.


class Speedometer:
    """It follows the odometry between its jumps."""

    def __init__(self) -> None:
        self._recent: deque[tuple[float, OdometryReading]] = deque(maxlen=1000)

    def restart(self) -> None:
        self._recent.clear()

    def follow(self, reading: OdometryReading) -> None:
        recent, time = self._recent, reading.time
        if recent and not 0 < time - recent[-1][0] < _LONGEST:
            recent.clear()
        recent.append((time, reading))
        while len(recent) > 2 and time - recent[1][0] >= _SPAN:
            recent.popleft()

    def twist(self) -> Array | None:
        """The linear and the angular velocity in the base frame, if known."""
        if len(self._recent) < 2:
            return None
        (start, first), (end, last) = self._recent[0], self._recent[-1]
        before, after = (euler2mat(each.roll, each.pitch, each.yaw) for each in (first, last))
        axis, angle = quat2axangle(mat2quat(before.T @ after))
        way = np.subtract(last.place, first.place) @ before @ axangle2mat(axis, angle / 2)
        return np.append(way, axis * angle) / (end - start)
