"""The pose by odometry alone, for the time until the solver gives its first."""

import math

import numpy as np

from nfisam_ros.core.geometry import Array, compose, inverse, wrap
from nfisam_ros.frontend.calibration.model import SensorModel
from nfisam_ros.frontend.intake.climb import Climb
from nfisam_ros.frontend.intake.timeline import LEAP
from nfisam_ros.frontend.live.carrying import drift_of, variances
from nfisam_ros.frontend.maps.saved import SavedMap
from nfisam_ros.frontend.readings import OdometryReading
from nfisam_ros.frontend.robot.session import ROUGH
from nfisam_ros.frontend.snapshot import PoseEstimate
from nfisam_ros.frontend.tally import Warnings
from nfisam_ros.settings import Settings

STARTING = "starting; the first start compiles for about a minute, and input is queued"
_LEAST_VARIANCE = 1e-8  # A filter that takes the pose must be able to invert its covariance.


class DeadReckoning:
    """It starts where the solver will. Among `given` beacons, that takes an `initial_pose`."""

    def __init__(self, settings: Settings, given: SavedMap) -> None:
        self._settings, self._floor = settings, given.floor
        priors = SensorModel(settings, given, all_terms=True).priors
        self._drift = drift_of(vars(settings), priors)
        self._is_among_beacons = bool(given.placed)
        # The front end warns of the same axes, so these warnings are never read.
        self._climb = Climb(settings.dimensions if given.floor is None else "3d", Warnings())
        self._first: OdometryReading | None = None
        self._last: OdometryReading | None = None
        self._metres = self._radians = 0.0

    def follow(self, reading: OdometryReading) -> None:
        """Take the next pose."""
        if self._first is None or reading.time < self._first.time - LEAP:
            self._first, self._last, self._metres, self._radians = reading, None, 0.0, 0.0
        if self._last:
            self._metres += math.dist(self._last.place, reading.place)
            self._radians += abs(float(wrap(reading.yaw - self._last.yaw)))
        self._last = reading
        self._climb.follow(reading.time, reading)

    def estimate(self) -> PoseEstimate | None:
        """The first pose, with the uncertainty that the way since then has added."""
        first, stated = self._first, self._settings.initial_pose
        if first is None or (self._is_among_beacons and not stated):
            return None
        odometry = np.array([first.x, first.y, first.yaw, first.z])
        z = first.z if self._floor is None else self._floor
        start = np.append(stated, z)[:4] if stated else np.append(odometry[:3], z)
        covariance = np.diag(self._variances(first.time)) + ROUGH * self._is_among_beacons
        dim, to_odom = 3 + self._climb.spatial, compose(start, inverse(odometry))
        if self._last and not self._is_among_beacons:  # No heading swings the way about the start.
            start = compose(to_odom, np.array([*self._last[1:4], self._last.z]))
        return PoseEstimate(
            first.time, start[:dim], covariance[:dim, :dim], to_odom[:dim], True, STARTING
        )

    def _variances(self, since: float) -> Array:
        """Of x, y, heading and z, by the odometry's noise and the priors of its calibration."""
        metres, seconds = self._metres, self._last.time - since if self._last else 0.0
        along, heading = variances(self._drift, (metres, self._radians, seconds))
        # On a straight way. A frame that is held by all poses takes up most of a steady error.
        shares = (1, 1 / 12, 1) if self._is_among_beacons else (1 / 3, 1 / 144, 1 / 3)
        level = shares[0] * along + shares[1] * heading * metres**2
        return np.array([level, level, shares[2] * heading, along]) + _LEAST_VARIANCE
