"""Runs the node and the player as two processes, or an offline replay where there is no ROS."""

import argparse
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from importlib.util import find_spec

from nfisam_ros.io.logs.names import SITE, WITH_TRUTH
from nfisam_ros.io.params import read_params

STOP_SECONDS = 5.0  # For the node to save its map, before it is killed.
RATE, SITE_RATE = "20", "2"
PAPER_RATES = {"plaza1": "2"}  # Plaza2's robot is faster, and makes more keyframes a second.


def main() -> int:
    parser = argparse.ArgumentParser(description="Play a log to the node over DDS.")
    parser.add_argument("log", nargs="?", default="plaza1")
    parser.add_argument("--rate", help="default: one that the mode keeps up with")
    parser.add_argument("--mode", choices=("auto", "paper"), help="over the parameter file's")
    parser.add_argument("--params", help="the node's parameter file")
    parser.add_argument("--out", default="out/demo")
    options = parser.parse_args()
    if not find_spec("rclpy"):
        return _replay_offline(options)
    ros = isolated(f"/demo_{os.getpid()}")
    node = ["nfisam_ros.node", *ros, "-p", "use_sim_time:=true"]
    node += ["--params-file", options.params] if options.params else []
    node += ["-p", f"mode:={options.mode}"] if options.mode else []
    node += [] if find_spec("tf2_msgs") else ["-p", "publish_tf:=false"]  # The wheels lack it.
    rate = options.rate or playback_rate(options.log, options.mode, options.params)
    player = ["nfisam_ros.node.play", options.log, "--clock", "--rate", rate]
    player += ["--truth", options.log] if options.log in WITH_TRUTH else []
    return _run_together(node, [*player, "--out", options.out, *ros])


def playback_rate(log: str, mode: str | None, params: str | None) -> str:
    """A speed that the node keeps up with on two cores. The parameter file may set the mode."""
    if not mode and params:
        mode = str(read_params(params).get("mode"))
    return PAPER_RATES.get(log, "1") if mode == "paper" else SITE_RATE if log == SITE else RATE


def isolated(namespace: str) -> list[str]:
    """ROS arguments for a namespace with its own clock and TF, which disturbs no other node."""
    rules = [f"/{topic}:={namespace}/{topic}" for topic in ("clock", "tf", "tf_static")]
    return [
        "--ros-args",
        *(word for rule in (f"__ns:={namespace}", *rules) for word in ("-r", rule)),
    ]


def _replay_offline(options: argparse.Namespace) -> int:
    print(
        "No ROS 2 is sourced or installed as wheels, so the log is replayed offline, with no node.",
        flush=True,
    )
    replay = ["nfisam_ros", "replay", options.log, "--out", options.out]
    replay += ["--mode", options.mode] if options.mode else []
    return _run_together(replay + (["--params", options.params] if options.params else []))


def _run_together(*commands: list[str]) -> int:
    """When one ends, stop the others. Returns the first exit code that is not zero."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    processes = [subprocess.Popen([sys.executable, "-m", *command]) for command in commands]
    with suppress(KeyboardInterrupt):
        while all(process.poll() is None for process in processes):
            time.sleep(0.1)
    for process in processes:
        process.terminate()
        try:
            process.wait(STOP_SECONDS)
        except subprocess.TimeoutExpired:
            process.kill()
    return next((code for process in processes if (code := process.wait())), 0)


if __name__ == "__main__":
    sys.exit(main())
