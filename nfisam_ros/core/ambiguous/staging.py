"""From ranges and the affine cliques to a scene."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.affine.curved import relative_rows
from nfisam_ros.core.affine.smoother import Smoother
from nfisam_ros.core.ambiguous.body import Body, antennas
from nfisam_ros.core.ambiguous.scene import Scene
from nfisam_ros.core.factors import AmbiguousRange, Range
from nfisam_ros.core.factors.kernels import CANDIDATES, METRES, OUTLIERS, SIGMA
from nfisam_ros.core.geometry import Array, Indices
from nfisam_ros.core.variables import Point, Pose, Variable

_UNSEEN = 0.003  # Latents are added until what is left is this share of a range's variance.


@dataclass
class Staged:
    """A scene, and how its latents sit in the affine cliques' noise: basis.T @ noise[columns]."""

    scene: Scene
    bodies: Sequence[Body]
    anchors: list[AmbiguousRange]
    columns: Indices
    basis: Array
    turn_sigma: float  # The largest uncertainty of a heading, relative to the first anchor.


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
        np.concatenate([r.parameters[CANDIDATES:] for r in ranges]).reshape(-1, 2),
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
