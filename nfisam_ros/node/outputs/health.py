"""The diagnostics and the status message."""

from diagnostic_msgs.msg import DiagnosticArray
from rclpy.node import Node
from std_msgs.msg import Header

from nfisam_ros.node import optional
from nfisam_ros.node.inputs import troubles
from nfisam_ros.node.log import Log
from nfisam_ros.node.outputs.messages import MESSAGES
from nfisam_ros.node.outputs.progress import Progress
from nfisam_ros.node.outputs.track_health import Lasting, TrackHealth
from nfisam_ros.node.solving.worker import Worker
from nfisam_ros.publishing import diagnostics
from nfisam_ros.settings import Settings

OVERLOAD = "overload: queue_size was reached, so every second reading was dropped"


class Health:
    """Call `publish` once a second."""

    def __init__(
        self, node: Node, settings: Settings, worker: Worker, tracks: list[TrackHealth], log: Log
    ) -> None:
        self._node, self._name, self._log = node, node.get_fully_qualified_name(), log
        self._worker, self._tracks = worker, tracks
        self._diagnostics = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._status = optional.Status and node.create_publisher(optional.Status, "~/status", 10)
        self._clock, self._thinned = Lasting(settings.input_timeout), 0
        self._progress = Progress(log)

    def publish(self) -> None:
        state, header = self._worker.state, Header(stamp=self._node.get_clock().now().to_msg())
        distrust = diagnostics.common_distrust(
            {each.track: each.distrust() for each in self._tracks}
        )
        inbox = self._worker.inbox
        solver = diagnostics.solver(state, distrust, len(inbox), inbox.lag())
        if inbox.thinned > self._thinned and not state.error:
            self._thinned, solver = inbox.thinned, solver._replace(trouble=OVERLOAD)
            self._log.warn(OVERLOAD)
        own = [part for track in self._tracks for part in track.parts()]
        if trouble := self._clock.check(troubles.clock_trouble(self._node)):
            self._log.warn(trouble)
        if state.snapshot:
            self._progress.tick(state.snapshot, distrust)
        common = [diagnostics.beacons(state.snapshot)] if state.snapshot else []
        common.append(diagnostics.warnings(self._log.recent_warnings()))
        first, *rest = (part.message(MESSAGES, self._name) for part in (solver, *common))
        self._diagnostics.publish(DiagnosticArray(header=header, status=[first, *own, *rest]))
        if self._status:
            queue = len(inbox), inbox.lag()
            self._status.publish(diagnostics.status(MESSAGES, header, state, distrust, *queue))
