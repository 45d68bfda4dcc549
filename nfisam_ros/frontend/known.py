"""Beacons that are known before a run: from the settings, or from a saved map."""

import math
from dataclasses import replace

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.factors import Range
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.policy import Policy, Posterior
from nfisam_ros.core.results import Mode
from nfisam_ros.core.solver import finds_start
from nfisam_ros.core.variables import Point, Variable
from nfisam_ros.errors import InputError
from nfisam_ros.frontend.snapshot import Estimate, SavedBeacon, SavedMap, SavedRange
from nfisam_ros.settings.mapper import MapperSettings

EXACT = 1e-3  # The sigma in metres of a beacon that is held fixed.
_SAVED_RANGES = 48


def point(beacon: str) -> Point:
    """The variable of a beacon id."""
    return Point("L" + beacon)


def beacon_id(variable: str) -> str:
    """The inverse of `point`."""
    return variable[1:]


def given(settings: MapperSettings, saved: SavedMap | None) -> SavedMap:
    """The saved map with the surveyed beacons laid over it. Refuses settings that don't fit."""
    saved = saved or SavedMap({}, {})
    beacons = {**saved.beacons, **_surveyed(settings)}
    heights(settings)
    if len(settings.initial_pose) not in (0, 3):
        raise InputError("initial_pose needs three numbers, x, y and yaw, or none")
    if settings.localize_only and not count_resolved(beacons):
        raise InputError("localize_only needs known beacons: load a map or set surveyed_beacons")
    if count_resolved(beacons) and not settings.initial_pose and not finds_start(settings.mode):
        raise InputError(
            f"mode {settings.mode} cannot find the start among known beacons; give initial_pose"
        )
    return replace(saved, beacons=beacons)


def count_resolved(beacons: dict[str, SavedBeacon]) -> int:
    """How many of the beacons can place a robot."""
    return sum(beacon.resolved for beacon in beacons.values())


def _surveyed(settings: MapperSettings) -> dict[str, SavedBeacon]:
    """The beacons of the `surveyed_beacons` setting."""
    found = {}
    for entry in settings.surveyed_beacons:
        name, (x, y, *rest) = _parse(
            entry, (2, 3), "surveyed_beacons", "id x y", "id x y tolerance"
        )
        tolerance = max([EXACT, *rest])
        mode = Mode(1.0, np.array([x, y]), tolerance**2 * np.eye(2))
        if name in found or min([0.0, *rest]) < 0:
            raise InputError(f"surveyed_beacons: give {name!r} once, with a tolerance of 0 or more")
        found[name] = SavedBeacon(True, (mode,), tolerance)
    return found


def heights(settings: MapperSettings) -> dict[str, float]:
    """The heights of the `beacon_heights` setting."""
    entries = (_parse(e, (1,), "beacon_heights", "id height") for e in settings.beacon_heights)
    return {name: height for name, (height,) in entries}


def learnt(
    policy: Policy,
    posterior: Posterior,
    before: dict[str, SavedBeacon],
    terms: dict[str, dict[str, Estimate]],
) -> dict[str, SavedBeacon]:
    """What a later run can start from: what was known `before`, with this run laid over it."""
    beacons = posterior.beacons()
    tolerances = _tolerances(
        posterior, [name for name, beacon in beacons.items() if beacon.resolved]
    )
    found = {name: beacon for name, beacon in before.items() if not beacon.resolved}
    if tolerances and not count_resolved(before):
        # Nothing tied this drive to the frame of those ranges, so they would mislead a later one.
        found = {name: replace(beacon, ranges=()) for name, beacon in found.items()}
    for name, beacon in beacons.items():
        own = terms.get(beacon_id(name), {})
        saved = SavedBeacon(beacon.resolved, beacon.modes, tolerances.get(name, 0.0), terms=own)
        if not beacon.resolved:
            saved = replace(saved, ranges=_ranges(policy, posterior, name))
        found[beacon_id(name)] = saved
    return found


def unless_moved(held: SavedBeacon | None, found: SavedBeacon) -> SavedBeacon:
    """Holding a beacon fixed makes it look exact, and that must not replace what was known."""
    if held is None or not (held.resolved and found.resolved):
        return found
    return held if math.dist(held.modes[0].mean, found.modes[0].mean) < 10 * EXACT else found


def _parse(
    entry: str, counts: tuple[int, ...], setting: str, *forms: str
) -> tuple[str, list[float]]:
    name, *words = entry.split() or [""]
    try:
        numbers = [float(word) for word in words]
    except ValueError:
        numbers = []
    if len(numbers) not in counts or not all(map(math.isfinite, numbers)):
        wanted = " or ".join(map(repr, forms))
        raise InputError(f"{setting}: cannot read {entry[:80]!r}; write each entry as {wanted}")
    return name, numbers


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
    terms = {v for factor in ranges if factor.echo for v in factor.echo.calibrations}
    values: dict[Variable, Array] = {v: posterior.moments([v])[0] for v in terms}
    found = []
    for factor in ranges:
        at = 3 * poses.index(factor.pose)
        x, y = se2.transform(mean[at : at + 3], factor.antenna_at(values).reshape(2)).tolist()
        # The place is saved as exact, so its doubt goes into the range's.
        sigma = math.sqrt(factor.sigma**2 + covariance[at : at + 2, at : at + 2].trace())
        found.append(SavedRange(x, y, factor.metres, sigma, float(factor.heights[0])))
    return tuple(found)
