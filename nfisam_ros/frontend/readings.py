"""What a robot's sensors say, before any check. Times are in seconds.

Every reading has a `stamp` and a time at which it was `received`. Its `kind` names its counts,
`ids` are the radios that it names, and `link` is its source for the limits on floods.
"""

import math
from typing import NamedTuple

import numpy as np

from nfisam_ros.core.geometry import Array
from nfisam_ros.sensors.base import Measurement
from nfisam_ros.sensors.base import Place as Place

ODOMETRY, RANGES, BETWEEN = "odometry", "ranges", "between"  # Kinds, beside the further sensors.
UNKNOWN_VARIANCE = 1e3  # Drivers write 1e3 and more for "unknown".


class OdometryReading(NamedTuple):
    """The robot's pose in its odometry frame. An unusable quaternion gives a NaN yaw."""

    stamp: float
    x: float
    y: float
    yaw: float
    received: float | None = None  # The time of arrival, where there is one.
    variances: tuple[float, float, float] | None = None  # Cumulative, of x, y and yaw.
    z: float = 0.0
    roll: float = 0.0  # The attitude is yaw, then pitch, then roll.
    pitch: float = 0.0

    @property
    def kind(self) -> str:
        return ODOMETRY

    @property
    def ids(self) -> list[str]:
        return []

    @property
    def link(self) -> tuple[str, ...]:
        return (ODOMETRY,)

    @property
    def time(self) -> float:
        """Its stamp or, with none, its arrival."""
        return self.stamp or self.received or 0.0

    @property
    def place(self) -> Place:
        return self.x, self.y, self.z

    def pose(self) -> Array:
        """x, y, yaw and z."""
        return np.array([self.x, self.y, math.remainder(self.yaw, math.tau), self.z], float)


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
    mount: Place | None = None  # That antenna in the base frame, from TF.
    source: str = ""  # If the robot did not measure it, the radio that did.
    stated: tuple[str, ...] = ()  # Then, those of the two that the input says are beacons.

    @property
    def kind(self) -> str:
        return BETWEEN if self.source else RANGES

    @property
    def ids(self) -> list[str]:
        return [each for each in (self.beacon, self.source) if each]

    @property
    def link(self) -> tuple[str, ...]:
        return RANGES, self.beacon, self.antenna


Heard = RangeReading | Measurement  # Whatever is placed on the odometry's path.
Reading = OdometryReading | Heard


class Addressed(NamedTuple):
    """A reading of one of several robots and tags."""

    track: str
    reading: Reading
