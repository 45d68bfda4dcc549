"""What a robot's sensors say, before any check. Times are in seconds."""

from typing import NamedTuple


class OdometryReading(NamedTuple):
    """The robot's pose in its odometry frame. An unusable quaternion gives a NaN yaw."""

    stamp: float
    x: float
    y: float
    yaw: float
    received: float | None = None  # The time of arrival, where there is one.
    variances: tuple[float, float, float] | None = None  # Cumulative, of x, y and yaw.


class RangeReading(NamedTuple):
    """One range in metres. An empty `beacon` means that the radio did not say who answered."""

    stamp: float  # Zero if the message has none.
    beacon: str
    metres: float
    received: float | None = None
    variance: float = 0.0
    min_range: float = 0.0
    max_range: float = 0.0
    antenna: str = ""  # Which of the robot's antennas measured it.
    mount: tuple[float, float, float] | None = None  # That antenna in the base frame, from TF.


Reading = OdometryReading | RangeReading
