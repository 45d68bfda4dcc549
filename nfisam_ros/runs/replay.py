"""A log through the node's own mapper, as fast as it goes."""

import math
import time
from collections.abc import Iterable
from typing import TYPE_CHECKING

from nfisam_ros.core.results import Update
from nfisam_ros.frontend.intake.front_end import FrontEnd
from nfisam_ros.frontend.mappers import AnyMapper, feed, names_of, own_mapper, pose_of
from nfisam_ros.frontend.readings import Addressed, OdometryReading, Reading
from nfisam_ros.frontend.robot.mapper import Mapper
from nfisam_ros.frontend.snapshot import PoseEstimate, Residual, Snapshot
from nfisam_ros.frontend.tags.mapper import TagMapper
from nfisam_ros.frontend.team.results import rows_of
from nfisam_ros.frontend.team.robot import UNJOINED
from nfisam_ros.runs.console import Console
from nfisam_ros.runs.outcome import Outcome, UpdateLog
from nfisam_ros.runs.track import Track
from nfisam_ros.view.history import FRAME_SAMPLES, History

if TYPE_CHECKING:
    from nfisam_ros.runs.recording import Recording

# Offline, an ordinary log keeps all its keyframes, and a whole shift still fits in memory.
WINDOW = 3_000
_TOO_FEW = "too few beacons were heard, and unknown ones need ranges or time differences"


def replay(
    readings: Iterable[Reading | Addressed],
    mapper: AnyMapper,
    samples: int,
    console: Console,
    *,
    history: bool,
    recording: "Recording | None" = None,
) -> Outcome:
    """Update after every reading. `history` keeps frames for the report, and changes no result."""
    began, recorder = time.perf_counter(), _Recorder(mapper, console, history, recording)
    for item in readings:
        feed(mapper, item)
        name, reading = item if isinstance(item, Addressed) else ("", item)
        recorder.note(name, mapper.update())
        if isinstance(reading, OdometryReading):
            recorder.note_odometry(name)
        if recording:
            recording.publish(name, reading)
    update = mapper.finish()
    for name in names_of(mapper):
        recorder.note(name, update)
        update = None
    final = mapper.snapshot(samples)
    if recording:
        recording.finish(final)
    own, team, kept = final.tracks or {"": final}, rows_of(final), recorder.history
    for name, each in own.items():
        if trouble := _trouble(each, has_odometry=recorder.has_odometry(name)):
            console.warn(f"{name}: " * bool(name) + trouble)
    if kept is not None and final.trajectory.names:
        kept.add_frame(final, team)
        kept.residuals.settle(final)
    tracks = {name: recorder.track(name) for name in own}
    odometry = {
        name: tracks[name].odometry_from(each.trajectory.poses[:1])
        for name, each in own.items()
        if history and recorder.has_odometry(name)
    }
    online = {n: tracks[n].online(spatial=e.trajectory.tilts is not None) for n, e in own.items()}
    seconds, saved = time.perf_counter() - began, mapper.saved_map()
    return Outcome(final, recorder.updates, seconds, odometry, kept, online, team=team, saved=saved)


def _trouble(final: Snapshot, *, has_odometry: bool) -> str:
    if final.pose is None:
        cause = "no odometry could be used" if has_odometry else _TOO_FEW
        return f"{cause}, so there is no map; see the report's counts"
    if final.pose.distrust == UNJOINED:
        return "it has not joined the map at the end; its trajectory is its heaviest mode"
    if not any(counts.used for counts in (final.ranges, *final.sensors.values())):
        return "no range could be used, so this is odometry alone; see the report's counts"
    ambiguous = "the pose is still ambiguous at the end; the trajectory is its heaviest mode"
    return ambiguous * (not final.pose.localized)


class _Recorder:
    """Watches the mapper, and keeps what its last snapshot no longer holds."""

    def __init__(
        self, mapper: AnyMapper, console: Console, history: bool, recording: "Recording | None"
    ) -> None:
        self._mapper, self._console, self._recording = mapper, console, recording
        self._estimates: dict[str, PoseEstimate] = {}
        self._tracks: dict[str, Track] = {}
        self._start = math.nan
        self.updates, self.history = UpdateLog(), History() if history else None

    def track(self, name: str) -> Track:
        if name not in self._tracks:
            settings = self._own(name).settings
            self._tracks[name] = Track(settings.correction_rate, settings.odometry_jump)
        return self._tracks[name]

    def has_odometry(self, name: str) -> bool:
        return self._own(name).settings.use_odometry

    def note(self, name: str, update: Update | None) -> None:
        """After a reading of one track."""
        mapper, console, before = self._mapper, self._console, self._estimates.get(name)
        for warning in (warnings := mapper.take_warnings()):
            console.warn(warning)
        is_watched = self.history is not None or self._recording
        residuals = mapper.take_residuals() if update and is_watched else []
        if self._recording:
            self._recording.note(update, residuals, warnings)
        if self.history is not None:
            self.history.timeline.note_inputs(
                name, self._own(name).front_end, len(console.warnings)
            )
        if (estimate := pose_of(mapper, name)) is None or (estimate is before and not name):
            return
        if before is None or estimate.stamp < before.stamp:
            self._begin(name, estimate.stamp)
        if estimate is not before:
            self._estimates[name] = estimate
            self.track(name).correct(estimate)
        if not self.has_odometry(name):  # A tag stays at its own frame's origin.
            self.track(name).add(estimate.stamp, OdometryReading(estimate.stamp, 0.0, 0.0, 0.0))
        if update is not None:
            self._note_update(
                max(each.stamp for each in self._estimates.values()), update, residuals
            )

    def note_odometry(self, name: str) -> None:
        if not isinstance(front_end := self._own(name).front_end, FrontEnd):
            return
        stamp, odometry = front_end.latest_stamp(), front_end.latest_odometry()
        if stamp is not None and odometry is not None:
            self.track(name).add(stamp, odometry)

    def _note_update(self, stamp: float, update: Update, residuals: list[Residual]) -> None:
        self.updates.add(stamp, update)
        if self.history is not None:
            for residual in residuals:
                self.history.residuals.add_range(residual)
            if self.history.wants_frame(stamp, update):
                frame = self._mapper.snapshot(FRAME_SAMPLES, recent=1, rough=True)
                self.history.add_frame(frame, rows_of(frame))
        if self._console.due():
            seconds = stamp - self._start
            self._console.progress(f"{seconds:.0f} s into the log, {self.updates.describe()}")

    def _own(self, name: str) -> Mapper | TagMapper:
        own = own_mapper(self._mapper, name)
        assert own is not None
        return own

    def _begin(self, name: str, stamp: float) -> None:
        """When time jumps back the mapper starts afresh, and so does the record."""
        if name in self._estimates:
            del self._tracks[name]
        if not name and self._estimates:
            self.updates, self.history = UpdateLog(), self.history and History()
        self._start = self._start if name and self._estimates else stamp
