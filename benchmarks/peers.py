"""GTSAM's iSAM2 on our factors."""

import time
from collections.abc import Mapping, Sequence
from typing import Any

import gtsam
import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.factors import Distance, Factor, PointPrior, PosePrior, Range, RelativePose
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.variables import Point, Pose, Variable

WIDE_PRIOR = 100.0  # Metres. Without one, a beacon with a single range makes iSAM2 fail.
START_PRIOR = 1.0  # Metres and radians, for a robot's start. One of 100 m makes it fail too.


class Isam2:
    """iSAM2 with its default settings. A new pose starts from odometry.

    A new beacon starts at its entry in `starts`, or else at a random bearing on its first ring.
    As in the paper, it gets a wide prior there. A pose with no odometry starts at its entry,
    and gets a prior too.
    """

    def __init__(self, starts: Mapping[str, Array] | None = None, seed: int = 0) -> None:
        self._starts = starts or {}
        self._rng = np.random.default_rng(seed)
        self._isam = gtsam.ISAM2(gtsam.ISAM2Params())
        self._keys: dict[Variable, int] = {}

    def update(self, factors: Sequence[Factor]) -> float:
        """Add one step's factors, priors and odometry first. Returns the seconds that it took."""
        start = time.perf_counter()
        graph, guesses = gtsam.NonlinearFactorGraph(), gtsam.Values()
        for factor in factors:
            for variable in factor.variables:
                if variable not in self._keys:
                    self._introduce(variable, factor, graph, guesses)
            graph.add(gtsam_factor(factor, self._keys))
        self._isam.update(graph, guesses)
        return time.perf_counter() - start

    def estimate(self) -> dict[Variable, Array]:
        """Every variable's current value, in the order they came."""
        values = self._isam.calculateEstimate()
        return {variable: read(variable, key, values) for variable, key in self._keys.items()}

    def sample(self, n: int) -> dict[Variable, Array]:
        """Joint samples of the Gaussian about the estimate. It is dense, so for small graphs."""
        ordering = gtsam.Ordering()
        for key in self._keys.values():
            ordering.push_back(key)
        linear = self._isam.getFactorsUnsafe().linearize(self._isam.calculateEstimate())
        root = np.linalg.cholesky(linear.hessian(ordering)[0])
        noise = np.linalg.solve(root.T, self._rng.standard_normal((len(root), n))).T
        samples = {}
        for variable, mean in self.estimate().items():
            own, noise = np.hsplit(noise, [variable.dim])
            curved = isinstance(variable, Pose)
            samples[variable] = se2.compose(mean, se2.exp(own)) if curved else mean + own
        return samples

    def _introduce(self, variable: Variable, factor: Factor, graph: Any, guesses: Any) -> None:
        known_poses = (v for v in factor.variables if isinstance(v, Pose) and v in self._keys)
        others: dict[Variable, Array] = {v: self._current(v, guesses) for v in known_poses}
        key = self._keys[variable] = len(self._keys)
        if isinstance(factor, RelativePose) and others:
            forwards = variable == factor.variables[1]
            motion = factor.measurement if forwards else se2.inverse(factor.measurement)
            (known,) = others.values()
            guesses.insert(key, gtsam.Pose2(*se2.compose(known, motion)))
        elif isinstance(variable, Pose) and not isinstance(factor, PosePrior):
            guesses.insert(key, gtsam.Pose2(*self._starts[variable]))
            spread = START_PRIOR**2 * np.eye(3)
            graph.add(gtsam_factor(PosePrior(variable, self._starts[variable], spread), self._keys))
        elif isinstance(factor, Range):
            rows = {v: value[None] for v, value in others.items()}
            guess = self._starts.get(variable, factor.sample(variable, rows, 1, self._rng)[0])
            guesses.insert(key, np.asarray(guess, float))
            wide = PointPrior(Point(variable), guess, WIDE_PRIOR**2 * np.eye(2))
            graph.add(gtsam_factor(wide, self._keys))
        elif isinstance(variable, Pose):
            guesses.insert(key, gtsam.Pose2(*factor.measurement))
        else:
            guesses.insert(key, factor.measurement)

    def _current(self, variable: Variable, guesses: Any) -> Array:
        key = self._keys[variable]
        if guesses.exists(key):
            return read(variable, key, guesses)
        pose = self._isam.calculateEstimatePose2(key)
        return np.array([pose.x(), pose.y(), pose.theta()])


def read(variable: Variable, key: int, values: Any) -> Array:
    """A variable's value among GTSAM's."""
    if not isinstance(variable, Pose):
        return values.atPoint2(key)
    pose = values.atPose2(key)
    return np.array([pose.x(), pose.y(), pose.theta()])


def gtsam_factor(factor: Factor, keys: Mapping[Variable, int]) -> Any:
    """GTSAM's equal of a prior, a relative pose or a plain Gaussian range."""
    first, *others = (keys[variable] for variable in factor.variables)
    if isinstance(factor, PosePrior | PointPrior | RelativePose) and len(others) < 2:
        noise = gtsam.noiseModel.Gaussian.Covariance(factor.covariance)
        if isinstance(factor, PointPrior):
            return gtsam.PriorFactorPoint2(first, factor.measurement, noise)
        mean = gtsam.Pose2(*factor.measurement)
        if others:
            return gtsam.BetweenFactorPose2(first, others[0], mean, noise)
        return gtsam.PriorFactorPose2(first, mean, noise)
    if isinstance(factor, Range) and len(others) == 1:
        if factor.outliers or factor.antenna.any() or factor.heights.any():
            raise ValueError("GTSAM's range has no outliers, antenna or height")
        sigma = gtsam.noiseModel.Isotropic.Sigma(1, factor.sigma)
        return gtsam.RangeFactor2D(first, others[0], factor.metres, sigma)
    if isinstance(factor, Distance) and all(isinstance(v, Pose) for v in factor.variables):
        sigma = gtsam.noiseModel.Isotropic.Sigma(1, factor.sigma)
        return gtsam.RangeFactorPose2(first, others[0], factor.metres, sigma)
    raise ValueError(f"GTSAM has no equal of this {type(factor).__name__}")
