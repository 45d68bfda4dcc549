"""The shape of a problem's path, and how its blocks lie to it."""

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.factors import Range
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.sampling.blocks import Block
from nfisam_ros.core.sampling.problem import Problem

_ON_CIRCLE = 0.1  # The share of its own size by which a path may leave a circle.
# Radians between its poses. A few clusters lie on some circle, whatever the path.
_WIDEST_GAP = 0.5


def path_at(problem: Problem, state: Array) -> Array:
    """The (n, 2) places of its poses."""
    return np.asarray(problem.path(problem.values(state[None]))[0])


def heard_from(problem: Problem, block: Block, states: Array) -> Array:
    """The (states, n, 2) places of those poses that share a factor with a beacon."""
    own = {v for f in problem.factors if block.pivot in f.variables for v in f.variables}
    return problem.path(problem.values(states))[:, [pose in own for pose in problem.poses]]


def spreads(path: Array) -> tuple[float, float]:
    """The standard deviations across and along the main direction."""
    least, most = np.linalg.eigvalsh(np.cov(path.T, bias=True)) if len(path) else (0.0, 0.0)
    return max(least, 0.0) ** 0.5, max(most, 0.0) ** 0.5


def roundness(path: Array) -> float:
    """The one over the other."""
    across, along = spreads(path)
    return across / (along + 1e-9)


def circling(path: Array) -> tuple[float, float]:
    """The radius of the circle that it keeps to and its laps, or infinity and zero."""
    path = path - path.mean(0)
    centre = np.linalg.lstsq(2 * path, (path**2).sum(1), rcond=None)[0]
    ways = (path - centre) @ [1, 1j]
    radius, laps = abs(ways).mean(), np.ptp(np.unwrap(np.angle(ways))) / (2 * np.pi)
    angles = np.sort(np.angle(ways))
    gaps = np.diff(angles, append=angles[0] + 2 * np.pi)
    keeps = abs(ways).std() < _ON_CIRCLE * radius and (gaps > _WIDEST_GAP).sum() < 2
    return (float(radius), float(laps)) if keeps else (np.inf, 0.0)


def ranges_to(problem: Problem, block: Block) -> list[Range]:
    """The problem's ranges from poses to an isolated beacon."""
    return [f for f in problem.factors if isinstance(f, Range) and f.beacon == block.pivot]


def views(problem: Problem, block: Block, values: Array) -> Array:
    """The beacon's place in the frame of each range's pose, as (rows of values, ranges, 2 or 3)."""
    poses = [problem.pose(values, factor.pose) for factor in ranges_to(problem, block)]
    return se2.position_of(
        se2.between(np.stack(poses, 1), problem.pose(values, block.pivot)[:, None])
    )


def across_path(problem: Problem, block: Block, state: Array) -> Array:
    """Two states: with an isolated beacon on the path's main axis, and mirrored in that."""
    values, at = problem.values(state[None]), problem.columns[block]
    path, pose = problem.path(values)[0] @ [1, 1j], problem.pose(values, block.pivot)
    twice, here = np.exp(1j * np.angle(((path - path.mean()) ** 2).sum())), pose[0, :2] @ [1, 1j]
    image = path.mean() + twice * (here - path.mean()).conj()
    states, poses = np.tile(state, (2, 1)), np.tile(pose, (2, 1))
    poses[:, :2] = np.array([(here + image) / 2, image]).view(float).reshape(2, 2)
    reference = problem.pose(values, block.reference)[0]
    states[:, at] = block.coordinates(poses, reference, block.extras(states[:, at]))
    return states


def on_other_side(problem: Problem, states: Array) -> np.ndarray:
    """Whether each further state has the one block on the other side of the path than the first.

    A long path may bow past both images of a near beacon. Then it winds about them differently.
    """
    values = problem.values(states)
    paths = problem.path(values) @ [1, 1j]
    place = problem.pose(values, problem.blocks[0].pivot)[:, :2] @ [1, 1j]
    windings = se2.wrap(np.diff(np.angle(paths - place[:, None]))).sum(1)
    place, paths = place - paths.mean(1), paths - paths.mean(1, keepdims=True)
    ahead = (paths * np.real(paths[0] / np.sqrt((paths[0] ** 2).sum() + 1e-18))).sum(1)
    left = np.imag(place * ahead.conj()) > 0
    return np.asarray((left[1:] != left[0]) | (np.abs(windings[1:] - windings[0]) > np.pi))


def over_path(problem: Problem, states: Array) -> tuple[Array, float]:
    """The one block's z over the path's mean in each state, and the path's spread in the first."""
    values = problem.values(states)
    levels = problem.levels(values)
    return problem.pose(values, problem.blocks[0].pivot)[:, 3] - levels.mean(1), levels[0].std()
