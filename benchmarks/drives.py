"""Random simulated drives: is a beacon ever resolved wrongly, and is the uncertainty honest?

python -m benchmarks.drives --drives 200
python -m benchmarks.drives --seeds 17 42 --faults on --noise true --details
"""

import argparse
import json
import math
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import product
from multiprocessing import get_context
from typing import Any

import numpy as np
from scipy.stats import chi2

from benchmarks.drive_truth import (
    aligned_error,
    has_mirror_image,
    in_modes,
    in_samples,
    into_map,
    pinned_beacons,
    squared_sigmas,
    true_place,
    wrong_beacons,
)
from benchmarks.results import kept, results_folder
from benchmarks.scoring import has_alarm
from nfisam_ros.core import geometry as se2
from nfisam_ros.frontend.readings import OdometryReading
from nfisam_ros.frontend.robot.mapper import Mapper
from nfisam_ros.frontend.snapshot import Snapshot
from nfisam_ros.runs.outcome import Online
from nfisam_ros.runs.track import Track
from nfisam_ros.settings.load import make_settings, parse_assignments
from nfisam_ros.simulator import Drive, field_drive, field_flight, random_drive

CHECK_SECONDS = 10.0  # Resolved beacons are checked this often, and whenever one resolves.
DRIVES: dict[str, Callable[[int], Drive]] = {
    "off": random_drive,
    "on": partial(random_drive, faults=True),
    "all": field_drive,
    "flights": field_flight,
}

Record = dict[str, Any]


def run_drive(seed: int, faults: str, true_noise: bool, samples: int, overrides: Record) -> Record:
    """Map one drive as a replay does, and score it."""
    drive, installed = DRIVES[faults](seed), faults in ("off", "on")
    known = {
        **(drive.installation() if installed else {}),
        **(vars(drive.noise) if true_noise else {}),
    }
    mapper = Mapper(make_settings({**known, **overrides}))
    wrong: dict[str, float] = {}
    track, estimate = Track(0.0), None
    started, checked = time.process_time(), math.inf  # Until one resolves, none can be wrong.
    for reading in drive.readings():
        mapper.add(reading)
        update = mapper.update()
        if (latest := mapper.pose()) and latest is not estimate:
            track.correct(estimate := latest)
        if isinstance(reading, OdometryReading):
            track.add(reading.stamp, reading)
        if update and (update.resolved or reading.stamp > checked + CHECK_SECONDS):
            wrong.update(wrong_beacons(drive, mapper.snapshot()))
            checked = reading.stamp
    mapper.finish()
    snapshot = mapper.snapshot(samples)
    seconds, path = time.process_time() - started, snapshot.trajectory
    wrong_at_end = wrong_beacons(drive, snapshot)
    level = drive if path.poses.shape[1] > 3 else replace(drive, flight=None)  # It hardly climbed.
    return {
        "seed": seed,
        "drive": drive.name,
        "seconds": round(seconds, 2),
        "error": round(aligned_error(level, path.stamps, se2.position_of(path.poses)), 4),
        "range_sigma": round(drive.noise.range_sigma, 4),
        "wrong": {**wrong, **wrong_at_end},
        "wrong_at_end": wrong_at_end,
        "pinned": [] if drive.flight else sorted(pinned_beacons(drive, installed=installed)),
        "mirror_image": has_mirror_image(drive),
        "resolved": sorted(name for name, beacon in snapshot.beacons.items() if beacon.resolved),
        "covered": _coverage(level, snapshot),
        "live": _live(level, snapshot, track.online(spatial=False)),
        "warnings": mapper.take_warnings(),
    }


def kept_drive(seed: int, faults: str, true_noise: bool, samples: int, overrides: Record) -> Record:
    """The same. Only a drive with default settings is kept on the disk."""
    run = partial(run_drive, seed, faults, true_noise, samples, overrides)
    if true_noise or samples or overrides:
        return run()
    return kept(results_folder() / f"{faults}.{seed}.json", run)


def _live(drive: Drive, snapshot: Snapshot, online: Online) -> dict[str, int]:
    """How many poses came once the frame was fixed, were in their 95% region, and were trusted."""
    assert snapshot.pose is not None
    late = online.poses[:, 0] >= (snapshot.pose.frame_fixed or math.inf)
    poses, spreads = online.poses[late], online.spreads[late]
    truth = se2.transform(into_map(drive, snapshot.trajectory), drive.poses(poses[:, 0])[:, :2])
    misses = (poses[:, 1:3] - truth)[..., None]
    squares = (np.linalg.solve(spreads[:, [0, 1, 1, 2]].reshape(-1, 2, 2), misses) * misses).sum(1)
    covered = int((squares <= chi2.ppf(0.95, 2)).sum())
    return {"poses": len(poses), "covered": covered, "trusted": int(spreads[:, 3].sum())}


def _coverage(drive: Drive, snapshot: Snapshot) -> dict[str, list[bool]]:
    """Whether the truth is in each 95% region, as published and, if drawn, of the samples."""
    assert snapshot.pose is not None
    motion, rng = into_map(drive, snapshot.trajectory), np.random.default_rng(0)
    truth = se2.compose(motion, drive.poses(snapshot.pose.stamp))
    error = truth - snapshot.pose.pose
    error[2] = se2.wrap(error[2])
    limit = chi2.ppf(0.95, len(error))
    covered = {
        "last_pose": [bool(squared_sigmas(error, snapshot.pose.covariance) <= limit)],
        "resolved_beacons": [],
        "unresolved_beacons": [],
    }
    places = {name: true_place(drive, name, motion) for name in snapshot.beacons}
    for name, beacon in snapshot.beacons.items():
        kind = "resolved_beacons" if beacon.resolved else "unresolved_beacons"
        covered[kind].append(in_modes(beacon, places[name], rng))
    # A mirrored path cannot be aligned with the truth, so a cloud may also count from its start.
    path = snapshot.trajectory
    start = se2.compose(path.poses[0], se2.inverse(drive.poses(path.stamps[0])))
    clouds = [(n, b) for n, b in snapshot.beacons.items() if not b.resolved]
    covered["unresolved_in_either_frame"] = [
        hit or in_modes(beacon, true_place(drive, name, start), rng)
        for hit, (name, beacon) in zip(covered["unresolved_beacons"], clouds, strict=True)
    ]
    covered["beacons"] = covered["resolved_beacons"] + covered["unresolved_beacons"]
    if samples := snapshot.samples:
        last = samples[snapshot.trajectory.names[-1]]
        covered["last_pose_samples"] = [in_samples(last, truth, poses=True)]
        covered["beacon_samples"] = [in_samples(samples[f"L{n}"], places[n]) for n in places]
    return covered


def summarise(records: list[Record]) -> Record:
    """The figures of many drives, with the seeds that fell short."""
    clear = [record for record in records if not record["mirror_image"]]
    pooled = {key: [x for r in records for x in r["covered"][key]] for key in records[0]["covered"]}
    live = {key: sum(record["live"][key] for record in records) for key in records[0]["live"]}
    return {
        "drives": len(records),
        "beacons": len(pooled["beacons"]),
        "resolved": len(pooled["resolved_beacons"]),
        "ever_wrong": sum(len(record["wrong"]) for record in records),
        "wrong_at_end": sum(len(record["wrong_at_end"]) for record in records),
        "pinned": sum(len(record["pinned"]) for record in clear),
        "pinned_resolved": _resolved_share(clear),
        "pinned_resolved_counting_mirror_images": _resolved_share(records),
        "coverage": {key: round(float(np.mean(hits)), 3) for key, hits in pooled.items() if hits},
        "live": {
            key: round(live[key] / max(live["poses"], 1), 3) for key in ("covered", "trusted")
        },
        "median_error_in_range_sigmas": round(
            float(np.median([r["error"] / r["range_sigma"] for r in records])), 3
        ),
        "seconds": round(sum(record["seconds"] for record in records), 1),
        "wrong_seeds": [record["seed"] for record in records if record["wrong"]],
        "missed_seeds": [r["seed"] for r in clear if set(r["pinned"]) - set(r["resolved"])],
        "false_alarm_seeds": [r["seed"] for r in records if has_alarm(r["warnings"])],
    }


def _resolved_share(records: list[Record]) -> float | None:
    hits = [name in record["resolved"] for record in records for name in record["pinned"]]
    return round(float(np.mean(hits)), 3) if hits else None


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--drives", type=int, default=200, help="how many")
    parser.add_argument("--first", type=int, default=0, help="the first one's seed")
    parser.add_argument("--seeds", type=int, nargs="+", help="run these seeds instead")
    meaning = "`all` states no heights and no antenna, and `flights` is the same in 3D"
    parser.add_argument("--faults", nargs="+", choices=DRIVES, default=tuple(DRIVES), help=meaning)
    noises = ["true", "default"]
    parser.add_argument("--noise", nargs="+", choices=noises, default=noises, help="the settings")
    parser.add_argument("--samples", type=int, default=0, help="also score joint samples")
    parser.add_argument("--set", action="append", default=[], metavar="NAME=VALUE")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--details", action="store_true", help="print each drive's record too")
    return parser.parse_args()


def main() -> None:
    """Print the figures for each choice of faults and noise settings as JSON."""
    options, report = _arguments(), {}
    with ProcessPoolExecutor(options.jobs, get_context("spawn")) as pool:
        for faults, noise in product(options.faults, options.noise):
            run = partial(
                kept_drive,
                faults=faults,
                true_noise=noise == "true",
                samples=options.samples,
                overrides=parse_assignments(options.set),
            )
            seeds = options.seeds or range(options.first, options.first + options.drives)
            records = list(pool.map(run, seeds) if options.jobs > 1 else map(run, seeds))
            details = {"details": records} if options.details else {}
            report[f"faults {faults}, {noise} noise"] = {**summarise(records), **details}
    print(json.dumps(report, indent=1))


if __name__ == "__main__":
    main()
