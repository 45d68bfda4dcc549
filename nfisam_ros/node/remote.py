"""A running SLAM node, as another process sees it."""

import time
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.qos import QoSProfile
from std_srvs.srv import Trigger

from nfisam_ros.errors import InputError

T = TypeVar("T")
PATIENT_REPORTS = 4  # For how many diagnostics a message may be on its way.


class Remote:
    """Each method spins `node` until the answer is there, for at most `timeout` seconds."""

    def __init__(self, node: Node, name: str = "nfisam", timeout: float = 300.0) -> None:
        self.name = node.resolve_topic_name(name, only_expand=True)
        self.parts: dict[str, DiagnosticStatus] = {}
        self._node, self._timeout = node, timeout
        self._reports = 0
        self._before: dict[str, int] = {}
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

    def wait_until_ready(self) -> None:
        self.wait(lambda: self.values("solver").get("state", "starting") != "starting", "its start")

    def connect(self, is_heard: Callable[[], bool]) -> None:
        """Wait until the node is ready and has subscribed, so that no message is lost."""
        self.wait_until_ready()
        self.wait(is_heard, "its subscriptions to odom and ranges")
        self.refresh()  # Its side of the match may take a moment longer.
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
        client: Any = self._node.create_client(kind, f"{self.name}/{service}")
        self.wait(client.service_is_ready, f"the service {service}")
        answer = client.call_async(kind.Request(**request))
        self.wait(answer.done, f"the answer of {service}")
        self._node.destroy_client(client)
        return answer.result()

    def fetch(self, topic: str, kind: Any, qos: QoSProfile | int = 1) -> Any:
        """The next message. A topic of the map is sent again for each new subscriber."""
        heard: list[Any] = []
        subscription = self._node.create_subscription(
            kind, f"{self.name}/{topic}", heard.append, qos
        )
        self.wait(lambda: heard, f"a message on {topic}")
        self._node.destroy_subscription(subscription)
        return heard[0]

    def _messages(self) -> dict[str, int]:
        return {name: int(self.values(name)["messages"]) for name in ("odometry", "ranges")}

    def _on_diagnostics(self, message: DiagnosticArray) -> None:
        if own := [part for part in message.status if part.hardware_id == self.name]:
            self.parts = {part.name.rpartition(": ")[2]: part for part in own}
            self._reports += 1
