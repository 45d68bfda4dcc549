"""A free-network datum: the frame in which some anchors are, on average, where they should be."""

from collections.abc import Sequence

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.variables import Pose, Variable

LEVER = 0.1  # Metres that a radian of an anchor's heading counts for. It decides if none has moved.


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


def projection(variables: Sequence[Variable], anchors: Sequence[Variable], values: Array) -> Array:
    """The S-transformation, from deviations of (variables, anchors) about their joined `values`.

    It gives the variables' deviations less the rigid motion that best explains the anchors'.
    That motion is level, since heights count from where the robot started.
    """
    size = sum(variable.dim for variable in variables)
    slopes = rigid_slopes([*variables, *anchors], values)
    centre = slopes[size : size + 2, 2].copy()  # Far from the origin a turn is almost a shift.
    slopes[:, 2] -= slopes[:, :2] @ centre
    weights = np.concatenate([_weights(anchor) for anchor in anchors])
    fit = np.linalg.pinv(slopes[size:] * weights[:, None]) * weights
    return np.hstack([np.eye(size), -slopes[:size] @ fit])


def _weights(anchor: Variable) -> Array:
    weights = np.zeros(anchor.dim)
    weights[2:3], weights[:2] = LEVER * isinstance(anchor, Pose), 1.0
    return weights
