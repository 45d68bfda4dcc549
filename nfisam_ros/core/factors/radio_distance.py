"""A real range between two beacons."""

import numpy as np

from nfisam_ros.core.factors.base import Ring, Values
from nfisam_ros.core.factors.distance import Distance
from nfisam_ros.core.factors.kernels import METRES, OUTLIERS, SIGMA
from nfisam_ros.core.factors.noise import REACH, range_noises
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.variables import BeaconVariable, Calibration, Variable

_HEIGHTS = slice(3, 5)
_SOFT = 0.1  # Square metres. Below that, a height grows with its square and not with the root.


class RadioDistance(Distance):
    """It reads as the robot's ranges do, with both beacons' offsets.

    In the plane, `heights` are those that are stated, from any one level. Where a square alone is
    known, the beacon is taken to be on the side that fits better.
    """

    is_real = True

    def __init__(
        self,
        ends: tuple[BeaconVariable, BeaconVariable],
        metres: float,
        sigma: float,
        heights: tuple[float, float],
        outliers: float,
        calibration: Calibration,
    ) -> None:
        super().__init__(*ends, metres, sigma)
        self.variables, self.outliers = (*ends, calibration), outliers
        self.parameters = np.array([metres, sigma, outliers, *heights], float)

    @staticmethod
    def errors(parameters: Array, values: Array) -> Array:
        ends = values[:, :-3].reshape(len(values), 2, -1)
        stated = parameters[:, _HEIGHTS]
        squares = stated**2 + ends[..., 2]
        heights = squares / np.hypot(squares, _SOFT * (stated == 0)).clip(1e-18) ** 0.5
        # Each end's two images. Those of a stated height are the same.
        sides = np.where(stated[..., None], np.sign(stated)[..., None], [1.0, -1.0])
        images = heights[..., None] * sides + ends[..., 4:].sum(-1, keepdims=True)
        rises = (images[:, 0, :, None] - images[:, 1, None, :]).reshape(-1, 4)
        distances = np.hypot(np.hypot(*(ends[:, 0, :2] - ends[:, 1, :2]).T)[:, None], rises)
        offset = values[:, -2] + ends[..., 3].sum(1) - parameters[:, METRES]
        errors = (values[:, -3, None] * distances + offset[:, None]) / parameters[:, SIGMA, None]
        return np.take_along_axis(errors, np.abs(errors).argmin(1)[:, None], 1)

    @staticmethod
    def energy(parameters: Array, errors: Array) -> Array:
        return range_noises(errors, parameters[:, OUTLIERS])[0][:, 0]

    @staticmethod
    def weights(parameters: Array, errors: Array) -> Array:
        return range_noises(errors, parameters[:, OUTLIERS])[1]

    def can_sample(self, target: Variable) -> bool:
        return target.in_plane

    def propose(
        self, target: Variable, values: Values, n: int, rng: np.random.Generator, reach: float
    ) -> tuple[Array, Array]:
        """It leaves out the calibration and the squares. The moves that follow mend that."""
        return Distance.propose(self, target, values, n, rng, reach)

    def ring(self, target: Variable, values: Values) -> Ring:
        return Distance.ring(self, target, values)

    def reach(self, target: Variable) -> float:
        return REACH * self.length

    def is_relative(self) -> bool:
        return True
