"""A step of real odometry, whose noise is learnt and whose wheels may slip."""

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
        self.variables = (*self.variables, wheels)
        self.slippage: Array = np.zeros_like(self.covariance)  # The covariance that a slip adds.
        self._stated, self._scales = self.covariance, (1.0, 1.0)

    @property
    def slipping(self) -> bool:
        """Whether it is a wide step."""
        return bool(self.slippage.any())

    def tune(self, noise: LearntNoise) -> None:
        if self._scales != (noise.position, noise.heading):
            self._scales = noise.position, noise.heading
            self.slip(self.slippage)

    def slip(self, slippage: Array | float) -> None:
        """Make it a wide step, or with zero an ordinary one again."""
        dim = len(self.measurement)
        self.slippage = slippage + np.zeros((dim, dim))
        scales = np.array(self._scales)[[0, 0, 1, 0][:dim]]
        covariance = self._stated * np.outer(scales, scales) + slippage
        self._set_noise(self.measurement, covariance, dim, self.parameters[-1])

    @property
    def way(self) -> Array:
        """The measured motion without its turn."""
        return se2.position_of(self.measurement)

    def skid(self) -> Array:
        """The slippage if it may have gone anywhere within its own length."""
        sigmas = np.full(len(self.measurement), math.hypot(*self.way))
        sigmas[2] = max(abs(self.measurement[2]), _LEAST_SKID)
        return np.diag(sigmas) ** 2

    def spin(self) -> Array:
        """The slippage if its way may not have been driven. Ranges cannot refute its turn."""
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
