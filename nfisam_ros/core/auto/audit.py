"""Closed factors stay on trial: a beacon may be in the wrong mode or moved, or the robot lost."""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.auto.bundles import Bundles, spread, thin
from nfisam_ros.core.auto.closed import Closed, Retired
from nfisam_ros.core.auto.levels import Levels
from nfisam_ros.core.auto.mending import AGREEING, Mender
from nfisam_ros.core.auto.prediction import MISFIT, Prediction
from nfisam_ros.core.auto.subgraph import SEARCHED, latents_for, subgraph_of
from nfisam_ros.core.factors import Factor, Range
from nfisam_ros.core.gaussian.curved import place_rows
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.journal import Journal
from nfisam_ros.core.policy import Search
from nfisam_ros.core.results import Mode
from nfisam_ros.core.sampling.mode_search import ModeSearch
from nfisam_ros.core.sampling.peak import Peak
from nfisam_ros.core.sampling.terms import CUSTOM, noise_of
from nfisam_ros.core.variables import Point, Pose, Radio, Variable

KEPT = 48  # Of a beacon's ranges from marginalised poses.
_RIVAL = 0.05  # Mass elsewhere that reopens a beacon. Far above the closing limit: no flapping.
_APART = 5.0  # Sigmas of a typical error between two places that are not the same mode.
_SLIDE = 0.5  # The same as a share of the range, for a beacon with free extras.
_STREAK = 8  # Factors that must misfit before anything is suspected, if any may be an outlier.
_MOVED_RANGES, _MOVED_STEPS = 30, 20  # Longer than a wall is usually in the way.
_NEARBY = 10  # Steps within which beacons count as heard together.
_SHARED = 0.25  # The share of a beacon's ranges that must misfit before it is sought twice.


@dataclass
class _Record:
    """How a beacon's factors have fitted. Audits fall due by the number of those."""

    used: int = 0
    last_used: int = -(10**9)
    next_audit: int = 0
    next_suspicion: int = 0
    cleared: int = -(10**9)  # The step at which a suspicion last found no rival.
    fits: deque[bool] = field(default_factory=lambda: deque(maxlen=10))
    streak: list[Factor] = field(default_factory=list)  # The factors since it stopped fitting.
    # The long streak before. A moved beacon fits for a while where both places are as far away.
    earlier: list[Factor] = field(default_factory=list)
    # Ranges from marginalised poses, each with its pose about the beacon.
    kept: list[tuple[Range, Array]] = field(default_factory=list)
    # The pose that it is linked to, and its place from there at first.
    seen: tuple[Variable, Array] | None = None

    def is_suspect(self) -> bool:
        if not self.streak:
            return False
        least = _STREAK if noise_of(self.streak[0]) > 0 else 2
        return len(self.streak) >= least and sum(list(self.fits)[-least:]) <= 0.4 * least


class Audit:
    """Tests each resolved beacon against its raw factors, priors included."""

    def __init__(
        self,
        closed: Closed,
        bundles: Bundles,
        mender: Mender,
        levels: Levels,
        journal: Journal,
        caution: float,
    ) -> None:
        self._closed, self._bundles, self._mender, self._levels = closed, bundles, mender, levels
        self._mended = -1  # The step of the latest attempt.
        self._sought_twice: dict[Point, int] = {}  # The step of each beacon's next such search.
        self._journal, self._caution = journal, caution
        self._records: dict[Point, _Record] = {}

    def review(
        self, predictions: Mapping[Factor, Prediction], vouched: Sequence[Factor]
    ) -> Mode | None:
        """Test the beacons of newly closed factors if they misfit, or their factors have doubled.

        Returns where the newest pose really is, if the robot has been carried away.
        """
        heard, spoken_for = dict[Point, _Record](), set(vouched)
        for factor in dict.fromkeys([*vouched, *predictions]):
            for beacon in (v for v in factor.variables if isinstance(v, Point)):
                record = heard[beacon] = self._records.setdefault(beacon, _Record())
                record.used, record.last_used = record.used + 1, self._closed.step
                if factor in spoken_for:
                    record.next_audit, record.streak = 2 * record.used, []
                    record.fits.clear()
                elif noise_of(factor) != CUSTOM:
                    _note_fit(record, factor, np.abs(predictions[factor].surprise).max() < MISFIT)
        lost = None
        for beacon, record in heard.items():
            if beacon not in self._closed.smoother.state:
                continue
            with self._journal.attempt(f"the audit of {beacon}"):
                if record.is_suspect():
                    if record.used >= record.next_suspicion:
                        record.next_suspicion = record.used + max(2, len(record.streak) // 4)
                        lost = self._investigate(beacon, record) or lost
                elif record.used >= record.next_audit:
                    record.next_audit = 2 * record.used
                    if self._has_rival(beacon):
                        self._reopen(beacon)
                    elif len(live := self._raw(beacon)) > SEARCHED:
                        self._seek_twice(beacon, self._closed.smoother.errors(live))
        return lost

    def review_drift(self) -> None:
        """Reopen the beacons that the estimate has carried far, since it may have flipped them.

        One that is out of reach gets no new factors to show that.
        """
        state = self._closed.smoother.state
        for beacon, record in list(self._records.items()):
            if not isinstance(beacon, Radio) or not (pose := state.linked(beacon)):
                continue
            place = se2.position_of(se2.between(state[pose], self._closed.oriented(beacon)))
            if record.seen is None or record.seen[0] != pose:
                record.seen = pose, place
            elif math.dist(place, record.seen[1]) > _SLIDE * self._range(beacon, *record.seen):
                with self._journal.attempt(f"the audit of {beacon}"):
                    self._reopen(beacon)

    def review_searches(self, searches: Sequence[Search]) -> None:
        """Look for a second place of each beacon whose search left many ranges unexplained."""
        for search in searches:
            points = {v for f in search.errors for v in f.variables if isinstance(v, Point)}
            if len(points) == 1 and len(search.errors) == SEARCHED:
                with self._journal.attempt("a search"):
                    self._seek_twice(points.pop(), search.errors)

    def contradicting(self) -> list[Point]:
        """The beacons that misfit, if they are most of those in reach: then it is the robot."""
        lately = self._closed.step - _NEARBY
        nearby = [v for v, record in self._records.items() if record.last_used >= lately]
        suspects = [beacon for beacon in nearby if self._records[beacon].is_suspect()]
        return suspects if len(suspects) > max(1, len(nearby) / 2) else []

    def keep(self, leaving: Sequence[Pose]) -> None:
        """Keep some ranges of poses that will be marginalised, relative to their beacons."""
        smoother, ranges = self._closed.smoother, dict[Point, list[Range]]()
        for factor in (f for pose in leaving for f in smoother.factors_of[pose]):
            if isinstance(factor, Range) and not isinstance(factor.beacon, Retired):
                ranges.setdefault(factor.beacon, []).append(factor)
        for beacon, own in ranges.items():
            record = self._records.setdefault(beacon, _Record())
            poses = smoother.state.values(factor.pose for factor in own).reshape(len(own), -1)
            poses[:, :2] -= smoother.state[beacon][:2]
            kept = [*record.kept, *zip(own, poses, strict=True)]
            antennas = np.array([se2.transform(pose, factor.antenna) for factor, pose in kept])
            antennas = np.hstack([antennas, [pose[3:] for _, pose in kept]])
            record.kept = [kept[i] for i in spread(antennas, KEPT)]

    def forget(self, beacon: Point) -> None:
        """Drop a beacon's record."""
        self._records.pop(beacon, None)

    def _range(self, beacon: Point, pose: Variable, place: Array) -> float:
        """From a pose that has the beacon at this place. One overhead is further than it seems."""
        own = self._closed.smoother.factors_of[pose]
        read = [f.metres for f in own if isinstance(f, Range) and f.beacon == beacon]
        return max(math.hypot(*place), min(read, default=0.0))

    def _raw(self, beacon: Point) -> list[Factor]:
        """A beacon's closed factors, oldest first."""
        poses = self._closed.poses
        own = [factor for factor in self._closed.smoother.factors_of[beacon] if factor.reusable]
        return sorted(own, key=lambda factor: poses.get(Pose(factor.variables[0]), 0))

    def _revived(self, beacon: Point, live: list[Factor], *, widened: bool) -> list[Factor]:
        """The kept ranges, hung on the oldest pose that the beacon's live factors have."""
        smoother, kept = self._closed.smoother, self._records[beacon].kept
        pose = next((v for f in live for v in f.variables if isinstance(v, Pose)), None)
        if not kept or pose is None:
            return []
        there, doubt = smoother.state[beacon][:2], 0.0
        if widened:
            rows = np.hstack([place_rows(smoother.state[pose], there), np.eye(2, beacon.dim)])
            doubt = (smoother.loadings([pose, beacon], rows)[1] ** 2).sum()
        poses = np.array([at for _, at in kept]) + np.append(there, np.zeros(pose.dim - 2))
        return [
            factor.carried(factor.pose, pose, seen, np.sqrt(doubt + widened * factor.sigma**2))
            for (factor, _), seen in zip(
                kept, se2.between(smoother.state[pose], poses), strict=True
            )
        ]

    def _search(
        self,
        beacon: Point,
        factors: Sequence[Factor],
        *,
        bending: bool,
        priors: Sequence[Factor] = (),
    ) -> ModeSearch:
        """The search for a beacon by these factors alone. The trajectory may be `bending`."""
        chosen = thin(self._closed, factors, SEARCHED)
        subgraph = subgraph_of(
            self._closed,
            [*chosen, *priors],
            lambda v: v if v == beacon else None,
            latents_for(chosen) * bending,
            caution=self._caution,
            stand_for=dict.fromkeys(chosen, len(factors) / len(chosen)),
        )
        problem = subgraph.problem
        if self._levels.holds(beacon):
            problem = self._levels.flattened(problem, self._closed.smoother.state[beacon][-1])
        if bending:
            return ModeSearch(problem)
        # The calibration is held where the Gaussian cliques have it, so their model must serve.
        level = [replace(body, lifted=False) for body in problem.bodies]
        return ModeSearch(problem.with_bodies(level))

    def _here(self, peak: Peak) -> Array:
        """A searched beacon's present coordinates."""
        closed, (body,) = self._closed, peak.problem.bodies
        pose, extras = (
            closed.oriented(body.pivot),
            closed.smoother.state[body.pivot][2 : 2 + len(body.prior.means)],
        )
        return body.coordinates(pose, closed.oriented(body.anchor), extras)[None]

    def _seek_twice(self, beacon: Point, errors: Mapping[Factor, Array]) -> None:
        """Report a beacon whose outliers agree on another place, and alternate with its inliers."""
        poses, step = self._closed.poses, self._closed.step
        ranges = [f for f in errors if f.variables[0] in poses and noise_of(f) > 0]
        ranges.sort(key=lambda factor: poses[Pose(factor.variables[0])])
        off = np.array([abs(errors[factor][0]) > MISFIT for factor in ranges])
        alternate = len(off) and off.mean() > _SHARED and np.diff(off).mean() > _SHARED
        # A path that is blocked now and then reads long by the same amount.
        varying = alternate and np.std([errors[f][0] for f in compress(ranges, off)]) > MISFIT
        if varying and step >= self._sought_twice.get(beacon, 0):
            self._sought_twice[beacon] = step + step // 4
            modes = self._search(beacon, list(compress(ranges, off)), bending=True)
            if modes.unimodal and modes.peak.inliers > AGREEING and modes.peak.noise < 1.5:
                self._journal.event("doubled", beacon)

    def _has_rival(self, beacon: Point) -> bool:
        """Whether another place explains the raw factors about as well, along the present path."""
        live = [factor for factor in self._raw(beacon) if not factor.components()]
        priors = [factor for factor in live if len(factor.variables) == 1]
        live = [factor for factor in live if len(factor.variables) > 1]
        if not live or self._is_surveyed(priors, live):
            return False
        self._closed.smoother.solve()
        factors = self._revived(beacon, live, widened=False) + live
        modes = self._search(beacon, factors, bending=False, priors=priors)
        peak, here = modes.peak, self._here(modes.peak)
        now, best = (np.abs(peak.problem.errors(x).errors[0]) < 3 for x in (here, peak.state[None]))
        # A beacon that was moved fits its old ranges here and its new ones there. A mirror image
        # fits both.
        if now.any() and best[now].mean() <= 0.8:
            return False
        # Its height and its offset let a beacon slide far without leaving its mode.
        body = peak.problem.bodies[0]
        slide = _SLIDE * here[0, 1] * bool(body.free) / (2 if body.rises else 1)
        return modes.beyond(slide) > _RIVAL or _is_far_from(peak, here, slide)

    def _has_new_rival(self, beacon: Point, record: _Record) -> bool:
        """The same, unless it was sought a moment ago: a fast radio is suspected at every step."""
        if self._closed.step - record.cleared < _NEARBY:
            return False
        record.cleared = self._closed.step
        return self._has_rival(beacon)

    def _is_surveyed(self, priors: list[Factor], factors: list[Factor]) -> bool:
        """Whether a prior is so narrow that no mirror image fits into it."""
        length = float(np.median([factor.length for factor in factors[-SEARCHED:]]))
        return any(p.rigid and p.covariance.trace() < (length / 50) ** 2 for p in priors)  # type: ignore[attr-defined]

    def _reopen(self, beacon: Point) -> None:
        """Take a beacon out of the Gaussian cliques, and let its raw factors speak again."""
        live, used = self._raw(beacon), self._records[beacon].used
        self._free(beacon, live, self._revived(beacon, live, widened=True))
        # Factors that are simply noisier than stated must not reopen it at every step.
        self._records[beacon] = _Record(next_suspicion=int(1.25 * used))
        self._journal.event("reopened", beacon)

    def _free(self, beacon: Point, factors: list[Factor], revived: Sequence[Factor] = ()) -> None:
        waiting = self._bundles.release(self._bundles.of(beacon))
        self._closed.retire(beacon, factors)
        self._closed.add_lone(beacon)
        self.forget(beacon)
        for factor in [*revived, *factors, *waiting]:
            if isinstance(factor, Range):
                factor.widen(0.0)
            self._bundles.hold(factor)

    def _investigate(self, beacon: Point, record: _Record) -> Mode | None:
        record.streak = [f for f in record.streak[-4 * SEARCHED :] if f in self._closed.smoother]
        if not record.streak:
            return None
        if noise_of(record.streak[0]) <= 0:
            # Gaussian factors bend the trajectory until they fit, so only taking them out tells.
            priors = [factor for factor in self._raw(beacon) if len(factor.variables) == 1]
            if not self._is_surveyed(priors, record.streak):
                self._reopen(beacon)
        elif self._mend(beacon):
            return None
        elif suspects := self.contradicting():
            return self._relocalize(suspects)
        elif self._has_new_rival(beacon, record):
            self._reopen(beacon)
        elif since := self._since_moved(beacon, record):
            self._free(beacon, since)
            self._journal.event("moved", beacon)
        return None

    def _mend(self, beacon: Point) -> bool:
        """Whether the calibration, the trajectory or a slip explains the latest misfits."""
        smoother, lately = self._closed.smoother, self._closed.step - _NEARBY
        nearby = {v: r for v, r in self._records.items() if r.last_used >= lately and r.streak}
        misfits = [f for record in nearby.values() for f in record.streak if f in smoother]
        own = self._records[beacon].streak
        again, self._mended = self._mended == self._closed.step, self._closed.step
        # A slip shows in all beacons at once, and a wall in one.
        if not again and (
            self._mender.explain(misfits)
            or (self.contradicting() and self._mender.explain_by_slip(misfits))
        ):
            mended = list(nearby.values())
        elif len(own) < len(misfits) and self._mender.explain(own):
            mended = [self._records[beacon]]
        else:
            mended = []
        for record in mended:
            record.streak = []
            record.fits.clear()
        return bool(mended)

    def _since_moved(self, beacon: Point, record: _Record) -> list[Factor]:
        """The factors that put a beacon in another place, if there are any."""
        if self._was_moved(beacon, record.streak):
            return record.streak
        earlier = [factor for factor in record.earlier if factor in self._closed.smoother]
        both = earlier + record.streak
        is_long = earlier and len(record.streak) >= _MOVED_RANGES
        return both if is_long and self._was_moved(beacon, both) else []

    def _was_moved(self, beacon: Point, streak: list[Factor]) -> bool:
        first, last = (
            self._closed.poses.get(Pose(f.variables[0]), 0) for f in (streak[0], streak[-1])
        )
        if len(streak) < _MOVED_RANGES or last - first < _MOVED_STEPS:
            return False
        modes = self._search(beacon, streak, bending=True)
        return _is_sure(modes) and bool(modes.peak.excludes(self._here(modes.peak))[0])

    def _relocalize(self, suspects: list[Point]) -> Mode | None:
        """If the latest ranges agree on another pose among the beacons, the robot is there."""
        closed, poses = self._closed, self._closed.poses
        streaks = ([f for f in self._records[b].streak if f in closed.smoother] for b in suspects)
        share = SEARCHED // len(suspects) + 1
        factors = [f for own in streaks for f in thin(closed, own[len(own) // 4 :], share)]
        factors.sort(key=lambda factor: poses.get(Pose(factor.variables[0]), 0))
        robot: set[Variable] = {v for f in factors for v in f.variables if isinstance(v, Pose)}
        subgraph = subgraph_of(
            closed,
            factors,
            lambda v: "robot" if v in robot else None,
            latents_for(factors),
            caution=self._caution,
        )
        modes, (body,) = ModeSearch(subgraph.problem), subgraph.problem.bodies
        if not _is_sure(modes):
            return None
        pivot = body.pose(
            modes.peak.state[subgraph.problem.columns[body]], closed.oriented(body.anchor)
        )
        state, newest = closed.smoother.state, next(reversed(poses))
        pose = se2.compose(pivot, se2.between(state[body.pivot], state[newest]))
        ring = (
            body.placing.ring(body.pivot, {v: state[v] for v in subgraph.variables})
            if body.placing
            else None
        )
        sigma = 3 * ring.sigma if ring else 1.0
        return Mode(1.0, pose, np.diag([sigma, sigma, 0.2, sigma][: len(pose)]) ** 2)


def _is_far_from(peak: Peak, here: Array, least: float) -> bool:
    """Outside the peak, and so far from it that a typical error differs by several sigmas."""
    problem, (body,) = peak.problem, peak.problem.bodies
    metres = np.array([here[0, 1] if body.polar else 1.0, 1.0])  # Of each coordinate.
    slope = np.median(np.linalg.norm(problem.jacobians(here)[0, :, :2] / metres, axis=1))
    places = body.pose(np.vstack([here, peak.state]), np.zeros(3))
    places = se2.position_of(places)
    far = math.dist(*places) > max(_APART / slope, least)
    return bool(far and peak.excludes(here)[0])


def _note_fit(record: _Record, factor: Factor, fits: bool) -> None:
    record.fits.append(fits)
    if record.streak and sum(record.fits) >= 0.8 * len(record.fits):
        if len(record.streak) >= _MOVED_RANGES:
            record.earlier = record.streak
        record.streak = []
    elif record.streak or not fits:
        record.streak.append(factor)


def _is_sure(modes: ModeSearch) -> bool:
    return (
        modes.unimodal and modes.peak.inliers > AGREEING and (modes.peak.gaussian or modes.compact)
    )
