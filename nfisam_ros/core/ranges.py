"""Range factors and their noise model.

The error, in sigmas, is Gaussian except for a share `outliers`. That share follows a two-piece
Cauchy density whose long side is the longer one, because a blocked path reads long.
"""

import math
from collections.abc import Sequence
from typing import cast

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.factors import Factor, Values, expect
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.variables import Calibration, Point, Pose, Variable
from nfisam_ros.errors import InputError

SHORT_TAIL, LONG_TAIL = 3.0, 12.0
TAIL_PEAK = 2 / (math.pi * (SHORT_TAIL + LONG_TAIL))
GAUSSIAN_PEAK = 1 / math.sqrt(2 * math.pi)

# Columns of a range's parameters. Each candidate beacon then adds its weight and its height.
METRES, SIGMA, OUTLIERS, ANTENNA, CANDIDATES = 0, 1, 2, slice(3, 5), 5


def noise_terms(excess: Array, outliers: Array | float) -> tuple[Array, Array]:
    """The log density of readings that are `excess` sigmas long, and their least-squares weight."""
    tail = np.where(excess > 0, LONG_TAIL, SHORT_TAIL)
    spread = tail**2 + excess**2
    with np.errstate(divide="ignore"):
        outlier = np.log(outliers * TAIL_PEAK * tail**2 / spread)
    inlier = np.log((1 - outliers) * GAUSSIAN_PEAK) - excess**2 / 2
    total = np.logaddexp(inlier, outlier)
    share = np.exp(inlier - total)
    return total, share + (1 - share) * 2 / spread


class AmbiguousRange(Factor):
    """A range to one of several beacons, with prior `weights` that default to equal.

    It reads `scale * distance + offset`, with both from the `calibration` if there is one. The
    distance runs from the `antenna`, given in the pose's frame, to a beacon `heights` above it.
    """

    def __init__(
        self,
        pose: Pose,
        beacons: Sequence[Point],
        metres: float,
        sigma: float,
        weights: Sequence[float] | None = None,
        *,
        antenna: Sequence[float] = (0.0, 0.0),
        heights: Sequence[float] | None = None,
        outliers: float = 0.0,
        calibration: Calibration | None = None,
    ) -> None:
        expect(pose, Pose)
        for beacon in beacons:
            expect(beacon, Point)
        weights = [1.0] * len(beacons) if weights is None else weights
        heights = [0.0] * len(beacons) if heights is None else heights
        if not 0 < len(set(beacons)) == len(beacons) == len(weights) == len(heights):
            raise InputError(f"a range from {pose} needs distinct beacons and one weight for each")
        if len(antenna) != 2:
            raise InputError(f"the antenna of a range from {pose} needs x and y")
        if not all(map(math.isfinite, (metres, sigma, *weights, *antenna, *heights))):
            raise InputError(f"a range from {pose} holds NaN or infinity; give finite numbers")
        if sigma <= 0 or min(weights) < 0 or sum(weights) <= 0 or not 0 <= outliers < 1:
            raise InputError(f"a range from {pose} needs a positive sigma and positive weights")
        self.pose, self.calibration = pose, calibration
        self.metres, self.sigma, self.outliers = float(metres), float(sigma), outliers
        self.variables = (pose, *beacons) if calibration is None else (pose, *beacons, calibration)
        total = sum(weights)
        pairs = [
            x for pair in zip(weights, heights, strict=True) for x in (pair[0] / total, pair[1])
        ]
        self.parameters = np.array([metres, sigma, outliers, *antenna, *pairs], float)
        self.measurement = self.parameters[:1]
        self.log_normalizer = -math.log(sigma)
        self.length = max(abs(self.metres), 10 * self.sigma)

    @property
    def beacons(self) -> tuple[Point, ...]:
        """The candidates."""
        end = None if self.calibration is None else -1
        return cast("tuple[Point, ...]", self.variables[1:end])

    @property
    def antenna(self) -> Array:
        """The antenna in the pose's frame."""
        return self.parameters[ANTENNA]

    @property
    def priors(self) -> Array:
        """The prior probability of each beacon."""
        return self.parameters[CANDIDATES::2]

    @property
    def heights(self) -> Array:
        """The height of each beacon above the antenna."""
        return self.parameters[CANDIDATES + 1 :: 2]

    def to(self, candidate: int) -> "Range":
        """The same reading as a plain range to one of the candidates."""
        return Range(
            self.pose,
            self.beacons[candidate],
            self.metres,
            self.sigma,
            antenna=self.antenna.tolist(),
            height=float(self.heights[candidate]),
            outliers=self.outliers,
            calibration=self.calibration,
        )

    @staticmethod
    def _geometry(parameters: Array, values: Array) -> tuple[Array, Array, Array, Array]:
        """The lever to the antenna, the offsets and distances to the beacons, the calibration."""
        heights = parameters[:, CANDIDATES + 1 :: 2]
        end = 3 + 2 * heights.shape[1]
        lever = se2.rotate(values[:, 2], parameters[:, ANTENNA])
        offsets = values[:, 3:end].reshape(len(values), -1, 2) - (values[:, :2] + lever)[:, None]
        distances = np.sqrt((offsets**2).sum(-1) + heights**2 + 1e-18)
        calibration = values[:, end:] if values.shape[1] > end else np.array([[1.0, 0.0]])
        return lever, offsets, distances, calibration

    @staticmethod
    def errors(parameters: Array, values: Array) -> Array:
        _, _, distances, calibration = AmbiguousRange._geometry(parameters, values)
        predicted = calibration[:, :1] * distances + calibration[:, 1:2]
        return (predicted - parameters[:, METRES, None]) / parameters[:, SIGMA, None]

    @classmethod
    def linearize(cls, parameters: Array, values: Array) -> tuple[Array, Array]:
        lever, offsets, distances, calibration = cls._geometry(parameters, values)
        count = distances.shape[1]
        towards = offsets * (calibration[:, :1] / distances)[..., None]
        jacobian = np.zeros((len(values), count, values.shape[1]))
        jacobian[:, :, :2] = -towards
        jacobian[:, :, 2] = -(towards * se2.perpendicular(lever)[:, None]).sum(-1)
        for i in range(count):
            jacobian[:, i, 3 + 2 * i : 5 + 2 * i] = towards[:, i]
        if values.shape[1] > 3 + 2 * count:
            jacobian[:, :, -3], jacobian[:, :, -2] = distances, 1.0
        return cls.errors(parameters, values), jacobian / parameters[:, SIGMA, None, None]

    @staticmethod
    def _terms(parameters: Array, errors: Array) -> tuple[Array, Array, Array]:
        """The log density, and each candidate's probability and least-squares weight."""
        densities, weights = noise_terms(-errors, parameters[:, OUTLIERS, None])
        with np.errstate(divide="ignore"):
            densities = densities + np.log(parameters[:, CANDIDATES::2])
        total = np.logaddexp.reduce(densities, axis=1)
        return total, np.exp(densities - total[:, None]), weights

    @staticmethod
    def energy(parameters: Array, errors: Array) -> Array:
        return -AmbiguousRange._terms(parameters, errors)[0]

    @staticmethod
    def weights(parameters: Array, errors: Array) -> Array:
        _, probabilities, weights = AmbiguousRange._terms(parameters, errors)
        return probabilities * weights

    def probabilities(self, values: Values) -> Array:
        """The (n, beacons) probability that each beacon answered, at n rows of the variables."""
        parameters, joined = self._rows(values)
        return self._terms(parameters, self.errors(parameters, joined))[1]

    def forecast(self, values: Values, rng: np.random.Generator) -> Array:
        errors = self.errors(*self._rows(values))
        n = len(errors)
        chosen = errors[np.arange(n), rng.choice(len(self.beacons), n, p=self.priors)]
        return (chosen + self._noise(n, rng))[:, None]

    def _noise(self, n: int, rng: np.random.Generator) -> Array:
        long = rng.random(n) < LONG_TAIL / (LONG_TAIL + SHORT_TAIL)
        tail = np.abs(rng.standard_cauchy(n)) * np.where(long, LONG_TAIL, -SHORT_TAIL)
        return np.where(rng.random(n) < self.outliers, tail, rng.standard_normal(n))


class Range(AmbiguousRange):
    """A range to a known beacon."""

    def __init__(
        self,
        pose: Pose,
        beacon: Point,
        metres: float,
        sigma: float,
        *,
        antenna: Sequence[float] = (0.0, 0.0),
        height: float = 0.0,
        outliers: float = 0.0,
        calibration: Calibration | None = None,
    ) -> None:
        super().__init__(
            pose,
            (beacon,),
            metres,
            sigma,
            antenna=antenna,
            heights=(height,),
            outliers=outliers,
            calibration=calibration,
        )

    @property
    def beacon(self) -> Point:
        """The beacon that answered."""
        return self.beacons[0]

    def moved(
        self, pose: Pose, antenna: Array, sigma: float, metres: float | None = None
    ) -> "Range":
        """A range of the same radio to the same beacon, from another place."""
        return Range(
            pose,
            self.beacon,
            self.metres if metres is None else metres,
            sigma,
            antenna=antenna.tolist(),
            height=float(self.heights[0]),
            outliers=self.outliers,
            calibration=self.calibration,
        )

    def can_sample(self, target: Variable) -> bool:
        return target in (self.pose, self.beacon)

    def sample(self, target: Variable, values: Values, n: int, rng: np.random.Generator) -> Array:
        """A ring about the other end, with a uniform bearing and, for a pose, heading."""
        distance = self.metres - self.sigma * self._noise(n, rng)
        if self.calibration is not None:
            distance = (distance - values[self.calibration][:, 1]) / values[self.calibration][:, 0]
        radius = np.sqrt(np.maximum(distance**2 - self.heights[0] ** 2, 0.0))
        bearing, heading = rng.uniform(-np.pi, np.pi, (2, n))
        offset = radius[:, None] * np.stack([np.cos(bearing), np.sin(bearing)], -1)
        if target == self.beacon:
            return se2.transform(values[self.pose], self.antenna) + offset
        return se2.as_pose(
            values[self.beacon] + offset - se2.rotate(heading, self.antenna), heading
        )
