"""The robot's twist, from its odometry's poses. Corrections of the map would make it jump."""

import math
from collections import deque

import numpy as np

from nfisam_ros.core.geometry import Array
from nfisam_ros.frontend.readings import OdometryReading
from nfisam_ros.io.attitude import matrix_of, quaternion_of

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
        a, b = (np.array(quaternion_of(e.yaw, e.roll, e.pitch)) for e in (first, last))
        b *= math.copysign(1.0, a @ b)  # The short way round.
        way = np.subtract(last.place, first.place) @ matrix_of(*(a + b))
        half_sine = a[3] * b[:3] - b[3] * a[:3] - np.cross(a[:3], b[:3])
        half = math.atan2(np.linalg.norm(half_sine), a @ b)
        return np.append(way, 2 * half_sine / np.sinc(half / math.pi)) / (end - start)
