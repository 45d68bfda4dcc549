"""Joint samples of the affine cliques, bent along the trajectory.

A Gaussian in map coordinates cannot show that a turn early on swings all that follows along an
arc. So each variable's deviation is taken relative to a neighbouring pose, and composed.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.affine.state import State
from nfisam_ros.core.compiled import kernel
from nfisam_ros.core.geometry import Array, Indices
from nfisam_ros.core.variables import Calibration, Pose, Variable

# Composing thousands of steps gathers second-order errors that the ranges would have removed.
# Each pose is therefore pulled towards its one-step placement, by this share of a step's noise.
_PULL = 0.1


class Link(NamedTuple):
    """The pose that a variable is placed relative to, and the noise of that step in metres."""

    parent: Variable
    sigma: float = 0.0


def bend(
    state: State,
    deviations: Array,
    variables: Sequence[Variable],
    links: Mapping[Variable, Link],
    *,
    free_frame: bool,
) -> dict[Variable, Array]:
    """Samples of `variables`, parents first, from their (columns, n) linear deviations.

    With a `free_frame` the first pose's prior is the only absolute factor, so its uncertainty
    applies to whole samples, exactly.
    """
    placed = [v for v in variables if not isinstance(v, Calibration)]
    number = {v: i for i, v in enumerate(placed)}
    steps = [links.get(v, Link(v)) for v in placed]
    parents = np.array([number.get(link.parent, i) for i, link in enumerate(steps)], np.int64)
    columns = np.array([state.columns[v][0] for v in placed], np.int64)
    slack = np.array([_PULL * link.sigma for link in steps])
    turns = np.array([isinstance(v, Pose) for v in placed], bool)
    mean = state.origin + state.delta
    bent = _bend(mean, deviations, columns, parents, slack, turns, free_frame)
    samples = {v: bent[i, :, : v.dim] for i, v in enumerate(placed)}
    for variable in variables:
        if variable not in samples:
            samples[variable] = state[variable] + deviations[state.columns[variable]].T
    return samples


def relative_rows(reference: Array, position: Array) -> Array:
    """The (..., 3, 3) effect of a pose's deviation on (x, y, heading) of things seen from it."""
    rows = np.zeros((*position.shape[:-1], 3, 3))
    rows[...] = -np.eye(3)
    rows[..., :2, 2] = -se2.perpendicular(position - reference[..., :2])
    return rows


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
def _bend(
    mean: Array,
    deviations: Array,
    columns: Indices,
    parents: Indices,
    slack: Array,
    turns: Indices,
    free_frame: bool,
) -> Array:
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
                pull = min(1.0, slack[i] / math.sqrt((x - near_x) ** 2 + (y - near_y) ** 2 + 1e-30))
                x, y = near_x + pull * (x - near_x), near_y + pull * (y - near_y)
            heading = mean[c + 2] + turn
            out[i, s, 0], out[i, s, 1] = x, y
            out[i, s, 2] = heading - 2 * math.pi * math.floor(heading / (2 * math.pi) + 0.5)
    return out
