"""Outliers and blocked paths, for simulated and for real ranges."""

import math
from collections.abc import Iterable, Iterator
from random import Random

from nfisam_ros.frontend.readings import RangeReading, Reading

BURST_SECONDS = 2.0, 6.0  # About as long as it takes to pass an obstacle.


def corrupt(
    readings: Iterable[Reading],
    seed: int = 0,
    *,
    outliers: float = 0.1,
    bursts: float = 0.05,
    burst_metres: tuple[float, float] = (2.0, 10.0),
    longest: float = 100.0,
) -> Iterator[Reading]:
    """Replace a share `outliers` of the ranges by uniform ones up to `longest` metres.

    Each beacon is also blocked for a share `bursts` of the time, a few seconds at a stretch, and
    then reads long by one amount from `burst_metres`.
    """
    rng = Random(f"corrupt {seed}")
    blocks: dict[str, tuple[float, float, float]] = {}  # Each beacon's next: start, end, metres.

    def next_block(after: float) -> tuple[float, float, float]:
        if bursts == 0:
            return math.inf, math.inf, 0.0
        start = after + rng.expovariate(1.0) * sum(BURST_SECONDS) / 2 * (1 - bursts) / bursts
        return start, start + rng.uniform(*BURST_SECONDS), rng.uniform(*burst_metres)

    for reading in readings:
        if isinstance(reading, RangeReading):
            start, end, extra = blocks.get(reading.beacon) or next_block(reading.stamp)
            while end < reading.stamp:
                start, end, extra = next_block(end)
            blocks[reading.beacon] = start, end, extra
            if rng.random() < outliers:
                reading = reading._replace(metres=longest * (1 - rng.random()))
            elif reading.stamp >= start:
                reading = reading._replace(metres=reading.metres + extra)
        yield reading
