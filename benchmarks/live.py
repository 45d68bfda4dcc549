"""What the live benchmarks share: the real node in another process."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import rclpy
from rclpy.node import Node

from nfisam_ros.node.demo import isolated
from nfisam_ros.node.playing.player import Player
from nfisam_ros.node.playing.remote import Remote
from nfisam_ros.settings import Settings

_ROS = isolated(f"/benchmark_{os.getpid()}")


class Live(NamedTuple):
    process: subprocess.Popen[bytes]
    node: Node
    player: Player
    remote: Remote

    def subscribe(self, topic: str, kind: Any) -> None:
        """Make the node publish a topic, at no cost of decoding to this process."""
        self.node.create_subscription(kind, f"nfisam/{topic}", lambda _: None, 1, raw=True)


@contextmanager
def own_node() -> Iterator[Node]:
    """This process's, in a namespace of its own and on this machine only."""
    os.environ.update(ROS_AUTOMATIC_DISCOVERY_RANGE="LOCALHOST", ROS_LOCALHOST_ONLY="1")
    rclpy.init(args=_ROS)
    try:
        yield rclpy.create_node("benchmark")
    finally:
        rclpy.try_shutdown()


@contextmanager
def node_process(name: str, **parameters: object) -> Iterator[subprocess.Popen[bytes]]:
    """The SLAM node, beside an `own_node`."""
    own = [word for key, value in parameters.items() for word in ("-p", f"{key}:={value}")]
    command = [sys.executable, "-m", "nfisam_ros.node", *_ROS, "-r", f"__node:={name}", *own]
    with (
        TemporaryDirectory() as home,  # For the maps that it saves by default.
        subprocess.Popen(
            command, stdout=sys.stderr, env=os.environ | {"ROS_HOME": home}
        ) as process,
    ):
        try:
            yield process
        finally:
            process.terminate()


@contextmanager
def started_node(**parameters: object) -> Iterator[Live]:
    """The node with these parameters, and the means to play to it."""
    with own_node() as node, node_process("nfisam", **parameters) as process:
        yield Live(process, node, Player(node, Settings()), Remote(node))


@contextmanager
def running_node(**parameters: object) -> Iterator[Live]:
    """The same, once it is ready and has subscribed."""
    with started_node(**parameters) as live:
        live.remote.connect(live.player.is_heard)
        yield live
