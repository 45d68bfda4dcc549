"""The keyframes' stamps, and the poses of stretches that have ended."""

from collections.abc import Mapping

import numpy as np

from nfisam_ros.core.gaussian.archive import MOST_POSES
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.variables import Pose
from nfisam_ros.frontend.snapshot import Trajectory


class Trail:
    """It stays bounded by thinning, as the solver's own trajectory does."""

    def __init__(self) -> None:
        self._stamps: dict[Pose, float] = {}
        self._frozen: dict[Pose, Array] = {}

    def add(self, pose: Pose, stamp: float) -> None:
        """Note a new keyframe."""
        self._stamps[pose] = stamp

    def stamp(self, pose: str) -> float:
        """That of a recent keyframe."""
        return self._stamps[Pose(pose)]

    def freeze(self, poses: Mapping[Pose, Array]) -> None:
        """Keep the final poses of a stretch."""
        self._frozen.update(poses)
        self.prune({})
        while len(self._frozen) > MOST_POSES:
            self._frozen = {pose: self._frozen[pose] for pose in list(self._stamps)[::-2]}
            self.prune({})

    def prune(self, live: Mapping[Pose, Array]) -> None:
        """Drop the stamps of poses that have been thinned away."""
        self._stamps = {p: t for p, t in self._stamps.items() if p in live or p in self._frozen}

    def trajectory(self, live: Mapping[Pose, Array]) -> Trajectory:
        """The ended stretches, then the poses of the current one."""
        poses = {**self._frozen, **live}
        names = [pose for pose in self._stamps if pose in poses]
        return Trajectory(
            tuple(map(str, names)),
            np.array([self._stamps[pose] for pose in names]),
            np.array([poses[pose] for pose in names]).reshape(-1, 3),
        )
