"""What any real sensor's factor gains: a place between keyframes, and a heavy tail."""

from collections.abc import Hashable

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.factors.base import Factor, Values
from nfisam_ros.core.factors.kernels import OUTLIERS
from nfisam_ros.core.factors.noise import range_noises
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.variables import OdometryCalibration, Variable

# Columns of its parameters, which the wrapped factor's follow. Outliers are where a range's are.
_SHARE, _OUTLIERS, _OFFSET, _INNER = 0, OUTLIERS, 3, 7
_SCALE = -OdometryCalibration.dim  # The column of its values with the odometry's scale.


class Sensed(Factor):
    """A Gaussian `factor` of the pose that lies at `offset` from its first variable.

    Each of its errors is an outlier with the probability `outliers`, as a range's is. The offset
    is in the metres of the `wheels`, or else it would seem to tell their scale.
    """

    is_real = True

    def __init__(
        self,
        factor: Factor,
        offset: Array,
        outliers: float,
        stamp: float,
        share: float = 1.0,
        wheels: OdometryCalibration | None = None,
    ) -> None:
        self.factor, self.outliers = factor, outliers
        self.variables = (*factor.variables, *filter(None, [wheels]))
        self._has_wheels = bool(wheels)
        self.stamp, self.share, self.length = stamp, share, factor.length
        head = np.zeros(_INNER)
        head[_SHARE] = share
        head[_OUTLIERS] = outliers
        head[_OFFSET : _OFFSET + len(offset)] = offset
        self.parameters = np.concatenate([head, factor.parameters])
        self.log_normalizer, self.narrows_rings = factor.log_normalizer, factor.narrows_rings

    def errors(self, parameters: Array, values: Array) -> Array:  # type: ignore[override]
        return self.factor.errors(parameters[:, _INNER:], self._moved(parameters, values))

    def linearize(self, parameters: Array, values: Array) -> tuple[Array, Array]:  # type: ignore[override]
        moved, axes = self._moved(parameters, values), self.variables[0].axes
        errors, own = self.factor.linearize(parameters[:, _INNER:], moved)
        lever, slopes = moved[:, axes] - values[:, axes], np.zeros((*errors.shape, values.shape[1]))
        slopes[..., : moved.shape[1]] = own
        slopes[..., 2] += (own[..., :2] * se2.perpendicular(lever[:, :2])[:, None]).sum(-1)
        if self._has_wheels:
            slopes[..., _SCALE] = -(own[..., axes] * lever[:, None]).sum(-1) / values[:, [_SCALE]]
        return errors, slopes

    @staticmethod
    def energy(parameters: Array, errors: Array) -> Array:
        return parameters[:, _SHARE] * range_noises(errors, parameters[:, _OUTLIERS])[0].sum(1)

    @staticmethod
    def weights(parameters: Array, errors: Array) -> Array:
        return parameters[:, _SHARE, None] * range_noises(errors, parameters[:, _OUTLIERS])[1]

    def row_count(self) -> int:
        return self.factor.row_count()

    def is_relative(self) -> bool:
        return self.factor.is_relative()

    def propose(
        self, target: Variable, values: Values, n: int, rng: np.random.Generator, reach: float
    ) -> tuple[Array, Array] | None:
        """The factor's own draws of a beacon. The moves that follow fill the tails."""
        pose = self.variables[0]
        if target == pose:
            return None
        offset = self.parameters[_OFFSET : _OFFSET + pose.dim]
        values = {**values, pose: se2.compose(values[pose], offset)}
        return self.factor.propose(target, values, n, rng, reach)

    def reach(self, target: Variable) -> float | None:
        return self.factor.reach(target)

    def batch_key(self) -> Hashable:
        return Sensed, self._has_wheels, self.factor.batch_key()

    def _moved(self, parameters: Array, values: Array) -> Array:
        dim = self.variables[0].dim
        offsets = parameters[:, _OFFSET : _OFFSET + dim].copy()
        moved = values[:, : _SCALE if self._has_wheels else None].copy()
        if self._has_wheels:
            offsets[:, self.variables[0].axes] /= values[:, [_SCALE]]
        moved[:, :2] = se2.transform(values, offsets[:, :2])
        moved[:, 2:dim] += offsets[:, 2:]
        return moved
