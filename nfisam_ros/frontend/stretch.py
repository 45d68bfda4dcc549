"""One unbroken stretch of driving: its keyframes and ranges as factors of one solver."""

import math
from collections.abc import Sequence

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
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.policy import Effort, Posterior, Report
from nfisam_ros.core.solver import make_policy
from nfisam_ros.core.variables import Calibration, Point, Pose
from nfisam_ros.frontend import known
from nfisam_ros.frontend.batch import AttachedRange, Keyframe
from nfisam_ros.frontend.snapshot import Estimate, SavedMap
from nfisam_ros.settings.mapper import MapperSettings

CALIBRATION = Calibration("calibration")
CALIBRATED = ("range_scale", "range_offset", "heading_drift")
# Real odometry is often worse than stated, and a wrong mirror image is the worst mistake. So a
# beacon must pass its tests with a trajectory that is this many times as uncertain.
_CAUTION = 2.0
_FIXED = 1e-7  # The sigma of a calibration term that must not move.
_MOST_CANDIDATES = 8
_ORIGIN = Pose("origin")


def pose_of(number: int) -> Pose:
    """The variable of a keyframe."""
    return Pose(f"X{number}")


def prior_calibration(settings: MapperSettings, saved: SavedMap) -> dict[str, Estimate]:
    """The settings' priors, replaced by what a saved map has learnt unless they are fixed."""
    found = {}
    for name in CALIBRATED:
        found[name] = prior = Estimate(getattr(settings, name), getattr(settings, name + "_sigma"))
        if prior.sigma and name in saved.calibration:
            value, sigma = saved.calibration[name]
            # A gyro's drift changes whenever it is switched on.
            found[name] = Estimate(value, prior.sigma if name == "heading_drift" else sigma)
    return found


class Stretch:
    """It starts at `first`, at the pose `start`. With no covariance there, that is only a guess."""

    def __init__(
        self,
        settings: MapperSettings,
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
        self._settings, self._heights = settings, known.heights(settings)
        mean, sigmas = np.array(list(prior_calibration(settings, saved).values())).T
        priors: list[Factor] = [
            PointPrior(CALIBRATION, mean, np.diag(np.maximum(sigmas, _FIXED) ** 2))
        ]
        for name, beacon in saved.beacons.items():
            if beacon.resolved:
                sigma = (
                    known.EXACT if settings.localize_only else max(beacon.tolerance, known.EXACT)
                )
                priors.append(
                    PointPrior(known.point(name), beacon.modes[0].mean, sigma**2 * np.eye(2))
                )
        pose = pose_of(first.number)
        if len(priors) == 1:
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
        self.heard.pop(known.point(beacon), None)
        was_known = self.known.pop(beacon, None) is not None
        return self.policy.forget(known.point(beacon)) or was_known

    def odometry(self, keyframe: Keyframe) -> list[Factor]:
        """The factors that a further keyframe brings."""
        assert keyframe.motion is not None
        last, self.newest = self.newest.number, keyframe
        here = se2.compose(self.dead_reckoning[last], keyframe.motion)
        self.dead_reckoning = {last: self.dead_reckoning[last], keyframe.number: here}
        step = RelativePose(
            pose_of(last),
            pose_of(keyframe.number),
            keyframe.motion,
            keyframe.covariance,
            calibration=CALIBRATION,
            seconds=keyframe.drift_seconds,
        )
        return [*self._saved_ranges(), step]

    def range(self, reading: AttachedRange, sigma: float) -> AmbiguousRange | None:
        """A range's factor. None if it has no id and no beacon is known yet."""
        pose, outliers = pose_of(reading.keyframe), self._settings.range_outliers
        sigma = math.hypot(reading.sigma or sigma, reading.antenna_sigma)
        beacons = [known.point(reading.beacon)] if reading.beacon else self._candidates(reading)
        heights = [
            self._heights.get(known.beacon_id(beacon), self._settings.beacon_height)
            - reading.antenna_height
            for beacon in beacons
        ]
        if len(beacons) > 1:
            return AmbiguousRange(
                pose,
                beacons,
                reading.metres,
                sigma,
                antenna=reading.antenna,
                heights=heights,
                outliers=outliers,
                calibration=CALIBRATION,
            )
        if beacons:
            self.heard[beacons[0]] = reading.keyframe
            return Range(
                pose,
                beacons[0],
                reading.metres,
                sigma,
                antenna=reading.antenna,
                height=heights[0],
                outliers=outliers,
                calibration=CALIBRATION,
            )
        return None

    def calibration(self, posterior: Posterior) -> dict[str, Estimate]:
        """The estimates. A fixed term has no uncertainty."""
        mean, covariance = posterior.moments([CALIBRATION])
        values, sigmas = mean.tolist(), np.sqrt(covariance.diagonal()).tolist()
        return {
            name: Estimate(value, sigma)
            if getattr(self._settings, name + "_sigma")
            else Estimate(getattr(self._settings, name), 0.0)
            for name, value, sigma in zip(CALIBRATED, values, sigmas, strict=True)
        }

    def saved_map(self) -> SavedMap:
        """What the next stretch, or a later run, can start from."""
        posterior = self.policy.posterior(Effort.LIVE)
        # Until the pose is found, nothing is known in the map's frame that was not known before.
        beacons = (
            known.learnt(self.policy, posterior, self.known)
            if self.is_placed()
            else dict(self.known)
        )
        if self._settings.localize_only:
            beacons = {n: known.unless_moved(self.known.get(n), b) for n, b in beacons.items()}
        return SavedMap(beacons, self.calibration(posterior))

    def _saved_ranges(self) -> Sequence[Factor]:
        """The raw ranges of a saved map's unresolved beacons, once the pose in it is known."""
        names = [name for name, beacon in self.known.items() if beacon.ranges]
        if not names or self._settings.localize_only or not self._placed:
            return []
        # With no resolved beacon, nothing ties this drive to the places of those ranges.
        if not known.count_resolved(self.known):
            return []
        outliers = self._settings.range_outliers
        self.heard.update({known.point(name): self.newest.number for name in names})
        return [PosePrior(_ORIGIN, np.zeros(3), 1e-12 * np.eye(3))] + [
            Range(
                _ORIGIN,
                known.point(name),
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
                return abs(math.dist(guesses[beacon], here) - reading.metres)
            return reading.metres * (reading.keyframe - self.heard[beacon]) / 100

        return sorted(sorted(self.heard, key=misfit)[:_MOST_CANDIDATES])
