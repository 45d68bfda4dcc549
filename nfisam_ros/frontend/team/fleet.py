"""When a team's robots are searched for, followed and reviewed, and whose frame the map takes."""

import math
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import combinations

from nfisam_ros.core.geometry import Array
from nfisam_ros.core.journal import Journal
from nfisam_ros.core.results import Update
from nfisam_ros.core.team.solver import FOLLOWED, Followed, TeamSolver
from nfisam_ros.core.team.tracks import Encounter
from nfisam_ros.core.variables import Pose
from nfisam_ros.frontend.calibration.model import SensorModel
from nfisam_ros.frontend.intake.timeline import LEAP
from nfisam_ros.frontend.maps import known
from nfisam_ros.frontend.maps.saved import SavedMap
from nfisam_ros.frontend.tally import Warnings
from nfisam_ros.frontend.team import beacons
from nfisam_ros.frontend.team.backlog import LATE
from nfisam_ros.frontend.team.robot import Robot

_PERIOD = 0.5  # Seconds between two solves of the latest poses.
# Between searches and between reviews: a share of the seconds so far, within bounds.
_SEARCHES, _REVIEWS = (0.1, 1.0, 10.0), (0.25, 4.0, 90.0)
_PER_BEACON = 0.05  # Seconds by which each beacon defers a review.
_SILENT = 60.0  # Seconds after which a robot's word on a beacon is outdated.
_MISFIT = (
    "{} fits nowhere on the map; check the ids and the odometry's axes, both its own and those of "
    "the robots that made the map"
)
NOT_FOLLOWED = Followed({}, [])


@dataclass
class _Times:
    """On the team's clock."""

    offset: float = math.nan  # Of that clock over the robot's.
    own: float = -math.inf  # Its latest reading's.
    heard: float = -math.inf
    entered: float = 0.0
    searched: float = -math.inf
    followed: int = 0  # The keyframe that was newest then.
    has_news: bool = False  # Since it was last followed or searched for.
    was_clear: bool = False  # Whether the latest search found one place.
    misfits: bool = False  # Whether it found none.


class Fleet:
    """Its clock advances with whichever robot's does, so no two need to agree."""

    def __init__(self, given: SavedMap, *, locked: bool) -> None:
        self.given, self._is_locked, self.warnings = given, locked, Warnings()
        self.robots: dict[str, Robot] = {}
        self.solver = TeamSolver(self._encounters)
        self.solver.beacons = beacons.from_saved(given)
        self.fixed: float | None = None  # The stamp from which the map frame stays put.
        self.reviews = 0
        self.ended: list[SavedMap] = []
        self._times: dict[str, _Times] = {}
        self._models: dict[str, SensorModel] = {}  # Each robot's, which outlive it.
        self.site = given.site  # That of the fixes, once they hold the map.
        self._clear_pairs: set[tuple[str, str]] = set()  # Whose latest search found one place.
        self._now = self._followed = self._reviewed = self._founded = 0.0
        self._in_given_frame = bool(given.placed)
        self._is_urgent = self._has_changed = False  # Since the latest review.
        self._shown = set(given.placed)  # The beacons that updates have called resolved.

    def update(self, robot: Robot) -> Update | None:
        """Let a robot's mapper take what it has been given."""
        return self._note(robot, robot.mapper.update())

    def solve_if_due(self, name: str) -> Update | None:
        """Call it after a track's update."""
        if not ((robot := self.robots.get(name)) and (times := self._times.get(name))):
            return None
        ahead = robot.has_joined and robot.session.segment.newest.number - times.followed
        is_due = self._now - self._followed >= _PERIOD or 2 * ahead >= FOLLOWED
        return self._solve(final=False) if is_due else None

    def finish(self) -> list[Update | None]:
        records = [self._note(robot, robot.mapper.finish()) for robot in self.robots.values()]
        return [*records, self._solve(final=True)]

    def forget(self, beacon: str) -> bool:
        """Drop a beacon everywhere, and say whether there was one."""
        found = [robot.mapper.forget(beacon) for robot in self.robots.values()]
        found.append(self.solver.beacons.pop(known.point(beacon), None) is not None)
        self.given = self.given.without([beacon])
        self._shown.discard(beacon)
        return any(found)

    def adopt(self, given: SavedMap) -> None:
        """Take a newer map for the given one."""
        self.given, self.site, self.solver.beacons = given, given.site, beacons.from_saved(given)
        for robot in self.robots.values():
            robot.mapper.adopt(given)
            self._note(robot, None)

    def set_pose(self, robot: Robot, pose: Array, covariance: Array) -> None:
        """State where a robot is among the given beacons."""
        robot.mapper.set_pose(pose, covariance)
        self._note(robot, None)

    def remove(self, name: str) -> None:
        """Drop a robot. Its beacons stay."""
        del self.robots[name]
        self.solver.remove(name)
        for other in self.robots.values():
            other.encounters.forget(name)

    def saved_map(self) -> SavedMap:
        return replace(
            beacons.as_saved(self.solver.beacons, self.given, self._models), site=self.site
        )

    def _note(self, robot: Robot, record: Update | None) -> Update | None:
        """What a robot has resolved alone is no news of the common map."""
        times, now = self._times.setdefault(robot.name, _Times()), robot.mapper.front_end.time
        if math.isfinite(now):
            has_looped = now + times.offset < times.own - LEAP
            if has_looped or not -2 * LATE < now + times.offset - self._now < LEAP:
                times.offset = self._now - now
            times.own = now + times.offset
            times.heard = self._now = max(self._now, times.own)
        if track := robot.new_track():
            self.solver.enter(robot.name, track)
            self._times[robot.name] = times = _Times(
                times.offset, times.own, times.heard, self._now
            )
            self._models[robot.name] = robot.session.segment.sensors
            for other in self.robots.values():
                other.encounters.forget(None if other is robot else robot.name)
            if track.in_given_frame:
                self._place(robot)
        if record is None:
            return None
        times.has_news = self._has_changed = True
        self._is_urgent |= robot.has_joined and bool(
            record.resolved + record.reopened + record.moved
        )
        return replace(record, resolved=(), reopened=(), moved=())

    def _solve(self, *, final: bool) -> Update | None:
        started, journal, self._followed = time.perf_counter(), Journal(), self._now
        renewed = {known.beacon_id(p) for p, each in self.solver.beacons.items() if each.holders}
        renewed.update(*(self.robots[n].session.segment.renewed for n in self.solver.tracks))
        for name, track in self.solver.tracks.items():
            self.robots[name].brief(track, renewed)
            track.is_silent = self._now - self._times[name].heard > _SILENT
            self._times[name].has_news |= self.robots[name].meet(self.robots, final=final)
        with journal.attempt("the search for a robot"):
            self._search(final=final)
        if self.solver.members and (final or self._is_review_due()):
            with journal.attempt("the solve of the team's map"):
                self._review(final=final)
        has_followed = self._follow(journal)
        for text in journal.warnings:
            self._warn("fit", text)
        if not has_followed:
            return None
        resolved = {known.beacon_id(p) for p, b in self.solver.beacons.items() if not b.is_disputed}
        new, gone, self._shown = resolved - self._shown, self._shown - resolved, resolved
        return Update(time.perf_counter() - started, 0, 0, tuple(sorted(new)), tuple(sorted(gone)))

    def _search(self, *, final: bool) -> None:
        solver, due = self.solver, []
        waiting = [name for name in solver.tracks if name not in solver.members]
        for name, times in ((name, self._times[name]) for name in waiting):
            wait = _wait(self._now - times.entered, *_SEARCHES)
            if final or (
                times.has_news and self._now - times.searched >= (1.0 if times.was_clear else wait)
            ):
                times.searched, times.has_news = self._now, False
                due.append(name)
        usable = sum(not each.is_disputed for each in solver.beacons.values())
        if not (solver.members or self._in_given_frame or usable > 1):
            self._found(due, waiting, final=final)
            return
        for name in due:
            found, times = solver.search(name), self._times[name]
            self.robots[name].place(found.modes)
            if found.solved and (times.was_clear or final):  # A few blocked ranges can decide once.
                solver.join([name], found)
                self._admit(name)
            if found.misfits and times.misfits:
                self._warn(f"misfit {name}", _MISFIT.format(name))
            times.was_clear, times.misfits = bool(found.solved), found.misfits
        misfits = [n for n in waiting if self._times[n].misfits and n not in solver.members]
        if len(solver.members) < 2 and not self._in_given_frame:  # Two that agree outvote one.
            self._found_by_pair([name for name in due if name in misfits], misfits, final=final)

    def _found(self, due: list[str], waiting: list[str], *, final: bool) -> None:
        """The map takes the frame of the first robot that beacons hold, or of a pair's first."""
        for name in waiting:
            own = self.robots[name].mapper.pose()
            if own and own.frame_fixed is not None and own.localized:
                self._begin(name)
                return
        self._found_by_pair(due, waiting, final=final)

    def _found_by_pair(self, due: list[str], waiting: list[str], *, final: bool) -> None:
        for partner, name in combinations(waiting, 2):
            if name in due:
                self._seed(partner)
                found = self.solver.search(name, partner)
                self.solver.tracks[partner].path.clear()
                if found.solved and (final or (partner, name) in self._clear_pairs):
                    self._begin(partner)
                    self.solver.join([name], found)
                    self._admit(name)
                    return
                self._clear_pairs.discard((partner, name))
                if found.solved:
                    self._clear_pairs.add((partner, name))
        for name in due:  # The second search follows soon.
            self._times[name].was_clear = any(name == pair[1] for pair in self._clear_pairs)

    def _seed(self, name: str) -> None:
        """Start a robot's path in the frame in which its own mapper publishes."""
        robot = self.robots[name]
        self.solver.tracks[name].path = {robot.session.segment.here: robot.session.here().mean}

    def _place(self, robot: Robot) -> None:
        """Known beacons or fixes have placed it, so the map is in their frame."""
        if not self._in_given_frame:
            self._begin(robot.name)
        else:
            self.solver.join([robot.name])
            self._admit(robot.name)
        self._in_given_frame = True
        if robot.session.in_site_frame:
            self.site = self.site or robot.mapper.front_end.measurements.site
        self.fixed = robot.session.segment.time if self.fixed is None else self.fixed

    def _begin(self, name: str) -> None:
        """Start the map, or start it afresh, in a robot's frame."""
        if self.fixed is not None:
            self.ended += [saved] if (saved := self.saved_map()).placed else []
            self._warn("frame", f"the map starts afresh in the frame of {name}, which fits better")
        for other in self.solver.members:
            self.robots[other].leave()
            self.solver.tracks[other].path.clear()
        self.solver.members, self.solver.beacons, self._clear_pairs = [name], {}, set()
        self.fixed, self._founded = self.robots[name].session.segment.time, self._now
        self._seed(name)
        self._admit(name)
        for times in self._times.values():  # The others' searches have a map now.
            times.searched, times.was_clear = -math.inf, False

    def _admit(self, name: str) -> None:
        self.robots[name].has_joined = self._times[name].has_news = True
        self._reviewed, self._has_changed = -math.inf, True

    def _is_review_due(self) -> bool:
        wait = _wait(self._now - self._founded, *_REVIEWS) / (3 if self._is_urgent else 1)
        wait += _PER_BEACON * len(self.solver.beacons)
        return self._has_changed and self._now - self._reviewed >= wait

    def _review(self, *, final: bool) -> None:
        self._reviewed, self._is_urgent, self._has_changed = self._now, False, False
        if self._is_locked and not any(self._has_met(name) for name in self.solver.members):
            return
        excluded = set(self.solver.excluded)
        errors, undone = self.solver.review(final=final)
        self.reviews += 1
        for name in self.solver.members:
            self.robots[name].encounters.learn(e for e in errors if e.link.robot == name)
            self._times[name].has_news = True
        for name in undone:
            self.robots[name].leave()
            self._times[name].was_clear, self._times[name].entered = False, self._now
            self._warn("undone", f"{name} no longer fits the map, and must join it again")
        for robot, other, is_beacon in self.solver.excluded - excluded:
            what = f"beacon {known.beacon_id(other)!r}" if is_beacon else other
            cause = "it may have been moved" if is_beacon else "check their clocks and antennas"
            self._warn(
                f"{robot} {other}",
                f"{robot} measures {what} elsewhere than the map has it; {cause}",
            )

    def _follow(self, journal: Journal) -> bool:
        due = [name for name in self.solver.members if self._times[name].has_news]
        has_mapped = any(each.holders for each in self.solver.beacons.values())
        needed = [
            n
            for n in due
            if has_mapped or self._has_met(n) or not self.solver.tracks[n].in_given_frame
        ]
        poses, errors = NOT_FOLLOWED
        with journal.attempt("the solve of the team's poses"):
            poses, errors = self.solver.follow(needed) if needed else NOT_FOLLOWED
        for name in self.solver.members:
            robot, times = self.robots[name], self._times[name]
            if name in poses or name in due:
                robot.follow(poses.get(name), errors)
                times.followed, times.has_news = robot.session.segment.newest.number, False
                self._is_urgent |= robot.misfits
        return bool(poses)

    def _has_met(self, name: str) -> bool:
        return any(
            robot.encounters.has(None if n == name else name) for n, robot in self.robots.items()
        )

    def _encounters(self, firsts: Mapping[str, Pose]) -> Iterator[Encounter]:
        numbers = {name: int(pose[1:]) for name, pose in firsts.items()}
        for name, first in numbers.items():
            yield from self.robots[name].encounters.since(first, numbers)

    def _warn(self, topic: str, text: str) -> None:
        if self.warnings.due(topic, free=3):
            self.warnings.add(text)


def _wait(age: float, share: float, least: float, most: float) -> float:
    return min(max(share * age, least), most)
