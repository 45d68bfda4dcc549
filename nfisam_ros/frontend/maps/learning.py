"""From the posterior of a segment to the map that the next one starts from."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.factors import Range
from nfisam_ros.core.gaussian.state import FIXED
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.policy import Policy, Posterior
from nfisam_ros.core.variables import Point, Variable
from nfisam_ros.frontend.calibration.model import CALIBRATION, SensorModel
from nfisam_ros.frontend.maps import joint as net
from nfisam_ros.frontend.maps.joint import SHARED
from nfisam_ros.frontend.maps.known import beacon_id, point
from nfisam_ros.frontend.maps.saved import EXACT, VERTICAL, SavedBeacon, SavedMap, SavedRange

_DATUM_POINTS = 32  # Poses in whose frame a tolerance counts.


def found_beacons(
    policy: Policy, posterior: Posterior, sensors: SensorModel
) -> dict[str, SavedBeacon]:
    """The solver's beacons with their modes and terms, and with raw ranges if not placed."""
    found, terms = {}, sensors.beacon_terms(posterior)
    for variable, beacon in posterior.beacons().items():
        own = terms.get(beacon_id(variable), {})
        saved = SavedBeacon(beacon.resolved, beacon.modes, 0.0, (), own, beacon.level)
        ranges = () if saved.is_placed else _ranges(policy, posterior, variable)
        found[beacon_id(variable)] = replace(saved, ranges=ranges)
    return found


def with_joint(
    found: SavedMap,
    before: SavedMap,
    posterior: Posterior,
    sensors: SensorModel,
    datum_points: Sequence[Variable],
    novelty: tuple[Mapping[str, float], float],
    renewed: Collection[str],
) -> SavedMap:
    """The map that was `found`, with its joint uncertainty in the frame of any `datum_points`.

    A beacon that was in the joint `before`, and has not been `renewed` since, gains only by the
    share of its evidence that is new.
    """
    if not (places := found.placed):
        return found
    lost = [
        name
        for name, beacon in before.beacons.items()
        if name in renewed or name not in places or beacon.has_z != found.beacons[name].has_z
    ]
    before = before.without(lost)
    coordinates = _Coordinates(found, posterior, sensors, datum_points)
    joint = net.fit(places, coordinates.covariance, before.joint)
    prior = {node: before.coordinates(node) for node in before.joint}, before.joint
    powers = dict.fromkeys(joint, novelty[1]) | dict(novelty[0])
    return found.with_moments(*net.tempered(prior, (coordinates.means(), joint), powers))


def with_tolerances(found: SavedMap, before: SavedMap, posterior: Posterior) -> SavedMap:
    """For a solver that takes each known beacon alone: those stay, and new ones are independent."""
    beacons = dict(found.beacons)
    path = [] if before.placed else list(posterior.path())
    datum_points = path[:: len(path) // _DATUM_POINTS + 1]
    for name in found.placed:
        if name in before.placed:
            beacons[name] = before.beacons[name]
        else:
            variance = posterior.covariance([point(name)], datum_points).trace() / 2
            beacons[name] = replace(beacons[name], tolerance=max(math.sqrt(variance), EXACT))
    calibration = found.calibration | (before.calibration if before.joint else {})
    level = before.antenna_height if before.placed else found.antenna_height
    return replace(
        found, beacons=beacons, calibration=calibration, antenna_height=level, joint=before.joint
    )


class _Coordinates:
    """The nodes of a map's joint, in terms of the solver's variables."""

    def __init__(
        self,
        found: SavedMap,
        posterior: Posterior,
        sensors: SensorModel,
        datum_points: Sequence[Variable],
    ) -> None:
        self._found, self._posterior, self._datum_points = found, posterior, datum_points
        self._sensors, self._extras = sensors, posterior.extras()

    def means(self) -> dict[str, Array]:
        found = {node: self._found.coordinates(node) for node in [SHARED, *self._found.placed]}
        for name in self._found.placed:
            if not self._found.beacons[name].has_z:
                radio = self._sensors.beacon(name)
                stated = 0.0 if radio.spatial else self._sensors.height(radio)[0]
                found[name][VERTICAL] = self._extras[radio][0][0] + stated**2
        return found

    def covariance(self, nodes: list[str]) -> Array:
        variables = [self._sensors.beacon(node) if node else CALIBRATION for node in nodes]
        columns, factors, start = list[int](), list[float](), 0
        for node, variable in zip(nodes, variables, strict=True):
            own, factor = self._own(node) if node else ((0, 1), 1.0)
            columns += [start + column for column in own]
            factors += [1.0, 1.0, factor, 1.0][: len(own)]
            start += variable.dim
        covariance = self._posterior.covariance(variables, self._datum_points)
        return covariance[np.ix_(columns, columns)] * np.outer(factors, factors)

    def _own(self, name: str) -> tuple[tuple[int, ...], float]:
        """Its variable's columns, and the factor on the vertical one."""
        beacon = self._found.beacons[name]
        if not beacon.has_z:
            return (0, 1, 2, 3), 1.0
        means, sigmas = self._extras[self._sensors.beacon(name)]
        shown = math.sqrt(beacon.modes[0].covariance[2, 2])
        if sigmas[0] > 10 * FIXED:  # The solver holds a square, and the settings give its side.
            return (0, 1, 2, 3), math.copysign(shown / sigmas[0], beacon.position[2] - means[2])
        return (0, 1, 4, 3), max(shown / sigmas[2], 1.0)  # It is wider if its tail is long.


def _ranges(policy: Policy, posterior: Posterior, beacon: Point) -> tuple[SavedRange, ...]:
    ranges = [factor for factor in policy.non_gaussian_factors(beacon) if isinstance(factor, Range)]
    if not ranges:
        return ()
    poses = list(dict.fromkeys(factor.pose for factor in ranges))
    mean, covariance = posterior.moments(poses)
    terms = {v for factor in ranges if factor.radio_model for v in factor.radio_model.calibrations}
    values: dict[Variable, Array] = {v: posterior.moments([v])[0] for v in terms}
    found = []
    for factor in ranges:
        at = factor.pose.dim * poses.index(factor.pose)
        pose = mean[at : at + factor.pose.dim]
        x, y = se2.transform(pose, factor.antenna_at(values).reshape(2)).tolist()
        # The place is saved as exact, so its variance goes into the range's.
        variance = covariance.diagonal()[at + np.array(factor.pose.axes)].sum()
        height = float(factor.heights[0] - se2.z_of(pose))
        found.append(SavedRange(x, y, factor.metres, math.sqrt(factor.sigma**2 + variance), height))
    return tuple(found)
