"""Tests of linearised factors: a beacon may be in the wrong mode or moved, or the robot lost."""

import math
from collections.abc import Mapping, Sequence
from itertools import compress

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.auto.alternatives import Alternatives
from nfisam_ros.core.auto.bundles import Bundles
from nfisam_ros.core.auto.fit_record import MOVED_RANGES, MOVED_STEPS, FitRecord, Sighting
from nfisam_ros.core.auto.linearized import LinearizedGraph
from nfisam_ros.core.auto.prediction import Prediction
from nfisam_ros.core.auto.probation import Probation
from nfisam_ros.core.auto.review import Review
from nfisam_ros.core.auto.subgraph import SEARCHED
from nfisam_ros.core.factors import Factor, Range
from nfisam_ros.core.factors.base import Twins
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.hypotheses.base import AGREEING, MISFIT
from nfisam_ros.core.journal import Journal
from nfisam_ros.core.policy import Search
from nfisam_ros.core.results import Mode
from nfisam_ros.core.sampling.terms import CUSTOM, is_heavy_tailed, noise_of
from nfisam_ros.core.variables import BeaconVariable, Point, Pose, Variable

_SLIDE = 0.5  # The share of its range by which a beacon's estimate may drift.
_NEARBY = 10  # Steps within which beacons count as heard together.
_SHARED = 0.25  # The share of a beacon's ranges that must misfit before it is sought twice.


class Audit:
    """Tests each resolved beacon against its raw factors, priors included."""

    def __init__(
        self,
        linearized: LinearizedGraph,
        bundles: Bundles,
        review: Review,
        alternatives: Alternatives,
        probation: Probation,
        journal: Journal,
    ) -> None:
        self._linearized, self._bundles, self._review, self._alternatives = (
            linearized,
            bundles,
            review,
            alternatives,
        )
        self._sought_twice: dict[Point, int] = {}  # The step of each beacon's next such search.
        self._probation, self._journal = probation, journal
        self._records: dict[Point, FitRecord] = {}

    def review(
        self, predictions: Mapping[Factor, Prediction], searched_factors: Sequence[Factor]
    ) -> Mode | None:
        """Test the beacons of newly linearised factors if they misfit, or their factors doubled.

        Returns where the newest pose really is, if the robot has been carried away.
        """
        heard, spoken_for = dict[Point, FitRecord](), set(searched_factors)
        for factor in dict.fromkeys([*searched_factors, *predictions]):
            for beacon in (v for v in factor.variables if isinstance(v, Point)):
                record = heard[beacon] = self._records.setdefault(beacon, FitRecord())
                record.used, record.last_used = record.used + 1, self._linearized.step
                if factor in spoken_for:
                    record.next_audit, record.streak = 2 * record.used, []
                    record.fits.clear()
                elif noise_of(factor) != CUSTOM:
                    record.note(factor, float(np.abs(predictions[factor].innovations).max()))
        lost = None
        for beacon, record in heard.items():
            if beacon not in self._linearized.smoother.state:
                continue
            with self._journal.attempt(f"the audit of {beacon}"):
                if record.is_suspect():
                    if record.used >= record.next_suspicion:
                        record.next_suspicion = record.used + max(2, len(record.streak) // 4)
                        lost = self._investigate(beacon, record) or lost
                elif record.used >= record.next_audit:
                    record.next_audit = 2 * record.used
                    if self._alternatives.has_alternative(beacon):
                        self.reopen(beacon)
                    elif len(live := self._alternatives.raw(beacon)) > SEARCHED:
                        self._seek_twice(beacon, self._linearized.smoother.errors(live))
        return lost

    def review_drift(self) -> None:
        """Reopen the beacons that the estimate has carried far, since it may have flipped them.

        One that is out of reach gets no new factors to show that.
        """
        state = self._linearized.smoother.state
        links = {
            b: pose
            for b in self._records
            if isinstance(b, BeaconVariable) and (pose := state.linked(b))
        }
        if not links:
            return
        poses, beacons = (state.values(v).reshape(len(links), -1) for v in (links.values(), links))
        seen = se2.untransform(poses, beacons[:, :2])
        # An unknown height lets a beacon slide over its sphere in the plane as well.
        seen = se2.with_z(
            seen, beacons[:, -1] - poses[:, 3] if poses.shape[1] > 3 else beacons[:, 2]
        )
        for (beacon, pose), now in zip(links.items(), seen.tolist(), strict=True):
            record = self._records[beacon]
            if record.seen is None or record.seen.pose != pose:
                record.seen = self._sighting(beacon, pose, now)
            record.drift = math.dist(_place(pose, now, record.seen.stated), record.seen.place)
            if record.has_drifted(_SLIDE):
                with self._journal.attempt(f"the audit of {beacon}"):
                    self.reopen(beacon)

    def review_probation(self, *, final: bool = False) -> None:
        """Reopen the beacons whose height has become clear since they were linearised."""
        for beacon in self._probation.review(final=final):
            with self._journal.attempt(f"the audit of {beacon}"):
                self.reopen(beacon)

    def review_searches(self, searches: Sequence[Search]) -> None:
        """Look for a second place of each beacon whose search left many ranges unexplained."""
        for search in searches:
            points = {v for f in search.errors for v in f.variables if isinstance(v, Point)}
            if len(points) == 1 and len(search.errors) == SEARCHED:
                with self._journal.attempt("a search"):
                    self._seek_twice(points.pop(), search.errors)

    def contradicting(self) -> list[Point]:
        """The beacons that misfit, if they are most of those in reach: then it is the robot."""
        lately = self._linearized.step - _NEARBY
        nearby = [v for v, record in self._records.items() if record.last_used >= lately]
        suspects = [beacon for beacon in nearby if self._records[beacon].is_suspect()]
        return suspects if len(suspects) > max(1, len(nearby) / 2) else []

    def map_again(self, beacon: Point, factors: Sequence[Factor], event: str = "moved") -> None:
        """These factors are of another place than a beacon's older ones."""
        with self._linearized.atomic():
            self._free(beacon, list(factors))
        self._journal.event(event, beacon)

    def exchange(self, twins: Twins) -> None:
        """Follow factors that have been given another noise."""
        for record in self._records.values():
            record.streak = [twins.get(factor, factor) for factor in record.streak]
            record.earlier = [twins.get(factor, factor) for factor in record.earlier]

    def forget(self, beacon: Point) -> None:
        """Drop a beacon's record."""
        self._records.pop(beacon, None)
        self._alternatives.forget(beacon)
        self._probation.forget(beacon)

    def _sighting(self, beacon: Point, pose: Variable, seen: list[float]) -> Sighting:
        """Its range is the distance to its place, or a longer one that was read at that pose."""
        ranges = [f for f in self._linearized.smoother.factors_of[beacon] if isinstance(f, Range)]
        stated = float(ranges[0].heights[0]) if ranges else 0.0
        place = _place(pose, seen, stated)
        read = min((f.metres for f in ranges if f.pose == pose), default=0.0)
        return Sighting(pose, place, max(math.hypot(*place), read), stated)

    def _seek_twice(self, beacon: Point, errors: Mapping[Factor, Array]) -> None:
        """Report a beacon whose outliers agree on another place, and alternate with its inliers."""
        poses, step = self._linearized.poses, self._linearized.step
        ranges = [f for f in errors if f.variables[0] in poses and f.is_real]
        ranges.sort(key=lambda factor: poses[Pose(factor.variables[0])])
        off = np.array([abs(errors[factor][0]) > MISFIT for factor in ranges])
        alternate = len(off) and off.mean() > _SHARED and np.diff(off).mean() > _SHARED
        # A path that is blocked now and then reads long by the same amount.
        varying = alternate and np.std([errors[f][0] for f in compress(ranges, off)]) > MISFIT
        if varying and step >= self._sought_twice.get(beacon, 0):
            self._sought_twice[beacon] = step + step // 4
            modes = self._alternatives.search(beacon, list(compress(ranges, off)), bending=True)
            if modes.unimodal and modes.best.inliers > AGREEING and modes.best.noise < 1.5:
                self._journal.event("doubled", beacon)

    def _has_new_alternative(self, beacon: Point, record: FitRecord) -> bool:
        """Other modes are not sought again at once: a fast radio is suspected at every step."""
        if self._linearized.step - record.cleared < _NEARBY:
            return False
        record.cleared = self._linearized.step
        return self._alternatives.has_alternative(beacon)

    def reopen(self, beacon: Point) -> None:
        """Take a beacon out of the Gaussian cliques, and make its factors non-Gaussian again."""
        live, used = self._alternatives.raw(beacon), self._records.get(beacon, FitRecord()).used
        is_news = beacon not in self._probation
        with self._linearized.atomic():
            self._free(beacon, live, self._alternatives.revived(beacon, live, widened=True))
        if is_news:
            self._journal.event("reopened", beacon)
        # Factors that are simply noisier than stated must not reopen it at every step.
        self._records[beacon] = FitRecord(next_suspicion=int(1.25 * used))

    def _free(self, beacon: Point, factors: list[Factor], revived: Sequence[Factor] = ()) -> None:
        waiting = self._bundles.release(self._bundles.of(beacon))
        self._linearized.retire(beacon, factors)
        self._linearized.add_lone(beacon)
        self.forget(beacon)
        for factor in [*revived, *factors, *waiting]:
            self._bundles.hold(factor.widened(0.0) if isinstance(factor, Range) else factor)

    def _investigate(self, beacon: Point, record: FitRecord) -> Mode | None:
        record.streak = [
            f for f in record.streak[-4 * SEARCHED :] if f in self._linearized.smoother
        ]
        if not record.streak:
            return None
        if not is_heavy_tailed(record.streak[0]):
            # Gaussian factors bend the trajectory until they fit, so only taking them out tells.
            priors = [
                factor for factor in self._alternatives.raw(beacon) if len(factor.variables) == 1
            ]
            if not self._alternatives.has_mapped_beacon(priors, record.streak):
                self.reopen(beacon)
        elif self._mend(beacon):
            return None
        elif suspects := self.contradicting():
            return self._alternatives.relocalize([self._records[each].streak for each in suspects])
        elif self._has_new_alternative(beacon, record):
            self.reopen(beacon)
        elif (since := self._since_moved(beacon, record)) and record.has_drifted(_SLIDE / 2):
            self.reopen(beacon)  # It may be the estimate that has moved.
        elif since and self._alternatives.is_refuted(beacon, since):
            self.map_again(beacon, since)
        elif since and self._reads_short(since):  # Its earlier ranges may have been an echo's.
            self.map_again(beacon, since, "reopened")
        return None

    def _mend(self, beacon: Point) -> bool:
        """Whether a solve from raw factors explains its latest misfits."""
        self._review.explain(at_once=bool(self.contradicting()))
        smoother, lately = self._linearized.smoother, self._linearized.step - _NEARBY
        records = (r for r in self._records.values() if r.last_used >= lately and r.streak)
        for record in records:
            errors = smoother.errors(f for f in record.streak[-SEARCHED:] if f in smoother)
            if sum(abs(own[0]) < MISFIT for own in errors.values()) >= AGREEING * len(errors):
                record.streak = []
                record.fits.clear()
        return not self._records[beacon].streak

    def _reads_short(self, factors: Sequence[Factor]) -> bool:
        """Whether many are too short, which no wall explains."""
        errors = self._linearized.smoother.errors(factors).values()
        return sum(own[0] > MISFIT for own in errors) > _SHARED * len(errors)

    def _since_moved(self, beacon: Point, record: FitRecord) -> list[Factor]:
        """The factors that put a beacon in another place, if there are any."""
        if self._was_moved(beacon, record.streak):
            return record.streak
        earlier = [factor for factor in record.earlier if factor in self._linearized.smoother]
        both = earlier + record.streak
        is_long = earlier and len(record.streak) >= MOVED_RANGES
        return both if is_long and self._was_moved(beacon, both) else []

    def _was_moved(self, beacon: Point, streak: list[Factor]) -> bool:
        first, last = (
            self._linearized.poses.get(Pose(f.variables[0]), 0) for f in (streak[0], streak[-1])
        )
        if len(streak) < MOVED_RANGES or last - first < MOVED_STEPS:
            return False
        return self._alternatives.is_elsewhere(beacon, streak)


def _place(pose: Variable, seen: list[float], stated: float) -> list[float]:
    """In the plane, the last of `seen` is the square of a height, beyond that of the stated one."""
    return seen if pose.spatial else [*seen[:2], math.sqrt(max(seen[2] + stated**2, 0.0))]
