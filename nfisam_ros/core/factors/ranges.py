"""Ranges from a pose to one beacon or to one of several."""

import copy
import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple, TypeVar, cast

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.factors import kernels
from nfisam_ros.core.factors.base import Factor, Ring, Values, expect
from nfisam_ros.core.factors.distance import CENTRE, check_range, on_ring
from nfisam_ros.core.factors.kernels import (
    ANTENNA,
    ANTENNA_X,
    CANDIDATES,
    COUNT,
    DELAYS,
    DIM,
    METRES,
    OUTLIERS,
    PATTERN_COS,
    PATTERN_SIN,
    RANGE_OFFSET,
    RANGE_SCALE,
    SHARE,
    SIGMA,
)
from nfisam_ros.core.factors.noise import REACH, LearntNoise, draw_excess, range_noises
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.reprs import call_text
from nfisam_ros.core.variables import BeaconVariable, Calibration, Point, Pose, Variable, Vector
from nfisam_ros.errors import InputError

# Metres. Linearising a radio's shorter ranges more often changes no result and doubles the time.
_LEAST_LENGTH = 10.0
R = TypeVar("R", bound="AmbiguousRange")


class RadioModel(NamedTuple):
    """What a real radio's range depends on, beyond its pose, its beacons and their scale.

    Ranges between beacons, a saved map's raw ranges and `paper` mode go without it.
    """

    # The antenna's, the odometry's and the pattern. Their numbers follow the `Calibration`'s.
    calibrations: tuple[Vector, ...]
    # For each of the `DELAYS`: the antenna's shift back to where it was then, and the cosine and
    # sine of the robot's heading there. A last row holds the odometry's step from the pose to the
    # range, and a unit vector, or zeros if the antenna's place is stated. All in the pose's frame.
    track: Array
    gap: float  # Seconds since the beacon's range before.
    own_sigma: float  # Metres of noise besides the radio's.
    learnt: bool  # Whether the radio's noise is to be added, or is part of `own_sigma`.
    rises: Array | None = None  # In space, the z of each of those shifts and of that step.
    stamp: float = 0.0
    link: Hashable = None  # The same for ranges of one antenna and one id. None if it has no id.


class AmbiguousRange(Factor):
    """A range to one of several beacons, with prior `weights` that default to equal.

    It reads `scale * distance + offset`, with both from the `calibration` if there is one. The
    distance runs from the `antenna`, given in the pose's frame, to a beacon `heights` above it.
    In space that frame is level, the antenna may have a z, and `heights` add to the beacons' z.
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
        radio_model: RadioModel | None = None,
    ) -> None:
        expect(pose, Pose)
        for beacon in beacons:
            expect(beacon, Point)
        weights = [1.0] * len(beacons) if weights is None else weights
        heights = [0.0] * len(beacons) if heights is None else heights
        if not 0 < len(set(beacons)) == len(beacons) == len(weights) == len(heights):
            raise InputError(f"a range from {pose} needs distinct beacons and one weight for each")
        if len(antenna) not in (2, 2 + pose.spatial):
            raise InputError(f"the antenna of a range from {pose} needs x and y")
        check_range(pose, sigma, outliers, metres, *weights, *antenna, *heights)
        if len(antenna) > 2:
            antenna, heights = antenna[:2], [height - antenna[2] for height in heights]
        if min(weights) < 0 or sum(weights) <= 0:
            raise InputError(f"a range from {pose} needs positive weights")
        self.pose, self.calibration = pose, calibration
        self.metres, self.outliers = float(metres), outliers
        self.variables = (pose, *beacons) if calibration is None else (pose, *beacons, calibration)
        total = sum(weights)
        pairs = [
            x for pair in zip(weights, heights, strict=True) for x in (pair[0] / total, pair[1])
        ]
        shape = len(beacons), beacons[0].dim
        self.parameters = np.array([metres, sigma, outliers, *antenna, 1, *shape, *pairs], float)
        self.radio_model = model = radio_model
        self.is_real, self.stamp = bool(model or outliers), model.stamp if model else 0.0
        if model:
            self.variables = (*self.variables, *model.calibrations)
            rises = () if model.rises is None else model.rises
            self.parameters = np.concatenate([self.parameters, rises, model.track.ravel()])
        self.added_sigma = 0.0  # Metres of its sigma that stand for a term which is left out.
        self.measurement = self.parameters[:1]
        self._set_sigma(float(sigma))
        self._components: list[tuple[float, Factor]] | None = None

    def __repr__(self) -> str:
        named, heights = isinstance(self, Range), self.heights if self.heights.any() else None
        return call_text(
            type(self).__name__,
            self.pose,
            self.beacons[0] if named else self.beacons,
            metres=self.metres,
            sigma=self.sigma,
            weights=None if named else self.priors,
            antenna=self.antenna if self.antenna.any() else None,
            height=heights[0] if named and heights is not None else None,
            heights=None if named else heights,
            outliers=self.outliers or None,
            calibration=self.calibration,
        )

    @property
    def beacons(self) -> tuple[Point, ...]:
        """The candidates."""
        return cast("tuple[Point, ...]", self.variables[1 : 1 + int(self.parameters[COUNT])])

    @property
    def antenna(self) -> Array:
        """The antenna in the pose's frame."""
        return self.parameters[ANTENNA:SHARE]

    @property
    def priors(self) -> Array:
        """The prior probability of each beacon."""
        return _candidates(self.parameters[None])[0, :, 0]

    @property
    def heights(self) -> Array:
        """The height of each beacon above the antenna."""
        return _candidates(self.parameters[None])[0, :, 1]

    @property
    def share(self) -> float:  # type: ignore[override]
        """The power of its density. Ranges whose errors persist count as one between them."""
        return float(self.parameters[SHARE])

    def tuned(self: R, noise: LearntNoise) -> R:
        if not (model := self.radio_model):
            return self
        changed = self._copy()
        own = math.hypot(model.own_sigma, noise.range_sigma * model.learnt)
        changed._set_sigma(math.hypot(own, self.added_sigma))
        changed.parameters[SHARE] = 1 / (1 + noise.persistence / model.gap)
        return changed

    def inflated(self: R, metres: float) -> R:
        """The same with this `added_sigma`."""
        if metres == self.added_sigma:
            return self
        changed = self._copy()
        changed._set_sigma(math.sqrt(self.sigma**2 - self.added_sigma**2 + metres**2))
        changed.added_sigma = metres
        return changed

    def _copy(self: R) -> R:
        changed = copy.copy(self)
        changed.parameters, changed._components = self.parameters.copy(), None
        changed.measurement = changed.parameters[:1]
        return changed

    def _set_sigma(self, sigma: float) -> None:
        self.sigma = self.parameters[SIGMA] = sigma
        self.log_normalizer = -math.log(sigma)
        self.length = max(abs(self.metres), 10 * sigma, _LEAST_LENGTH if self.radio_model else 0.0)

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
            radio_model=self.radio_model,
        )

    @staticmethod
    def errors(parameters: Array, values: Array) -> Array:
        heights, dim = _candidates(parameters)[..., 1], int(parameters[0, DIM])
        start = 3 + dim % 2
        end = start + dim * heights.shape[1]
        beacons, terms = values[:, start:end].reshape(len(values), -1, dim), values[:, end:]
        antenna, facing = _antenna(parameters, terms[:, ANTENNA_X:])
        antenna = se2.transform(values[:, :3], antenna)
        ways = beacons[..., :2] - antenna[:, None]
        if dim % 2:
            below = values[:, 3] + _rise(parameters, terms[:, ANTENNA_X:])
            heights = heights + beacons[..., -1] - below[:, None]
        squares = (ways**2).sum(-1) + heights**2
        sigma, offset = parameters[:, SIGMA, None], np.zeros_like(squares)
        if dim > 3:  # A Gaussian lets a height's square be negative, but the sum cannot be.
            squares, offset = squares + beacons[..., 2], beacons[..., 3]
            squares = (squares + np.hypot(squares, sigma**2)) / 2
        if terms.shape[1] > ANTENNA_X:
            facing = se2.rotate(values[:, 2], facing) @ [1, -1j]
            lobes = (ways @ [1, 1j] * facing[:, None]) ** 2 / ((ways**2).sum(-1) + sigma**2)
            along, diagonal = terms[:, PATTERN_COS, None], terms[:, PATTERN_SIN, None]
            offset = offset + along * lobes.real + diagonal * lobes.imag
        reading = np.sqrt(squares)
        if terms.shape[1]:
            reading = terms[:, RANGE_SCALE, None] * reading + terms[:, RANGE_OFFSET, None]
        return (reading + offset - parameters[:, METRES, None]) / sigma

    @classmethod
    def linearize(cls, parameters: Array, values: Array) -> tuple[Array, Array]:
        return kernels.linearize(kernels.ranges, parameters, values, int(parameters[0, COUNT]))

    @staticmethod
    def _terms(parameters: Array, errors: Array) -> tuple[Array, Array, Array]:
        """The log density, and each candidate's probability and least-squares weight."""
        energies, weights = range_noises(errors, parameters[:, OUTLIERS])
        if errors.shape[1] == 1:
            share = parameters[:, SHARE]
            return -share * energies[:, 0], np.ones_like(errors), share[:, None] * weights
        with np.errstate(divide="ignore"):
            densities = np.log(_candidates(parameters)[..., 0]) - energies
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
        return int(self.parameters[COUNT])

    def is_relative(self) -> bool:
        return True

    def components(self) -> Sequence[tuple[float, Factor]]:
        if isinstance(self, Range):
            return ()
        if self._components is None:
            self._components = [(w, self.to(i)) for i, w in enumerate(self.priors.tolist())]
        return self._components

    def reach(self, target: Variable) -> float:
        return REACH * self.length if self.outliers or len(self.beacons) > 1 else np.inf

    def from_pose(self, old: Variable, new: Variable, seen: Array, spread: float) -> Factor:
        changed = self._copy()
        changed.pose, changed.variables = cast(Pose, new), (new, *self.variables[1:])
        changed.parameters[ANTENNA:SHARE] = se2.transform(seen, self.antenna)
        _candidates(changed.parameters[None])[0, :, 1] -= se2.z_of(seen)
        changed._set_sigma(math.hypot(self.sigma, spread))
        if model := self.radio_model:
            track = se2.rotate(seen[2], model.track.reshape(-1, 2)).reshape(-1, 4)
            changed.radio_model = model._replace(
                track=track, own_sigma=math.hypot(model.own_sigma, spread)
            )
            changed.parameters[-track.size :] = track.ravel()
        return changed

    def renamed(self, old: Variable, new: Variable) -> Factor:
        changed = cast(AmbiguousRange, super().renamed(old, new))
        changed._components = None
        if old == self.calibration:
            changed.calibration = cast(Calibration, new)
        if model := self.radio_model:
            terms = cast("tuple[Vector, ...]", changed.variables[-len(model.calibrations) :])
            changed.radio_model = model._replace(calibrations=terms)
        return changed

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
        radio_model: RadioModel | None = None,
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
            radio_model=radio_model,
        )

    @property
    def beacon(self) -> Point:
        """The beacon that answered."""
        return cast(Point, self.variables[1])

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
        radius = math.sqrt(max(max(slant, 0.0) ** 2 - float(self._squared_height(values)), 0.0))
        room = max(slant, self.sigma) / (values[self.calibration][0] if self.calibration else 1.0)
        antenna = self.antenna  # Near enough for coordinates.
        rise = float(self.heights[0]) if target.spatial else 0.0
        if target.spatial:
            room *= max(radius, self.sigma)
        if target != self.beacon:
            return Ring(self.beacon, CENTRE, antenna, radius, self.sigma, room, rise)
        if isinstance(target, BeaconVariable) and target.prior.free_height and not target.spatial:
            # Heights and place together have more room, until the prior bounds the height.
            room *= math.erf(max(slant, self.sigma) ** 2 / target.prior.sigmas[0])
        return Ring(self.pose, antenna, CENTRE, radius, self.sigma, room, -rise)

    def _slant(self, metres: Array, values: Values) -> Array:
        if isinstance(self.beacon, BeaconVariable) and self.beacon in values:
            metres = metres - values[self.beacon][..., 3]
        if self.calibration is None:
            return metres
        return (metres - values[self.calibration][..., 1]) / values[self.calibration][..., 0]

    def _squared_height(self, values: Values) -> Array:
        """What the place does not hold of the height."""
        known = isinstance(self.beacon, BeaconVariable) and self.beacon in values
        stated = 0.0 if self.pose.spatial else self.heights[0] ** 2
        return np.asarray(stated + (values[self.beacon][..., 2] if known else 0.0))

    def antenna_at(self, values: Values) -> Array:
        """The antenna in the pose's frame, given the values of its calibrations."""
        if self.radio_model is None:
            return self.antenna
        terms = np.hstack([np.atleast_2d(values[v]) for v in self.radio_model.calibrations])
        return _antenna(
            np.broadcast_to(self.parameters, (len(terms), len(self.parameters))), terms
        )[0]

    def _draw(
        self, target: Variable, values: Values, n: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        slant = self._slant(self.metres - self.sigma * draw_excess(self.outliers, n, rng), values)
        other = values[self.beacon if target == self.pose else self.pose]
        antenna = self.antenna_at(values)
        centre = other[:, :2] if target == self.pose else se2.transform(other, antenna)
        if target.spatial:
            rise = self.heights[0] if target == self.pose else -self.heights[0]
            centre = se2.with_z(centre, other[:, -1] + rise)
        rows, log_weights = on_ring(target, centre, slant, self._squared_height(values), rng)
        if target == self.pose:
            rows[:, :2] -= se2.rotate(rows[:, 2], antenna)
        if self.calibration is not None:
            log_weights -= np.log(np.abs(values[self.calibration][:, 0]))
        return rows, log_weights


def _candidates(parameters: Array) -> Array:
    """The (n, candidates, 2) weights and heights."""
    count = int(parameters[0, COUNT])
    return parameters[:, CANDIDATES : CANDIDATES + 2 * count].reshape(-1, count, 2)


def _antenna(parameters: Array, terms: Array) -> tuple[Array, Array]:
    """Where the antenna was in the pose's frame and which way it faced, given its calibrations."""
    stated = parameters[:, ANTENNA:SHARE]
    if not terms.shape[1]:
        return stated, np.array([1.0, 0.0])
    x, y, delay, scale = terms[:, :4].T[..., None]
    tracks = parameters[:, -4 * len(DELAYS) - 4 :].reshape(len(terms), -1, 4)
    back, facing = np.hsplit(_at_delay(tracks, delay[:, 0]), 2)
    step, free = tracks[:, -1, :2], tracks[:, -1:, 2:].any(2)
    off = x * facing + y * se2.perpendicular(facing)
    # Both ways are the odometry's. Unless they follow its scale, they pull at the map's.
    return stated - step + (step + back) / scale + free * off, facing


def _rise(parameters: Array, terms: Array) -> Array | float:
    """In space, by how much the antenna was above its stated place."""
    if not terms.shape[1]:
        return 0.0
    rises = parameters[:, -5 * len(DELAYS) - 5 : -4 * len(DELAYS) - 4]
    _, _, delay, scale = terms[:, :4].T
    step, back = rises[:, -1], _at_delay(rises[..., None], delay)[:, 0]
    return (step + back) / scale - step


def _at_delay(tracks: Array, delay: Array) -> Array:
    """The (n, d) rows of (n, knots, d) tracks at n delays."""
    knot = np.searchsorted(DELAYS[1:-1], delay)
    before, after = (tracks[np.arange(len(delay)), at] for at in (knot, knot + 1))
    share = (delay - DELAYS[knot]) / np.diff(DELAYS)[knot]
    return before + share[:, None] * (after - before)
