"""Bounded memory for one robot: old poses are marginalised, and what hung on them goes on."""

from collections import Counter
from collections.abc import Container

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.auto.bundles import Bundles, places, thin
from nfisam_ros.core.auto.closed import Closed, Retired
from nfisam_ros.core.auto.rivals import KEPT, Rivals
from nfisam_ros.core.factors import Factor
from nfisam_ros.core.factors.levels import Image
from nfisam_ros.core.gaussian.curved import place_rows
from nfisam_ros.core.gaussian.marginal import Marginal, marginalize, submaps
from nfisam_ros.core.gaussian.state import Link
from nfisam_ros.core.variables import Point, Pose, Variable, Vector

_MOST_PINS = 64  # Old poses that stay because open factors hang on them.
_MOST_ANCHORS = 32  # Variables that an old pose follows. Each costs memory, and more add little.
_MOST_OPEN = 1000  # Factors in one bundle. Beyond that, a well-spread half stays.


def shrink(closed: Closed, bundles: Bundles, rivals: Rivals, window: int) -> None:
    """Marginalise the poses older than `window` steps, a quarter of a window at a time."""
    for bundle in bundles:
        if len(bundle.factors) > _MOST_OPEN:
            bundles.replace(bundle, thin(closed, bundle.factors, _MOST_OPEN // 2))
    if closed.step % max(window // 4, 1) or closed.step <= window:
        return
    smoother = closed.smoother
    old = {pose: step for pose, step in closed.poses.items() if step <= closed.step - window}
    frame = next(pose for pose in closed.poses if pose not in old)
    smoother.converge(rounds=1)
    apart = submaps(smoother)
    pins = _hand_on(closed, bundles, old, frame).union(*(each.variables for each in apart))
    own = closed.islands[frame].members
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
    retired += _past_epochs(closed, leaving, pins.union(*(f.variables for f in bundles.factors())))
    for variable in retired:
        closed.archive.release(variable, smoother.state[variable])
    poses = list(leaving)
    rivals.keep(poses)
    for start in range(0, len(poses), 100):
        part = {pose: leaving[pose] for pose in poses[start : start + 100]}
        anchors = [v for v in _anchors(closed, list(part)) if v not in retired]
        closed.archive.add(smoother, part, anchors)
    marginalize(smoother, [*leaving, *retired], frame, apart)
    closed.remove([*leaving, *retired])
    for variable, link in smoother.state.links.items():
        if isinstance(variable, Point) and link.parent in leaving:
            smoother.state.links[variable] = Link(frame)


def _past_epochs(
    closed: Closed, leaving: Container[Variable], needed: Container[Variable]
) -> list[Variable]:
    """The calibrations of which no pose will be left."""
    return [
        vector
        for vector, factors in closed.smoother.factors_of.items()
        if isinstance(vector, Vector) and vector.is_past and vector not in needed
        if all(
            f.variables[0] in leaving
            for f in factors
            if f.is_real and f.variables[0] in closed.poses
        )
    ]


def _hand_on(
    closed: Closed, bundles: Bundles, old: Container[Variable], frame: Pose
) -> set[Variable]:
    """Tie each bundle's old factors to one pose. Returns the old poses that must stay."""
    gauge = closed.islands[frame].gauge
    pins: set[Variable] = set(gauge.variables) if gauge else set()
    for bundle in sorted(bundles, key=lambda bundle: -len(bundle.factors)):
        stale = [factor for factor in bundle.factors if factor.variables[0] in old]
        fresh = [factor for factor in bundle.factors if factor.variables[0] not in old]
        if stale and bundle.mixed:
            bundles.replace(bundle, fresh)
        elif stale:
            worth_a_pin = len(pins) < _MOST_PINS and len(bundle.factors) > 2
            pin = stale[len(stale) // 2].variables[0] if worth_a_pin else frame
            if any(factor.variables[0] != pin for factor in stale):
                stale = _carried(closed, thin(closed, stale, KEPT), pin)
                bundles.replace(bundle, stale + fresh)
                bundle.unsearched = len(bundle.factors)
            pins.update(v for factor in stale for v in factor.variables)
    return pins


def _carried(closed: Closed, factors: list[Factor], pin: Variable) -> list[Factor]:
    """The same factors, hung on another pose where they can be."""
    state, found = closed.smoother.state, []
    for factor, at in zip(factors, places(closed, factors)[:, :2], strict=True):
        pose = factor.variables[0]
        if pose != pin:
            rows = np.hstack([place_rows(state[v], at) * s for v, s in ((pin, 1), (pose, -1))])
            # The factors share the doubt in between, so it is counted more than once for each.
            doubt = np.sqrt(2 * (closed.smoother.loadings([pin, pose], rows)[1] ** 2).sum())
            factor = (
                factor.reanchored(pose, pin, se2.between(state[pin], state[pose]), doubt) or factor
            )
        found.append(factor)
    return found


def _anchors(closed: Closed, poses: list[Pose]) -> list[Variable]:
    """The calibration and the beacons most heard from these poses, or else the nearest ones."""
    smoother = closed.smoother
    factors = [
        f for pose in poses for f in smoother.factors_of[pose] if not isinstance(f, Marginal)
    ]
    heard = Counter(v for f in factors for v in f.variables if not isinstance(v, Pose))
    anchors = [variable for variable, _ in heard.most_common(_MOST_ANCHORS)]
    centre = smoother.state[poses[len(poses) // 2]][:2]
    points = (v for v in closed.islands[poses[0]].members if isinstance(v, Point))
    others = [v for v in points if not isinstance(v, Retired) and v not in heard]
    others.sort(key=lambda beacon: float(np.hypot(*(smoother.state[beacon][:2] - centre))))
    return anchors + others[: max(0, 4 - len(anchors))]
