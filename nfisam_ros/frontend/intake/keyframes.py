"""Cuts the path into keyframes, and attaches each range to the nearest one."""

import math
from collections import deque
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Literal, NamedTuple

import numpy as np

from nfisam_ros.core.geometry import Array
from nfisam_ros.frontend.batch import AttachedMeasurement, AttachedRange, Batch, Keyframe, Vertical
from nfisam_ros.frontend.intake.antennas import Mount, levelled
from nfisam_ros.frontend.intake.odometry import (
    MotionNoise,
    Path,
    Posed,
    apart,
    locate,
    reported_covariance,
    wrap,
)
from nfisam_ros.frontend.intake.range_checks import own_sigma
from nfisam_ros.frontend.readings import OdometryReading, Place, RangeReading
from nfisam_ros.sensors.base import Measurement
from nfisam_ros.settings.frontend import FrontEndSettings

SHARE_OF_RANGE, SHORTEST, LONGEST, UNINFORMED = 0.05, 0.1, 5.0, 0.5  # The automatic spacing.
LEAST_SECONDS = 0.25  # Between automatic keyframes.
BATCH_SECONDS = 1.0  # Between batches of ranges alone.
HOLD_SECONDS = 3.0  # How long a range waits for a keyframe that would be nearer.
NOTICEABLE_METRES, NOTICEABLE_TURN = 0.01, 0.02  # A smaller move is a standing robot's jitter.


class PlacedRange(NamedTuple):
    """A checked range and where on the path it was measured."""

    time: float
    reading: RangeReading
    pose: Posed
    antenna: Place  # On the path's axes.
    mount: Mount
    variance: float  # Of the interpolation.
    placed: bool  # Whether the mount is stated.
    before: list[Posed]  # The poses at the longer delays.


class PlacedMeasurement(NamedTuple):
    """A further sensor's, and where on the path it was made."""

    time: float
    measurement: Measurement
    pose: Posed


class _Reference(NamedTuple):
    """The state of the path at a keyframe."""

    number: int
    time: float
    reading: OdometryReading
    pose: Posed
    drift_seconds: float
    removed_turn: float


class Spacing:
    """The distance between keyframes: the setting, or a share of the median range."""

    def __init__(self, fixed: float) -> None:
        self.metres = fixed or UNINFORMED
        self._fixed = bool(fixed)
        self._recent: deque[float] = deque(maxlen=101)
        self._count = 0

    def observe(self, metres: float) -> None:
        """Note a range."""
        self._recent.append(metres)
        self._count += 1
        if not self._fixed and (self._count % 20 == 0 or 3 <= self._count < 20):
            self.metres = min(max(SHARE_OF_RANGE * median(self._recent), SHORTEST), LONGEST)


class Keyframer:
    """Makes the batches of one unbroken segment of odometry, and appends them to `batches`."""

    def __init__(
        self,
        settings: FrontEndSettings,
        spacing: Spacing,
        batches: list[Batch],
        path: Path,
        number: int,
        restart: Literal["odometry", "time"] | None,
    ) -> None:
        self._settings, self._spacing, self._batches, self.path = settings, spacing, batches, path
        self._least_seconds = 0.0 if settings.keyframe_distance else LEAST_SECONDS
        self.noise = MotionNoise(settings, path.pose)
        self._last = self._reference(number)
        self._last_batch = path.time
        self.pending: list[PlacedRange | PlacedMeasurement] = []
        first = self._keyframe(None, 0.0, *self.noise.finish(path.pose), 0.0)
        batches.append(Batch([first], [], restart))

    @property
    def number(self) -> int:
        """The number of the newest keyframe."""
        return self._last.number

    def located(self) -> tuple[int, Posed, Posed]:
        """The newest keyframe's number and its pose on the path, and the present pose."""
        return self._last.number, self._last.pose, self.path.pose

    def update(self, *, at_once: bool = False) -> int:
        """Make a batch if the path's latest step calls for one. Returns the ranges in it."""
        path, last = self.path, self._last
        self.noise.advance(path.pose)
        # After a stop that took drift out, the raw odometry no longer leads from the last
        # keyframe, and the published pose needs the next one early.
        slipped = abs(path.removed_turn - last.removed_turn) > NOTICEABLE_TURN
        due = self._progress(path.pose) >= (0.5 if slipped else 1.0)
        if at_once or (due and path.time - last.time >= self._least_seconds):
            return self._add_keyframe()
        if not self.pending or path.time - self._last_batch < BATCH_SECONDS:
            return 0
        count = 0
        for placed in self.pending:
            if self._progress(placed.pose) > 0.5 and path.time - placed.time < HOLD_SECONDS:
                break
            count += 1
        return self._emit([], [self._last], count)

    def flush(self) -> int:
        """Emit all that waits, with a keyframe if the robot has moved. Returns the ranges."""
        now, then = self.path.reading, self._last.reading
        moved = math.dist(now.place, then.place) > NOTICEABLE_METRES
        if moved or abs(wrap(now.yaw - then.yaw)) > NOTICEABLE_TURN:
            return self._add_keyframe()
        return self._emit([], [self._last], len(self.pending))

    def probe(self, placed: PlacedRange) -> Callable[[], AttachedRange]:
        """What attaches a range to the present keyframe, if it is ever wanted."""
        return partial(self._attach, placed, [self._last])

    def displace(self, ranges: list[PlacedRange]) -> None:
        """Make a batch of the ranges that say that the standing robot is no longer where it was."""
        self._batches.append(Batch(displaced=[self._attach(each, [self._last]) for each in ranges]))

    def _progress(self, pose: Posed) -> float:
        """How far a pose is on the way from the last keyframe to the next, which is at 1."""
        last = self._last.pose
        return max(
            apart(last, pose) / self._spacing.metres,
            abs(pose[2] - last[2]) / self._settings.keyframe_turn,
        )

    def _reference(self, number: int) -> _Reference:
        path = self.path
        return _Reference(
            number, path.time, path.reading, path.pose, path.drift_seconds, path.removed_turn
        )

    def _keyframe(
        self, motion: Array | None, rise: float, covariance: Array, variance: float, seconds: float
    ) -> Keyframe:
        number, time, reading, *_ = self._last
        vertical = Vertical(reading.z, rise, variance, reading.roll, reading.pitch)
        return Keyframe(number, time, reading.pose()[:3], motion, covariance, seconds, vertical)

    def _add_keyframe(self) -> int:
        old = self._last
        new = self._last = self._reference(old.number + 1)
        motion = np.array([*locate(old.pose, *new.pose[:2]), wrap(new.pose[2] - old.pose[2])])
        covariance, variance = self.noise.finish(new.pose)
        if self._settings.use_odometry_covariance:
            reported = reported_covariance(old.reading, new.reading)
            covariance = covariance if reported is None else reported
        seconds = max(new.drift_seconds - old.drift_seconds, 0)
        keyframe = self._keyframe(motion, new.pose[3] - old.pose[3], covariance, variance, seconds)
        return self._emit([keyframe], [old, new], len(self.pending))

    def _emit(self, keyframes: list[Keyframe], references: list[_Reference], count: int) -> int:
        batch = Batch(keyframes)
        for placed in self.pending[:count]:
            if isinstance(placed, PlacedRange):
                batch.ranges.append(self._attach(placed, references))
            else:
                batch.measurements.append(_attached(placed, references))
        if keyframes or count:
            del self.pending[:count]
            self._batches.append(batch)
            self._last_batch = self.path.time
        return len(batch.ranges)

    def _attach(self, placed: PlacedRange, references: list[_Reference]) -> AttachedRange:
        lever = math.hypot(placed.mount[0], placed.mount[1])
        variance, _, reference = min(
            (
                self.noise.antenna_variance(reference.pose, placed.pose, lever),
                abs(reference.time - placed.time),
                reference,
            )
            for reference in references
        )
        reading, (track, rises) = placed.reading, antenna_track(placed, reference.pose)
        return AttachedRange(
            reference.number,
            placed.time,
            reading.beacon,
            reading.metres,
            own_sigma(reading),
            locate(reference.pose, *placed.antenna[:2]),
            placed.mount,
            placed.placed,
            math.sqrt(variance + placed.variance),
            track,
            placed.antenna[2] - reference.pose[3],
            rises,
        )


def _attached(placed: PlacedMeasurement, references: list[_Reference]) -> AttachedMeasurement:
    reference, pose = min(references, key=lambda each: abs(each.time - placed.time)), placed.pose
    offset = (
        *locate(reference.pose, *pose[:2]),
        pose[2] - reference.pose[2],
        pose[3] - reference.pose[3],
    )
    return AttachedMeasurement(reference.number, placed.time, placed.measurement, np.array(offset))


def antenna_track(placed: PlacedRange, keyframe: Posed) -> tuple[Array, tuple[float, ...]]:
    """See `RadioModel.track` and `RadioModel.rises`."""
    heading = keyframe[2]
    rows, rises, origin = [], [], (*placed.antenna[:2], heading)
    for pose in (placed.pose, *placed.before):
        x, y = locate(origin, pose[0], pose[1])
        ahead, left, up = levelled(placed.mount, pose[4], pose[5])
        c, s = math.cos(pose[2] - heading), math.sin(pose[2] - heading)
        rows.append((x + c * ahead - s * left, y + s * ahead + c * left, c, s))
        rises.append(pose[3] + up - placed.antenna[2])
    track = np.array([*rows, (*locate(keyframe, *placed.pose[:2]), not placed.placed, 0.0)])
    return track, (*rises, placed.pose[3] - keyframe[3])
