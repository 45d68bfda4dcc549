"""The names of one track's topics, and its view of the worker."""

from collections.abc import Iterable
from typing import Any

from rclpy.node import Node
from rclpy.qos import QoSProfile

from nfisam_ros.frontend.readings import Addressed, Reading
from nfisam_ros.frontend.snapshot import PoseEstimate
from nfisam_ros.node.inputs.intake import Feed, Unwatched
from nfisam_ros.node.solving.worker import Worker
from nfisam_ros.publishing.solution import Solution
from nfisam_ros.publishing.topics import NAME
from nfisam_ros.settings import Settings

_UNWATCHED = Unwatched()


class Scope:
    """A lone robot's or tag's has no `track`, and the node's own names."""

    def __init__(self, node: Node, settings: Settings, worker: Worker, track: str = "") -> None:
        self.node, self.settings, self.worker, self.track = node, settings, worker, track
        self._prefix = f"{track}/" if track else ""

    @property
    def name(self) -> str:
        """That under which its outputs are."""
        if not self.track:
            return str(self.node.get_fully_qualified_name())
        return f"{self.node.get_namespace().rstrip('/')}/{self.track}/{NAME}"

    @property
    def state(self) -> Solution:
        return self.worker.state.of(self.track)

    @property
    def pose(self) -> PoseEstimate | None:
        state = self.worker.state
        return state.poses.get(self.track) if self.track else state.pose

    def topic(self, name: str) -> str:
        """For a topic of a lone robot's node: a private one, a relative one, or one of TF."""
        if name.startswith("/"):
            return (
                self._prefix + name[1:] if self.track and self.settings.track_tf == "own" else name
            )
        return self._prefix + name.replace("~", NAME) if self.track else name

    def feed(self, topics: Iterable[str]) -> Feed:
        """For the messages of one of its sensors."""
        own, within = tuple(topics), self.name.removesuffix(NAME)
        return Feed(own, within if self.track and all(t.startswith(within) for t in own) else "")

    def publisher(self, kind: Any, name: str, qos: QoSProfile | int) -> Any:
        """A team has hundreds, whose events the executor must not wait for."""
        group = _UNWATCHED if self.track else None
        return self.node.create_publisher(kind, self.topic(name), qos, callback_group=group)

    def put(self, reading: Reading) -> None:
        self.worker.inbox.put(Addressed(self.track, reading) if self.track else reading)

    def drop(self, kind: str, cause: str) -> None:
        """Count a message that gave no reading."""
        self.worker.inbox.drop(kind, cause, self.track)
