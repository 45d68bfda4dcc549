"""One map over many runs: the hall's days, repeated visits, a drive in pieces, and a large map.

python -m benchmarks.site --only visits cuts --seeds 0
"""

import argparse
import json
import math
import sys
import tempfile
import time
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import scoring
from nfisam_ros.core import geometry as se2
from nfisam_ros.core.datum import projection
from nfisam_ros.core.variables import Point
from nfisam_ros.frontend.maps.joint import loadings
from nfisam_ros.frontend.maps.saved import SavedMap
from nfisam_ros.frontend.readings import OdometryReading, Reading
from nfisam_ros.frontend.robot.mapper import Mapper
from nfisam_ros.io.logs.opening import open_log
from nfisam_ros.io.logs.truth import read_truth
from nfisam_ros.io.maps.saved_map import map_bytes, read_map
from nfisam_ros.settings import Settings
from nfisam_ros.simulator import Drive, Faults, Route
from nfisam_ros.simulator.drive import START

HALL = {f"A{i}": (15.0 * (i % 3) - 2, 20.0 * (i // 3) - 2) for i in range(6)}
VISITS, VISIT_SECONDS, PIECES = 100, 17.0, 5
Places = dict[str, Any]


def _drive(seed: int, seconds: float) -> Drive:
    """Laps of a hall by one robot, whose faults are drawn once."""
    rng, route = np.random.default_rng(seed), Route(1.0)
    while route.duration < seconds:
        route.forward(24).arc(2, math.pi / 2).forward(11).arc(2, math.pi / 2)
    faults = Faults(
        heights={name: rng.uniform(2.4, 3.2) for name in HALL},
        offsets={name: rng.normal(0, 0.05) for name in HALL},
        range_offset=0.15,
        antenna=(0.2, 0.0, 0.0),
        odometry_scale=1 + rng.normal(0, 0.01),
        outliers=0.03,
        pattern=0.03,
        lobes=3,  # No term fits it, so it returns with the place.
    )
    return Drive(route, HALL, seconds, seed, faults=faults, odometry_rate=10, reach=30)


def _piece(drive: Drive, start: float, seconds: float) -> list[Reading]:
    """With odometry that starts from zero."""
    readings = [r for r in drive.readings() if 0 <= r.stamp - START - start < seconds]
    first = next(np.array(r[1:4]) for r in readings if isinstance(r, OdometryReading))
    return [
        OdometryReading(r.stamp, *se2.between(first, np.array(r[1:4])).tolist())
        if isinstance(r, OdometryReading)
        else r
        for r in readings
    ]


def _mapped(readings: Iterable[Reading], saved: SavedMap | None, seed: int) -> SavedMap:
    """With default settings, and through a file."""
    mapper = Mapper(Settings(seed=seed), saved)
    for reading in readings:
        mapper.add(reading)
        mapper.update()
    mapper.finish()
    with tempfile.NamedTemporaryFile() as file:
        Path(file.name).write_bytes(map_bytes(mapper.saved_map()))
        return read_map(file.name)


def _against(saved: SavedMap, places: Places) -> dict[str, float]:
    """After a rigid alignment, in metres, the same without the scale, and in the map's sigmas."""
    found, true = (np.array([each[name] for name in places]) for each in (saved.placed, places))
    misses = found - se2.transform(se2.align(true, found), true)
    arms = found - found.mean(0)
    shape = misses - arms * (misses * arms).sum() / (arms**2).sum()
    covariances = np.array([saved.beacons[name].modes[0].covariance for name in places])
    squares = (np.linalg.solve(covariances, misses[..., None])[..., 0] * misses).sum(1)
    return {
        "rms": round(float(np.sqrt((misses**2).sum(1).mean())), 3),
        "shape_rms": round(float(np.sqrt((shape**2).sum(1).mean())), 3),
        "sigmas": round(float(np.sqrt(squares.max())), 2),
        "tolerance": round(float(np.mean([saved.beacons[n].tolerance for n in places])), 3),
    }


def visits(seed: int) -> dict[str, Any]:
    """Short visits from anywhere on the lap, each with new noise."""
    drive, rng = _drive(seed, 170), np.random.default_rng(seed)
    saved = first = _mapped(drive.readings(), None, seed)
    for number in range(VISITS):
        day = replace(drive, seed=1000 * seed + number + 1000, duration=100)
        saved = _mapped(_piece(day, rng.uniform(0, 80), VISIT_SECONDS), saved, seed)
    return {"first": _against(first, HALL), "last": _against(saved, HALL)}


def repeats(seed: int) -> dict[str, Any]:
    """The very same short log, so that all of its errors return."""
    hall = scoring.shared_folder() / "data" / "hall"
    first, visit = (
        list(open_log(str(hall / run), Settings(), print)) for run in ("first_day", "short_visit")
    )
    saved = start = _mapped(first, None, seed)
    for _ in range(VISITS):
        saved = _mapped(visit, saved, seed)
    truth = read_truth(str(hall / "first_day")).beacons
    return {"first": _against(start, truth), "last": _against(saved, truth)}


def cuts(seed: int) -> dict[str, Any]:
    """A drive in pieces against the whole one, in the whole one's sigmas."""
    drive, saved = _drive(seed, 80 * PIECES), None
    whole = _mapped(drive.readings(), None, seed)
    for number in range(PIECES):
        saved = _mapped(_piece(drive, 80 * number, 80), saved, seed)
    assert saved is not None
    ratios = {
        "sigma_ratios": [
            saved.beacons[n].tolerance / b.tolerance for n, b in whole.beacons.items()
        ],
        "shape_sigma_ratios": _shape_sigmas(saved) / _shape_sigmas(whole),
    }
    limits = {name: [round(float(f(own)), 2) for f in (min, max)] for name, own in ratios.items()}
    return {"sigmas": _against(whole, saved.placed)["sigmas"], **limits}


def _shape_sigmas(saved: SavedMap) -> Any:
    """Of each x and y, in the beacons' frame. A map's own is that of its first run's poses."""
    points, rows = [Point(name) for name in HALL], loadings(saved.joint)
    values = np.concatenate([saved.placed[name] for name in HALL] * 2)
    joined = np.vstack([rows[name][:2] for name in HALL] * 2)
    return np.linalg.norm(projection(points, points, values) @ joined, axis=1)


def days(seed: int) -> dict[str, Any]:
    """The hall's later runs on the map of its first day."""
    hall, found = scoring.shared_folder() / "data" / "hall", {}
    with tempfile.TemporaryDirectory() as scratch:
        load = f"--load-map={scratch}/map.json"
        runs = {
            "first_day": [f"--save-map={scratch}/map.json"],
            "second_day": [load],
            "second_day localize_only": [load, "--set=localize_only=true"],
            "annex": [load],
            "door_sill": [load],
            "blocked": [load, "--set=localize_only=true"],
            "carried_while_parked": [load, "--set=localize_only=true"],
        }
        for name, words in runs.items():
            log, out = hall / name.split()[0], Path(scratch, name)
            scoring.run_command(["replay", str(log), f"--seed={seed}", *words], out)
            mapping = (hall / "first_day", Path(scratch, "first_day")) if load in words else None
            found[name] = scoring.log_score(log, out) | scoring.live_score(log, out, mapping)
    return found


def large(seed: int) -> dict[str, Any]:
    """A map of 1,000 beacons on a grid, begun from a loose survey, then loaded and driven in."""
    places = {str(i): (15.0 * (i % 40) - 297, 15.0 * (i // 40) - 183) for i in range(1000)}
    drive = replace(_drive(seed, 60), beacons=places, faults=Faults(), reach=25)
    survey = tuple(f"{name} {x} {y} 0.1" for name, (x, y) in places.items())
    found, saved = dict[str, Any](), None
    for settings in Settings(seed=seed, surveyed_beacons=survey), Settings(seed=seed):
        began, mapper = time.perf_counter(), Mapper(settings, saved)
        for reading in drive.readings():
            mapper.add(reading)
            mapper.update()
        driven, saved = time.perf_counter(), mapper.saved_map()
        found = {
            "megabytes": round(len(map_bytes(saved)) / 1e6, 1),
            "times_real_time": round(drive.duration / (driven - began), 1),
            "save_seconds": round(time.perf_counter() - driven, 1),
        }
    return found


PARTS = {part.__name__: part for part in (days, cuts, visits, repeats, large)}


def measure(only: Sequence[str], seeds: Sequence[int]) -> dict[str, Any]:
    report: dict[str, Any] = {}
    for name in only:
        for seed in seeds:
            report.setdefault(name, []).append(PARTS[name](seed))
            print(name, seed, report[name][-1], file=sys.stderr, flush=True)
    return report


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=tuple(PARTS))
    parser.add_argument("--seeds", nargs="+", type=int, default=range(3))
    print(json.dumps(measure(**vars(parser.parse_args())), indent=1))


if __name__ == "__main__":
    main()
