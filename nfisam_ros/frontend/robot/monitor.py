"""Warnings about the map and the sensors, from what the updates show."""

import math
import re
from collections import Counter, deque
from collections.abc import Mapping
from statistics import fmean

from nfisam_ros.core.policy import Effort, Report, Slip
from nfisam_ros.frontend.calibration.learner import WIDEST, Learner
from nfisam_ros.frontend.calibration.model import ANTENNA, CALIBRATION
from nfisam_ros.frontend.maps.known import beacon_id
from nfisam_ros.frontend.robot.segment import Segment
from nfisam_ros.frontend.robot.trail import Trail
from nfisam_ros.frontend.tally import Warnings
from nfisam_ros.settings import Settings

_PATIENCE = 30  # Keyframes within which known beacons should have been heard.
_STALL = 150  # Keyframes without a resolved beacon, after which the cause is named.
_MISFITS = 0.3  # The share of a search's ranges beyond three sigmas at which no place fits.
_LISTED = 5  # Ids that fit into a warning's line.
_FAR_OFF = 2.0  # A stated sigma of the ranges is far off beyond this factor.
_IMPLAUSIBLE = 1.2  # No radio and no wheel is off by such a factor unless a setting is wrong.
_STEADY = 0.05  # The change from one review to the next at which that factor is named.
_SLIP_SIGMAS, _SLIP_TURN = 10.0, 0.3  # A slip is named from so many range sigmas, or radians.
_CARRY = 2.0  # No slip is so many times as long as the way that the wheels have measured.
_FINDINGS: dict[str, str] = {
    "sideways": "the odometry reads about {:.2f} times its sideways motion; that is corrected, "
    "but calibrate it for a better pose between keyframes",
    ANTENNA: "the ranges' delay keeps changing; it is followed for up to about 3 s, so check the "
    "radio's clock and its driver's queue",
    CALIBRATION: "the ranges' offset keeps changing, as when a radio warms up; it is followed",
}


class Monitor:
    """Each kind of trouble is named when it first shows, and then ever more rarely."""

    def __init__(self, settings: Settings) -> None:
        self.warnings = Warnings()
        self.doubled: dict[str, None] = {}  # The ids that answer from two places.
        self._stale: set[str] = set()
        self._misfits: deque[float] = deque(maxlen=8)  # The share in each of the latest searches.
        self._ratio = 1.0  # Of the two scales, at the latest review.
        self._widest = False  # Whether the odometry's noise was at its bound then.
        self._heard = 0  # Beacons, at the latest update.
        self._next_stall: float = _STALL
        self._settings, self._said = settings, set[str]()
        self._range_sigma, self._advised = 0.0, settings.range_sigma

    def review(self, segment: Segment, report: Report, trail: Trail) -> None:
        """Look at one update."""
        record = report.update
        for text in record.warnings:
            self.warn("fit", text)
        for name in map(beacon_id, record.moved):
            self.warn("moved", f"beacon {name!r} has been moved; it is being mapped again")
        for name in map(beacon_id, record.reopened):
            self.warn("reopened", f"beacon {name!r} is unresolved again: another place fits too")
        for name in map(beacon_id, report.doubled):
            self.doubled[name] = None
            self.once(
                f"doubled {name}",
                f"beacon {name!r} is in two places at once; give each beacon an id of its own",
            )
        for name in sorted(segment.coverage.stale - self._stale):
            text = "is stale: it is no longer heard where it used to be; mend it or forget it"
            self.warn("stale", f"beacon {name!r} {text}")
        self._stale = set(segment.coverage.stale)
        for slip in report.slips:
            self._name_slip(slip, trail)
        self._name_findings(report.findings)
        if len(segment.heard) != self._heard:
            self._heard = len(segment.heard)
            self._check_ignored(segment)
        if segment.newest.number - segment.first == _PATIENCE and not segment.is_placed():
            self._check_known_are_heard(segment)
        self._misfits += [fmean(abs(e[0]) > 3 for e in s.errors.values()) for s in report.searches]
        if record.resolved or segment.surveyed:
            self._next_stall = math.inf
        elif (driven := segment.newest.number - segment.first) >= self._next_stall:
            self._next_stall *= 4
            self._name_stall(segment, driven)

    def name_misfits(self, beacons: list[str]) -> None:
        """These have been left out of the pose, on a map that must not change."""
        for name in beacons:
            self.warn(
                "misfit",
                f"beacon {name!r} no longer fits the map, and is left out of the pose until it "
                "does; if it was displaced, map it again without localize_only",
            )

    def forget(self, beacon: str) -> None:
        """A beacon has been dropped, perhaps because it was named."""
        self.doubled.pop(beacon, None)
        self._said.discard(f"doubled {beacon}")

    def review_sensors(self, segment: Segment, learner: Learner, *, final: bool) -> None:
        """Look at the calibration and the noise."""
        self._range_sigma = learner.noise.range_sigma
        terms = segment.sensors.shared_terms(segment.policy.posterior(Effort.KEPT))
        ranges, wheels = terms["range_scale"], terms["odometry_scale"]
        stated = self._settings.odometry_scale / self._settings.range_scale
        ratio = abs(wheels.value / ranges.value / stated)
        margin = 3 * math.hypot(wheels.sigma / wheels.value, ranges.sigma / ranges.value)
        steady, self._ratio = abs(ratio / self._ratio - 1) < _STEADY, ratio
        mapped = self._next_stall == math.inf  # Before that, only a part of the factor shows.
        if ((steady and mapped) or final) and abs(math.log(ratio)) - margin > math.log(
            _IMPLAUSIBLE
        ):
            self.once(
                "scale",
                f"the odometry and the ranges disagree by a factor of {max(ratio, 1 / ratio):.2g}: "
                f"the odometry reads {'longer' if ratio > 1 else 'shorter'}, and the map follows "
                "it; check the wheel radius and range_unit",
            )
        if (turns := terms["odometry_turn_scale"]).value + 3 * turns.sigma < 0:
            self.once(
                "mirrored",
                "the odometry or the known beacons are mirrored: the robot turns left where its "
                "odometry turns right; check that yaw grows in a left turn",
            )
        widest, before = max(learner.noise.position, learner.noise.heading) >= WIDEST, self._widest
        self._widest = widest
        if widest and (before or final):  # Searches may overshoot until the map corrects them.
            self.once(
                "odometry",
                f"the odometry is at least {WIDEST:.0f} times as noisy as stated, which is as far "
                "as its noise adapts; check it, or raise odometry_position_sigma, "
                "odometry_heading_sigma and odometry_turn_sigma",
            )
        if self._advised and learner.range_noise.settled:
            self._advise_range_sigma(learner.range_noise.sigma())

    def warn(self, topic: str, text: str) -> None:
        """Warn, though of one topic ever more rarely."""
        if self.warnings.due(topic, free=10):
            self.warnings.add(text)

    def _check_known_are_heard(self, segment: Segment) -> None:
        if sum(segment.heard.get(point, -1) >= 0 for point in segment.surveyed) < 2:
            names = ", ".join(repr(beacon_id(point)) for point in segment.surveyed[:_LISTED])
            self.once(
                "unheard",
                f"fewer than two of the known beacons, such as {names}, have been heard, so the "
                "pose in their map is unknown; check their ids, or give initial_pose",
            )

    def _check_ignored(self, segment: Segment) -> None:
        ignored = {_letters(name): name for name in self._settings.ignored_beacons}
        for name in map(beacon_id, segment.heard if ignored else ()):
            if ignored.get(_letters(name), name) != name:
                self.once(
                    f"ignored {name}",
                    f"beacon {name!r} is mapped, since ignored_beacons spells it "
                    f"{ignored[_letters(name)]!r}; spell it as the ranges do",
                )

    def once(self, topic: str, text: str) -> None:
        """Warn of a topic only the first time."""
        if topic not in self._said:
            self._said.add(topic)
            self.warnings.add(text)

    def _name_stall(self, segment: Segment, keyframes: int) -> None:
        beacons = segment.policy.posterior(Effort.LIVE).beacons().values()
        if any(beacon.level is not None for beacon in beacons):
            self._next_stall = math.inf
            return
        causes = Counter(beacon.advice for beacon in beacons if beacon.advice)
        if self._misfits and fmean(self._misfits) > _MISFITS:
            cause = "no place fits their ranges: check range_unit, the ids and the odometry"
        elif causes:
            cause = f"of most, {causes.most_common(1)[0][0]}"
        else:
            return
        self.warnings.add(f"no beacon is resolved after {keyframes} keyframes; {cause}")

    def _name_findings(self, findings: Mapping[str, float]) -> None:
        for name, value in findings.items():
            self.once(name, _FINDINGS[name].format(value))

    def _name_slip(self, slip: Slip, trail: Trail) -> None:
        start, end = trail.stamp(slip.first), trail.stamp(slip.last)
        is_far = slip.metres > _SLIP_SIGMAS * self._range_sigma
        if slip.metres > max(_CARRY * slip.driven, self._settings.odometry_jump) and is_far:
            self.warn(
                "lost",
                f"the robot has been carried away by {slip.metres:.1f} m after the stamp "
                f"{start:.1f}, or its odometry has stalled or jumped; its pose was found again",
            )
        elif is_far or slip.turn > _SLIP_TURN:
            self.warn(
                "slip",
                f"the wheels slipped by {slip.metres:.1f} m and {slip.turn:.1f} rad in the "
                f"{end - start:.0f} s after the stamp {start:.1f}; the ranges have corrected that",
            )

    def _advise_range_sigma(self, sigma: float) -> None:
        stated = self._settings.range_sigma
        if all(not 1 / _FAR_OFF < sigma / old < _FAR_OFF for old in (stated, self._advised)):
            self._advised, size = sigma, "larger" if sigma > stated else "smaller"
            self.warn(
                "range_sigma",
                f"the residuals show much {size} noise than configured; "
                f"set range_sigma to {sigma:.2g}",
            )


def _letters(name: str) -> str:
    """An id without case and separators, in which its misspellings agree."""
    return re.sub(r"[\W_]", "", name).lower()
