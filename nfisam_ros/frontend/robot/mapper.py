"""Readings in, a map out: the front end and the solver, as the node and the replay use them."""

import time
from collections import deque
from collections.abc import Collection, Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.compiled import one_thread
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.journal import Journal
from nfisam_ros.core.policies import calibrates_all
from nfisam_ros.core.policy import Effort, Report
from nfisam_ros.core.results import Update
from nfisam_ros.errors import InputError
from nfisam_ros.frontend.batch import Batch, Keyframe
from nfisam_ros.frontend.calibration.heights import HeightPriors
from nfisam_ros.frontend.calibration.model import SensorModel
from nfisam_ros.frontend.intake.front_end import FrontEnd
from nfisam_ros.frontend.live import trust
from nfisam_ros.frontend.live.carrying import drift_of
from nfisam_ros.frontend.maps import known
from nfisam_ros.frontend.maps.saved import SavedMap
from nfisam_ros.frontend.maps.site import Site
from nfisam_ros.frontend.readings import Reading
from nfisam_ros.frontend.robot import estimates
from nfisam_ros.frontend.robot.height_uncertainty import HeightUncertainty
from nfisam_ros.frontend.robot.monitor import Monitor
from nfisam_ros.frontend.robot.past import Past
from nfisam_ros.frontend.robot.segment import Segment
from nfisam_ros.frontend.robot.session import ROUGH, BatchResult, Session
from nfisam_ros.frontend.robot.survey import SurveyCheck
from nfisam_ros.frontend.robot.trail import Trail
from nfisam_ros.frontend.snapshot import PoseEstimate, Residual, Snapshot
from nfisam_ros.frontend.updates import merged, merged_with_ids
from nfisam_ros.settings import Settings

_CHECK_SECONDS = 0.2  # Between checks of the pose against the latest ranges.
# Radians, one sigma, to which the fixes must tell the map's heading.
_ROUGH_TURN, _FINE_TURN = 0.15, 0.01
_CARRIED = "the robot has been carried away"
_PLANAR = "the odometry's z changes, but mode {} is planar, so the map will be wrong; use mode auto"


class Mapper:
    """Turns readings into a map, by feeding the front end's batches to the solver.

    Use it from one thread. The map depends on the readings alone, not on when it is updated.
    """

    def __init__(self, settings: Settings, saved: SavedMap | None = None) -> None:
        if settings.window == 1:
            # A range may belong to the keyframe before the newest.
            raise InputError("window is 1; give at least 2, or 0 to keep all keyframes")
        self.settings, self._given = settings, known.given(settings, saved)
        self._all_terms = calibrates_all(settings.mode)
        self._spatial = self._given.floor is not None or settings.dimensions == "3d"
        shaped = replace(settings, dimensions="3d") if self._spatial else settings
        self.front_end = FrontEnd(shaped, known.site_of(self._given))
        self._stated = (np.array(settings.initial_pose), ROUGH) if settings.initial_pose else None
        self._session: Session | None = None
        # Once fixes have placed the run: that stamp, and the first pose with its covariance.
        self._georeferenced: tuple[float, tuple[Array, Array]] | None = None
        self._monitor, self._survey = Monitor(settings), SurveyCheck(self._free_map)
        self._residuals: deque[Residual] = deque(maxlen=10_000)
        self._past, self._is_replaying = Past(), False
        self._has_forgotten, self._checked = False, 0.0
        self._estimate: PoseEstimate | None = None  # Until the solver changes.
        self._trusted: PoseEstimate | None = None  # The same, with the latest check.
        self._ended: deque[SavedMap] = deque(maxlen=10)

    def add(self, reading: Reading) -> None:
        """Take one reading. Bad data is counted and never raised."""
        self.front_end.add(reading)

    def update(self) -> Update | None:
        """Take in all that the front end has ready, and check the pose against the ranges."""
        batches = self.front_end.take()
        update = self._update(batches) if batches else None
        if abs(self.front_end.time - self._checked) >= _CHECK_SECONDS:
            self._check()
        return update

    @one_thread
    def finish(self) -> Update | None:
        """Stop waiting for late readings, and iterate to convergence. More readings may follow."""
        started, batches = time.perf_counter(), self.front_end.flush()
        records = [self._take(batch) for batch in batches]
        if session := self._session:
            self._review_noise(session, final=True)
            report = session.segment.finish()
            self._monitor.review(session.segment, report, session.trail)
            records.append(report.update)
        self._estimate = None
        self._check()
        return merged_with_ids(records, started) if records else None

    def pose(self) -> PoseEstimate | None:
        """The newest keyframe. It is the same object until anything in it changes."""
        if (session := self._session) is None:
            return None
        estimate = self._estimate or self._estimated(session)
        distrust = estimate.distrust or session.trust.distrust
        if self._estimate is None or self._trusted is None or self._trusted.distrust != distrust:
            self._estimate, self._trusted = estimate, estimate._replace(distrust=distrust)
        return self._trusted

    @one_thread
    def snapshot(
        self, samples: int = 0, recent: int | None = None, *, rough: bool = False
    ) -> Snapshot:
        """The map, with joint samples of the beacons and of all poses or the `recent` last ones.

        Those that are `rough` are not refined, whatever the settings say.
        """
        session, settings = self._session, self.settings
        counts = self.front_end.odometry_counts(), self.front_end.range_counts()
        if session is None:
            beacons = {name: estimates.as_beacon(b) for name, b in self._shown().beacons.items()}
            calibration = SensorModel(settings, self._given, all_terms=self._all_terms).priors
            return Snapshot(None, Trail().trajectory({}), beacons, {}, calibration, (), *counts)
        segment = session.segment
        effort = Effort.FINAL if samples and recent is None else Effort.LIVE
        posterior = segment.policy.posterior(effort)
        refine = settings.refine and not rough
        draw = partial(segment.frame.samples, posterior) if segment.frame else posterior.sample
        drawn = draw(samples, refine=refine, recent=recent) if samples else {}
        heights, (path, motion) = self._height_uncertainty(segment), segment.path(posterior)
        noise = estimates.noise(settings, session.learner.noise)
        noise |= {f"{name}_sigma": sigma for name, sigma in session.further.sigmas.items()}
        snapshot = Snapshot(
            self.pose(),
            session.trail.trajectory(path),
            heights.beacons(estimates.beacons(segment, posterior, motion, self._monitor.doubled)),
            heights.samples(estimates.samples(drawn)),
            segment.sensors.shared_terms(posterior),
            estimates.associations(posterior),
            *counts,
            segment.sensors.beacon_terms(posterior),
            noise if self._all_terms else {},
            self.front_end.between_counts(),
            session.trust.fits(),
            self.front_end.measurements.counts(),
            self._site,
        )
        if settings.localize_only:  # The solver keeps them variable, for the pose's covariance.
            held = segment.saved.beacons
            snapshot = replace(
                snapshot,
                beacons={name: estimates.as_beacon(beacon) for name, beacon in held.items()},
                samples=estimates.as_saved(snapshot.samples, segment.saved),
                beacon_terms={name: beacon.terms for name, beacon in held.items()},
            )
        for text in segment.policy.failures():
            self._monitor.warn("fit", text)
        return snapshot

    @one_thread
    def saved_map(self) -> SavedMap:
        """All that a later run needs."""
        if self._segment is None or self._survey.refuted or self.settings.localize_only:
            return self._given
        saved = self._segment.saved_map()
        doubled = {
            name: replace(saved.beacons[name], resolved=False, level=None)
            for name in self._monitor.doubled.keys() & saved.beacons.keys()
        }
        return replace(saved, beacons=saved.beacons | doubled, site=self._site).rescaled({})

    @property
    def has_learnt(self) -> bool:
        """Whether the `saved_map` holds anything that the one at the start did not."""
        driven = self._session is not None and self._session.has_learnt and not self._survey.refuted
        return (driven or self._has_forgotten) and not self.settings.localize_only

    def take_ended_maps(self) -> list[SavedMap]:
        """Those that were given up since the last call, because a bag looped."""
        ended = list(self._ended)
        self._ended.clear()
        return ended

    @one_thread
    def forget(self, beacon: str) -> bool:
        """Drop a beacon, and say whether there was one. It starts afresh if it is heard again."""
        found, self._given = beacon in self._given.beacons, self._given.without([beacon])
        self.front_end.forget(beacon)
        self._monitor.forget(beacon)
        self._past.forget(beacon)
        self._survey = SurveyCheck(self._free_map)
        if self._session:
            self._session.given = self._session.given.without([beacon])
            self._session.links.forget(beacon)
            self._session.trust.forget(beacon)
            found = self._session.segment.forget(beacon)
        self._has_forgotten, self._estimate = self._has_forgotten or found, None
        return found

    @one_thread
    def set_pose(self, pose: Array, covariance: Array) -> None:
        """State where the robot is now. An unusable covariance is replaced by a rough one.

        In 3D, a pose without a z keeps the present one.
        """
        pose, covariance = np.array(pose, float), np.array(covariance, float)
        if not _is_usable(covariance):
            covariance = covariance[:3, :3] if _is_usable(covariance[:3, :3]) else ROUGH
        if batches := self.front_end.flush():
            self._update(batches)
        if session := self._session:
            self._past.end()
            self._estimate = None
            pose = np.append(pose, session.here().mean[len(pose) :])
            session.start(session.end(), session.segment.newest, pose, covariance)
        else:
            self._stated = pose, covariance

    @one_thread
    def adopt(self, saved: SavedMap) -> None:
        """Go on among the beacons of a newer map, in the same frame and dimensions."""
        self._given, self._survey = known.given(self.settings, saved), SurveyCheck(self._free_map)
        self._past.end()
        if session := self._session:
            (_, pose, covariance), dim = session.here(), session.segment.here.dim
            prior = covariance + ROUGH[:dim, :dim] / 25 if session.segment.is_placed() else None
            session.end()
            session.given, self._estimate = self._given, None
            session.start(self._given, session.segment.newest, pose, prior)

    def take_warnings(self) -> list[str]:
        """The warnings since the last call, limited in rate."""
        return self.front_end.take_warnings() + self._monitor.warnings.take()

    def take_residuals(self) -> list[Residual]:
        """The ranges since the last call, each against the map as it was just before."""
        residuals = list(self._residuals)
        self._residuals.clear()
        return residuals

    @property
    def session(self) -> Session | None:
        """The run so far, from its first keyframe on."""
        return self._session

    @property
    def doubled(self) -> Collection[str]:
        """The beacons that answer from two places."""
        return self._monitor.doubled

    @property
    def _segment(self) -> Segment | None:
        return self._session.segment if self._session else None

    @property
    def _site(self) -> Site | None:
        """That of the fixes, if the map is in their frame."""
        is_used = (
            self.front_end.measurements.counts() and self._session and self._session.in_site_frame
        )
        return self._given.site or (self.front_end.measurements.site if is_used else None)

    def _shown(self) -> SavedMap:
        """The given map, in the run's dimensions."""
        return (
            HeightPriors(self.settings).in_space(self._given, 0.0) if self._spatial else self._given
        )

    @one_thread
    def _estimated(self, session: Session) -> PoseEstimate:
        segment, settings = session.segment, self.settings
        keyframe, (_, mean, covariance) = segment.newest, segment.pose()
        distrust = trust.REFUTED if self._survey.refuted else ""
        distrust = distrust or trust.AMBIGUOUS * (not segment.is_placed())
        distrust = distrust or trust.MISFIT * segment.policy.is_contradicted()
        terms = segment.sensors.shared_terms(segment.policy.posterior(Effort.GAUSSIAN))
        estimate = PoseEstimate(
            keyframe.stamp,
            mean,
            covariance,
            se2.compose(mean, se2.inverse(keyframe.odometry)),
            not distrust,
            distrust or trust.UNFIXED * (session.frame_fixed is None),
            drift_of(estimates.noise(settings, session.learner.noise), terms),
            session.frame_fixed,
        )
        return self._height_uncertainty(segment).pose(estimate)

    def _check(self) -> None:
        self._checked, probes = self.front_end.time, self.front_end.take_probes()
        if self._session:
            self._session.check(probes, self._checked)

    def _height_uncertainty(self, segment: Segment) -> HeightUncertainty:
        return HeightUncertainty(self.settings, self._given, segment.sensors)

    @one_thread
    def _update(self, batches: list[Batch]) -> Update:
        started = time.perf_counter()
        return merged_with_ids([self._take(batch) for batch in batches], started)

    def _take(self, batch: Batch) -> Update:
        started, records, self._estimate = time.perf_counter(), [], None
        if batch.restart == "time":
            self._ended += [self.saved_map()] * self.has_learnt
            self._past, self._session, self._georeferenced = Past(), None, None
        if self._all_terms and batch.spatial != self._spatial:
            records = self._change_dimensions()
        self._past.add(batch)
        record = self._use(batch)
        if batch.measurements and self._session and self._session.georeference.waiting:
            records += self._align_to_fixes(self._session)
        if batch.spatial and not self._all_terms:
            self._monitor.once("planar", _PLANAR.format(self.settings.mode))
        return merged([*records, record], started) if records else record

    def _change_dimensions(self) -> list[Update]:
        """Do the run again if it is young. Else go on from its map."""
        session, self._spatial = self._session, not self._spatial
        if session and self._past.batches is not None:
            records = self._replay_batches(self._past.batches)
            if self._segment and self._segment.frame and session.segment.frame:
                self._segment.frame.adopt(session.segment.frame, self._segment.heard)
            return records
        if session and self._spatial:
            session.switch_to_3d()
        elif session:  # Its z was never a height, so its map is worthless.
            self._begin(session.segment.newest.planar())
        return []

    def _align_to_fixes(self, session: Session) -> list[Update]:
        """Go into the fixes' frame once it is known. A young run is done again, and needs less."""
        batches = None if self._given.placed else self._past.batches
        found = session.georeference.motion(session.segment, _ROUGH_TURN if batches else _FINE_TURN)
        if found is None:
            return []
        motion, metres = found
        if not batches:
            self._past.end()
            session.move(motion, np.array([metres, metres, 5 * _FINE_TURN, metres]))
            return []
        path = session.segment.path(session.segment.policy.posterior(Effort.GAUSSIAN))[0]
        start = session.trail.trajectory(path).poses[0]
        sigmas = 2 * np.array([metres, metres, _ROUGH_TURN, metres])
        stated = (
            se2.compose(motion, start)[: len(start)],
            np.diag(sigmas**2)[: len(start), : len(start)],
        )
        self._georeferenced = session.segment.time, stated
        return self._replay_batches(batches)

    def _replay_batches(self, batches: list[Batch]) -> list[Update]:
        """Do the run again. What it has counted and warned of stays."""
        unread, self._session, self._is_replaying = self._monitor.warnings, None, True
        self._survey, residuals = SurveyCheck(self._free_map), self._residuals.copy()
        records = [self._use(batch) for batch in batches]
        self._monitor.warnings, self._residuals, self._is_replaying = unread, residuals, False
        return records

    def _begin(self, first: Keyframe) -> Session:
        """Start the run, or start it afresh."""
        settings, self._monitor = self.settings, Monitor(self.settings)
        stamp, stated = self._georeferenced or (None, self._stated)
        self._session = Session(
            settings, self._given, first, stated, spatial=self._spatial, georeferenced=stamp
        )
        return self._session

    def _use(self, batch: Batch) -> Update:
        keyframes = batch.keyframes if self._session else batch.keyframes[1:]
        session = self._session or self._begin(batch.keyframes[0])
        result = session.take(keyframes, batch)
        segment, report = session.segment, result.report
        self._count(result)
        self._residuals += estimates.residuals(segment, result.ranges, report.innovations)
        if self._check_survey(session, batch, report):
            return replace(report.update, moved=())
        self._monitor.name_misfits(result.misfitting)
        if self.settings.localize_only and (report.update.moved or report.update.reopened):
            _, last, covariance = session.here()
            wider = covariance + ROUGH[: len(last), : len(last)]
            session.start(session.end(), segment.newest, last, wider)
            return replace(report.update, moved=(), reopened=())
        self._monitor.review(segment, report, session.trail)
        if session.learner.is_due(report) and not report.lost:
            self._review_noise(session)
        if result.has_moved and segment.newest.number % 1000 == 0:
            session.trail.prune(segment.policy.posterior(Effort.KEPT).path())
        self._relocalize(session, batch, report)
        return report.update

    def _count(self, result: BatchResult) -> None:
        if not self._is_replaying:
            for cause in result.dropped:
                self.front_end.discard(cause)
            for measurement, why in result.measured:
                self.front_end.tally(measurement).settle(why)
            for check in result.checks:
                self.front_end.measurements.note_error(check.beacon.split()[0], check.sigmas)

    def _check_survey(self, session: Session, batch: Batch, report: Report) -> bool:
        """Whether known beacons misfit, so that the pose is sought again. They stay as given."""
        segment, alarm = session.segment, bool(report.lost or report.slips or report.update.moved)
        if self._all_terms and (fault := self._survey.review(self._given, segment, batch, alarm)):
            text = f"{fault}. They stay as given, and the pose is not localised"
            self._monitor.warnings.add(text)
        if restarts := bool(alarm and self._survey.refuted):
            last = session.here().mean
            session.end()
            session.start(self._given, segment.newest, last, None)
        return restarts

    def _relocalize(self, session: Session, batch: Batch, report: Report) -> None:
        """Go on from where a robot that was carried away has been found."""
        if lost := report.lost:
            # Known beacons that are wrong would look the same.
            fault = "the ranges put the robot elsewhere" if self._survey.is_undecided else _CARRIED
            self._monitor.warn("lost", f"{fault}; its pose was found again")
            found, newest = session.segment.in_frame(lost.mean), session.segment.newest
            session.start(session.end(), newest, found, lost.covariance)
        elif batch.displaced and session.find_parked(batch.displaced):
            self._monitor.warn("lost", f"{_CARRIED} while it stood; its place was found again")

    def _free_map(self, batches: Iterable[Batch]) -> dict[str, Array]:
        """The beacons that some batches resolve with none known."""
        free = replace(self.settings, surveyed_beacons=(), initial_pose=(), localize_only=False)
        twin = Mapper(replace(free, dimensions="3d" if self._spatial else "2d"))
        for batch in batches:
            twin._use(batch)
        found = twin._segment.policy.guesses(list(twin._segment.heard)) if twin._segment else {}
        return {known.beacon_id(point): place[:2] for point, place in found.items()}

    def _review_noise(self, session: Session, *, final: bool = False) -> None:
        if self._all_terms:
            journal = Journal()
            with journal.attempt("the review of the noise"):
                session.learner.review(session.segment.policy)
                self._monitor.review_sensors(session.segment, session.learner, final=final)
            for text in journal.warnings:
                self._monitor.warn("fit", text)


def _is_usable(covariance: Array) -> bool:
    return bool(np.isfinite(covariance).all() and np.linalg.eigvalsh(covariance)[0] > 0)
