"""A running SLAM node, as another process sees it."""

import time
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from rcl_interfaces.srv import GetParameterTypes
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.qos import QoSProfile
from std_srvs.srv import Trigger

from nfisam_ros.errors import InputError

T = TypeVar("T")
PATIENT_REPORTS = 4  # For how many diagnostics a message may be on its way.
RETRY_SECONDS = 1.0  # DDS usually matches in less.


class Remote:
    """Each method spins `node` until the answer is there, for at most `timeout` seconds."""

    def __init__(self, node: Node, name: str = "nfisam", timeout: float = 300.0) -> None:
        self.name = node.resolve_topic_name(name, only_expand=True)
        self.parts: dict[str, DiagnosticStatus] = {}
        self.tracks: dict[str, dict[str, DiagnosticStatus]] = {}  # A team's parts, by full name.
        self._node, self._timeout = node, timeout
        self._reports = 0
        self._before: dict[str, int] = {}
        self._clients: dict[str, Any] = {}
        self._executor = SingleThreadedExecutor(context=node.context)
        self._executor.add_node(node)
        node.create_subscription(DiagnosticArray, "/diagnostics", self._on_diagnostics, 10)

    def wait(self, condition: Callable[[], T | None], what: str) -> T:
        deadline = time.monotonic() + self._timeout
        while not (result := condition()):
            if time.monotonic() > deadline:
                raise InputError(
                    f"waited {self._timeout:.0f} s for {what}; is {self.name} running?"
                )
            self._executor.spin_once(timeout_sec=0.05)
        return result

    def insist(
        self, attempt: Callable[[], object], condition: Callable[[], T | None], what: str
    ) -> T:
        """Wait, and meanwhile repeat an attempt that DDS may lose until both sides match."""
        due = 0.0

        def attempted() -> T | None:
            nonlocal due
            if not (result := condition()) and time.monotonic() >= due:
                attempt()
                due = time.monotonic() + RETRY_SECONDS
            return result

        return self.wait(attempted, what)

    def handshake(self) -> None:
        """Wait until the node has discovered every publisher, subscription and client made so far.

        Each side of DDS matches by itself, and what is sent before both have can be lost. Endpoints
        are announced in order, so an answer to a new client shows that the earlier ones are known.
        """
        service = f"{self.name}/get_parameter_types"
        client: Any = self._node.create_client(GetParameterTypes, service)
        self.wait(client.service_is_ready, "its services")
        calls: list[Any] = []
        self.insist(
            lambda: calls.append(client.call_async(GetParameterTypes.Request())),
            lambda: any(each.done() for each in calls),
            "an answer",
        )
        self._node.destroy_client(client)

    def wait_until_ready(self) -> None:
        self.wait(lambda: self.values("solver").get("state", "starting") != "starting", "its start")

    def connect(self, is_heard: Callable[[], bool]) -> None:
        """Wait until the node is ready and has subscribed, so that no message is lost."""
        self.wait_until_ready()
        self.wait(is_heard, "its subscriptions to odom and ranges")
        self.handshake()
        self.refresh()
        self._before = self._messages()

    def refresh(self) -> None:
        """Wait for diagnostics that were sent after this call."""
        while True:
            stale = self._reports
            for _ in range(10):
                self._executor.spin_once(timeout_sec=0)
            if self._reports == stale:
                break
        self.wait(lambda: self._reports > stale, "diagnostics")

    def missing(self, sent: Mapping[str, int]) -> dict[str, int]:
        """How many of the `odometry` and `ranges` messages sent since `connect` do not come."""
        for _ in range(PATIENT_REPORTS):
            self.refresh()
            heard = self._messages()
            missing = {name: max(sent[name] + self._before[name] - heard[name], 0) for name in sent}
            if not any(missing.values()):
                break
        return missing

    def values(self, part: str) -> dict[str, str]:
        """The latest values of one part of the diagnostics."""
        return {each.key: each.value for each in getattr(self.parts.get(part), "values", ())}

    def call(self, service: str, kind: Any = Trigger, **request: Any) -> Any:
        """A slow node may take any time to answer, as long as its diagnostics go on."""
        if service not in self._clients:
            self._clients[service] = self._node.create_client(kind, f"{self.name}/{service}")
            self.wait(self._clients[service].service_is_ready, f"the service {service}")
            self.handshake()
        answer = self._clients[service].call_async(kind.Request(**request))
        while not answer.done():
            self._wait_for_news(answer.done, f"the answer of {service}")
        return answer.result()

    def fetch(self, topic: str, kind: Any, qos: QoSProfile | int = 1, owner: str = "") -> Any:
        """The next message. A topic of the map is sent again when its subscribers become more."""
        heard: list[Any] = []
        name, subscriptions = f"{owner or self.name}/{topic}", []
        # One more, if the node saw this one come just as it saw another go.
        self.insist(
            lambda: subscriptions.append(
                self._node.create_subscription(kind, name, heard.append, qos)
            ),
            lambda: heard,
            f"a message on {topic}",
        )
        for subscription in subscriptions:
            self._node.destroy_subscription(subscription)
        return heard[0]

    def _messages(self) -> dict[str, int]:
        counts = dict.fromkeys(("odometry", "ranges"), 0)
        for parts in self.parts, *self.tracks.values():
            for name in counts.keys() & parts.keys():
                counts[name] += sum(int(v.value) for v in parts[name].values if v.key == "messages")
        return counts

    def _wait_for_news(self, condition: Callable[[], bool], what: str) -> None:
        seen = self._reports
        self.wait(lambda: condition() or self._reports > seen, what)

    def _on_diagnostics(self, message: DiagnosticArray) -> None:
        owners: dict[str, dict[str, DiagnosticStatus]] = {}
        for part in message.status:
            owners.setdefault(part.hardware_id, {})[part.name.rpartition(": ")[2]] = part
        if self.name in owners:
            self.parts, self.tracks = owners.pop(self.name), owners
            self._reports += 1
