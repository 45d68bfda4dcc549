"""Joint samples of the Gaussian cliques, bent along the trajectory.

A Gaussian in map coordinates cannot show that a turn early on swings all that follows along an
arc. So each variable's deviation is taken relative to a neighbouring pose, and composed.
"""

import math

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.compiled import kernel
from nfisam_ros.core.geometry import Array, Indices

# Composing thousands of steps gathers second-order errors that the ranges would have removed.
# Each pose is therefore pulled towards its one-step placement, by this share of a step's noise.
_PULL = 0.1


def relative_rows(reference: Array, position: Array) -> Array:
    """The (..., 3, 3) effect of a pose's deviation on (x, y, heading) of things seen from it."""
    rows = np.zeros((*position.shape[:-1], 3, 3))
    rows[...] = -np.eye(3)
    rows[..., :2, 2] = -se2.perpendicular(position - reference[..., :2])
    return rows


def place_rows(pose: Array, position: Array) -> Array:
    """The same for the x and y of one thing, with a column for each of the pose's numbers."""
    return np.asarray(relative_rows(pose, position)[:2] @ np.eye(3, len(pose)))


def with_bend(covariance: Array) -> Array:
    """A pose's covariance, widened by how far the arc of a turn leaves its tangent."""
    across, tied = se2.rotation(np.pi / 2), covariance[:2, 2]
    square = covariance[2, 2] * covariance[:2, :2] + 2 * np.outer(tied, tied)
    widened = covariance.copy()
    widened[:2, :2] += across @ square @ across.T / 4
    return widened


@kernel
def arc(x: float, y: float, turn: float) -> tuple[float, float]:
    """Where a step (x, y) ends if its direction turns steadily by `turn`: the SE(2) exponential."""
    square = turn * turn
    if square < 0.25:
        along = 1 - square / 6 * (1 - square / 20)
        across = turn / 2 * (1 - square / 12 * (1 - square / 30))
    else:
        along, across = math.sin(turn) / turn, (1 - math.cos(turn)) / turn
    return along * x - across * y, across * x + along * y


@kernel
def compose_along(
    mean: Array,
    deviations: Array,
    columns: Indices,
    parents: Indices,
    sigmas: Array,
    turns: Indices,
    free_frame: bool,
) -> Array:
    """The (variables, n, 3) values, for variables that start at `columns` of the state."""
    n = deviations.shape[1]
    out = np.empty((len(columns), n, 3))
    roots = parents.copy()
    for i in range(len(columns)):
        roots[i] = roots[parents[i]]
        c = columns[i]
        for s in range(n):
            turn = deviations[c + 2, s] if turns[i] else 0.0
            x, y = arc(deviations[c, s], deviations[c + 1, s], turn)
            x, y = mean[c] + x, mean[c + 1] + y
            if parents[i] != i:
                # The one-step placement (x, y), then the composed one.
                near_x = near_y = 0.0
                for j in (roots[i] if free_frame else parents[i], parents[i]):
                    p = columns[j]
                    swing = deviations[p + 2, s]
                    dx, dy = mean[c] - mean[p], mean[c + 1] - mean[p + 1]
                    ux = deviations[c, s] - deviations[p, s] + swing * dy
                    uy = deviations[c + 1, s] - deviations[p + 1, s] - swing * dx
                    ux, uy = arc(ux, uy, turn - swing if turns[i] else 0.0)
                    swung_x, swung_y = arc(-swing * (dy + uy), swing * (dx + ux), swing)
                    near_x = out[j, s, 0] + dx + ux + swung_x
                    near_y = out[j, s, 1] + dy + uy + swung_y
                    if free_frame and j == roots[i]:
                        x, y = near_x, near_y
                pull = min(
                    1.0,
                    _PULL * sigmas[i] / math.sqrt((x - near_x) ** 2 + (y - near_y) ** 2 + 1e-30),
                )
                x, y = near_x + pull * (x - near_x), near_y + pull * (y - near_y)
            heading = mean[c + 2] + turn
            out[i, s, 0], out[i, s, 1] = x, y
            out[i, s, 2] = heading - 2 * math.pi * math.floor(heading / (2 * math.pi) + 0.5)
    return out
