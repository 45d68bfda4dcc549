"""Tells a restart of the odometry from motion, and from one wrong message."""

import math
from typing import NamedTuple

from nfisam_ros.frontend.readings import OdometryReading
from nfisam_ros.frontend.tally import Cause, Tally

SURGE = 3.0  # A robot may go this many times faster than just before or after.
ORDINARY_SPEED = 2.0  # m/s, which any robot may reach unseen.
RESET_METRES, RESET_YAW = 0.1, 0.3  # The least step to the origin that counts, and its heading.
LOST_SECONDS, LOST_MESSAGES = 1.0, 5
BRAKING, BRAKING_SECONDS = 0.85, 0.1  # The share of the recent speed that is left, over so long.
HOP_METRES = 0.2  # The least by which one step must outrun those around it.
SPEED_MEMORY = 1.0  # Seconds. Receive times bunch up, so one interval gives no speed.


class CheckedOdometry(NamedTuple):
    """Checked odometry. `jump` is the distance from the pose before, if it restarted."""

    time: float
    reading: OdometryReading
    jump: float | None = None
    is_hop: bool = False  # Whether that was too small for a restart, as a visual odometry's are.


def _distance(a: CheckedOdometry, b: CheckedOdometry) -> float:
    return math.dist(a.reading.place, b.reading.place)


def _is_hop(a: CheckedOdometry, b: CheckedOdometry, speed: float, period: float) -> bool:
    seconds, metres = max(b.time - a.time, period), _distance(a, b)
    return bool(period) and metres > max(HOP_METRES + 2 * speed * seconds, ORDINARY_SPEED * seconds)


class JumpDetector:
    """Holds back a pose that the speed does not explain, until the next one shows what it was."""

    def __init__(self, tolerance: float, tally: Tally) -> None:
        self._tolerance, self._tally = tolerance, tally
        self._last: CheckedOdometry | None = None
        self.doubtful: CheckedOdometry | None = None
        self._metres = self._seconds = self._period = self._latest_speed = 0.0

    @property
    def patience(self) -> float:
        """The seconds of silence that hide motion. Some drivers fall silent once a robot stops."""
        if self._latest_speed < BRAKING * self.speed:
            return math.inf
        return max(LOST_SECONDS, LOST_MESSAGES * self._period)

    @property
    def speed(self) -> float:
        """The recent speed in m/s."""
        return self._metres / self._seconds if self._seconds else 0.0

    def check(self, step: CheckedOdometry) -> list[CheckedOdometry]:
        """The steps that are now certain."""
        last, doubtful = self._last, self.doubtful
        if last is None:
            self._last = step
            return [step]
        if doubtful is None:
            is_hop = _is_hop(last, step, max(self.speed, self._latest_speed), self._period)
            if is_hop or self._is_jump(last, step, self.speed, self._period):
                self.doubtful = step
                return []
            self._advance(last, step)
            return [step]
        self.doubtful = None
        onward, period = _distance(doubtful, step), step.time - doubtful.time
        if _distance(last, step) < onward / 2:
            self._tally.drop(Cause.GLITCH)
            return self.check(step)
        speed = max(self.speed, onward / max(period, self._period))
        if self._is_jump(last, doubtful, speed, max(period, self._period)):
            doubtful = self._last = doubtful._replace(jump=_distance(last, doubtful))
        elif _is_hop(last, doubtful, speed, max(period, self._period)):
            doubtful = self._last = doubtful._replace(jump=_distance(last, doubtful), is_hop=True)
        else:
            self._advance(last, doubtful)
        return [doubtful, *self.check(step)]

    def flush(self) -> None:
        """Drop a doubtful pose that nothing followed."""
        if self.doubtful is not None:
            self._tally.drop(Cause.GLITCH)
            self.doubtful = None

    def _is_jump(self, a: CheckedOdometry, b: CheckedOdometry, speed: float, period: float) -> bool:
        metres, seconds = _distance(a, b), b.time - a.time
        if metres < min(RESET_METRES, self._tolerance):
            return False
        if metres > self._tolerance + max(SURGE * speed, ORDINARY_SPEED) * max(seconds, period):
            return True
        # In a small arena, or after a pause, a reset is no longer than a step could be. It gives
        # itself away by where it lands.
        pose = b.reading
        at_origin = math.hypot(*pose.place) < metres / 10 and abs(pose.yaw) < RESET_YAW
        return at_origin and metres > RESET_METRES + SURGE * speed * period

    def _advance(self, a: CheckedOdometry, b: CheckedOdometry) -> None:
        self._period = b.time - a.time
        metres = self._latest_speed * BRAKING_SECONDS + _distance(a, b)
        self._latest_speed = metres / (BRAKING_SECONDS + self._period)
        kept = SPEED_MEMORY / (SPEED_MEMORY + self._period)
        self._metres = kept * self._metres + _distance(a, b)
        self._seconds = kept * self._seconds + self._period
        self._last = b
