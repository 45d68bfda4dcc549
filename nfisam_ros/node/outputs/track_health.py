"""The diagnostics of one robot's or tag's inputs and calibration."""

import re
import time
from collections.abc import Callable, Mapping

from diagnostic_msgs.msg import DiagnosticStatus, KeyValue

from nfisam_ros.frontend.snapshot import Counts, Snapshot
from nfisam_ros.node.inputs import troubles
from nfisam_ros.node.inputs.intake import Feed
from nfisam_ros.node.inputs.subscriptions import Inputs
from nfisam_ros.node.log import Log
from nfisam_ros.node.scope import Scope
from nfisam_ros.view.style import in_order


def part(
    owner: str, name: str, trouble: str, otherwise: str, values: Mapping[str, object]
) -> DiagnosticStatus:
    """One status of the diagnostics. The `owner` is a node's or a track's full name."""
    return DiagnosticStatus(
        level=DiagnosticStatus.WARN if trouble else DiagnosticStatus.OK,
        name=f"{owner[1:]}: {name}",
        message=trouble or otherwise,
        hardware_id=owner,
        values=[
            KeyValue(key=key, value=f"{value:.3f}" if isinstance(value, float) else str(value))
            for key, value in values.items()
        ],
    )


class Lasting:
    """Passes a trouble on once it has lasted for so many seconds."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._since: float | None = None

    def check(self, trouble: str) -> str:
        self._since = (self._since or time.monotonic()) if trouble else None
        return trouble if self._since and time.monotonic() - self._since >= self._seconds else ""


class TrackHealth:
    """It also logs what is wrong with the inputs."""

    def __init__(self, scope: Scope, inputs: Inputs, doubt: Callable[[], str], log: Log) -> None:
        self._scope, self._node, self._settings = scope, scope.node, scope.settings
        self._inputs, self.doubt, self._log, self.track = inputs, doubt, log, scope.track
        self._counted: dict[str, tuple[float, int]] = {}
        self._unused = Lasting(scope.settings.input_timeout)

    def parts(self) -> list[DiagnosticStatus]:
        """Call it once a second."""
        snapshot = self._scope.state.snapshot
        found = [part(self._scope.name, "trust", self.doubt(), "tracking", {})] * bool(self.track)
        found += [self._odometry(snapshot)] if self._settings.use_odometry else []
        found += [self._ranges(snapshot), *self._sensors(snapshot)]
        return found + ([self._calibration(snapshot)] if snapshot else [])

    def _odometry(self, snapshot: Snapshot | None) -> DiagnosticStatus:
        feed = self._inputs.odometry
        trouble = troubles.odometry_trouble(self._node, self._settings, feed)
        own = self._input("odometry", trouble, feed, snapshot.odometry if snapshot else Counts())
        static = KeyValue(key="static transforms", value=str(self._inputs.frames.count_static()))
        own.values = [*own.values, static]
        return own

    def _ranges(self, snapshot: Snapshot | None) -> DiagnosticStatus:
        feed, counts = self._inputs.ranges, snapshot.ranges if snapshot else Counts()
        unused = troubles.unused_trouble(self._node, feed, counts) if snapshot else ""
        unused = self._unused.check(unused)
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
        return part(self._scope.name, name, trouble, "ok", values)

    def _calibration(self, snapshot: Snapshot) -> DiagnosticStatus:
        terms = dict(snapshot.calibration)
        for beacon in in_order(snapshot.beacon_terms):
            terms.update({f"{n}: {beacon}": t for n, t in snapshot.beacon_terms[beacon].items()})
        values = {name: f"{term.value:.5g} +- {term.sigma:.2g}" for name, term in terms.items()}
        values.update({name: f"{sigma:.2g}" for name, sigma in snapshot.noise.items()})
        return part(self._scope.name, "calibration", "", "ok", values)
