"""GTSAM's batch optimum of a simulated drive, started at the truth: the best one can hope for."""

import math

import gtsam
import numpy as np

from nfisam_ros.core.geometry import Array
from nfisam_ros.frontend.batch import AttachedRange
from nfisam_ros.frontend.intake.front_end import FrontEnd
from nfisam_ros.settings import Settings
from nfisam_ros.simulator import Drive

CAUCHY = 2.385  # In sigmas. It keeps 95% of the efficiency of least squares.


def optimum(drive: Drive, settings: Settings) -> tuple[Array, Array]:
    """The stamps and (n, 2) positions of all keyframes that the front end makes.

    It is given the true noise and the true calibration, so the drive must have no fault but
    outliers.
    """
    front_end = FrontEnd(settings)
    for reading in drive.readings():
        front_end.add(reading)
    batches = front_end.flush()
    keyframes = [keyframe for batch in batches for keyframe in batch.keyframes]
    ranges = [one for batch in batches for one in batch.ranges]
    graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    graph.addPriorPose2(0, gtsam.Pose2(), gtsam.noiseModel.Isotropic.Sigma(3, 1e-4))
    for number, stamp, _, motion, covariance, *_ in keyframes:
        values.insert(number, gtsam.Pose2(*drive.poses(stamp)))
        if motion is not None:
            noise = gtsam.noiseModel.Gaussian.Covariance(covariance)
            graph.add(gtsam.BetweenFactorPose2(number - 1, number, gtsam.Pose2(*motion), noise))
    keys = {name: len(keyframes) + i for i, name in enumerate(sorted({r.beacon for r in ranges}))}
    for name, key in keys.items():
        values.insert(key, np.array(drive.beacons[name]))
    for one in ranges:
        graph.add(_range_factor(one, keys[one.beacon], drive.noise.range_sigma))
    result = gtsam.LevenbergMarquardtOptimizer(graph, values).optimize()
    positions = [result.atPose2(keyframe.number).translation() for keyframe in keyframes]
    return np.array([keyframe.stamp for keyframe in keyframes]), np.array(positions)


def _range_factor(one: AttachedRange, beacon: int, sigma: float) -> gtsam.NonlinearFactor:
    noise = gtsam.noiseModel.Robust.Create(
        gtsam.noiseModel.mEstimator.Cauchy.Create(CAUCHY),
        gtsam.noiseModel.Isotropic.Sigma(1, math.hypot(sigma, one.antenna_sigma)),
    )
    antenna = gtsam.Pose2(*one.antenna, 0.0)
    return gtsam.RangeFactorWithTransform2D(one.keyframe, beacon, one.metres, noise, antenna)
