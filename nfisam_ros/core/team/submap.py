"""The top of one robot's Bayes tree, as raw factors and the message of all that is below."""

from dataclasses import dataclass
from itertools import islice, takewhile

import numpy as np

from nfisam_ros.core import datum
from nfisam_ros.core.auto.linearized import Retired
from nfisam_ros.core.auto.policy import AutoPolicy
from nfisam_ros.core.batch.graph import Prior
from nfisam_ros.core.factors import Factor, PosePrior
from nfisam_ros.core.factors.levels import Level
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.variables import BeaconVariable, Point, Pose, Variable, Vector

_PIN = 1e8  # The precision with which a free frame is held.


@dataclass
class Submap:
    """All is in the robot's own frame: that of its newest pose's connected component."""

    factors: list[Factor]
    prior: Prior
    values: dict[Variable, Array]  # The robot's own estimate.
    poses: list[Pose]  # The latest ones, oldest first.
    resolved: list[BeaconVariable]
    held: dict[BeaconVariable, list[Factor]]  # The non-Gaussian factors on each beacon.


def submap_of(policy: AutoPolicy, count: int, *, is_free: bool, whole_map: bool = False) -> Submap:
    """With the latest `count` poses. With `is_free`, only the first pose has set the frame."""
    linearized, smoother = policy.linearized, policy.linearized.smoother
    component = linearized.component_of[next(reversed(linearized.poses))]
    latest = takewhile(component.members.__contains__, reversed(linearized.poses))
    poses = list(islice(latest, count))[::-1]
    beacons = [
        beacon
        for beacon in smoother.state.beacon_variables.values()
        if beacon in component.members and not isinstance(beacon, Retired)
    ]
    held, own = dict[BeaconVariable, list[Factor]](), set(poses)
    for cluster in (cluster for cluster in policy.clusters if not cluster.is_mixture):
        for factor in cluster.factors:
            points = [v for v in factor.variables if isinstance(v, Point)]
            if factor.variables[0] in own and len(points) == 1:
                assert isinstance(points[0], BeaconVariable)
                held.setdefault(points[0], []).append(factor)
    terms = {v: None for each in held.values() for f in each for v in f.variables[2:]}
    terms |= {v: None for v in smoother.factors_of if isinstance(v, Vector) and not v.is_past}
    with smoother.reading():
        factors, prior = smoother.top([*poses, *terms, *beacons * whole_map])
        variables = {v: None for factor in factors for v in factor.variables}
        variables |= dict.fromkeys([*prior.variables, *prior.independent])
        values = {variable: smoother.state[variable] for variable in variables}
    if is_free or component is not linearized.map:
        factors = [each for factor in factors for each in _without_frame(factor)]
        prior = _pinned(prior, poses[0], values[poses[0]], component.members)
    resolved = [b for b in beacons if b in values and b not in policy.levels.provisional]
    return Submap(factors, prior, values, poses, resolved, held)


def _without_frame(factor: Factor) -> list[Factor]:
    """Of the first pose's prior, only its z stays."""
    if not isinstance(factor, PosePrior):
        return [factor]
    return [Level(factor.variables[0], z) for z in factor.measurement[3:]]


def _pinned(prior: Prior, pose: Pose, value: Array, members: dict[Variable, None]) -> Prior:
    """With the frame marginalised out, and held by this pose in its place.

    The first pose is far away, so each change of the calibration would swing the rest about it.
    """
    slopes = datum.rigid_slopes(prior.variables, prior.origin)
    slopes[:, 2] -= slopes[:, :2] @ [-value[1], value[0]]
    moves = [variable in members for variable in prior.variables for _ in range(variable.dim)]
    slopes = np.vstack([slopes * np.array(moves)[:, None], np.zeros(3)])
    pulls = prior.form @ slopes
    form = prior.form - pulls @ np.linalg.solve(slopes.T @ pulls + 1e-6 * np.eye(3), pulls.T)
    precisions = _PIN * (np.arange(pose.dim) < 3)
    pin = np.column_stack([precisions * value, precisions])
    return prior._replace(form=form, independent={**prior.independent, pose: pin})
