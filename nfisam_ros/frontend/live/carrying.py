"""From the newest keyframe to the pose of the moment, along the odometry."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.geometry import Array
from nfisam_ros.frontend.intake.odometry import LEG_METRES, LEG_TURN, wrap
from nfisam_ros.frontend.readings import OdometryReading
from nfisam_ros.frontend.snapshot import Drift, Estimate

_LEVER = 1.0  # Metres that a radian of a correction counts for.


def drift_of(noise: Mapping[str, float], terms: Mapping[str, Estimate]) -> Drift:
    """Raw odometry is carried, so a calibration term counts with its value and its sigma."""

    def error(name: str, usual: float = 0.0) -> float:
        value, sigma = terms.get(name, (usual, 0.0))
        return math.hypot(value - usual, sigma)

    return Drift(
        noise["odometry_position_sigma"],
        noise["odometry_heading_sigma"],
        noise["odometry_turn_sigma"],
        error("odometry_scale", 1.0),
        error("odometry_turn_scale", 1.0),
        error("heading_drift_per_metre"),
        error("heading_drift"),
    )


def variances(drift: Drift, driven: tuple[Any, Any, Any]) -> tuple[Any, Any]:
    """Of the distance and of the heading, after some metres, radians and seconds."""
    metres, radians, seconds = driven
    heading = (
        drift.heading**2 * metres
        + drift.turn**2 * radians
        + (drift.turn_scale * radians) ** 2
        + (drift.per_metre * metres) ** 2
        + (drift.per_second * seconds) ** 2
    )
    along = drift.position**2 * metres + (drift.scale * metres) ** 2
    return along, heading


def carried(covariance: Array, shift: Array, drift: Drift, driven: tuple[Any, Any, Any]) -> Array:
    """A pose's covariance after (..., 2) shifts in the map, over metres, radians and seconds."""
    (along, heading), metres = variances(drift, driven), driven[0]
    level = along + heading * metres**2 / 3  # As for a heading that wanders on a straight way.
    identity = np.eye(len(covariance))
    jacobian = np.tile(identity, (*shift.shape[:-1], 1, 1))
    jacobian[..., :2, 2] = se2.perpendicular(shift)
    added = np.stack([level, level, heading, along][: len(covariance)], -1)
    return np.asarray(
        jacobian @ covariance @ jacobian.swapaxes(-1, -2) + added[..., None] * identity
    )


class Odometer:
    """The metres and radians driven, in legs. Shorter moves may be a standing robot's jitter."""

    def __init__(self) -> None:
        self.metres = self.radians = 0.0
        self._start: OdometryReading | None = None

    def add(self, end: OdometryReading, *, jumped: bool = False) -> bool:
        """Whether a leg has ended."""
        start = None if jumped else self._start
        metres = math.dist(start.place, end.place) if start else 0.0
        radians = abs(wrap(end.yaw - start.yaw)) if start else 0.0
        if start and metres <= LEG_METRES and radians <= LEG_TURN:
            return False
        self.metres, self.radians, self._start = self.metres + metres, self.radians + radians, end
        return True


class Easing:
    """Lets corrections into `map` to `odom` at `rate` metres a second at the robot, or radians."""

    def __init__(self, rate: float) -> None:
        self._rate, self._time = rate, -math.inf
        self.applied: Array | None = None

    def follow(self, time: float, odometry: Array, wanted: Array) -> Array:
        """The transform to use for a pose in the odometry's frame."""
        applied = wanted if self.applied is None or not self._rate else self.applied
        if applied is not wanted:
            pose = se2.compose(applied, odometry)
            apart = se2.compose(wanted, odometry) - pose
            apart[2] = se2.wrap(apart[2])
            size = max(float(np.linalg.norm(se2.position_of(apart))), _LEVER * abs(apart[2]))
            step = self._rate * min(max(time - self._time, 0.0), 1.0)
            eased = se2.compose(pose + apart * step / max(size, step, 1e-12), se2.inverse(odometry))
            applied = wanted if size <= step else eased[: len(wanted)]
        self._time, self.applied = time, applied
        return applied


def pending(wanted: Array, pose: Array) -> Array:
    """The covariance that stands for a correction which is still to be applied to (...) poses."""
    apart = wanted - pose
    apart[..., 2] = se2.wrap(apart[..., 2])
    return np.asarray(apart[..., :, None] * apart[..., None, :])
