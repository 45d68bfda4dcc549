"""What the front end hands to the mapper: checked keyframes and the ranges attached to them."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from nfisam_ros.core.geometry import Array
from nfisam_ros.sensors.base import Measurement


def name_of(keyframe: int) -> str:
    """That of its variable."""
    return f"X{keyframe}"


class Vertical(NamedTuple):
    """What a planar run leaves out of a keyframe."""

    z: float = 0.0  # In the odometry frame.
    rise: float = 0.0  # Since the keyframe before.
    variance: float = 0.0  # Of the rise.
    roll: float = 0.0
    pitch: float = 0.0


class Keyframe(NamedTuple):
    """A pose to estimate. Numbers count up from zero, through restarts too."""

    number: int
    stamp: float
    odometry: Array  # The pose in the odometry frame.
    motion: Array | None  # From the keyframe before. None at the start and after a restart.
    covariance: Array  # Of the motion, with the noise acting on the right.
    drift_seconds: float  # For how long odometry reported any change since the keyframe before.
    vertical: Vertical = Vertical()

    @property
    def name(self) -> str:
        return name_of(self.number)

    def planar(self) -> "Keyframe":
        """As the first of a planar segment."""
        return self._replace(odometry=self.odometry[:3], motion=None)

    def in_space(self) -> "Keyframe":
        """With z as a fourth number of its poses."""
        z, rise, variance, *_ = self.vertical
        covariance = np.pad(self.covariance, (0, 1))
        covariance[3, 3] = variance
        motion = None if self.motion is None else np.append(self.motion, rise)
        odometry = np.append(self.odometry, z)
        return self._replace(odometry=odometry, motion=motion, covariance=covariance)


class AttachedRange(NamedTuple):
    """A range, placed relative to a keyframe of this batch or to the last one before it."""

    keyframe: int
    stamp: float
    beacon: str  # Empty if unknown.
    metres: float
    sigma: float | None  # The message's own, if it gave one.
    antenna: tuple[float, float]  # At the range's stamp, in the keyframe's frame.
    mount: tuple[float, float, float]  # The antenna in the base frame.
    placed: bool  # Whether a setting or TF states that.
    antenna_sigma: float  # What the odometry between the two stamps adds, in metres.
    track: Array  # Where the antenna was a moment earlier: see `RadioModel.track`.
    antenna_z: float  # Above the keyframe.
    rises: tuple[float, ...]  # See `RadioModel.rises`.


class AttachedMeasurement(NamedTuple):
    """A further sensor's, placed as a range is."""

    keyframe: int
    stamp: float
    measurement: Measurement
    offset: Array  # The base's x, y, heading and z at that stamp, in the keyframe's frame.


class BeaconRange(NamedTuple):
    """What many ranges between two radios say together. With NaN metres, one of them moves."""

    ends: tuple[str, str]
    metres: float
    sigma: float  # Their scatter.
    stated: tuple[str, ...]  # The ends that the input says are beacons.


@dataclass
class Batch:
    """Keyframes and ranges in time order, with no restart between them.

    `restart` says what happened just before: the odometry jumped, so the pose must be found
    again, or time jumped back, so everything starts afresh.
    """

    keyframes: list[Keyframe] = field(default_factory=list)
    ranges: list[AttachedRange] = field(default_factory=list)
    restart: Literal["odometry", "time"] | None = None
    spatial: bool = False  # Whether the robot has been seen to leave the plane.
    links: list[BeaconRange] = field(default_factory=list)
    # Ranges that changed while the odometry stood. They are no input, but may show a carry.
    displaced: list[AttachedRange] = field(default_factory=list)
    measurements: list[AttachedMeasurement] = field(default_factory=list)
