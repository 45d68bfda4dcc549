"""What a saved map holds."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nfisam_ros.core.geometry import Array
from nfisam_ros.core.modes import level_images
from nfisam_ros.core.results import Mode
from nfisam_ros.frontend.maps import joint as net
from nfisam_ros.frontend.maps.joint import SHARED, SHARED_TERMS, Conditional, Joint
from nfisam_ros.frontend.maps.site import Site
from nfisam_ros.frontend.snapshot import Estimate

EXACT = 1e-3  # The sigma in metres of a place that is stated with no tolerance.
VERTICAL, OFFSET = 2, 3  # Of a beacon's coordinates.


class SavedRange(NamedTuple):
    """A raw range from a known place, which lets an unresolved beacon be resolved later."""

    x: float
    y: float
    metres: float
    sigma: float
    height: float  # Of the beacon above the antenna. In 3D, that of the map's z = 0.


class Place(NamedTuple):
    """A place from which a beacon has been heard, at about that range and in so many runs."""

    x: float
    y: float
    metres: float
    visits: int


class ControlPoint(NamedTuple):
    """A surveyed place, with or without z, and its sigma in metres."""

    place: tuple[float, ...]
    tolerance: float = EXACT


@dataclass(frozen=True)
class SavedBeacon:
    """A beacon of a saved map."""

    resolved: bool
    modes: tuple[Mode, ...]
    tolerance: float  # If placed, the sigma in metres of its x and of its y.
    ranges: tuple[SavedRange, ...] = ()  # If not placed.
    terms: dict[str, Estimate] = field(default_factory=dict)  # Its height and its own offset.
    level: float | None = None  # As in `Beacon`.
    square_excess: float = 0.0  # The mean of its height's square, less the square of that height.
    heard: tuple[Place, ...] = ()
    missed: int = 0  # How often the robot has passed those places since it was last heard.
    stale: bool = False

    @property
    def is_placed(self) -> bool:
        """Whether a robot can be localised against it."""
        return self.resolved or self.level is not None

    @property
    def position(self) -> Array:
        """The mean of the heaviest mode."""
        return self.modes[0].mean

    @property
    def has_z(self) -> bool:
        """Whether it has one place in space, and not a height of which only the square is known."""
        return len(self.position) > 2 and self.level is None


@dataclass(frozen=True)
class SavedMap:
    """All that a later run needs. A placed beacon that is not in the `joint` is independent."""

    beacons: dict[str, SavedBeacon]
    calibration: dict[str, Estimate]
    floor: float | None = None  # In 3D, the z at which the robot started. Heights count from it.
    antenna_height: float = 0.0  # In the plane, the level from which unknown heights were seen.
    joint: Joint = field(default_factory=dict)
    survey: dict[str, ControlPoint] = field(default_factory=dict)  # What the map holds already.
    site: Site | None = None  # If it is in the frame of fixes.

    @property
    def placed(self) -> dict[str, Array]:
        """The positions of the beacons that can place a robot."""
        return {name: b.position for name, b in self.beacons.items() if b.is_placed}

    def coordinates(self, node: str) -> Array:
        """The mean of a node of the joint: x, y, z or the square of a height, and the offset."""
        if node == SHARED:
            terms = zip(SHARED_TERMS, (1.0, 0.0), strict=True)
            return np.array([self.calibration.get(term, (usual,))[0] for term, usual in terms])
        beacon, height = self.beacons[node], self.height(node).value
        vertical = beacon.position[2] if beacon.has_z else height**2 + beacon.square_excess
        offset = beacon.terms.get("range_offset", Estimate(0.0, 0.0)).value
        return np.array([*beacon.position[:2], vertical, offset])

    def height(self, name: str) -> Estimate:
        """Over the level from which a beacon with no z was heard."""
        beacon = self.beacons[name]
        if beacon.level is not None:
            sigma = math.sqrt(beacon.modes[0].covariance[2, 2])
            return Estimate(float(beacon.position[2]) - beacon.level, sigma)
        value, sigma = beacon.terms.get("height", Estimate(self.antenna_height, 0.0))
        return Estimate(value - self.antenna_height, sigma)

    def sigmas(self) -> dict[str, float]:
        """Each placed beacon's: that of x and of y, or that of z if it has a larger one."""
        covariances, found = net.marginals(self.whole_joint()), {}
        for name in self.placed:
            x, y, z, _ = covariances[name].diagonal()
            found[name] = math.sqrt(max((x + y) / 2, z * self.beacons[name].has_z))
        return found

    def with_moments(self, means: Mapping[str, Array], joint: Joint) -> "SavedMap":
        """The map with this Gaussian, and with the modes, terms and tolerances that follow."""
        beacons, calibration = dict(self.beacons), dict(self.calibration)
        for name, covariance in net.marginals(joint).items():
            if name == SHARED:
                terms = zip(SHARED_TERMS, means[name].tolist(), covariance.diagonal(), strict=True)
                calibration |= {t: Estimate(m, math.sqrt(v)) for t, m, v in terms if v}
            else:
                beacons[name] = self._beacon_with(name, means[name], covariance)
        return replace(self, beacons=beacons, calibration=calibration, joint=joint)

    def without(self, names: Collection[str]) -> "SavedMap":
        """With these beacons marginalised."""
        beacons = {name: b for name, b in self.beacons.items() if name not in names}
        survey = {name: point for name, point in self.survey.items() if name not in names}
        return replace(self, beacons=beacons, survey=survey).rescaled({})

    def rescaled(self, factors: Mapping[str, ArrayLike]) -> "SavedMap":
        """With some nodes' deviations times `factors`, and a joint of its placed beacons alone.

        A factor of zero marginalises a coordinate.
        """
        places = {name: place for name, place in self.placed.items() if name in self.joint}
        if not places:
            return replace(self, joint={})
        factors = {
            name: own
            for name, own in factors.items()
            if name in self.joint and (np.not_equal(own, 1) & self.joint[name].held).any()
        }
        if not factors and len(places) == len(self.joint) - 1:
            return self
        rows = net.loadings(self.joint)
        rows |= {name: rows[name] * np.reshape(own, (-1, 1)) for name, own in factors.items()}
        return replace(self, joint=net.fit_loadings(places, rows, self.joint))

    def whole_joint(self) -> Joint:
        """The joint with the independent beacons in it too."""
        sigmas = [self.calibration.get(term, Estimate(0.0, 0.0)).sigma for term in SHARED_TERMS]
        joint = self.joint or {SHARED: Conditional((), np.zeros((2, 0)), np.diag(sigmas) ** 2)}
        return joint | {name: self._independent(name) for name in self.placed if name not in joint}

    def _independent(self, name: str) -> Conditional:
        beacon, level = self.beacons[name], max(self.beacons[name].tolerance, EXACT)
        vertical = sigma_of_square(*self.height(name))
        if beacon.has_z:  # Ranges tell z less well than x and y.
            vertical = max(level, math.sqrt(beacon.modes[0].covariance[2, 2]))
        offset = beacon.terms.get("range_offset", Estimate(0.0, 0.0)).sigma
        covariance = np.diag([level, level, vertical, offset]) ** 2
        return Conditional((SHARED,), np.zeros((net.COORDINATES, 2)), covariance)

    def _beacon_with(self, name: str, mean: Array, covariance: Array) -> SavedBeacon:
        beacon, sigmas = self.beacons[name], np.sqrt(covariance.diagonal()).tolist()
        dim, terms, square = 2 + beacon.has_z, dict(beacon.terms), float(mean[VERTICAL])
        modes: tuple[Mode, ...] = (Mode(1.0, mean[:dim], covariance[:dim, :dim]),)
        height = 0.0 if beacon.has_z else self.height(name).value
        if beacon.level is not None:
            above = sum(m.weight for m in beacon.modes if m.mean[2] >= beacon.level)
            above /= sum(mode.weight for mode in beacon.modes)
            padded = np.pad(covariance, (0, 1)) + np.diag([0, 0, 1e-18, 0, 0])
            modes = level_images(np.append(mean, beacon.level), padded, above)
            height = float(modes[0].mean[2]) - beacon.level
        elif sigmas[VERTICAL] and not beacon.has_z:
            size, sigma = root_of_square(square, sigmas[VERTICAL])
            height = math.copysign(size, height)
            terms["height"] = Estimate(self.antenna_height + height, sigma)
        if sigmas[OFFSET]:
            terms["range_offset"] = Estimate(float(mean[OFFSET]), sigmas[OFFSET])
        excess = square - height**2 if sigmas[VERTICAL] and not beacon.has_z else 0.0
        tolerance = max(math.hypot(*sigmas[:2]) / math.sqrt(2), EXACT)
        return replace(beacon, modes=modes, tolerance=tolerance, terms=terms, square_excess=excess)


def sigma_of_square(height: float, sigma: float) -> float:
    """The sigma of a height's square."""
    return sigma * (2 * abs(height) + sigma)


def root_of_square(square: float, sigma: float) -> Estimate:
    """A height, from its square with that sigma."""
    height = math.sqrt(max(square, 0.0))
    return Estimate(height, math.sqrt(abs(square) + sigma) - height)
