"""The common map's beacons, from and to a saved map."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from nfisam_ros.core.modes import level_images
from nfisam_ros.core.results import Mode
from nfisam_ros.core.team.tracks import Beacons, Mapped
from nfisam_ros.core.variables import OFFSET, BeaconVariable, Point, SpatialBeaconVariable
from nfisam_ros.frontend.calibration.model import SensorModel
from nfisam_ros.frontend.maps import known
from nfisam_ros.frontend.maps.saved import EXACT, SavedBeacon, SavedMap, sigma_of_square
from nfisam_ros.frontend.snapshot import Estimate


def from_saved(saved: SavedMap) -> dict[Point, Mapped]:
    """The placed ones, each by itself."""
    found: dict[Point, Mapped] = {}
    for name, place in saved.placed.items():
        beacon, own = saved.beacons[name], saved.coordinates(name)
        variable = (SpatialBeaconVariable if beacon.has_z else BeaconVariable)(known.point(name))
        mean = np.append(own, own[2])[: variable.dim]
        sigmas = np.full(variable.dim, beacon.tolerance)
        mean[2], sigmas[2] = (
            (0.0, 0.0) if beacon.has_z else (own[2], sigma_of_square(*saved.height(name)))
        )
        found[variable] = Mapped(
            variable, mean, np.diag(sigmas**2), "", np.append(place[:2], [0, 0])
        )
    return found


def as_saved(beacons: Beacons, given: SavedMap, models: Mapping[str, SensorModel]) -> SavedMap:
    """The given map, with the beacons that the robots have resolved.

    Each robot has a calibration of its own, so the map gains none.
    """
    own = {point: (each, models[each.holder]) for point, each in beacons.items() if each.holders}
    found = {known.beacon_id(point): _saved(*each) for point, each in own.items()}
    saved, used = given.without(found), [model for _, model in own.values()]
    if found and not given.placed:  # Nothing tied the robots to the frame of its raw ranges.
        saved = replace(saved, beacons={n: replace(b, ranges=()) for n, b in saved.beacons.items()})
    saved = replace(saved, beacons=saved.beacons | found)
    if not used:
        return saved
    floors = [each for each in (given.floor, *(m.floor for m in used)) if each is not None]
    if floors:
        return used[0].height_priors.in_space(saved, floors[0])
    return saved if given.placed else replace(saved, antenna_height=used[0].antenna_height)


def with_own(saved: SavedMap, own: SavedMap) -> SavedMap:
    """With the places that a robot has heard beacons from, and the modes of its unresolved ones.

    Their raw ranges are left out, since the team has bent the path that they lie on.
    """
    beacons = dict(saved.beacons)
    for name, beacon in own.beacons.items():
        if name in beacons and len(beacon.heard) > len(beacons[name].heard):
            beacons[name] = replace(beacons[name], heard=beacon.heard)
        elif (
            name not in beacons
            and not beacon.is_placed
            and (own.floor is None) == (saved.floor is None)
        ):
            beacons[name] = replace(beacon, ranges=())
    return replace(saved, beacons=beacons)


def _saved(mapped: Mapped, sensors: SensorModel) -> SavedBeacon:
    variable, mean, covariance = mapped.variable, mapped.mean, mapped.covariance
    sigmas = np.sqrt(covariance.diagonal()).tolist()
    terms = {"range_offset": Estimate(float(mean[OFFSET]), sigmas[OFFSET])}
    modes: tuple[Mode, ...] = (
        Mode(1.0, mean[variable.axes], covariance[np.ix_(variable.axes, variable.axes)]),
    )
    level = float(mean[-1]) if variable.spatial and variable.prior.free_height else None
    if level is not None:
        modes = level_images(mean, covariance, 0.5)
    elif not variable.spatial:
        square = Estimate(float(mean[2]), sigmas[2] * bool(variable.prior.sigmas[0]))
        terms["height"] = sensors.height_of(sensors.beacon(known.beacon_id(variable)), square)
    tolerance = max(math.hypot(*sigmas[:2]) / math.sqrt(2), EXACT)
    if mapped.is_disputed:
        return SavedBeacon(False, modes, 0.0, (), terms)
    return SavedBeacon(level is None, modes, tolerance, (), terms, level)
