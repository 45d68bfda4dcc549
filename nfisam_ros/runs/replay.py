"""A log through the node's own mapper, as fast as it goes."""

import math
import time
from collections.abc import Iterable

import numpy as np

from nfisam_ros.core.results import Update
from nfisam_ros.frontend.front_end import FrontEnd
from nfisam_ros.frontend.mappers import AnyMapper
from nfisam_ros.frontend.readings import OdometryReading, Reading
from nfisam_ros.frontend.snapshot import PoseEstimate
from nfisam_ros.runs.console import Console
from nfisam_ros.runs.outcome import Outcome, UpdateLog
from nfisam_ros.runs.track import Track
from nfisam_ros.view.history import FRAME_SAMPLES, History

# Offline, an ordinary log keeps all its keyframes, and a whole shift still fits in memory.
WINDOW = 3_000


def replay(
    readings: Iterable[Reading], mapper: AnyMapper, samples: int, console: Console, *, history: bool
) -> Outcome:
    """Update after every reading. `history` keeps frames for the report, and changes no result."""
    began = time.perf_counter()
    recorder, has_odometry = _Recorder(mapper, console, history), mapper.settings.use_odometry
    for reading in readings:
        mapper.add(reading)
        recorder.note(mapper.update())
        if isinstance(reading, OdometryReading):
            recorder.note_odometry()
    recorder.note(mapper.finish())
    final = mapper.snapshot(samples)
    if final.pose is None:
        cause = "no odometry could be used" if has_odometry else "too few beacons were heard"
        console.warn(f"{cause}, so there is no map; see the report's counts")
    elif not any(counts.used for counts in (final.ranges, *final.sensors.values())):
        console.warn("no range could be used, so this is odometry alone; see the report's counts")
    elif not final.pose.localized:
        console.warn("the pose is still ambiguous at the end; the trajectory is its heaviest mode")
    kept = recorder.history
    if kept is not None and final.pose is not None:
        kept.add_frame(final)
        kept.residuals.settle(final)
    track = recorder.track
    shown = history and has_odometry
    odometry = track.odometry_from(final.trajectory.poses[:1]) if shown else np.empty((0, 3))
    seconds = time.perf_counter() - began
    online = track.online(spatial=final.trajectory.tilts is not None)
    return Outcome(
        final, recorder.updates, seconds, odometry, kept, online, saved=mapper.saved_map()
    )


class _Recorder:
    """Watches the mapper, and keeps what its last snapshot no longer holds."""

    def __init__(self, mapper: AnyMapper, console: Console, history: bool) -> None:
        self._mapper, self._console = mapper, console
        self._estimate: PoseEstimate | None = None
        self._start = math.nan
        self.updates, self.track = UpdateLog(), self._new_track()
        self.history = History() if history else None

    def note(self, update: Update | None) -> None:
        for warning in self._mapper.take_warnings():
            self._console.warn(warning)
        if self.history is not None:
            self.history.timeline.note_inputs(self._mapper.front_end, len(self._console.warnings))
        if (estimate := self._mapper.pose()) is None or estimate is self._estimate:
            return
        if self._estimate is None or estimate.stamp < self._estimate.stamp:
            self._begin(estimate.stamp)
        self._estimate = estimate
        self.track.correct(estimate)
        if not self._mapper.settings.use_odometry:  # A tag stays at its own frame's origin.
            self.track.add(estimate.stamp, OdometryReading(estimate.stamp, 0.0, 0.0, 0.0))
        if update is None:
            return
        self.updates.add(estimate.stamp, update)
        if self.history is not None:
            for residual in self._mapper.take_residuals():
                self.history.residuals.add_range(residual)
            if self.history.wants_frame(estimate.stamp, update):
                self.history.add_frame(self._mapper.snapshot(FRAME_SAMPLES, recent=1, rough=True))
        if self._console.due():
            seconds = estimate.stamp - self._start
            self._console.progress(f"{seconds:.0f} s into the log, {self.updates.describe()}")

    def note_odometry(self) -> None:
        if not isinstance(front_end := self._mapper.front_end, FrontEnd):
            return
        stamp, odometry = front_end.latest_stamp(), front_end.latest_odometry()
        if stamp is not None and odometry is not None:
            self.track.add(stamp, odometry)

    def _new_track(self) -> Track:
        return Track(self._mapper.settings.correction_rate, self._mapper.settings.odometry_jump)

    def _begin(self, stamp: float) -> None:
        """When time jumps back the mapper starts afresh, and so does the record."""
        if self._estimate is not None:
            self.updates, self.track = UpdateLog(), self._new_track()
            self.history = self.history and History()
        self._start = stamp
