"""The diagnostics and the status message."""

from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from rclpy.node import Node
from std_msgs.msg import Header

from nfisam_ros.core.results import Update
from nfisam_ros.frontend.snapshot import Snapshot
from nfisam_ros.node import optional
from nfisam_ros.node.inputs import troubles
from nfisam_ros.node.log import Log
from nfisam_ros.node.outputs.track_health import Lasting, TrackHealth, part
from nfisam_ros.node.solving.solution import Solution
from nfisam_ros.node.solving.worker import Worker
from nfisam_ros.settings import Settings
from nfisam_ros.view.style import in_order

MAX_ASSOCIATIONS = 5  # The newest. More would crowd the diagnostics.
MAX_LISTED = 8
NO_UPDATE = Update(0.0, 0, 0)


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

    def publish(self) -> None:
        state, header = self._worker.state, Header(stamp=self._node.get_clock().now().to_msg())
        doubt = self._doubt()
        parts = [self._solver(state, doubt), *(p for track in self._tracks for p in track.parts())]
        parts += [self._beacons(state.snapshot)] if state.snapshot else []
        parts.append(self._warnings())
        self._diagnostics.publish(DiagnosticArray(header=header, status=parts))
        if self._status:
            self._status.publish(self._status_message(header, state, doubt))

    def _doubt(self) -> str:
        """A lone track's. A team is in doubt while any of its tracks is."""
        doubts = {each.track: doubt for each in self._tracks if (doubt := each.doubt())}
        if len(doubts) == 1 or not doubts:
            text = "".join(f"{name}: " * bool(name) + doubt for name, doubt in doubts.items())
            return text if self._tracks else "no robot or tag has appeared; check robots and tags"
        return f"{len(doubts)} tracks are not trusted: {', '.join(list(doubts)[:MAX_LISTED])}"

    def _solver(self, state: Solution, trouble: str) -> DiagnosticStatus:
        inbox, update = self._worker.inbox, state.update or NO_UPDATE
        poses = filter(None, [state.pose, *state.poses.values()])
        stamps = (pose.frame_fixed for pose in poses if pose.frame_fixed is not None)
        phase, fixed = state.phase(trusted=not trouble), next(stamps, None)
        if inbox.thinned > self._thinned:
            self._thinned = inbox.thinned
            trouble = "overload: queue_size was reached, so every second reading was dropped"
            self._log.warn(trouble)
        values = {
            "state": phase.name.lower(),
            "frame fixed": "no" if fixed is None else fixed,
            "queued": len(inbox),
            "lag (s)": inbox.lag(),
            "update (s)": update.seconds,
            "flow cliques": update.flow_cliques,
            "affine cliques": update.affine_cliques,
        }
        own = part(self._name, "solver", trouble, "tracking", values)
        if state.error:
            own.level, own.message = DiagnosticStatus.ERROR, f"failed: {state.error}"
        return own

    def _beacons(self, snapshot: Snapshot) -> DiagnosticStatus:
        beacons = snapshot.beacons
        unresolved = in_order(name for name in beacons if not beacons[name].resolved)
        values: dict[str, Any] = {
            "resolved": len(beacons) - len(unresolved),
            "unresolved": len(unresolved),
            **{f"unresolved: {name}": beacons[name].advice for name in unresolved},
        }
        for name in in_order(snapshot.fits):
            values[f"last heard: {name}"], values[f"residual (m): {name}"] = snapshot.fits[name]
        for each in snapshot.associations[-MAX_ASSOCIATIONS:]:
            likely = (f"{name} {p:.2f}" for name, p in each.probabilities.items() if p >= 0.005)
            values[f"no id: {each.metres:.2f} m at {each.pose}"] = ", ".join(likely)
        summary = f"{values['resolved']} of {len(beacons)} resolved"
        return part(self._name, "beacons", summary if unresolved else "", summary, values)

    def _warnings(self) -> DiagnosticStatus:
        if trouble := self._clock.check(troubles.clock_trouble(self._node)):
            self._log.warn(trouble)
        recent = self._log.recent_warnings()
        values = {str(number): text for number, text in enumerate(recent, 1)}
        return part(self._name, "warnings", recent[-1] if recent else "", "none", values)

    def _status_message(self, header: Header, state: Solution, doubt: str) -> Any:
        update = state.update or NO_UPDATE
        message = optional.Status(
            header=header,
            state=int(state.phase(trusted=not doubt)),
            error=state.error,
            queued=len(self._worker.inbox),
            lag_seconds=self._worker.inbox.lag(),
            update_seconds=float(update.seconds),
            flow_cliques=int(update.flow_cliques),
            affine_cliques=int(update.affine_cliques),
        )
        if snapshot := state.snapshot:
            message.beacons = len(snapshot.beacons)
            message.resolved_beacons = sum(bool(b.resolved) for b in snapshot.beacons.values())
            message.odometry_received = int(snapshot.odometry.received)
            message.ranges_received = int(snapshot.ranges.received)
            message.ranges_used = int(snapshot.ranges.used)
            message.ranges_dropped = int(sum(snapshot.ranges.dropped.values()))
        return message
