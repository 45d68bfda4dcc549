"""Beacons that are known before a run: from the settings, or from a saved map."""

import math
from dataclasses import replace

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.factors import Factor, PointPrior, Range
from nfisam_ros.core.factors.levels import Level
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.policy import Policy, Posterior
from nfisam_ros.core.results import Mode
from nfisam_ros.core.solver import calibrates_all, finds_start
from nfisam_ros.core.variables import Point, Variable
from nfisam_ros.errors import InputError
from nfisam_ros.frontend import entries
from nfisam_ros.frontend.heights import HeightPriors
from nfisam_ros.frontend.snapshot import Estimate, SavedBeacon, SavedMap, SavedRange
from nfisam_ros.settings import Settings

EXACT = 1e-3  # The sigma in metres of a beacon that is held fixed.


def point(beacon: str) -> Point:
    """The variable of a beacon id."""
    return Point("L" + beacon)


def beacon_id(variable: str) -> str:
    """The inverse of `point`."""
    return variable[1:]


def given(settings: Settings, saved: SavedMap | None) -> SavedMap:
    """The saved map with the surveyed beacons laid over it. Refuses settings that don't fit."""
    saved = saved or SavedMap({}, {})
    beacons = {**saved.beacons, **_surveyed(settings)}
    HeightPriors(settings)
    if len(settings.initial_pose) not in (0, 3, 4):
        raise InputError("initial_pose needs three numbers, x, y and yaw, with z four, or none")
    if (
        settings.survey_frame
        and not len(set(settings.survey_frame)) == len(settings.survey_frame) == 2
    ):
        raise InputError("survey_frame needs the ids of two beacons, or none")
    if saved.floor is None and any(len(b.modes[0].mean) > 2 for b in beacons.values()):
        saved = replace(saved, floor=0.0)
    if saved.floor is not None or settings.dimensions == "3d":
        cause = "dimensions is 3d" if saved.floor is None else "the known beacons have a z"
        if not calibrates_all(settings.mode):
            raise InputError(f"mode {settings.mode} is planar, but {cause}; use mode auto")
        if settings.dimensions == "2d":
            raise InputError(f"dimensions is 2d, but {cause}; set it to auto")
    if settings.localize_only and not count_placed(beacons):
        raise InputError("localize_only needs known beacons: load a map or set surveyed_beacons")
    if count_placed(beacons) and not settings.initial_pose and not finds_start(settings.mode):
        raise InputError(
            f"mode {settings.mode} cannot find the start among known beacons; give initial_pose"
        )
    return replace(saved, beacons=beacons)


def count_placed(beacons: dict[str, SavedBeacon]) -> int:
    """How many of the beacons can place a robot."""
    return sum(beacon.is_placed for beacon in beacons.values())


def _surveyed(settings: Settings) -> dict[str, SavedBeacon]:
    """The beacons of the `surveyed_beacons` setting."""
    found = {}
    for entry in settings.surveyed_beacons:
        forms = "id x y", "id x y tolerance", "id x y z tolerance"
        name, numbers = entries.parse(entry, "surveyed_beacons", *forms)
        place, rest = (numbers[:-1], numbers[-1:]) if numbers[2:] else (numbers, [])
        tolerance = max([EXACT, *rest])
        mode = Mode(1.0, np.array(place), tolerance**2 * np.eye(len(place)))
        if name in found or min([0.0, *rest]) < 0:
            raise InputError(f"surveyed_beacons: give {name!r} once, with a tolerance of 0 or more")
        found[name] = SavedBeacon(True, (mode,), tolerance)
    return found


def priors(point: Point, beacon: SavedBeacon, *, fixed: bool) -> list[Factor]:
    """What a placed beacon brings to a new segment."""
    _, mean, covariance = beacon.modes[0]
    variances = np.full(len(mean), EXACT if fixed else max(beacon.tolerance, EXACT)) ** 2
    if beacon.level is not None:
        return [PointPrior(point, mean[:2], np.diag(variances[:2])), Level(point, beacon.level)]
    if point.spatial and not fixed:  # Ranges tell z less well than x and y.
        variances[2] = max(variances[2], covariance[2, 2])
    return [PointPrior(point, mean, np.diag(variances))]


def learnt(
    policy: Policy,
    posterior: Posterior,
    before: dict[str, SavedBeacon],
    terms: dict[str, dict[str, Estimate]],
) -> dict[str, SavedBeacon]:
    """What a later run can start from: what was known `before`, with this run laid over it."""
    beacons = posterior.beacons()
    tolerances = _tolerances(
        posterior,
        [name for name, beacon in beacons.items() if beacon.resolved or beacon.level is not None],
    )
    found = {name: beacon for name, beacon in before.items() if not beacon.is_placed}
    if tolerances and not count_placed(before):
        # Nothing tied this drive to the frame of those ranges, so they would mislead a later one.
        found = {name: replace(beacon, ranges=()) for name, beacon in found.items()}
    for name, beacon in beacons.items():
        own = terms.get(beacon_id(name), {})
        saved = SavedBeacon(
            beacon.resolved, beacon.modes, tolerances.get(name, 0.0), (), own, beacon.level
        )
        if not saved.is_placed:
            saved = replace(saved, ranges=_ranges(policy, posterior, name))
        found[beacon_id(name)] = saved
    return found


def unless_moved(held: SavedBeacon | None, found: SavedBeacon) -> SavedBeacon:
    """Holding a beacon fixed makes it look exact, and that must not replace what was known."""
    if held is None or not (held.is_placed and found.is_placed) or held.resolved != found.resolved:
        return found
    moved = math.dist(held.modes[0].mean[:2], found.modes[0].mean[:2]) > 10 * EXACT
    return found if moved else held


def _tolerances(posterior: Posterior, points: list[Point]) -> dict[Point, float]:
    """Each beacon's sigma without the shift, turn and scale that all share."""
    if not points:
        return {}
    mean, covariance = posterior.moments(points)
    level = np.concatenate([np.arange(point.dim) < 2 for point in points])
    mean, covariance = mean[level], covariance[np.ix_(level, level)]
    if len(points) > 2:
        places = mean.reshape(-1, 2)
        arms = places - places.mean(0)
        shared = np.tile(np.eye(2), (len(points), 1)), se2.perpendicular(arms).ravel(), arms.ravel()
        rigid = np.linalg.qr(np.column_stack(shared))[0]
        covariance = covariance - rigid @ (rigid.T @ covariance)
        covariance = covariance - (covariance @ rigid) @ rigid.T
    variances = np.maximum(covariance.diagonal().reshape(-1, 2).mean(1), EXACT**2)
    return dict(zip(points, np.sqrt(variances).tolist(), strict=True))


def _ranges(policy: Policy, posterior: Posterior, beacon: Point) -> tuple[SavedRange, ...]:
    ranges = [factor for factor in policy.open_factors(beacon) if isinstance(factor, Range)]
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
        # The place is saved as exact, so its doubt goes into the range's.
        doubt = covariance.diagonal()[at + np.array(factor.pose.axes)].sum()
        height = float(factor.heights[0] - se2.z_of(pose))
        found.append(SavedRange(x, y, factor.metres, math.sqrt(factor.sigma**2 + doubt), height))
    return tuple(found)
