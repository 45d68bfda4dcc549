"""A calibration term that drifts: its vector has a copy for each past epoch."""

import math

import numpy as np

from nfisam_ros.core.factors.base import Factor
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.variables import Vector

EPOCH = 6  # Steps for which a term that drifts is taken to be constant.
_STILL = 1e-5  # The sigma of the numbers that do not drift. Less would be ill conditioned.


class Walk(Factor):
    """From one epoch to the next, the vector's `drifting` number changes by `sigma`."""

    rigid, length = True, np.inf

    def __init__(self, before: Vector, after: Vector, sigma: float) -> None:
        self.variables, self.sigma = (before, after), sigma
        self.parameters = np.where(np.arange(after.dim) == after.drifting, sigma, _STILL)
        self.log_normalizer = float(-np.log(self.parameters * math.sqrt(2 * math.pi)).sum())

    @staticmethod
    def errors(parameters: Array, values: Array) -> Array:
        return np.asarray(np.subtract(*np.hsplit(values, 2)) / parameters)

    @classmethod
    def linearize(cls, parameters: Array, values: Array) -> tuple[Array, Array]:
        ones = np.eye(parameters.shape[1])
        return cls.errors(parameters, values), np.hstack([ones, -ones]) / parameters[..., None]

    def row_count(self) -> int:
        return len(self.parameters)
