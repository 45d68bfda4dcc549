"""The segments of one run, and what is carried from each to the next."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.factors import AmbiguousRange, Factor
from nfisam_ros.core.factors.odometry import Odometry
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.policies import calibrates_all, finds_start
from nfisam_ros.core.policy import Effort, Report
from nfisam_ros.core.results import Mode
from nfisam_ros.frontend.batch import AttachedMeasurement, AttachedRange, Batch, Keyframe
from nfisam_ros.frontend.calibration.heights import HeightPriors
from nfisam_ros.frontend.calibration.learner import Learner
from nfisam_ros.frontend.live.trust import Check, Trust
from nfisam_ros.frontend.maps.alignment import loosened, moved
from nfisam_ros.frontend.maps.known import beacon_id, point
from nfisam_ros.frontend.maps.saved import SavedMap
from nfisam_ros.frontend.robot.further import Further
from nfisam_ros.frontend.robot.gate import Gate
from nfisam_ros.frontend.robot.georeference import Georeference
from nfisam_ros.frontend.robot.links import Links
from nfisam_ros.frontend.robot.parked import place_of
from nfisam_ros.frontend.robot.segment import Segment
from nfisam_ros.frontend.robot.standstill import Standstill
from nfisam_ros.frontend.robot.trail import Trail
from nfisam_ros.frontend.tally import Cause
from nfisam_ros.sensors.base import Measurement
from nfisam_ros.settings import Settings

ROUGH = np.diag([0.5, 0.5, 0.25, 0.5]) ** 2  # The covariance of a pose that a person has stated.


class BatchResult(NamedTuple):
    """What became of a batch."""

    report: Report
    ranges: dict[AmbiguousRange, AttachedRange]
    dropped: list[Cause]  # One for each of the other ranges.
    has_moved: bool  # Whether it brought odometry.
    misfitting: list[str]  # Beacons of a map that must not change, which have stopped fitting.
    measured: list[tuple[Measurement, Cause | None]]  # Each further one, and why it was dropped.
    checks: list[Check]  # Of those, each named by its sensor first.


class Session:
    """One run: its successive segments, with the noise, trajectory and trust that outlive each.

    It begins at `first`, with the `given` map and, if one is `stated`, a pose and covariance.
    """

    def __init__(
        self,
        settings: Settings,
        given: SavedMap,
        first: Keyframe,
        stated: tuple[Array, Array] | None,
        *,
        spatial: bool,
        georeferenced: float | None = None,
    ) -> None:
        self._settings, self.given, self._spatial = settings, given, spatial
        self._all_terms = calibrates_all(settings.mode)
        self.trail, self.links, self._gate = Trail(), Links(), Gate()
        self.trust = Trust()
        self.further, self.georeference = Further(settings), Georeference()
        # Whether the map frame is that of any fixes.
        self.in_site_frame = georeferenced is not None or bool(
            given.placed and (given.site or given.survey)
        )
        self._fixed = first.stamp if given.placed else georeferenced
        self._first_placed: float | None = None  # The stamp at which a beacon first was.
        self._has_learnt = False  # In the segments that have ended.
        self.learner = Learner(settings.range_sigma, tunable=self._all_terms)
        self._rise = 0.0  # While it is planar: a stated z, over the odometry's.
        self._fitted = -np.inf  # The stamp at which the flow cliques were last fitted.
        self.start(given, first, *(stated or (first.odometry, None)))
        self.trail.add(first)

    def here(self) -> Mode:
        """The newest keyframe's pose."""
        return self.segment.pose()

    @property
    def has_learnt(self) -> bool:
        """Whether its map holds more than the given one."""
        return self._has_learnt or self.segment.has_learnt

    @property
    def frame_fixed(self) -> float | None:
        """The stamp from which the map frame stays put."""
        if self.georeference.waiting:
            return None
        if self._fixed is not None:
            return self._fixed
        return self.segment.frame.fixed if self.segment.frame else self._first_placed

    def check(self, probes: Sequence[AttachedRange], now: float) -> None:
        """Hold the latest ranges against the pose. The solver learns nothing of it."""
        segment, probes = self.segment, [probe for probe in probes if probe.beacon]
        factors = self._probes(probes)
        errors, checks = segment.errors(list(factors.values())), []
        for i, probe in enumerate(probes):
            sigmas = -errors.get(factors[i], math.nan) if i in factors else math.nan
            metres = sigmas * factors[i].sigma if i in factors else math.nan
            checks.append(Check(probe.stamp, probe.beacon, metres, sigmas))
        self.trust.review(checks, now)

    def find_parked(self, probes: Sequence[AttachedRange]) -> bool:
        """Start again where these ranges are from, if the standing robot was carried there."""
        segment = self.segment
        ranges = list(self._probes(probes).values())
        found = place_of(segment, ranges, self._settings.seed)
        if found is not None and finds_start(self._settings.mode):
            # They tell the antenna's place. Only driving will tell the heading.
            pose, heading, lever = segment.in_frame(found), self.here().mean[2], ranges[-1].antenna
            pose[:3] = *(se2.transform(pose, lever) - se2.rotate(heading, lever)), heading
            self.start(self.end(), segment.newest, pose, None)
        return segment is not self.segment

    def _probes(self, probes: Sequence[AttachedRange]) -> dict[int, AmbiguousRange]:
        """The factors of those whose beacon is in the solver, by their numbers."""
        segment, sigma = self.segment, 1.0 if self._all_terms else self.learner.range_sigma()
        return {
            i: segment.range_to([segment.sensors.beacon(p.beacon)], p, sigma).tuned(
                self.learner.noise
            )
            for i, p in enumerate(probes)
            if point(p.beacon) in segment.heard and segment.is_placed()
        }

    def take(self, keyframes: Sequence[Keyframe], batch: Batch) -> BatchResult:
        """Hand the solver some further keyframes, and a batch's ranges."""
        factors: list[Factor] = []
        for keyframe in keyframes:
            if keyframe.motion is None:
                self._restart(keyframe)
            else:
                factors += self.segment.odometry(keyframe)
            self.trail.add(keyframe)
        segment, learner = self.segment, self.learner
        ranges, dropped = self._ranges(batch.ranges)
        fit = segment.newest.stamp >= self._fitted + self._settings.flow_period
        noise = learner.prepare(segment.policy, factors)
        factors = [factor.tuned(noise) for factor in factors]
        ranges = {factor.tuned(noise): reading for factor, reading in ranges.items()}
        for step in (factor for factor in factors if isinstance(factor, Odometry)):
            if spun := self._standstill.add_step(step, learner.range_noise.scatter()):
                segment.policy.suspect([each.end for each in spun])
        used = {f: reading for f, reading in ranges.items() if self._gate.admits(reading.beacon)}
        dropped += [Cause.MISFIT] * (len(ranges) - len(used))
        further, measured = self._further(batch.measurements)
        report = segment.update([*factors, *used, *further, *self._between(batch)], fit=fit)
        if checks := self.further.note(segment, report.innovations):
            self.trust.review(checks, checks[-1].stamp)
        if fit:
            self._fitted = segment.newest.stamp
        learner.note(used, report)
        if self._first_placed is None and (report.update.resolved or segment.surveyed):
            self._first_placed = segment.time
        misfitting = self._hold_map(ranges, report) if self._settings.localize_only else []
        return BatchResult(report, used, dropped, bool(factors), misfitting, measured, checks)

    def _hold_map(self, ranges: dict[AmbiguousRange, AttachedRange], report: Report) -> list[str]:
        """Leave out the beacons that misfit, and those that the solver would map again."""
        segment = self.segment
        errors = segment.errors(list(ranges)) if segment.is_placed() else {}
        heard = ((r.beacon, errors[f]) for f, r in ranges.items() if r.beacon and f in errors)
        for beacon in (*report.update.moved, *report.update.reopened):
            self._gate.exclude(beacon_id(beacon))
        return self._gate.review(heard, segment.newest.number)

    def move(self, motion: Array, sigmas: Array) -> None:
        """Go on in the frame of the fixes, from the map so far. Later ones correct the motion."""
        segment, (_, pose, covariance) = self.segment, self.here()
        pose, dim = se2.compose(motion, pose)[: len(pose)], len(pose)
        saved = loosened(moved(self.end(), motion), pose[:2], sigmas)
        self.trail.move(motion)
        self.in_site_frame, self._fixed = True, segment.time
        self.georeference.waiting.clear()
        self.start(
            saved, segment.newest, pose, covariance + (ROUGH + np.diag(sigmas**2))[:dim, :dim]
        )

    def switch_to_3d(self) -> None:
        """Go on in 3D, from the planar map."""
        segment, (_, pose, covariance) = self.segment, self.here()
        self.learner.range_noise.forget_places()
        saved, placed, self._spatial = self.end(), segment.is_placed(), True
        self.trail.switch_to_3d(z := segment.newest.vertical.z + self._rise)
        pose = np.append(pose, z)
        spatial = block_diag(covariance, 1e-8) if placed else None
        self.start(saved, segment.newest, pose, spatial, goes_on=placed)

    def end(self) -> SavedMap:
        """Finish the segment, and return its map. Another must start."""
        self.segment.finish()
        self.trail.freeze(self.segment.path(self.segment.policy.posterior(Effort.LIVE))[0])
        self._has_learnt, self._fixed = self.has_learnt, self.frame_fixed
        return self.segment.saved_map()

    def start(
        self,
        saved: SavedMap,
        first: Keyframe,
        pose: Array,
        covariance: Array | None,
        *,
        goes_on: bool = False,
    ) -> None:
        """Begin a segment. A pose without a z is on the map's floor."""
        dim = 3 + self._spatial
        if self._spatial:
            floor = pose[3] if len(pose) > 3 else first.vertical.z
            saved = HeightPriors(self._settings).in_space(saved, floor)
        elif len(pose) > 3:
            self._rise = pose[3] - first.vertical.z
        pose = np.append(pose, saved.floor or 0.0)[:dim]
        if covariance is not None:
            covariance = block_diag(covariance, ROUGH[3, 3])[:dim, :dim]
        self.learner.start()
        self.trust.restart()
        self._standstill = Standstill()
        self.links.offer_again(saved.placed)
        if covariance is None and self.in_site_frame and not saved.placed:
            covariance = ROUGH[:dim, :dim]
        self.segment = Segment(
            self._settings,
            saved,
            first,
            pose,
            covariance,
            goes_on=goes_on,
            in_site_frame=self.in_site_frame,
        )

    def _restart(self, first: Keyframe) -> None:
        """Begin again after a jump of the odometry."""
        _, pose, covariance = self.here()
        saved, dim = self.end(), len(pose)
        # Too few beacons cannot tell the pose. Then the robot is best taken to be where it was,
        # if that was known.
        search = len(saved.placed) >= dim - 1 or not self.segment.is_placed()
        search = search and finds_start(self._settings.mode)
        self.learner.range_noise.forget_places()
        self.start(saved, first, pose, None if search else covariance + ROUGH[:dim, :dim])

    def _ranges(
        self, readings: list[AttachedRange]
    ) -> tuple[dict[AmbiguousRange, AttachedRange], list[Cause]]:
        segment, noise = self.segment, self.learner.range_noise
        for reading in readings:
            place = segment.antenna(reading, segment.dead_reckoning[reading.keyframe]).tolist()
            noise.add_range(reading.beacon, place, reading.metres)
            if reading.beacon and self._all_terms:
                self._standstill.add_range((reading.beacon, reading.mount), place, reading.metres)
        # With the whole model, the learner gives each factor its sigma afterwards.
        sigma = self.learner.range_sigma() if readings and not self._all_terms else 1.0
        factors, dropped = dict[AmbiguousRange, AttachedRange](), list[Cause]()
        for reading in readings:
            beacon = segment.known.get(reading.beacon)
            if (
                reading.beacon
                and self._settings.localize_only
                and not (beacon and beacon.is_placed)
            ):
                dropped.append(Cause.NOT_IN_MAP)
            elif factor := segment.range(reading, sigma):
                factors[factor] = reading
            else:
                dropped.append(Cause.NO_ID)
        return factors, dropped

    def _further(
        self, measurements: list[AttachedMeasurement]
    ) -> tuple[list[Factor], list[tuple[Measurement, Cause | None]]]:
        """Their factors, and what became of each. Fixes first serve to find their frame."""
        factors, outcomes = list[Factor](), []
        for attached in measurements:
            cause = self.further.refusal(self.segment, attached) if self._all_terms else Cause.PAPER
            if (
                not cause
                and attached.measurement.sensor.is_in_site_frame
                and not self.in_site_frame
            ):
                if self._settings.localize_only:
                    cause = Cause.OTHER_FRAME
                else:
                    self.georeference.waiting.append(attached)
            elif not cause:
                factors += self.further.factors(self.segment, attached)
            outcomes.append((attached.measurement, cause))
        return factors, outcomes

    def _between(self, batch: Batch) -> list[Factor]:
        """The factors of the ranges between beacons that can be used now."""
        if self._settings.localize_only:
            return []
        segment = self.segment
        self.links.hear(reading.beacon for reading in batch.ranges)
        for robot in self.links.add(batch.links, self.given.beacons):
            segment.forget(robot)
        links = self.links.take(segment.known)
        return [segment.link(each, self.learner.range_sigma()) for each in links]
