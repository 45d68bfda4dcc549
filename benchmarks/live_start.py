"""From the node's start to its first pose, with no compiled kernel and then with them cached.

python -m benchmarks.live_start
"""

import json
import os
import sys
import time
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from std_msgs.msg import Header

from benchmarks.live import started_node
from nfisam_ros.node.outputs.messages import MESSAGES

RATE = 50  # Of the odometry, in Hz.
AFTERWARDS = 3.0  # Seconds for which the pose is watched once the solver has taken over.


def measure() -> dict[str, Any]:
    with started_node() as live:
        started, heard, ready = time.monotonic(), list[float](), list[float]()
        odometry = live.node.create_publisher(Odometry, "odom", 10)

        def drive() -> None:
            header = Header(stamp=MESSAGES.time(time.time()), frame_id="odom")
            message = Odometry(header=header, child_frame_id="base_link")
            message.pose.pose = MESSAGES.pose(np.array([time.monotonic() - started, 0.0, 0.0]))
            odometry.publish(message)

        def is_over() -> bool:
            if live.remote.values("solver").get("state") == "localizing":
                ready.append(time.monotonic())
            return bool(ready) and time.monotonic() > ready[0] + AFTERWARDS

        live.node.create_timer(1 / RATE, drive)
        live.node.create_subscription(
            PoseWithCovarianceStamped, "nfisam/pose", lambda _: heard.append(time.monotonic()), 100
        )
        live.remote.wait(is_over, "the solver")
        return {
            "first_pose_s": round(heard[0] - started, 2),
            "longest_pause_s": round(float(np.diff(heard).max()), 2),
            "solver_s": round(ready[0] - started, 1),
        }


def main() -> None:
    with TemporaryDirectory() as cache:
        os.environ["NUMBA_CACHE_DIR"] = cache
        json.dump({"first_start": measure(), "later_start": measure()}, sys.stdout, indent=1)


if __name__ == "__main__":
    main()
