"""Readings in, batches out.

A reading is checked on its face, timed and sorted. Odometry then passes the jump detector and
extends the path, and ranges are placed on that path and checked against those before them. All
of it runs on sensor time inside `add`, so the batches depend on the readings alone.
"""

import math
from collections import Counter, deque
from collections.abc import Callable
from typing import Literal

from nfisam_ros.frontend.batch import AttachedRange, Batch
from nfisam_ros.frontend.intake.antennas import Antennas, levelled
from nfisam_ros.frontend.intake.beacon_ranges import BeaconRanges
from nfisam_ros.frontend.intake.climb import Climb
from nfisam_ros.frontend.intake.clumps import Clumps
from nfisam_ros.frontend.intake.counted import Counted
from nfisam_ros.frontend.intake.displacement import Displacement
from nfisam_ros.frontend.intake.jumps import CheckedOdometry, JumpDetector
from nfisam_ros.frontend.intake.keyframes import Keyframer, PlacedMeasurement, PlacedRange, Spacing
from nfisam_ros.frontend.intake.odometry import (
    GAP_METRES,
    GAP_SECONDS,
    Path,
    Posed,
    apart,
    blend,
    wrap,
)
from nfisam_ros.frontend.intake.range_checks import PLACE_RANGES, RangeChecks
from nfisam_ros.frontend.intake.timeline import Timeline
from nfisam_ros.frontend.maps.site import Site
from nfisam_ros.frontend.readings import Heard, OdometryReading, RangeReading, Reading
from nfisam_ros.frontend.snapshot import Counts
from nfisam_ros.frontend.tally import Cause, Warnings
from nfisam_ros.frontend.team.trace import Trace
from nfisam_ros.sensors.base import Measurement
from nfisam_ros.settings.frontend import FrontEndSettings

FARTHEST = 1e8  # No odometry coordinate is larger, not even in UTM.
LONGEST_DETOUR = 100.0  # Metres that the robot is suspected of having driven in a gap.
LOST_METRES, LOST_TURN_RATE = 0.3, 0.3  # Of a silence that hides motion: the least way, and rad/s.
HOP_SHARE = 0.1  # So much of a hop may have been a true correction.
PROBES = 100  # The latest ranges, which are kept to check the pose against.
OVERHANG_SECONDS = 0.25  # How long after the last odometry a range is still placed.


class FrontEnd(Counted):
    """Turns odometry and ranges into batches. Bad data is counted and never raised."""

    def __init__(self, settings: FrontEndSettings, site: Site | None = None) -> None:
        self._settings = settings
        self._warnings = Warnings()
        super().__init__(settings, self._warnings, site)
        self._from_here = Counter[tuple[object, ...]]()  # Measurements at the newest keyframe.
        self._antennas, self._beacon_ranges = Antennas(settings), BeaconRanges()
        self._climb, self._z = Climb(settings.dimensions, self._warnings), 0.0
        self._timeline = Timeline(
            settings.reorder_window, self._odometry, self.tally, self._warnings, self._on_loop
        )
        self._jumps = JumpDetector(settings.odometry_jump, self._odometry)
        self._checks = RangeChecks(settings, self._warnings)
        self._spacing = Spacing(settings.keyframe_distance)
        self._displacement = Displacement[PlacedRange]()
        self._clumps = [Clumps(noun, self._warnings) for noun in ("odometry messages", "ranges")]
        self._batches: list[Batch] = []
        self._probes: deque[Callable[[], AttachedRange]] = deque(maxlen=PROBES)
        self._keyframer: Keyframer | None = None
        self._next_number = 0
        self._restart: Literal["odometry", "time"] | None = None
        self.trace: Trace | None = None  # If there is one, it is told of each step.

    def add(self, reading: Reading) -> None:
        """Take one reading, in the order of arrival."""
        if isinstance(reading, OdometryReading):
            self._add_odometry(reading)
        elif isinstance(heard := self.checked(reading), RangeReading):
            self._add_range(heard)
        elif heard:
            self._timeline.add_range(heard)
        self._release(wait=True)

    def note_heard(self, time: float) -> None:
        """Another robot was measured at this time, so the odometry need not wait for ranges."""
        self._timeline.sorter.note_range(time)

    def take(self) -> list[Batch]:
        """The batches made since the last call."""
        batches = self._batches.copy()
        self._batches.clear()
        return batches

    def take_probes(self) -> list[AttachedRange]:
        """The latest ranges, with no wait for a batch. A standing robot's are among them."""
        probes = [probe() for probe in self._probes]
        self._probes.clear()
        return probes

    @property
    def time(self) -> float:
        """Up to which the readings have been sorted and checked."""
        return self._keyframer.path.time if self._keyframer else -math.inf

    def flush(self) -> list[Batch]:
        """Stop waiting for late messages, and take everything. More readings may follow."""
        self._timeline.flush()
        self._drain()
        self._add_links(math.inf)
        return self.take()

    def odometry_counts(self) -> Counts:
        """What became of the odometry messages."""
        doubtful = self._jumps.doubtful is not None
        return self._odometry.counts(self._timeline.waiting_odometry() + doubtful)

    def discard(self, cause: Cause) -> None:
        """Count a range of an earlier batch as dropped after all."""
        self._ranges.used -= 1
        self._ranges.drop(cause)

    def forget(self, beacon: str) -> None:
        """Treat a beacon as never heard."""
        self._checks.forget(beacon)
        self._beacon_ranges.forget(beacon)

    def take_warnings(self) -> list[str]:
        """The warnings since the last call, limited in rate."""
        return self._warnings.take()

    def latest_odometry(self) -> OdometryReading | None:
        """The newest pose in the odometry frame, even if it still waits to be sorted."""
        return self._timeline.latest

    def latest_stamp(self) -> float | None:
        """The time of `latest_odometry`, on the keyframes' clock."""
        return None if self._timeline.latest is None else self._timeline.sorter.newest

    def _add_odometry(self, reading: OdometryReading) -> None:
        self._odometry.received += 1
        stamp = self._clumps[0].spread(reading.stamp, reading.x + reading.y)
        reading = reading if stamp == reading.stamp else reading._replace(stamp=stamp)
        # A planar robot's driver may leave z unset.
        self._z = reading.z if abs(reading.z) < FARTHEST else self._z
        turn = abs(reading.yaw) + abs(reading.roll + reading.pitch)
        if abs(reading.x) < FARTHEST and abs(reading.y) < FARTHEST and turn < FARTHEST:
            reading = reading if reading.z == self._z else reading._replace(z=self._z)
            self._timeline.add_odometry(reading)
        else:
            self._odometry.drop(Cause.INVALID_POSE)

    def _add_range(self, reading: RangeReading) -> None:
        if reading.source:
            self._between.settle(self._add_between(reading))
            return
        stamp = reading.stamp
        if reading.beacon:
            stamp = self._clumps[1].spread(stamp, reading.metres, reading.link)
        self._timeline.add_range(
            reading if stamp == reading.stamp else reading._replace(stamp=stamp)
        )

    def _add_between(self, reading: RangeReading) -> Cause | None:
        """Its own stamp does not matter, so the odometry's clock serves."""
        if reading.beacon in ("", reading.source):
            return Cause.NO_PAIR
        time = self._keyframer.path.time if self._keyframer else 0.0
        return None if self._beacon_ranges.add(time, reading) else Cause.BEACON_LIMIT

    def _add_links(self, time: float) -> None:
        if self._keyframer and (links := self._beacon_ranges.take(time)):
            self._batches.append(Batch(spatial=self._climb.spatial, links=links))

    def _release(self, *, wait: bool) -> None:
        while due := self._timeline.sorter.next_odometry(wait=wait):
            speed, patience = self._jumps.speed, self._jumps.patience
            for step in self._jumps.check(CheckedOdometry(*due)):
                self._odometry.used += 1
                made = len(self._batches)
                self._follow(step, speed, patience)
                self._mark(made)
                self._add_links(step.time)
                if self.trace and self._keyframer:
                    self.trace.add(step.time, *self._keyframer.located())

    def _follow(self, step: CheckedOdometry, speed: float, patience: float) -> None:
        keyframer, reading = self._keyframer, step.reading
        if step.jump is not None:
            self._climb.restart()
            if keyframer and step.is_hop:
                self._on_hop(keyframer, step, speed)
            elif keyframer and not self._climb.spatial and self._is_over(keyframer.path, reading):
                keyframer.path.reading = keyframer.path.reading._replace(z=reading.z)
            else:
                self._on_jump(step.jump)
        self._climb.follow(step.time, reading)
        if not self._climb.is_trusted:
            step = step._replace(reading=reading._replace(z=0.0, roll=0.0, pitch=0.0))
            if keyframer:
                keyframer.path.reading = keyframer.path.reading._replace(z=0.0)
        if self._keyframer is None:
            self._start(step)
        else:
            self._extend(self._keyframer, step, speed, patience)

    def _is_over(self, path: Path, reading: OdometryReading) -> bool:
        """Whether only z has jumped, which a planar robot can ignore."""
        level = math.dist(path.reading.place[:2], reading.place[:2])
        return level < min(self._settings.odometry_jump, abs(reading.z - path.reading.z) / 10)

    def _mark(self, made: int) -> None:
        for batch in self._batches[made:]:
            batch.spatial = self._climb.spatial

    def _start(self, step: CheckedOdometry) -> None:
        path = Path(step.time, step.reading, self._settings.still_turn_rate)
        self._keyframer = Keyframer(
            self._settings, self._spacing, self._batches, path, self._next_number, self._restart
        )
        for time, reading in self._timeline.sorter.ranges_until(step.time):
            if time == step.time:
                self._place(self._keyframer, time, reading, path.pose, 0.0)
            else:
                self.tally(reading).drop(Cause.NO_ODOMETRY)

    def _extend(
        self, keyframer: Keyframer, step: CheckedOdometry, speed: float, patience: float
    ) -> None:
        path = keyframer.path
        start, before = path.time, path.pose
        path.advance(step.time, step.reading)
        seconds, metres = step.time - start, apart(before, path.pose)
        gap = seconds > GAP_SECONDS and metres > GAP_METRES
        unseen = min(max(speed * seconds - metres, 0.0), LONGEST_DETOUR)
        # It was moving, fell silent, and has gone on from where it was.
        lost = seconds > patience and not gap and unseen > max(metres, LOST_METRES)
        if lost:
            keyframer.noise.add_unknown(unseen, min(LOST_TURN_RATE * seconds, 1.0))
            if self._warnings.due("lost", free=10):
                self._warnings.add(
                    f"the odometry was silent for {seconds:.1f} s after the stamp {start:.1f} "
                    "while the robot moved, so that motion is unknown; the ranges must tell it"
                )
        elif gap:
            keyframer.noise.add_detour(unseen)
        for time, reading in self._timeline.sorter.ranges_until(step.time):
            share = (time - start) / seconds
            if (gap or lost) and share < 1:
                self.tally(reading).drop(Cause.NO_ODOMETRY)
                continue
            # The longer the step took, the less surely it was straight and steady.
            sigma = metres * share * (1 - share) * min(seconds / 2, 1.0)
            self._place(keyframer, time, reading, blend(before, path.pose, share), sigma**2)
        self._ranges.used += keyframer.update(at_once=lost or step.is_hop)

    def _place(
        self,
        keyframer: Keyframer,
        time: float,
        reading: Heard,
        pose: Posed,
        variance: float,
    ) -> None:
        if isinstance(reading, Measurement):
            self._place_further(keyframer, PlacedMeasurement(time, reading, pose))
            return
        name, mount = self._antennas.find(reading)
        if not name and self._antennas.is_missing(reading) and self._warnings.due("antenna"):
            self._warnings.add(
                f"the antenna {reading.antenna[:64]!r} is taken to be at the robot's centre; "
                "add it to antennas"
            )
        c, s = math.cos(pose[2]), math.sin(pose[2])
        ahead, left, up = levelled(mount, pose[4], pose[5])
        at = pose[0] + c * ahead - s * left, pose[1] + s * ahead + c * left, pose[3] + up
        if cause := self._checks.check(time, reading, name, at, keyframer.number):
            self._ranges.drop(cause)
        if cause in (None, Cause.STILL):
            stated, before = self._antennas.is_placed(reading), keyframer.path.before(time)
            placed = PlacedRange(time, reading, pose, at, mount, variance, stated, before)
            self._probes.append(keyframer.probe(placed))
            if cause and reading.beacon:
                self._note_standing(keyframer, placed)
            if not cause:
                self._displacement.clear()
                self._spacing.observe(reading.metres)
                keyframer.pending.append(placed)

    def _note_standing(self, keyframer: Keyframer, placed: PlacedRange) -> None:
        link, metres = (placed.reading.beacon, placed.mount), placed.reading.metres
        if changed := self._displacement.add(link, metres, placed):
            keyframer.displace(changed)
            if self._warnings.due("displaced", free=3):
                self._warnings.add(
                    f"the ranges changed while the odometry stood, before the stamp "
                    f"{placed.time:.1f}: the robot was carried or lifted, or its odometry stalled"
                )

    def _place_further(self, keyframer: Keyframer, placed: PlacedMeasurement) -> None:
        time, measurement, _ = placed
        if not self.measurements.admits(time, measurement):
            return
        link = keyframer.number, measurement.kind, *measurement.ids[:1]
        if next(iter(self._from_here), link)[0] != keyframer.number:
            self._from_here.clear()
        self._from_here[link] += 1
        if self._from_here[link] > PLACE_RANGES:
            self.tally(measurement).drop(Cause.STILL)
        else:
            keyframer.pending.append(placed)

    def _drain(self) -> None:
        self._release(wait=False)
        self._jumps.flush()
        keyframer, made = self._keyframer, len(self._batches)
        for time, reading in self._timeline.sorter.ranges_until(math.inf):
            if keyframer and (overhang := time - keyframer.path.time) <= OVERHANG_SECONDS:
                variance = (self._jumps.speed * overhang) ** 2
                self._place(keyframer, time, reading, keyframer.path.pose, variance)
            else:
                self.tally(reading).drop(Cause.NO_ODOMETRY)
        if keyframer:
            self._ranges.used += keyframer.flush()
        self._mark(made)

    def _end_segment(self, restart: Literal["odometry", "time"]) -> None:
        if self._keyframer:
            self._ranges.used += self._keyframer.flush()
            self._next_number = self._keyframer.number + 1
            self._keyframer, self._restart = None, restart
        if self.trace:
            self.trace.clear()

    def _on_hop(self, keyframer: Keyframer, step: CheckedOdometry, speed: float) -> None:
        """The step is left out, and the little that the robot really moved in it is unknown."""
        path, metres = keyframer.path, step.jump or 0.0
        turn = abs(wrap(step.reading.yaw - path.reading.yaw))
        keyframer.noise.add_unknown(speed * (step.time - path.time) + HOP_SHARE * metres, turn)
        path.reading = step.reading
        self._odometry.used -= 1
        self._odometry.drop(Cause.HOP)

    def _on_jump(self, metres: float) -> None:
        self._end_segment("odometry")
        self._checks.forget_places()
        if self._warnings.due("jump", free=10):
            self._warnings.add(
                f"the odometry jumped by {metres:.2f} m, as when its driver restarts; "
                "the map stays, and the pose is found again from the beacons"
            )

    def _on_loop(self, seconds: float) -> None:
        sorter = self._timeline.sorter
        if self._keyframer is None and len(sorter.odometry) == 1:
            # Nothing has begun: it was the very first stamp that was wrong.
            sorter.odometry.clear()
            self._odometry.drop(Cause.BAD_STAMP)
        elif self._warnings.due("loop", free=20):
            self._warnings.add(
                f"time jumped back by {seconds:.1f} s, as when a bag loops; starting afresh"
            )
        self._drain()
        self._end_segment("time")
        self._jumps = JumpDetector(self._settings.odometry_jump, self._odometry)
        self._checks = RangeChecks(self._settings, self._warnings)
        self._spacing = Spacing(self._settings.keyframe_distance)
        self._beacon_ranges = BeaconRanges()
        self._climb.restart()
