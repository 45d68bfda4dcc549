"""The poses that the node would have published in a replay, and the odometry behind them."""

import math

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.geometry import Array
from nfisam_ros.frontend.intake.jumps import CheckedOdometry, JumpDetector
from nfisam_ros.frontend.live.bridges import Bridges
from nfisam_ros.frontend.live.carrying import Easing, Odometer, carried, pending
from nfisam_ros.frontend.live.trust import JUMPED
from nfisam_ros.frontend.readings import OdometryReading
from nfisam_ros.frontend.snapshot import Drift, PoseEstimate
from nfisam_ros.frontend.tally import Tally, Warnings
from nfisam_ros.runs.outcome import GrowingTable, Online
from nfisam_ros.view.history import PATH_POINTS, thinned


class Track:
    """Corrections enter at `correction_rate`, if that is not zero."""

    def __init__(self, correction_rate: float, jump_tolerance: float = math.inf) -> None:
        # Stamp, x, y, heading, z, roll, pitch, and the way driven.
        self._odometry = GrowingTable(9)
        self._odometer = Odometer()
        # The first row of odometry that each holds for, whether it is trusted, its stamp,
        # map_to_odom, its x and y, its covariance in the plane and its drift.
        self._estimates = GrowingTable(18 + len(Drift._fields))
        self._rate, self._stamp = correction_rate, -math.inf
        self._distrusts: list[tuple[int, str]] = []  # The rows at which the reason changes.
        # The front end counts and reports the same messages, so this tally is never read.
        self._detector = JumpDetector(jump_tolerance, Tally("", Warnings()))
        self._bridges = Bridges()
        self._estimate: PoseEstimate | None = None
        self._last: OdometryReading | None = None

    def correct(self, estimate: PoseEstimate) -> None:
        """It holds for the odometry that follows."""
        self._estimate, row = estimate, len(self._odometry)
        to_odom = self._bridges.map_to_odom(estimate)
        if estimate.stamp < self._bridges.latest:
            estimate = estimate._replace(distrust=JUMPED)
        self._estimates.append(
            *(row, not estimate.distrust, estimate.stamp, *to_odom[:3], se2.z_of(to_odom)),
            *(*estimate.pose[:2], *estimate.covariance[:3, :3].ravel(), *estimate.drift),
        )
        if not self._distrusts or self._distrusts[-1][1] != estimate.distrust:
            self._distrusts.append((row, estimate.distrust))

    def add(self, stamp: float, odometry: OdometryReading) -> None:
        """Take the newest odometry, unless it has been taken."""
        if stamp <= self._stamp:
            return
        self._stamp = stamp
        for step in self._detector.check(CheckedOdometry(stamp, odometry)):
            if self._last and self._estimate and step.jump is not None:
                self._bridges.add(self._last, step)
                self.correct(self._estimate)
            self._last = _, x, y, yaw, _, _, z, roll, pitch = step.reading
            self._odometer.add(step.reading, jumped=step.jump is not None)
            driven = self._odometer.metres, self._odometer.radians
            self._odometry.append(step.time, x, y, yaw, z, roll, pitch, *driven)

    def online(self, *, spatial: bool) -> Online:
        """From the first estimate on."""
        odometry, estimates = self._odometry.array(), self._estimates.array()
        starts, stamps = estimates[:, 0].astype(int).tolist(), odometry[:, 0]
        rows, spreads, easing = odometry.copy(), np.zeros((len(odometry), 4)), Easing(self._rate)
        metres, radians = odometry[:, 7:].T
        for start, end, estimate in zip(starts, [*starts[1:], len(rows)], estimates, strict=False):
            if start == end:
                continue
            (_, trusted, stamp), to_odom, place, covariance, drift = np.split(
                estimate, [3, 7, 9, 18]
            )
            own, since = slice(start, end), min(int(np.searchsorted(stamps, stamp)), start)
            poses = wanted = se2.compose(to_odom, odometry[own, 1:5])
            if self._rate:
                eased = [easing.follow(row[0], row[1:5], to_odom) for row in odometry[own]]
                poses = se2.compose(np.array(eased), odometry[own, 1:5])
            driven = metres[own] - metres[since], radians[own] - radians[since], stamps[own] - stamp
            spread = carried(covariance.reshape(3, 3), wanted[:, :2] - place, Drift(*drift), driven)
            spread = spread + pending(wanted[:, :3], poses[:, :3])
            rows[own, 1:5], spreads[own, 3] = poses, trusted
            spreads[own, :3] = spread[:, [0, 0, 1], [0, 1, 1]]
        first = starts[0] if starts else len(rows)
        distrusts = {
            stamps[row].item(): distrust for row, distrust in self._distrusts if row < len(rows)
        }
        return Online(rows[first:, : 7 if spatial else 4], spreads[first:], list(distrusts.items()))

    def odometry_from(self, start: Array) -> Array:
        """The odometry, moved so that it begins at the one pose in `start`."""
        poses = thinned(self._odometry.array()[:, 1 : 1 + start.shape[1]], PATH_POINTS)
        if not (len(poses) and len(start)):
            return poses
        return se2.compose(start, se2.between(poses[0], poses))
