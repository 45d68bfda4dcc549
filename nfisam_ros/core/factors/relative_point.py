"""A beacon seen at a place in a pose's frame."""

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.factors.base import Factor, Values
from nfisam_ros.core.factors.poses import PointPrior
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.reprs import call_text, spread
from nfisam_ros.core.variables import Point, Pose, Variable


class RelativePoint(Factor):
    """The beacon lies at `place` in the pose's frame, with Gaussian noise in that frame."""

    def __init__(self, pose: Pose, beacon: Point, place: Array, covariance: Array) -> None:
        self._seen = PointPrior(beacon, place, covariance)
        self.variables = (pose, beacon)
        self.parameters, self.measurement = self._seen.parameters, self._seen.measurement
        self.log_normalizer, self.covariance = self._seen.log_normalizer, self._seen.covariance

    def __repr__(self) -> str:
        noise = spread(self.covariance)
        return call_text(type(self).__name__, *self.variables, self.measurement, **noise)

    @staticmethod
    def errors(parameters: Array, values: Array) -> Array:
        return PointPrior.errors(parameters, se2.untransform(values[:, :3], values[:, 3:]))

    def can_sample(self, target: Variable) -> bool:
        return True

    def sample(self, target: Variable, values: Values, n: int, rng: np.random.Generator) -> Array:
        """The beacon as the pose sees it, or the pose on a ring with a uniform heading."""
        pose, beacon = self.variables
        seen = self._seen.sample(beacon, {}, n, rng)
        if target == beacon:
            return se2.transform(values[pose], seen)
        heading = rng.uniform(-np.pi, np.pi, n)
        return se2.as_pose(values[beacon] - se2.rotate(heading, seen), heading)
