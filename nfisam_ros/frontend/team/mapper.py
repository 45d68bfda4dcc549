"""The readings of several robots and tags in, one map and each one's pose out."""

import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from nfisam_ros.core.compiled import one_thread
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.results import Update
from nfisam_ros.errors import InputError
from nfisam_ros.frontend.maps import known
from nfisam_ros.frontend.maps.alignment import moved
from nfisam_ros.frontend.maps.saved import SavedMap
from nfisam_ros.frontend.readings import Addressed, OdometryReading, Reading
from nfisam_ros.frontend.snapshot import PoseEstimate, Residual, Snapshot
from nfisam_ros.frontend.tally import Cause
from nfisam_ros.frontend.team import beacons, results
from nfisam_ros.frontend.team.fleet import Fleet
from nfisam_ros.frontend.team.robot import Robot
from nfisam_ros.frontend.team.roster import MOST_TRACKS, Roster
from nfisam_ros.frontend.team.tag import Tag
from nfisam_ros.frontend.updates import merged
from nfisam_ros.sensors.base import Measurement
from nfisam_ros.settings import Settings


class TeamMapper:
    """Use it from one thread. It answers as one robot's `Mapper` does."""

    def __init__(self, settings: Settings, saved: SavedMap | None = None) -> None:
        self.settings, self.roster, self._saved = settings, Roster(settings), saved
        self._given = known.given(replace(settings, initial_pose=()), saved)
        if not (settings.robots or self._given.placed):
            raise InputError(
                "tags alone need known beacons: load a map, set surveyed_beacons, or add robots"
            )
        self._fleet = Fleet(self._given, locked=settings.localize_only)
        self._tags: dict[str, Tag] = {}
        self._queue: deque[Addressed] = deque()
        self._map, self._reviews = self._given, 0  # As the tags have it, after so many reviews.
        self._has_forgotten = False
        self._site = known.site_of(self._given)  # All tracks' fixes count from one origin.
        for name in self.roster.examples:  # A bad setting must not wait until its track appears.
            self._made(name)
        for name in self.roster.named:
            self.track(name)
        for name in self.roster.strays:
            self._fleet.warnings.add(f"track_settings names {name!r}, which is no robot or tag")

    @property
    def names(self) -> list[str]:
        """Of all robots and tags so far."""
        return list(self._tracks)

    @property
    def _tracks(self) -> dict[str, Robot | Tag]:
        return {**self._fleet.robots, **self._tags}

    def track(self, name: str) -> Robot | Tag | None:
        """One is made when it is first named, unless there are too many."""
        if found := self._fleet.robots.get(name) or self._tags.get(name):
            return found
        if len(self.names) >= MOST_TRACKS:
            return None
        if isinstance(made := self._made(name), Tag):
            return self._tags.setdefault(name, made)
        return self._fleet.robots.setdefault(name, made)

    def add(self, addressed: Addressed) -> None:
        """Take one reading. Bad data is counted and never raised."""
        if track := self.track(addressed.track):
            released = track.backlog.add(addressed.reading)
            self._queue += (Addressed(addressed.track, reading) for reading in released)

    @one_thread
    def update(self) -> Update | None:
        """Take in all readings so far."""
        return self._update(final=False) if self._queue else None

    @one_thread
    def finish(self) -> Update | None:
        """Stop waiting for late readings, and solve all that is kept. More readings may follow."""
        for name, track in self._tracks.items():
            self._queue += (Addressed(name, reading) for reading in track.backlog.flush())
        return self._update(final=True)

    def pose(self, name: str) -> PoseEstimate | None:
        """A track's. It is the same object until anything in it changes."""
        if robot := self._fleet.robots.get(name):
            return robot.pose(self._fleet.fixed)
        return self._tags[name].mapper.pose() if name in self._tags else None

    @one_thread
    def snapshot(
        self, samples: int = 0, recent: int | None = None, *, rough: bool = False
    ) -> Snapshot:
        """The map and all tracks, with samples of each beacon and of each track's newest pose."""
        return results.snapshot(self._fleet, self._tags, samples, self.settings.seed)

    def saved_map(self) -> SavedMap:
        """All that a later run needs."""
        saved = self._fleet.saved_map()
        for robot in self._fleet.robots.values():
            if robot.has_joined and robot.mapper.has_learnt:
                saved = beacons.with_own(saved, moved(robot.mapper.saved_map(), robot.motion))
        return saved

    def unjoined_maps(self) -> dict[str, SavedMap]:
        """Those of the robots that have resolved beacons, and have not joined the common map."""
        placed, robots = self._given.placed.keys(), self._fleet.robots.items()
        own = {
            n: r.mapper.saved_map() for n, r in robots if not r.has_joined and r.mapper.has_learnt
        }
        return {name: saved for name, saved in own.items() if saved.placed.keys() - placed}

    @property
    def has_learnt(self) -> bool:
        """Whether the `saved_map` holds anything that the one at the start did not."""
        has_mapped = any(each.holders for each in self._fleet.solver.beacons.values())
        return (has_mapped or self._has_forgotten) and not self.settings.localize_only

    def take_ended_maps(self) -> list[SavedMap]:
        """Those that were given up, because the map had to take another frame."""
        ended, self._fleet.ended = self._fleet.ended, []
        return ended

    @one_thread
    def forget(self, beacon: str) -> bool:
        """Drop a beacon, and say whether there was one. It starts afresh if it is heard again."""
        found = self._fleet.forget(beacon)
        self._saved = self._saved and self._saved.without([beacon])
        self._has_forgotten |= found
        self._share_map()
        return found

    def adopt(self, saved: SavedMap) -> None:
        """Go on among the beacons of a newer map, in the same frame and dimensions."""
        self._saved, self._given = (
            saved,
            known.given(replace(self.settings, initial_pose=()), saved),
        )
        self._fleet.adopt(self._given)
        self._share_map()

    def set_pose(self, name: str, pose: Array, covariance: Array) -> None:
        """State where a robot is among known beacons."""
        if not (self._given.placed and (track := self.track(name))):
            raise InputError("a robot finds its place in a map that the team is making by itself")
        if isinstance(track, Robot):
            self._fleet.set_pose(track, pose, covariance)
        else:
            track.mapper.set_pose(pose, covariance)

    def take_warnings(self) -> list[str]:
        """The warnings since the last call. Those of a track begin with its name."""
        tracks = self._tracks.items()
        own = [f"{name}: {text}" for name, track in tracks for text in track.mapper.take_warnings()]
        return own + self._fleet.warnings.take()

    def take_residuals(self) -> list[Residual]:
        """The ranges since the last call, of all that have joined the map."""
        found = [each for tag in self._tags.values() for each in tag.mapper.take_residuals()]
        for robot in self._fleet.robots.values():
            own = robot.mapper.take_residuals()
            found += [results.residual(each, robot.motion) for each in own if robot.has_joined]
        return found

    def _made(self, name: str) -> Robot | Tag:
        settings = self.roster.settings_of(name)
        try:
            if self.roster.is_tag(name):
                return Tag(settings, self._map)
            return Robot(name, settings, self._saved)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None

    def _update(self, *, final: bool) -> Update | None:
        started, records, heard = time.perf_counter(), list[Update | None](), dict[str, None]()
        while self._queue:
            name, reading = self._queue.popleft()
            with self._alone(name):
                track = self._tags.get(name) or self._fleet.robots[name]
                self._route(track, name, reading)
                if isinstance(track, Robot):
                    records.append(self._fleet.update(track))
                else:
                    heard[name] = None
            records.append(self._fleet.solve_if_due(name))
        records += self._fleet.finish() if final else []
        if self._fleet.reviews != self._reviews:
            self._share_map()
        may_solve = True  # One tag at a time, or those that start together would hold up all poses.
        for name in list(self._tags if final else heard):
            with self._alone(name):
                solves = (mapper := self._tags[name].mapper).solves
                own = mapper.finish() if final else mapper.update(may_solve=may_solve)
                may_solve &= mapper.solves == solves
                records.append(own and replace(own, resolved=(), reopened=(), moved=()))
        found = [record for record in records if record]
        return merged(found, started) if found else None

    @contextmanager
    def _alone(self, name: str) -> Iterator[None]:
        """A failure of one track's own mapper starts that track afresh, and stops no other."""
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            if not self._tags.pop(name, None):
                self._fleet.remove(name)
            self.track(name)
            if self._fleet.warnings.due(f"failure {name}", free=3):
                cause = f"{type(error).__name__}: {error}".splitlines()[0]
                self._fleet.warnings.add(f"{name}: its solver failed ({cause}), and starts afresh")

    def _route(self, track: Robot | Tag, name: str, reading: Reading) -> None:
        """A measurement of another robot or tag must not be mapped as a beacon's."""
        ids, intake = reading.ids, track.mapper.front_end
        others = [owner for each in ids if (owner := self.roster.owner(each))]
        if isinstance(reading, Measurement) and reading.sensor.is_in_site_frame:
            self._add_fix(track, reading)
        elif not others or isinstance(reading, OdometryReading):
            track.add(reading)
        elif (
            isinstance(track, Robot)
            and len(ids) == 1
            and others[0] != name
            and not self.roster.is_tag(others[0])
        ):
            track.add_sighting(reading, others[0])
        else:
            intake.refuse(reading, Cause.MOVING)

    def _add_fix(self, track: Robot | Tag, fix: Measurement) -> None:
        """It must not take one robot out of the frame of a given map."""
        intake, given = track.mapper.front_end, self._given
        if given.placed and not (given.site or given.survey):
            intake.refuse(fix, Cause.OTHER_FRAME)
            return
        intake.measurements.site = intake.measurements.site or self._site
        track.add(fix)
        self._site = self._site or intake.measurements.site

    def _share_map(self) -> None:
        self._reviews = self._fleet.reviews
        if self.settings.tags:
            self._map = self._fleet.saved_map()
            for tag in self._tags.values():
                tag.adopt(self._map)
