"""Quaternions and angles. The attitude is yaw about z, then pitch about y, then roll about x."""

import math

import numpy as np

from nfisam_ros.core.geometry import Array

Quaternion = tuple[float, float, float, float]  # x, y, z and w.


def angles_of(x: float, y: float, z: float, w: float) -> tuple[float, float, float]:
    """Yaw, roll and pitch of a quaternion of any length. NaN if it is all zeros or not finite."""
    length = math.hypot(x, y, z, w)
    if not 1e-6 < length < math.inf:
        return math.nan, math.nan, math.nan
    x, y, z, w = x / length, y / length, z / length, w / length
    ahead, left = w * w + x * x - y * y - z * z, 2 * (w * z + x * y)
    roll = math.atan2(2 * (w * x + y * z), w * w - x * x - y * y + z * z)
    return math.atan2(left, ahead), roll, math.atan2(2 * (w * y - x * z), math.hypot(ahead, left))


def matrix_of(x: float, y: float, z: float, w: float) -> Array:
    """The rotation of a quaternion of any length but zero.

    The node's callbacks use it while the worker loads torch, during which scipy fails.
    """
    cross = np.array([[0.0, -z, y], [z, 0.0, -x], [-y, x, 0.0]])
    return np.eye(3) + 2 * (w * cross + cross @ cross) / (x * x + y * y + z * z + w * w)


def quaternion_of(yaw: float, roll: float = 0.0, pitch: float = 0.0) -> Quaternion:
    """The inverse of `angles_of`."""
    if not math.isfinite(yaw + roll + pitch):
        return math.nan, math.nan, math.nan, math.nan
    (cy, sy), (cr, sr), (cp, sp) = ((math.cos(a / 2), math.sin(a / 2)) for a in (yaw, roll, pitch))
    return (
        cy * cp * sr - sy * sp * cr,
        cy * sp * cr + sy * cp * sr,
        sy * cp * cr - cy * sp * sr,
        cy * cp * cr + sy * sp * sr,
    )
