"""The ambiguous part of the posterior as a small, self-contained problem.

A *site* is an antenna's place or a resolved beacon. It moves with a few standard normal *latent*
coordinates: the directions of the affine cliques' noise that these ranges can see.

A *body* is what is still ambiguous: a beacon, or the whole set of surveyed beacons during global
localisation. It has a bearing and a radius about its anchor site, and a spin that matters only if
it is a map. A state is the latents, then (bearing, radius, spin) for each body.
"""

from typing import NamedTuple

import numpy as np

from nfisam_ros.core.geometry import Array, Indices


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


def fixed_scene(table: Array, outliers: float, calibration: Array) -> Scene:
    """One beacon, heard from known places: rows of x, y, metres, sigma and height."""
    n, anchor = len(table), choose_anchor(table[:, 2:])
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


def choose_anchor(rows: Array) -> int:
    """Of rows (metres, sigma, height), a short range, but neither an outlier nor a blob."""
    order = np.argsort(rows[:, 0], kind="stable")
    rings = order[rows[order, 0] > 5 * rows[order, 1] + 1.2 * np.abs(rows[order, 2])]
    return int(rings[len(rings) // 4] if len(rings) else order[-1])
