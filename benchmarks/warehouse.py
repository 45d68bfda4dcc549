"""Long drives and large halls: does the cost of an update stay flat, and the map right?

python -m benchmarks.warehouse --plot cost.png
python -m benchmarks.warehouse --only hall --fraction 0.1
"""

import argparse
import gc
import json
import math
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass, field
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.drive_truth import aligned_error, wrong_beacons
from nfisam_ros.core.warm_up import warm_up
from nfisam_ros.frontend.robot.mapper import Mapper
from nfisam_ros.frontend.snapshot import Snapshot
from nfisam_ros.settings import Settings
from nfisam_ros.settings.load import make_settings, parse_assignments
from nfisam_ros.simulator import Drive, shift, warehouse

SLICES = 48  # Of a drive, each with its own cost. Two make an hour of the shift.
AREA_PER_BEACON = 200.0  # Square metres, as in the hall of 200 m by 100 m with 100 beacons.
CHECKS = 200  # At most so many resolutions of a map are checked at once. Each takes a snapshot.

Record = dict[str, Any]


@dataclass
class Cost:
    """For each slice of a drive: when it ended, its work and the memory in use."""

    hours: list[float] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)  # In the front end and the solver.
    yardstick: list[float] = field(default_factory=list)  # In the simulator, whose work is steady.
    updates: list[int] = field(default_factory=list)
    megabytes: list[float] = field(default_factory=list)

    def update_milliseconds(self, part: slice) -> float:
        """The mean time of an update in some slices."""
        return 1e3 * sum(self.seconds[part]) / max(sum(self.updates[part]), 1)

    def relative(self, part: slice) -> float:
        """The time of some slices over the simulator's, which cancels the machine's speed."""
        return sum(self.seconds[part]) / sum(self.yardstick[part])


def _resident_megabytes() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 1e6


def _map(drive: Drive, settings: Settings) -> tuple[Snapshot, Cost, dict[str, float]]:
    """Map a drive as a replay does, in CPU time. The simulator and the checks are not timed."""
    warm_up()
    gc.freeze()  # As the node and the command do.
    mapper, cost, wrong = Mapper(settings), Cost(), {}
    stride, unchecked = math.ceil(len(drive.beacons) / CHECKS), 0
    seconds, updates, start = 0.0, 0, next(drive.readings()).stamp
    yardstick, ended = 0.0, time.process_time()
    for reading in drive.readings():
        began = time.process_time()
        yardstick += began - ended
        mapper.add(reading)
        if update := mapper.update():
            mapper.pose()
        seconds += time.process_time() - began
        updates += update is not None
        elapsed = reading.stamp - start
        slice_ends = elapsed >= (len(cost.hours) + 1) * (drive.duration - 1) / SLICES
        if slice_ends:
            cost.hours.append(elapsed / 3600)
            cost.seconds.append(seconds)
            cost.updates.append(updates)
            cost.megabytes.append(_resident_megabytes())
            cost.yardstick.append(yardstick)
            print(f"{elapsed:.0f} s: {seconds:.0f} s, {cost.megabytes[-1]:.0f} MB", file=sys.stderr)
            seconds, updates, yardstick = 0.0, 0, 0.0
        unchecked += len(update.resolved) if update else 0
        if slice_ends or unchecked >= stride:
            wrong.update(wrong_beacons(drive, mapper.snapshot()))
            unchecked = 0
        ended = time.process_time()
    mapper.finish()
    snapshot = mapper.snapshot()
    return snapshot, cost, {**wrong, **wrong_beacons(drive, snapshot)}


def passed_on_two_sides(drive: Drive) -> set[str]:
    """The beacons that no line separates from the part of the route within their reach."""
    route = np.array([drive.route.pose(second)[:2] for second in range(int(drive.duration))])
    passed = set()
    for name, place in drive.beacons.items():
        x, y = (route - place).T
        bearings = np.sort(np.arctan2(y, x)[np.hypot(x, y) < drive.reach])
        if len(bearings) and np.diff(bearings, append=bearings[0] + math.tau).max() < math.pi:
            passed.add(name)
    return passed


def measure(drive: Drive, values: Record, with_optimum: bool) -> tuple[Record, Cost]:
    """The figures of one drive. Run it in a process of its own, for the sake of the memory's."""
    settings = make_settings(values)
    snapshot, cost, wrong = _map(drive, settings)
    path, passed = snapshot.trajectory, passed_on_two_sides(drive)
    resolved = {name for name, beacon in snapshot.beacons.items() if beacon.resolved}
    keyframes = int(path.names[-1][1:]) + 1
    hour = max(round(SLICES * 3600 / drive.duration), 1)
    second, last = slice(min(hour, SLICES // 2), 2 * hour), slice(-hour, None)
    record: Record = {
        "drive": drive.name,
        "hours": drive.duration / 3600,
        "keyframes": keyframes,
        "times_real_time": drive.duration / sum(cost.seconds),
        "keyframe_ms": 1e3 * sum(cost.seconds) / keyframes,
        "update_ms_second_hour": cost.update_milliseconds(second),
        "update_ms_last_hour": cost.update_milliseconds(last),
        "last_over_second_hour": cost.relative(last) / cost.relative(second),
        "megabytes_first_hour": max(cost.megabytes[:hour]),
        "megabytes_second_hour": max(cost.megabytes[second]),
        "megabytes_last_hour": max(cost.megabytes[last]),
        "megabytes_peak": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6,
        "beacons": len(drive.beacons),
        "resolved": len(resolved),
        "passed_on_two_sides": len(passed),
        "passed_but_unresolved": sorted(passed - resolved),
        "ever_wrong": wrong,
        "error": aligned_error(drive, path.stamps, path.poses[:, :2]),
        "dropped": snapshot.ranges.dropped,
    }
    if with_optimum:
        from benchmarks.drive_optimum import optimum  # Only now, to keep GTSAM out of the memory.

        stamps, positions = optimum(drive, make_settings({**values, **drive.settings()}))
        kept = np.isin(stamps, path.stamps)
        record["optimum_error"] = aligned_error(drive, stamps[kept], positions[kept])
        record["error_ratio"] = record["error"] / record["optimum_error"]
    return {k: round(v, 4) if isinstance(v, float) else v for k, v in record.items()}, cost


def _drives(fraction: float, seed: int) -> dict[str, Drive]:
    def hall(beacons: int, hours: float = 2.0) -> Drive:
        width = math.sqrt(beacons * AREA_PER_BEACON / 2)
        return warehouse(2 * width, width, beacons, duration=3600 * hours * fraction, seed=seed)

    halls = {"hall": hall(100), "hall_20": hall(20), "hall_200": hall(200)}
    largest = hall(1000, hours=2.5)  # One lap takes 2.4.
    return {"shift": shift(24 * 3600 * fraction, seed), **halls, "hall_1000": largest}


def plot(path: Path, costs: dict[str, Cost]) -> None:
    """Draw update time and memory against the time driven."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    for name, cost in costs.items():
        times = [cost.relative(slice(i, i + 1)) for i in range(len(cost.hours))]
        left.plot(cost.hours, times, label=name)
        right.plot(cost.hours, cost.megabytes)
    left.set(xlabel="hours driven", ylabel="update time over the simulator's", ylim=(0, None))
    right.set(xlabel="hours driven", ylabel="memory (MB)", ylim=(0, 1.1 * right.get_ylim()[1]))
    left.legend()
    figure.savefig(path, dpi=110)


def main() -> None:
    """Print the figures of each drive as JSON."""
    names = ["shift", "hall", "hall_20", "hall_200", "hall_1000"]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--fraction", type=float, default=1.0, help="of each drive's duration")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--noise", choices=["true", "default"], default="default", help="stated")
    parser.add_argument("--set", action="append", default=[], metavar="NAME=VALUE")
    parser.add_argument("--plot", type=Path, help="write the cost against time to this picture")
    parser.add_argument("--jobs", type=int, default=1, help="drives to run at once")
    options = parser.parse_args()
    drives = _drives(options.fraction, options.seed)
    report: Record = {}
    costs: dict[str, Cost] = {}

    def run(name: str) -> None:
        known = drives[name].settings() if options.noise == "true" else {}
        values = {**known, **parse_assignments(options.set)}
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            job = pool.submit(measure, drives[name], values, name == "hall")
            report[name], costs[name] = job.result()
        print(name, report[name], file=sys.stderr, flush=True)

    with ThreadPoolExecutor(options.jobs) as runner:
        list(runner.map(run, options.only))
    if {"hall_20", "hall_200"} <= set(report):
        growth = report["hall_200"]["keyframe_ms"] / report["hall_20"]["keyframe_ms"]
        report["keyframe_time_200_over_20"] = round(growth, 2)
    print(json.dumps(report, indent=1))
    if options.plot:
        plot(options.plot, costs)


if __name__ == "__main__":
    main()
