"""What the front end hands to the mapper: checked keyframes and the ranges attached to them."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from nfisam_ros.core.geometry import Array


class Keyframe(NamedTuple):
    """A pose to estimate. Numbers count up from zero, through restarts too."""

    number: int
    stamp: float
    odometry: Array  # The pose in the odometry frame.
    motion: Array | None  # From the keyframe before. None at the start and after a restart.
    covariance: Array  # Of the motion, with the noise acting on the right.
    drift_seconds: float  # For how long odometry reported any change since the keyframe before.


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
    track: Array  # Where the antenna was a moment earlier: see `Echo.track`.


@dataclass
class Batch:
    """Keyframes and ranges in time order, with no restart between them.

    `restart` says what happened just before: the odometry jumped, so the pose must be found
    again, or time jumped back, so everything starts afresh.
    """

    keyframes: list[Keyframe] = field(default_factory=list)
    ranges: list[AttachedRange] = field(default_factory=list)
    restart: Literal["odometry", "time"] | None = None
