"""The modes of a density that is given as a sum of small Gaussians in polar coordinates."""

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.affine.curved import with_bend
from nfisam_ros.core.geometry import Array, Indices
from nfisam_ros.core.results import Mode

_MOST_CELLS = 300
_LINKED = 8.0  # Squared distance, in sigmas, up to which two cells lie on one hump.
_SECTOR = 0.8  # An ellipse describes an arc of at most this many radians.
_LIGHTEST = 1e-4


def polar_modes(weights: Array, means: Array, covariances: Array) -> list[Mode]:
    """Group cells over (bearing, radius, spin) into modes over (x, y, spin), heaviest first."""
    order = np.argsort(-weights, kind="stable")[:_MOST_CELLS]
    weights, means, covariances = weights[order], means[order], covariances[order]
    humps = _humps(means, np.einsum("nii->ni", covariances))
    offsets = se2.wrap(means - means[humps])[:, [0, 2]]
    keys = np.column_stack([humps, np.round(offsets / _SECTOR)])
    groups = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    direction = np.stack([np.cos(means[:, 0]), np.sin(means[:, 0])], -1)
    places = se2.as_pose(means[:, 1:2] * direction, means[humps, 2] + offsets[:, 1])
    slopes = np.zeros((len(means), 3, 3))
    slopes[:, :2, 0], slopes[:, :2, 1] = se2.perpendicular(places[:, :2]), direction
    slopes[:, 2, 2] = 1.0
    covariances = slopes @ covariances @ slopes.transpose(0, 2, 1)
    modes = [
        _merged(weights[groups == g], places[groups == g], covariances[groups == g])
        for g in np.flatnonzero(np.bincount(groups, weights) > _LIGHTEST)
    ]
    total = sum(mode.weight for mode in modes)
    return sorted((m._replace(weight=m.weight / total) for m in modes), key=lambda m: -m.weight)


def sampled_modes(points: Array) -> list[Mode]:
    """The modes of (n, 2) samples that lie on rings about the origin."""
    bins = 24
    polar = se2.as_pose(np.stack([np.arctan2(*points.T[::-1]), np.hypot(*points.T)], -1), 0.0)
    cell = np.floor(polar[:, 0] / (2 * np.pi) * bins).astype(int) % bins
    filled = np.flatnonzero(np.bincount(cell) >= max(3, 0.005 * len(points)))
    parts = [polar[cell == c] for c in filled]
    return polar_modes(
        np.array([len(part) / len(points) for part in parts]),
        np.array([part.mean(0) for part in parts]),
        np.array([np.cov(part.T) + 1e-12 * np.eye(3) for part in parts]),
    )


def in_map(mode: Mode, pose: Array, covariance: Array) -> Mode:
    """A beacon's mode in the frame of an uncertain pose, seen in the map."""
    turn = se2.rotation(pose[2])
    lever = turn @ mode.mean[:2]
    slopes = np.eye(3)
    slopes[:2, 2] = se2.perpendicular(lever)
    own = turn @ mode.covariance[:2, :2] @ turn.T
    return Mode(
        mode.weight, pose[:2] + lever, own + with_bend(slopes @ covariance @ slopes.T)[:2, :2]
    )


def advice(modes: tuple[Mode, ...]) -> str:
    """What would resolve a beacon with these modes."""
    if sum(mode.weight > 0.02 for mode in modes) > 3:
        return "it lies on a ring: drive on, to hear it from other places"
    if len(modes) > 1:
        return "it may have a mirror image: turn, or pass it on another line"
    return "it lies on an arc: drive closer, or around it"


def _humps(means: Array, variances: Array) -> Indices:
    """For cells sorted heaviest first, the peak that each reaches by stepping to heavier ones."""
    apart = means[:, None] - means[None]
    apart[..., [0, 2]] = se2.wrap(apart[..., [0, 2]])
    linked = (apart**2 / (variances[:, None] + variances[None])).sum(-1) < _LINKED
    humps = linked.argmax(1)
    for i, heavier in enumerate(humps):
        humps[i] = humps[heavier]
    return humps


def _merged(weights: Array, means: Array, covariances: Array) -> Mode:
    shares = weights / weights.sum()
    mean = shares @ means
    scatter = (means - mean).T * shares @ (means - mean)
    return Mode(float(weights.sum()), mean, scatter + np.tensordot(shares, covariances, 1))
