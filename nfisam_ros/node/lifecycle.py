"""The states, services and bond by which a lifecycle manager, such as Nav2's, runs the node."""

from collections.abc import Callable
from threading import Event
from typing import Any, NamedTuple
from uuid import uuid4

from lifecycle_msgs.msg import State, Transition, TransitionDescription, TransitionEvent
from lifecycle_msgs.srv import ChangeState, GetAvailableTransitions, GetState
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.clock import Clock, ClockType
from rclpy.node import Node

from nfisam_ros.node import optional
from nfisam_ros.node.inputs.services import wait_for
from nfisam_ros.node.log import Log
from nfisam_ros.node.solving.worker import Worker

HEARTBEAT_SECONDS, BOND_TIMEOUT_SECONDS = 0.1, 4.0  # Those of Nav2's own servers.
UNCONFIGURED = State(id=State.PRIMARY_STATE_UNCONFIGURED, label="unconfigured")
INACTIVE = State(id=State.PRIMARY_STATE_INACTIVE, label="inactive")
ACTIVE = State(id=State.PRIMARY_STATE_ACTIVE, label="active")
FINALIZED = State(id=State.PRIMARY_STATE_FINALIZED, label="finalized")
CONFIGURING = State(id=State.TRANSITION_STATE_CONFIGURING, label="configuring")
ACTIVATING = State(id=State.TRANSITION_STATE_ACTIVATING, label="activating")
DEACTIVATING = State(id=State.TRANSITION_STATE_DEACTIVATING, label="deactivating")
CLEANING_UP = State(id=State.TRANSITION_STATE_CLEANINGUP, label="cleaningup")
SHUTTING_DOWN = State(id=State.TRANSITION_STATE_SHUTTINGDOWN, label="shuttingdown")


class Edge(NamedTuple):
    """A transition of the standard state machine, and what the worker does during it."""

    id: int
    label: str
    start: State
    during: State
    goal: State
    action: Callable[[Worker], str] = Worker.keep

    def transition(self) -> Transition:
        return Transition(id=self.id, label=self.label)


_T = Transition
EDGES = (
    Edge(_T.TRANSITION_CONFIGURE, "configure", UNCONFIGURED, CONFIGURING, INACTIVE, Worker.check),
    Edge(_T.TRANSITION_ACTIVATE, "activate", INACTIVE, ACTIVATING, ACTIVE, Worker.check),
    Edge(_T.TRANSITION_DEACTIVATE, "deactivate", ACTIVE, DEACTIVATING, INACTIVE),
    Edge(_T.TRANSITION_CLEANUP, "cleanup", INACTIVE, CLEANING_UP, UNCONFIGURED),
    Edge(_T.TRANSITION_UNCONFIGURED_SHUTDOWN, "shutdown", UNCONFIGURED, SHUTTING_DOWN, FINALIZED),
    Edge(_T.TRANSITION_INACTIVE_SHUTDOWN, "shutdown", INACTIVE, SHUTTING_DOWN, FINALIZED),
    Edge(_T.TRANSITION_ACTIVE_SHUTDOWN, "shutdown", ACTIVE, SHUTTING_DOWN, FINALIZED),
)


class Lifecycle:
    """Keeps `active` set in that state alone. The mapper runs in every state.

    rclpy's LifecycleNode would hold up the executor for as long as a transition waits for the
    worker, which is a minute when the kernels compile.
    """

    def __init__(self, node: Node, worker: Worker, active: Event, log: Log) -> None:
        self._node, self._worker, self._active, self._log = node, worker, active, log
        self._state = UNCONFIGURED
        self._events = node.create_publisher(TransitionEvent, "~/transition_event", 10)
        node.create_service(GetState, "~/get_state", self._get_state)
        node.create_service(GetAvailableTransitions, "~/get_available_transitions", self._list)
        group = ReentrantCallbackGroup()
        node.create_service(ChangeState, "~/change_state", self._change, callback_group=group)
        if optional.BondStatus:
            self._bond = node.create_publisher(optional.BondStatus, "bond", 5)
            self._instance, self._is_bonded = str(uuid4()), False
            steady = Clock(clock_type=ClockType.STEADY_TIME)
            node.create_timer(HEARTBEAT_SECONDS, self._beat, clock=steady)
        else:
            log.warn("bond is not installed, so set the lifecycle manager's bond_timeout to 0.0")

    def _available(self) -> list[Edge]:
        return [edge for edge in EDGES if edge.start is self._state]

    def _get_state(self, _: Any, response: Any) -> Any:
        response.current_state = self._state
        return response

    def _list(self, _: Any, response: Any) -> Any:
        response.available_transitions = [
            TransitionDescription(transition=e.transition(), start_state=e.start, goal_state=e.goal)
            for e in self._available()
        ]
        return response

    async def _change(self, request: Any, response: Any) -> Any:
        asked = request.transition
        # As in rcl, a label overrides the id.
        edges = (
            e
            for e in self._available()
            if (e.label == asked.label if asked.label else e.id == asked.id)
        )
        if (edge := next(edges, None)) is None:
            self._log.warn(f"no transition {asked.label or asked.id} from {self._state.label}")
            return response
        self._enter(edge.during, edge)
        done = self._worker.inbox.ask(lambda: edge.action(self._worker))
        await wait_for(self._node, done)
        response.success = done.exception() is None
        self._enter(edge.goal if response.success else edge.start, edge)
        if response.success:
            self._log.info(f"the node is {edge.goal.label}")
        else:
            self._log.warn(f"could not {edge.label}: {done.exception()}")
        return response

    def _enter(self, state: State, edge: Edge) -> None:
        start, self._state = self._state, state
        if state is ACTIVE:
            self._active.set()
        else:
            self._active.clear()
        self._events.publish(
            TransitionEvent(transition=edge.transition(), start_state=start, goal_state=state)
        )

    def _beat(self) -> None:
        """A heartbeat while active, and then one message that breaks the bond."""
        was_bonded, self._is_bonded = self._is_bonded, self._active.is_set()
        if was_bonded or self._is_bonded:
            status = optional.BondStatus(
                id=self._node.get_name(),
                instance_id=self._instance,
                active=self._is_bonded,
                heartbeat_timeout=BOND_TIMEOUT_SECONDS,
                heartbeat_period=HEARTBEAT_SECONDS,
            )
            status.header.stamp = self._node.get_clock().now().to_msg()
            self._bond.publish(status)
