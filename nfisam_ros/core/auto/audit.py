"""Resolved beacons stay on trial: one may be in the wrong mode or moved, or the robot lost."""

from collections.abc import Iterable

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.affine.state import Link
from nfisam_ros.core.ambiguous import ring
from nfisam_ros.core.ambiguous.body import Body, antennas, spread
from nfisam_ros.core.ambiguous.scene import fixed_scene
from nfisam_ros.core.ambiguous.verdict import MOST_RANGES, Verdict, examine
from nfisam_ros.core.auto.belief import Belief, Track
from nfisam_ros.core.factors import AmbiguousRange, Factor, Range
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.results import Mode
from nfisam_ros.core.variables import Point, Variable

_RIVAL = 0.05  # Mass elsewhere that reopens a beacon. Far above the resolving limit: no flapping.
_STREAK = 8  # Ranges that must misfit before anything is suspected, if any may be an outlier.
_MOVED_RANGES, _MOVED_STEPS = 30, 20  # Longer than a wall is usually in the way.
_NEARBY = 10  # Steps within which beacons count as heard together.


def audit(belief: Belief, beacons: Iterable[Point]) -> None:
    """Test those of the beacons that misfit, and the others whenever their ranges have doubled."""
    for beacon in beacons:
        track = belief.track(beacon)
        if not belief.is_resolved(beacon) or not track.used:
            continue
        if _is_suspect(track):
            if track.used >= track.next_suspicion:
                track.next_suspicion = track.used + max(2, len(track.streak) // 4)
                _investigate(belief, beacon, track)
        elif track.used >= track.next_audit:
            track.next_audit = 2 * track.used
            if _has_rival(belief, beacon):
                reopen(belief, beacon)


def contradicting(belief: Belief) -> dict[Point, Track]:
    """The beacons that misfit, if they are most of those in reach: then it is the robot."""
    nearby = {v: t for v, t in belief.tracks.items() if belief.step - t.last_used <= _NEARBY}
    suspects = {v: t for v, t in nearby.items() if _is_suspect(t)}
    return suspects if len(suspects) > max(1, len(nearby) / 2) else {}


def live_ranges(belief: Belief, beacon: Point) -> list[Range]:
    """A beacon's plain ranges in the affine cliques, oldest first."""
    ranges = [f for f in belief.smoother.factors_of.get(beacon, ()) if isinstance(f, Range)]
    return sorted(ranges, key=lambda factor: belief.poses[factor.pose])


def raw_table(belief: Belief, beacon: Point, ranges: list[Range], count: int) -> Array:
    """At most `count` well-spread rows like `Track.kept`, from those and from these ranges."""
    offsets = antennas(belief.smoother, ranges) - belief.smoother.state[beacon]
    rest = np.array([(r.metres, r.sigma, r.heights[0]) for r in ranges]).reshape(-1, 3)
    table = np.vstack([belief.track(beacon).kept, np.hstack([offsets, rest])])
    return table[spread(table[:, :2].copy(), count)]


def reopen(belief: Belief, beacon: Point) -> None:
    """Take a beacon out of the affine cliques, and let its raw ranges speak again."""
    old, ranges = belief.track(beacon), live_ranges(belief, beacon)
    others = [
        f for f in belief.smoother.factors_of[beacon] if f.reusable and not isinstance(f, Range)
    ]
    revived = _revive(belief, beacon, ranges[0]) if len(old.kept) and ranges else []
    retire(belief, beacon, [*ranges, *others])
    belief.loose += [f for f in others if isinstance(f, AmbiguousRange)]
    belief.deferred += [f for f in others if not isinstance(f, AmbiguousRange)]
    for factor in [*revived, *ranges, *old.pending]:
        belief.hold(factor)
    # Ranges that are simply noisier than stated must not reopen it at every step.
    belief.track(beacon).next_suspicion = int(1.25 * old.used)
    belief.events.append(("reopened", beacon))


def retire(belief: Belief, beacon: Point, dropped: Iterable[Factor] = ()) -> None:
    """Free a beacon's name. What its other factors say of the trajectory stays, under an alias."""
    smoother = belief.smoother
    if beacon in smoother.state:
        old, gone = list(smoother.factors_of[beacon]), set(dropped)
        alias = Retired(f"{beacon} (before step {belief.step}, fit {smoother.refitted})")
        new = [factor.renamed(beacon, alias) for factor in old if factor not in gone]
        place = smoother.state[beacon]
        if new:
            smoother.state.add(alias, place)
            smoother.state.links[alias] = smoother.state.links.get(beacon, Link(alias))
            belief.archive.rename(beacon, alias)
        else:
            belief.archive.release(beacon, place)
        smoother.update(new, old)
    belief.waiting.pop(beacon, None)
    belief.tracks.pop(beacon, None)


class Retired(Point):
    """Where a beacon was, before it was moved, reopened or forgotten."""

    __slots__ = ()


def _revive(belief: Belief, beacon: Point, oldest: Range) -> list[Range]:
    """The kept ranges of marginalised poses, hung on the pose of the oldest live range."""
    state, kept = belief.smoother.state, belief.track(beacon).kept
    doubt = belief.relative(oldest.pose, beacon)[0].trace()
    places = se2.untransform(state[oldest.pose], state[beacon] + kept[:, :2])
    return [
        oldest.moved(oldest.pose, place, float(np.sqrt(2 * sigma**2 + doubt)), metres)
        for place, (metres, sigma) in zip(places, kept[:, 2:4], strict=True)
    ]


def _is_suspect(track: Track) -> bool:
    if not track.streak:
        return False
    least = _STREAK if track.streak[0].outliers else 2
    return len(track.streak) >= least and sum(list(track.fits)[-least:]) <= 0.4 * least


def _has_rival(belief: Belief, beacon: Point) -> bool:
    """Whether another place explains the raw ranges about as well, along the estimated path."""
    ranges = live_ranges(belief, beacon)
    surveyed = any(len(f.variables) == 1 for f in belief.smoother.factors_of[beacon])
    if surveyed or not ranges:
        return False
    belief.smoother.solve()
    calibration = ranges[0].calibration
    scale = belief.smoother.state[calibration][:2] if calibration else np.array([1.0, 0.0])
    table = raw_table(belief, beacon, ranges, MOST_RANGES)
    scene = fixed_scene(table, ranges[0].outliers, scale)
    verdict = Verdict(scene, ring.search(scene))
    distances = np.sqrt((table[:, :2] ** 2).sum(1) + table[:, 4] ** 2)
    here = np.abs(scale[0] * distances + scale[1] - table[:, 2]) < 3 * table[:, 3]
    # A beacon that was moved fits its old ranges here and its new ones there. A mirror image
    # fits both.
    explains_all = np.mean(np.abs(verdict.errors[here]) < 3) > 0.8 if here.any() else True
    apart = np.hypot(*verdict.place[:2]) > 5 * np.median(table[:, 3])
    return bool(
        explains_all and (verdict.elsewhere > _RIVAL or (apart and verdict.excludes(np.zeros(2))))
    )


def _investigate(belief: Belief, beacon: Point, track: Track) -> None:
    del track.streak[: -4 * MOST_RANGES]
    track.streak = [factor for factor in track.streak if factor in belief.smoother]
    if not track.streak:
        return
    robust = bool(track.streak[0].outliers)
    if not robust:
        # Gaussian ranges bend the trajectory until they fit, so only taking them out tells.
        if not any(len(f.variables) == 1 for f in belief.smoother.factors_of[beacon]):
            reopen(belief, beacon)
        return
    if suspects := contradicting(belief):
        _relocalize(belief, suspects)
    elif _has_rival(belief, beacon):
        reopen(belief, beacon)
    elif _was_moved(belief, beacon, track.streak):
        streak = track.streak
        retire(belief, beacon, streak)
        for factor in streak:
            belief.hold(factor)
        belief.events.append(("moved", beacon))


def _was_moved(belief: Belief, beacon: Point, streak: list[Range]) -> bool:
    steps = belief.poses[streak[-1].pose] - belief.poses[streak[0].pose]
    if len(streak) < _MOVED_RANGES or steps < _MOVED_STEPS:
        return False
    finding = examine(belief.smoother, Body({beacon: np.zeros(2)}, streak), belief.caution)
    return (
        finding.resolved
        and finding.inliers > 0.75
        and finding.excludes(belief.smoother.state[beacon])
    )


def _relocalize(belief: Belief, suspects: dict[Point, Track]) -> None:
    """If the latest ranges agree on another pose among the beacons, the robot is there."""
    state = belief.smoother.state
    ranges = [f for track in suspects.values() for f in track.streak if f in belief.smoother]
    ranges.sort(key=lambda factor: belief.poses[factor.pose])
    points = {beacon: state[beacon] for beacon in suspects}
    finding = examine(
        belief.smoother, Body(points, ranges[len(ranges) // 4 :], spins=True), belief.caution
    )
    newest: Variable | None = belief.smoother.newest
    if finding.resolved and finding.inliers > 0.75 and newest is not None:
        pivot = se2.as_pose(points[next(iter(finding.body.points))], 0.0)
        pose = se2.compose(pivot, se2.between(finding.place, state[newest]))
        sigma = 3 * ranges[-1].sigma
        belief.lost = Mode(1.0, pose, np.diag([sigma**2, sigma**2, 0.2**2]))
