"""Readings in, a map out: the front end and the solver, as the node and the replay use them."""

import math
import time
from collections import deque
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from nfisam_ros.core.compiled import one_thread
from nfisam_ros.core.factors import AmbiguousRange, Factor
from nfisam_ros.core.factors.odometry import Odometry
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.journal import Journal
from nfisam_ros.core.policy import Effort
from nfisam_ros.core.results import Update
from nfisam_ros.core.solver import calibrates_all, finds_start
from nfisam_ros.errors import InputError
from nfisam_ros.frontend import estimates, known
from nfisam_ros.frontend.batch import AttachedRange, Batch, Keyframe
from nfisam_ros.frontend.front_end import FrontEnd
from nfisam_ros.frontend.heights import Heights
from nfisam_ros.frontend.learner import Learner
from nfisam_ros.frontend.ledger import Cause
from nfisam_ros.frontend.links import Links
from nfisam_ros.frontend.past import Past
from nfisam_ros.frontend.readings import Reading
from nfisam_ros.frontend.sensors import Sensors
from nfisam_ros.frontend.snapshot import PoseEstimate, Residual, SavedMap, Snapshot
from nfisam_ros.frontend.standstill import Standstill
from nfisam_ros.frontend.stretch import Stretch
from nfisam_ros.frontend.survey import SurveyCheck
from nfisam_ros.frontend.trail import Trail
from nfisam_ros.frontend.watch import Watch
from nfisam_ros.settings import Settings

_CARRIED = "the robot has been carried away"
_PLANAR = "the odometry's z changes, but mode {} is planar, so the map will be wrong; use mode auto"
_ROUGH = np.diag([0.5, 0.5, 0.25, 0.5]) ** 2  # The covariance of a pose that a person has stated.


class Mapper:
    """Use it from one thread. The map depends on the readings alone, not on when it is updated."""

    def __init__(self, settings: Settings, saved: SavedMap | None = None) -> None:
        if settings.window == 1:
            # A range may belong to the keyframe before the newest.
            raise InputError("window is 1; give at least 2, or 0 to keep all keyframes")
        self._settings, self._given = settings, known.given(settings, saved)
        self._whole = calibrates_all(settings.mode)  # Whether it has the whole sensor model.
        self._spatial = self._given.floor is not None or settings.dimensions == "3d"
        self.front_end = FrontEnd(replace(settings, dimensions="3d") if self._spatial else settings)
        self._stated = (np.array(settings.initial_pose), _ROUGH) if settings.initial_pose else None
        self._stretch: Stretch | None = None
        self._trail, self._watch, self._links = Trail(), Watch(settings), Links()
        self._learner = Learner(settings.range_sigma, tunable=self._whole)
        self._standstill = Standstill()
        self._survey = SurveyCheck(self._free_map)
        self._residuals: deque[Residual] = deque(maxlen=10_000)
        self._flow_stamp = -math.inf
        self._past, self._is_retaking = Past(), False

    def add(self, reading: Reading) -> None:
        """Take one reading. Bad data is counted and never raised."""
        self.front_end.add(reading)

    def update(self) -> Update | None:
        """Take in all that the front end has ready."""
        batches = self.front_end.take()
        return self._update(batches) if batches else None

    @one_thread
    def finish(self) -> Update | None:
        """Stop waiting for late readings, and iterate to convergence. More readings may follow."""
        started, batches = time.perf_counter(), self.front_end.flush()
        records = [self._take(batch) for batch in batches]
        if self._stretch:
            self._review_noise(self._stretch, final=True)
            report = self._stretch.finish()
            self._watch.review(self._stretch, report, self._trail)
            records.append(report.update)
        return _joined(records, started) if records else None

    @one_thread
    def pose(self) -> PoseEstimate | None:
        """The newest keyframe, with the flow cliques as they were last fitted."""
        if (stretch := self._stretch) is None:
            return None
        return estimates.pose(stretch, stretch.policy.posterior(Effort.KEPT), self._survey.refuted)

    @one_thread
    def snapshot(self, samples: int = 0, recent: int | None = None) -> Snapshot:
        """The map, with joint samples of the beacons and of all poses or the `recent` last ones."""
        stretch, refine = self._stretch, self._settings.refine
        counts = self.front_end.odometry_counts(), self.front_end.range_counts()
        if stretch is None:
            given = self._shaped(self._given, 0.0)
            beacons = {name: estimates.as_beacon(b) for name, b in given.beacons.items()}
            calibration = Sensors(self._settings, self._given, whole=self._whole).priors
            return Snapshot(None, self._trail.trajectory({}), beacons, {}, calibration, (), *counts)
        posterior = stretch.policy.posterior(
            Effort.FINAL if samples and recent is None else Effort.LIVE
        )
        drawn = posterior.sample(samples, refine=refine, recent=recent) if samples else {}
        snapshot = Snapshot(
            estimates.pose(stretch, posterior, self._survey.refuted),
            self._trail.trajectory(posterior.path()),
            estimates.beacons(stretch, posterior, self._watch.doubled),
            estimates.samples(drawn),
            stretch.sensors.shared_terms(posterior),
            estimates.associations(posterior),
            *counts,
            stretch.sensors.beacon_terms(posterior),
            estimates.noise(self._settings, self._learner.noise) if self._whole else {},
            self.front_end.between_counts(),
        )
        for text in stretch.policy.failures():
            self._watch.warn("fit", text)
        return snapshot

    @one_thread
    def saved_map(self) -> SavedMap:
        """All that a later run needs."""
        if self._stretch is None or self._survey.refuted:
            return self._given if self._given.floor is None else self._shaped(self._given, 0.0)
        saved = self._stretch.saved_map()
        for name in self._watch.doubled.keys() & saved.beacons.keys():
            saved.beacons[name] = replace(saved.beacons[name], resolved=False, level=None)
        return saved

    @one_thread
    def forget(self, beacon: str) -> bool:
        """Drop a beacon, and say whether there was one. It starts afresh if it is heard again."""
        found = self._given.beacons.pop(beacon, None) is not None
        self.front_end.forget(beacon)
        self._watch.forget(beacon)
        self._links.forget(beacon)
        self._past.forget(beacon)
        self._survey = SurveyCheck(self._free_map)
        return self._stretch.forget(beacon) if self._stretch else found

    @one_thread
    def set_pose(self, pose: Array, covariance: Array) -> None:
        """State where the robot is now. An unusable covariance is replaced by a rough one.

        In 3D, a pose without a z keeps the present one.
        """
        pose, covariance = np.array(pose, float), np.array(covariance, float)
        if not _is_usable(covariance):
            covariance = covariance[:3, :3] if _is_usable(covariance[:3, :3]) else _ROUGH
        if batches := self.front_end.flush():
            self._update(batches)
        if (now := self.pose()) is None or self._stretch is None:
            self._stated = pose, covariance
        else:
            self._past.end()
            self._start(
                self._end(),
                self._stretch.newest,
                np.append(pose, now.pose[len(pose) :]),
                covariance,
            )

    def take_warnings(self) -> list[str]:
        """The warnings since the last call, limited in rate."""
        return self.front_end.take_warnings() + self._watch.warnings.take()

    def take_residuals(self) -> list[Residual]:
        """The ranges since the last call, each against the map as it was just before."""
        residuals = list(self._residuals)
        self._residuals.clear()
        return residuals

    @one_thread
    def _update(self, batches: list[Batch]) -> Update:
        started = time.perf_counter()
        return _joined([self._take(batch) for batch in batches], started)

    def _take(self, batch: Batch) -> Update:
        started, records = time.perf_counter(), []
        if batch.restart == "time":
            self._past, self._stretch = Past(), None
        if self._whole and batch.spatial != self._spatial:
            records = self._change_dimensions()
        self._past.add(batch)
        record = self._use(batch)
        if batch.spatial and not self._whole:
            self._watch.once("planar", _PLANAR.format(self._settings.mode))
        return _merged([*records, record], started) if records else record

    def _change_dimensions(self) -> list[Update]:
        """Do the run again if it is young. Else go on from its map."""
        before, stretch, self._spatial = self.pose(), self._stretch, not self._spatial
        if before is None or stretch is None:
            return []
        if self._past.batches is not None:
            unread, self._stretch, self._is_retaking = self._watch.warnings, None, True
            self._survey, residuals = SurveyCheck(self._free_map), self._residuals.copy()
            records = [self._use(batch) for batch in self._past.batches]
            self._watch.warnings, self._residuals, self._is_retaking = unread, residuals, False
            return records
        self._learner.range_noise.forget_places()
        if self._spatial:
            saved, z = self._end(), stretch.newest.vertical.z
            self._trail.lift(z)
            covariance = block_diag(before.covariance, 1e-8) if stretch.is_placed() else None
            self._start(saved, stretch.newest, before.pose, covariance, goes_on=stretch.is_placed())
        else:  # Its z was never a height, so its map is worthless.
            self._stretch = None
            self._restart(stretch.newest.planar())
        return []

    def _use(self, batch: Batch) -> Update:
        factors: list[Factor] = []
        for keyframe in batch.keyframes:
            if keyframe.motion is None or self._stretch is None:
                self._restart(keyframe)
            else:
                factors += self._stretch.odometry(keyframe)
            self._trail.add(keyframe)
        stretch = self._stretch
        assert stretch is not None
        ranges = self._ranges(stretch, batch.ranges)
        fit = stretch.newest.stamp >= self._flow_stamp + self._settings.flow_period
        self._learner.prepare(stretch.policy, [*factors, *ranges])
        for step in (factor for factor in factors if isinstance(factor, Odometry)):
            if spun := self._standstill.add_step(step, self._learner.range_noise.scatter()):
                stretch.policy.suspect(spun)
        report = stretch.update([*factors, *ranges, *self._between(stretch, batch)], fit=fit)
        if fit:
            self._flow_stamp = stretch.newest.stamp
        self._residuals += estimates.residuals(stretch, ranges, report.innovations)
        self._learner.note(ranges, report)
        alarm = bool(report.lost or report.slips or report.update.moved)
        if self._whole and (cause := self._survey.review(self._given, stretch, batch, alarm)):
            self._watch.warnings.add(f"{cause}. They stay as given, and the pose is not localised")
        if alarm and self._survey.refuted:
            # What is known stays as it was given, and the pose is sought again.
            last = stretch.policy.posterior(Effort.KEPT).pose(stretch.here).mean
            self._end()
            self._start(self._given, stretch.newest, last, None)
            return replace(report.update, moved=())
        self._watch.review(stretch, report, self._trail)
        if self._learner.is_due(report) and not report.lost:
            self._review_noise(stretch)
        if factors and stretch.newest.number % 1000 == 0:
            self._trail.prune(stretch.policy.posterior(Effort.KEPT).path())
        if lost := report.lost:
            # Known beacons that are wrong would look the same.
            cause = "the ranges put the robot elsewhere" if self._survey.is_undecided else _CARRIED
            self._watch.warn("lost", f"{cause}; its pose was found again")
            self._start(self._end(), stretch.newest, lost.mean, lost.covariance)
        return report.update

    def _free_map(self, batches: Iterable[Batch]) -> dict[str, Array]:
        """The beacons that some batches resolve with none known."""
        free = replace(self._settings, surveyed_beacons=(), initial_pose=(), localize_only=False)
        twin = Mapper(replace(free, dimensions="3d" if self._spatial else "2d"))
        twin._flow_stamp = math.inf
        for batch in batches:
            twin._use(batch)
        found = twin._stretch.policy.guesses(list(twin._stretch.heard)) if twin._stretch else {}
        return {known.beacon_id(point): place[:2] for point, place in found.items()}

    def _review_noise(self, stretch: Stretch, *, final: bool = False) -> None:
        if self._whole:
            journal = Journal()
            with journal.attempt("the review of the noise"):
                self._learner.review(stretch.policy)
                self._watch.review_sensors(stretch, self._learner, final=final)
            for text in journal.warnings:
                self._watch.warn("fit", text)

    def _ranges(
        self, stretch: Stretch, readings: list[AttachedRange]
    ) -> dict[AmbiguousRange, AttachedRange]:
        noise, factors = self._learner.range_noise, dict[AmbiguousRange, AttachedRange]()
        for reading in readings:
            place = stretch.antenna(reading, stretch.dead_reckoning[reading.keyframe]).tolist()
            noise.add_range(reading.beacon, place, reading.metres)
            if reading.beacon and self._whole:
                self._standstill.add_range((reading.beacon, reading.mount), place, reading.metres)
        # With the whole model, the learner gives each factor its sigma afterwards.
        sigma = self._learner.range_sigma() if readings and not self._whole else 1.0
        for reading in readings:
            unknown = reading.beacon and reading.beacon not in stretch.known
            if unknown and self._settings.localize_only:
                self._discard(Cause.NOT_IN_MAP)
            elif factor := stretch.range(reading, sigma):
                factors[factor] = reading
            else:
                self._discard(Cause.NO_ID)
        return factors

    def _discard(self, cause: Cause) -> None:
        if not self._is_retaking:
            self.front_end.discard(cause)

    def _between(self, stretch: Stretch, batch: Batch) -> list[Factor]:
        """The factors of the ranges between beacons that can be used now."""
        self._links.hear(reading.beacon for reading in batch.ranges)
        for robot in self._links.add(batch.links, self._given.beacons):
            stretch.forget(robot)
        links = self._links.take(stretch.known, only_known=self._settings.localize_only)
        return [stretch.link(each, self._learner.range_sigma()) for each in links]

    def _restart(self, first: Keyframe) -> None:
        """Begin at the first keyframe of the run, of a looped bag, or after an odometry jump."""
        before = self.pose()
        if before is None:
            self._trail, self._watch, self._links = Trail(), Watch(self._settings), Links()
            self._learner = Learner(self._settings.range_sigma, tunable=self._whole)
            self._flow_stamp = -math.inf
            self._start(self._given, first, *(self._stated or (first.odometry, None)))
            return
        assert self._stretch is not None
        saved, dim = self._end(), len(before.pose)
        # Too few beacons cannot tell the pose. Then the robot is best taken to be where it was,
        # if that was known.
        search = known.count_placed(saved.beacons) >= dim - 1 or not self._stretch.is_placed()
        search = search and finds_start(self._settings.mode)
        self._learner.range_noise.forget_places()
        doubt = None if search else before.covariance + _ROUGH[:dim, :dim]
        self._start(saved, first, before.pose, doubt)

    def _end(self) -> SavedMap:
        assert self._stretch is not None
        self._stretch.finish()
        self._trail.freeze(self._stretch.policy.posterior(Effort.LIVE).path())
        return self._stretch.saved_map()

    def _start(
        self,
        saved: SavedMap,
        first: Keyframe,
        pose: Array,
        covariance: Array | None,
        *,
        goes_on: bool = False,
    ) -> None:
        """A pose without a z is on the map's floor."""
        dim = 3 + self._spatial
        saved = self._shaped(saved, pose[3] if len(pose) > 3 else first.vertical.z)
        pose = np.append(pose, saved.floor or 0.0)[:dim]
        if covariance is not None:
            covariance = block_diag(covariance, _ROUGH[3, 3])[:dim, :dim]
        self._learner.start()
        self._standstill = Standstill()
        self._links.offer_again([name for name, b in saved.beacons.items() if b.is_placed])
        self._stretch = Stretch(self._settings, saved, first, pose, covariance, goes_on=goes_on)

    def _shaped(self, saved: SavedMap, floor: float) -> SavedMap:
        return Heights(self._settings).in_space(saved, floor) if self._spatial else saved


def _is_usable(covariance: Array) -> bool:
    return bool(np.isfinite(covariance).all() and np.linalg.eigvalsh(covariance)[0] > 0)


def _merged(records: list[Update], started: float) -> Update:
    """One record for several."""
    return Update(
        time.perf_counter() - started,
        sum(record.flow_cliques for record in records),
        sum(record.affine_cliques for record in records),
        tuple(name for record in records for name in record.resolved),
        tuple(name for record in records for name in record.reopened),
        tuple(name for record in records for name in record.moved),
        tuple(text for record in records for text in record.warnings),
    )


def _joined(records: list[Update], started: float) -> Update:
    """One record for several, with the beacons under their own ids."""
    record = _merged(records, started)
    resolved, reopened, moved = (
        tuple(map(known.beacon_id, each))
        for each in (record.resolved, record.reopened, record.moved)
    )
    return Update(
        record.seconds,
        record.flow_cliques,
        record.affine_cliques,
        resolved,
        reopened,
        moved,
        record.warnings,
    )
