"""One robot of a team: its own mapper, and its pose and trust in the common map."""

import math
from collections import deque
from collections.abc import Iterable, Set

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.auto.policy import AutoPolicy
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.results import Mode
from nfisam_ros.core.team.solver import Error
from nfisam_ros.core.team.tracks import Track
from nfisam_ros.frontend.intake.antennas import Antennas, Mount
from nfisam_ros.frontend.intake.clocks import SKEW
from nfisam_ros.frontend.intake.timeline import CAPACITY
from nfisam_ros.frontend.live import trust
from nfisam_ros.frontend.live.carrying import pending
from nfisam_ros.frontend.maps import known
from nfisam_ros.frontend.maps.saved import SavedMap
from nfisam_ros.frontend.readings import RANGES, Heard, RangeReading, Reading
from nfisam_ros.frontend.robot.mapper import Mapper
from nfisam_ros.frontend.robot.session import Session
from nfisam_ros.frontend.snapshot import PoseEstimate
from nfisam_ros.frontend.tally import Cause
from nfisam_ros.frontend.team.backlog import LATE, Backlog
from nfisam_ros.frontend.team.encounters import Encounters, End
from nfisam_ros.frontend.team.trace import Trace
from nfisam_ros.settings import Settings

UNJOINED = "it has not joined the map; drive on and turn, in reach of mapped beacons or robots"
_ANYWHERE = np.diag([1e6, 1e6, math.pi**2 / 3, 1e6])
_FRESH = 10.0  # Seconds within which two robots must have been heard, to compare their clocks.


class Robot:
    """`motion` is the pose in the map of the frame in which its own mapper publishes."""

    def __init__(self, name: str, settings: Settings, saved: SavedMap | None) -> None:
        self.name, self.mapper = name, Mapper(settings, saved)
        self.backlog, self.encounters, self._trace = Backlog(), Encounters(settings), Trace()
        self.mapper.front_end.trace, self._antennas = self._trace, Antennas(settings)
        self.motion: Array = np.zeros(4)
        self.modes: list[Mode] = []  # Of its pose, at the latest search that did not join it.
        self.has_joined = self._in_given_frame = False
        self._antenna = (
            self._antennas.find(probe := RangeReading(0.0, "", 0.0))[1],
            self._antennas.is_placed(probe),
        )
        self._waiting: dict[str, deque[tuple[float, Heard]]] = {}
        self._stretch: object = None  # What tells one of its tracks from the next.
        self._trust, self._checked = trust.Trust(), dict[str, float]()
        self._followed: PoseEstimate | None = None
        # The estimate that was last given out, and what it was made of.
        self._shown: tuple[PoseEstimate, list[Mode], PoseEstimate] | None = None

    @property
    def session(self) -> Session:
        """Its mapper's, once it has one."""
        assert self.mapper.session is not None
        return self.mapper.session

    @property
    def misfits(self) -> bool:
        """Whether its latest measurements contradict its pose in the common map."""
        return self._trust.distrust == trust.MISFIT

    def add(self, reading: Reading) -> None:
        """Take odometry, or a measurement of beacons."""
        if isinstance(reading, RangeReading) and reading.kind == RANGES:
            self._antenna = self._mount(reading)
        self.mapper.add(reading)

    def add_sighting(self, reading: Heard, target: str) -> None:
        """Take a measurement of another robot, which waits until the odometry of both covers it."""
        front_end = self.mapper.front_end
        if (checked := front_end.checked(reading)) and checked.kind == RANGES:
            self._antenna = self._mount(checked)
        if checked and (now := front_end.latest_stamp()) is None:
            front_end.tally(reading).drop(Cause.NO_ODOMETRY)
        elif checked and now is not None:
            time = (
                reading.stamp if abs(reading.stamp) > 0 and abs(reading.stamp - now) < SKEW else now
            )
            front_end.note_heard(time)
            waiting = self._waiting.setdefault(target, deque())
            waiting.append((time, checked))
            if len(waiting) > CAPACITY:
                front_end.tally(waiting.popleft()[1]).drop(Cause.OVERLOAD)

    def meet(self, robots: dict[str, "Robot"], *, final: bool = False) -> bool:
        """Make encounters of the sightings that no longer wait. Returns whether there were any."""
        has_met, session = False, self.mapper.session
        for name, waiting in self._waiting.items():
            other = robots.get(name)
            skew, theirs = (self._skew(other), other.mapper.session) if other else (0.0, None)
            while waiting:
                time, reading = waiting[0]
                cause: Cause | None = Cause.NO_ODOMETRY
                if (
                    other
                    and session
                    and theirs
                    and time < min(self._trace.time, other._trace.time - skew)
                ):
                    observer = End(self.name, session, self._trace, time, *self._mount(reading))
                    target = End(name, theirs, other._trace, time + skew, *other._antenna)
                    cause = self.encounters.add(reading, observer, target)
                elif not final and abs(self._trace.time - time) < LATE:
                    break
                self.mapper.front_end.tally(waiting.popleft()[1]).settle(cause)
                has_met |= not cause
        return has_met

    def new_track(self) -> Track | None:
        """One for the team's solver, if its own has started again or has found its pose."""
        if not (session := self.mapper.session):
            return None
        segment, policy = session.segment, session.segment.policy
        assert isinstance(policy, AutoPolicy)
        stretch = segment, policy.linearized.component_of[segment.here]
        if stretch == self._stretch:
            return None
        self._stretch, self.modes = stretch, []
        self.leave()
        self._in_given_frame = segment.is_placed() and bool(
            session.in_site_frame or session.given.placed
        )
        self.motion *= not self._in_given_frame
        return Track(policy, segment.frame is not None, self._in_given_frame)

    def brief(self, track: Track, renewed: Set[str]) -> None:
        """Tell a track which beacons its own mapper was given, and which it disputes.

        On one that any robot has `renewed`, all have a say.
        """
        session = self.session
        given = session.given.placed.keys() - renewed
        track.given = set(map(known.point, given))
        track.unfit = set(map(known.point, [*self.mapper.doubled, *session.segment.coverage.stale]))

    def leave(self) -> None:
        """It must join the map again."""
        self.has_joined, self._followed, self._checked = False, None, {}
        self._trust.restart()

    def place(self, modes: Iterable[Mode]) -> None:
        """Show the newest keyframe at the heaviest of these."""
        self.modes = sorted(modes, key=lambda mode: -mode.weight)
        if self.modes and (own := self.mapper.pose()):
            self.motion = np.append(se2.compose(self.modes[0].mean, se2.inverse(own.pose)), 0.0)[:4]

    def follow(self, pose: Mode | None, errors: Iterable[Error]) -> None:
        """Take the team's solution for the newest keyframe. With none, its own holds."""
        self._followed = None
        if pose and (own := self.mapper.pose()):
            self.place([pose])
            to_odom = se2.compose(self.motion, own.map_to_odom)[: len(own.pose)]
            self._followed = own._replace(
                pose=pose.mean, covariance=pose.covariance, map_to_odom=to_odom
            )
        checks, checked = [], self._checked
        for link, factor, sigmas, encounter in errors:
            if self.name == link.robot or (encounter and self.name == link.other):
                stamp = encounter.stamp if encounter and self.name == link.other else factor.stamp
                name = (
                    f"{link.robot} {link.other} {type(getattr(factor, 'factor', factor)).__name__}"
                )
                if stamp > checked.get(name, -math.inf):
                    checks.append(trust.Check(stamp, name, -sigmas, -sigmas))
        checks.sort()
        checked.update((check.beacon, check.stamp) for check in checks)
        self._trust.review(checks, self.mapper.front_end.time)

    def pose(self, fixed: float | None) -> PoseEstimate | None:
        """In the map frame, which is `fixed` from a stamp on. The same object until it changes."""
        if (own := self.mapper.pose()) is None:
            return None
        base, distrust, shown = self._followed or own, self._distrust(own), self._shown
        is_same = shown and shown[0] is base and shown[1] is self.modes
        if not (
            shown and is_same and (shown[2].distrust, shown[2].frame_fixed) == (distrust, fixed)
        ):
            estimate = base if distrust != UNJOINED else self._unjoined(own)
            estimate = estimate._replace(
                localized=distrust != UNJOINED, distrust=distrust, frame_fixed=fixed
            )
            shown = self._shown = base, self.modes, estimate
        return shown[2]

    def _distrust(self, own: PoseEstimate) -> str:
        """Either solver may show that the pose fits, and either that it does not."""
        if not (self.has_joined and (self._followed or self._in_given_frame)):
            return UNJOINED
        if self._followed is None:
            return own.distrust
        if (
            own.distrust in (trust.MISFIT, trust.REFUTED)
            or self.session.trust.distrust == trust.MISFIT
        ):
            return own.distrust if own.distrust == trust.REFUTED else trust.MISFIT
        return (
            ""
            if self._trust.distrust == trust.SILENT and not own.distrust
            else self._trust.distrust
        )

    def _unjoined(self, own: PoseEstimate) -> PoseEstimate:
        dim, covariance = len(own.pose), _ANYWHERE
        pose, to_odom = (se2.compose(self.motion, x)[:dim] for x in (own.pose, own.map_to_odom))
        if self.modes:
            spreads = (
                pending(mode.mean, self.modes[0].mean) + mode.covariance for mode in self.modes
            )
            covariance = np.average(list(spreads), 0, [mode.weight for mode in self.modes])
        return own._replace(pose=pose, covariance=covariance[:dim, :dim], map_to_odom=to_odom)

    def _mount(self, reading: Heard) -> tuple[Mount, bool]:
        return self._antennas.find(reading)[1], self._antennas.is_placed(reading)

    def _skew(self, other: "Robot") -> float:
        """By how much the other's clock is ahead, if it is another clock."""
        skew = other.backlog.lead - self.backlog.lead
        is_known = abs(other.backlog.heard - self.backlog.heard) < _FRESH
        return skew if is_known and abs(skew) > SKEW else 0.0
