"""A route among beacons, and the sensors that measure it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from heapq import merge
from random import Random
from typing import Any

import numpy as np

from nfisam_ros.core.geometry import Array, wrap
from nfisam_ros.frontend.intake.antennas import levelled
from nfisam_ros.frontend.readings import OdometryReading, RangeReading, Reading
from nfisam_ros.simulator.corruption import corrupt
from nfisam_ros.simulator.route import Flight, Route

START = 1000.0  # The first stamp. Zero would mean "no stamp".


@dataclass(frozen=True)
class Noise:
    """The true noise, in the names and units of the settings."""

    range_sigma: float = 0.1
    odometry_position_sigma: float = 0.02
    odometry_heading_sigma: float = 0.004
    odometry_turn_sigma: float = 0.015


@dataclass(frozen=True)
class Faults:
    """What real sensors add to the noise. The defaults add nothing."""

    range_scale: float = 1.0
    range_offset: float = 0.0
    heading_drift: float = 0.0  # rad/s, also while the robot stands.
    outliers: float = 0.0  # The share of ranges that are random.
    bursts: float = 0.0  # The share of the time for which a beacon reads long.
    burst_metres: tuple[float, float] = (2.0, 10.0)
    heights: dict[str, float] = field(default_factory=dict)  # Of beacons, above the base frame.
    antenna: tuple[float, float, float] = (0.0, 0.0, 0.0)
    offsets: dict[str, float] = field(default_factory=dict)  # Each beacon's own.
    range_delay: float = 0.0
    pattern: float = 0.0  # Metres by which ranges vary with the bearing from the robot.
    lobes: int = 2  # Its cycles in a turn. The pattern's term fits 2, and the antenna's place 1.
    persisting: float = 0.0  # The share of the ranges' variance that changes slowly.
    persistence: float = 2.0  # Seconds in which that part fades by a factor of e.
    odometry_scale: float = 1.0
    odometry_turn_scale: float = 1.0
    heading_drift_per_metre: float = 0.0
    # From and until when the wheels spin, and at what speed. The route should pause meanwhile.
    spins: tuple[tuple[float, float, float], ...] = ()


@dataclass(frozen=True)
class Drive:
    """The truth is in the frame of the start pose. The radio polls the beacons in reach in turn."""

    route: Route
    beacons: dict[str, tuple[float, float]]
    duration: float
    seed: int = 0
    noise: Noise = Noise()
    faults: Faults = field(default_factory=Faults)
    odometry_rate: float = 20.0
    range_rate: float = 10.0  # Of all beacons together.
    reach: float = math.inf
    name: str = ""
    flight: Flight | None = None  # With one, the beacons' heights count from the start.

    def readings(self) -> Iterator[Reading]:
        """Both sensors in time order, made on demand and the same at every call."""
        faults = self.faults
        longest = 1.5 * max((math.hypot(*place) for place in self.beacons.values()), default=0)
        ranges = corrupt(
            self._ranges(),
            self.seed,
            outliers=faults.outliers,
            bursts=faults.bursts,
            burst_metres=faults.burst_metres,
            longest=min(longest, 1.5 * self.reach),
        )
        return merge(self._odometry(), ranges, key=lambda reading: reading.stamp)

    def poses(self, stamps: Any) -> Array:
        """The true x, y, heading and, in a flight, z, at a stamp or an array of them."""
        seconds, dim = (np.ravel(stamps) - START).tolist(), 4 if self.flight else 3
        poses = np.array([(*self.route.pose(s), self._vertical(s)[0])[:dim] for s in seconds])
        poses = poses.reshape(*np.shape(stamps), dim)
        poses[..., 2] = wrap(poses[..., 2])
        return poses

    def place(self, beacon: str) -> Array:
        """A beacon's true x, y and, in a flight, z."""
        up = [self.faults.heights.get(beacon, 0.0)] if self.flight else []
        return np.array([*self.beacons[beacon], *up])

    def installation(self) -> dict[str, Any]:
        """The settings that an installer measures with a tape: the antenna and the heights."""
        heights = tuple(f"{name} {self.faults.heights.get(name, 0.0)!r}" for name in self.beacons)
        return {"antenna_offset": self.faults.antenna, "beacon_heights": heights}

    def settings(self) -> dict[str, Any]:
        """The installation and the true noise. The calibration is left to be estimated."""
        return {**self.installation(), **vars(self.noise)}

    def _vertical(self, seconds: float) -> tuple[float, float, float]:
        return self.flight.at(seconds) if self.flight else (0.0, 0.0, 0.0)

    def _odometry(self) -> Iterator[OdometryReading]:
        gauss, noise, faults = Random(f"odometry {self.seed}").gauss, self.noise, self.faults
        drift = faults.heading_drift / self.odometry_rate
        x = y = z = error = 0.0  # `error` is that of the heading.
        before, level = self.route.pose(0.0), 0.0
        yield OdometryReading(START, 0.0, 0.0, 0.0)
        for step in range(1, int(self.duration * self.odometry_rate) + 1):
            seconds = step / self.odometry_rate
            after = self.route.pose(seconds)
            dx, dy, turn = after[0] - before[0], after[1] - before[1], after[2] - before[2]
            up, roll, pitch = self._vertical(seconds)
            rise, level = up - level, up
            metres, before = math.hypot(dx, dy, rise), after
            variance = noise.odometry_heading_sigma**2 * metres
            variance += noise.odometry_turn_sigma**2 * abs(turn)
            bias = (faults.odometry_turn_scale - 1) * turn + faults.heading_drift_per_metre * metres
            slip = gauss(drift + bias, math.sqrt(variance))
            spun = sum(v for start, end, v in faults.spins if start < seconds <= end)
            dx = faults.odometry_scale * dx + spun / self.odometry_rate * math.cos(after[2])
            dy = faults.odometry_scale * dy + spun / self.odometry_rate * math.sin(after[2])
            c, s = math.cos(error + slip / 2), math.sin(error + slip / 2)
            sigma = noise.odometry_position_sigma * math.sqrt(metres)
            x, y = gauss(x + c * dx - s * dy, sigma), gauss(y + s * dx + c * dy, sigma)
            error += slip
            if self.flight:
                z = gauss(z + faults.odometry_scale * rise, sigma * self.flight.noise)
            yaw = math.remainder(after[2] + error, math.tau)
            yield OdometryReading(START + seconds, x, y, yaw, None, None, z, roll, pitch)

    def _ranges(self) -> Iterator[RangeReading]:
        rng, faults = Random(f"ranges {self.seed}"), self.faults
        names, places = list(self.beacons), np.reshape(list(self.beacons.values()), (-1, 2))
        polls: list[str] = []
        slow = _SlowErrors(Random(f"slow errors {self.seed}"), faults.persistence)
        for step in range(int(self.duration * self.range_rate)):
            seconds = (step + rng.uniform(0.1, 0.9)) / self.range_rate
            x, y, heading = self.route.pose(seconds - faults.range_delay)
            z, *tilt = self._vertical(seconds - faults.range_delay)
            ahead, left, up = levelled(faults.antenna, *tilt)
            c, s = math.cos(heading), math.sin(heading)
            x, y = x + c * ahead - s * left, y + s * ahead + c * left
            if not polls:
                near = np.hypot(places[:, 0] - x, places[:, 1] - y) <= self.reach
                polls = [names[index] for index in np.flatnonzero(near)[::-1]]
            if not polls:
                continue
            beacon = polls.pop()
            place, height = self.beacons[beacon], faults.heights.get(beacon, 0.0)
            distance = math.hypot(place[0] - x, place[1] - y, height - up - z)
            metres = faults.range_scale * distance + faults.range_offset
            bearing = math.atan2(place[1] - y, place[0] - x) - heading
            metres += faults.offsets.get(beacon, 0.0) + faults.pattern * math.cos(
                faults.lobes * bearing
            )
            sigma = self.noise.range_sigma
            if faults.persisting:
                metres += sigma * faults.persisting**0.5 * slow.next(beacon, seconds)
                sigma *= (1 - faults.persisting) ** 0.5
            yield RangeReading(START + seconds, beacon, rng.gauss(metres, sigma))


class _SlowErrors:
    """For each beacon a Gauss-Markov process with a variance of one."""

    def __init__(self, rng: Random, seconds: float) -> None:
        self._rng, self._seconds = rng, seconds
        self._last: dict[str, tuple[float, float]] = {}

    def next(self, beacon: str, time: float) -> float:
        then, error = self._last.get(beacon, (-math.inf, 0.0))
        kept = math.exp((then - time) / self._seconds)
        self._last[beacon] = time, self._rng.gauss(kept * error, math.sqrt(1 - kept**2))
        return self._last[beacon][1]
