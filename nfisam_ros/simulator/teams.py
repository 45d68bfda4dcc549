"""Several robots and tags among the same beacons."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from heapq import merge
from random import Random

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.geometry import Array
from nfisam_ros.frontend.readings import Addressed, OdometryReading, RangeReading, Reading
from nfisam_ros.simulator.corruption import corrupt
from nfisam_ros.simulator.drive import START, Drive, Faults, Noise
from nfisam_ros.simulator.route import Route
from nfisam_ros.simulator.scenes import PATTERNS, arena_drive, with_field_faults


@dataclass(frozen=True)
class Member:
    """Its drive is in its own frame, which has the pose `start` in the site's."""

    drive: Drive
    start: tuple[float, float, float] = (0.0, 0.0, 0.0)
    is_tag: bool = False
    clock: float = 0.0  # Seconds by which its stamps are ahead.
    outage: tuple[float, float] = (0.0, 0.0)  # From and until when its readings are held up.

    def poses(self, stamps: Array | float) -> Array:
        """The true ones in the site's frame, at stamps of the true clock."""
        return se2.compose(np.array(self.start), self.drive.poses(stamps))

    def antenna(self, stamp: float) -> Array:
        x, y, z = self.drive.faults.antenna
        return np.append(se2.transform(self.poses(stamp), np.array([x, y])), z)


@dataclass(frozen=True)
class Team:
    """Each robot also ranges to the others in turn, `peer_rate` times a second."""

    members: dict[str, Member]
    beacons: dict[str, tuple[float, float]] = field(default_factory=dict)
    peer_rate: float = 0.0
    name: str = ""

    @property
    def duration(self) -> float:
        return max(member.drive.duration for member in self.members.values())

    @property
    def robots(self) -> tuple[str, ...]:
        return tuple(name for name, member in self.members.items() if not member.is_tag)

    @property
    def tags(self) -> tuple[str, ...]:
        return tuple(name for name, member in self.members.items() if member.is_tag)

    def readings(self) -> Iterator[Addressed]:
        """In the order of arrival."""
        return merge(*map(self._sent, self.members), key=lambda each: each.reading.received or 0.0)

    def _sent(self, name: str) -> Iterator[Addressed]:
        member = self.members[name]
        own = merge(member.drive.readings(), self._between(name), key=lambda each: each.stamp)
        for reading in own:
            if not (member.is_tag and isinstance(reading, OdometryReading)):
                start, end = np.add(member.outage, START).tolist()
                received = end if start < reading.stamp < end else reading.stamp
                stamp = reading.stamp + member.clock
                yield Addressed(name, reading._replace(stamp=stamp, received=received))

    def _between(self, name: str) -> Iterator[Reading]:
        member, others = self.members[name], [each for each in self.robots if each != name]
        drive, faults = member.drive, member.drive.faults
        rng, ranges = Random(f"between {drive.seed}"), []
        for step in range(
            int(drive.duration * self.peer_rate) * bool(others and not member.is_tag)
        ):
            stamp = START + (step + rng.random()) / self.peer_rate
            other = others[step % len(others)]
            ends = (m.antenna(stamp - faults.range_delay) for m in (member, self.members[other]))
            if (distance := math.dist(*ends)) <= drive.reach:
                metres = faults.range_scale * distance + faults.range_offset
                ranges.append(
                    RangeReading(stamp, other, rng.gauss(metres, drive.noise.range_sigma))
                )
        longest = 1.5 * max((each.metres for each in ranges), default=0.0)
        return iter(corrupt(ranges, drive.seed, outliers=faults.outliers, longest=longest))


def placed(
    drive: Drive, start: tuple[float, float, float], beacons: dict[str, tuple[float, float]]
) -> Member:
    """A drive that starts at a pose of the site, among the site's beacons."""
    own = {name: se2.untransform(np.array(start), np.array(at)) for name, at in beacons.items()}
    return Member(replace(drive, beacons={n: (x, y) for n, (x, y) in own.items()}), start)


def field_team(seed: int) -> Team:
    """Two to five robots with every fault, in an arena of 8 to 80 m with up to five beacons.

    In one team of three, a robot also has a wrong clock, an outage or a radio that only hisses.
    """
    rng = Random(f"team {seed}")
    size, duration = 8 * 10 ** rng.random(), rng.uniform(50, 90)
    count, peer_rate = rng.choice((0, 1, 3, 4, 4, 5)), rng.choice((0, 3, 3, 5))
    beacons = {str(i): (size * rng.random(), size * rng.random()) for i in range(count)}
    shared = with_field_faults(arena_drive("straight", size, duration, 5, seed), size).faults
    members = {}
    for i in range(2 + seed % 4):
        pattern = rng.choice([*PATTERNS, "lawn_mowing", "stop_and_go"])
        drive = with_field_faults(arena_drive(pattern, size, duration, 5, 10 * seed + i), size)
        faults = replace(drive.faults, heights=shared.heights, offsets=shared.offsets)
        start = size * rng.uniform(0.2, 0.8), size * rng.uniform(0.2, 0.8), rng.uniform(-3.1, 3.1)
        members[f"robot{i + 1}"] = placed(replace(drive, faults=faults), start, beacons)
    name, trouble = rng.choice(list(members)), rng.choice(["clock", "outage", "radio", *[""] * 6])
    own = members[name]
    members[name] = {
        "clock": replace(own, clock=rng.choice((-1, 1)) * 10 ** rng.uniform(0.7, 6)),
        "outage": replace(own, outage=(15.0, 15.0 + duration / 2)),
        "radio": replace(
            own, drive=replace(own.drive, faults=replace(own.drive.faults, outliers=1))
        ),
    }.get(trouble, own)
    text = f"{size:.0f} m, {count} beacons" + f", {name}'s {trouble}" * bool(trouble)
    return Team(members, beacons, peer_rate if count > 1 else 4, text)


def wandering(seed: int, duration: float, size: tuple[float, float], speed: float = 1.0) -> Route:
    """From the middle of a room to one random place after another, in curves."""
    rng, route = Random(f"wandering {seed}"), Route(speed)
    while route.duration < duration:
        x, y, heading = route.pose(route.duration)
        dx, dy = size[0] * rng.uniform(-0.35, 0.35) - x, size[1] * rng.uniform(-0.35, 0.35) - y
        route.arc(1.0, math.remainder(math.atan2(dy, dx) - heading, math.tau))
        route.forward(max(math.hypot(dx, dy) - 1.0, 0.5))
    return route


def site(robots: int = 2, tags: int = 3, duration: float = 120.0, range_rate: float = 10.0) -> Team:
    """A hall of 30 m by 20 m with six beacons, which robots map while tags move about."""
    size, noise = (30.0, 20.0), Noise(range_sigma=0.05)
    beacons = {f"A{i}": (15.0 * (i % 3), 20.0 * (i // 3)) for i in range(6)}
    faults, members = Faults(outliers=0.02, heights=dict.fromkeys(beacons, 2.0)), {}
    for i, name in enumerate(
        [*(f"robot{i + 1}" for i in range(robots)), *(f"tag{i + 1}" for i in range(tags))]
    ):
        route = wandering(i, duration, size)
        drive = Drive(route, {}, duration, i, noise, faults, range_rate=range_rate)
        start = 15.0 + 3 * math.cos(2.4 * i), 10.0 + 2 * math.sin(2.4 * i), math.pi * (i % 2)
        members[name] = replace(placed(drive, start, beacons), is_tag=i >= robots)
    return Team(members, beacons, 2.0, "site")
