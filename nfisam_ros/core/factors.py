"""The factor interface, the priors and the relative pose."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.variables import Calibration, Point, Pose, Variable
from nfisam_ros.errors import InputError

Values = Mapping[Variable, Array]


class Factor(ABC):
    """A measurement of some variables.

    A subclass sets the attributes below and writes `errors`. That is a static function of the
    `parameters`, so that one call serves many factors of a kind, or many samples of one factor.
    """

    variables: tuple[Variable, ...]
    parameters: Array
    measurement: Array
    log_normalizer: float = 0.0
    reusable: bool = True  # Whether it still holds after one of its beacons has been reopened.
    length: float = 1.0  # Metres over which it bends. This sets how soon it is linearised again.

    @staticmethod
    @abstractmethod
    def errors(parameters: Array, values: Array) -> Array:
        """Whitened errors (n, rows) from (n, p) parameters and the (n, width) joined values."""

    @classmethod
    def linearize(cls, parameters: Array, values: Array) -> tuple[Array, Array]:
        """The errors and their (n, rows, width) Jacobian, here by central differences."""
        step = 1e-6
        slopes = [
            cls.errors(parameters, values + nudge) - cls.errors(parameters, values - nudge)
            for nudge in step * np.eye(values.shape[1])
        ]
        return cls.errors(parameters, values), np.stack(slopes, -1) / (2 * step)

    @staticmethod
    def energy(parameters: Array, errors: Array) -> Array:
        """The negative log density (n,) of the errors, without `log_normalizer`."""
        return 0.5 * (errors**2).sum(-1)

    @staticmethod
    def weights(parameters: Array, errors: Array) -> Array:
        """Least-squares weights (n, rows) whose gradient at `errors` is that of `energy`."""
        return np.ones_like(errors)

    def log_density(self, values: Values) -> Array:
        """The log density of the measurement at each of n rows of the variables."""
        parameters, joined = self._rows(values)
        return self.log_normalizer - self.energy(parameters, self.errors(parameters, joined))

    def can_sample(self, target: Variable) -> bool:
        """Whether `sample` can draw this variable from the factor's other ones."""
        return False

    def sample(self, target: Variable, values: Values, n: int, rng: np.random.Generator) -> Array:
        """Draw (n, dim) values of `target`, given n rows of the other variables."""
        raise NotImplementedError(f"{type(self).__name__} cannot sample {target}")

    def forecast(self, values: Values, rng: np.random.Generator) -> Array:
        """Simulate the measurement at n rows of the variables, as its difference from the real one.

        The result is zero where the simulated measurement equals `measurement`.
        """
        errors = self.errors(*self._rows(values))
        return errors + rng.standard_normal(errors.shape)

    def renamed(self, old: Variable, new: Variable) -> "Factor":
        """The same measurement, of another variable."""
        twin = copy.copy(self)
        twin.variables = tuple(new if v == old else v for v in self.variables)
        return twin

    def _rows(self, values: Values) -> tuple[Array, Array]:
        joined = np.hstack([np.atleast_2d(values[variable]) for variable in self.variables])
        return np.broadcast_to(self.parameters, (len(joined), len(self.parameters))), joined


def expect(variable: Variable, kind: type[Variable]) -> None:
    """Refuse a variable of the wrong kind."""
    if not isinstance(variable, kind):
        raise InputError(f"{variable} must be a {kind.__name__} here")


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

    def can_sample(self, target: Variable) -> bool:
        return True

    def _noise(self, n: int, rng: np.random.Generator) -> Array:
        return rng.standard_normal((n, len(self._root))) @ self._root.T


def _whitening(parameters: Array, dim: int) -> Array:
    return parameters[:, dim : dim + dim * dim].reshape(-1, dim, dim)


def _whiten(parameters: Array, errors: Array) -> Array:
    return np.einsum("nij,nj->ni", _whitening(parameters, errors.shape[1]), errors)


class PointPrior(_GaussianFactor):
    """A Gaussian prior on a beacon, as from a survey, or on the calibration."""

    def __init__(self, point: Point | Calibration, mean: ArrayLike, covariance: ArrayLike) -> None:
        if not isinstance(point, Calibration):
            expect(point, Point)
        self.variables = (point,)
        self._set_noise(mean, covariance, point.dim)

    @staticmethod
    def errors(parameters: Array, values: Array) -> Array:
        return _whiten(parameters, values - parameters[:, : values.shape[1]])

    @classmethod
    def linearize(cls, parameters: Array, values: Array) -> tuple[Array, Array]:
        return cls.errors(parameters, values), _whitening(parameters, values.shape[1])

    def sample(self, target: Variable, values: Values, n: int, rng: np.random.Generator) -> Array:
        return self.measurement + self._noise(n, rng)


class PosePrior(_GaussianFactor):
    """The pose is `mean * Exp(noise)`."""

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

    def sample(self, target: Variable, values: Values, n: int, rng: np.random.Generator) -> Array:
        return se2.compose(self.measurement, se2.exp(self._noise(n, rng)))


class RelativePose(_GaussianFactor):
    """Odometry or a loop closure: `second = first * motion * Exp(noise)`.

    With a `calibration`, the measured heading has drifted for `seconds` at its rate.
    """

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
    def _motion(parameters: Array, drift: Array) -> Array:
        """The measured motion with the drift taken out. The chord turns by half of it."""
        turn = drift * parameters[..., 12]
        return se2.as_pose(se2.rotate(-turn / 2, parameters[..., :2]), parameters[..., 2] - turn)

    @staticmethod
    def _mismatch(parameters: Array, values: Array) -> tuple[Array, Array]:
        drifts = values.shape[1] > 6
        motion = RelativePose._motion(parameters, values[:, 8]) if drifts else parameters[:, :3]
        return motion, se2.between(motion, se2.between(values[:, :3], values[:, 3:6]))

    @staticmethod
    def errors(parameters: Array, values: Array) -> Array:
        return _whiten(parameters, se2.log(RelativePose._mismatch(parameters, values)[1]))

    @classmethod
    def linearize(cls, parameters: Array, values: Array) -> tuple[Array, Array]:
        motion, mismatch = cls._mismatch(parameters, values)
        measured = se2.rotate(-motion[:, 2], motion[:, :2])
        into_end = se2.rotation(-values[:, 2] - motion[:, 2])
        jacobian = np.zeros((len(values), 3, values.shape[1]))
        jacobian[:, :2, :2], jacobian[:, :2, 3:5] = -into_end, into_end
        jacobian[:, :2, 2] = -se2.perpendicular(mismatch[:, :2] + measured)
        jacobian[:, 2, 2], jacobian[:, 2, 5] = -1.0, 1.0
        if values.shape[1] > 6:
            turned = se2.as_pose(se2.perpendicular(mismatch[:, :2] + measured / 2), 1.0)
            jacobian[:, :, 8] = parameters[:, 12:13] * turned
        jacobian = _whitening(parameters, 3) @ se2.log_jacobian(mismatch) @ jacobian
        return _whiten(parameters, se2.log(mismatch)), jacobian

    def can_sample(self, target: Variable) -> bool:
        return isinstance(target, Pose)

    def motion(self, values: Values) -> Array:
        """The measured motion, corrected by the calibration in `values` if the factor has one."""
        if len(self.variables) == 2:
            return self.measurement
        return self._motion(self.parameters, values[self.variables[2]][..., 2])

    def sample(self, target: Variable, values: Values, n: int, rng: np.random.Generator) -> Array:
        first, second = self.variables[:2]
        motion = se2.compose(self.motion(values), se2.exp(self._noise(n, rng)))
        if target == second:
            return se2.compose(values[first], motion)
        return se2.compose(values[second], se2.inverse(motion))
