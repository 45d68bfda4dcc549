"""Whether the robot leaves the plane, and whether its odometry's z can be believed."""

import math
from collections import deque

from nfisam_ros.frontend.antennas import levelled
from nfisam_ros.frontend.ledger import Warnings
from nfisam_ros.frontend.readings import OdometryReading

CLIMB, WITHIN = 0.1, 5.0  # Metres of z within metres of travel. A slower change is drift.
_LEG = 0.05  # Metres. Shorter moves may be jitter, which is no travel.
_TIPPED, _PITCHED = 0.5, 0.87  # The cosines of 60 and of 30 degrees.
_MESSAGES, _SECONDS = 10, 1.5  # For which a tilt must last. A drone's flip is over sooner.
_LEAST_WAY, _MOSTLY = 0.5, 0.9  # Metres, and the share of them that run along one axis.


class Climb:
    """It follows checked odometry."""

    def __init__(self, dimensions: str, warnings: Warnings) -> None:
        self._dimensions, self._warnings = dimensions, warnings
        self._climbed = self._was_upright = self._is_optical = False
        self._last: OdometryReading | None = None
        self._way = self._way_up = self._way_across = 0.0  # All, along its own z, along odom's y.
        self._recent: deque[tuple[float, float]] = deque()  # The way so far, and z.
        self._tilted, self._tilted_since, self._warned = 0, 0.0, False

    @property
    def is_trusted(self) -> bool:
        """Whether the odometry's z and tilt are those of a frame whose z points up."""
        if self._dimensions != "auto":
            return self._dimensions == "3d"
        return self._was_upright and not self._is_optical

    @property
    def spatial(self) -> bool:
        """Whether the run is in three dimensions."""
        return self.is_trusted and (self._climbed or self._dimensions == "3d")

    def restart(self) -> None:
        """The odometry has jumped, which is no climb."""
        self._last = None
        self._recent.clear()

    def follow(self, time: float, reading: OdometryReading) -> None:
        """Take the next pose."""
        last = self._last
        if last is None or math.dist(last.place, reading.place) > _LEG:
            self._add_leg(last or reading, reading)
        upright = math.cos(reading.roll) * math.cos(reading.pitch)
        self._was_upright |= upright > _TIPPED
        if upright > _PITCHED or self._dimensions == "3d":
            self._tilted, self._tilted_since = 0, time
            return
        self._tilted += 1
        if self._tilted >= _MESSAGES:
            self._judge_axes(time - self._tilted_since)

    def _add_leg(self, start: OdometryReading, end: OdometryReading) -> None:
        dx, dy, dz = (b - a for a, b in zip(start.place, end.place, strict=True))
        ahead, left, up = levelled((0.0, 0.0, 1.0), end.roll, end.pitch)
        c, s = math.cos(end.yaw), math.sin(end.yaw)
        self._way_up += abs(dx * (c * ahead - s * left) + dy * (s * ahead + c * left) + dz * up)
        self._way, self._way_across = self._way + math.hypot(dx, dy, dz), self._way_across + abs(dy)
        self._last = end
        if not self._climbed:
            while self._recent and self._recent[0][0] < self._way - WITHIN:
                self._recent.popleft()
            self._climbed = any(abs(end.z - z) >= CLIMB for _, z in self._recent)
            self._recent.append((self._way, end.z))

    def _judge_axes(self, seconds: float) -> None:
        """With optical axes a robot drives along its own z, turns about y, and keeps its y."""
        way = self._way
        along = self._way_up > _MOSTLY * way and self._way_across < (1 - _MOSTLY) * way
        self._is_optical |= seconds > _SECONDS and way > _LEAST_WAY and along
        if (self._is_optical or not self._was_upright) and not self._warned:
            self._warned = True
            self._warnings.add(
                "the odometry's z does not point up, as in a camera's optical frame, so the "
                "map will be wrong; give odometry with x ahead and z up, or put its frame "
                "under odom_frame and its child frame under base_frame on /tf_static"
            )
