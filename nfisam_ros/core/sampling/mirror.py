"""The mirror image of a path and its isolated beacons, as starts for a search."""

import numpy as np

from nfisam_ros.core.geometry import Array
from nfisam_ros.core.sampling.problem import Problem
from nfisam_ros.core.variables import Pose

_SIGMA = 0.1  # Radians to which each heading follows its mirror image.


def mirrored_states(problem: Problem, state: Array) -> Array:
    """The poses turn the other way, and each beacon is on their other side.

    In a second state, sharp turns on the spot go the long way round, since only the headings in
    which the robot travels shape its path.
    """
    count, poses = problem.latents, problem.poses
    states = np.eye(count + 1, problem.size, -1)
    states[:, problem.radii] = 1.0
    values = problem.values(states)
    headings = values[:, [problem.starts[pose] + 2 for pose in poses]]
    slopes = headings[1:] - headings[0]
    shifts = state[:count] @ slopes
    change, on_legs = -2 * (headings[0] + shifts), _is_travelling(problem.path(values)[0])
    fits = [_fit_headings(slopes, shifts + change, np.ones(len(poses), bool))]
    least = change.copy()
    least[on_legs] = np.unwrap(change[on_legs])
    if np.ptp(least - change) > np.pi:
        fits.append(_fit_headings(slopes, shifts + least, on_legs))
    images = np.array([np.append(latents, state[count:]) for latents, _ in fits])
    images[:, np.setdiff1d(problem.angles, problem.elevations)] *= -1
    for block, at in problem.columns.items():
        if isinstance(block.reference, Pose):  # Its bearing counts from that pose's heading.
            images[:, at.start] += [misses[poses.index(block.reference)] for _, misses in fits]
    return images


def _is_travelling(places: Array) -> np.ndarray:
    """Whether the steps to each place of a path and from it both have some length."""
    steps = np.linalg.norm(np.diff(places, axis=0), axis=1)
    shorter = np.minimum(np.append(0.0, steps), np.append(steps, 0.0))
    return shorter > shorter.mean() / 2


def _fit_headings(slopes: Array, wanted: Array, kept: np.ndarray) -> tuple[Array, Array]:
    """The latents that shift the kept headings as wanted but for one angle, and all misses."""
    slopes, wanted = slopes - slopes[:, kept].mean(1, keepdims=True), wanted - wanted[kept].mean()
    rows = slopes[:, kept] / _SIGMA
    latents = np.linalg.solve(rows @ rows.T + np.eye(len(rows)), rows @ wanted[kept] / _SIGMA)
    return latents, wanted - latents @ slopes
