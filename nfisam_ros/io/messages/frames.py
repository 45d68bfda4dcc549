"""What the mapper needs of TF: places on the robot, and odometry. It needs no tf2."""

import math
from typing import Any

import numpy as np

from nfisam_ros.core.geometry import Array
from nfisam_ros.frontend.readings import OdometryReading
from nfisam_ros.io.attitude import angles_in, matrix_of
from nfisam_ros.io.messages.readings import Mount, stamp_of
from nfisam_ros.settings import Settings

_MAX_FRAMES = 100_000  # A publisher of ever-new names must not fill the memory.
_MAX_DEPTH = 100  # Links that move may close a loop.


class Frames:
    """Transforms that never depend on the map. Messages are tf2_msgs/TFMessage."""

    def __init__(self, settings: Settings) -> None:
        self._odom, self._base = settings.odom_frame.lstrip("/"), settings.base_frame.lstrip("/")
        self._parents: dict[str, tuple[str, Array]] = {}
        self._moving: dict[str, Any] = {}  # The latest link of each child on /tf.
        self._known: dict[tuple[str, str], Array | None] = {}

    def count_static(self) -> int:
        """How many static transforms are known."""
        return len(self._parents)

    def add_static(self, message: Any) -> None:
        """Take a message of /tf_static. A frame's newest parent counts, as in tf2."""
        for each in message.transforms:
            child, matrix = each.child_frame_id.lstrip("/"), _matrix(each)
            room = child in self._parents or len(self._parents) < _MAX_FRAMES
            if room and np.isfinite(matrix).all():
                self._parents[child] = each.header.frame_id.lstrip("/"), matrix
        self._known = {}

    def between(self, outer: str, inner: str) -> Array | None:
        """The pose of `inner` in `outer` as 4 by 4, if static transforms join the two."""
        pair = outer.lstrip("/"), inner.lstrip("/")
        if pair not in self._known:
            if len(self._known) >= _MAX_FRAMES:
                self._known.clear()
            (root, first), (other_root, second) = map(self._to_root, pair)
            self._known[pair] = np.linalg.solve(first, second) if root == other_root else None
        return self._known[pair]

    def mount(self, frame: str, base: str = "") -> Mount | None:
        """A frame's origin in the base frame, or in `base`, if static transforms join the two."""
        matrix = self.between(base or self._base, frame)
        if matrix is None:
            return None
        x, y, z = matrix[:3, 3].tolist()
        return x, y, z

    def odometry(self, message: Any, received: float | None) -> list[OdometryReading]:
        """The base's poses in a message of /tf, also through links such as base_footprint."""
        for each in message.transforms:
            if len(self._moving) >= _MAX_FRAMES:
                self._moving.clear()
            self._moving[each.child_frame_id.lstrip("/")] = each
        readings = []
        for each in message.transforms:
            outer = self.between(self._odom, each.header.frame_id)
            base = None if outer is None else self._base_in(each.child_frame_id)
            if outer is not None and base is not None:
                reading = OdometryReading(stamp_of(each), 0.0, 0.0, 0.0, received)
                readings.append(posed(reading, outer @ _matrix(each) @ base))
        return readings

    def _base_in(self, frame: str) -> Array | None:
        """The base in a frame above it, with the latest of any links between them that move."""
        inner, matrix = self._base, np.eye(4)
        for _ in range(_MAX_DEPTH):
            if (rest := self.between(frame, inner)) is not None:
                return rest @ matrix
            root, static = self._to_root(inner)
            if root not in self._moving or self.between(self._odom, root) is not None:
                break
            link = self._moving[root]
            inner, matrix = link.header.frame_id.lstrip("/"), _matrix(link) @ static @ matrix
        return None

    def _to_root(self, frame: str) -> tuple[str, Array]:
        matrix: Array = np.eye(4)
        seen = set()
        while frame in self._parents and frame not in seen:  # A bad publisher can close a loop.
            seen.add(frame)
            frame, step = self._parents[frame]
            matrix = step @ matrix
        return frame, matrix


def rigid(shift: Any, turn: Any) -> Array:
    """A message's vector and quaternion as 4 by 4. It is NaN if they are unusable."""
    quaternion, place = (turn.x, turn.y, turn.z, turn.w), (shift.x, shift.y, shift.z)
    if not (1e-6 < math.hypot(*quaternion) < 1e6 and math.hypot(*place) < 1e12):
        return np.full((4, 4), np.nan)
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = matrix_of(*quaternion), place
    return matrix


def posed(reading: OdometryReading, matrix: Array) -> OdometryReading:
    """A reading at a 4 by 4 pose."""
    (x, y, z), (yaw, roll, pitch) = matrix[:3, 3].tolist(), angles_in(matrix)
    return reading._replace(x=x, y=y, yaw=yaw, z=z, roll=roll, pitch=pitch)


def _matrix(link: Any) -> Array:
    return rigid(link.transform.translation, link.transform.rotation)
