"""One unbroken stretch of driving: its keyframes and ranges as factors of one solver."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.factors import (
    AmbiguousRange,
    Factor,
    PointPrior,
    PosePrior,
    Range,
    RelativePose,
)
from nfisam_ros.core.factors.odometry import Odometry
from nfisam_ros.core.factors.ranges import Echo
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.policy import Effort, Report
from nfisam_ros.core.solver import calibrates_all, make_policy
from nfisam_ros.core.variables import Point, Pose
from nfisam_ros.frontend import known
from nfisam_ros.frontend.batch import AttachedRange, Keyframe
from nfisam_ros.frontend.sensors import ANTENNA, CALIBRATION, PATTERN, WHEELS, Sensors
from nfisam_ros.frontend.snapshot import SavedMap
from nfisam_ros.settings import Settings

# Real sensors are often worse than stated, and a wrong mirror image is the worst mistake. So a
# beacon must pass its tests with a trajectory and a calibration this many times as uncertain.
_CAUTION = 2.0
_MOST_CANDIDATES = 8
_LEAST_GAP = 1e-3  # Seconds between two ranges.
_ORIGIN = Pose("origin")


def pose_of(number: int) -> Pose:
    """The variable of a keyframe."""
    return Pose(f"X{number}")


class Stretch:
    """It starts at `first`, at the pose `start`. With no covariance there, that is only a guess."""

    def __init__(
        self,
        settings: Settings,
        saved: SavedMap,
        first: Keyframe,
        start: Array,
        covariance: Array | None,
    ) -> None:
        self.policy = make_policy(
            settings.mode, settings.seed, window=settings.window, caution=_CAUTION
        )
        self.first = first.number
        self.heard: dict[Point, int] = {}  # Each beacon, with the last keyframe that heard it.
        self.known = dict(saved.beacons)
        self.newest = first
        self.dead_reckoning: dict[int, Array] = {first.number: np.zeros(3)}
        self._settings, self._stamps = settings, dict[object, float]()
        self.sensors = Sensors(settings, saved, whole=calibrates_all(settings.mode))
        priors = self.sensors.factors()
        for name, beacon in saved.beacons.items():
            if beacon.resolved:
                sigma = (
                    known.EXACT if settings.localize_only else max(beacon.tolerance, known.EXACT)
                )
                priors.append(
                    PointPrior(
                        self.sensors.beacon(name), beacon.modes[0].mean, sigma**2 * np.eye(2)
                    )
                )
        pose = pose_of(first.number)
        if not known.count_resolved(saved.beacons):
            priors.append(PosePrior(pose, start, 1e-8 * np.eye(3)))
        elif covariance is None:
            self.policy.start(pose, start)
        else:
            turn = np.eye(3)
            turn[:2, :2] = se2.rotation(start[2])
            priors.append(PosePrior(pose, start, turn.T @ covariance @ turn + 1e-8 * np.eye(3)))
        self._placed = True
        self.update(priors, fit=False)
        self.surveyed = [v for prior in priors for v in prior.variables if isinstance(v, Point)]
        self.heard.update(dict.fromkeys(self.surveyed, -1))

    def is_placed(self) -> bool:
        """Whether the robot's pose in the map has one mode."""
        return self._placed

    def update(self, factors: Sequence[Factor], *, fit: bool) -> Report:
        """Hand the solver the latest keyframes' factors. An ambiguous pose is always fitted."""
        report = self.policy.update(factors, fit=fit or not self._placed)
        self._placed = self.policy.is_placed(pose_of(self.newest.number))
        return report

    def finish(self) -> Report:
        """Iterate to convergence."""
        report = self.policy.finish()
        self._placed = self.policy.is_placed(pose_of(self.newest.number))
        return report

    def forget(self, beacon: str) -> bool:
        """Drop a beacon, and say whether there was one."""
        point = self.sensors.beacon(beacon)
        self.heard.pop(point, None)
        self.sensors.forget(beacon)
        was_known = self.known.pop(beacon, None) is not None
        return self.policy.forget(point) or was_known

    def odometry(self, keyframe: Keyframe) -> list[Factor]:
        """The factors that a further keyframe brings."""
        assert keyframe.motion is not None
        last, self.newest = self.newest.number, keyframe
        here = se2.compose(self.dead_reckoning[last], keyframe.motion)
        self.dead_reckoning = {last: self.dead_reckoning[last], keyframe.number: here}
        step = pose_of(last), pose_of(keyframe.number), keyframe.motion, keyframe.covariance
        seconds = keyframe.drift_seconds
        if self.sensors.whole:
            return [*self._saved_ranges(), Odometry(*step, (CALIBRATION, WHEELS), seconds)]
        return [
            *self._saved_ranges(),
            RelativePose(*step, calibration=CALIBRATION, seconds=seconds),
        ]

    def range(self, reading: AttachedRange, sigma: float) -> AmbiguousRange | None:
        """A range's factor. None if it has no id and no beacon is known yet."""
        sensors, pose = self.sensors, pose_of(reading.keyframe)
        sensors.note_antenna(reading.mount, placed=reading.placed)
        beacons = [sensors.beacon(reading.beacon)] if reading.beacon else self._candidates(reading)
        if not beacons:
            return None
        heights, doubts = zip(*(sensors.height(b, reading.mount[2]) for b in beacons), strict=True)
        own = math.hypot(reading.sigma or 0.0, reading.antenna_sigma, max(doubts))
        sigma = own if reading.sigma else math.hypot(sigma, own)
        radio: dict[str, Any] = {"antenna": reading.antenna, "calibration": CALIBRATION}
        radio["outliers"] = self._settings.range_outliers
        if len(beacons) > 1:
            factor = AmbiguousRange(pose, beacons, reading.metres, sigma, heights=heights, **radio)
        else:
            self.heard[beacons[0]] = reading.keyframe
            factor = Range(pose, beacons[0], reading.metres, sigma, height=heights[0], **radio)
        if sensors.whole:
            factor.heard(
                Echo(
                    (ANTENNA, WHEELS, PATTERN),
                    reading.track,
                    self._gap(reading),
                    own,
                    not reading.sigma,
                )
            )
        return factor

    def _gap(self, reading: AttachedRange) -> float:
        """Seconds since this beacon and antenna were last heard. With no id, that is unknown."""
        if not reading.beacon:
            return math.inf
        key = reading.beacon, reading.mount
        last, self._stamps[key] = self._stamps.get(key, -math.inf), reading.stamp
        return max(reading.stamp - last, _LEAST_GAP)

    def saved_map(self) -> SavedMap:
        """What the next stretch, or a later run, can start from."""
        posterior = self.policy.posterior(Effort.LIVE)
        # Until the pose is found, nothing is known in the map's frame that was not known before.
        beacons = (
            known.learnt(self.policy, posterior, self.known, self.sensors.beacon_terms(posterior))
            if self.is_placed()
            else dict(self.known)
        )
        if self._settings.localize_only:
            beacons = {n: known.unless_moved(self.known.get(n), b) for n, b in beacons.items()}
        return SavedMap(beacons, self.sensors.shared_terms(posterior))

    def _saved_ranges(self) -> Sequence[Factor]:
        """The raw ranges of a saved map's unresolved beacons, once the pose in it is known."""
        names = [name for name, beacon in self.known.items() if beacon.ranges]
        if not names or self._settings.localize_only or not self._placed:
            return []
        # With no resolved beacon, nothing ties this drive to the places of those ranges.
        if not known.count_resolved(self.known):
            return []
        outliers = self._settings.range_outliers
        self.heard.update({self.sensors.beacon(name): self.newest.number for name in names})
        return [PosePrior(_ORIGIN, np.zeros(3), 1e-12 * np.eye(3))] + [
            Range(
                _ORIGIN,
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
        latest = [pose_of(reading.keyframe - back) for back in (2, 1, 0)]
        guesses = self.policy.guesses([*latest, *self.heard])
        here = next((guesses[pose][:2] for pose in reversed(latest) if pose in guesses), None)

        def misfit(beacon: Point) -> float:
            if beacon in guesses and here is not None:
                return abs(math.dist(guesses[beacon][:2], here) - reading.metres)
            return reading.metres * (reading.keyframe - self.heard[beacon]) / 100

        return sorted(sorted(self.heard, key=misfit)[:_MOST_CANDIDATES])
