"""Factors with Gaussian noise that place a variable by themselves: priors and relative poses."""

import math

import numpy as np
from numpy.typing import ArrayLike

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.factors import kernels
from nfisam_ros.core.factors.base import Factor, Values, expect
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.variables import Calibration, Point, Pose, Variable, Vector
from nfisam_ros.errors import InputError


class _GaussianFactor(Factor):
    """Its parameters are the measurement, the whitening matrix and any extras."""

    length = np.inf

    def _set_noise(self, mean: ArrayLike, covariance: ArrayLike, dim: int, *extras: float) -> None:
        self.measurement = np.array(mean, float)
        self.covariance = np.array(covariance, float)
        names = " ".join(self.variables)
        if self.measurement.shape != (dim,) or self.covariance.shape != (dim, dim):
            raise InputError(
                f"the factor on {names} needs {dim} values and a {dim}x{dim} covariance"
            )
        if not (np.isfinite(self.measurement).all() and np.isfinite(self.covariance).all()):
            raise InputError(f"the factor on {names} holds NaN or infinity; give finite numbers")
        try:
            self._root = np.linalg.cholesky((self.covariance + self.covariance.T) / 2)
        except np.linalg.LinAlgError:
            raise InputError(f"the covariance on {names} must be positive definite") from None
        whiten = np.linalg.inv(self._root)
        self.parameters = np.concatenate([self.measurement, whiten.ravel(), extras])
        self.log_normalizer = float(np.log(whiten.diagonal()).sum() - dim / 2 * np.log(2 * np.pi))

    def row_count(self) -> int:
        return len(self._root)

    def is_relative(self) -> bool:
        return len(self.variables) > 1

    def _noise(self, n: int, rng: np.random.Generator) -> Array:
        return rng.standard_normal((n, len(self._root))) @ self._root.T


def _whitening(parameters: Array, dim: int) -> Array:
    return parameters[:, dim : dim + dim * dim].reshape(-1, dim, dim)


def _whiten(parameters: Array, errors: Array) -> Array:
    return np.einsum("nij,nj->ni", _whitening(parameters, errors.shape[1]), errors)


class PointPrior(_GaussianFactor):
    """A Gaussian prior on a beacon, as from a survey, or on the calibration."""

    rigid = True

    def __init__(self, point: Point | Vector, mean: ArrayLike, covariance: ArrayLike) -> None:
        if not isinstance(point, Vector):
            expect(point, Point)
        self.variables = (point,)
        self._set_noise(mean, covariance, point.dim - point.extras)

    @staticmethod
    def errors(parameters: Array, values: Array) -> Array:
        dim = math.isqrt(parameters.shape[1])
        return _whiten(parameters, values[:, :dim] - parameters[:, :dim])

    @classmethod
    def linearize(cls, parameters: Array, values: Array) -> tuple[Array, Array]:
        errors = cls.errors(parameters, values)
        dim = errors.shape[1]
        return errors, _whitening(parameters, dim) @ np.eye(dim, values.shape[1])

    def can_sample(self, target: Variable) -> bool:
        return True

    def sample(self, target: Variable, values: Values, n: int, rng: np.random.Generator) -> Array:
        return self.measurement + self._noise(n, rng)


class PosePrior(_GaussianFactor):
    """The pose is `mean * Exp(noise)`."""

    rigid = True

    def __init__(self, pose: Pose, mean: ArrayLike, covariance: ArrayLike) -> None:
        expect(pose, Pose)
        self.variables = (pose,)
        self._set_noise(mean, covariance, 3)

    @staticmethod
    def errors(parameters: Array, values: Array) -> Array:
        return _whiten(parameters, se2.log(se2.between(parameters[:, :3], values)))

    @classmethod
    def linearize(cls, parameters: Array, values: Array) -> tuple[Array, Array]:
        jacobian = se2.log_jacobian(se2.between(parameters[:, :3], values))
        jacobian[:, :, :2] = jacobian[:, :, :2] @ se2.rotation(-parameters[:, 2])
        return cls.errors(parameters, values), _whitening(parameters, 3) @ jacobian

    def can_sample(self, target: Variable) -> bool:
        return True

    def sample(self, target: Variable, values: Values, n: int, rng: np.random.Generator) -> Array:
        return se2.compose(self.measurement, se2.exp(self._noise(n, rng)))


class RelativePose(_GaussianFactor):
    """Odometry or a loop closure: `second = first * motion * Exp(noise)`.

    With a `calibration`, the measured heading has drifted for `seconds` at its rate.
    """

    rigid = True
    kernel = staticmethod(kernels.relative_poses)

    def __init__(
        self,
        first: Pose,
        second: Pose,
        motion: ArrayLike,
        covariance: ArrayLike,
        *,
        calibration: Calibration | None = None,
        seconds: float = 0.0,
    ) -> None:
        expect(first, Pose)
        expect(second, Pose)
        if first == second:
            raise InputError(f"a relative pose needs two poses, but names {first} twice")
        self.variables = (first, second) if calibration is None else (first, second, calibration)
        self._set_noise(motion, covariance, 3, seconds)

    @staticmethod
    def _motion(parameters: Array, terms: Array) -> Array:
        """The measured motion, with the turn corrected by the calibrations' joined `terms`.

        The chord turns by half of that correction.
        """
        if not terms.shape[-1]:
            return parameters[..., :3]
        turn = terms[..., 2] * parameters[..., 12]
        if terms.shape[-1] > 3:
            turn = turn + (1 - terms[..., 4]) * parameters[..., 2]
            turn = turn + terms[..., 5] * parameters[..., 0]
        return se2.as_pose(se2.rotate(-turn / 2, parameters[..., :2]), parameters[..., 2] - turn)

    @staticmethod
    def errors(parameters: Array, values: Array) -> Array:
        step = se2.between(values[:, :3], values[:, 3:6])
        if values.shape[1] > 9:
            step[:, :2] *= values[:, 9:10]
        mismatch = se2.between(RelativePose._motion(parameters, values[:, 6:]), step)
        twist = se2.log(mismatch)
        if values.shape[1] > 9:
            # The noise is on what is read. Else smaller scales would shrink it, and fit better.
            twist[:, 2] /= np.hypot(values[:, 10], kernels.LEAST_TURN_GAIN)
        return _whiten(parameters, twist)

    @classmethod
    def linearize(cls, parameters: Array, values: Array) -> tuple[Array, Array]:
        return kernels.linearize(kernels.relative_poses, parameters, values, 3)

    def can_sample(self, target: Variable) -> bool:
        return isinstance(target, Pose)

    def motion(self, values: Values) -> Array:
        """The measured motion, corrected by the factor's calibrations in `values`."""
        if len(self.variables) == 2:
            return self.measurement
        terms = np.concatenate([values[v] for v in self.variables[2:]], -1)
        motion = self._motion(self.parameters, terms)
        if terms.shape[-1] > 3:
            motion[..., :2] /= terms[..., 3:4]
        return motion

    def sample(self, target: Variable, values: Values, n: int, rng: np.random.Generator) -> Array:
        first, second = self.variables[:2]
        motion = se2.compose(self.motion(values), se2.exp(self._noise(n, rng)))
        if target == second:
            return se2.compose(values[first], motion)
        return se2.compose(values[second], se2.inverse(motion))
