"""Bounded memory for one robot: old poses are marginalised, and their clusters move on."""

from collections import Counter
from collections.abc import Container

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.auto.alternatives import KEPT, Alternatives
from nfisam_ros.core.auto.clusters import Clusters, places, thin
from nfisam_ros.core.auto.linearized import LinearizedGraph, Retired
from nfisam_ros.core.factors import Factor
from nfisam_ros.core.factors.levels import Image
from nfisam_ros.core.gaussian.curved import place_rows
from nfisam_ros.core.gaussian.marginal import Marginal, marginalize, submaps
from nfisam_ros.core.gaussian.state import Link
from nfisam_ros.core.variables import Point, Pose, Variable, Vector

_MOST_PINS = 64  # Old poses that stay as the references of non-Gaussian factors.
# Variables that an old pose follows. Each costs memory, and more add little.
_LARGEST_SEPARATOR = 32
_MOST_NON_GAUSSIAN = 1000  # Factors in one cluster. Beyond that, a well-spread half stays.


def shrink(
    linearized: LinearizedGraph, clusters: Clusters, alternatives: Alternatives, window: int
) -> None:
    """Marginalise the poses older than `window` steps, a quarter of a window at a time."""
    for cluster in clusters:
        if len(cluster.factors) > _MOST_NON_GAUSSIAN:
            clusters.replace(cluster, thin(linearized, cluster.factors, _MOST_NON_GAUSSIAN // 2))
    if linearized.step > window and linearized.step % max(window // 4, 1) == 0:
        with linearized.atomic():
            _marginalize(linearized, clusters, alternatives, window)


def _marginalize(
    linearized: LinearizedGraph, clusters: Clusters, alternatives: Alternatives, window: int
) -> None:
    smoother = linearized.smoother
    old = {
        pose: step for pose, step in linearized.poses.items() if step <= linearized.step - window
    }
    frame = next(pose for pose in linearized.poses if pose not in old)
    smoother.converge(rounds=1)
    apart = submaps(smoother)
    pins = _hand_on(linearized, clusters, old, frame).union(*(each.variables for each in apart))
    own = linearized.component_of[frame].members
    leaving = {pose: step for pose, step in old.items() if pose not in pins and pose in own}
    if not leaving:
        return
    retired: list[Variable] = [
        variable
        for variable, factors in smoother.factors_of.items()
        if isinstance(variable, Retired)
        and variable not in pins
        and all(isinstance(f, Marginal | Image) or len(f.variables) == 1 for f in factors)
    ]
    retired += _past_epochs(
        linearized, leaving, pins.union(*(f.variables for f in clusters.factors()))
    )
    for variable in retired:
        linearized.archive.release(variable, smoother.state[variable])
    poses = list(leaving)
    alternatives.keep(poses)
    for start in range(0, len(poses), 100):
        part = {pose: leaving[pose] for pose in poses[start : start + 100]}
        separator = [v for v in _separator(linearized, list(part)) if v not in retired]
        linearized.archive.add(smoother, part, separator)
    marginalize(smoother, [*leaving, *retired], frame, apart)
    linearized.remove([*leaving, *retired])
    for variable, link in smoother.state.links.items():
        if isinstance(variable, Point) and link.parent in leaving:
            smoother.state.links[variable] = Link(frame)


def _past_epochs(
    linearized: LinearizedGraph, leaving: Container[Variable], needed: Container[Variable]
) -> list[Variable]:
    """The calibrations of which no pose will be left."""
    return [
        vector
        for vector, factors in linearized.smoother.factors_of.items()
        if isinstance(vector, Vector) and vector.is_past and vector not in needed
        if all(
            f.variables[0] in leaving
            for f in factors
            if f.is_real and f.variables[0] in linearized.poses
        )
    ]


def _hand_on(
    linearized: LinearizedGraph, clusters: Clusters, old: Container[Variable], frame: Pose
) -> set[Variable]:
    """Tie each cluster's old factors to one pose. Returns the old poses that must stay."""
    gauge = linearized.component_of[frame].gauge
    pins: set[Variable] = set(gauge.variables) if gauge else set()
    for cluster in sorted(clusters, key=lambda cluster: -len(cluster.factors)):
        stale = [factor for factor in cluster.factors if factor.variables[0] in old]
        fresh = [factor for factor in cluster.factors if factor.variables[0] not in old]
        if stale and cluster.is_mixture:
            clusters.replace(cluster, fresh)
        elif stale:
            worth_a_pin = len(pins) < _MOST_PINS and len(cluster.factors) > 2
            pin = stale[len(stale) // 2].variables[0] if worth_a_pin else frame
            if any(factor.variables[0] != pin for factor in stale):
                stale = _carried(linearized, thin(linearized, stale, KEPT), pin)
                clusters.replace(cluster, stale + fresh)
                cluster.unsearched = len(cluster.factors)
            pins.update(v for factor in stale for v in factor.variables)
    return pins


def _carried(linearized: LinearizedGraph, factors: list[Factor], pin: Variable) -> list[Factor]:
    """The same factors, expressed from another pose where they can be."""
    state, found = linearized.smoother.state, []
    for factor, at in zip(factors, places(linearized, factors)[:, :2], strict=True):
        pose = factor.variables[0]
        if pose != pin:
            rows = np.hstack([place_rows(state[v], at) * s for v, s in ((pin, 1), (pose, -1))])
            # The factors share the error between the poses, so each gets twice its variance.
            sigma = np.sqrt(2 * (linearized.smoother.loadings([pin, pose], rows)[1] ** 2).sum())
            factor = (
                factor.from_pose(pose, pin, se2.between(state[pin], state[pose]), sigma) or factor
            )
        found.append(factor)
    return found


def _separator(linearized: LinearizedGraph, poses: list[Pose]) -> list[Variable]:
    """The calibration and the beacons most heard from these poses, or else the nearest ones."""
    smoother = linearized.smoother
    factors = [
        f for pose in poses for f in smoother.factors_of[pose] if not isinstance(f, Marginal)
    ]
    heard = Counter(v for f in factors for v in f.variables if not isinstance(v, Pose))
    separator = [variable for variable, _ in heard.most_common(_LARGEST_SEPARATOR)]
    centre = smoother.state[poses[len(poses) // 2]][:2]
    points = (v for v in linearized.component_of[poses[0]].members if isinstance(v, Point))
    others = [v for v in points if not isinstance(v, Retired) and v not in heard]
    others.sort(key=lambda beacon: float(np.hypot(*(smoother.state[beacon][:2] - centre))))
    return separator + others[: max(0, 4 - len(separator))]
