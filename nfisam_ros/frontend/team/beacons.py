"""The common map's beacons, from and to a saved map."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from nfisam_ros.core.modes import level_images
from nfisam_ros.core.results import Mode
from nfisam_ros.core.team.tracks import Beacons, Mapped
from nfisam_ros.core.variables import OFFSET, BeaconVariable, Point, SpatialBeaconVariable
from nfisam_ros.frontend.calibration.heights import HeightPriors
from nfisam_ros.frontend.maps import known
from nfisam_ros.frontend.maps.saved import EXACT, SavedBeacon, SavedMap, sigma_of_square
from nfisam_ros.frontend.snapshot import Estimate
from nfisam_ros.frontend.team.robot import Robot


def from_saved(saved: SavedMap) -> dict[Point, Mapped]:
    """The placed ones, each by itself."""
    found: dict[Point, Mapped] = {}
    for name, place in saved.placed.items():
        beacon, own = saved.beacons[name], saved.coordinates(name)
        variable = (SpatialBeaconVariable if beacon.has_z else BeaconVariable)(known.point(name))
        mean, sigmas = (
            np.append(own, own[2])[: variable.dim],
            np.full(variable.dim, beacon.tolerance),
        )
        mean[2], sigmas[2] = (
            (0.0, 0.0) if beacon.has_z else (own[2], sigma_of_square(*saved.height(name)))
        )
        found[variable] = Mapped(
            variable, mean, np.diag(sigmas**2), "", np.append(place[:2], [0, 0])
        )
    return found


def as_saved(beacons: Beacons, given: SavedMap, robots: Mapping[str, Robot]) -> SavedMap:
    """The given map, with the beacons that the robots have resolved.

    Each robot has a calibration of its own, so the map gains none.
    """
    found = {
        known.beacon_id(point): _saved(mapped, robots[mapped.holder])
        for point, mapped in beacons.items()
        if mapped.holders
    }
    courses = [robots[each.holder].course for each in beacons.values() if each.holders]
    floors = [c.segment.sensors.floor for c in courses if c.segment.spatial]
    sites = [robot.mapper.front_end.measurements.site for robot in robots.values()]
    is_anchored = any(robot.has_joined and robot.course.is_anchored for robot in robots.values())
    saved = given.without(found)
    saved = replace(
        saved,
        beacons=saved.beacons | found,
        site=given.site or next(filter(None, sites * is_anchored), None),
    )
    if not (floors or given.floor is not None):
        level = courses[0].segment.sensors.antenna_height if courses else 0.0
        return saved if given.placed else replace(saved, antenna_height=level)
    heights = HeightPriors(next(iter(robots.values())).mapper.settings) if robots else None
    return heights.in_space(saved, next(filter(None, floors), 0.0)) if heights else saved


def _saved(mapped: Mapped, holder: Robot) -> SavedBeacon:
    variable, mean, covariance = mapped.variable, mapped.mean, mapped.covariance
    sigmas, sensors = np.sqrt(covariance.diagonal()).tolist(), holder.course.segment.sensors
    terms = {"range_offset": Estimate(float(mean[OFFSET]), sigmas[OFFSET])}
    modes: tuple[Mode, ...] = (
        Mode(1.0, mean[variable.axes], covariance[np.ix_(variable.axes, variable.axes)]),
    )
    level = float(mean[-1]) if variable.spatial and variable.prior.lifted else None
    if level is not None:
        modes = level_images(mean, covariance, 0.5)
    elif not variable.spatial:
        square = Estimate(float(mean[2]), sigmas[2] * bool(variable.prior.sigmas[0]))
        terms["height"] = sensors.height_of(sensors.beacon(known.beacon_id(variable)), square)
    tolerance = max(math.hypot(*sigmas[:2]) / math.sqrt(2), EXACT)
    if mapped.is_doubted:
        return SavedBeacon(False, modes, 0.0, (), terms)
    return SavedBeacon(level is None, modes, tolerance, (), terms, level)
