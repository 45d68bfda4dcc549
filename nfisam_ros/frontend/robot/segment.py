"""One unbroken segment of driving: its keyframes and ranges as factors of one solver."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.factors import (
    AmbiguousRange,
    Distance,
    Factor,
    PosePrior,
    Range,
    RelativePose,
)
from nfisam_ros.core.factors.base import by_kind
from nfisam_ros.core.factors.odometry import Odometry
from nfisam_ros.core.factors.radio_distance import RadioDistance
from nfisam_ros.core.factors.ranges import RadioModel
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.policies import calibrates_all, make_policy
from nfisam_ros.core.policy import Effort, Posterior, Report
from nfisam_ros.core.results import Mode
from nfisam_ros.core.variables import BeaconVariable, Point, Pose, SpatialPose, Variable
from nfisam_ros.frontend.batch import AttachedRange, BeaconRange, Keyframe, name_of
from nfisam_ros.frontend.calibration.gaps import Gaps
from nfisam_ros.frontend.calibration.model import ANTENNA, CALIBRATION, PATTERN, WHEELS, SensorModel
from nfisam_ros.frontend.live.frame import Beacons, Frame
from nfisam_ros.frontend.maps import known, learning
from nfisam_ros.frontend.maps.alignment import moved
from nfisam_ros.frontend.maps.coverage import Coverage
from nfisam_ros.frontend.maps.priors import beacon_priors
from nfisam_ros.frontend.maps.saved import SavedMap
from nfisam_ros.settings import Settings

_MOST_CANDIDATES = 8  # Beacons that a range with no id may be from. Each widens its clique.


class Segment:
    """One solver and its factors, for an unbroken stretch of driving.

    It starts at `first`, at the pose `start`. With no covariance there, that is only a guess.
    It is in 3D if the map is. It `goes_on` if `start` is in the frame of the map's raw ranges.
    """

    def __init__(
        self,
        settings: Settings,
        saved: SavedMap,
        first: Keyframe,
        start: Array,
        covariance: Array | None,
        *,
        goes_on: bool = False,
        in_site_frame: bool = False,
    ) -> None:
        self.saved = saved = known.as_stated(settings, saved)  # What it starts from.
        self.spatial, self._is_tied = saved.floor is not None, goes_on or bool(saved.placed)
        self.coverage = Coverage(saved.beacons if self._is_tied else {})
        self._resolved = {known.point(name) for name in saved.placed}
        self.renewed: set[str] = set()  # Beacons that have lost what the map knew of them.
        self._kind = SpatialPose if self.spatial else Pose
        self.policy = make_policy(settings.mode, settings.seed, window=settings.window)
        self.first = first.number
        self.heard: dict[Point, int] = {}  # Each beacon, with the last keyframe that heard it.
        self.known = dict(saved.beacons)
        self.newest = self._shaped(first)
        self.dead_reckoning: dict[int, Array] = {first.number: np.zeros(len(start))}
        self._settings, self._gaps = settings, Gaps()
        self.sensors = SensorModel(settings, saved, all_terms=calibrates_all(settings.mode))
        priors = self.sensors.factors() + beacon_priors(saved, self.sensors)
        pose, turn = self.here, np.eye(len(start))
        if not (saved.placed or in_site_frame):
            priors.append(PosePrior(pose, start, 1e-8 * turn))
        elif covariance is None:
            self.policy.update(priors, fit=False)  # The beacons say whether its z is sought.
            self.policy.start(pose, start)
            priors = []
        else:
            least, turn[:2, :2] = 1e-8 * turn, se2.rotation(start[2])
            priors.append(PosePrior(pose, start, turn.T @ covariance @ turn + least))
        self._placed, self._heard_at = True, -math.inf
        self.frame: Frame | None = None  # Known beacons or fixes hold the solver's own frame.
        self.update(priors, fit=False)
        if self.sensors.all_terms and not (saved.placed or in_site_frame):
            self.frame = Frame(self.policy, pose, start)
        self.surveyed = [self.sensors.beacon(name) for name in saved.placed]
        self.heard.update(dict.fromkeys(self.surveyed, -1))

    def pose_of(self, number: int) -> Pose:
        """The variable of a keyframe."""
        return self._kind(name_of(number))

    @property
    def here(self) -> Pose:
        """The newest keyframe's variable."""
        return self.pose_of(self.newest.number)

    @property
    def time(self) -> float:
        """The stamp at which its latest reading has been sorted in, and can have been used."""
        return max(self.newest.stamp, self._heard_at) + self._settings.reorder_window

    def is_placed(self) -> bool:
        """Whether the robot's pose in the map has one mode."""
        return self._placed

    def update(self, factors: Sequence[Factor], *, fit: bool) -> Report:
        """Hand the solver the latest keyframes' factors. An ambiguous pose is always fitted."""
        return self._noted(self.policy.update(factors, fit=fit or not self._placed))

    def finish(self) -> Report:
        """Iterate to convergence."""
        return self._noted(self.policy.finish())

    def _noted(self, report: Report) -> Report:
        self._placed = self.policy.is_placed(self.here)
        reopened = {*report.update.moved, *report.update.reopened}
        self._resolved = (self._resolved - reopened) | set(map(Point, report.update.resolved))
        for name in map(known.beacon_id, reopened):
            self.renewed.add(name)
            self.coverage.renew(name)
        if self.frame:
            reckoned = self.dead_reckoning[self.newest.number]
            beacons = Beacons(self.heard, self._resolved, reopened)
            self.frame.hold(self.here, reckoned, self.time, beacons)
        if self._placed:
            self.coverage.locate(self._guesses_in_frame)
        return report

    def in_frame(self, poses: Array) -> Array:
        """Poses of the solver's frame, in the map frame."""
        return (
            se2.compose(self.frame.motion, poses)[..., : poses.shape[-1]] if self.frame else poses
        )

    def _guesses_in_frame(self, poses: Sequence[Variable]) -> dict[Variable, Array]:
        return {pose: self.in_frame(x) for pose, x in self.policy.guesses(poses).items()}

    def pose(self) -> Mode:
        """The newest keyframe, in the map frame."""
        return (
            self.frame.pose() if self.frame else self.policy.posterior(Effort.KEPT).pose(self.here)
        )

    def path(self, posterior: Posterior) -> tuple[dict[Pose, Array], Array]:
        """All poses in the map frame, and the motion that took them there."""
        path = posterior.path()
        if not self.frame:
            return path, np.zeros(4)
        motion = self.frame.motion_of(posterior, path)
        poses = se2.compose(motion, np.array(list(path.values())))[:, : self.here.dim]
        return dict(zip(path, poses, strict=True)), motion

    def errors(self, ranges: Sequence[Factor]) -> dict[Factor, float]:
        """In sigmas, at the estimate, of those ranges whose variables have one. None is added."""
        values = self.policy.guesses([v for factor in ranges for v in factor.variables])
        if ranges and not self.sensors.all_terms:  # That policy guesses only poses.
            posterior = self.policy.posterior(Effort.KEPT)
            beacons = (v for factor in ranges for v in factor.variables if v in self._resolved)
            values |= {v: posterior.moments([v])[0] for v in {CALIBRATION, *beacons}}
        found: dict[Factor, float] = {}
        for group in by_kind(f for f in ranges if all(v in values for v in f.variables)):
            joined = np.array([np.concatenate([values[v] for v in f.variables]) for f in group])
            errors = group[0].errors(np.array([f.parameters for f in group]), joined)
            found.update(zip(group, errors[:, 0].tolist(), strict=True))
        return found

    def forget(self, beacon: str) -> bool:
        """Drop a beacon, and say whether there was one."""
        point = self.sensors.beacon(beacon)
        self.heard.pop(point, None)
        self._resolved.discard(point)
        self.sensors.forget(beacon)
        self.coverage.forget(beacon)
        if self.frame:
            self.frame.forget(point)
        self.saved = self.saved.without([beacon])
        was_known = self.known.pop(beacon, None) is not None
        return self.policy.forget(point) or was_known

    def odometry(self, keyframe: Keyframe) -> list[Factor]:
        """The factors that a further keyframe brings."""
        keyframe = self._shaped(keyframe)
        assert keyframe.motion is not None
        last, self.newest = self.newest.number, keyframe
        here = se2.compose(self.dead_reckoning[last], keyframe.motion)
        self.dead_reckoning = {last: self.dead_reckoning[last], keyframe.number: here}
        step = self.pose_of(last), self.here, keyframe.motion, keyframe.covariance
        seconds = keyframe.drift_seconds
        if self.sensors.all_terms:
            return [*self._saved_ranges(), Odometry(*step, (CALIBRATION, WHEELS), seconds)]
        return [
            *self._saved_ranges(),
            RelativePose(*step, calibration=CALIBRATION, seconds=seconds),
        ]

    def range(self, reading: AttachedRange, sigma: float) -> AmbiguousRange | None:
        """A range's factor. None if it has no id and no beacon is known yet."""
        sensors = self.sensors
        self._heard_at = reading.stamp
        sensors.note_antenna(reading.mount, placed=reading.placed)
        beacons = [sensors.beacon(reading.beacon)] if reading.beacon else self._candidates(reading)
        if not beacons:
            return None
        if len(beacons) == 1:
            self.hear(known.beacon_id(beacons[0]), reading.keyframe, reading.metres)
        link = reading.beacon, reading.mount  # With no id, its gap is unknown.
        gap = self._gaps.note(link, reading.stamp) if reading.beacon else math.inf
        return self.range_to(beacons, reading, sigma, gap)

    def hear(self, name: str, keyframe: int, metres: float) -> None:
        """Note that a beacon was heard, from about so far."""
        self.heard[self.sensors.beacon(name)] = keyframe
        self.coverage.hear(self.pose_of(keyframe), name, metres)

    def is_resolved(self, name: str) -> bool:
        return known.point(name) in self._resolved

    def range_to(
        self, beacons: list[Point], reading: AttachedRange, sigma: float, gap: float = math.inf
    ) -> AmbiguousRange:
        """A range's factor, of which the segment takes no note."""
        sensors, pose = self.sensors, self.pose_of(reading.keyframe)
        heights, sigmas = zip(*(sensors.height(b, reading.mount[2]) for b in beacons), strict=True)
        if self.spatial:
            heights, sigmas = (-reading.antenna_z,) * len(beacons), (0.0,)
        own = math.hypot(reading.sigma or 0.0, reading.antenna_sigma, max(sigmas))
        sigma = own if reading.sigma else math.hypot(sigma, own)
        radio: dict[str, Any] = {"antenna": reading.antenna, "calibration": CALIBRATION}
        radio["outliers"] = self._settings.outlier_share
        if sensors.all_terms:
            radio["radio_model"] = RadioModel(
                (ANTENNA, WHEELS, PATTERN),
                reading.track,
                gap,
                own,
                not reading.sigma,
                np.array(reading.rises) if self.spatial else None,
                reading.stamp,
                (reading.beacon, reading.mount) if reading.beacon else None,
            )
        if len(beacons) > 1:
            return AmbiguousRange(pose, beacons, reading.metres, sigma, heights=heights, **radio)
        return Range(pose, beacons[0], reading.metres, sigma, height=heights[0], **radio)

    def link(self, reading: BeaconRange, noise: float) -> Factor:
        """The factor of a range between two beacons, from radios with that noise."""
        settings, (first, second) = self._settings, map(self.sensors.beacon, reading.ends)
        for end in first, second:
            self.heard.setdefault(end, self.newest.number)
        # The shared offset holds that of the robot's radio, which has no part in this range.
        sigma = math.hypot(max(reading.sigma, noise), settings.beacon_offset_sigma)
        heights = self.sensors.height(first)[0], self.sensors.height(second)[0]
        if isinstance(first, BeaconVariable) and isinstance(second, BeaconVariable):
            ends, outliers = (first, second), settings.outlier_share
            return RadioDistance(ends, reading.metres, sigma, heights, outliers, CALIBRATION)
        metres = (reading.metres - settings.range_offset) / settings.range_scale
        level = math.sqrt(max(metres**2 - (heights[0] - heights[1]) ** 2, 0.0))
        uncalibrated = math.hypot(settings.range_offset_sigma, settings.range_scale_sigma * metres)
        return Distance(first, second, level, math.hypot(sigma, uncalibrated))

    def antenna(self, reading: AttachedRange, pose: Array) -> Array:
        """Where a range was measured, given its keyframe's pose."""
        level = se2.transform(pose, np.array(reading.antenna))
        return np.append(level, pose[3] + reading.antenna_z) if self.spatial else level

    def _shaped(self, keyframe: Keyframe) -> Keyframe:
        return keyframe.in_space() if self.spatial and len(keyframe.odometry) < 4 else keyframe

    @property
    def has_learnt(self) -> bool:
        """Until a range comes from a known pose, nothing is known that was not known before."""
        return self._placed and not (self._settings.localize_only or self.coverage.is_empty)

    def saved_map(self) -> SavedMap:
        """What the next segment, or a later run, can start from."""
        if not self.has_learnt:
            return self.saved
        before, sensors, posterior = self.saved, self.sensors, self.policy.posterior(Effort.LIVE)
        beacons = learning.found_beacons(self.policy, posterior, sensors)
        waiting = {n: b for n, b in self.known.items() if not b.is_placed and n not in beacons}
        if not self._is_tied and any(beacon.is_placed for beacon in beacons.values()):
            # Nothing tied this drive to the frame of those ranges, so they would mislead.
            waiting = {name: replace(beacon, ranges=()) for name, beacon in waiting.items()}
        level = 0.0 if self.spatial else sensors.antenna_height
        terms = {n: t for n, t in sensors.shared_terms(posterior).items() if n in sensors.priors}
        found = SavedMap(beacons, terms, sensors.floor, level)
        datum_points = self.frame.path_datum_points() if self.frame else ()
        if sensors.all_terms:
            novelty = self.coverage.novelty()
            found = learning.with_joint(
                found, before, posterior, sensors, datum_points, novelty, self.renewed
            )
        else:
            found = learning.with_tolerances(found, before, posterior)
        found = moved(found, self.frame.motion_of(posterior)) if self.frame else found
        beacons = self.coverage.recorded(waiting | found.beacons)
        return replace(found, beacons=beacons, survey=before.survey)

    def _saved_ranges(self) -> Sequence[Factor]:
        """The raw ranges of a saved map's unresolved beacons, once the pose in it is known."""
        names = [name for name, beacon in self.known.items() if beacon.ranges]
        if not names or self._settings.localize_only or not self._placed:
            return []
        # With no resolved beacon, nothing ties this drive to the places of those ranges.
        if not self._is_tied:
            return []
        outliers, origin = self._settings.outlier_share, self._kind("origin")
        self.heard.update({self.sensors.beacon(name): self.newest.number for name in names})
        return [PosePrior(origin, np.zeros(origin.dim), 1e-12 * np.eye(origin.dim))] + [
            Range(
                origin,
                self.sensors.beacon(name),
                r.metres,
                r.sigma,
                antenna=(r.x, r.y),
                height=r.height,
                outliers=outliers,
                calibration=CALIBRATION,
            )
            for name in names
            for r in self.known.pop(name).ranges
        ]

    def _candidates(self, reading: AttachedRange) -> list[Point]:
        """The beacons whose distance is nearest to the range, and those that are unresolved."""
        latest = [self.pose_of(reading.keyframe - back) for back in (2, 1, 0)]
        guesses = self.policy.guesses([*latest, *self.heard])
        here = next(
            (guesses[pose][pose.axes] for pose in reversed(latest) if pose in guesses), None
        )

        def misfit(beacon: Point) -> float:
            if beacon in guesses and here is not None:
                return abs(math.dist(guesses[beacon][beacon.axes], here) - reading.metres)
            return reading.metres * (reading.keyframe - self.heard[beacon]) / 100

        return sorted(sorted(self.heard, key=misfit)[:_MOST_CANDIDATES])
