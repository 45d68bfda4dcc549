"""Raw logs through the replay: accuracy, speed, marginalisation and global localisation.

python -m benchmarks.logs --only plaza2 localization --seeds 0
"""

import argparse
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from evo.core import metrics, sync
from evo.core.trajectory import PoseTrajectory3D

from benchmarks import scoring
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.warm_up import warm_up
from nfisam_ros.frontend.robot.mapper import Mapper
from nfisam_ros.io.logs.names import PLAZA
from nfisam_ros.io.logs.opening import open_log
from nfisam_ros.io.logs.truth import Truth, read_truth
from nfisam_ros.runs.console import Console
from nfisam_ros.runs.replay import WINDOW, replay
from nfisam_ros.runs.score import beacon_errors, trajectory_error, truth_in_map
from nfisam_ros.settings.load import make_settings
from nfisam_ros.simulator import corrupt


class Case(NamedTuple):
    """A log, its limit on the trajectory error in metres, and how it differs from the defaults."""

    log: str
    limit: float
    settings: Mapping[str, object] = {}
    corrupted: bool = False


CASES = {
    "plaza1": Case("plaza1", 0.30),
    "plaza2": Case("plaza2", 0.28),
    "plaza1_corrupted": Case("plaza1", 0.45, corrupted=True),
    "plaza2_corrupted": Case("plaza2", 0.45, corrupted=True),
    "labyrinth": Case("labyrinth", 0.20),
    "labyrinth_data_sheet": Case("labyrinth", 0.10, {"range_sigma": 0.1, "range_scale_sigma": 0}),
}
PARTS = (*CASES, "window", "localization")
DRIVEN = 30.0  # Metres, after which the pose among surveyed beacons is scored.
STARTS = (0.0, 0.2, 0.4, 0.6, 0.8)  # Shares of the log's duration.


def _source(log: str) -> str:
    return log if log in PLAZA else str(scoring.shared_folder() / "data" / "logs" / log)


def _evo_error(stamps: Array, positions: Array, truth: Truth) -> float:
    """As `evo_ape --align`, which pairs nearest stamps where our own score interpolates."""

    def path(stamps: Array, positions: Array) -> PoseTrajectory3D:
        level = np.column_stack([positions[:, :2], np.zeros(len(stamps))])
        return PoseTrajectory3D(level, np.tile([1.0, 0, 0, 0], (len(stamps), 1)), stamps)

    true, found = sync.associate_trajectories(
        path(truth.stamps, truth.positions),
        path(stamps, positions),
        max_diff=float(np.median(np.diff(truth.stamps))) / 2,
    )
    found.align(true)
    error = metrics.APE(metrics.PoseRelation.translation_part)
    error.process_data((true, found))
    return float(error.get_statistic(metrics.StatisticsType.rmse))


def _run(case: Case, seed: int) -> dict[str, float]:
    source = _source(case.log)
    settings = make_settings({"window": WINDOW, "seed": seed, **case.settings})
    console, truth = Console(), read_truth(source)
    readings = open_log(source, settings, console.warn)
    readings = corrupt(readings, seed) if case.corrupted else readings
    outcome = replay(readings, Mapper(settings), settings.samples, console, history=False)
    final, online = outcome.final, outcome.online[""].poses
    path = final.trajectory.stamps, final.trajectory.poses
    beacons = beacon_errors(final.beacons, truth_in_map(*path, truth))
    resolved = {name for name, beacon in final.beacons.items() if beacon.resolved}
    figures = {
        "error_m": trajectory_error(*path, truth),
        "evo_error_m": _evo_error(*path, truth),
        "online_error_m": trajectory_error(online[:, 0], online[:, 1:], truth),
        "worst_beacon_m": max(beacons.values(), default=math.inf),
        "unresolved": len(truth.beacons.keys() - resolved),
        "times_real_time": float(online[-1, 0] - online[0, 0]) / outcome.seconds,
    }
    figures |= {name: estimate.value for name, estimate in final.calibration.items()}
    return {name: round(value, 4) for name, value in figures.items()}


def _accuracy(case: Case, seeds: Sequence[int]) -> dict[str, Any]:
    runs = [_run(case, seed) for seed in seeds]
    return {
        "settings": case.settings,
        "limit_m": case.limit,
        "worst": scoring.worst(runs) | {"times_real_time": min(r["times_real_time"] for r in runs)},
        "errors_m": [run["error_m"] for run in runs],
    }


def _window(log: str) -> dict[str, float]:
    on, off = (_run(CASES[log]._replace(settings={"window": n}), 0)["error_m"] for n in (200, 0))
    return {"window_200_m": on, "window_0_m": off, "ratio": round(on / off, 3)}


def _localization(log: str, share: float) -> dict[str, Any]:
    """The beacons are surveyed and the start is not given. The error has no alignment."""
    truth = read_truth(log)
    surveyed = [f"{name} {x} {y}" for name, (x, y) in truth.beacons.items()]
    settings = make_settings({"surveyed_beacons": surveyed})
    driven = np.append(0, np.cumsum(np.hypot(*np.diff(truth.positions, axis=0).T)))
    start = truth.stamps[0] + share * np.ptp(truth.stamps)
    end = np.interp(np.interp(start, truth.stamps, driven) + DRIVEN, driven, truth.stamps)
    mapper = Mapper(settings)
    for reading in open_log(log, settings, Console().warn):
        if start <= reading.stamp <= end:
            mapper.add(reading)
            mapper.update()
    found = mapper.pose()
    assert found is not None
    true = [np.interp(found.stamp, truth.stamps, axis) for axis in truth.positions.T]
    return {
        "start_s": round(float(start - truth.stamps[0])),
        "error_m": round(math.dist(found.pose[:2], true), 3),
        "localized": found.localized,
    }


def measure(only: Sequence[str] = PARTS, seeds: Sequence[int] = range(10)) -> dict[str, Any]:
    """Each case's worst figures over the seeds. A seed also draws the corruption."""
    warm_up()
    report: dict[str, Any] = {name: _accuracy(CASES[name], seeds) for name in only if name in CASES}
    if "window" in only:
        report["window"] = {log: _window(log) for log in PLAZA}
    if "localization" in only:
        report["localization"] = {log: [_localization(log, s) for s in STARTS] for log in PLAZA}
    return report


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--seeds", nargs="+", type=int, default=range(10))
    print(json.dumps(measure(**vars(parser.parse_args())), indent=1))


if __name__ == "__main__":
    main()
