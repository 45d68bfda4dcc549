"""A batch of factors, split pose by pose."""

import heapq
from collections import defaultdict
from collections.abc import Container, Sequence
from typing import NamedTuple

from nfisam_ros.core.factors import Factor, PointPrior
from nfisam_ros.core.factors.robust import core_of
from nfisam_ros.core.variables import Pose, Variable
from nfisam_ros.errors import InputError


class Step(NamedTuple):
    """A new pose, the rigid factor that places it if any does, and the others that it completes."""

    pose: Pose | None
    start: Factor | None
    factors: list[Factor]


def split(factors: Sequence[Factor], known: Container[Variable]) -> list[Step]:
    """In the batch's own order. The first step holds no new pose."""
    missing = [[v for v in f.variables if isinstance(v, Pose) and v not in known] for f in factors]
    uses: dict[Pose, list[int]] = defaultdict(list)
    for i, poses in enumerate(missing):
        for pose in poses:
            uses[pose].append(i)
    found = [Step(None, None, [f for f, poses in zip(factors, missing, strict=True) if not poses])]
    rigid = [core_of(factor).rigid for factor in factors]
    ready = [i for i, poses in enumerate(missing) if len(poses) == 1 and rigid[i]]
    while uses:
        at = heapq.heappop(ready) if ready else None
        if at is not None and len(missing[at]) != 1:
            continue
        pose = next(iter(uses)) if at is None else missing[at][0]
        found.append(Step(pose, None if at is None else factors[at], []))
        for i in uses.pop(pose):
            missing[i].remove(pose)
            if len(missing[i]) == 1 and rigid[i]:
                heapq.heappush(ready, i)
            elif not missing[i] and i != at:
                found[-1].factors.append(factors[i])
    return found


def check_vectors(factors: Sequence[Factor], known: Container[Variable]) -> None:
    """Refuse a calibration that has no prior, before anything has changed."""
    priors = {f.variables[0] for f in factors if isinstance(f, PointPrior) and f.rigid}
    for variable in (v for factor in factors for v in factor.variables if not v.in_plane):
        if variable not in priors and variable not in known:
            raise InputError(f"the calibration {variable} has no prior; add a PointPrior on it")
