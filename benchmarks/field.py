"""Real logs and the faulty cases through `nfisam replay`, beside GTSAM's certifiable solver.

python -m benchmarks.field --only woods stuck --seeds 0
"""

import argparse
import json
import sys
import tempfile
from collections.abc import Callable, Sequence
from multiprocessing import TimeoutError as Overdue
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks import scoring
from nfisam_ros.frontend.readings import OdometryReading
from nfisam_ros.io.logs.names import PLAZA
from nfisam_ros.io.logs.opening import open_log
from nfisam_ros.io.logs.truth import read_truth
from nfisam_ros.runs.console import Console
from nfisam_ros.runs.score import trajectory_error
from nfisam_ros.settings import Settings


class Row(NamedTuple):
    """A log with its settings, and its limits."""

    folder: str
    error: float
    resolved: float = 1.0
    sigmas: float = np.inf
    settings: tuple[str, ...] = ()
    online: float = np.inf
    beacon: float = np.inf
    speed: float = 10.0  # Times real time.
    live: float = np.inf
    fixed: float = np.inf  # The share of the log after which the frame is.
    is_honest: bool = False  # Whether the live covariance and the trust are held to limits.
    on_map: str = ""  # The row whose saved map it starts from.
    moved: str = ""  # The beacon that must be named as moved.


_CASES = "control unknown_heights high_ceiling anchor_offsets antenna_pattern latency_half_second"
_CASES += " latency_two_seconds turns_15_percent_long turns_50_percent_long stuck"
_WIDE = "odometry_heading_sigma=0.057", "odometry_turn_sigma=0.23"
ROWS = {
    "plaza1": Row("plaza1", 0.28, sigmas=6, online=0.6),
    "plaza2": Row("plaza2", 0.25, sigmas=6, online=1.5),
    "labyrinth": Row("logs/labyrinth", 0.06, sigmas=6),
    "woods": Row("logs/woods", 0.10, 0.9, 6),
    "mrpt_uwb": Row("logs/mrpt_uwb", 0.24, sigmas=6),
    "mrpt_uwb_radio": Row("logs/mrpt_uwb", 0.16, sigmas=6, settings=("range_scale_sigma=0",)),
    "rcl1": Row("logs/rcl1", 0.045, sigmas=6),
    "mrclam6": Row("logs/mrclam6", 0.6, 0.8, 6),
    "goats14": Row("logs/goats14", 4.6, 0.75),
    "goats15": Row("logs/goats15", 3.5, 0.66),
    **{case: Row(f"cases/{case}", 0.07, sigmas=4) for case in _CASES.split()},
    "control_wide": Row("cases/control", 0.07, sigmas=4, settings=_WIDE),
}
FLIGHTS = {
    "viral_eee_01": Row("logs/viral_eee_01", 0.08, 1.0, 6, beacon=0.5, speed=5),
    "viral_spms_01": Row("logs/viral_spms_01", 0.10, 1.0, 6, beacon=0.5, speed=5),
    "miluv_obstacles": Row("logs/miluv_obstacles", 0.14, 0.66, 6, beacon=0.7, speed=5),
    "starloc_3d": Row("logs/starloc_3d", 0.08, 0.75, 6, beacon=0.6, speed=5),
    "starloc_level": Row("logs/starloc_level", 0.11, 0.0, 6, speed=5),
}
ROWS |= FLIGHTS
_WRONG_MODELS = "growing_lag", "mecanum", "shadow", "wifi_rtt", "echo"
ROWS |= {case: Row(f"cases/{case}", 0.15, 0.75, 5) for case in _WRONG_MODELS}
ROWS |= {run: Row(f"hall/{run}", 0.12, live=0.25) for run in ("early_slip", "one_wheel_slips")}
ROWS |= {
    "second_day": Row("hall/second_day", np.inf, sigmas=4, speed=0, live=0.12, on_map="first_day"),
    "annex": Row("hall/annex", np.inf, sigmas=4, speed=0, on_map="first_day"),
    "annex_remounted": Row(
        "hall/annex_remounted", np.inf, sigmas=4, speed=0, on_map="first_day", moved="A2"
    ),
}
# These may take 1.5 times as long as the first.
AMBIGUOUS = (
    "hall/first_day",
    "hall/tunnel",
    "hall/some_ids_missing",
    "cases/ble_rssi",
    "cases/corridor",
)
ROWS |= {Path(folder).name: Row(folder, np.inf, 0.0, speed=0) for folder in AMBIGUOUS}
_LIVE = {
    "plaza1": (0.40, 0.11, True),
    "plaza2": (0.45, 0.17, True),
    "woods": (0.10, 0.11),
    "mrclam6": (0.35, 0.47),
    "labyrinth": (0.08, 0.07),
    "rcl1": (0.05, 0.25),
    "mrpt_uwb": (0.23, 0.20),
    "goats14": (4.5, 0.34),
    "goats15": (4.5, 0.17),
    "viral_eee_01": (0.20, 0.31),
    "viral_spms_01": (0.45, 0.17),
    "miluv_obstacles": (0.12, 0.88),
    "starloc_3d": (0.15, 0.78),
    "first_day": (0.10, 0.28, True),
}
for _name, (_live, _fixed, *_honest) in _LIVE.items():
    ROWS[_name] = ROWS[_name]._replace(live=_live, fixed=_fixed, is_honest=bool(_honest))
MOST_MEGABYTES = 1000
PEER_SECONDS = 120
_ERRORS = "error", "online", "beacon", "sigmas"
Command = Callable[[Sequence[str], Path], tuple[float, int, dict[str, Any]]]


def _folder(row: Row, scratch: Path) -> Path:
    """The log as the scoring tool takes it."""
    if row.folder not in PLAZA:
        return scoring.shared_folder() / "data" / row.folder
    truth = read_truth(row.folder)
    rows = np.column_stack([truth.stamps, truth.positions])
    np.savetxt(scratch / "truth.csv", rows, "%.6f", ",", header="time,x,y", comments="")
    readings = open_log(row.folder, Settings(), lambda _: None)
    driven = [reading[:3] for reading in readings if isinstance(reading, OdometryReading)]
    np.savetxt(scratch / "odometry.csv", driven, "%.6f", ",", header="time,x,y", comments="")
    lines = (f"{name},{x},{y}\n" for name, (x, y) in truth.beacons.items())
    (scratch / "true_beacons.csv").write_text("beacon,x,y\n" + "".join(lines))
    return scratch


def _source(row: Row) -> str:
    return row.folder if row.folder in PLAZA else str(scoring.shared_folder() / "data" / row.folder)


def replay(row: Row, seed: int, run: Command = scoring.run_command) -> dict[str, Any]:
    """The limits of speed and memory are for the whole command, with its start and its files."""
    with tempfile.TemporaryDirectory() as scratch:
        out, sets = Path(scratch, "out"), [*row.settings, f"seed={seed}"]
        words = ["replay", _source(row), *(f"--set={each}" for each in sets)]
        if (params := Path(_source(row), "params.yaml")).is_file():
            words += ["--params", str(params)]
        mapping, saved = None, Path(scratch, "map.json")
        if row.on_map:
            mapping = Path(_source(ROWS[row.on_map])), Path(scratch, "mapping")
            run(["replay", str(mapping[0]), f"--seed={seed}", f"--save-map={saved}"], mapping[1])
            words.append(f"--load-map={saved}")
        seconds, megabytes, report = run(words, out)
        duration = report["end"] - report["start"]
        log = _folder(row, Path(scratch))
        return {
            **scoring.log_score(log, out),
            **scoring.live_score(log, out, mapping),
            "seconds": round(seconds, 1),
            "times_real_time": round(duration / seconds, 1),
            "times_real_time_once_loaded": round(duration / report["run_seconds"], 1),
            "megabytes": megabytes,
            "range_sigma": round(report["noise"]["range_sigma"], 3),
            "warnings": report["warnings"],
        }


def missed(row: Row, run: dict[str, Any]) -> list[str]:
    named = f"{row.moved!r} has been moved"
    held = {
        **{name: run[name] <= getattr(row, name) for name in _ERRORS},
        "resolved": run["resolved"] >= row.resolved,
        "speed": run["times_real_time"] >= row.speed,
        **{name: (run[name] or 0.0) <= getattr(row, name) for name in ("live", "fixed")},
        "early": bool(row.on_map) or run["early"] <= 1.25 * run["early_odometry"] + 0.05,
        "honest": not row.is_honest or scoring.is_honest(run),
        "memory": run["megabytes"] < MOST_MEGABYTES,
        "false alarm": not scoring.has_alarm(w for w in run["warnings"] if named not in w),
        "named": not row.moved or any(named in line for line in run["warnings"]),
    }
    return [name for name, holds in held.items() if not holds]


def _certified(source: str, sigma: float) -> dict[str, Any]:
    from benchmarks import certifiable

    stamps, places, record = certifiable.solve(open_log(source, Settings(), Console().warn), sigma)
    truth = read_truth(source)
    return {"error": round(trajectory_error(stamps, places, truth), 3), **record}


def _peer(row: Row, sigma: float) -> dict[str, Any]:
    with get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(_certified, (_source(row), sigma)).get(PEER_SECONDS)
        except Overdue:
            return {"stopped_after_seconds": PEER_SECONDS}


def measure(only: Sequence[str], seeds: Sequence[int], *, peer: bool) -> dict[str, Any]:
    """Each row's runs and what they miss. The peer runs on the real planar logs."""
    report = {}
    for name in only:
        row = ROWS[name]
        runs = [replay(row, seed) for seed in seeds]
        report[name] = {
            "missed": sorted({m for run in runs for m in missed(row, run)}),
            "runs": runs,
        }
        if peer and not (
            row.settings or row.folder.startswith(("cases", "hall")) or name in FLIGHTS
        ):
            report[name]["certifiable"] = _peer(row, runs[0]["range_sigma"])
        print(name, report[name], file=sys.stderr, flush=True)
    return report


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=ROWS, default=tuple(ROWS))
    parser.add_argument("--seeds", nargs="+", type=int, default=range(3))
    parser.add_argument("--no-peer", dest="peer", action="store_false")
    print(json.dumps(measure(**vars(parser.parse_args())), indent=1))


if __name__ == "__main__":
    main()
