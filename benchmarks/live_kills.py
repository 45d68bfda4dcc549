"""Kill the node at random moments, and look at the map that it leaves.

python -m benchmarks.live_kills --kills 20

Each life goes on from the file of the last. Most are short, know their start and save all the
time, so that kills hit saves.
Every 20th runs with the default `save_period` in real time, for up to 90 s.
"""

import argparse
import json
import math
import multiprocessing
import os
import sys
import tempfile
import time
from itertools import takewhile
from pathlib import Path
from random import Random
from typing import Any

import rclpy

from nfisam_ros.errors import InputError
from nfisam_ros.io.maps.saved_map import read_map
from nfisam_ros.node import main as process
from nfisam_ros.node.demo import isolated
from nfisam_ros.node.playing.player import Player
from nfisam_ros.node.playing.remote import Remote
from nfisam_ros.settings import Settings
from nfisam_ros.simulator import Drive, Route

BEACONS = {"a": (-3.0, -4.0), "b": (14.0, -3.0), "c": (15.0, 12.0), "d": (-4.0, 11.0)}


def _node(words: list[str]) -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stderr.fileno())
    sys.argv = ["nfisam_node", *words]
    process.main()


def _live(number: int, path: Path, context: Any) -> float:
    """One life, until its kill. Returns the time of that."""
    rng, route, long = Random(number), Route(1.0), number % 20 == 0
    while route.duration < 100:
        route.forward(8).arc(3.5, math.pi)
    ros = isolated(f"/kills_{os.getpid()}_{number}")
    own = ["-p", f"map_file:={path}", "-p", f"save_file:={path}"]
    own += [] if long else ["-p", "save_period:=0.01", "-p", "initial_pose:=[0.0, 0.0, 0.0]"]
    child = context.Process(target=_node, args=(ros + own,))
    node = rclpy.create_node("killer", cli_args=ros)
    child.start()
    has_saved = False
    try:
        player = Player(node, Settings())
        Remote(node).wait(player.is_heard, "its subscriptions")
        began, seconds = time.time(), rng.uniform(45, 90) if long else rng.uniform(0, 1)

        def is_alive(_: object) -> bool:
            """A short life is counted from its first save."""
            nonlocal began, has_saved
            if not (long or has_saved) and path.stat().st_mtime > began:
                began, has_saved = time.time(), True
            return time.time() < began + seconds or not (long or has_saved)

        readings = Drive(route, BEACONS, 100, number).readings()
        player.play(takewhile(is_alive, readings), 1 if long else 5)
    finally:
        child.kill()
        killed = time.time()
        child.join()
        node.destroy_node()
    return killed


def measure(kills: int) -> dict[str, Any]:
    os.environ.update(ROS_AUTOMATIC_DISCOVERY_RANGE="LOCALHOST", ROS_LOCALHOST_ONLY="1")
    context = multiprocessing.get_context("forkserver")  # A life need not wait for the imports.
    context.set_forkserver_preload(["benchmarks.warm_node"])
    rclpy.init()
    ages, damaged, resolved, interrupted = list[float](), 0, list[int](), 0
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "map.json")
        for number in range(kills):
            killed = _live(number, path, context)
            try:
                resolved.append(len(read_map(path).placed))
                ages.append(killed - path.stat().st_mtime)
            except InputError:
                damaged += 1
            interrupted += any(Path(folder).rglob("*.partial"))
            print(number, damaged, resolved[-1:], ages[-1:], file=sys.stderr, flush=True)
        return {
            "kills": kills,
            "damaged_or_missing": damaged,
            "fewest_resolved": min(resolved),
            "oldest_seconds": round(max(ages), 1),
            "kills_during_a_write": interrupted,
            "files": sum(file.is_file() for file in Path(folder).rglob("*")),
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200)
    print(json.dumps(measure(**vars(parser.parse_args())), indent=1))


if __name__ == "__main__":
    main()
