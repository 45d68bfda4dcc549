"""Attitudes in ROS's order. They are yaw about z, then pitch about y, then roll about x.

Not scipy's: callbacks use these while the worker loads torch, during which scipy fails.
"""

import math

from transforms3d.euler import euler2quat, mat2euler
from transforms3d.quaternions import quat2mat

from nfisam_ros.core.geometry import Array

Angles = tuple[float, float, float]  # Yaw, roll and pitch.
Quaternion = tuple[float, float, float, float]  # x, y, z and w.


def angles_of(x: float, y: float, z: float, w: float) -> Angles:
    """Of a quaternion of any length. NaN if it is all zeros or not finite."""
    if not 1e-6 < (length := math.hypot(x, y, z, w)) < math.inf:
        return math.nan, math.nan, math.nan
    return angles_in(matrix_of(x / length, y / length, z / length, w / length))


def angles_in(matrix: Array) -> Angles:
    """Of a rotation matrix."""
    roll, pitch, yaw = mat2euler(matrix)
    return yaw, roll, pitch


def matrix_of(x: float, y: float, z: float, w: float) -> Array:
    """Of a quaternion of any length but zero."""
    return quat2mat((w, x, y, z))


def quaternion_of(yaw: float, roll: float = 0.0, pitch: float = 0.0) -> Quaternion:
    """The inverse of `angles_of`."""
    if not math.isfinite(yaw + roll + pitch):
        return math.nan, math.nan, math.nan, math.nan
    w, x, y, z = euler2quat(roll, pitch, yaw).tolist()
    return x, y, z, w
