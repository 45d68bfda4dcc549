"""Warnings about the map and the configured noise, from what the updates show."""

from nfisam_ros.core.factors import AmbiguousRange, Factor, RelativePose
from nfisam_ros.core.policy import Report
from nfisam_ros.frontend.known import beacon_id
from nfisam_ros.frontend.ledger import Warnings
from nfisam_ros.frontend.noise import OdometryNoise, RangeNoise, is_far_off
from nfisam_ros.frontend.stretch import Stretch
from nfisam_ros.settings import Settings

_STEPS = 50  # Odometry steps that are judged together, once as many again have followed.
_PATIENCE = 30  # Keyframes within which known beacons should have been heard.
_LISTED = 5


class Watch:
    """It also learns the noise of the ranges."""

    def __init__(self, settings: Settings) -> None:
        self.warnings = Warnings()
        self.range_noise = RangeNoise()
        self._settings = settings
        self._odometry_noise = OdometryNoise()
        self._steps: list[RelativePose] = []
        self._advised: dict[str, float] = {}

    def review(self, stretch: Stretch, factors: list[Factor], report: Report) -> None:
        """Look at one update."""
        record = report.update
        for factor, (error, variance) in report.innovations.items():
            if variance < 1 and isinstance(factor, AmbiguousRange):
                self.range_noise.add_residual(error * factor.sigma / (1 + variance) ** 0.5)
        for text in record.warnings:
            self.warn("fit", text)
        for name in map(beacon_id, record.moved):
            self.warn("moved", f"beacon {name!r} has been moved; it is being mapped again")
        for name in map(beacon_id, record.reopened):
            self.warn("reopened", f"beacon {name!r} is unresolved again: another place fits too")
        if (
            factors
            and stretch.newest.number - stretch.first == _PATIENCE
            and not stretch.is_placed()
        ):
            self._check_known_are_heard(stretch)
        self._steps += [factor for factor in factors if isinstance(factor, RelativePose)]
        if len(self._steps) >= 2 * _STEPS:
            steps, self._steps = self._steps[:_STEPS], self._steps[_STEPS:]
            if errors := stretch.policy.posterior_errors(steps):
                self._odometry_noise.add(*errors)
            self._judge_noise()

    def warn(self, topic: str, text: str) -> None:
        """Warn, though of one topic ever more rarely."""
        if self.warnings.due(topic, free=10):
            self.warnings.add(text)

    def _check_known_are_heard(self, stretch: Stretch) -> None:
        if sum(stretch.heard.get(point, -1) >= 0 for point in stretch.surveyed) < 2:
            names = ", ".join(repr(beacon_id(point)) for point in stretch.surveyed[:_LISTED])
            self.warn(
                "unheard",
                f"fewer than two of the known beacons, such as {names}, have been heard, so the "
                "pose in their map is unknown; check their ids, or give initial_pose",
            )

    def _judge_noise(self) -> None:
        position, heading = self._odometry_noise.factors()
        self._advise(position, "odometry_position_sigma")
        self._advise(heading, "odometry_heading_sigma", "odometry_turn_sigma")
        if self._settings.range_sigma and self.range_noise.settled:
            self._advise(self.range_noise.sigma() / self._settings.range_sigma, "range_sigma")

    def _advise(self, ratio: float, *names: str) -> None:
        if is_far_off(ratio) and is_far_off(ratio / self._advised.get(names[0], 1.0)):
            self._advised[names[0]] = ratio
            values = " and ".join(f"{n} to {ratio * getattr(self._settings, n):.2g}" for n in names)
            size = "larger" if ratio > 1 else "smaller"
            self.warn(
                names[0], f"the residuals show much {size} noise than configured; set {values}"
            )
