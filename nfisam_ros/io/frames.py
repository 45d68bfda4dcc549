"""What the mapper needs of TF: antennas' places on the robot, and odometry. It needs no tf2."""

import math
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from nfisam_ros.core.geometry import Array
from nfisam_ros.frontend.readings import OdometryReading
from nfisam_ros.io.messages import Mount, stamp_of
from nfisam_ros.settings import Settings

_MAX_FRAMES = 100_000


class Frames:
    """Static transforms, which never depend on the map. Messages are tf2_msgs/TFMessage."""

    def __init__(self, settings: Settings) -> None:
        self._odom, self._base = settings.odom_frame.lstrip("/"), settings.base_frame.lstrip("/")
        self._parents: dict[str, tuple[str, Array]] = {}
        self._mounts: dict[str, Mount | None] = {}

    def add_static(self, message: Any) -> None:
        """Take a message of /tf_static. A frame's newest parent counts, as in tf2."""
        for each in message.transforms:
            child, matrix = each.child_frame_id.lstrip("/"), _matrix(each.transform)
            room = child in self._parents or len(self._parents) < _MAX_FRAMES
            if room and np.isfinite(matrix).all():
                self._parents[child] = each.header.frame_id.lstrip("/"), matrix
        self._mounts = {}

    def mount(self, frame: str) -> Mount | None:
        """A frame's origin in the base frame, if static transforms join the two."""
        frame = frame.lstrip("/")
        if frame in self._mounts:
            return self._mounts[frame]
        matrix = self._between(self._base, frame)
        if matrix is None:
            return None
        x, y, z = matrix[:3, 3].tolist()
        self._mounts[frame] = x, y, z
        return x, y, z

    def odometry(self, message: Any, received: float | None) -> list[OdometryReading]:
        """The base's poses in a message of /tf, also through a link such as base_footprint."""
        readings = []
        for each in message.transforms:
            if each.header.frame_id.lstrip("/") != self._odom:
                continue
            base = self._between(each.child_frame_id.lstrip("/"), self._base)
            if base is not None:
                pose = (_matrix(each.transform) @ base).tolist()
                yaw = math.atan2(pose[1][0], pose[0][0])
                readings.append(
                    OdometryReading(stamp_of(each), pose[0][3], pose[1][3], yaw, received)
                )
        return readings

    def _between(self, outer: str, inner: str) -> Array | None:
        (root, first), (other_root, second) = self._to_root(outer), self._to_root(inner)
        return np.linalg.solve(first, second) if root == other_root else None

    def _to_root(self, frame: str) -> tuple[str, Array]:
        matrix: Array = np.eye(4)
        seen = set()
        while frame in self._parents and frame not in seen:  # A bad publisher can close a loop.
            seen.add(frame)
            frame, step = self._parents[frame]
            matrix = step @ matrix
        return frame, matrix


def _matrix(transform: Any) -> Array:
    """A geometry_msgs/Transform as 4 by 4. It is NaN if the transform is unusable."""
    turn, shift = transform.rotation, transform.translation
    quaternion, place = (turn.x, turn.y, turn.z, turn.w), (shift.x, shift.y, shift.z)
    if not (1e-6 < math.hypot(*quaternion) < 1e6 and math.hypot(*place) < 1e12):
        return np.full((4, 4), np.nan)
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = Rotation.from_quat(quaternion).as_matrix(), place
    return matrix
