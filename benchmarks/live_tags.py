"""Many tags on a locked map, in real time through one node and through two.

python -m benchmarks.live_tags --tags 50

Each tag's live error stands beside that of a replay of it alone.
"""

import argparse
import json
import time
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped

from benchmarks.live import node_process, own_node
from nfisam_ros.core.geometry import Array
from nfisam_ros.frontend.tags.mapper import TagMapper
from nfisam_ros.io.messages.readings import stamp_of
from nfisam_ros.node.playing.player import TeamPlayer
from nfisam_ros.node.playing.remote import Remote
from nfisam_ros.settings import Settings
from nfisam_ros.simulator.drive import START
from nfisam_ros.simulator.teams import Team, site

_RATE, _SETTLING = 10.0, 5.0  # Ranges a second, and seconds that are not scored.
Paths = dict[str, Array]  # Each tag's rows of stamp, x and y.


def _alone(team: Team, settings: Settings) -> Paths:
    mappers = {
        name: TagMapper(replace(settings, tags=(), use_odometry=False)) for name in team.tags
    }
    rows: dict[str, dict[float, Array]] = {name: {} for name in team.tags}
    for name, reading in team.readings():
        mappers[name].add(reading)
        if mappers[name].update() and (pose := mappers[name].pose()):
            rows[name][pose.stamp] = pose.pose[:2]
    return {name: np.column_stack([list(own), list(own.values())]) for name, own in rows.items()}


def _cpu_seconds(process: int) -> float:
    fields = Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / 100


def _taken(subscription: Any) -> Array:
    """DDS has kept all the messages, so that reading them cost the run nothing."""
    rows = []
    while found := subscription.handle.take_message(subscription.msg_type, False):
        at = found[0].pose.pose.position
        rows.append((stamp_of(found[0]), at.x, at.y))
    return np.array(rows)


def _live(team: Team, settings: Settings, nodes: int) -> tuple[Paths, dict[str, Any]]:
    with own_node() as node, ExitStack() as stack:
        own = {"surveyed_beacons": list(settings.surveyed_beacons), "tags": ["tag*"]}
        names = [f"nfisam_{i + 1}" for i in range(nodes)]
        processes = [
            stack.enter_context(
                node_process(name, localize_only=True, shares=nodes, share=i, **own)
            )
            for i, name in enumerate(names, 1)
        ]
        player = TeamPlayer(node, settings)
        for name in names:
            Remote(node, name).connect(player.is_heard)
        subscriptions = {
            name: node.create_subscription(
                PoseWithCovarianceStamped, f"{name}/nfisam/pose", lambda _: None, 5000
            )
            for name in team.tags
        }
        time.sleep(3.0)
        readings, before = list(team.readings()), [_cpu_seconds(each.pid) for each in processes]
        began = time.monotonic()
        player.play(readings, 1.0)
        played = time.monotonic() - began
        time.sleep(1.0)
        used = [_cpu_seconds(each.pid) - old for each, old in zip(processes, before, strict=True)]
        paths = {name: _taken(each) for name, each in subscriptions.items()}
    return paths, {
        "played_seconds": round(played, 1),
        "cores": [round(each / played, 2) for each in used],
        "behind_a_second_later": round(
            START + team.duration - min(p[-1, 0] for p in paths.values()), 2
        ),
        "poses_a_second": round(min(map(len, paths.values())) / team.duration, 1),
    }


def _errors(team: Team, paths: Paths) -> Array:
    late = {name: rows[rows[:, 0] > START + _SETTLING] for name, rows in paths.items()}
    misses = (rows[:, 1:] - team.members[n].poses(rows[:, 0])[:, :2] for n, rows in late.items())
    return np.array([np.sqrt((each**2).sum(1).mean()) for each in misses])


def _apart(first: Paths, second: Paths) -> float:
    """The RMS distance between the poses that have the same stamp."""
    misses = []
    for name, rows in first.items():
        stamps, i, j = np.intersect1d(rows[:, 0], second[name][:, 0], return_indices=True)
        misses.append((rows[i, 1:] - second[name][j, 1:])[stamps > START + _SETTLING])
    return round(float(np.sqrt((np.vstack(misses) ** 2).sum(1).mean())), 4)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tags", type=int, default=50)
    parser.add_argument("--seconds", type=float, default=40.0)
    options = parser.parse_args()
    team = site(0, options.tags, options.seconds, range_rate=_RATE)
    survey = tuple(f"{name} {x} {y} 2.0 0.01" for name, (x, y) in team.beacons.items())
    settings = Settings(tags=team.tags, surveyed_beacons=survey, localize_only=True)
    runs = [_live(team, settings, nodes) for nodes in (1, 2)]
    alone = _errors(team, _alone(team, settings))
    report: dict[str, Any] = {"alone": round(float(alone.mean()), 4)}
    for nodes, (paths, figures) in enumerate(runs, 1):
        errors = _errors(team, paths)
        report[f"{nodes}_nodes"] = figures | {
            "error": round(float(errors.mean()), 4),
            "worst_over_alone": round(float((errors / alone).max()), 2),
        }
    print(json.dumps(report | {"apart": _apart(runs[0][0], runs[1][0])}, indent=1))


if __name__ == "__main__":
    main()
