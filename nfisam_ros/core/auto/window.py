"""Bounded memory: old poses are marginalised, and what hung on them is handed on."""

from collections import Counter

import numpy as np

from nfisam_ros.core.affine.marginal import Marginal, marginalize
from nfisam_ros.core.affine.state import Link
from nfisam_ros.core.ambiguous.body import thin
from nfisam_ros.core.ambiguous.staging import carry
from nfisam_ros.core.auto.audit import Retired, raw_table
from nfisam_ros.core.auto.belief import Belief, Track
from nfisam_ros.core.factors import Range
from nfisam_ros.core.variables import Calibration, Point, Pose, Variable

KEPT_RANGES = 48  # Of a beacon's ranges from marginalised poses.
_MOST_PINS = 64  # Old poses that stay because an ambiguous beacon hangs on them.
_MOST_ANCHORS = 32


def shrink(belief: Belief, window: int) -> None:
    """Marginalise the poses older than `window` steps, a quarter of a window at a time."""
    if not window or belief.step % max(window // 4, 1) or belief.step <= window:
        return
    smoother = belief.smoother
    old = {pose: step for pose, step in belief.poses.items() if step <= belief.step - window}
    frame = next(pose for pose in belief.poses if pose not in old)
    smoother.converge(rounds=1)
    pins = _hand_on(belief, old, frame)
    leaving = {pose: step for pose, step in old.items() if pose not in pins}
    if not leaving:
        return
    belief.loose = [factor for factor in belief.loose if factor.pose not in leaving]
    belief.deferred = [f for f in belief.deferred if leaving.keys().isdisjoint(f.variables)]
    retired: list[Variable] = [
        variable
        for variable, factors in smoother.factors_of.items()
        if isinstance(variable, Retired)
        and all(isinstance(f, Marginal) or len(f.variables) == 1 for f in factors)
    ]
    for variable in retired:
        belief.archive.release(variable, smoother.state[variable])
    _keep_ranges(belief, leaving)
    poses = list(leaving)
    for start in range(0, len(poses), 100):
        part = {pose: leaving[pose] for pose in poses[start : start + 100]}
        belief.archive.add(
            smoother, part, [v for v in _anchors(belief, list(part)) if v not in retired]
        )
    marginalize(smoother, [*leaving, *retired], frame)
    for pose in leaving:
        del belief.poses[pose]
    for variable, link in smoother.state.links.items():
        if isinstance(variable, Point) and link.parent in leaving:
            smoother.state.links[variable] = Link(frame)


def _hand_on(belief: Belief, old: dict[Pose, int], frame: Pose) -> set[Variable]:
    """Tie each track's old pending ranges to one pose. Returns the old poses that must stay."""
    pins: set[Variable] = set(belief.gauge.variables) if belief.gauge else set()
    tracks = [belief.surveyed, *belief.waiting.values()]
    for track in sorted(tracks, key=lambda track: -len(track.pending)):
        stale = [factor for factor in track.pending if factor.pose in old]
        if not stale:
            continue
        worth_a_pin = len(pins) < _MOST_PINS and len(track.pending) > 2
        pin = stale[len(stale) // 2].pose if worth_a_pin else frame
        pins.add(pin)
        if any(factor.pose != pin for factor in stale):
            carried = carry(belief.smoother, thin(belief.smoother, stale, KEPT_RANGES), pin)
            _replace(track, carried + [f for f in track.pending if f.pose not in old])
    return pins


def _replace(track: Track, pending: list[Range]) -> None:
    track.pending, track.finding, track.leaf = pending, None, None
    track.unsearched = len(pending)


def _keep_ranges(belief: Belief, leaving: dict[Pose, int]) -> None:
    ranges: dict[Point, list[Range]] = {}
    for pose in leaving:
        for factor in belief.smoother.factors_of[pose]:
            if isinstance(factor, Range) and not isinstance(factor.beacon, Retired):
                ranges.setdefault(factor.beacon, []).append(factor)
    for beacon, own in ranges.items():
        belief.track(beacon).kept = raw_table(belief, beacon, own, KEPT_RANGES)


def _anchors(belief: Belief, poses: list[Pose]) -> list[Variable]:
    """The calibration and the beacons most heard from these poses, or else the nearest ones."""
    smoother = belief.smoother
    factors = [
        f for pose in poses for f in smoother.factors_of[pose] if not isinstance(f, Marginal)
    ]
    heard = Counter(v for f in factors for v in f.variables if isinstance(v, Point | Calibration))
    anchors: list[Variable] = [variable for variable, _ in heard.most_common(_MOST_ANCHORS)]
    centre = smoother.state[poses[len(poses) // 2]][:2]
    others = [v for v in belief.tracks if v in smoother.state and v not in heard]
    others.sort(key=lambda beacon: float(np.hypot(*(smoother.state[beacon] - centre))))
    return anchors + others[: max(0, 4 - len(anchors))]
