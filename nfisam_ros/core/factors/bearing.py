"""The direction in which a pose sees a beacon or another pose."""

import math

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.factors.base import Factor, Values, expect
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.reprs import call_text
from nfisam_ros.core.variables import Point, Pose, Variable
from nfisam_ros.errors import InputError


class Bearing(Factor):
    """`target` lies `radians` anticlockwise from the pose's heading, with Gaussian noise."""

    def __init__(self, pose: Pose, target: Point | Pose, radians: float, sigma: float) -> None:
        expect(pose, Pose)
        expect(target, Point, Pose)
        if pose.spatial:
            raise InputError(f"a bearing is planar, but {pose} is not; write a factor of your own")
        if pose == target:
            raise InputError(f"a bearing needs two variables, but names {pose} twice")
        if not (math.isfinite(radians) and math.isfinite(sigma) and sigma > 0):
            raise InputError(f"a bearing from {pose} needs a finite angle and a positive sigma")
        self.variables = (pose, target)
        self.parameters = np.array([radians, sigma], float)
        self.measurement = self.parameters[:1]
        self.log_normalizer = -math.log(sigma * math.sqrt(2 * math.pi))

    def __repr__(self) -> str:
        radians, sigma = self.parameters[:2]
        return call_text(type(self).__name__, *self.variables, radians=radians, sigma=sigma)

    @staticmethod
    def errors(parameters: Array, values: Array) -> Array:
        direction = np.arctan2(values[:, 4:5] - values[:, 1:2], values[:, 3:4] - values[:, :1])
        return se2.wrap(direction - values[:, 2:3] - parameters[:, :1]) / parameters[:, 1:]

    def is_relative(self) -> bool:
        return True

    def propose(
        self, target: Variable, values: Values, n: int, rng: np.random.Generator, reach: float
    ) -> tuple[Array, Array] | None:
        """A ray from the pose, out to about `reach`."""
        if target != self.variables[1] or not math.isfinite(reach):
            return None
        radians, sigma = self.parameters
        radius = rng.rayleigh(reach, n)
        seen = se2.rotate(radians + sigma * rng.standard_normal(n), radius[:, None] * [1.0, 0.0])
        rows = se2.transform(values[self.variables[0]], seen)
        log_weights = (radius / reach) ** 2 / 2 + 2 * math.log(reach)
        if isinstance(target, Pose):
            heading = rng.uniform(-np.pi, np.pi, n)
            return se2.as_pose(rows, heading), log_weights + math.log(2 * math.pi)
        return rows, log_weights
