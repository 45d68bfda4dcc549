"""Poses from speeds, for odometry that gives no pose."""

import math
from collections.abc import Callable
from typing import NamedTuple

from nfisam_ros.frontend.intake.clock_steps import LEAST_STEP, SAME_START
from nfisam_ros.frontend.intake.odometry import GAP_METRES, GAP_SECONDS, Planar, wrap

FASTEST = 1e3  # In m/s or rad/s. Anything faster is corrupt.
NOWHERE = (math.nan, math.nan, math.nan)

Speeds = tuple[float, float, float]  # Ahead, to the left and of turning, in the base frame.


class _Sample(NamedTuple):
    time: float
    pose: Planar
    speeds: Speeds


class Integrator:
    """Drives an arc at the mean speeds of each two samples, which come in the order of arrival."""

    def __init__(self, start: Planar, warn: Callable[[str], None]) -> None:
        self._start, self._warn = start, warn
        self._first_time = math.nan
        self._last: _Sample | None = None
        self._before_leap: _Sample | None = None  # To go on from, if the leap was a stray stamp.
        self._paused = False

    def advance(
        self, time: float, speeds: Speeds, heading: float | None = None, *, may_loop: bool = True
    ) -> Planar:
        """The pose at `time`. A measured `heading` takes the place of the turning speed.

        If the log `may_loop`, the pose goes back to the start when the time does.
        """
        if not all(abs(speed) < FASTEST for speed in speeds) or math.isnan(heading or 0.0):
            return NOWHERE
        last, before = self._last, self._before_leap
        if last is None:
            self._first_time = time
            last = _Sample(time, self._start, speeds)
        elif abs(time - last.time) > LEAST_STEP:
            if before and 0 <= time - before.time < min(abs(time - last.time), GAP_SECONDS):
                last, self._before_leap = before, None
            else:
                self._before_leap, last = last, self._across_leap(last, time, may_loop)
        self._last = _Sample(time, _driven(last, time, speeds, heading), speeds)
        return self._last.pose

    def _across_leap(self, last: _Sample, time: float, may_loop: bool) -> _Sample:
        """The sample to drive on from. Speeds say nothing of a long pause, or of a step back."""
        seconds = time - last.time
        if 0 < seconds <= GAP_SECONDS:
            return last
        if seconds < 0 and may_loop and time < self._first_time + SAME_START:
            return _Sample(time, self._start, last.speeds)
        if seconds * math.hypot(*last.speeds[:2]) > GAP_METRES and not self._paused:
            self._paused = True
            self._warn(
                f"the odometry's speeds pause for {seconds:.0f} s while the robot moves; "
                "it is taken to have stood still meanwhile"
            )
        return last._replace(time=time)


def _driven(last: _Sample, time: float, speeds: Speeds, heading: float | None) -> Planar:
    x, y, yaw = last.pose
    seconds = time - last.time
    ahead, left, turn = (seconds * (a + b) / 2 for a, b in zip(last.speeds, speeds, strict=True))
    if heading is not None:
        turn = wrap(heading - yaw)
    chord = math.sin(turn / 2) / (turn / 2) if abs(turn) > 1e-9 else 1.0
    c, s = chord * math.cos(yaw + turn / 2), chord * math.sin(yaw + turn / 2)
    return x + c * ahead - s * left, y + s * ahead + c * left, wrap(yaw + turn)
