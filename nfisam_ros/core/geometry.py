"""SE(2) on arrays of (x, y, heading). Every function broadcasts over leading axes.

A pose in space has z as a fourth number, which simply adds. Beside one, a planar pose has z = 0.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# In quotes, because numpy 1.21 cannot subscript these at run time.
Array = NDArray["np.floating[Any]"]
Indices = NDArray["np.integer[Any]"]


def wrap(angle: Any) -> Any:
    """The same angle in [-pi, pi)."""
    return (angle + np.pi) % (2 * np.pi) - np.pi


def rotate(angle: Any, vector: Array) -> Array:
    """Turn (..., 2) vectors anticlockwise."""
    c, s = np.cos(angle), np.sin(angle)
    x, y = vector[..., 0], vector[..., 1]
    return _pairs(c * x - s * y, s * x + c * y)


def rotation(angle: Any) -> Array:
    """The (..., 2, 2) matrices of `rotate`."""
    c, s = np.cos(angle), np.sin(angle)
    return np.stack([c, -s, s, c], -1).reshape(*np.shape(angle), 2, 2)


def perpendicular(vector: Array) -> Array:
    """A quarter turn: the derivative of `rotate` at angle zero."""
    return _pairs(-vector[..., 1], vector[..., 0])


def transform(pose: Array, point: Array) -> Array:
    """A point of the pose's frame, in the outer frame."""
    return pose[..., :2] + rotate(pose[..., 2], point)


def untransform(pose: Array, point: Array) -> Array:
    """A point of the outer frame, in the pose's frame."""
    return rotate(-pose[..., 2], point - pose[..., :2])


def as_pose(position: Array, heading: Any) -> Array:
    """Join (..., 2) positions and (...) headings."""
    pose = np.empty((*position.shape[:-1], 3))
    pose[..., :2], pose[..., 2] = position, heading
    return pose


def with_z(values: Array, z: Any) -> Array:
    """Planar (..., d) poses or points, with (...) heights appended."""
    return np.concatenate([values, np.broadcast_to(z, values.shape[:-1])[..., None]], -1)


def z_of(pose: Array) -> Any:
    """The z of (..., 3) or (..., 4) poses."""
    return pose[..., 3] if pose.shape[-1] > 3 else 0.0


def position_of(pose: Array) -> Array:
    """A pose without its heading."""
    return np.delete(pose, 2, -1)


def compose(a: Array, b: Array) -> Array:
    """a * b."""
    level = as_pose(transform(a, b[..., :2]), wrap(a[..., 2] + b[..., 2]))
    return level if a.shape[-1] == b.shape[-1] == 3 else with_z(level, z_of(a) + z_of(b))


def between(a: Array, b: Array) -> Array:
    """a^-1 * b."""
    level = as_pose(untransform(a, b[..., :2]), wrap(b[..., 2] - a[..., 2]))
    return level if a.shape[-1] == b.shape[-1] == 3 else with_z(level, z_of(b) - z_of(a))


def inverse(pose: Array) -> Array:
    """pose^-1."""
    return between(pose, np.zeros(3))


def exp(twist: Array) -> Array:
    """The pose reached by following a constant twist for unit time."""
    half = twist[..., 2] / 2
    chord = np.sinc(half / np.pi)[..., None] * rotate(half, twist[..., :2])
    return _like(twist, as_pose(chord, wrap(twist[..., 2])))


def log(pose: Array) -> Array:
    """The inverse of `exp`."""
    half = wrap(pose[..., 2]) / 2
    way = rotate(-half, pose[..., :2]) / np.sinc(half / np.pi)[..., None]
    return _like(pose, as_pose(way, 2 * half))


def log_jacobian(pose: Array) -> Array:
    """The (..., d, d) derivative of `log`."""
    half = wrap(pose[..., 2]) / 2
    k = np.cos(half) / np.sinc(half / np.pi)
    small = np.abs(half) < 1e-4
    slope = np.where(small, -half / 3, (k - k * k - half * half) / np.where(small, 1.0, 2 * half))
    x, y = pose[..., 0], pose[..., 1]
    jacobian = np.zeros((*pose.shape, pose.shape[-1]))
    jacobian[..., 0, 0] = jacobian[..., 1, 1] = k
    jacobian[..., 0, 1], jacobian[..., 1, 0] = half, -half
    jacobian[..., 0, 2], jacobian[..., 1, 2] = slope * x + y / 2, slope * y - x / 2
    jacobian[..., 2:, 2:] = np.eye(pose.shape[-1] - 2)
    return jacobian


def mean_pose(poses: Array) -> Array:
    """The mean over the first axis, circular in the heading."""
    heading = np.arctan2(np.sin(poses[..., 2]).mean(0), np.cos(poses[..., 2]).mean(0))
    mean = np.asarray(poses.mean(0))
    mean[..., 2] = heading
    return mean


def align(source: Array, target: Array) -> Array:
    """The pose that best carries (..., n, 2) points onto others, without scale or mirroring."""
    source_centre, target_centre = source.mean(-2), target.mean(-2)
    a, b = source - source_centre[..., None, :], target - target_centre[..., None, :]
    heading = np.arctan2((perpendicular(a) * b).sum((-1, -2)), (a * b).sum((-1, -2)))
    return as_pose(target_centre - rotate(heading, source_centre), heading)


def _like(pose: Array, level: Array) -> Array:
    return level if pose.shape[-1] == 3 else with_z(level, pose[..., 3])


def _pairs(x: Array, y: Array) -> Array:
    """As `np.stack([x, y], -1)`, whose checks cost more than the arithmetic of a few points."""
    pairs = np.empty((*x.shape, 2))
    pairs[..., 0], pairs[..., 1] = x, y
    return pairs
