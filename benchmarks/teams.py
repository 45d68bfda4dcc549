"""Several robots on one map: two real logs, and simulated teams with every fault.

python -m benchmarks.teams --only tiers_team --teams 10

Results are kept as the gate's are. Seconds are CPU time once loaded.
"""

import argparse
import json
import math
import sys
import tempfile
import time
from collections import Counter
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import scoring
from benchmarks.drive_truth import has_mirror_image, pinned_beacons
from benchmarks.gate import in_process
from benchmarks.results import kept, results_folder
from nfisam_ros.core import geometry as se2
from nfisam_ros.core.warm_up import warm_up
from nfisam_ros.frontend.team.mapper import TeamMapper
from nfisam_ros.settings import Settings
from nfisam_ros.simulator.teams import Team, field_team

# The most of each score. "slowness" is seconds for each second of the log.
LOGS = {
    "mrclam6_team": {
        "final": 0.13,
        "live": 0.25,
        "untrusted": 0.3,
        "slowness": 0.5,
        "gigabytes": 2,
    },
    "tiers_team": {"final": 0.06, "slowness": 1.0},
}
_LOOK = 0.5  # Seconds between two looks at a simulated team.
_WRONG_SHARE, _WRONG_SIGMAS, _PATIENCE = 0.3, 10.0, 3.0


def _replay(name: str) -> dict[str, Any]:
    log = scoring.shared_folder() / "data" / "teams" / name
    with tempfile.TemporaryDirectory() as out:
        seconds, megabytes, report = in_process(["replay", str(log)], Path(out))
        run = scoring.team_score(log, Path(out))
    run["slowness"] = round(seconds / (report["end"] - report["start"]), 2)
    run |= {"untrusted": round(1 - run["trusted"], 3), "gigabytes": megabytes / 1000}
    return run | {"missed": [key for key, most in LOGS[name].items() if run[key] > most]}


def _misplaced(team: Team, mapper: TeamMapper) -> tuple[set[str], set[str]]:
    """The trusted robots, and those of them that have most joined robots and beacons elsewhere.

    That is as seen from the robot itself, so it needs no alignment.
    """
    poses = {name: pose for name in team.robots if (pose := mapper.pose(name)) and pose.localized}
    true = {n: team.members[n].poses(p.stamp - team.members[n].clock) for n, p in poses.items()}
    places = {
        name: (pose.pose[:2], true[name][:2], pose.covariance[:2, :2].trace())
        for name, pose in poses.items()
        if not pose.distrust
    }
    trusted = set(places)
    for name, beacon in mapper.saved_map().beacons.items():
        if beacon.resolved and name in team.beacons:
            mode = beacon.modes[0]
            places[name] = mode.mean[:2], np.array(team.beacons[name]), mode.covariance.trace()
    wrong = set()
    for name in trusted:
        off = []
        for other, (found, place, variance) in places.items():
            seen = se2.untransform(poses[name].pose, found)
            wanted = se2.untransform(true[name], place)
            spread = _WRONG_SIGMAS * math.sqrt(variance + places[name][2])
            share = _WRONG_SHARE + 3 * math.sqrt(poses[name].covariance[2, 2])
            if other != name:
                off.append(math.dist(seen, wanted) > share * math.hypot(*wanted) + spread)
        wrong |= {name} if sum(off) > len(off) / 2 else set()
    return trusted, wrong


def _placed(team: Team) -> list[str]:
    """The robots that the data place, by the truth. Each needs a radio that works.

    One of them must pin three beacons down, as `drives` tests that. With fewer beacons, robots
    place each other if they turn, and if their odometry's drift cannot have made that up.
    """
    drives = {name: team.members[name].drive for name in team.robots}
    working = [name for name, drive in drives.items() if drive.faults.outliers < 1]
    clear = [name for name in working if not has_mirror_image(drives[name])]
    if len(team.beacons) >= 3:
        pinned = (pinned_beacons(drives[name], installed=False) for name in clear)
        return working if any(len(each) >= 3 for each in pinned) else []
    return clear if len(clear) > 1 else []


def _simulate(seed: int) -> dict[str, Any]:
    team, began = field_team(seed), time.process_time()
    mapper, due = TeamMapper(Settings(robots=team.robots)), -math.inf
    misled, lately, warnings = Counter[str](), dict[str, float](), list[str]()
    for item in team.readings():
        mapper.add(item)
        mapper.update()
        if (now := item.reading.received or 0.0) >= due:
            due, (trusted, wrong) = now + _LOOK, _misplaced(team, mapper)
            misled.update(wrong)
            lately |= dict.fromkeys(trusted, now)
            warnings += mapper.take_warnings()
    return {
        "team": team.name,
        "has_beacons": len(team.beacons) >= 3,
        "misled": {name: count * _LOOK for name, count in misled.items()},
        "placed": _placed(team),
        "trusted": [name for name, stamp in lately.items() if now - stamp < _PATIENCE],
        "distrust": {
            n: pose.distrust for n in team.robots if (pose := mapper.pose(n)) and pose.distrust
        },
        "undone": sum("must join it again" in text for text in warnings),
        "failures": [text for text in warnings if "failed" in text],
        "seconds": round(time.process_time() - began, 1),
    }


def _run(folder: Path, job: str | int) -> dict[str, Any]:
    action = partial(_replay, job) if isinstance(job, str) else partial(_simulate, job)
    return kept(folder / f"team.{job}.json", action)


def _trusted(runs: list[dict[str, Any]]) -> tuple[int, int]:
    trusted = sum(len({*run["placed"]} & {*run["trusted"]}) for run in runs)
    return trusted, sum(len(run["placed"]) for run in runs)


def _summary(runs: dict[int, dict[str, Any]]) -> dict[str, Any]:
    return {
        "teams": len(runs),
        "misled_seeds": [
            s for s, run in runs.items() if max([0, *run["misled"].values()]) > _PATIENCE
        ],
        "trusted_of_placed": _trusted(list(runs.values())),
        "the_same_among_beacons": _trusted([run for run in runs.values() if run["has_beacons"]]),
        "joins_undone": sum(run["undone"] for run in runs.values()),
        "failed_seeds": [seed for seed, run in runs.items() if run["failures"]],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=LOGS, default=tuple(LOGS))
    parser.add_argument("--teams", type=int, default=100)
    parser.add_argument("--first", type=int, default=1000, help="the first team's seed")
    parser.add_argument("--jobs", type=int, default=1)
    options, runs = parser.parse_args(), dict[Any, dict[str, Any]]()
    seeds = range(options.first, options.first + options.teams)
    jobs = [*options.only, *seeds]
    warm_up()
    with get_context("fork").Pool(options.jobs, maxtasksperchild=1) as pool:
        for job, run in zip(jobs, pool.imap(partial(_run, results_folder()), jobs), strict=True):
            runs[job] = run
            print(job, run, file=sys.stderr, flush=True)
    simulated = _summary({seed: runs.pop(seed) for seed in seeds})
    print(json.dumps(runs | {"simulated": simulated}, indent=1))


if __name__ == "__main__":
    main()
