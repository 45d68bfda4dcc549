"""Readings in, a pose and a map out, for a tag. It answers as a robot's `Mapper` does."""

import math
import time
from collections import deque
from dataclasses import replace

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.compiled import one_thread
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.results import Update
from nfisam_ros.core.tags.smoother import Observation
from nfisam_ros.core.tags.tracker import Fix
from nfisam_ros.errors import InputError
from nfisam_ros.frontend.live import trust
from nfisam_ros.frontend.maps import known
from nfisam_ros.frontend.maps.saved import SavedMap
from nfisam_ros.frontend.maps.site import Site
from nfisam_ros.frontend.readings import RANGES, Heard, Reading
from nfisam_ros.frontend.snapshot import PoseEstimate, Residual, Snapshot
from nfisam_ros.frontend.tags import results
from nfisam_ros.frontend.tags.intake import TagIntake, Timed
from nfisam_ros.frontend.tags.model import TagModel
from nfisam_ros.frontend.tally import Cause
from nfisam_ros.frontend.updates import merged_with_ids
from nfisam_ros.sensors.base import Measurement
from nfisam_ros.settings import Settings

AMBIGUOUS = "the pose has several modes and follows the heaviest; more beacons must be in reach"
SURVEYING = "the walk has not fixed the map yet; walk on, about the whole site"
_OPEN = (
    "the walk has given the map, but no distance tells its mirror image, its tilt or the ranges' "
    "scale; name three beacons in survey_frame, or give some in surveyed_beacons"
)
_HEADED = 0.5  # Radians, one sigma, from which a tag has no heading.
_JOINED = 0.5  # Seconds that such a batch may span.
_ANY_HEADING = math.pi**2 / 3


class TagMapper:
    """Use it from one thread. Batches that wait for one update are solved as one."""

    def __init__(self, settings: Settings, saved: SavedMap | None = None) -> None:
        if settings.mode != "auto":
            raise InputError(f"mode {settings.mode} needs odometry; track a tag in mode auto")
        self.settings, self._given = settings, known.given(settings, saved)
        self.front_end = TagIntake(settings, known.site_of(self._given))
        self._model, self._trust = TagModel(settings, self._given), trust.Trust()
        self._residuals: deque[Residual] = deque(maxlen=10_000)
        self._estimate: PoseEstimate | None = None
        self._first: int | None = None  # The number of the first knot.
        self._has_forgotten = False

    def add(self, reading: Reading) -> None:
        """Take one reading. Bad data is counted and never raised."""
        self.front_end.add(reading)

    def update(self, *, may_solve: bool = True) -> Update | None:
        """Take in all that the front end has ready. A solve of the whole path can be put off."""
        batches = self.front_end.take()
        return (
            self._update(_joined(batches), finish=False, may_solve=may_solve) if batches else None
        )

    def finish(self) -> Update | None:
        """Take in everything, and solve all that is kept. More readings may follow."""
        return self._update(self.front_end.take(flush=True), finish=True)

    @property
    def solves(self) -> int:
        """How often the whole path has been solved."""
        return self._model.solver.solves

    def pose(self) -> PoseEstimate | None:
        """At the latest reading. The tag itself is its odometry frame."""
        return self._estimate

    @one_thread
    def snapshot(
        self, samples: int = 0, recent: int | None = None, *, rough: bool = False
    ) -> Snapshot:
        """The map, with samples of the beacons and of all poses, or of the `recent` one."""
        model, estimate, intake = self._model, self._estimate, self.front_end
        has_heading = estimate is not None and estimate.covariance[2, 2] < _HEADED**2
        path = results.trajectory(model.solver.path(), self._first or 0, has_heading=has_heading)
        seed, whole = self.settings.seed, recent is None
        return Snapshot(
            estimate,
            path,
            results.beacons(model),
            results.samples(model, path, samples, whole=whole, seed=seed) if samples else {},
            results.calibration(model.solver),
            (),
            intake.odometry_counts(),
            intake.range_counts(),
            results.beacon_terms(model),
            results.noise(model),
            intake.between_counts(),
            self._trust.fits(),
            intake.measurements.counts(),
            self._site,
        )

    def saved_map(self) -> SavedMap:
        """All that a later run needs."""
        if not self.has_learnt:
            return self._given
        return replace(results.saved_map(self._model), site=self._site)

    @property
    def has_learnt(self) -> bool:
        """Whether it has found or forgotten a beacon."""
        own = self._model.solver.map
        found = any(
            v not in own.known and (beacon.resolved or beacon.level is not None)
            for v, beacon in own.beacons().items()
        )
        return (found or self._has_forgotten) and not self.settings.localize_only

    def take_ended_maps(self) -> list[SavedMap]:
        """None, since a tag keeps its map when time jumps back."""
        return []

    def forget(self, beacon: str) -> bool:
        """Drop a beacon, and say whether there was one. It starts afresh if it is heard again."""
        found = self._model.forget(beacon) or beacon in self._given.beacons
        self.front_end.forget(beacon)
        self._trust.forget(beacon)
        self._has_forgotten |= found
        return found

    def adopt(self, saved: SavedMap) -> None:
        """Go on among the beacons of a newer map, in the same frame."""
        self._given = saved
        if (saved.floor is None) == (self._model.given.floor is None):
            self._model.adopt(saved)
        else:
            self.start_afresh(saved)

    def set_pose(self, pose: Array, covariance: Array) -> None:
        """Refused: the ranges of one moment say more."""
        raise InputError("a tag finds its pose from the beacons alone, and takes no initial pose")

    def take_warnings(self) -> list[str]:
        """The warnings since the last call, limited in rate."""
        return self.front_end.warnings.take()

    def take_residuals(self) -> list[Residual]:
        """The ranges since the last call, each against the pose that it has corrected."""
        residuals = list(self._residuals)
        self._residuals.clear()
        return residuals

    @property
    def _site(self) -> Site | None:
        """That of the fixes, if the map is in their frame."""
        model = self._model
        return self.front_end.measurements.site if model.solver.has_fixes else model.given.site

    @one_thread
    def _update(
        self, batches: list[list[Timed]], *, finish: bool, may_solve: bool = True
    ) -> Update | None:
        started, records = time.perf_counter(), []
        for batch in batches:
            if not batch:
                self.start_afresh(self.saved_map())
            elif heard := [(o, r) for stamp, r in batch for o in self._observations(stamp, r)]:
                observations = [observation for observation, _ in heard]
                records.append(self._model.solver.update(observations, may_solve=may_solve))
                self._note(heard)
        if finish and (self._estimate or self._model.solver.is_waiting):
            records.append(self._model.solver.finish())
            self._note([])
        for text in (text for record in records for text in record.warnings):
            if self.front_end.warnings.due("fit", free=10):
                self.front_end.warnings.add(text)
        return merged_with_ids(records, started) if records else None

    def start_afresh(self, saved: SavedMap) -> None:
        """Drop the pose and the path, and go on with a map."""
        self._model, self._first = TagModel(self.settings, saved), None
        self._estimate, self._trust = None, trust.Trust()

    def _observations(self, stamp: float, reading: Heard) -> list[Observation]:
        tally = self.front_end.tally(reading)
        if self.settings.localize_only and not all(
            name in self._given.placed for name in reading.ids
        ):
            tally.drop(Cause.NOT_IN_MAP)
            return []
        is_fix = isinstance(reading, Measurement) and reading.sensor.is_in_site_frame
        if is_fix and self._has_own_frame():
            tally.drop(Cause.OTHER_FRAME)
            return []
        tally.used += 1
        return self._model.observations(stamp, reading)

    def _has_own_frame(self) -> bool:
        """Whether beacons have been placed without fixes or a survey."""
        is_placed = any(variable.in_plane for variable in self._model.solver.map.priors)
        return is_placed and not (self._site or self._given.survey)

    def _note(self, heard: list[tuple[Observation, Heard]]) -> None:
        """Judge the solver's latest pose by these, and make it the estimate."""
        solver = self._model.solver
        if (fix := solver.fix()) is None or solver.tracker.solution is None:
            return
        if self._first is None:
            self._first = int(solver.tracker.solution.path.numbers[0])
        self._check(heard, fix)
        is_open = not solver.has_frame and len(self.settings.survey_frame) < 3
        was_fixed = self._estimate is not None and self._estimate.frame_fixed is not None
        if is_open and solver.fixed is not None and not was_fixed:
            self.front_end.warnings.add(_OPEN)
        _, pose, covariance = fix.pose
        if covariance[2, 2] > _HEADED**2:
            pose, covariance = pose * (np.arange(len(pose)) != 2), covariance.copy()
            covariance[2], covariance[:, 2], covariance[2, 2] = 0.0, 0.0, _ANY_HEADING
        distrust = trust.MISFIT * (not fix.fits) or AMBIGUOUS * (not fix.is_placed)
        distrust = distrust or SURVEYING * (solver.fixed is None)
        distrust = distrust or trust.MISFIT * (self._trust.distrust == trust.MISFIT)
        self.front_end.place = pose[0], pose[1], se2.z_of(pose)
        self._estimate = PoseEstimate(
            fix.stamp,
            pose,
            covariance,
            pose,
            fix.is_placed,
            distrust,
            frame_fixed=solver.fixed,
            rates=fix.rates,
        )

    def _check(self, heard: list[tuple[Observation, Heard]], fix: Fix) -> None:
        errors, checks = self._model.solver.tracker.errors([each for each, _ in heard]), []
        place = tuple(se2.position_of(fix.pose.mean).tolist())
        for (each, reading), (own, sigma) in zip(heard, errors, strict=True):
            if reading.kind != RANGES and math.isfinite(own[0]):
                self.front_end.measurements.note_error(reading.kind, own[0])
            if not each.lengths:
                name = " ".join([reading.kind, *reading.ids[:1]])
                checks.append(trust.Check(each.stamp, name, float(-own[0] * sigma), -own[0]))
            for (beacon, metres), sigmas in zip(each.lengths.items(), -own, strict=False):
                name, error = known.beacon_id(beacon), float(sigmas * sigma)
                checks.append(trust.Check(each.stamp, name, error, sigmas))
                self._residuals.append(Residual(each.stamp, name, metres, error, place))
        self._trust.review(checks, fix.stamp)


def _joined(batches: list[list[Timed]]) -> list[list[Timed]]:
    """A node that falls behind updates less often, and loses no reading."""
    found = batches[:1]
    for batch in batches[1:]:
        if batch and found[-1] and batch[-1][0] - found[-1][0][0] < _JOINED:
            found[-1] = found[-1] + batch
        else:
            found.append(batch)
    return found
