"""Finds a robot that has been carried while it stood, from the ranges of that moment alone."""

from collections.abc import Sequence

import numpy as np

from nfisam_ros.core.factors import Factor
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.sampling.laplace import inlier_share
from nfisam_ros.core.tags.belief import Belief
from nfisam_ros.core.tags.map import FIXED
from nfisam_ros.core.tags.particles import tag_poses
from nfisam_ros.core.tags.smoother import Noise, Observation, statics_of
from nfisam_ros.frontend.robot.segment import Segment

_FITS, _MISFITS = 0.8, 0.5  # The share of inliers at the new place, and at most at the old one.
_PARTICLES = 1000
_WIDER = 2.0  # On the ranges' noise, for the map's own errors.


def place_of(segment: Segment, ranges: Sequence[Factor], seed: int) -> Array | None:
    """In the solver's frame, a pose that some ranges fit, if they misfit the present one."""
    errors = segment.errors(ranges)
    beacons = {factor.variables[1] for factor in errors}
    if (
        len(beacons) <= len(segment.here.axes)
        or inlier_share(np.array([*errors.values()])) > _MISFITS
    ):
        return None
    observations = [Observation(0.0, factor, "ranges") for factor in errors]
    values = segment.policy.guesses(statics_of(observations))
    mean = np.concatenate(list(values.values()))
    belief = Belief(list(values), mean, FIXED**2 * np.eye(len(mean)))
    noise = Noise(np.zeros(0), {"ranges": _WIDER}, {})
    pose = tag_poses(observations, belief, noise, 0.0, _PARTICLES, np.random.default_rng(seed))[0]
    there = [f.errors(*f.rows({**values, f.variables[0]: pose}))[0, 0] for f in errors]
    return pose if inlier_share(np.array(there) / _WIDER) >= _FITS else None
