"""The poses that have left the window: a thinned trajectory that moves with its beacons."""

from collections.abc import Mapping
from itertools import groupby

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.gaussian.archive import MOST_POSES
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.variables import Point, Pose

Places = Mapping[Point, Array]


class Archive:
    """Each pose's last mean, with the places that the resolved beacons had then."""

    def __init__(self) -> None:
        self._poses: dict[Pose, tuple[Array, dict[Point, Array]]] = {}

    def __len__(self) -> int:
        return len(self._poses)

    def __contains__(self, pose: object) -> bool:
        return pose in self._poses

    def add(self, means: Mapping[Pose, Array], beacons: Places) -> None:
        """Beyond `MOST_POSES`, every other pose is dropped."""
        then = dict(beacons)
        self._poses.update({pose: (mean, then) for pose, mean in means.items()})
        while len(self._poses) > MOST_POSES:
            self._poses = dict(list(self._poses.items())[::2])

    def forget(self, beacon: Point) -> None:
        """No pose follows this beacon any more."""
        for _, then in self._poses.values():
            then.pop(beacon, None)

    def poses(self, beacons: Places) -> dict[Pose, Array]:
        """Moved by the rigid motion that takes their beacons to these places. That needs two."""
        found: dict[Pose, Array] = {}
        for _, group in groupby(self._poses, lambda pose: id(self._poses[pose][1])):
            poses = list(group)
            means, then = np.array([self._poses[p][0] for p in poses]), self._poses[poses[0]][1]
            pairs = np.array([(then[b], beacons[b]) for b in then if b in beacons])
            if len(pairs) > 1:
                means = se2.compose(se2.align(pairs[:, 0], pairs[:, 1]), means)
            found.update(zip(poses, means, strict=True))
        return found
