"""Ranges: from a pose to one beacon or to one of several, and between any two variables."""

import copy
import math
from collections.abc import Sequence
from typing import cast

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.factors import kernels
from nfisam_ros.core.factors.base import Factor, Ring, Values, expect
from nfisam_ros.core.factors.kernels import ANTENNA, CANDIDATES, METRES, OUTLIERS, SIGMA
from nfisam_ros.core.factors.noise import draw_excess, range_noises
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.variables import Calibration, Point, Pose, Variable
from nfisam_ros.errors import InputError

# Outliers do not integrate under a flat prior, so a beacon's prior is this many ranges wide.
_REACH = 2.0
_CENTRE = np.zeros(2)


class AmbiguousRange(Factor):
    """A range to one of several beacons, with prior `weights` that default to equal.

    It reads `scale * distance + offset`, with both from the `calibration` if there is one. The
    distance runs from the `antenna`, given in the pose's frame, to a beacon `heights` above it.
    """

    kernel = staticmethod(kernels.ranges)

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
        _check(pose, sigma, outliers, metres, *weights, *antenna, *heights)
        if min(weights) < 0 or sum(weights) <= 0:
            raise InputError(f"a range from {pose} needs positive weights")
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
        self._components: list[tuple[float, Factor]] | None = None

    @property
    def beacons(self) -> tuple[Point, ...]:
        """The candidates."""
        end = None if self.calibration is None else -1
        return cast("tuple[Point, ...]", self.variables[1:end])

    @property
    def antenna(self) -> Array:
        """The antenna in the pose's frame."""
        return self.parameters[ANTENNA:CANDIDATES]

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
    def errors(parameters: Array, values: Array) -> Array:
        heights = parameters[:, CANDIDATES + 1 :: 2]
        end = 3 + 2 * heights.shape[1]
        antenna = se2.transform(values[:, :3], parameters[:, ANTENNA:CANDIDATES])
        offsets = values[:, 3:end].reshape(len(values), -1, 2) - antenna[:, None]
        reading = np.sqrt((offsets**2).sum(-1) + heights**2)
        if values.shape[1] > end:
            reading = values[:, end, None] * reading + values[:, end + 1, None]
        return (reading - parameters[:, METRES, None]) / parameters[:, SIGMA, None]

    @classmethod
    def linearize(cls, parameters: Array, values: Array) -> tuple[Array, Array]:
        candidates = (parameters.shape[1] - CANDIDATES) // 2
        return kernels.linearize(kernels.ranges, parameters, values, candidates)

    @staticmethod
    def _terms(parameters: Array, errors: Array) -> tuple[Array, Array, Array]:
        """The log density, and each candidate's probability and least-squares weight."""
        energies, weights = range_noises(errors, parameters[:, OUTLIERS])
        if errors.shape[1] == 1:
            return -energies[:, 0], np.ones_like(errors), weights
        with np.errstate(divide="ignore"):
            densities = np.log(parameters[:, CANDIDATES::2]) - energies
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
        parameters, joined = self.rows(values)
        return self._terms(parameters, self.errors(parameters, joined))[1]

    def row_count(self) -> int:
        return len(self.priors)

    def is_relative(self) -> bool:
        return True

    def components(self) -> Sequence[tuple[float, Factor]]:
        if isinstance(self, Range):
            return ()
        if self._components is None:
            self._components = [(w, self.to(i)) for i, w in enumerate(self.priors.tolist())]
        return self._components

    def reach(self, target: Variable) -> float:
        return _REACH * self.length if self.outliers or len(self.beacons) > 1 else np.inf

    def carried(self, old: Variable, new: Variable, seen: Array, doubt: float) -> Factor:
        twin = copy.copy(self)
        twin.pose, twin.sigma = cast(Pose, new), math.hypot(self.sigma, doubt)
        twin.variables, twin.parameters = (new, *self.variables[1:]), self.parameters.copy()
        twin.parameters[ANTENNA:CANDIDATES] = se2.transform(seen, self.antenna)
        twin.parameters[SIGMA], twin.log_normalizer = twin.sigma, -math.log(twin.sigma)
        twin._components = None
        return twin

    def renamed(self, old: Variable, new: Variable) -> Factor:
        twin = cast(AmbiguousRange, super().renamed(old, new))
        twin._components = None
        return twin

    def forecast(self, values: Values, rng: np.random.Generator) -> Array:
        errors = self.errors(*self.rows(values))
        n = len(errors)
        chosen = errors[np.arange(n), rng.choice(len(self.beacons), n, p=self.priors)]
        return (chosen + draw_excess(self.outliers, n, rng))[:, None]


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

    def can_sample(self, target: Variable) -> bool:
        return target in (self.pose, self.beacon)

    def sample(self, target: Variable, values: Values, n: int, rng: np.random.Generator) -> Array:
        """A ring about the other end, with a uniform bearing and, for a pose, heading."""
        return self._draw(target, values, n, rng)[0]

    def propose(
        self, target: Variable, values: Values, n: int, rng: np.random.Generator, reach: float
    ) -> tuple[Array, Array] | None:
        return self._draw(target, values, n, rng) if self.can_sample(target) else None

    def ring(self, target: Variable, values: Values) -> Ring | None:
        slant = float(self._slant(np.array(self.metres), values))
        radius = math.sqrt(max(max(slant, 0.0) ** 2 - self.heights[0] ** 2, 0.0))
        room = max(slant, self.sigma) / (values[self.calibration][0] if self.calibration else 1.0)
        if target == self.beacon:
            return Ring(self.pose, self.antenna, _CENTRE, radius, self.sigma, room)
        return Ring(self.beacon, _CENTRE, self.antenna, radius, self.sigma, room)

    def _slant(self, metres: Array, values: Values) -> Array:
        if self.calibration is None:
            return metres
        return (metres - values[self.calibration][..., 1]) / values[self.calibration][..., 0]

    def _draw(
        self, target: Variable, values: Values, n: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        slant = self._slant(self.metres - self.sigma * draw_excess(self.outliers, n, rng), values)
        other = values[self.beacon if target == self.pose else self.pose]
        centre = other if target == self.pose else se2.transform(other, self.antenna)
        rows, log_weights = _on_ring(target, centre, slant, self.heights[0], rng)
        if target == self.pose:
            rows[:, :2] -= se2.rotate(rows[:, 2], self.antenna)
        if self.calibration is not None:
            log_weights -= np.log(np.abs(values[self.calibration][:, 0]))
        return rows, log_weights


class Distance(Factor):
    """A range with Gaussian noise between two beacons, two poses, or a pose and a beacon."""

    kernel = staticmethod(kernels.distances)

    def __init__(self, first: Pose | Point, second: Pose | Point, metres: float, sigma: float):
        expect(first, Pose, Point)
        expect(second, Pose, Point)
        if first == second:
            raise InputError(f"a distance needs two variables, but names {first} twice")
        _check(first, sigma, 0.0, metres)
        self.variables, self.metres, self.sigma = (first, second), float(metres), float(sigma)
        self.parameters = np.array([metres, sigma, first.dim], float)
        self.measurement = self.parameters[:1]
        self.log_normalizer = -math.log(sigma * math.sqrt(2 * math.pi))
        self.length = max(abs(self.metres), 10 * self.sigma)

    @staticmethod
    def errors(parameters: Array, values: Array) -> Array:
        second = int(parameters[0, -1])
        reading = np.hypot(*(values[:, second : second + 2] - values[:, :2]).T)
        return ((reading - parameters[:, METRES]) / parameters[:, SIGMA])[:, None]

    @classmethod
    def linearize(cls, parameters: Array, values: Array) -> tuple[Array, Array]:
        return kernels.linearize(kernels.distances, parameters, values, 1)

    def can_sample(self, target: Variable) -> bool:
        return True

    def sample(self, target: Variable, values: Values, n: int, rng: np.random.Generator) -> Array:
        """A ring about the other end, with a uniform bearing and, for a pose, heading."""
        return self.propose(target, values, n, rng, np.inf)[0]

    def propose(
        self, target: Variable, values: Values, n: int, rng: np.random.Generator, reach: float
    ) -> tuple[Array, Array]:
        radius = self.metres + self.sigma * rng.standard_normal(n)
        return _on_ring(target, values[self._other(target)][:, :2], radius, 0.0, rng)

    def ring(self, target: Variable, values: Values) -> Ring:
        return Ring(self._other(target), _CENTRE, _CENTRE, max(self.metres, 0.0), self.sigma)

    def is_relative(self) -> bool:
        return True

    def _other(self, target: Variable) -> Variable:
        return self.variables[target == self.variables[0]]


def _on_ring(
    target: Variable, centre: Array, slant: Array, height: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draws at these slant distances, and the log of the room that each distance stands for."""
    radius = np.sqrt(np.maximum(slant**2 - height**2, 1e-12))
    bearing, heading = rng.uniform(-np.pi, np.pi, (2, len(slant)))
    rows = centre + radius[:, None] * np.stack([np.cos(bearing), np.sin(bearing)], -1)
    room = np.log(2 * np.pi * np.where(slant > abs(height), slant, 1e-300))
    if isinstance(target, Pose):
        return se2.as_pose(rows, heading), room + math.log(2 * math.pi)
    return rows, room


def _check(first: Variable, sigma: float, outliers: float, *numbers: float) -> None:
    if not all(map(math.isfinite, (sigma, *numbers))):
        raise InputError(f"a range from {first} holds NaN or infinity; give finite numbers")
    if sigma <= 0 or not 0 <= outliers < 1:
        raise InputError(f"a range from {first} needs a positive sigma, and outliers from 0 to 1")
