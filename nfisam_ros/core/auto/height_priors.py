"""What is known of a body's z before its ranges speak."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nfisam_ros.core.auto.closed import Closed
from nfisam_ros.core.factors import Factor, Range
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.sampling.bodies import Body
from nfisam_ros.core.variables import Radio


def antenna_levels(closed: Closed, ranges: Sequence[Range]) -> Array:
    """The z of each range's antenna, on its pose's island."""
    poses = closed.smoother.state.values(factor.pose for factor in ranges).reshape(-1, 4)
    return np.asarray(poses[:, 3] - [factor.heights[0] for factor in ranges])


def with_heights(closed: Closed, body: Body, factors: Sequence[Factor]) -> Body:
    """A body in space, within its walls, or at its island's z if that is known.

    "Above the robot" means above the mean level of its antenna, which is where a mirror would be.
    """
    state, own = closed.smoother.state, {body.pivot, *body.members}
    if closed.islands[body.pivot].is_level:
        below = closed.oriented(body.anchor)[3] if body.anchor else 0.0
        return replace(body, rises=False, rise=state[body.pivot][-1] - below)
    ranges = [f for f in factors if isinstance(f, Range) and (f.pose in own) != (f.beacon in own)]
    radios = [factor.beacon for factor in ranges if isinstance(factor.beacon, Radio)]
    if not radios:
        return body
    prior, sigma = radios[0].prior, min(factor.sigma for factor in ranges)
    low, high = prior.band if body.lone else (-np.inf, np.inf)
    if prior.side and body.lone:
        level = antenna_levels(closed, ranges).mean()
        low, high = (max(low, level), high) if prior.side > 0 else (low, min(high, level))
    elif prior.side and all(radio in state and radio not in own for radio in radios):
        above = state[body.pivot][-1] - antenna_levels(closed, ranges).mean()
        level = np.mean([state[radio][-1] for radio in radios]) + above
        low, high = (low, level) if prior.side > 0 else (level, high)
    return replace(body, walls=(low, high, sigma))
