"""The one answer to whether the pose may be trusted now."""

import math
import time
from threading import Event

from diagnostic_msgs.msg import DiagnosticStatus

from nfisam_ros.frontend.live.trust import JUMPED
from nfisam_ros.node.inputs.subscriptions import Inputs
from nfisam_ros.node.log import Log
from nfisam_ros.node.outputs.map import LATCHED
from nfisam_ros.node.outputs.messages import MESSAGES
from nfisam_ros.node.outputs.pose import PoseOutput
from nfisam_ros.node.scope import Scope
from nfisam_ros.publishing import diagnostics
from nfisam_ros.publishing.dead_reckoning import STARTING

LAG_SECONDS = 2.0  # For longer, ranges that contradict the pose could go unseen.
REPEAT_SECONDS = 1.0  # So that a listener can tell a node that has died.


class TrustOutput:
    """The solver judges the ranges, and this adds what only the node can see. Call `tick` often."""

    def __init__(
        self,
        scope: Scope,
        active: Event,
        poses: PoseOutput | None,
        inputs: Inputs,
        log: Log,
    ) -> None:
        self._name, self._timeout = scope.name, scope.settings.input_timeout
        self._scope, self._active, self._poses, self._log = scope, active, poses, log
        self._odometry = inputs.odometry
        self._updated = math.nan, 0.0  # The stamp of a tag's pose, and when that was first seen.
        self._publisher = scope.publisher(DiagnosticStatus, "~/trust", LATCHED)
        self._sent: tuple[str, float | None] = "", None
        self._due = 0.0

    def distrust(self) -> str:
        """The reason not to trust the pose, or nothing."""
        state = self._scope.state
        if state.error:
            return f"failed: {state.error}"
        if not self._active.is_set():
            return "the node is not active"
        if self._scope.worker.awaits_map:
            return f"no map has come on {self._scope.settings.map_topic}"
        if state.pose is None:
            return "no pose yet" if state.snapshot else STARTING
        if (lag := self._scope.worker.inbox.lag()) > LAG_SECONDS:
            return f"the solver is {lag:.0f} s behind; the pose follows odometry"
        if self._poses and self._poses.has_jumped_since(state.pose):
            return JUMPED
        if state.pose.stamp != self._updated[0]:
            self._updated = state.pose.stamp, time.monotonic()
        # Odometry keeps a robot's pose up to date. A tag's messages may all be dropped.
        if (
            time.monotonic() - (self._odometry.last_heard if self._poses else self._updated[1])
            > self._timeout
        ):
            what = "odometry" if self._poses else "usable reading"
            return state.pose.distrust or f"no {what} has come lately"
        return state.pose.distrust

    def tick(self) -> None:
        """Publish the answer if it has changed, or is due again."""
        state, distrust = self._scope.state, self.distrust()
        fixed = state.pose.frame_fixed if state.pose else None
        if fixed is not None and fixed != self._sent[1]:
            self._log.info(f"the map frame is fixed from the stamp {fixed:.1f} on")
        if (distrust, fixed) != self._sent or time.monotonic() >= self._due:
            self._sent, self._due = (distrust, fixed), time.monotonic() + REPEAT_SECONDS
            self._publisher.publish(
                diagnostics.trust(state, distrust).message(MESSAGES, self._name)
            )
