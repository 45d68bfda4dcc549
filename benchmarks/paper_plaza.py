"""The paper's own Plaza1 experiment, from the raw log, in both modes and beside GTSAM's iSAM2.

python -m benchmarks.paper_plaza --modes auto --updates 10

As in the paper, small odometry steps are skipped, ten steps make a batch, only the ranges at a
batch's end are used, inference runs every ten batches, and a pose is the mean of its samples.
`paper` mode's are not refined. The paper states no noise, so that is set here, and no bias is
removed. It reports 1.39 m for NF-iSAM and 0.99 m for iSAM2.
"""

import argparse
import json
import sys
import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from benchmarks import scoring
from benchmarks.peers import Isam2
from benchmarks.scoring import ROWS, Samples
from nfisam_ros import Factor, Point, Pose, PosePrior, Range, RelativePose, Solver
from nfisam_ros.core import geometry as se2
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.warm_up import warm_up
from nfisam_ros.frontend.readings import OdometryReading, RangeReading, Reading
from nfisam_ros.io.logs.plaza import plaza_readings, plaza_truth

LEAST_METRES, LEAST_RADIANS = 1e-2, 1e-3
STEPS_IN_BATCH, BATCHES_IN_UPDATE = 10, 10
STEP_SIGMAS = np.array([0.015, 0.015, 0.007])  # Of x, y and heading, about those of plaza1.fg.
RANGE_SIGMA = 2.5  # Metres. The radios read 7% long, and this has to cover that too.
MODES = ("auto", "paper")


class Batch(NamedTuple):
    """A pose, its time, and the factors that it completes."""

    pose: Pose
    stamp: float
    factors: list[Factor]


def batches(readings: Sequence[Reading]) -> Iterator[Batch]:
    """The ranges at a batch's end are those between its last step and the next admitted one."""
    odometry = (reading for reading in readings if isinstance(reading, OdometryReading))
    before, count, steps = next(odometry), 0, 0
    motion: Array = np.zeros(3)
    pose = Pose("X0")
    batch = Batch(pose, before.stamp, [PosePrior(pose, np.zeros(3), 1e-8 * np.eye(3))])
    for reading in readings:
        if isinstance(reading, RangeReading) and not steps:
            beacon = Point(f"L{reading.beacon}")
            batch.factors.append(Range(pose, beacon, reading.metres, RANGE_SIGMA))
        if not isinstance(reading, OdometryReading):
            continue
        step, before = se2.between(_pose(before), _pose(reading)), reading
        if np.hypot(*step[:2]) >= LEAST_METRES or abs(step[2]) >= LEAST_RADIANS:
            motion, steps = se2.compose(motion, step), steps + 1
        if steps == STEPS_IN_BATCH:
            yield batch
            count, noise = count + 1, np.diag(steps * STEP_SIGMAS**2)
            pose = Pose(f"X{count}")
            batch = Batch(pose, reading.stamp, [RelativePose(batch.pose, pose, motion, noise)])
            motion, steps = np.zeros(3), 0
    yield batch


def _pose(reading: OdometryReading) -> Array:
    return np.array([reading.x, reading.y, reading.yaw])


def _truth(fed: Sequence[Batch]) -> dict[str, Array]:
    """The true positions, moved onto dead reckoning, where iSAM2's beacons can start."""
    stamps, path, beacons = plaza_truth("plaza1")
    times = [batch.stamp for batch in fed]
    true = np.stack([np.interp(times, stamps, axis) for axis in path.T], -1)
    reckoned: list[Array] = [np.zeros(3)]
    for batch in fed[1:]:
        reckoned.append(se2.compose(reckoned[-1], batch.factors[0].measurement))
    into_map = se2.align(true, np.array(reckoned)[:, :2])
    places = {batch.pose: place for batch, place in zip(fed, true, strict=True)}
    named = [*places.items(), *((f"L{name}", place) for name, place in beacons.items())]
    return {name: se2.transform(into_map, place) for name, place in named}


def _figures(estimate: Samples, truth: Samples, seconds: Sequence[float]) -> dict[str, Any]:
    found, true = scoring.aligned(estimate, truth)
    return {
        "error_m": scoring.trajectory_error(estimate, truth),
        "mean_error_m": round(float(np.hypot(*(found - true).T).mean()), 3),
        "all_updates_s": round(sum(seconds), 2),
        "median_update_s": round(float(np.median(seconds)), 4),
        "worst_update_s": round(max(seconds), 4),
    }


def _ours(updates: Sequence[list[Factor]], truth: Samples, mode: str, seed: int) -> dict[str, Any]:
    solver, seconds = Solver(mode, seed), []
    for factors in updates:
        start = time.perf_counter()
        solver.update(factors)
        seconds.append(time.perf_counter() - start)
    solver.finish()
    samples = solver.sample(ROWS, refine=mode == "auto")
    figures = _figures({name: rows.mean(0) for name, rows in samples.items()}, truth, seconds)
    print(mode, f"seed {seed}", figures, file=sys.stderr, flush=True)
    return figures


def _isam2(updates: Sequence[list[Factor]], truth: Samples, isam: Isam2) -> dict[str, Any]:
    seconds = [isam.update(factors) for factors in updates]
    return _figures(isam.estimate(), truth, seconds)


def measure(
    modes: Sequence[str] = MODES, seeds: Sequence[int] = range(5), updates: int | None = None
) -> dict[str, Any]:
    """The errors and times of each mode and of iSAM2: the worst of the seeds, and each error."""
    warm_up()
    everything = list(batches(plaza_readings("plaza1", lambda text: print(text, file=sys.stderr))))
    fed = everything[: updates and updates * BATCHES_IN_UPDATE]
    steps = [
        [factor for batch in fed[first : first + BATCHES_IN_UPDATE] for factor in batch.factors]
        for first in range(0, len(fed), BATCHES_IN_UPDATE)
    ]
    truth = _truth(everything)
    runs = {
        "iSAM2, beacons started true": [_isam2(steps, truth, Isam2(truth))],
        "iSAM2, at random bearings": [_isam2(steps, truth, Isam2(seed=seed)) for seed in seeds],
        **{mode: [_ours(steps, truth, mode, seed) for seed in seeds] for mode in modes},
    }
    ranges = sum(isinstance(factor, Range) for step in steps for factor in step)
    report: dict[str, Any] = {"poses": len(fed), "ranges": ranges, "updates": len(steps)}
    for name, own in runs.items():
        report[name] = {**scoring.worst(own), "errors_m": [run["error_m"] for run in own]}
    return report


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--modes", nargs="+", choices=MODES, default=MODES)
    parser.add_argument("--seeds", nargs="+", type=int, default=range(5))
    parser.add_argument("--updates", type=int, help="stop after this many (default: all)")
    print(json.dumps(measure(**vars(parser.parse_args())), indent=1))


if __name__ == "__main__":
    main()
