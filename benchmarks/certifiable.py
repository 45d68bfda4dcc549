"""GTSAM's certifiable solver on a log's keyframes and ranges, with no guess of the beacons.

It takes Gaussian, isotropic noise and an antenna at the pose, and it has no calibration. So it
gets the range that was taken nearest to each keyframe, for each beacon, and our learnt sigma.
"""

import math
import time
from collections.abc import Iterable
from typing import Any

import gtsam
import numpy as np
from gtsam.symbol_shorthand import L, R, T, U

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.geometry import Array
from nfisam_ros.frontend.batch import AttachedRange, Keyframe
from nfisam_ros.frontend.intake.front_end import FrontEnd
from nfisam_ros.frontend.readings import Reading
from nfisam_ros.settings import Settings

MOST_RANK = 5


def solve(readings: Iterable[Reading], sigma: float) -> tuple[Array, Array, dict[str, Any]]:
    """The keyframes' stamps and positions, and whether the optimum was certified."""
    front_end = FrontEnd(Settings())
    for reading in readings:
        front_end.add(reading)
    batches = front_end.flush()
    keyframes = [keyframe for batch in batches for keyframe in batch.keyframes]
    ranges = sorted((r for b in batches for r in b.ranges), key=lambda r: -math.hypot(*r.antenna))
    graph, start = gtsam.NonlinearFactorGraph(), gtsam.Values()
    _add_odometry(graph, start, keyframes)
    _add_ranges(graph, start, list({(r.keyframe, r.beacon): r for r in ranges}.values()), sigma)
    options, began = gtsam.RiemannianStaircaseParams(), time.perf_counter()
    options.pMin, options.pMax = 2, MOST_RANK
    result = gtsam.RiemannianStaircaseOptimizer(graph, start, options).optimize()
    record = {"certified": bool(result.certified), "seconds": round(time.perf_counter() - began, 1)}
    found = result.roundedValues() if result.hasRoundedSolution() else result.values
    places = np.array([found.atMatrix(T(keyframe.number))[0] for keyframe in keyframes])
    # An uncertified result is still in its higher space. The nearest plane stands for it.
    centred = places - places.mean(0)
    plane = np.linalg.svd(centred, full_matrices=False)[2][:2].T
    plane[:, 1] *= np.sign(np.linalg.det(found.atMatrix(R(0)) @ plane))
    return np.array([keyframe.stamp for keyframe in keyframes]), centred @ plane, record


def _add_odometry(
    graph: gtsam.NonlinearFactorGraph, start: gtsam.Values, keyframes: list[Keyframe]
) -> None:
    pose: Array = np.zeros(3)
    for number, _, _, motion, covariance, *_ in keyframes:
        if motion is not None:
            pose, before = se2.compose(pose, motion), number - 1
            # A small turn changes two entries of a rotation matrix.
            noise = gtsam.noiseModel.Isotropic.Variance(1, 2 * covariance[2, 2])
            graph.add(
                gtsam.FrobeniusBetweenFactorRot2(R(before), R(number), gtsam.Rot2(motion[2]), noise)
            )
            weight = 2 / covariance[:2, :2].trace()
            graph.add(
                gtsam.RelativeTranslationFactor2(
                    R(before), T(before), T(number), motion[:2], weight
                )
            )
        start.insert(R(number), se2.rotation(pose[2]).T)
        start.insert(T(number), pose[None, :2])


def _add_ranges(
    graph: gtsam.NonlinearFactorGraph,
    start: gtsam.Values,
    ranges: list[AttachedRange],
    sigma: float,
) -> None:
    rng, keys = np.random.default_rng(0), dict[str, int]()
    for number, one in enumerate(ranges):
        here = start.atMatrix(T(one.keyframe))
        if one.beacon not in keys:
            keys[one.beacon] = L(len(keys))
            start.insert(
                keys[one.beacon],
                here + se2.rotate(rng.uniform(0, math.tau), np.array([one.metres, 0.0])),
            )
        way = start.atMatrix(keys[one.beacon]) - here
        start.insert(U(number), se2.rotation(math.atan2(way[0, 1], way[0, 0])).T)  # Its direction.
        weight = 1 / (sigma**2 + math.hypot(*one.antenna) ** 2 / 2)
        graph.add(
            gtsam.QuadraticRangeFactor2(
                T(one.keyframe), keys[one.beacon], U(number), one.metres, weight
            )
        )
