"""Finds the motion from a map's own frame into that of the fixes, once the robot has moved."""

import math
from collections import deque

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.geometry import Array
from nfisam_ros.frontend.batch import AttachedMeasurement
from nfisam_ros.frontend.robot.segment import Segment
from nfisam_ros.sensors.fixes import LEVER

_FIXES, _FEWEST = 200, 5
_ROUNDS, _OUTLYING = 8, 3.0  # Of reweighting, by Cauchy's loss at so many sigmas.
_YAW = 0.1  # Radians, one sigma, of a fix's own heading.
_INDEPENDENT = 10  # So many fixes at most have errors of their own.


class Georeference:
    """It keeps the latest fixes."""

    def __init__(self) -> None:
        self.waiting: deque[AttachedMeasurement] = deque(maxlen=_FIXES)

    def motion(self, segment: Segment, heading: float) -> tuple[Array, float] | None:
        """The motion and its sigma in metres, if its `heading` is known to so many radians."""
        guesses = segment.policy.guesses([segment.pose_of(fix.keyframe) for fix in self.waiting])
        fixes = [fix for fix in self.waiting if segment.pose_of(fix.keyframe) in guesses]
        if len(fixes) < _FEWEST or not segment.is_placed():
            return None
        poses = segment.in_frame(np.array([guesses[segment.pose_of(f.keyframe)] for f in fixes]))
        poses = se2.compose(poses, np.array([fix.offset for fix in fixes]))
        stated = np.array([fix.measurement.mount or (0.0, 0.0, 0.0) for fix in fixes])
        rows = [fix.measurement.rows[0] for fix in fixes]
        x, y, z, yaw, sigmas = (
            np.array([row[n] for row in rows]) for n in ("x", "y", "z", "yaw", "sigma")
        )
        sigmas = np.where(sigmas > 0, sigmas, fixes[0].measurement.sensor.sigma)
        places = se2.transform(poses, stated[:, :2]) @ [1, 1j]
        lever = 1e-3 if fixes[0].measurement.mount else LEVER
        turn, shift, sigma = _fitted(places, poses[:, 2], x + 1j * y, yaw, sigmas, lever)
        if not sigma < heading:
            return None
        rises = (z - poses[:, 3] - stated[:, 2])[np.isfinite(z)]
        rise = float(np.median(rises)) if len(rises) and segment.spatial else 0.0
        return np.array([shift.real, shift.imag, turn, rise]), math.hypot(np.median(sigmas), lever)


def _fitted(
    places: np.ndarray, headings: Array, fixes: np.ndarray, yaws: Array, sigmas: Array, lever: float
) -> tuple[float, complex, float]:
    """The turn, the shift and the turn's sigma, from fix = a * place + b + c * heading."""
    centre, has_yaw = places.mean(), np.isfinite(yaws)
    design = np.column_stack([places - centre, np.ones(len(places)), np.exp(1j * headings)])
    turns = np.exp(1j * (yaws - headings))[has_yaw]
    design = np.vstack([design / sigmas[:, None], np.tile([1 / _YAW, 0, 0], (len(turns), 1))])
    read, weights = np.append(fixes / sigmas, turns / _YAW), np.ones(len(design))
    share = min(_INDEPENDENT / len(fixes), 1.0)
    for left in reversed(range(_ROUNDS)):
        weighted = design.conj().T * weights * share
        covariance = np.linalg.inv(weighted @ design + np.diag([1e-6, 1e-18, lever**-2]))
        solved = covariance @ weighted @ read
        misses = np.abs(design @ solved - read)
        weights = 1 / (1 + (misses / max(_OUTLYING, np.median(misses) * (left > 0))) ** 2)
    sigma = abs(covariance[0, 0]) ** 0.5 * max(float(np.median(misses)), 1.0)
    # A scale far from one is no rigid motion: the fixes or the odometry are wrong here.
    sigma += max(abs(abs(solved[0]) - 1) - 0.1 - 2 * sigma, 0.0)
    turn = float(np.angle(solved[0]))
    return turn, solved[1] - np.exp(1j * turn) * centre, sigma
