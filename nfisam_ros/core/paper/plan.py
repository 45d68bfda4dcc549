"""The order of ancestral sampling: which factor draws which variable."""

import heapq
from collections import defaultdict
from collections.abc import Callable, Container, Sequence
from typing import Any

import numpy as np

from nfisam_ros.core.factors import Factor
from nfisam_ros.core.factors.base import parts
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.sampling.alone import can_draw_alone
from nfisam_ros.core.variables import Pose, Variable

_UNBOUNDED = 1e8  # Metres that stand for a direction in which a factor sets no bound.

Plan = list[tuple[Factor, Variable]]


def can_draw(factor: Factor, variable: Variable) -> bool:
    """Whether the factor gives draws of the variable, once its others are drawn."""
    return factor.can_sample(variable) or can_draw_alone(factor, variable)


def log_volume(factor: Factor, variable: Variable) -> float:
    """The log of the volume within which the factor confines the variable, given its others.

    It is that of the linearised errors' unit ellipsoid, summed over a mixture's components.
    """
    volumes = []
    for _, part in parts(factor):
        extents = np.full(variable.dim, part.length if part.has_ring() else _UNBOUNDED)
        if isinstance(variable, Pose):
            extents[2] = np.pi
        slopes: Array = np.zeros((1, 1, variable.dim))
        if variable in part.variables:
            start = sum(v.dim for v in part.variables[: part.variables.index(variable)])
            with np.errstate(all="ignore"):
                slopes = part.linearize(*part.rows(part.anywhere()))[1]
            slopes = np.nan_to_num(slopes[..., start : start + variable.dim], posinf=0, neginf=0)
        gains = np.linalg.svd(slopes * extents, compute_uv=False)
        volumes.append(np.log(extents).sum() - np.median(np.log(np.hypot(1, gains)).sum(1)))
    return float(np.logaddexp.reduce(volumes))


def ancestral_plan(
    known: Container[Variable],
    factors: Sequence[Factor],
    allowed: Callable[[Factor, Variable], bool],
    cost: Callable[[Factor, Variable], Any] = log_volume,
) -> Plan:
    """Each variable that can be drawn, in its turn, with the factor of least cost for it.

    This is Prim's algorithm. By default a variable comes from its narrowest factor: a compass
    would scatter a pose over the plane, and hardly any of those draws would fit the odometry.
    """
    missing = [{v for v in factor.variables if v not in known} for factor in factors]
    touching: dict[Variable, list[int]] = defaultdict(list)
    ready: list[tuple[Any, int]] = []

    def offer(i: int) -> None:
        if len(missing[i]) == 1 and allowed(factors[i], *missing[i]):
            heapq.heappush(ready, (cost(factors[i], *missing[i]), i))

    for i, variables in enumerate(missing):
        for variable in variables:
            touching[variable].append(i)
        offer(i)
    plan: Plan = []
    while ready:
        if missing[chosen := heapq.heappop(ready)[1]]:
            variable = missing[chosen].pop()
            plan.append((factors[chosen], variable))
            for i in touching[variable]:
                missing[i].discard(variable)
                offer(i)
    return plan
