"""What the command costs with `--report`, and on a log and a graph of ten times the usual size.

python -m benchmarks.scaling --only report

Times are those of the whole command, and `once_loaded` those without its start and its files.
"""

import argparse
import json
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import scoring
from nfisam_ros.core import geometry as se2
from nfisam_ros.frontend.readings import OdometryReading, RangeReading
from nfisam_ros.simulator import Drive, arena_drive
from nfisam_ros.simulator.drive import START

PARTS = ("report", "log", "graph")
SECONDS, POSES = 900, 778  # The usual sizes: about the keyframes of raw Plaza1, and its graph's.
LARGER = 10
REPEATS = 3  # Of each short run, of which the fastest counts.
STEP_SIGMAS, RANGE_SIGMA = np.array([0.02, 0.02, 0.005]), 0.5

Cost = dict[str, float]


def _drive(seconds: float) -> Drive:
    """With the beacons and the rates of Plaza1."""
    return replace(arena_drive("lawn_mowing", 60.0, seconds), odometry_rate=5, range_rate=2)


def _write_log(folder: Path, times: int) -> list[str]:
    odometry, ranges = ["time,x,y,yaw"], ["time,beacon,range"]
    for r in _drive(times * SECONDS).readings():
        if isinstance(r, OdometryReading):
            odometry.append(f"{r.stamp},{r.x},{r.y},{r.yaw}")
        elif isinstance(r, RangeReading):
            ranges.append(f"{r.stamp},{r.beacon},{r.metres}")
    for name, lines in ("odometry.csv", odometry), ("ranges.csv", ranges):
        (folder / name).write_text("\n".join(lines) + "\n")
    return ["replay", str(folder)]


def _write_graph(folder: Path, times: int) -> list[str]:
    """A pose each second, with a range to each beacon in turn."""
    drive, rng = _drive(times * POSES), np.random.default_rng(0)
    poses, names = drive.poses(START + np.arange(times * POSES)), list(drive.beacons)
    noise = "covariance " + " ".join(map(str, np.diag(STEP_SIGMAS**2).ravel()))
    lines = [f"Factor UnarySE2ApproximateGaussianPriorFactor X0 0 0 0 {noise}"]
    for i, pose in enumerate(poses):
        if i:
            motion = se2.compose(
                se2.between(poses[i - 1], pose), se2.exp(rng.normal(0, STEP_SIGMAS))
            )
            step = f"X{i - 1} X{i} {' '.join(map(str, motion))} {noise}"
            lines.append(f"Factor SE2RelativeGaussianLikelihoodFactor {step}")
        name = names[i % len(names)]
        metres = abs(rng.normal(np.linalg.norm(drive.place(name) - pose[:2]), RANGE_SIGMA))
        lines.append(
            f"Factor SE2R2RangeGaussianLikelihoodFactor X{i} L{name} {metres} {RANGE_SIGMA}"
        )
    (folder / "graph.fg").write_text("\n".join(lines) + "\n")
    return ["solve", str(folder / "graph.fg")]


def _run(words: Sequence[str]) -> Cost:
    with tempfile.TemporaryDirectory() as out:
        seconds, megabytes, report = scoring.run_command(words, Path(out))
    found = {"seconds": round(seconds, 1), "once_loaded": report["run_seconds"]}
    return found | {"megabytes": megabytes, "keyframes": report["keyframes"]}


def _compared(usual: Sequence[Cost], other: Sequence[Cost]) -> dict[str, Cost]:
    first, second = (min(runs, key=lambda cost: cost["seconds"]) for runs in (usual, other))
    ratios = {name: round(second[name] / first[name], 2) for name in first}
    return {"usual": first, "other": second, "ratios": ratios}


def _report() -> dict[str, Cost]:
    """In turns, so that a change of the machine's speed befalls both."""
    runs = [
        _run(["replay", "plaza2", *more]) for _ in range(REPEATS) for more in ([], ["--report"])
    ]
    return _compared(runs[::2], runs[1::2])


def _larger(write: Callable[[Path, int], list[str]]) -> dict[str, Cost]:
    with tempfile.TemporaryDirectory() as usual, tempfile.TemporaryDirectory() as large:
        words = write(Path(usual), 1)
        return _compared([_run(words) for _ in range(REPEATS)], [_run(write(Path(large), LARGER))])


def measure(only: Sequence[str] = PARTS) -> dict[str, Any]:
    """For each part the cost of the usual run and of the other, and their ratios."""
    parts = {
        "report": _report,
        "log": lambda: _larger(_write_log),
        "graph": lambda: _larger(_write_graph),
    }
    return {name: parts[name]() for name in only}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    print(json.dumps(measure(**vars(parser.parse_args())), indent=1))


if __name__ == "__main__":
    main()
