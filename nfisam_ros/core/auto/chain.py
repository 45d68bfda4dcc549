"""New poses and the factors that are no ranges: what starts each pose, and where."""

import heapq
from collections import defaultdict
from collections.abc import Container, Sequence
from typing import NamedTuple

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.affine.state import Link
from nfisam_ros.core.auto.belief import Belief
from nfisam_ros.core.factors import Factor, PointPrior, PosePrior, RelativePose
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.variables import Calibration, Point, Pose, Variable
from nfisam_ros.errors import InputError


class Step(NamedTuple):
    """A new pose, the factor that places it, and the other factors that it completes."""

    pose: Pose | None
    start: Factor | None
    factors: list[Factor]


def steps(
    factors: Sequence[Factor], known: Container[Variable], gauge: Factor | None
) -> list[Step]:
    """Split a batch pose by pose, in its own order. The first step holds no new pose.

    While a `gauge` holds the first pose, other priors are in another frame and start no pose.
    """
    missing = [{v for v in f.variables if isinstance(v, Pose) and v not in known} for f in factors]
    uses: dict[Variable, list[int]] = defaultdict(list)
    for i, poses in enumerate(missing):
        for pose in poses:
            uses[pose].append(i)
    found = [Step(None, None, [f for f, poses in zip(factors, missing, strict=True) if not poses])]
    ready = [i for i, poses in enumerate(missing) if len(poses) == 1]
    while ready:
        at = heapq.heappop(ready)
        start = factors[at]
        if len(missing[at]) != 1:
            continue
        if gauge and isinstance(start, PosePrior) and start is not gauge:
            continue
        (pose,) = missing[at]
        if not start.can_sample(pose) or any(isinstance(v, Point) for v in start.variables):
            continue
        found.append(Step(pose, start, []))
        for i in uses[pose]:
            missing[i].discard(pose)
            if len(missing[i]) == 1:
                heapq.heappush(ready, i)
            elif not missing[i] and i != at:
                found[-1].factors.append(factors[i])
    if any(missing):
        pose = min(set().union(*missing))
        raise InputError(
            f"nothing places {pose}: add its prior, or a relative pose to a known pose"
        )
    return found


def check(belief: Belief, factors: Sequence[Factor]) -> None:
    """Refuse a calibration that has no prior, before anything has changed."""
    priors = {f.variables[0] for f in factors if isinstance(f, PointPrior)}
    for variable in (v for f in factors for v in f.variables if isinstance(v, Calibration)):
        if variable not in priors and variable not in belief.smoother.state:
            raise InputError(f"the calibration {variable} has no prior; add a PointPrior on it")


def add_pose(belief: Belief, pose: Pose, start: Factor) -> None:
    """Add a new pose, with the factor that gives it its first estimate."""
    state = belief.smoother.state
    others = [v for v in start.variables if v != pose]
    if isinstance(start, RelativePose):
        # Continuing from the neighbour's linearisation point keeps the new factor exact there.
        motion = start.motion({v: state[v] for v in others[1:]})
        motion = motion if pose == start.variables[1] else se2.inverse(motion)
        before = np.stack([state.origin[state.columns[others[0]]], state[others[0]]])
        origin, estimate = se2.compose(before, motion)
        state.add(pose, origin, estimate)
        sigma = np.sqrt(start.covariance.diagonal()[:2].min())
        state.links[pose] = Link(others[0], float(sigma))
    else:
        state.add(pose, _guess(belief, start, pose))
    belief.step += 1
    belief.poses[pose] = belief.step
    belief.smoother.extend(pose, start)


def usable(belief: Belief, factors: Sequence[Factor]) -> list[Factor]:
    """Those of the factors whose variables all have an estimate now. The rest are deferred."""
    state, ready = belief.smoother.state, list[Factor]()
    for factor in factors:
        missing = [v for v in factor.variables if v not in state]
        if len(missing) == 1 and factor.can_sample(missing[0]) and missing[0] not in belief.survey:
            variable = missing.pop()
            state.add(variable, _guess(belief, factor, variable))
            if track := belief.waiting.get(Point(variable)):
                track.vague, track.leaf, track.unsearched = True, None, len(track.pending)
        (belief.deferred if missing else ready).append(factor)
    return ready


def _guess(belief: Belief, factor: Factor, variable: Variable) -> Array:
    if isinstance(factor, PosePrior | PointPrior):
        return factor.measurement
    n = 64
    others = [v for v in factor.variables if v != variable]
    values = {v: np.tile(belief.smoother.state[v], (n, 1)) for v in others}
    values[variable] = factor.sample(variable, values, n, np.random.default_rng(0))
    return np.array(values[variable][factor.log_density(values).argmax()])
