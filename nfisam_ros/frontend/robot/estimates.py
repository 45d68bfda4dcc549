"""What a segment's posterior says, under the beacons' own ids."""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.factors import AmbiguousRange, Factor
from nfisam_ros.core.factors.noise import LearntNoise
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.modes import ABOVE_OR_BELOW, advice
from nfisam_ros.core.policy import Effort, Posterior
from nfisam_ros.core.results import Association, Beacon, Innovation
from nfisam_ros.core.variables import Variable
from nfisam_ros.frontend.batch import AttachedRange
from nfisam_ros.frontend.maps.known import beacon_id, point
from nfisam_ros.frontend.maps.saved import SavedBeacon, SavedMap
from nfisam_ros.frontend.robot.segment import Segment
from nfisam_ros.frontend.snapshot import Residual
from nfisam_ros.settings import Settings

STALE = "it is stale: it is no longer heard where it used to be"


def as_beacon(saved: SavedBeacon) -> Beacon:
    """A saved beacon, as a snapshot shows it."""
    text = "" if saved.resolved else advice(saved.modes) if saved.level is None else ABOVE_OR_BELOW
    beacon = Beacon(saved.resolved, saved.modes, text, saved.level)
    return Beacon(False, saved.modes, STALE) if saved.stale else beacon


def beacons(
    segment: Segment, posterior: Posterior, motion: Array, doubled: Iterable[str]
) -> dict[str, Beacon]:
    """The solver's beacons, and the unresolved ones of a saved map that it has not taken up."""
    found = {name: as_beacon(saved) for name, saved in segment.known.items() if not saved.is_placed}
    own = segment.frame.beacons(posterior, motion) if segment.frame else posterior.beacons()
    found.update({beacon_id(v): beacon for v, beacon in own.items()})
    twice = "it answers from two places: give each beacon an id of its own"
    for name, cause in (
        dict.fromkeys(segment.coverage.stale, STALE) | dict.fromkeys(doubled, twice)
    ).items():
        if name in found:
            found[name] = Beacon(False, found[name].modes, cause)
    return found


def as_saved(drawn: Mapping[str, Array], saved: SavedMap) -> dict[str, Array]:
    """The samples, with each beacon's cloud shifted and stretched onto its saved moments."""
    found = dict(drawn)
    for name, beacon in saved.beacons.items():
        if beacon.is_placed and len(rows := drawn.get(point(name), np.empty(0))) > 3:
            dim = 2 + beacon.has_z
            _, mean, covariance = beacon.modes[0]
            apart = rows[:, :dim] - rows[:, :dim].mean(0)
            roots = [
                np.linalg.cholesky(each + 1e-12 * np.eye(dim))
                for each in (np.cov(apart.T), covariance[:dim, :dim])
            ]
            level = mean[:dim] + (roots[1] @ np.linalg.solve(roots[0], apart.T)).T
            found[point(name)] = np.hstack([level, rows[:, dim:]])
    return found


def samples(drawn: Mapping[Variable, Array]) -> dict[str, Array]:
    """Of the keyframes and of the beacons' places."""
    return {str(v): x if v[0] == "X" else x[:, v.axes] for v, x in drawn.items() if v[0] in "XL"}


def noise(settings: Settings, learnt: LearntNoise) -> dict[str, float]:
    """Under the names of the settings."""
    return {
        "range_sigma": learnt.range_sigma,
        "range_persistence": learnt.persistence,
        "odometry_position_sigma": learnt.position * settings.odometry_position_sigma,
        "odometry_heading_sigma": learnt.heading * settings.odometry_heading_sigma,
        "odometry_turn_sigma": learnt.heading * settings.odometry_turn_sigma,
    }


def associations(posterior: Posterior) -> tuple[Association, ...]:
    """Of the latest ranges that had no id."""
    return tuple(
        Association(f.pose, f.metres, dict(zip(map(beacon_id, f.beacons), p.tolist(), strict=True)))
        for f, p in posterior.associations()
        if isinstance(f, AmbiguousRange)
    )


def residuals(
    segment: Segment,
    ranges: Mapping[AmbiguousRange, AttachedRange],
    innovations: Mapping[Factor, Innovation],
) -> list[Residual]:
    """The ranges of the latest update, each against the map as it was just before."""
    if not ranges:
        return []
    newest = segment.here
    guesses = segment.policy.guesses([newest, *(factor.pose for factor in ranges)])
    poses = segment.in_frame(np.array([guesses[factor.pose] for factor in ranges]))
    if not segment.is_placed():
        found = segment.policy.posterior(Effort.KEPT).pose(newest).mean
        poses = se2.compose(found, se2.between(guesses[newest], poses))
    places = se2.transform(poses, np.array([r.antenna for r in ranges.values()]))
    if segment.spatial:
        places = se2.with_z(places, poses[:, 3] + [r.antenna_z for r in ranges.values()])
    errors = [-innovations[f].error * f.sigma if f in innovations else math.nan for f in ranges]
    return [
        Residual(reading.stamp, reading.beacon, reading.metres, error, tuple(place), reading)
        for reading, error, place in zip(ranges.values(), errors, places.tolist(), strict=True)
    ]
