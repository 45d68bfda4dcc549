"""Factors on z alone, and the one that says where a level beacon's image is."""

import numpy as np

from nfisam_ros.core.factors.base import Factor
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.variables import Pose, SpatialBeaconVariable, Variable

EXACT = 1e-3  # Metres. Far below any radio's noise, and still well conditioned.
_LOOSE = 0.05  # Metres. A tighter curved factor would have to be linearised at every step.


class Level(Factor):
    """A variable's z is `metres`, in the map or `over` that of a pose."""

    rigid, reusable, length = True, False, np.inf

    def __init__(
        self, variable: Variable, metres: float, sigma: float = EXACT, over: Pose | None = None
    ) -> None:
        self.variables = (variable,) if over is None else (over, variable)
        self.parameters = np.array([metres, sigma, over is not None], float)
        self.measurement = self.parameters[:1]

    @staticmethod
    def errors(parameters: Array, values: Array) -> Array:
        z = values[:, -1] - values[:, min(3, values.shape[1] - 1)] * parameters[:, 2]
        return ((z - parameters[:, 0]) / parameters[:, 1])[:, None]

    def is_relative(self) -> bool:
        return len(self.variables) > 1


class Image(Factor):
    """A solid beacon is one of the two images of a level one, which is about `height` from it."""

    reusable, length = False, np.inf

    def __init__(
        self, level: SpatialBeaconVariable, solid: SpatialBeaconVariable, height: float
    ) -> None:
        self.variables = (level, solid)
        self.parameters = self.measurement = np.array([_LOOSE * (2 * abs(height) + _LOOSE)])

    @staticmethod
    def errors(parameters: Array, values: Array) -> Array:
        level, solid = np.hsplit(values, 2)
        errors = (level - solid)[:, :4] / EXACT
        errors[:, 2] = (level[:, 2] - (solid[:, 4] - level[:, 4]) ** 2) / parameters[:, 0]
        return errors

    def is_relative(self) -> bool:
        return True
