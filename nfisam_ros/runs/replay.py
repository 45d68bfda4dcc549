"""A log through the node's own mapper, as fast as it goes."""

import math
import time
from collections.abc import Iterable

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.results import Update
from nfisam_ros.frontend.mapper import Mapper
from nfisam_ros.frontend.readings import OdometryReading, Reading
from nfisam_ros.frontend.snapshot import PoseEstimate
from nfisam_ros.runs.console import Console
from nfisam_ros.runs.outcome import GrowingTable, Outcome, UpdateLog
from nfisam_ros.view.history import FRAME_SAMPLES, PATH_POINTS, History, thinned

# Offline, an ordinary log keeps all its keyframes, and a whole shift still fits in memory.
WINDOW = 3_000


def replay(
    readings: Iterable[Reading], mapper: Mapper, samples: int, console: Console, *, history: bool
) -> Outcome:
    """Update after every reading. `history` keeps frames for the report, and changes no result."""
    began = time.perf_counter()
    recorder = _Recorder(mapper, console, history)
    for reading in readings:
        mapper.add(reading)
        recorder.note(mapper.update())
        if isinstance(reading, OdometryReading):
            recorder.note_odometry()
    recorder.note(mapper.finish())
    final = mapper.snapshot(samples)
    if final.pose is None:
        console.warn("no odometry could be used, so there is no map; see the report's counts")
    elif not final.ranges.used:
        console.warn("no range could be used, so this is odometry alone; see the report's counts")
    elif not final.pose.localized:
        console.warn("the pose is still ambiguous at the end; the trajectory is its heaviest mode")
    kept = recorder.history
    if kept is not None and final.pose is not None:
        kept.add_frame(final)
        kept.residuals.settle(final)
    track = recorder.track
    odometry = track.odometry_from(final.trajectory.poses[:1]) if history else np.empty((0, 3))
    seconds = time.perf_counter() - began
    online = track.online(spatial=final.trajectory.tilts is not None)
    return Outcome(
        final, recorder.updates, seconds, odometry, kept, online, saved=mapper.saved_map()
    )


class _Track:
    """The poses that the node would have published, and the odometry behind them."""

    def __init__(self) -> None:
        self._odometry = GrowingTable(7)  # Stamp, x, y, heading, z, roll and pitch.
        # The first row of odometry that each holds for, and map_to_odom.
        self._corrections = GrowingTable(5)
        self._stamp = -math.inf

    def correct(self, map_to_odom: Array) -> None:
        self._corrections.append(len(self._odometry), *map_to_odom[:3], se2.z_of(map_to_odom))

    def add(self, stamp: float, odometry: OdometryReading) -> None:
        if stamp > self._stamp:
            self._stamp = stamp
            _, x, y, yaw, _, _, z, roll, pitch = odometry
            self._odometry.append(stamp, x, y, yaw, z, roll, pitch)

    def online(self, *, spatial: bool) -> Array:
        """Rows of stamp, pose and, in 3D, tilt, from the first correction on."""
        odometry, corrections = self._odometry.array(), self._corrections.array()
        starts = corrections[:, 0].astype(int).tolist()
        rows = odometry.copy()
        for start, end, correction in zip(starts, [*starts[1:], None], corrections, strict=False):
            rows[start:end, 1:5] = se2.compose(correction[1:], rows[start:end, 1:5])
        return rows[starts[0] if starts else len(rows) :, : 7 if spatial else 4]

    def odometry_from(self, start: Array) -> Array:
        """The odometry, moved so that it begins at the one pose in `start`."""
        poses = thinned(self._odometry.array()[:, 1 : 1 + start.shape[1]], PATH_POINTS)
        if not (len(poses) and len(start)):
            return poses
        return se2.compose(start, se2.between(poses[0], poses))


class _Recorder:
    """Watches the mapper, and keeps what its last snapshot no longer holds."""

    def __init__(self, mapper: Mapper, console: Console, history: bool) -> None:
        self._mapper, self._console = mapper, console
        self._estimate: PoseEstimate | None = None
        self._start = math.nan
        self.updates, self.track = UpdateLog(), _Track()
        self.history = History() if history else None

    def note(self, update: Update | None) -> None:
        for warning in self._mapper.take_warnings():
            self._console.warn(warning)
        if self.history is not None:
            self.history.timeline.note_inputs(self._mapper.front_end, len(self._console.warnings))
        if update is None or (estimate := self._mapper.pose()) is None:
            return
        if self._estimate is None or estimate.stamp < self._estimate.stamp:
            self._begin(estimate.stamp)
        self._estimate = estimate
        self.updates.add(estimate.stamp, update)
        self.track.correct(estimate.map_to_odom)
        if self.history is not None:
            for residual in self._mapper.take_residuals():
                self.history.residuals.add_range(residual)
            if self.history.wants_frame(estimate.stamp, update):
                self.history.add_frame(self._mapper.snapshot(FRAME_SAMPLES, recent=1, rough=True))
        if self._console.due():
            seconds = estimate.stamp - self._start
            self._console.progress(f"{seconds:.0f} s into the log, {self.updates.describe()}")

    def note_odometry(self) -> None:
        front_end = self._mapper.front_end
        stamp, odometry = front_end.latest_stamp(), front_end.latest_odometry()
        if stamp is not None and odometry is not None:
            self.track.add(stamp, odometry)

    def _begin(self, stamp: float) -> None:
        """When time jumps back the mapper starts afresh, and so does the record."""
        if self._estimate is not None:
            self.updates, self.track = UpdateLog(), _Track()
            self.history = self.history and History()
        self._start = stamp
