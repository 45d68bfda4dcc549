"""The prior that a saved map puts on its beacons."""

import numpy as np

from nfisam_ros.core.factors.base import Factor
from nfisam_ros.core.factors.poses import PointPrior
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.variables import Variable


class MapConditional(Factor):
    """A Gaussian on a beacon, given the `Calibration` that follows it and some other beacons.

    Its errors are `root @ (values - centre)`, but linear in the inverse of the range scale, which
    grows in step with the map. Else it would bend away from the maps that ranges cannot tell apart,
    and seem to know the map's size. The beacon starts at `place`.
    """

    rigid, reusable, length = True, False, np.inf

    def __init__(self, variables: tuple[Variable, ...], place: Array, centre: Array, root: Array):
        self.variables, self.measurement = variables, place
        self.parameters = np.concatenate([[variables[0].dim], centre, root.ravel()])

    @staticmethod
    def errors(parameters: Array, values: Array) -> Array:
        return MapConditional.linearize(parameters, values)[0]

    @classmethod
    def linearize(cls, parameters: Array, values: Array) -> tuple[Array, Array]:
        rows = parameters[:, 1:].reshape(len(values), -1, values.shape[1])
        scale, centre, slopes = int(parameters[0, 0]), rows[:, 0], rows[:, 1:].copy()
        change, ratio = values - centre, centre[:, scale] / values[:, scale]
        change[:, scale] *= ratio
        errors = np.einsum("nrw,nw->nr", slopes, change)
        slopes[..., scale] *= ratio[:, None] ** 2
        return errors, slopes

    def is_relative(self) -> bool:
        return False


class MarginalPrior(PointPrior):
    """What the conditionals imply of one beacon, for searches that take it alone."""

    implied = True
