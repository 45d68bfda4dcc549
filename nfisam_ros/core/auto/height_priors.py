"""The prior on a block's z."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nfisam_ros.core.auto.linearized import LinearizedGraph
from nfisam_ros.core.factors import Factor, Range
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.sampling.blocks import Block
from nfisam_ros.core.variables import BeaconVariable


def antenna_levels(linearized: LinearizedGraph, ranges: Sequence[Range]) -> Array:
    """The z of each range's antenna, on its pose's component."""
    poses = linearized.smoother.state.values(factor.pose for factor in ranges).reshape(-1, 4)
    return np.asarray(poses[:, 3] - [factor.heights[0] for factor in ranges])


def with_heights(linearized: LinearizedGraph, block: Block, factors: Sequence[Factor]) -> Block:
    """A block in space, within its height bounds, or at its component's z if that is known.

    "Above the robot" means above the mean level of its antenna, which is where a mirror would be.
    """
    state, own = linearized.smoother.state, {block.pivot, *block.members}
    if linearized.component_of[block.pivot].is_level:
        below = linearized.oriented(block.reference)[3] if block.reference else 0.0
        return replace(block, has_z=False, rise=state[block.pivot][-1] - below)
    ranges = [f for f in factors if isinstance(f, Range) and (f.pose in own) != (f.beacon in own)]
    beacons = [factor.beacon for factor in ranges if isinstance(factor.beacon, BeaconVariable)]
    if not beacons:
        return block
    prior, sigma = beacons[0].prior, min(factor.sigma for factor in ranges)
    low, high = prior.band if block.isolated else (-np.inf, np.inf)
    if prior.side and block.isolated:
        level = antenna_levels(linearized, ranges).mean()
        low, high = (max(low, level), high) if prior.side > 0 else (low, min(high, level))
    elif prior.side and all(beacon in state and beacon not in own for beacon in beacons):
        above = state[block.pivot][-1] - antenna_levels(linearized, ranges).mean()
        level = np.mean([state[beacon][-1] for beacon in beacons]) + above
        low, high = (low, level) if prior.side > 0 else (level, high)
    return replace(block, z_bounds=(low, high, sigma))
