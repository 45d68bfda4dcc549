"""Odometry at 100 Hz and ranges at 50 Hz while flows refit, with every topic subscribed.

    python -m benchmarks.live_latency [--seconds 60]

One beacon is known, and the drive is straight for all but its last tenth. So the others stay
ambiguous, and updates refit their flow. TF is measured where tf2_msgs is installed, as in a colcon
workspace, and is null elsewhere.
"""

import argparse
import json
import sys
import time
from collections.abc import Sequence
from threading import Event, Thread
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Path
from sensor_msgs.msg import PointCloud2
from visualization_msgs.msg import MarkerArray

from benchmarks.live import Live, running_node
from nfisam_ros.frontend.entries import written
from nfisam_ros.io.messages.readings import stamp_of
from nfisam_ros.node import optional
from nfisam_ros.node.playing.player import paced
from nfisam_ros.simulator import Drive, Route

BEACONS = {str(n): (8.0 * n - 5, (6.0 + n) * (-1) ** n) for n in range(6)}


def measure(seconds: float = 60.0) -> dict[str, Any]:
    route = Route().forward(0.9 * seconds).arc(seconds / 20, 2)
    drive = Drive(route, BEACONS, seconds, odometry_rate=100, range_rate=50)
    known = {"surveyed_beacons": [written("0", *BEACONS["0"])], "initial_pose": [0.0, 0.0, 0.0]}
    with running_node(flow_period=0.0, **known) as live:
        delays: list[float] = []
        transforms: list[float] = []
        flow_cliques: list[int] = []
        _listen(live, delays, transforms)
        done = Event()
        robot = Thread(target=_drive, args=(live, drive, done), daemon=True)
        live.remote.refresh()
        robot.start()
        while not done.is_set():
            live.remote.refresh()
            flow_cliques.append(int(live.remote.values("solver")["flow cliques"]))
        lost = live.remote.missing(live.player.sent)
        return {
            "sent": live.player.sent,
            "lost": lost,
            "dropped_by_overload": int(live.remote.values("ranges").get("dropped: overload", 0)),
            "reports": len(flow_cliques),
            "reports_with_a_flow_refit": int(np.count_nonzero(flow_cliques)),
            "poses": len(delays),
            "pose_delay_ms": {
                f"p{share}": round(1000 * float(np.percentile(delays, share)), 1)
                for share in (50, 99, 100)
            },
            "longest_tf_pause_s": round(float(np.diff(transforms).max()), 3)
            if transforms
            else None,
            "resolved": int(live.remote.values("beacons")["resolved"]),
        }


def _listen(live: Live, delays: list[float], transforms: list[float]) -> None:
    def on_pose(message: Any) -> None:
        delays.append(time.time() - stamp_of(message))

    live.node.create_subscription(PoseWithCovarianceStamped, "nfisam/pose", on_pose, 1000)
    if optional.TFMessage:
        live.node.create_subscription(
            optional.TFMessage, "/tf", lambda _: transforms.append(time.monotonic()), 100
        )
    live.subscribe("path", Path)
    live.subscribe("markers", MarkerArray)
    live.subscribe("beacon_cloud", PointCloud2)
    live.subscribe("pose_cloud", PointCloud2)


def _drive(live: Live, drive: Drive, done: Event) -> None:
    """Each message is stamped as it leaves, so a pose's stamp gives the whole round trip."""
    try:
        for reading in paced(drive.readings(), 1.0):
            live.player.send(reading._replace(stamp=time.time()))
    finally:
        done.set()


def main(argv: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60.0)
    print(json.dumps(measure(parser.parse_args(argv).seconds), indent=2))


if __name__ == "__main__":
    main(sys.argv[1:])
