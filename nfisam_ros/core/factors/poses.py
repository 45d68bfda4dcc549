"""Factors with Gaussian noise that place a variable by themselves: priors and relative poses."""

import math

import numpy as np
from numpy.typing import ArrayLike

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.factors import kernels
from nfisam_ros.core.factors.base import Factor, Values, expect
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.reprs import call_text, spread
from nfisam_ros.core.variables import BeaconVariable, Calibration, Point, Pose, Variable, Vector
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

    def __repr__(self) -> str:
        noise = spread(self.covariance)
        return call_text(type(self).__name__, *self.variables, self.measurement, **noise)

    def row_count(self) -> int:
        return len(self._root)

    def is_relative(self) -> bool:
        return len(self.variables) > 1

    def _noise(self, n: int, rng: np.random.Generator) -> Array:
        return rng.standard_normal((n, len(self._root))) @ self._root.T


def _whitening(parameters: Array, dim: int) -> Array:
    return parameters[:, dim : dim + dim * dim].reshape(-1, dim, dim)


def _dim(parameters: Array) -> int:
    return math.isqrt(parameters.shape[-1])


def _whiten(parameters: Array, errors: Array) -> Array:
    return np.einsum("nij,nj->ni", _whitening(parameters, errors.shape[1]), errors)


class PointPrior(_GaussianFactor):
    """A Gaussian prior on a beacon, as from a survey, or on the calibration."""

    rigid = True

    def __init__(self, point: Point | Vector, mean: ArrayLike, covariance: ArrayLike) -> None:
        if not isinstance(point, Vector):
            expect(point, Point)
        self.variables = (point,)
        level = isinstance(point, BeaconVariable) and np.size(mean) == 2  # Its z may be unstated.
        self._set_noise(
            mean, covariance, 2 if level else len(point.axes) if point.in_plane else point.dim
        )

    @staticmethod
    def errors(parameters: Array, values: Array) -> Array:
        dim = _dim(parameters)
        return _whiten(parameters, values[:, [0, 1, -1][:dim]] - parameters[:, :dim])

    @classmethod
    def linearize(cls, parameters: Array, values: Array) -> tuple[Array, Array]:
        dim = _dim(parameters)
        chosen = np.eye(values.shape[1])[[0, 1, -1][:dim]]
        return cls.errors(parameters, values), _whitening(parameters, dim) @ chosen

    def can_sample(self, target: Variable) -> bool:
        return len(self.measurement) > 2 or not target.spatial

    def sample(self, target: Variable, values: Values, n: int, rng: np.random.Generator) -> Array:
        return self.measurement + self._noise(n, rng)


class PosePrior(_GaussianFactor):
    """The pose is `mean * Exp(noise)`."""

    rigid = True

    def __init__(self, pose: Pose, mean: ArrayLike, covariance: ArrayLike) -> None:
        expect(pose, Pose)
        self.variables = (pose,)
        self._set_noise(mean, covariance, pose.dim)

    @staticmethod
    def errors(parameters: Array, values: Array) -> Array:
        return _whiten(parameters, se2.log(se2.between(parameters[:, : values.shape[1]], values)))

    @classmethod
    def linearize(cls, parameters: Array, values: Array) -> tuple[Array, Array]:
        jacobian = se2.log_jacobian(se2.between(parameters[:, : values.shape[1]], values))
        jacobian[:, :, :2] = jacobian[:, :, :2] @ se2.rotation(-parameters[:, 2])
        return cls.errors(parameters, values), _whitening(parameters, values.shape[1]) @ jacobian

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
        self._set_noise(motion, covariance, first.dim, seconds)

    @staticmethod
    def _motion(parameters: Array, terms: Array) -> Array:
        """The measured motion, with the turn corrected by the calibrations' joined `terms`.

        The chord turns by half of that correction.
        """
        measured = parameters[..., : _dim(parameters)]
        if not terms.shape[-1]:
            return measured
        turn = terms[..., 2] * parameters[..., -1]
        if terms.shape[-1] > 3:
            turn = turn + (1 - terms[..., 4]) * parameters[..., 2]
            turn = turn + terms[..., 5] * parameters[..., 0]
        level = se2.as_pose(se2.rotate(-turn / 2, parameters[..., :2]), parameters[..., 2] - turn)
        return level if measured.shape[-1] == 3 else se2.with_z(level, measured[..., 3])

    @staticmethod
    def errors(parameters: Array, values: Array) -> Array:
        dim = _dim(parameters)
        step, terms = se2.between(values[:, :dim], values[:, dim : 2 * dim]), values[:, 2 * dim :]
        if terms.shape[1] > 3:
            step[:, np.arange(dim) != 2] *= terms[:, 3:4]
        twist = se2.log(se2.between(RelativePose._motion(parameters, terms), step))
        if terms.shape[1] > 3:
            # The noise is on what is read. Else smaller scales would shrink it, and fit better.
            twist[:, 2] /= np.hypot(terms[:, 4], kernels.LEAST_TURN_GAIN)
        return _whiten(parameters, twist)

    @classmethod
    def linearize(cls, parameters: Array, values: Array) -> tuple[Array, Array]:
        return kernels.linearize(kernels.relative_poses, parameters, values, _dim(parameters))

    def can_sample(self, target: Variable) -> bool:
        return isinstance(target, Pose)

    def motion(self, values: Values) -> Array:
        """The measured motion, corrected by the factor's calibrations in `values`."""
        if len(self.variables) == 2:
            return self.measurement
        terms = np.concatenate([values[v] for v in self.variables[2:]], -1)
        motion = self._motion(self.parameters, terms)
        if terms.shape[-1] > 3:
            motion[..., np.arange(motion.shape[-1]) != 2] /= terms[..., 3:4]
        return motion

    def sample(self, target: Variable, values: Values, n: int, rng: np.random.Generator) -> Array:
        first, second = self.variables[:2]
        motion = se2.compose(self.motion(values), se2.exp(self._noise(n, rng)))
        if target == second:
            return se2.compose(values[first], motion)
        return se2.compose(values[second], se2.inverse(motion))
