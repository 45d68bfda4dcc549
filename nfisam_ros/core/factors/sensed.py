"""What any real sensor's factor gains: a place between keyframes, and a heavy tail."""

from collections.abc import Hashable

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.factors.base import Factor, Values
from nfisam_ros.core.factors.kernels import OUTLIERS
from nfisam_ros.core.factors.noise import range_noises
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.variables import Variable

# Columns of its parameters, which the wrapped factor's follow. Outliers are where a range's are.
_SHARE, _OUTLIERS, _OFFSET, _INNER = 0, OUTLIERS, 3, 7


class Sensed(Factor):
    """A Gaussian `factor` of the pose that lies at `offset` from its first variable.

    Each of its errors is an outlier with the probability `outliers`, as a range's is.
    """

    is_real = True

    def __init__(
        self, factor: Factor, offset: Array, outliers: float, stamp: float, share: float = 1.0
    ) -> None:
        self.factor, self.variables, self.outliers = factor, factor.variables, outliers
        self.stamp, self.share, self.length = stamp, share, factor.length
        head = np.zeros(_INNER)
        head[_SHARE], head[_OUTLIERS], head[_OFFSET : _OFFSET + len(offset)] = (
            share,
            outliers,
            offset,
        )
        self.parameters = np.concatenate([head, factor.parameters])
        self.log_normalizer, self.narrows_rings = factor.log_normalizer, factor.narrows_rings

    def errors(self, parameters: Array, values: Array) -> Array:  # type: ignore[override]
        return self.factor.errors(parameters[:, _INNER:], self._moved(parameters, values))

    def linearize(self, parameters: Array, values: Array) -> tuple[Array, Array]:  # type: ignore[override]
        moved = self._moved(parameters, values)
        errors, slopes = self.factor.linearize(parameters[:, _INNER:], moved)
        lever = se2.perpendicular(moved[:, :2] - values[:, :2])
        slopes = slopes.copy()
        slopes[..., 2] += (slopes[..., :2] * lever[:, None]).sum(-1)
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
        return None if target == self.variables[0] else self.factor.reach(target)

    def batch_key(self) -> Hashable:
        return Sensed, self.factor.batch_key()

    def _moved(self, parameters: Array, values: Array) -> Array:
        dim = self.variables[0].dim
        offsets, moved = parameters[:, _OFFSET : _OFFSET + dim], values.copy()
        moved[:, :2] = se2.transform(values, offsets[:, :2])
        moved[:, 2:dim] += offsets[:, 2:]
        return moved
