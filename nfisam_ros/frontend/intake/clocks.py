"""One timeline for both sensors: the odometry's stamps, or receive times where stamps fail."""

import math

from nfisam_ros.frontend.readings import Heard, OdometryReading, Reading
from nfisam_ros.frontend.tally import Warnings

LAST_TIME = 1e11  # Seconds. Anything larger is corrupt.
SKEW = 2.0  # Clocks that stay further apart than this are two clocks.
SKEW_SECONDS = 5.0  # A shorter disagreement is a delay in transport.
HUGE_SKEW = 3000.0  # No delay explains this.
FRESH_SECONDS = 2.0  # Older odometry cannot tell the time well enough to judge a stamp.
RATE_MEMORY = 0.98  # The clocks' rates are compared over about 50 messages.


def _arrival(reading: Reading) -> float | None:
    received = reading.received
    return received if received is not None and abs(received) < LAST_TIME else None


class Clocks:
    """Gives each reading its time.

    A receive time is carried onto the odometry's clock through the newest odometry message and
    the measured playback rate, so a bag gives the same times at any rate.
    """

    def __init__(self, warnings: Warnings) -> None:
        self._warnings = warnings
        self._time: float | None = None  # Of the newest odometry.
        self._received: float | None = None
        self._stamped = False
        self._sensor_seconds = self._wall_seconds = 0.0
        self._apart: bool | None = None
        self._apart_since = math.inf

    def odometry_time(self, reading: OdometryReading) -> float | None:
        """The time of an odometry message, or None if it has none."""
        if 0 < abs(reading.stamp) < LAST_TIME:
            return reading.stamp
        received = _arrival(reading)
        if received is None:
            return 0.0 if reading.stamp == 0 else None  # A log may well start at zero.
        # One zero is how simulated time starts.
        if self._warnings.is_second("odometry stamps"):
            self._warnings.add("the odometry has no usable stamps, so the receive time is used")
        return self._carry(received) if self._stamped else received

    def follow(self, time: float, reading: OdometryReading) -> None:
        """Set the clock by the newest odometry message."""
        received = _arrival(reading)
        if self._time is not None and self._received is not None and received is not None:
            wall = received - self._received
            if 0 <= wall < FRESH_SECONDS and time - self._time < FRESH_SECONDS:
                self._sensor_seconds = RATE_MEMORY * self._sensor_seconds + time - self._time
                self._wall_seconds = RATE_MEMORY * self._wall_seconds + wall
        self._time, self._received = time, received
        self._stamped = self._stamped or (time == reading.stamp and time != 0)

    def range_time(self, reading: Heard) -> float | None:
        """The time of a range, or None if it has none."""
        stamp, received = reading.stamp, _arrival(reading)
        valid = abs(stamp) < LAST_TIME
        if self._time is None:
            return stamp if valid else None
        if not valid or stamp == 0:
            if stamp != self._time and self._warnings.is_second("range stamps"):
                self._warnings.add("the ranges have no usable stamps, so the receive time is used")
            return self._time if received is None else self._carry(received)
        if received is None or self._received is None:
            return stamp
        carried = self._carry(received)
        if not self._stamped:
            return carried
        if not self._disagrees(abs(stamp - carried), received, received - self._received):
            return stamp
        if self._warnings.due("skew"):
            self._warnings.add(
                f"the clocks of ranges and odometry are {abs(stamp - carried):.1f} s apart, "
                "so the receive time is used; synchronise them"
            )
        return carried

    def _carry(self, received: float) -> float:
        if self._time is None or self._received is None:
            return received if self._time is None else self._time
        rate = self._sensor_seconds / self._wall_seconds if self._wall_seconds > 1e-3 else 1.0
        return self._time + rate * (received - self._received)

    def _disagrees(self, skew: float, received: float, odometry_age: float) -> bool:
        if skew > HUGE_SKEW:
            return True
        if odometry_age > FRESH_SECONDS:
            return bool(self._apart)
        if skew <= (SKEW / 2 if self._apart else SKEW):
            self._apart, self._apart_since = False, math.inf
        else:
            self._apart_since = min(self._apart_since, received)
            self._apart = self._apart is not False or received - self._apart_since > SKEW_SECONDS
        return self._apart
