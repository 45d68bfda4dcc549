"""Tags beside an EKF, bearings, fixes, and odometry that is wrong outright.

python -m benchmarks.sensors --only isas_walk1 lift

Results are kept as the gate's are. Seconds are CPU time once loaded.
"""

import argparse
import json
import shutil
import sys
import tempfile
from functools import partial
from itertools import product
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks import ekf, scoring
from benchmarks.gate import in_process
from benchmarks.results import kept, results_folder
from nfisam_ros.core.warm_up import warm_up
from nfisam_ros.io.logs.opening import open_log
from nfisam_ros.io.logs.truth import read_truth
from nfisam_ros.settings import Settings


class Row(NamedTuple):
    """A log, and the limits on its scores."""

    folder: str
    most: dict[str, float]
    params: str = "params.yaml"
    is_in_frame: bool = False  # Whether its frame is the truth's, so that nothing is aligned.
    without: str = ""  # A file that is left out.


_TAGS = {
    "isas_walk1": (0.085, 0.14),
    "rcv_drone6": (0.135, 0.14),
    "lund_chirp1": (0.055, 0.09),
    "lias_trolley": (0.15, 0.16),
    "hanyang_los_b3": (0.55, 0.55),
}
_MENDED = {"sigmas": 5.0, "misled": 3.0, "unresolved": 0.0, "untrusted": 0.6, "moved": 0.0}
ROWS = {
    **{
        name: Row(f"tags/{name}", {"final_level": final, "live_level": live}, "known.yaml", True)
        for name, (final, live) in _TAGS.items()
    },
    "isas_survey": Row("tags/isas_walk1", {"final_mirrored": 0.2}),
    "lund_survey": Row("tags/lund_chirp1", {"final_mirrored": 0.1, "misled": 3.0}),
    **{
        name: Row(f"cases/{name}", {"final": 0.1, "live": 0.25, **_MENDED})
        for name in ("lidar_stalls", "tracking_lost", "vio_jumps", "bursts")
    },
    "lift": Row("cases/lift", _MENDED),
    "with_fixes": Row("hall/with_fixes", {"final": 0.15, "live": 0.25}, is_in_frame=True),
    "woods_bearing": Row("logs/woods_bearing", {"final": 0.05, "live": 0.07, "fixed": 0.1}),
    "victoria_park": Row("logs/victoria_park", {"final": 2.0}, without="fixes.csv"),
    "victoria_fixes": Row("logs/victoria_park", {"final": 2.5}, is_in_frame=True),
}
_LEAST_SPEED, _MOST_MEGABYTES = 5.0, 1000
_SETTLING = 10.0  # Seconds that the scoring tool gives a run to find its pose.


def _best_ekf(log: Path) -> float:
    """Its live level error. It starts at the truth, and has the best of some noises."""
    truth, errors = read_truth(str(log)), []
    readings = list(open_log(str(log), Settings(use_odometry=False), lambda _: None))
    for sigma, acceleration in product((0.03, 0.1, 0.3), (0.3, 1.0, 3.0)):
        rows = ekf.track(readings, truth.beacons, truth.positions[0], sigma, acceleration)
        rows = rows[(rows[:, 0] > rows[0, 0] + _SETTLING) & (rows[:, 0] < truth.stamps[-1])]
        true = [np.interp(rows[:, 0], truth.stamps, own) for own in truth.positions.T[:2]]
        errors.append(np.sqrt(((rows[:, 1:3].T - true) ** 2).sum(0).mean()))
    return round(float(min(errors)), 3)


def _replay(row: Row, seed: int, scratch: Path) -> dict[str, Any]:
    log, out = scratch / "log", scratch / "out"
    ignore = shutil.ignore_patterns(row.without)
    shutil.copytree(scoring.shared_folder() / "data" / row.folder, log, ignore=ignore)
    words = ["replay", str(log), f"--seed={seed}"]
    words += [f"--params={log / row.params}"] * (log / row.params).exists()
    seconds, megabytes, report = in_process(words, out)
    run = scoring.log_score(log, out)
    run |= scoring.live_score(log, out, "same" if row.is_in_frame else None)
    return run | {
        "unresolved": 1 - run["resolved"],
        "untrusted": 1 - run.get("trusted", 0.0),
        "moved": sum("has been moved" in line for line in report["warnings"]),
        "times_real_time": round((report["end"] - report["start"]) / seconds, 1),
        "megabytes": megabytes,
        "counts": report["counts"],
        "warnings": report["warnings"],
        **({"ekf_live_level": _best_ekf(log)} if row.params == "known.yaml" else {}),
    }


def _kept(folder: Path, job: tuple[str, int]) -> dict[str, Any]:
    path, row = folder / "sensors.{}.{}.json".format(*job), ROWS[job[0]]
    with tempfile.TemporaryDirectory() as scratch:
        run = kept(path, partial(_replay, row, job[1], Path(scratch)))
    held = {key: run[key] is not None and run[key] <= most for key, most in row.most.items()}
    held["speed"] = run["times_real_time"] >= _LEAST_SPEED
    held["memory"] = run["megabytes"] < _MOST_MEGABYTES
    return {"missed": [key for key, holds in held.items() if not holds], **run}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=ROWS, default=tuple(ROWS))
    parser.add_argument("--seeds", nargs="+", type=int, default=range(3))
    options, report = parser.parse_args(), dict[str, list[dict[str, Any]]]()
    jobs = list(product(options.only, options.seeds))
    warm_up()
    with get_context("fork").Pool(1, maxtasksperchild=1) as pool:
        for (name, _), run in zip(
            jobs, pool.imap(partial(_kept, results_folder()), jobs), strict=True
        ):
            report.setdefault(name, []).append(run)
            print(name, run, file=sys.stderr, flush=True)
    print(json.dumps(report, indent=1))


if __name__ == "__main__":
    main()
