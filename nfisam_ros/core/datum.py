"""A free-network datum: the frame in which the datum points are, on average, on their targets."""

from collections.abc import Mapping, Sequence

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.variables import Pose, Variable

LEVER = 0.1  # Metres that a radian of a datum pose's heading counts for. Decides if none has moved.
_LEFT = 1e-3  # The share of the frame's uncertainty that stays, so that covariances are regular.


def as_pose(variable: Variable, values: Array) -> Array:
    """(..., dim) values as x, y, heading and z. A beacon's heading is zero, and never counts."""
    rows = np.zeros((*values.shape[:-1], 4))
    rows[..., [0, 1, 3][: len(variable.axes)]] = values[..., variable.axes]
    if isinstance(variable, Pose):
        rows[..., 2] = values[..., 2]
    return rows


def fit(values: Mapping[Variable, Array], targets: Mapping[Variable, Array]) -> Array:
    """The (..., 4) motion that best carries the datum points onto their targets, `as_pose`."""
    source = np.stack([as_pose(point, values[point]) for point in targets], -2)
    target = np.array(list(targets.values()))
    levers = [LEVER * isinstance(v, Pose) for v in targets]
    a, b = (rows[..., 0] + 1j * rows[..., 1] for rows in (source, target))
    turns = np.square(levers) * np.exp(1j * (target[:, 2] - source[..., 2]))
    turn = np.angle(((a - a.mean(-1, keepdims=True)).conj() * (b - b.mean()) + turns).sum(-1))
    shift = b.mean() - np.exp(1j * turn) * a.mean(-1)
    return np.stack([shift.real, shift.imag, turn, (target[:, 3] - source[..., 3]).mean(-1)], -1)


def rigid_slopes(variables: Sequence[Variable], values: Array) -> Array:
    """The (joined variables, 3) effect of a small motion: x, y and a turn about the origin."""
    slopes, start = np.zeros((len(values), 3)), 0
    for variable in variables:
        own = slopes[start : start + variable.dim]
        if variable.in_plane:
            own[:2, :2], own[:2, 2] = np.eye(2), se2.perpendicular(values[start : start + 2])
            own[2:3, 2] = isinstance(variable, Pose)
        start += variable.dim
    return slopes


def projection(
    variables: Sequence[Variable], datum_points: Sequence[Variable], values: Array
) -> Array:
    """The S-transformation, from deviations of (variables, datum_points) about their `values`.

    It gives the variables' deviations less the rigid motion that best explains the datum points'.
    That motion is level, since heights count from where the robot started.
    """
    size = sum(variable.dim for variable in variables)
    slopes = rigid_slopes([*variables, *datum_points], values)
    centre = slopes[size : size + 2, 2].copy()  # Far from the origin a turn is almost a shift.
    slopes[:, 2] -= slopes[:, :2] @ centre
    weights = np.concatenate([_weights(point) for point in datum_points])
    motion = np.linalg.pinv(slopes[size:] * weights[:, None]) * weights
    return np.hstack([np.eye(size), (_LEFT - 1) * slopes[:size] @ motion])


def _weights(point: Variable) -> Array:
    weights = np.zeros(point.dim)
    weights[2:3], weights[:2] = LEVER * isinstance(point, Pose), 1.0
    return weights
