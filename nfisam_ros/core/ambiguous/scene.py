"""The ambiguous part of the posterior as a small, self-contained problem.

A *site* is an antenna's place or a resolved beacon. It moves with a few standard normal *latent*
coordinates: the directions of the affine cliques' noise that these ranges can see.

A *body* is what is still ambiguous: a beacon, or the whole set of surveyed beacons during global
localisation. It has a bearing and a radius about its anchor site, and a spin that matters only if
it is a map. A state is the latents, then (bearing, radius, spin) for each body.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.affine.curved import relative_rows
from nfisam_ros.core.affine.smoother import Smoother
from nfisam_ros.core.compiled import kernel
from nfisam_ros.core.geometry import Array, Indices
from nfisam_ros.core.ranges import ANTENNA, METRES, OUTLIERS, SIGMA, AmbiguousRange, Range
from nfisam_ros.core.results import Mode
from nfisam_ros.core.variables import Point, Pose, Variable

_LATEST = 12  # Ranges.
_UNSEEN = 0.003  # Latents are added until what is left is this share of a range's variance.


class Scene(NamedTuple):
    """Arrays for the kernels. Range i is measured at site i, and plain ranges come first.

    Each range has a run of candidates, from `first[i]` to `first[i + 1]`, that point at targets.
    A target is a point of a body or, where its body is -1, a site.
    """

    sites: Array  # (sites, 2)
    loads: Array  # (sites, 3, latents): x, y and turn
    calibration: Array  # (2, 1 + latents): the mean and loads of scale and offset
    readings: Array  # (ranges, 3): metres, sigma, outliers
    plain: int
    first: Indices
    target: Indices  # (candidates,)
    candidates: Array  # (candidates, 2): prior and height
    owner: Indices  # (targets, 2): body and site
    points: Array  # (targets, 2), in the body's frame
    anchors: Indices  # (bodies,)
    priors: Array  # (bodies, 3, 2): a Gaussian's mean, then its whitening matrix
    spins: Indices  # (bodies,)


@dataclass
class Body:
    """A rigid set of beacons with the ranges that are known to be theirs."""

    points: Mapping[Point, Array]  # After `pivoted`, the first is the pivot and lies at (0, 0).
    ranges: Sequence[Range]
    prior: Mode | None = None  # Of the pivot.
    tolerances: Mapping[Point, float] = field(default_factory=dict)
    spins: bool = False  # Whether it is a map, whose heading matters, and not one beacon.

    def pivoted(self) -> "Body":
        """Only the points that have ranges, about the one that was heard most of late."""
        if not self.ranges:
            return self
        pivot = Counter(r.beacon for r in self.ranges[-_LATEST:]).most_common(1)[0][0]
        heard = list(dict.fromkeys([pivot, *(r.beacon for r in self.ranges)]))
        return replace(self, points={p: self.points[p] - self.points[heard[0]] for p in heard})

    @property
    def anchor(self) -> int:
        """The number of the range that bearings are measured from."""
        pivot = next(iter(self.points))
        own = [i for i, factor in enumerate(self.ranges) if factor.beacon == pivot]
        if self.spins:
            own = own[-3:]  # A map is sought for the sake of the newest pose, so stay near that.
        rows = [(r.metres, r.sigma, r.heights[0]) for r in (self.ranges[i] for i in own)]
        return own[_anchor(np.array(rows))]


def _anchor(rows: Array) -> int:
    """Of rows (metres, sigma, height), a short range, but neither an outlier nor a blob."""
    order = np.argsort(rows[:, 0], kind="stable")
    rings = order[rows[order, 0] > 5 * rows[order, 1] + 1.2 * np.abs(rows[order, 2])]
    return int(rings[len(rings) // 4] if len(rings) else order[-1])


@dataclass
class Staged:
    """A scene, and how its latents sit in the affine cliques' noise: basis.T @ noise[columns]."""

    scene: Scene
    bodies: Sequence[Body]
    anchors: list[AmbiguousRange]
    columns: Indices
    basis: Array
    turn_sigma: float  # The largest uncertainty of a heading, relative to the first anchor.


def antennas(smoother: Smoother, ranges: Sequence[AmbiguousRange]) -> Array:
    """Where the ranges were measured, by the current estimate."""
    poses = smoother.state.values(r.pose for r in ranges).reshape(-1, 3)
    return se2.transform(poses, np.array([r.antenna for r in ranges]).reshape(-1, 2))


def stage(
    smoother: Smoother,
    bodies: Sequence[Body],
    loose: Sequence[AmbiguousRange] = (),
    *,
    latents: int,
    caution: float = 1.0,
) -> Staged:
    """Build the scene of some bodies, and of `loose` ranges that may be of several beacons.

    `caution` scales the uncertainty of the trajectory.
    """
    ranges: list[AmbiguousRange] = [r for body in bodies for r in body.ranges]
    starts = np.cumsum([0] + [len(body.ranges) for body in bodies])
    ranges += loose
    owners = {point: (b, -1) for b, body in enumerate(bodies) for point in body.points}
    fixed = list(dict.fromkeys(v for r in loose for v in r.beacons if v not in owners))
    owners.update({point: (-1, len(ranges) + i) for i, point in enumerate(fixed)})
    anchors = [int(starts[b]) + body.anchor if body.ranges else 0 for b, body in enumerate(bodies)]
    reference = ranges[anchors[0] if anchors else -1].pose
    readings = np.array([r.parameters[[METRES, SIGMA, OUTLIERS]] for r in ranges])
    for body, start in zip(bodies, starts, strict=False):
        for i, factor in enumerate(body.ranges if body.tolerances else ()):
            readings[start + i, 1] = math.hypot(factor.sigma, body.tolerances[factor.beacon])
    sites, calibration, columns, weights = _site_weights(smoother, ranges, fixed, reference)
    weights[:-2] *= caution
    basis, unseen = _reduce(weights, readings, latents)
    readings[:, 1] = np.sqrt(readings[:, 1] ** 2 + unseen)
    loads = weights @ basis
    number = {point: i for i, point in enumerate(owners)}
    points = {point: at for body in bodies for point, at in body.points.items()}
    scene = Scene(
        sites,
        np.ascontiguousarray(loads[:-2].reshape(len(sites), 3, -1)),
        np.column_stack([calibration, loads[-2:]]),
        readings,
        int(starts[-1]),
        np.cumsum([0] + [len(r.beacons) for r in ranges], dtype=np.int64),
        np.array([number[v] for r in ranges for v in r.beacons], np.int64),
        np.concatenate([r.parameters[ANTENNA.stop :] for r in ranges]).reshape(-1, 2),
        np.array(list(owners.values()), np.int64),
        np.array([points.get(point, (0.0, 0.0)) for point in owners], float),
        np.array(anchors, np.int64),
        np.array(
            [_prior(b, sites[i], ranges) for b, i in zip(bodies, anchors, strict=True)]
        ).reshape(-1, 3, 2),
        np.array([body.spins for body in bodies], np.int64),
    )
    turn_sigma = float(np.linalg.norm(weights[2:-2:3], axis=1).max())
    return Staged(scene, bodies, [ranges[i] for i in anchors], columns, basis, turn_sigma)


def fixed_scene(table: Array, outliers: float, calibration: Array) -> Scene:
    """One beacon, heard from known places: rows of x, y, metres, sigma and height."""
    n, anchor = len(table), _anchor(table[:, 2:])
    prior = np.vstack([table[anchor, :2], np.eye(2) / (2 * table[:, 2].max() + table[0, 3])])
    return Scene(
        table[:, :2].copy(),
        np.zeros((n, 3, 0)),
        calibration.reshape(2, 1).copy(),
        np.column_stack([table[:, 2:4], np.full(n, outliers)]),
        n,
        np.arange(n + 1),
        np.zeros(n, np.int64),
        np.column_stack([np.ones(n), table[:, 4]]),
        np.array([[0, -1]]),
        np.zeros((1, 2)),
        np.array([anchor]),
        prior[None],
        np.zeros(1, np.int64),
    )


def _prior(body: Body, anchor: Array, ranges: Sequence[AmbiguousRange]) -> Array:
    """Flat, unless the ranges alone would not integrate: then as wide as the radio's reach."""
    if body.prior is not None:
        return np.vstack(
            [body.prior.mean, np.linalg.inv(np.linalg.cholesky(body.prior.covariance))]
        )
    if body.ranges and not body.ranges[0].outliers:
        return np.zeros((3, 2))
    reach = 2 * max(r.length for r in body.ranges or ranges)
    return np.vstack([anchor, np.eye(2) / reach])


def _site_weights(
    smoother: Smoother, ranges: Sequence[AmbiguousRange], fixed: Sequence[Point], reference: Pose
) -> tuple[Array, Array, Indices, Array]:
    """The sites, the calibration, and the loadings of both as seen from the reference pose."""
    state, calibration = smoother.state, ranges[0].calibration
    holders: list[Variable] = [*(r.pose for r in ranges), *fixed]
    variables = list(dict.fromkeys([reference, *holders, *([calibration] if calibration else [])]))
    dims = [variable.dim for variable in variables]
    columns, weights = smoother.loadings(variables, np.eye(sum(dims)))
    start = dict(zip(variables, np.cumsum([0, *dims]).tolist(), strict=False))
    sites = np.vstack([antennas(smoother, ranges), state.values(fixed).reshape(-1, 2)])
    at = np.array([start[holder] for holder in holders])
    n = len(ranges)
    loads = relative_rows(state[reference], sites) @ weights[:3]
    loads[:, 0] += weights[at]
    loads[:, 1] += weights[at + 1]
    lever = sites[:n] - state.values(holders[:n]).reshape(-1, 3)[:, :2]
    loads[:n] += se2.as_pose(se2.perpendicular(lever), 1.0)[..., None] * weights[at[:n] + 2, None]
    loads[n:, 2] = 0.0
    mean: Array
    tail: Array
    if calibration is None:
        mean, tail = np.array([1.0, 0.0]), np.zeros((2, len(columns)))
    else:
        mean, tail = state[calibration][:2], weights[-3:-1]
    return sites, mean, columns, np.vstack([loads.reshape(-1, len(columns)), tail])


def _reduce(weights: Array, readings: Array, most: int) -> tuple[Array, Array]:
    """The noise directions that move the ranges most, and the variance that the rest adds."""
    n, sigma = len(readings), float(np.median(readings[:, 1]))
    moves = weights[:-2].reshape(-1, 3, weights.shape[1])[:, :2].reshape(-1, weights.shape[1])
    seen = np.vstack(
        [moves, math.sqrt(n) * np.array([[np.median(readings[:, 0])], [1]]) * weights[-2:]]
    )
    wide = seen.shape[1] > len(seen)
    values, vectors = np.linalg.eigh(seen @ seen.T if wide else seen.T @ seen)
    values, vectors = values[::-1], vectors[:, ::-1]
    left = np.cumsum(values[::-1])[::-1]
    count = int(np.clip((left > _UNSEEN * n * sigma**2).sum(), 1, most))
    basis = (
        seen.T @ vectors[:, :count] / np.sqrt(values[:count] + 1e-300)
        if wide
        else vectors[:, :count]
    )
    rest = (moves[: 2 * n] ** 2).sum(1) - ((moves[: 2 * n] @ basis) ** 2).sum(1)
    return basis, np.maximum(rest, 0).reshape(n, 2).mean(1)


@kernel
def spread(places: Array, count: int) -> Indices:
    """The indices, in order, of at most `count` places that lie far apart, the last included."""
    n = len(places)
    gap = np.full(n, np.inf)
    chosen = np.zeros(n, np.bool_)
    at = n - 1
    for _ in range(min(count, n)):
        chosen[at] = True
        x, y = places[at, 0], places[at, 1]
        widest = -1.0
        for i in range(n):
            gap[i] = min(gap[i], (places[i, 0] - x) ** 2 + (places[i, 1] - y) ** 2)
            if not chosen[i] and gap[i] > widest:
                at, widest = i, gap[i]
    return np.nonzero(chosen)[0]


def thin(smoother: Smoother, ranges: Sequence[Range], count: int) -> list[Range]:
    """At most `count` of the ranges, from places that lie far apart."""
    if len(ranges) <= count:
        return list(ranges)
    number: dict[Point, int] = {}
    places = antennas(smoother, ranges)
    # Ranges to different beacons complement each other, even from one place.
    places[:, 0] += [1e6 * number.setdefault(r.beacon, len(number)) for r in ranges]
    return [ranges[i] for i in spread(places, count)]


def carry(smoother: Smoother, ranges: Sequence[Range], pose: Pose) -> list[Range]:
    """The same ranges, hung on another pose. Their noise grows by the doubt in between."""
    sites, _, _, weights = _site_weights(smoother, ranges, (), pose)
    # The ranges share that doubt, so it is counted more than once for each.
    doubt = 2 * (weights[:-2].reshape(len(ranges), 3, -1)[:, :2] ** 2).sum((1, 2))
    offsets = se2.untransform(smoother.state[pose], sites)
    return [
        factor.moved(pose, offset, math.sqrt(factor.sigma**2 + variance))
        for factor, offset, variance in zip(ranges, offsets, doubt, strict=True)
    ]
