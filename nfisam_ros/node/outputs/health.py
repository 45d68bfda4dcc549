"""The diagnostics and the status message."""

import re
import time
from collections.abc import Callable, Mapping
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node
from std_msgs.msg import Header

from nfisam_ros.core.results import Update
from nfisam_ros.frontend.snapshot import Counts, Snapshot
from nfisam_ros.node import optional
from nfisam_ros.node.inputs import troubles
from nfisam_ros.node.inputs.intake import Feed
from nfisam_ros.node.inputs.subscriptions import Inputs
from nfisam_ros.node.log import Log
from nfisam_ros.node.solving.solution import Solution
from nfisam_ros.node.solving.worker import Worker
from nfisam_ros.settings import Settings
from nfisam_ros.view.style import in_order

MAX_ASSOCIATIONS = 5  # The newest. More would crowd the diagnostics.
NO_UPDATE = Update(0.0, 0, 0)


class Health:
    """Call `publish` once a second. It also logs what is wrong with the inputs."""

    def __init__(
        self,
        node: Node,
        settings: Settings,
        worker: Worker,
        inputs: Inputs,
        doubt: Callable[[], str],
        log: Log,
    ) -> None:
        self._node, self._settings, self._log = node, settings, log
        self._worker, self._inputs, self._doubt = worker, inputs, doubt
        self._diagnostics = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._status = optional.Status and node.create_publisher(optional.Status, "~/status", 10)
        self._counted: dict[str, tuple[float, int]] = {}
        self._trouble_since: dict[str, float] = {}
        self._thinned = 0

    def publish(self) -> None:
        state, header = self._worker.state, Header(stamp=self._node.get_clock().now().to_msg())
        snapshot, doubt = state.snapshot, self._doubt()
        parts = [self._solver(state, doubt)]
        parts += [self._odometry(snapshot)] if self._settings.use_odometry else []
        parts += [self._ranges(snapshot), *self._sensors(snapshot)]
        if snapshot:
            parts += [self._beacons(snapshot), self._calibration(snapshot)]
        parts.append(self._warnings())
        self._diagnostics.publish(DiagnosticArray(header=header, status=parts))
        if self._status:
            self._status.publish(self._status_message(header, state, doubt))

    def _solver(self, state: Solution, trouble: str) -> DiagnosticStatus:
        inbox, update = self._worker.inbox, state.update or NO_UPDATE
        phase, fixed = state.phase(trusted=not trouble), state.pose and state.pose.frame_fixed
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
        part = self._part("solver", trouble, "tracking", values)
        if state.error:
            part.level, part.message = DiagnosticStatus.ERROR, f"failed: {state.error}"
        return part

    def _odometry(self, snapshot: Snapshot | None) -> DiagnosticStatus:
        feed = self._inputs.odometry
        trouble = troubles.odometry_trouble(self._node, self._settings, feed)
        part = self._input("odometry", trouble, feed, snapshot.odometry if snapshot else Counts())
        static = KeyValue(key="static transforms", value=str(self._inputs.frames.count_static()))
        part.values = [*part.values, static]
        return part

    def _ranges(self, snapshot: Snapshot | None) -> DiagnosticStatus:
        feed, counts = self._inputs.ranges, snapshot.ranges if snapshot else Counts()
        unused = troubles.unused_trouble(self._node, feed, counts) if snapshot else ""
        unused = self._if_lasting("unused", unused)
        is_wanted = feed.messages or not self._inputs.sensors  # Other sensors may do without.
        trouble = troubles.range_trouble(self._node, self._settings, feed) if is_wanted else ""
        trouble = trouble or unused
        return self._input("ranges", trouble, feed, counts)

    def _sensors(self, snapshot: Snapshot | None) -> list[DiagnosticStatus]:
        counts = snapshot.sensors if snapshot else {}
        return [
            self._input(
                name,
                troubles.sensor_trouble(self._node, self._settings, name, feed),
                feed,
                counts.get(name, Counts()),
            )
            for name, feed in self._inputs.sensors.items()
        ]

    def _input(self, name: str, trouble: str, feed: Feed, counts: Counts) -> DiagnosticStatus:
        now = time.monotonic()
        then, messages = self._counted.get(name, (now, 0))
        self._counted[name] = now, feed.messages
        if trouble:
            self._log.warn(trouble, subject=re.sub(r"\b\d+ ", "", trouble))  # A count is no news.
        values = {
            "rate (Hz)": (feed.messages - messages) / (now - then) if now > then else 0.0,
            "messages": feed.messages,
            "received": counts.received,
            "used": counts.used,
            "waiting": counts.waiting,
            **{f"dropped: {cause}": count for cause, count in counts.dropped.items()},
        }
        return self._part(name, trouble, "ok", values)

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
        return self._part("beacons", summary if unresolved else "", summary, values)

    def _calibration(self, snapshot: Snapshot) -> DiagnosticStatus:
        terms = dict(snapshot.calibration)
        for beacon in in_order(snapshot.beacon_terms):
            terms.update({f"{n}: {beacon}": t for n, t in snapshot.beacon_terms[beacon].items()})
        values = {name: f"{term.value:.5g} +- {term.sigma:.2g}" for name, term in terms.items()}
        values.update({name: f"{sigma:.2g}" for name, sigma in snapshot.noise.items()})
        return self._part("calibration", "", "ok", values)

    def _warnings(self) -> DiagnosticStatus:
        if trouble := self._if_lasting("clock", troubles.clock_trouble(self._node)):
            self._log.warn(trouble)
        recent = self._log.recent_warnings()
        values = {str(number): text for number, text in enumerate(recent, 1)}
        return self._part("warnings", recent[-1] if recent else "", "none", values)

    def _if_lasting(self, name: str, trouble: str) -> str:
        """The trouble, once it has lasted for `input_timeout`."""
        if not trouble:
            self._trouble_since.pop(name, None)
            return ""
        since = self._trouble_since.setdefault(name, time.monotonic())
        return trouble if time.monotonic() - since >= self._settings.input_timeout else ""

    def _part(
        self, name: str, trouble: str, otherwise: str, values: Mapping[str, object]
    ) -> DiagnosticStatus:
        node_name = self._node.get_fully_qualified_name()
        return DiagnosticStatus(
            level=DiagnosticStatus.WARN if trouble else DiagnosticStatus.OK,
            name=f"{node_name[1:]}: {name}",
            message=trouble or otherwise,
            hardware_id=node_name,
            values=[
                KeyValue(key=key, value=f"{value:.3f}" if isinstance(value, float) else str(value))
                for key, value in values.items()
            ],
        )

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
