"""When ranges enter the affine cliques: at once, or after a search of the ring allows it."""

from collections.abc import Sequence

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.affine.state import Link
from nfisam_ros.core.ambiguous.body import thin
from nfisam_ros.core.ambiguous.verdict import Finding, examine
from nfisam_ros.core.auto.belief import Belief, Track
from nfisam_ros.core.auto.chain import usable
from nfisam_ros.core.factors import Factor, Range
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.variables import Point, Pose

MISFIT = 3.5  # Sigmas of a prediction beyond which a range does not fit.
_IN_TOUCH = 5  # Steps. A beacon used so recently needs no check of how well it is predicted.
_PATIENCE = 10  # Steps that new ranges wait for a search, at most.
_WITNESSES = 4  # Ranges that must agree before they close a loop, if any may be an outlier.
_MOST_PENDING = 1000


def route(belief: Belief, ranges: Sequence[Range]) -> None:
    """Add the ranges that the estimate predicts well enough to linearise, and hold the others."""
    ready, verdicts = [], dict[Point, bool]()
    for factor in ranges:
        if factor.beacon not in verdicts:
            verdicts[factor.beacon] = _predictable(belief, factor)
        if verdicts[factor.beacon]:
            ready.append(factor)
        else:
            belief.hold(factor)
    for beacon, predictable in verdicts.items():
        if predictable and beacon in belief.waiting:
            ready += _release(belief, beacon)
    add(belief, ready)


def add(belief: Belief, ranges: Sequence[Range]) -> None:
    """Put ranges into the affine cliques. The state's own doubt makes none an outlier."""
    if not ranges:
        return
    expected: dict[Factor, Array] = {}
    for factor, (error, variance) in zip(ranges, belief.smoother.innovations(ranges), strict=True):
        expected[factor] = surprise = error / np.sqrt(1 + variance)
        track = belief.track(factor.beacon)
        track.used += 1
        track.heard = track.last_used = belief.step
        fits = abs(surprise[0]) < MISFIT
        track.fits.append(fits)
        if track.streak and sum(track.fits) >= 0.8 * len(track.fits):
            track.streak = []
        elif track.streak or not fits:
            track.streak.append(factor)
        belief.innovations.append((factor, float(error[0]), float(variance[0])))
    belief.smoother.update(ranges, expected=expected)


def search(belief: Belief, *, everything: bool = False) -> None:
    """Search the rings that are due, and admit the bodies that pass."""
    if belief.surveyed.pending and _due(belief, belief.surveyed, everything):
        finding = _note(
            belief, belief.surveyed, examine(belief.smoother, belief.survey_body(), belief.caution)
        )
        if finding.resolved:
            pivot = belief.survey[next(iter(finding.body.points))].measurement
            ground(
                belief, se2.compose(se2.as_pose(pivot, 0.0), se2.inverse(finding.place)), finding
            )
    for beacon, track in list(belief.waiting.items()):
        if _due(belief, track, everything):
            _search_beacon(belief, beacon, track)


def ground(
    belief: Belief, motion: Array, finding: Finding | None = None, prior: Factor | None = None
) -> None:
    """Leave the first pose's frame for the map's, which a finding or a pose prior has fixed."""
    smoother, gauge, pending = belief.smoother, belief.gauge, belief.surveyed.pending
    assert gauge is not None
    expected = finding.expected if finding else {}
    priors = list(belief.survey.values())
    smoother.solve()
    smoother.state.move(motion)
    belief.archive.move(motion)
    belief.gauge, belief.survey, belief.surveyed = None, {}, Track()
    smoother.rebuild(
        [*usable(belief, priors), *([prior] if prior else []), *expected], [gauge], expected
    )
    for factor in finding.body.ranges if finding else ():
        belief.track(factor.beacon).last_used = belief.step
    route(belief, [factor for factor in pending if factor not in expected])
    _resume(belief)


def _predictable(belief: Belief, factor: Range) -> bool:
    if factor.beacon not in belief.smoother.state:
        return False
    track = belief.track(factor.beacon)
    if belief.step - track.last_used <= _IN_TOUCH:
        return True
    seen, joint = belief.relative(factor.pose, factor.beacon)
    own = joint[3:, 3:]
    # A range is blind to the robot's heading, so the tighter of the two frames counts.
    relative = min(seen, own + joint[:2, :2] - joint[:2, 3:] - joint[3:, :2], key=np.trace)
    widest = np.linalg.eigvalsh(relative)[-1] * belief.caution**2
    straight = widest < factor.length * factor.sigma
    waited = bool(track.pending) and belief.step - belief.poses[track.pending[0].pose] > _PATIENCE
    if straight and (not factor.outliers or widest < (6 * factor.sigma) ** 2 or waited):
        return True
    track.vague = not track.used and own.trace() > max(relative.trace() / 2, factor.sigma**2)
    return False


def _due(belief: Belief, track: Track, everything: bool) -> bool:
    """Searches grow rarer as ranges pile up, and ever rarer once a beacon is out of reach."""
    waited = belief.step - track.searched
    if track.unsearched:
        return everything or track.unsearched >= len(track.pending) // 8 or waited >= _PATIENCE
    # Another beacon has been resolved since, which may have pinned down the trajectory.
    helped = belief.last_resolved >= track.searched and len(track.pending) > 2
    return helped and (everything or waited > max(2, track.searched - track.heard))


def _note(belief: Belief, track: Track, finding: Finding) -> Finding:
    track.finding, track.searched, track.unsearched = finding, belief.step, 0
    if len(track.pending) > _MOST_PENDING:
        kept = {*thin(belief.smoother, track.pending, _MOST_PENDING // 2), *finding.body.ranges}
        track.pending = [factor for factor in track.pending if factor in kept]
    return finding


def _search_beacon(belief: Belief, beacon: Point, track: Track) -> None:
    smoother, returning = belief.smoother, belief.is_resolved(beacon)
    body = belief.body(beacon, widen=belief.caution if returning else 1.0)
    if returning and body.ranges[0].outliers and len(body.ranges) < _WITNESSES:
        return
    if returning and len(body.ranges) > 8 * _WITNESSES:
        body.prior = None  # They have not agreed with the prediction, so let them speak alone.
    finding = _note(belief, track, examine(smoother, body, belief.caution))
    if not finding.resolved:
        return
    tie: list[Factor] = []
    if beacon in smoother.state:
        # From far off, ranges could pull it into the mirror image. A tie leads the way.
        pose = finding.anchor.pose
        tie.append(
            _Tie(
                pose,
                beacon,
                se2.untransform(smoother.state[pose], finding.place[:2]),
                finding.anchor.sigma,
            )
        )
        smoother.update(tie)
    else:
        smoother.state.add(beacon, finding.place[:2])
    smoother.state.links[beacon] = Link(finding.anchor.pose)
    expected = finding.expected
    rest = [factor for factor in _release(belief, beacon) if factor not in expected]
    smoother.update(list(expected), tie, expected)
    track.used += len(expected)
    track.last_used, track.next_audit = belief.step, 2 * (track.used + len(rest))
    add(belief, rest[::-1])
    track.fits.clear()
    track.streak = []
    if not returning:
        belief.events.append(("resolved", beacon))
    _resume(belief)


def _release(belief: Belief, beacon: Point) -> list[Range]:
    track = belief.waiting.pop(beacon)
    pending = track.pending
    track.pending, track.finding, track.leaf = [], None, None
    track.unsearched, track.vague = 0, False
    return pending


def _resume(belief: Belief) -> None:
    belief.last_resolved = belief.step
    deferred, belief.deferred = belief.deferred, []
    if ready := usable(belief, deferred):
        belief.smoother.update(ready)


class _Tie(Factor):
    """A point lies at a given place in a pose's frame."""

    length = np.inf

    def __init__(self, pose: Pose, point: Point, place: Array, sigma: float) -> None:
        self.variables, self.measurement = (pose, point), place
        self.parameters = np.append(place, sigma)

    @staticmethod
    def errors(parameters: Array, values: Array) -> Array:
        seen = se2.untransform(values[:, :3], values[:, 3:])
        return (seen - parameters[:, :2]) / parameters[:, 2:]
