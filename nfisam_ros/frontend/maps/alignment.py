"""A map in another frame: moved rigidly, onto control points, or onto another map."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import chdtri

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.results import Mode
from nfisam_ros.errors import InputError
from nfisam_ros.frontend.maps import joint as net
from nfisam_ros.frontend.maps.joint import SHARED, Conditional
from nfisam_ros.frontend.maps.saved import EXACT, ControlPoint, SavedBeacon, SavedMap

_FEWEST = 2  # Points that give a frame.
_PHASE_CENTRE = 0.03  # Metres, one sigma, between where a beacon is measured and where it radiates.
_FALSE_ALARM = 1e-6  # Of the test of two shapes. Real sigmas have heavier tails than Gaussian ones.
_FREE = 10.0  # The sigma of a frame that is unknown, in radians and in sizes of the map.


def moved(saved: SavedMap, motion: Array) -> SavedMap:
    """The map in the frame in which its own has the pose `motion`. A planar map ignores z."""
    rise = 0.0 if saved.floor is None else float(se2.z_of(motion))
    turn = block_diag(se2.rotation(motion[2]), np.eye(2))

    def at(x: float, y: float) -> dict[str, Any]:
        (c, s), (dx, dy) = turn[:2, 0].tolist(), motion[:2].tolist()
        return {"x": dx + c * x - s * y, "y": dy + s * x + c * y}

    def conditional(given: tuple[str, ...], gain: Array, covariance: Array) -> Conditional:
        back = block_diag(*(turn.T if node else np.eye(net.width(node)) for node in given))
        return Conditional(given, turn @ gain @ back, turn @ covariance @ turn.T)

    beacons = {
        name: replace(
            beacon,
            modes=tuple(mode.moved(motion) for mode in beacon.modes),
            level=None if beacon.level is None else beacon.level + rise,
            ranges=tuple(r._replace(**at(r.x, r.y), height=r.height - rise) for r in beacon.ranges),
            heard=tuple(place._replace(**at(place.x, place.y)) for place in beacon.heard),
        )
        for name, beacon in saved.beacons.items()
    }
    joint = {name: conditional(*own) if name else own for name, own in saved.joint.items()}
    floor = None if saved.floor is None else saved.floor + rise
    return replace(saved, beacons=beacons, joint=joint, floor=floor, survey={})


def loosened(saved: SavedMap, centre: Array, sigmas: Array) -> SavedMap:
    """The map, with its frame uncertain by these sigmas of x, y, a turn about `centre`, and z."""
    if not saved.placed:
        return saved
    means = {node: saved.coordinates(node) for node in [SHARED, *saved.placed]}
    rows = _with_loose_frame(saved, centre, sigmas)
    return saved.with_moments(means, net.fit_loadings(saved.placed, rows, saved.joint))


def onto(saved: SavedMap, points: Mapping[str, ControlPoint]) -> SavedMap:
    """The whole map in the frame of some control points, and conditioned on them.

    Points that it holds already add nothing, and keep the frame. Its own survey only moves it.
    Raises if the shapes differ.
    """
    new = {name: point for name, point in points.items() if saved.survey.get(name) != point}
    if not new:
        return saved
    if in_frame := len(points) - len(new) >= _FEWEST:
        saved = saved.without([name for name in new if name in saved.survey])  # Surveyed again.
    else:
        new = dict(points)
    common = {name: np.array(point.place) for name, point in new.items() if name in saved.placed}
    if free := not in_frame and len(common) >= _FEWEST:
        saved = moved(saved, _motion(saved, common))
    elif not saved.placed:  # Nothing ties its places to this frame.
        untied = {name: replace(b, ranges=(), heard=()) for name, b in saved.beacons.items()}
        saved = replace(saved, beacons=untied)
    elif not (in_frame or common or saved.survey):
        raise InputError(
            "none of the surveyed beacons is resolved in the map, so nothing joins their frames; "
            "survey two of the map's beacons"
        )
    if common and not _is_own_survey(saved, {name: new[name] for name in common}):
        saved = _conditioned(saved, {name: new[name] for name in common}, free=free)
    # A place that the map lacks, or a z, is taken as it is given.
    given = [
        n for n, p in new.items() if n not in common or _axes(saved, n, p.place) < len(p.place)
    ]
    beacons = saved.beacons | {name: _as_beacon(new[name]) for name in given}
    saved = saved.without(given)
    return replace(saved, beacons=beacons, survey=saved.survey | new)


def merged(first: SavedMap, second: SavedMap) -> SavedMap:
    """The first map, with what only the second has hung on the beacons that they share.

    Of those, the first map's word holds: two maps of one site often repeat the same evidence.
    """
    if (first.floor is None) != (second.floor is None):
        raise InputError("one map is planar and the other in 3D; map on from the 3D one instead")
    common, second = _common(first, second), moved(second, between(first, second))
    axes = {
        name: min(_axes(first, name, at), _axes(second, name, at)) for name, at in common.items()
    }
    ours, theirs = net.loadings(first.whole_joint()), _freed(second, axes)
    seen, target = _stacked(theirs, axes), _stacked(ours, axes)
    misses = _stacked(first.placed, axes) - _stacked(second.placed, axes)
    _check_shapes(axes, misses, seen @ seen.T + target @ target.T, "the two maps")
    added = {
        name: beacon
        for name, beacon in second.beacons.items()
        if name not in first.beacons or beacon.is_placed > first.beacons[name].is_placed
    }
    both = replace(first, beacons=first.beacons | added)
    means = {node: both.coordinates(node) for node in [SHARED, *both.placed]}
    rows = {name: np.pad(own, [(0, 0), (seen.shape[1], 0)]) for name, own in ours.items()}
    regression = np.linalg.pinv(seen)
    for name in added.keys() & second.placed.keys():
        gain = theirs[name] @ regression
        means[name] = means[name] + gain @ misses
        rows[name] = np.hstack([theirs[name] - gain @ seen, gain @ target])
    return both.with_moments(means, net.fit_loadings(both.placed, rows, first.joint))


def between(first: SavedMap, second: SavedMap) -> Array:
    """The pose of the second map's frame in the first one's."""
    common = _common(first, second)
    if len(common) < _FEWEST:
        raise InputError(
            f"the maps share {len(common)} resolved beacons, and it takes {_FEWEST} to join their "
            "frames; map on from one of them, past the beacons of both"
        )
    return _motion(second, common)


def has_changed(old: SavedMap, new: SavedMap) -> bool:
    """Whether it places other beacons, or any of them further off than it is sure of them."""
    return old.placed.keys() != new.placed.keys() or any(
        len(place) != len(new.placed[name])
        or math.dist(place, new.placed[name]) > new.beacons[name].tolerance + _PHASE_CENTRE
        for name, place in old.placed.items()
    )


class Difference(NamedTuple):
    """Between a beacon's places in two maps, once those are aligned."""

    metres: float
    sigmas: float


def differences(first: SavedMap, second: SavedMap) -> dict[str, Difference]:
    """For each beacon that both have placed."""
    second, found = moved(second, between(first, second)), {}
    ours, theirs = (net.marginals(each.whole_joint()) for each in (first, second))
    for name, place in _common(first, second).items():
        dim = _axes(second, name, place)
        miss, covariance = (second.placed[name] - first.placed[name][:dim])[:dim], ours[name]
        square = miss @ np.linalg.solve((covariance + theirs[name])[:dim, :dim], miss)
        found[name] = Difference(float(np.linalg.norm(miss)), math.sqrt(square))
    return found


def _common(first: SavedMap, second: SavedMap) -> dict[str, Array]:
    """The first map's places of the beacons that both have, with z if that is known."""
    theirs = second.placed
    names = [name for name in first.placed if name in theirs]
    return {name: first.beacons[name].position[: 2 + first.beacons[name].has_z] for name in names}


def _axes(saved: SavedMap, name: str, place: Sequence[float] | Array) -> int:
    """How many of a beacon's coordinates a place can be compared with."""
    return min(len(place), 2 + saved.beacons[name].has_z)


def _motion(saved: SavedMap, places: Mapping[str, Array]) -> Array:
    """What best carries some of its beacons to these places."""
    beacons = [saved.beacons[name] for name in places]
    level = se2.align(
        np.array([b.position[:2] for b in beacons]), np.array([at[:2] for at in places.values()])
    )
    pairs = [(b, at[2]) for b, at in zip(beacons, places.values(), strict=True) if len(at) > 2]
    rises = [z - b.position[2] for b, z in pairs if b.has_z]
    if not rises:  # Each may be either image. The nearer one moves the map least.
        images = ([z - mode.mean[2] for mode in b.modes] for b, z in pairs if b.level is not None)
        rises = [min(each, key=abs) for each in images]
    return np.append(level, np.mean(rises or 0.0))


def _freed(saved: SavedMap, axes: Mapping[str, int]) -> dict[str, Array]:
    """The map's loadings, with its frame unknown as far as these coordinates can tell it."""
    points = np.array([place[:2] for place in saved.placed.values()])
    size = np.ptp(points, axis=0).max() + 1.0
    sigmas = _FREE * np.array([size, size, 1.0, size * (max(axes.values()) > 2)])
    return _with_loose_frame(saved, points.mean(0), sigmas)


def _with_loose_frame(saved: SavedMap, centre: Array, sigmas: Array) -> dict[str, Array]:
    """The map's loadings, and those of a shift in x and y, a turn about `centre` and a rise."""
    rows, places = net.loadings(saved.whole_joint()), saved.placed
    for name, own in rows.items():
        slopes = np.zeros((len(own), 4))
        if name != SHARED:
            slopes[:2, :2] = np.eye(2)
            slopes[:2, 2] = se2.perpendicular(places[name][:2] - centre)
            slopes[2, 3] = saved.beacons[name].has_z
        rows[name] = np.hstack([own, slopes * sigmas])
    return rows


def _is_own_survey(saved: SavedMap, points: Mapping[str, ControlPoint]) -> bool:
    """Whether they are the map's own places and sigmas as they are written, which adds nothing."""
    sigmas, places = saved.sigmas(), {name: np.array(p.place) for name, p in points.items()}
    axes = {name: _axes(saved, name, place) for name, place in places.items()}
    misses = _stacked(places, axes) - _stacked(saved.placed, axes)
    return np.abs(misses).max() < 2 * EXACT and all(
        abs(point.tolerance - sigmas[name]) < EXACT < point.tolerance
        for name, point in points.items()
    )


def _conditioned(saved: SavedMap, points: Mapping[str, ControlPoint], *, free: bool) -> SavedMap:
    """A Kalman update, in Joseph's form."""
    axes = {name: _axes(saved, name, point.place) for name, point in points.items()}
    rows = _freed(saved, axes) if free else net.loadings(saved.whole_joint())
    noise = np.repeat([point.tolerance for point in points.values()], list(axes.values()))
    seen, places = _stacked(rows, axes), {name: np.array(p.place) for name, p in points.items()}
    misses = _stacked(places, axes) - _stacked(saved.placed, axes)
    _check_shapes(axes, misses, seen @ seen.T + np.diag(noise**2), "the map and the survey")
    regression = np.linalg.pinv(np.hstack([seen, np.diag(noise)]))[: seen.shape[1]]
    gains = {name: own @ regression for name, own in rows.items()}
    means = {name: saved.coordinates(name) + gain @ misses for name, gain in gains.items()}
    scale = saved.coordinates(SHARED)[0]  # It is its inverse that grows in step with the map.
    means[SHARED][0] = scale / (2 - means[SHARED][0] / scale)
    rows = {name: np.hstack([rows[name] - g @ seen, g * noise]) for name, g in gains.items()}
    return saved.with_moments(means, net.fit_loadings(saved.placed, rows, saved.joint))


def _stacked(values: Mapping[str, Array], axes: Mapping[str, int]) -> Array:
    return np.concatenate([values[name][:dim] for name, dim in axes.items()])


def _check_shapes(axes: Mapping[str, int], misses: Array, covariance: Array, what: str) -> None:
    """A chi-squared test, and Baarda's w-test to name the worst beacon."""
    precision = np.linalg.inv(covariance + _PHASE_CENTRE**2 * np.eye(len(misses)))
    pulls = precision @ misses
    if misses @ pulls > chdtri(len(misses), _FALSE_ALARM):
        owners = [name for name, dim in axes.items() for _ in range(dim)]
        worst = owners[int((pulls**2 / precision.diagonal()).argmax())]
        metres = np.linalg.norm(misses[[owner == worst for owner in owners]])
        raise InputError(
            f"{what} differ in shape, most at {worst!r}, which is {metres:.2f} m off after the "
            "best fit; check the ids, the axes and the tolerances, or forget a beacon that moved"
        )


def _as_beacon(point: ControlPoint) -> SavedBeacon:
    mode = Mode(1.0, np.array(point.place), point.tolerance**2 * np.eye(len(point.place)))
    return SavedBeacon(True, (mode,), point.tolerance)
