"""A map from a walk alone: starts from multidimensional scaling, and frames for what they give.

Distances tell no place, turn, tilt or mirror image, so solutions are compared by their shape.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import shortest_path

from nfisam_ros.core.geometry import Array
from nfisam_ros.core.tags.belief import Belief
from nfisam_ros.core.tags.path import Path
from nfisam_ros.core.tags.smoother import Observation
from nfisam_ros.core.variables import Variable

_TOGETHER = 0.4  # Seconds within which two ranges are from one place.
_TRIM = 0.02  # The share of the bounds on a distance that outliers may have made.
_STRETCH = 1.3  # A walk may have missed the line through two beacons by this factor.
_JITTER = 0.1  # Of the map's size, by which a start's beacons are displaced.


class Motion(NamedTuple):
    """`place @ turn.T + shift`, which may mirror."""

    turn: Array
    shift: Array

    def of_path(self, path: Path) -> Path:
        axes, states = [0, 1, 3][: len(self.shift)], path.states.copy()
        states[..., axes] = states[..., axes] @ self.turn.T
        states[:, 0, axes] += self.shift
        hand = np.sign(np.linalg.det(self.turn[:2, :2]))
        states[..., 2] *= hand
        states[:, 0, 2] += np.arctan2(self.turn[1, 0], self.turn[0, 0])
        return Path(path.numbers, states)

    def of_belief(self, belief: Belief, beacons: Sequence[Variable]) -> Belief:
        rows, places = np.eye(len(belief.mean)), belief.places(beacons)
        rows[places[:, :, None], places[:, None]] = self.turn
        mean = rows @ belief.mean
        mean[places] += self.shift
        return Belief(belief.variables, mean, rows @ belief.covariance @ rows.T)


def starts(
    observations: Sequence[Observation], beacons: Sequence[Variable], count: int, seed: int
) -> Iterator[Array]:
    """(beacons, 2 or 3) places about the origin. The triangle inequality bounds their distances."""
    (lower, upper), rng = _bounds(observations, beacons), np.random.default_rng(seed)
    dim, centring = len(beacons[0].axes), np.eye(len(beacons)) - 1 / len(beacons)
    for number in range(count):
        distances = shortest_path(lower + rng.random() * (upper - lower), directed=False)
        distances = np.nan_to_num(distances, posinf=upper.max())
        sizes, axes = np.linalg.eigh(-centring @ distances**2 @ centring / 2)
        places = (axes * np.sqrt(np.abs(sizes)))[:, : -dim - 1 : -1]
        yield places + rng.normal(0, _JITTER * places[:, 0].std() * (1 + number / 2), places.shape)


def fitted(places: Array, targets: Array) -> Motion:
    """The motion that takes some places nearest to others."""
    u, _, v = np.linalg.svd((targets - targets.mean(0)).T @ (places - places.mean(0)))
    return Motion(u @ v, targets.mean(0) - u @ v @ places.mean(0))


def usual_frame(walk: Array, beacons: Array, side: int) -> Motion:
    """The walk's plane is level, and the beacons are mostly on that `side` of it.

    The origin is where it began, x points to the first beacon, and the second is on the left.
    """
    up = np.linalg.eigh(np.cov(walk.T))[1][:, 0] if walk.shape[1] > 2 else np.zeros(2)
    up *= side * np.copysign(1.0, (beacons.mean(0) - walk.mean(0)) @ up)
    return _frame(walk[0], beacons[0], beacons[1], up)


def named_frame(beacons: Array, walk: Array) -> Motion:
    """The first is the origin, the second on the x axis, and the third level on the left.

    In space, the walk is below those three, unless there is a fourth. That one is then above.
    """
    up = np.zeros(2)
    if beacons.shape[1] > 2:
        up = np.cross(*(beacons[1:3] - beacons[0]))
        above = beacons[3] - beacons[0] if len(beacons) > 3 else beacons[0] - walk.mean(0)
        up *= np.copysign(1.0, above @ up) / np.linalg.norm(up)
    return _frame(beacons[0], beacons[1], beacons[2], up)


def without_frame(belief: Belief, beacons: Sequence[Variable]) -> Belief:
    """Without the uncertainty that a rigid motion of all these beacons explains."""
    places = belief.places(beacons)
    slopes = _rigid_slopes(belief.mean[places] - belief.mean[places].mean(0))
    rigid = np.zeros((len(belief.mean), slopes.shape[2]))
    rigid[places] = slopes
    rows = np.eye(len(rigid)) - rigid @ np.linalg.pinv(rigid)
    least = np.diag(1e-6 * rigid.any(1))  # A millimetre keeps it regular.
    return Belief(belief.variables, belief.mean, rows @ belief.covariance @ rows.T + least)


def held(poses: Array, places: Array, path: Path, means: Array) -> tuple[Array, Array]:
    """The same for samples: (n, knots, dim) poses about a path, and (n, beacons, d) places."""
    axes, centre = [0, 1, 3][: means.shape[1]], means.mean(0)
    slopes, poses = _rigid_slopes(means - centre), poses.copy()
    fit = np.linalg.pinv(slopes.reshape(means.size, -1))
    motions = (places - means).reshape(len(places), -1) @ fit.T
    along = _rigid_slopes(path.states[:, 0, axes] - centre)
    poses[..., axes] -= np.einsum("kdr,nr->nkd", along, motions)
    return poses, places - np.einsum("bdr,nr->nbd", slopes, motions)


def _rigid_slopes(places: Array) -> Array:
    """The (places, d, 3 or 6) effect of a small shift, and of a small turn about the origin."""
    axes = np.eye(places.shape[1])
    shifts = [np.broadcast_to(axis, places.shape) for axis in axes]
    turns = [np.outer(places @ a, b) - np.outer(places @ b, a) for a, b in combinations(axes, 2)]
    return np.stack(shifts + turns, 2)


def _frame(origin: Array, ahead: Array, left: Array, up: Array) -> Motion:
    axes = [up]
    for point in ahead, left:
        way = point - origin - sum((point - origin) @ axis * axis for axis in axes)
        axes.append(way / np.linalg.norm(way))
    turn = np.array([*axes[1:], up][: len(up)])
    return Motion(turn, -turn @ origin)


def _bounds(observations: Sequence[Observation], beacons: Sequence[Variable]) -> Array:
    """The lower and upper bound on each pair's distance, or zeros if never heard together."""
    number = {beacon: i for i, beacon in enumerate(beacons)}
    epochs: list[Mapping[Variable, float]] = [o.lengths for o in observations if len(o.lengths) > 1]
    ranges: dict[int, dict[Variable, float]] = {}
    for each in (each for each in observations if len(each.lengths) == 1):
        ranges.setdefault(int(each.stamp / _TOGETHER), {}).update(each.lengths)
    table = np.full((len(epochs) + len(ranges), len(beacons)), np.nan)
    for row, lengths in zip(table, [*epochs, *ranges.values()], strict=True):
        own = [beacon for beacon in lengths if beacon in number]
        row[[number[beacon] for beacon in own]] = [lengths[beacon] for beacon in own]
    bounds = np.zeros((2, len(beacons), len(beacons)))
    for i, j in combinations(range(len(beacons)), 2):
        if (both := ~np.isnan(table[:, i] + table[:, j])).any():
            lower = np.quantile(np.abs(table[both, i] - table[both, j]), 1 - _TRIM) + 1e-3
            sums = (table[:, i] + table[:, j])[len(epochs) :][both[len(epochs) :]]
            upper = np.quantile(sums, _TRIM) if len(sums) else _STRETCH * lower
            bounds[:, i, j] = bounds[:, j, i] = lower, max(upper, lower)
    return bounds
