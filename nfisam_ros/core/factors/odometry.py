"""A step of real odometry, whose noise is learnt and whose wheels may slip."""

import copy
import math

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.factors.base import Factor
from nfisam_ros.core.factors.noise import LearntNoise
from nfisam_ros.core.factors.poses import RelativePose
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.variables import Calibration, OdometryCalibration, Pose

_LEAST_SKID = 0.1  # Radians, one sigma, by which even a straight step may slip.
_SPIN = 1.5  # Steps, one sigma. Then it costs little that many in a row did not happen.


class Odometry(RelativePose):
    """Its scales and its drift by the metre are those of `wheels`."""

    is_real = True

    def __init__(
        self,
        first: Pose,
        second: Pose,
        motion: Array,
        covariance: Array,
        calibrations: tuple[Calibration, OdometryCalibration],
        seconds: float,
    ) -> None:
        drift, wheels = calibrations
        super().__init__(first, second, motion, covariance, calibration=drift, seconds=seconds)
        self.variables, self.end = (*self.variables, wheels), second
        self.slippage: Array = np.zeros_like(self.covariance)  # The covariance that a slip adds.
        self._stated, self._scales = self.covariance, (1.0, 1.0)
        self._twist = se2.log(self.measurement)  # As it was read.

    @property
    def slipping(self) -> bool:
        """Whether it is inflated."""
        return bool(self.slippage.any())

    def tuned(self, noise: LearntNoise) -> "Odometry":
        scales = noise.position, noise.heading
        return self if scales == self._scales else self._with_noise(scales, self.slippage)

    def slipped(self, slippage: Array | float) -> "Odometry":
        """The same with this covariance added, or with zero an ordinary step again."""
        return self._with_noise(self._scales, slippage + np.zeros_like(self.covariance))

    def with_sideways(self, scale: float) -> "Odometry":
        """The same for an odometry that reads `scale` times its sideways motion."""
        changed, twist = copy.copy(self), self._twist.copy()
        twist[1] /= scale
        changed.measurement = se2.exp(twist)
        return changed._with_noise(self._scales, self.slippage)

    @property
    def by_sideways(self) -> Array:
        """The slope of its errors by the logarithm of that scale."""
        dim = len(self.measurement)
        return self.parameters[dim + 1 : dim + dim * dim : dim] * self._twist[1]

    def _with_noise(self, scales: tuple[float, float], slippage: Array) -> "Odometry":
        changed, dim = copy.copy(self), len(self.measurement)
        changed._scales = scales
        changed.slippage = slippage
        rows = np.array(scales)[[0, 0, 1, 0][:dim]]
        covariance = self._stated * np.outer(rows, rows) + slippage
        changed._set_noise(self.measurement, covariance, dim, self.parameters[-1])
        return changed

    @property
    def way(self) -> Array:
        """The measured motion without its turn."""
        return se2.position_of(self.measurement)

    def excess(self, errors: Array) -> Array:
        """By how much it went further than was measured, given its whitened errors."""
        return self._root @ errors

    def skid(self) -> Array:
        """The slippage if it may have gone anywhere within its own length."""
        sigmas = np.full(len(self.measurement), math.hypot(*self.way))
        sigmas[2] = max(abs(self.measurement[2]), _LEAST_SKID)
        return np.diag(sigmas) ** 2

    def spin(self) -> Array:
        """The slippage if its way may not have been driven. Its turn is unobservable."""
        whole = _SPIN * se2.log(self.measurement) * (np.arange(len(self.measurement)) != 2)
        return np.outer(whole, whole)


class ScaleRatio(Factor):
    """A prior on the range scale over the odometry's.

    A prior on the range scale itself would pull at the size of the map, which the odometry sets.
    """

    rigid = True
    length = np.inf

    def __init__(self, ranges: Calibration, wheels: OdometryCalibration, mean: float, sigma: float):
        self.variables, self.parameters = (ranges, wheels), np.array([mean, sigma])
        self.measurement = self.parameters[:1]

    @staticmethod
    def errors(parameters: Array, values: Array) -> Array:
        return (values[:, :1] / values[:, 3:4] - parameters[:, :1]) / parameters[:, 1:]
