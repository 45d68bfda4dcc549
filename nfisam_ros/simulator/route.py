"""A true path, made of stretches of constant speed and turn rate."""

import math
from bisect import bisect_right
from typing import NamedTuple

Planar = tuple[float, float, float]  # x, y and a heading that is not wrapped.


def follow(pose: Planar, metres: float, turn: float) -> Planar:
    """The pose at the end of an arc."""
    half = turn / 2
    chord = metres * math.sin(half) / half if half else metres
    x, y, heading = pose
    return (
        x + chord * math.cos(heading + half),
        y + chord * math.sin(heading + half),
        heading + turn,
    )


class Flight(NamedTuple):
    """What takes a route out of the plane. It starts level, at a z of zero."""

    levels: tuple[tuple[float, float], ...] = ()  # Seconds and z. It eases from each to the next.
    tilt: float = 0.0  # Radians by which it rolls and pitches to and fro.
    noise: float = 1.0  # That of the odometry's z, as a multiple of that of x and y.

    def at(self, seconds: float) -> tuple[float, float, float]:
        """The z, the roll and the pitch."""
        seconds, levels = max(seconds, 0.0), ((0.0, 0.0), *self.levels)
        index = bisect_right(levels, (seconds, math.inf))
        start, z = levels[index - 1]
        if index < len(levels):
            end, target = levels[index]
            z += (target - z) * (1 - math.cos(math.pi * (seconds - start) / (end - start))) / 2
        return z, self.tilt * math.sin(seconds), self.tilt * math.sin(0.7 * seconds)


class Route:
    """Starts at the origin, facing along x. Each move appends a stretch and returns the route."""

    def __init__(self, speed: float = 1.0, turn_rate: float = 0.6) -> None:
        self._speed, self._turn_rate = speed, turn_rate
        self._starts = [0.0]
        self._poses: list[Planar] = [(0.0, 0.0, 0.0)]
        self._rates: list[tuple[float, float]] = []

    @property
    def duration(self) -> float:
        """The length in seconds."""
        return self._starts[-1]

    def forward(self, metres: float) -> "Route":
        """Drive straight on."""
        return self._add(metres / self._speed, metres, 0.0)

    def arc(self, radius: float, turn: float) -> "Route":
        """Drive a curve, to the left if the turn is positive."""
        return self._add(radius * abs(turn) / self._speed, radius * abs(turn), turn)

    def spin(self, turn: float) -> "Route":
        """Turn on the spot."""
        return self._add(abs(turn) / self._turn_rate, 0.0, turn)

    def pause(self, seconds: float) -> "Route":
        """Stand still."""
        return self._add(seconds, 0.0, 0.0)

    def pose(self, seconds: float) -> Planar:
        """The pose so long after the start. Outside the route, its nearer end."""
        index = max(bisect_right(self._starts, seconds) - 1, 0)
        if index == len(self._rates):
            return self._poses[-1]
        elapsed = max(seconds - self._starts[index], 0.0)
        speed, turn_rate = self._rates[index]
        return follow(self._poses[index], speed * elapsed, turn_rate * elapsed)

    def _add(self, seconds: float, metres: float, turn: float) -> "Route":
        if seconds > 0:
            self._starts.append(self.duration + seconds)
            self._poses.append(follow(self._poses[-1], metres, turn))
            self._rates.append((metres / seconds, turn / seconds))
        return self
