"""Ready drives: four patterns in an arena, a warehouse hall and a whole shift."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from random import Random

from nfisam_ros.errors import InputError
from nfisam_ros.simulator.drive import Drive, Faults, Noise
from nfisam_ros.simulator.route import Flight, Route

QUARTER = math.pi / 2
AISLE_SPACING = 16.0  # Metres, at most.


def _straight(route: Route, size: float, duration: float, rng: Random) -> None:
    route.forward(size)
    route.pause(duration - route.duration)


def _circling(route: Route, size: float, duration: float, rng: Random) -> None:
    radius, side = size * rng.uniform(0.15, 0.4), rng.choice((-1, 1))
    while route.duration < duration:
        route.arc(radius, side * math.tau)


def _lawn_mowing(route: Route, size: float, duration: float, rng: Random) -> None:
    length, radius = size * rng.uniform(0.5, 0.8), size * rng.uniform(0.05, 0.08)
    side = rng.choice((-1, 1))
    while route.duration < duration:
        for _ in range(4):
            route.forward(length).arc(radius, side * math.pi)
            side = -side
        side = -side  # Mow back across the same ground.


def _stop_and_go(route: Route, size: float, duration: float, rng: Random) -> None:
    while route.duration < duration:
        x, y, heading = route.pose(route.duration)
        dx, dy = size * rng.uniform(0, 0.8) - x, size * rng.uniform(-0.4, 0.4) - y
        route.pause(rng.uniform(1, 12))
        route.spin(math.remainder(math.atan2(dy, dx) - heading, math.tau))
        route.forward(math.hypot(dx, dy))


PATTERNS: dict[str, Callable[[Route, float, float, Random], None]] = {
    "straight": _straight,
    "circling": _circling,
    "lawn_mowing": _lawn_mowing,
    "stop_and_go": _stop_and_go,
}


def arena_drive(
    pattern: str, size: float = 30.0, duration: float = 120.0, beacons: int = 4, seed: int = 0
) -> Drive:
    """One of the `PATTERNS`, with beacons strewn over a square of `size` metres around it."""
    if pattern not in PATTERNS:
        raise InputError(f"there is no pattern {pattern!r}; choose from {', '.join(PATTERNS)}")
    rng = Random(f"arena {seed}")
    speed = size / duration if pattern == "straight" else min(0.3 * math.sqrt(size), size / 15)
    route = Route(speed)
    PATTERNS[pattern](route, size, duration, rng)
    xs, ys, _ = zip(*(route.pose(duration * i / 100) for i in range(101)), strict=True)
    x, y = (min(xs) + max(xs)) / 2, (min(ys) + max(ys)) / 2
    places = {
        str(i): (x + size * rng.uniform(-0.5, 0.5), y + size * rng.uniform(-0.5, 0.5))
        for i in range(beacons)
    }
    return Drive(route, places, duration, seed, name=f"{pattern}, {size:.0f} m")


def random_drive(seed: int, faults: bool = False) -> Drive:
    """One to three minutes in an arena of 3 m to 1 km. `faults` changes nothing else."""
    rng = Random(f"drive {seed}")
    size = 3 * (1000 / 3) ** rng.random()
    pattern = list(PATTERNS)[seed % len(PATTERNS)]
    drive = arena_drive(pattern, size, rng.uniform(60, 180), rng.randint(3, 6), seed)
    return _with_noise(drive, size, rng, faults=faults)


def _with_noise(drive: Drive, size: float, rng: Random, *, faults: bool) -> Drive:
    noise = Noise(
        range_sigma=0.02 * math.sqrt(size) * rng.uniform(0.7, 1.4),
        odometry_position_sigma=rng.uniform(0.01, 0.04),
        odometry_heading_sigma=rng.uniform(0.002, 0.006),
        odometry_turn_sigma=rng.uniform(0.005, 0.025),
    )
    drive = replace(drive, noise=noise, range_rate=rng.uniform(4, 12))
    return replace(drive, faults=_random_faults(drive, size, rng)) if faults else drive


def _random_faults(drive: Drive, size: float, rng: Random) -> Faults:
    lever, ceiling, sigma = min(size / 20, 0.5), min(size / 4, 5.0), drive.noise.range_sigma
    return Faults(
        range_scale=rng.gauss(1.0, 0.04),
        range_offset=rng.gauss(0.0, 0.1),
        heading_drift=rng.gauss(0.0, 0.003),
        outliers=rng.uniform(0.02, 0.1),
        bursts=rng.uniform(0.0, 0.05),
        burst_metres=(4 * sigma, 20 * sigma),
        heights={beacon: rng.uniform(0, ceiling) for beacon in drive.beacons},
        antenna=(rng.uniform(-lever, lever), rng.uniform(-lever, lever), rng.uniform(0, lever)),
    )


def field_drive(seed: int) -> Drive:
    """A `random_drive` with every fault at once."""
    return _with_all_faults(random_drive(seed, faults=True))


def with_field_faults(drive: Drive, size: float) -> Drive:
    """Any drive in an arena of that size, with the noise and the faults of a `field_drive`."""
    return _with_all_faults(_with_noise(drive, size, Random(f"noise {drive.seed}"), faults=True))


def _with_all_faults(drive: Drive) -> Drive:
    """One fault in six is twice what the defaults expect.

    Faults that grow with the way, and the antenna's place, stay in proportion to the arena.
    """
    rng = Random(f"field {drive.seed}")
    size = max(math.dist(a, b) for a in drive.beacons.values() for b in drive.beacons.values())

    def draw(sigma: float) -> float:
        return rng.gauss(0.0, sigma * rng.choice((1, 1, 1, 1, 1, 2)))

    lever, sigma = min(size / 10, 1.0), drive.noise.range_sigma
    faults = replace(
        drive.faults,
        range_scale=1 + draw(0.05),
        range_offset=draw(0.5) * min(size / 5, 1.0),
        heading_drift=draw(0.005),
        antenna=(draw(0.3) * lever, draw(0.1) * lever, drive.faults.antenna[2]),
        offsets={beacon: draw(0.1) for beacon in drive.beacons},
        range_delay=abs(draw(0.3)),
        pattern=sigma * rng.uniform(0, 1),
        persisting=rng.uniform(0, 0.8),
        persistence=rng.uniform(0.3, 4),
        odometry_scale=1 + draw(0.01),
        odometry_turn_scale=min(max(1 + draw(0.15), 0.5), 1.6),
        heading_drift_per_metre=draw(0.01) * min(30 / size, 1.0),
        spins=tuple(_spins(drive, rng)),
        lobes=rng.choice((2, 2, 3, 4)),
    )
    return replace(drive, faults=faults)


def field_flight(seed: int) -> Drive:
    """A `field_drive` as a flight among beacons on the ground and on walls, or as a dive.

    One in three holds its level once it has left the start. The others keep changing it.
    """
    drive, rng = field_drive(seed), Random(f"flight {seed}")
    size = max(math.dist(a, b) for a in drive.beacons.values() for b in drive.beacons.values())
    dives = rng.random() < 0.5
    top = min(size * rng.uniform(0.1, 0.4), 40.0) * (-1 if dives else 1)
    seconds = max(abs(top), rng.uniform(4, 15))
    levels = [(seconds, top * rng.uniform(0.5, 1))]
    while seed % 3 and levels[-1][0] < drive.duration:
        levels.append((levels[-1][0] + seconds * rng.uniform(1, 3), top * rng.uniform(0.1, 1)))
    low, high = (1.1, 2.0) if dives else (0.0, 1.2)
    heights = {beacon: top * rng.uniform(low, high) for beacon in drive.beacons}
    return replace(
        drive,
        faults=replace(drive.faults, heights=heights, spins=()),
        flight=Flight(tuple(levels), rng.uniform(0, 0.3)),
        name=f"{'dive' if dives else 'flight'}, {drive.name}",
    )


def _spins(drive: Drive, rng: Random) -> Iterator[tuple[float, float, float]]:
    """In one drive of four that pauses, the wheels spin for a few seconds of a pause."""
    pose = drive.route.pose
    still = [t for t in range(int(drive.duration) - 4) if pose(t) == pose(t + 4)]
    if still and rng.random() < 0.25:
        speed = max(math.dist(pose(t)[:2], pose(t + 1)[:2]) for t in range(int(drive.duration)))
        start = rng.choice(still)
        yield start, start + 4, speed


def warehouse(
    length: float = 200.0,
    width: float = 100.0,
    beacons: int = 100,
    reach: float = 25.0,
    duration: float = 7200.0,
    seed: int = 0,
    outliers: float = 0.05,
) -> Drive:
    """Laps at 1.5 m/s up and down every aisle of a hall, with beacons on a loose grid."""
    rng = Random(f"warehouse {seed}")
    aisles = 2 * math.ceil(width / AISLE_SPACING / 2)  # Even, so that a lap ends on its own side.
    spacing, margin = width / aisles, length / 50
    route = Route(1.5)
    while route.duration < duration:
        for aisle in range(aisles):
            route.forward(length - 2 * margin)
            if aisle < aisles - 1:
                turn = -QUARTER if aisle % 2 else QUARTER
                route.spin(turn).forward(spacing).spin(turn)
        route.spin(QUARTER).forward(width - spacing).spin(QUARTER).pause(rng.uniform(5, 30))
    rows = max(round(math.sqrt(beacons * width / length)), 1)
    columns = math.ceil(beacons / rows)
    places = {
        str(i): (
            (cell // rows + rng.uniform(0.2, 0.8)) * length / columns - margin,
            (cell % rows + rng.uniform(0.2, 0.8)) * width / rows - spacing / 2,
        )
        for i, cell in enumerate(sorted(rng.sample(range(rows * columns), beacons)))
    }
    name = f"warehouse, {length:.0f} m by {width:.0f} m"
    faults = Faults(outliers=outliers)
    return Drive(route, places, duration, seed, Noise(), faults, 50.0, 20.0, reach, name)


def shift(duration: float = 8 * 3600.0, seed: int = 0) -> Drive:
    """Laps of a small hall with 8 beacons, all in reach."""
    return warehouse(50.0, 30.0, 8, math.inf, duration, seed, outliers=0.0)
