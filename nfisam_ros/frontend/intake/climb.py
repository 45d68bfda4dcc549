"""Whether the robot leaves the plane, and whether its odometry's z can be believed."""

import math
from collections import deque
from statistics import median

from nfisam_ros.frontend.intake.antennas import levelled
from nfisam_ros.frontend.readings import OdometryReading
from nfisam_ros.frontend.tally import Warnings

# Metres of z within metres of travel. A slower change is drift, and a smaller one a sill or a kerb.
CLIMB, WITHIN = 0.3, 15.0
_HOP, _STEEP = 0.1, 0.8  # So many metres are enough if they are this share of the travel.
# So they are within these metres, if z is between its extremes for this share of the travel.
_NEAR, _BETWEEN = 5.0, 1 / 3
_LEG = 0.05  # Metres. Shorter moves may be jitter, which is no travel.
_TIPPED, _PITCHED = 0.5, 0.87  # The cosines of 60 and of 30 degrees.
_MESSAGES, _SECONDS = 10, 1.5  # For which a tilt must last. A drone's flip is over sooner.
_LEAST_WAY, _MOSTLY = 0.5, 0.75  # Metres, and the share of them that run along one axis.
_SMOOTHED = 5  # Messages, of whose z the median counts.


class Climb:
    """It follows checked odometry."""

    def __init__(self, dimensions: str, warnings: Warnings) -> None:
        self._dimensions, self._warnings = dimensions, warnings
        self._climbed = self._was_upright = self._is_optical = False
        self._last: OdometryReading | None = None
        self._way = self._way_up = 0.0  # All of it, and that along its own z.
        self._keeps_y = True  # Whether it has only ever turned about the odometry frame's y.
        self._heights: deque[float] = deque(maxlen=_SMOOTHED)
        self._ways, self._levels = deque[float](), deque[float]()  # Of the recent legs' ends.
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
        self._heights.clear()
        self._ways.clear()
        self._levels.clear()

    def follow(self, time: float, reading: OdometryReading) -> None:
        """Take the next pose."""
        last = self._last
        if is_leg := last is None or math.dist(last.place, reading.place) > _LEG:
            self._add_leg(last or reading, reading)
        self._heights.append(reading.z)
        if not self._climbed:
            self._judge_climb(median(self._heights), is_leg=is_leg)
        (cr, sr), (cy, sy) = ((math.cos(a), math.sin(a)) for a in (reading.roll, reading.yaw))
        self._keeps_y &= cy * cr + sy * sr * math.sin(reading.pitch) > _PITCHED
        upright = cr * math.cos(reading.pitch)
        self._was_upright |= upright > _TIPPED
        if upright > _PITCHED:
            self._tilted, self._tilted_since = 0, time
            return
        self._tilted += 1
        if self._tilted >= _MESSAGES:
            self._judge_axes(time - self._tilted_since, tipped=upright < _TIPPED)

    def _add_leg(self, start: OdometryReading, end: OdometryReading) -> None:
        dx, dy, dz = (b - a for a, b in zip(start.place, end.place, strict=True))
        ahead, left, up = levelled((0.0, 0.0, 1.0), end.roll, end.pitch)
        c, s = math.cos(end.yaw), math.sin(end.yaw)
        self._way_up += abs(dx * (c * ahead - s * left) + dy * (s * ahead + c * left) + dz * up)
        self._way, self._last = self._way + math.hypot(dx, dy, dz), end

    def _judge_climb(self, z: float, *, is_leg: bool) -> None:
        ways, levels = self._ways, self._levels
        if levels and (is_leg or z != levels[-1]):
            while len(ways) > 1 and ways[0] < self._way - WITHIN:
                ways.popleft()
                levels.popleft()
            self._climbed = self._has_risen(z) or self._wanders(z)
        if is_leg:
            ways.append(self._way)
            levels.append(z)

    def _has_risen(self, z: float) -> bool:
        ways, levels = self._ways, self._levels
        start = max(min(levels), max(levels), key=lambda level: abs(level - z))
        if (rise := abs(z - start)) < _HOP or not self._share_between(start, z):
            return False  # A jump from one level to another passes none in between.
        left = max(way for way, level in zip(ways, levels, strict=True) if level == start)
        return rise >= CLIMB or rise > _STEEP * (self._way - left)

    def _wanders(self, z: float) -> bool:
        """A robot that takes a step is on one level or the other for most of its way."""
        ways, levels = self._ways, self._levels
        low, high = min(levels), max(levels)
        if max(high - z, z - low) < _HOP or self._way - ways[0] < 2 * _NEAR:
            return False
        near = (level for way, level in zip(ways, levels, strict=True) if way > self._way - _NEAR)
        return (
            any(abs(level - z) >= _HOP for level in near)
            and self._share_between(low, high) > _BETWEEN
        )

    def _share_between(self, first: float, second: float) -> float:
        """That of the recent legs which end in the middle half between two levels."""
        middle, half = (first + second) / 2, abs(first - second) / 4
        return sum(abs(level - middle) < half for level in self._levels) / len(self._levels)

    def _judge_axes(self, seconds: float, *, tipped: bool) -> None:
        """With optical axes a robot turns about y, and mostly drives along its own z.

        One that only does the first may be a diver, so it is warned of and yet believed.
        """
        about_y = self._keeps_y and seconds > _SECONDS
        self._is_optical |= about_y and self._way_up > _MOSTLY * max(self._way, _LEAST_WAY)
        if (self._is_optical or (about_y and tipped) or not self._was_upright) and not self._warned:
            self._warned = True
            self._warnings.add(
                "the odometry's z does not point up, as in a camera's optical frame, so the "
                "map will be wrong; give odometry with x ahead and z up, or put its frame "
                "under odom_frame and its child frame under base_frame on /tf_static"
            )
