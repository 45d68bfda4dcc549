"""Estimates that need no sampling: the beacons' modes and the newest pose."""

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.affine.curved import with_bend
from nfisam_ros.core.auto.audit import contradicting
from nfisam_ros.core.auto.belief import Belief
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.modes import advice, in_map
from nfisam_ros.core.results import Beacon, Mode
from nfisam_ros.core.variables import Point, Pose, Variable

_ANYWHERE = np.diag([1e6, 1e6, np.pi**2 / 3])


def beacons(belief: Belief) -> dict[Point, Beacon]:
    """Every beacon that has a prior or a range of its own."""
    state, frame = belief.smoother.state, map_frame(belief)
    resolved = [beacon for beacon in belief.tracks if belief.is_resolved(beacon)]
    findings = {b: t.finding for b, t in belief.waiting.items() if t.finding and b not in resolved}
    anchors = dict.fromkeys(finding.anchor.pose for finding in findings.values())
    covariances = _marginals(belief, [*resolved, *anchors])
    modes = {b: [Mode(1.0, state[b], covariances[b])] for b in resolved}
    for beacon, finding in findings.items():
        pose = finding.anchor.pose
        modes[beacon] = [in_map(mode, state[pose], covariances[pose]) for mode in finding.modes]
    found = {}
    for beacon in (b for b in belief.tracks if b in modes):
        own = tuple(in_map(mode, frame.mean, frame.covariance) for mode in modes[beacon])
        if beacon in findings:
            found[beacon] = Beacon(False, own, advice(own))
        elif belief.survey:
            found[beacon] = Beacon(
                False, own, "it waits for the robot's pose among the known beacons"
            )
        else:
            found[beacon] = Beacon(True, own)
    for beacon, prior in belief.survey.items():
        found[beacon] = Beacon(True, (Mode(1.0, prior.measurement, prior.covariance),))
    return found


def newest_pose(belief: Belief) -> Mode:
    """The newest pose in the map. While it is ambiguous, its heaviest mode."""
    pose = belief.smoother.newest
    assert pose is not None
    covariance, frame = belief.smoother.covariance([pose]), map_frame(belief)
    local = belief.smoother.state[pose]
    outer, inner = _composition_slopes(frame.mean, local)
    covariance = with_bend(outer @ frame.covariance @ outer.T + inner @ covariance @ inner.T)
    if belief.survey and belief.surveyed.finding is None:
        covariance = _ANYWHERE
    return Mode(frame.weight, se2.compose(frame.mean, local), covariance)


def is_localized(belief: Belief) -> bool:
    """Whether the pose has one mode, which the latest ranges do not contradict."""
    return not belief.survey and not contradicting(belief)


def trajectory(belief: Belief) -> dict[Pose, Array]:
    """The most likely poses, archived ones included, in no particular order."""
    state = belief.smoother.state
    belief.smoother.solve()
    poses = belief.archive.poses(state.__getitem__)
    poses.update(zip(belief.poses, state.values(belief.poses).reshape(-1, 3), strict=True))
    moved = se2.compose(map_frame(belief).mean, np.array(list(poses.values())).reshape(-1, 3))
    return dict(zip(poses, moved, strict=True))


def map_frame(belief: Belief) -> Mode:
    """The pose of the smoother's frame in the map: its heaviest mode during global localisation."""
    finding = belief.surveyed.finding
    if finding is None:
        return Mode(1.0, np.zeros(3), np.zeros((3, 3)))
    mode, anchor = finding.modes[0], belief.smoother.state[finding.anchor.pose]
    pivot = se2.as_pose(belief.survey[next(iter(finding.body.points))].measurement, 0.0)

    def frame(local: Array) -> Array:
        return se2.compose(pivot, se2.inverse(se2.compose(anchor, local)))

    slopes = se2.wrap(frame(mode.mean + 1e-6 * np.eye(3)) - frame(mode.mean)).T / 1e-6
    return Mode(mode.weight, frame(mode.mean), slopes @ mode.covariance @ slopes.T)


def _composition_slopes(outer: Array, inner: Array) -> tuple[Array, Array]:
    first, second = np.eye(3), np.eye(3)
    first[:2, 2] = se2.perpendicular(se2.rotate(outer[2], inner[:2]))
    second[:2, :2] = se2.rotation(outer[2])
    return first, second


def _marginals(belief: Belief, variables: list[Variable]) -> dict[Variable, Array]:
    found = {}
    for start in range(0, len(variables), 64):
        part = variables[start : start + 64]
        joint, at = belief.smoother.covariance(part), 0
        for variable in part:
            found[variable] = joint[at : at + variable.dim, at : at + variable.dim].copy()
            at += variable.dim
    return found
