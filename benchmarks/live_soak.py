"""The live node with inputs that stop, restart and burst.

    python -m benchmarks.live_soak [--minutes 20]

Each minute starts with one disturbance. At its end the node's threads, memory and queue are read,
and it has recovered if it is tracking, with its pose within a metre of the truth.
"""

import argparse
import json
import re
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from threading import Thread
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs import msg as nav_msgs
from sensor_msgs.msg import PointCloud2
from visualization_msgs.msg import MarkerArray

from benchmarks.live import Live, running_node
from nfisam_ros.core.geometry import between
from nfisam_ros.frontend.readings import OdometryReading, RangeReading, Reading
from nfisam_ros.io.messages.readings import odometry_reading
from nfisam_ros.simulator import Drive, arena_drive
from nfisam_ros.simulator.drive import START

DISTURBANCES = ("none", "ranges stop", "odometry stops", "both stop", "odometry restarts", "burst")
CYCLE_SECONDS, DISTURBED_SECONDS = 60.0, 10.0
RECOVERED_METRES = 1.0


def measure(minutes: int = 20) -> dict[str, Any]:
    drive = arena_drive("lawn_mowing", 20.0, minutes * CYCLE_SECONDS + 1, beacons=6)
    drive = replace(drive, odometry_rate=50, range_rate=20)
    with running_node() as live:
        poses: list[OdometryReading] = []

        def keep_latest(message: Any) -> None:
            poses[:] = [odometry_reading(message, None)]

        live.node.create_subscription(PoseWithCovarianceStamped, "nfisam/pose", keep_latest, 10)
        live.subscribe("path", nav_msgs.Path)
        live.subscribe("markers", MarkerArray)
        live.subscribe("beacon_cloud", PointCloud2)
        live.remote.refresh()
        robot = Thread(target=live.player.play, args=(_disturbed(drive), 1.0), daemon=True)
        robot.start()
        cycles = []
        for minute in range(minutes):
            end = START + (minute + 1) * CYCLE_SECONDS - 2
            give_up = time.monotonic() + 1.5 * CYCLE_SECONDS
            while not (poses and poses[0].stamp > end) and time.monotonic() < give_up:
                live.remote.refresh()
            cycles.append({"disturbance": _disturbance(minute), **_vitals(live, drive, poses, end)})
        robot.join()
        return {
            "lost": live.remote.missing(live.player.sent),
            "sent": live.player.sent,
            "minutes": cycles,
        }


def _disturbance(minute: int) -> str:
    return DISTURBANCES[minute % len(DISTURBANCES)]


def _disturbed(drive: Drive) -> Iterator[Reading]:
    """A reading's `received` is when it is sent."""
    origin = np.zeros(3)
    for minute, group in groupby(drive.readings(), lambda r: (r.stamp - START) // CYCLE_SECONDS):
        readings, disturbance = list(group), _disturbance(int(minute))
        if disturbance == "odometry restarts":
            origin = next(np.array(r[1:4]) for r in readings if isinstance(r, OdometryReading))
        over = START + minute * CYCLE_SECONDS + DISTURBED_SECONDS
        for reading in _from_origin(readings, origin):
            silent = "ranges stop" if isinstance(reading, RangeReading) else "odometry stops"
            if reading.stamp >= over or disturbance not in (silent, "both stop", "burst"):
                yield reading
            elif disturbance == "burst":
                yield reading._replace(received=over)


def _from_origin(readings: Iterable[Reading], origin: Any) -> Iterator[Reading]:
    for reading in readings:
        if isinstance(reading, OdometryReading):
            yield OdometryReading(reading.stamp, *between(origin, np.array(reading[1:4])).tolist())
        else:
            yield reading


def _vitals(live: Live, drive: Drive, poses: list[OdometryReading], end: float) -> dict[str, Any]:
    status = dict(
        re.findall(r"(\w+):\s+(\d+)", Path(f"/proc/{live.process.pid}/status").read_text())
    )
    solver, error = live.remote.values("solver"), None
    if poses and poses[0].stamp > end:
        error = round(float(np.linalg.norm(drive.poses(poses[0].stamp)[:2] - poses[0][1:3])), 2)
    return {
        "threads": int(status["Threads"]),
        "memory_mb": int(status["VmRSS"]) // 1024,
        "queued": int(solver["queued"]),
        "lag_s": float(solver["lag (s)"]),
        "error_m": error,
        "recovered": solver["state"] == "tracking"
        and error is not None
        and error < RECOVERED_METRES,
    }


def main(argv: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=int, default=20)
    print(json.dumps(measure(parser.parse_args(argv).minutes), indent=2))


if __name__ == "__main__":
    main(sys.argv[1:])
