"""Dead reckoning between keyframes: the path without idle gyro drift, and its noise.

This runs for every message, so poses are plain tuples and not arrays.
"""

import math
from bisect import bisect
from collections import deque
from collections.abc import Sequence

import numpy as np

from nfisam_ros.core.factors.kernels import DELAYS
from nfisam_ros.core.geometry import Array
from nfisam_ros.frontend.readings import UNKNOWN_VARIANCE, OdometryReading
from nfisam_ros.settings.frontend import FrontEndSettings

Planar = tuple[float, float, float]  # x, y and a heading that is not wrapped.
Posed = tuple[float, float, float, float, float, float]  # Those, then z, roll and pitch.

SLICE_SECONDS, SLICE_METRES = 2.0, 0.02  # A robot that moves less than this stands still.
LEG_METRES, LEG_TURN = 0.05, 0.05  # Shorter moves may be jitter, which adds no noise.
GAP_SECONDS, GAP_METRES = 5.0, 0.05  # A step longer than both hides where the robot went.
LONGEST_DRIFT = 60.0  # Seconds of one step. More is likelier a clock that was set.
POSITION_FLOOR, HEADING_FLOOR = 1e-3, 2e-4  # Sigmas that keep a covariance invertible.
_DELAYS = DELAYS[1:].tolist()


def wrap(angle: float) -> float:
    """The same angle in [-pi, pi]."""
    return math.remainder(angle, math.tau)


def apart(a: Posed, b: Posed) -> float:
    """The metres between two poses."""
    return math.hypot(b[0] - a[0], b[1] - a[1], b[3] - a[3])


def blend(a: Posed, b: Posed, share: float) -> Posed:
    """The pose at that share of the way from one to another."""
    x, y, heading, z, roll, pitch = a
    return (
        x + share * (b[0] - x),
        y + share * (b[1] - y),
        heading + share * (b[2] - heading),
        z + share * (b[3] - z),
        roll + share * (b[4] - roll),
        pitch + share * (b[5] - pitch),
    )


def locate(pose: Sequence[float], x: float, y: float) -> tuple[float, float]:
    """A point of the outer frame, in the pose's frame."""
    c, s = math.cos(pose[2]), math.sin(pose[2])
    x, y = x - pose[0], y - pose[1]
    return c * x + s * y, c * y - s * x


class Path:
    """Follows the odometry, but takes out the heading that a gyro gains while the robot stands.

    Time is cut into slices. A slice's turn is taken out only if the slices before and after it
    were still too, so that the slow start and end of a real turn stay in.
    """

    def __init__(self, time: float, reading: OdometryReading, still_turn_rate: float) -> None:
        self.time, self.reading = time, reading
        self.pose: Posed = (0.0, 0.0, wrap(reading.yaw), 0.0, reading.roll, reading.pitch)
        self.drift_seconds = 0.0  # For how long the heading in `pose` was exposed to drift.
        self.removed_turn = 0.0
        self._still_turn_rate = still_turn_rate
        self._slice_start = time, self.pose, 0.0
        self._still: deque[tuple[float, float]] = deque(maxlen=2)  # Each one's turn and seconds.
        self._times, self._poses = [time], [self.pose]  # Of the last few seconds.

    def advance(self, time: float, reading: OdometryReading) -> None:
        """Move on to the next message."""
        last, (x, y, heading, z, roll, _) = self.reading, self.pose
        dx, dy, turn = reading.x - last.x, reading.y - last.y, wrap(reading.yaw - last.yaw)
        c, s = math.cos(self.removed_turn), math.sin(self.removed_turn)
        z, roll = z + reading.z - last.z, roll + wrap(reading.roll - last.roll)
        self.pose = x + c * dx + s * dy, y + c * dy - s * dx, heading + turn, z, roll, reading.pitch
        if dx or dy or turn:
            # Much time with little motion is a driver that was silent, or a clock that was set.
            seconds = time - self.time
            if seconds <= GAP_SECONDS or math.hypot(dx, dy) > GAP_METRES or abs(turn) > LEG_TURN:
                self.drift_seconds += min(seconds, LONGEST_DRIFT)
        self.time, self.reading = time, reading
        self._times.append(time)
        self._poses.append(self.pose)
        if time - self._slice_start[0] >= SLICE_SECONDS:
            self._end_slice()

    def before(self, time: float) -> list[Posed]:
        """The poses at each of the longer `DELAYS` before a time within the latest step."""
        found, times = [], self._times
        for then in (time - delay for delay in _DELAYS):
            if not 0 < (i := bisect(times, then)) < len(times):
                found.append(self._poses[-1 if i else 0])
                continue
            share = (then - times[i - 1]) / (times[i] - times[i - 1])
            found.append(blend(self._poses[i - 1], self._poses[i], share))
        return found

    def _end_slice(self) -> None:
        old = max(bisect(self._times, self._times[-2] - _DELAYS[-1]) - 1, 0)
        del self._times[:old], self._poses[:old]
        time, start, drift_seconds = self._slice_start
        x, y, heading, z, roll, pitch = self.pose
        turn, exposed = heading - start[2], self.drift_seconds - drift_seconds
        seconds = min(self.time - time, 2 * SLICE_SECONDS)  # A gap may hide a quick turn.
        moved = apart(start, self.pose)
        if moved < SLICE_METRES and abs(turn) < self._still_turn_rate * seconds:
            if len(self._still) == 2:
                idle_turn, idle_seconds = self._still[1]
                self.pose = x, y, heading - idle_turn, z, roll, pitch
                self.removed_turn += idle_turn
                self.drift_seconds -= idle_seconds
            self._still.append((turn, exposed))
        else:
            self._still.clear()
        self._slice_start = self.time, self.pose, self.drift_seconds


class MotionNoise:
    """The covariance of the motion since a keyframe.

    Position and heading are random walks in the distance driven and the angle turned, so the
    noise of a route does not depend on how it is cut into keyframes.
    """

    def __init__(self, settings: FrontEndSettings, pose: Posed) -> None:
        self._per_metre = settings.odometry_position_sigma**2
        self._heading_per_metre = settings.odometry_heading_sigma**2
        self._heading_per_turn = settings.odometry_turn_sigma**2
        self._leg_start = pose
        self._moments = (0.0,) * 6  # xx, xy, yy, xh, yh, hh along the path's axes.
        self._rise = 0.0  # The variance of z.

    def advance(self, pose: Posed) -> None:
        """Follow the path to a pose."""
        start = self._leg_start
        if apart(start, pose) > LEG_METRES or abs(pose[2] - start[2]) > LEG_TURN:
            self._add_leg(pose)

    def add_detour(self, metres: float) -> None:
        """Add the noise of a distance that may have been driven unseen, with half a turn."""
        xx, xy, yy, xh, yh, hh = self._moments
        heading = self._heading_variance(metres, math.pi)
        position = self._per_metre * metres + heading * metres**2 / 12
        self._moments = xx + position, xy, yy + position, xh, yh, hh + heading
        self._rise += self._per_metre * metres

    def add_unknown(self, metres: float, radians: float) -> None:
        """Add these sigmas, of a motion that the odometry has missed."""
        xx, xy, yy, xh, yh, hh = self._moments
        self._moments = xx + metres**2, xy, yy + metres**2, xh, yh, hh + radians**2
        self._rise += metres**2 / 4

    def finish(self, pose: Posed) -> tuple[Array, float]:
        """The covariance in the frame of `pose`, where the next motion starts, and z's variance."""
        self._add_leg(pose)
        xx, xy, yy, xh, yh, hh = self._moments
        rise, self._rise, self._moments = self._rise, 0.0, (0.0,) * 6
        c, s = math.cos(pose[2]), math.sin(pose[2])
        turn = np.array([[c, s, 0.0], [-s, c, 0.0], [0.0, 0.0, 1.0]])
        covariance = turn @ np.array([[xx, xy, xh], [xy, yy, yh], [xh, yh, hh]]) @ turn.T
        floor = np.diag([POSITION_FLOOR**2, POSITION_FLOOR**2, HEADING_FLOOR**2])
        return (covariance + covariance.T) / 2 + floor, rise + POSITION_FLOOR**2

    def antenna_variance(self, keyframe: Posed, pose: Posed, lever: float) -> float:
        """The variance, in any one direction, of an antenna at `pose` as seen from a keyframe."""
        metres = apart(keyframe, pose)
        heading = self._heading_variance(metres, pose[2] - keyframe[2])
        return self._per_metre * metres + heading * (metres**2 / 3 + lever**2) / 2

    def _heading_variance(self, metres: float, turn: float) -> float:
        return self._heading_per_metre * metres + self._heading_per_turn * abs(turn)

    def _add_leg(self, pose: Posed) -> None:
        start, self._leg_start = self._leg_start, pose
        # A heading error e at the start of the leg moves its end by e * (u, v). One that is
        # spread along the leg does so by half of that, with a third of the variance.
        u, v = start[1] - pose[1], pose[0] - start[0]
        metres = apart(start, pose)
        position, new = self._per_metre * metres, self._heading_variance(metres, pose[2] - start[2])
        xx, xy, yy, xh, yh, hh = self._moments
        self._rise += position
        square, cross = hh + new / 3, hh + new / 2
        self._moments = (
            xx + 2 * u * xh + u * u * square + position,
            xy + u * yh + v * xh + u * v * square,
            yy + 2 * v * yh + v * v * square + position,
            xh + u * cross,
            yh + v * cross,
            hh + new,
        )


def reported_covariance(before: OdometryReading, after: OdometryReading) -> Array | None:
    """The growth of the driver's cumulative covariance, if it is valid and has grown."""
    if before.variances is None or after.variances is None:
        return None
    pairs = list(zip(before.variances, after.variances, strict=True))
    if not all(0 <= old < new < UNKNOWN_VARIANCE for old, new in pairs):
        return None
    x, y, heading = (new - old for old, new in pairs)
    position = (x + y) / 2 + POSITION_FLOOR**2
    return np.diag([position, position, heading + HEADING_FLOOR**2])
