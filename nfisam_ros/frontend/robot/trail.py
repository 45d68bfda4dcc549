"""The keyframes' stamps, and the poses of segments that have ended."""

from collections.abc import Mapping

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.gaussian.archive import MOST_POSES
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.variables import Pose
from nfisam_ros.frontend.batch import Keyframe
from nfisam_ros.frontend.snapshot import Trajectory


class Trail:
    """It stays bounded by thinning, as the solver's own trajectory does."""

    def __init__(self) -> None:
        self._stamps: dict[Pose, tuple[float, float, float]] = {}  # With the roll and the pitch.
        self._frozen: dict[Pose, Array] = {}

    def add(self, keyframe: Keyframe) -> None:
        """Note a new keyframe."""
        self._stamps[Pose(keyframe.name)] = (
            keyframe.stamp,
            keyframe.vertical.roll,
            keyframe.vertical.pitch,
        )

    def stamp(self, pose: str) -> float:
        """That of a recent keyframe."""
        return self._stamps[Pose(pose)][0]

    def freeze(self, poses: Mapping[Pose, Array]) -> None:
        """Keep the final poses of a segment."""
        self._frozen.update(poses)
        self.prune({})
        while len(self._frozen) > MOST_POSES:
            self._frozen = {pose: self._frozen[pose] for pose in list(self._stamps)[::-2]}
            self.prune({})

    def switch_to_3d(self, z: float) -> None:
        """Put the planar poses of the ended segments into space."""
        self._frozen = {pose: np.append(planar, z) for pose, planar in self._frozen.items()}

    def move(self, motion: Array) -> None:
        """Carry the poses of the ended segments into another frame."""
        self._frozen = {v: se2.compose(motion, x)[: len(x)] for v, x in self._frozen.items()}

    def prune(self, live: Mapping[Pose, Array]) -> None:
        """Drop the stamps of poses that have been thinned away."""
        self._stamps = {p: t for p, t in self._stamps.items() if p in live or p in self._frozen}

    def trajectory(self, live: Mapping[Pose, Array]) -> Trajectory:
        """The ended segments, then the poses of the current one."""
        poses = {**self._frozen, **live}
        names = [pose for pose in self._stamps if pose in poses]
        rows = np.array([self._stamps[pose] for pose in names]).reshape(-1, 3)
        means = np.array([poses[pose] for pose in names] or np.empty((0, 3)))
        tilts = rows[:, 1:] if means.shape[1] > 3 else None
        return Trajectory(tuple(map(str, names)), rows[:, 0], means, tilts)
