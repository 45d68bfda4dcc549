"""When a resolved beacon is tested again, and how it leaves the Gaussian cliques."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.auto.alternatives import Alternatives
from nfisam_ros.core.auto.clusters import Clusters
from nfisam_ros.core.auto.fit_record import FitRecord, Sighting
from nfisam_ros.core.auto.linearized import LinearizedGraph
from nfisam_ros.core.auto.prediction import Prediction
from nfisam_ros.core.auto.provisional import Provisional
from nfisam_ros.core.auto.review import Review
from nfisam_ros.core.auto.shared_ids import SharedIds
from nfisam_ros.core.auto.subgraph import SEARCHED
from nfisam_ros.core.factors import Factor, Range
from nfisam_ros.core.hypotheses.base import AGREEING, LATELY, MISFIT, is_most
from nfisam_ros.core.hypotheses.moved import Moved
from nfisam_ros.core.journal import Journal
from nfisam_ros.core.sampling.terms import CUSTOM, is_heavy_tailed, noise_of
from nfisam_ros.core.variables import BeaconVariable, Point, Variable


class Audit:
    """Tests each resolved beacon against its raw factors, priors included."""

    def __init__(
        self,
        linearized: LinearizedGraph,
        clusters: Clusters,
        review: Review,
        alternatives: Alternatives,
        provisional: Provisional,
        journal: Journal,
    ) -> None:
        self._linearized, self._clusters, self._review = linearized, clusters, review
        self._alternatives, self._provisional, self._journal = alternatives, provisional, journal
        self.shared_ids = SharedIds(linearized, alternatives, journal)
        self._records: dict[Point, FitRecord] = {}

    def review(
        self, predictions: Mapping[Factor, Prediction], searched_factors: Sequence[Factor]
    ) -> None:
        """Test the beacons of newly linearised factors if they misfit, or their factors doubled."""
        heard, spoken_for = dict[Point, FitRecord](), set(searched_factors)
        for factor in dict.fromkeys([*searched_factors, *predictions]):
            for beacon in (v for v in factor.variables if isinstance(v, Point)):
                record = heard[beacon] = self._records.setdefault(beacon, FitRecord())
                record.used, record.last_used = record.used + 1, self._linearized.step
                if factor in spoken_for:
                    record.next_audit = 2 * record.used
                    record.clear()
                elif noise_of(factor) != CUSTOM:
                    record.note(factor, float(np.abs(predictions[factor].innovations).max()))
        for beacon, record in heard.items():
            if beacon not in self._linearized.smoother.state:
                continue
            with self._journal.attempt(f"the audit of {beacon}"):
                if record.is_suspect():
                    if record.used >= record.next_suspicion:
                        record.next_suspicion = record.used + max(2, record.streak // 4)
                        self._investigate(beacon, record)
                elif record.used >= record.next_audit:
                    record.next_audit = 2 * record.used
                    if self._alternatives.has_alternative(beacon):
                        self.reopen(beacon)
                    elif len(live := self._alternatives.raw(beacon)) > SEARCHED:
                        self.shared_ids.test(beacon, self._linearized.smoother.errors(live))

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
            if record.seen.has_drifted(_place(pose, now, record.seen.stated)):
                with self._journal.attempt(f"the audit of {beacon}"):
                    self.reopen(beacon)

    def review_provisional(self, *, final: bool = False) -> None:
        """Resolve the provisional beacons that are due, or reopen them for their height."""
        for beacon in self._provisional.review(final=final):
            with self._journal.attempt(f"the audit of {beacon}"):
                self.reopen(beacon)

    def is_contradicted(self) -> bool:
        """Whether most beacons in reach misfit: then it is the robot."""
        nearby = self._in_reach().values()
        return bool(is_most(sum(record.is_suspect() for record in nearby), len(nearby)))

    def map_again(self, found: Moved) -> None:
        """Start a beacon afresh from its latest factors, unless all of them fit another place."""
        if self._alternatives.has_alternative(found.beacon):
            self.reopen(found.beacon)
            return
        with self._linearized.atomic():
            self._free(found.beacon, list(found.removed))
        self._journal.event("reopened" if found.was_echo else "moved", found.beacon)

    def forget(self, beacon: Point) -> None:
        """Drop a beacon's record."""
        self._records.pop(beacon, None)
        self._alternatives.forget(beacon)
        self._provisional.forget(beacon)

    def _sighting(self, beacon: Point, pose: Variable, seen: list[float]) -> Sighting:
        """Its range is the distance to its place, or a longer one that was read at that pose."""
        ranges = [f for f in self._linearized.smoother.factors_of[beacon] if isinstance(f, Range)]
        stated = float(ranges[0].heights[0]) if ranges else 0.0
        place = _place(pose, seen, stated)
        read = min((f.metres for f in ranges if f.pose == pose), default=0.0)
        return Sighting(pose, place, max(math.hypot(*place), read), stated)

    def _in_reach(self) -> dict[Point, FitRecord]:
        lately = self._linearized.step - LATELY
        return {v: record for v, record in self._records.items() if record.last_used >= lately}

    def reopen(self, beacon: Point) -> None:
        """Take a beacon out of the Gaussian cliques, and make its factors non-Gaussian again."""
        live, used = self._alternatives.raw(beacon), self._records.get(beacon, FitRecord()).used
        is_news = beacon not in self._provisional
        with self._linearized.atomic():
            self._free(beacon, live, self._alternatives.revived(beacon, live, inflated=True))
        if is_news:
            self._journal.event("reopened", beacon)
        # Factors that are simply noisier than stated must not reopen it at every step.
        self._records[beacon] = FitRecord(next_suspicion=int(1.25 * used))

    def _free(self, beacon: Point, factors: list[Factor], revived: Sequence[Factor] = ()) -> None:
        waiting = self._clusters.release(self._clusters.of(beacon))
        self._linearized.retire(beacon, factors)
        self._linearized.add_isolated(beacon)
        self.forget(beacon)
        for factor in [*revived, *factors, *waiting]:
            self._clusters.hold(factor.inflated(0.0) if isinstance(factor, Range) else factor)

    def _investigate(self, beacon: Point, record: FitRecord) -> None:
        """The hypotheses compete for its misfits. If none wins, it may be in the wrong mode."""
        priors, measured = self._alternatives.priors_and_measurements(beacon)
        step = self._linearized.step
        if not measured:
            return
        if not is_heavy_tailed(measured[-1]):
            # Gaussian factors bend the trajectory until they fit, so only taking them out tells.
            if not self._alternatives.has_mapped_beacon(priors, measured):
                self.reopen(beacon)
            return
        self._review.explain(at_once=self.is_contradicted())
        self._clear_explained()
        is_open = self._records.get(beacon) is record and record.streak
        # A fast radio is suspected at every step.
        if is_open and not self.is_contradicted() and step - record.cleared >= LATELY:
            record.cleared = step
            if self._alternatives.has_alternative(beacon):
                self.reopen(beacon)

    def _clear_explained(self) -> None:
        for beacon, record in self._in_reach().items():
            if record.streak:
                latest = self._alternatives.raw(beacon)[-min(record.streak, SEARCHED) :]
                errors = self._linearized.smoother.errors(latest).values()
                if sum(abs(own[0]) < MISFIT for own in errors) >= AGREEING * len(errors):
                    record.clear()


def _place(pose: Variable, seen: list[float], stated: float) -> list[float]:
    """In the plane, the last of `seen` is the square of a height, beyond that of the stated one."""
    return seen if pose.spatial else [*seen[:2], math.sqrt(max(seen[2] + stated**2, 0.0))]
