"""The diagnostics of one robot's or tag's inputs and calibration."""

import re
import time
from collections.abc import Callable

from diagnostic_msgs.msg import DiagnosticStatus

from nfisam_ros.frontend.snapshot import Counts, Snapshot
from nfisam_ros.node.inputs import troubles
from nfisam_ros.node.inputs.intake import Feed
from nfisam_ros.node.inputs.subscriptions import Inputs
from nfisam_ros.node.log import Log
from nfisam_ros.node.outputs.messages import MESSAGES
from nfisam_ros.node.scope import Scope
from nfisam_ros.publishing import diagnostics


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

    def __init__(self, scope: Scope, inputs: Inputs, distrust: Callable[[], str], log: Log) -> None:
        self._scope, self._node, self._settings = scope, scope.node, scope.settings
        self._inputs, self.distrust, self._log, self.track = inputs, distrust, log, scope.track
        self._counted: dict[str, tuple[float, int]] = {}
        self._unused = Lasting(scope.settings.input_timeout)

    def parts(self) -> list[DiagnosticStatus]:
        """Call it once a second."""
        snapshot = (state := self._scope.state).snapshot
        found = [diagnostics.trust(state, self.distrust())] * bool(self.track)
        found += [self._odometry(snapshot)] if self._settings.use_odometry else []
        found += [self._ranges(snapshot), *self._sensors(snapshot)]
        found += [diagnostics.calibration(snapshot)] if snapshot else []
        return [part.message(MESSAGES, self._scope.name) for part in found]

    def _odometry(self, snapshot: Snapshot | None) -> diagnostics.Part:
        feed = self._inputs.odometry
        trouble = troubles.odometry_trouble(self._node, self._settings, feed)
        own = self._input("odometry", trouble, feed, snapshot.odometry if snapshot else Counts())
        static = self._inputs.frames.count_static()
        return own._replace(values={**own.values, "static transforms": static})

    def _ranges(self, snapshot: Snapshot | None) -> diagnostics.Part:
        feed, counts = self._inputs.ranges, snapshot.ranges if snapshot else Counts()
        unused = troubles.unused_trouble(self._node, feed, counts) if snapshot else ""
        unused = self._unused.check(unused)
        is_wanted = feed.messages or not self._inputs.sensors  # Other sensors may do without.
        trouble = troubles.range_trouble(self._node, self._settings, feed) if is_wanted else ""
        trouble = trouble or unused
        return self._input("ranges", trouble, feed, counts)

    def _sensors(self, snapshot: Snapshot | None) -> list[diagnostics.Part]:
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

    def _input(self, name: str, trouble: str, feed: Feed, counts: Counts) -> diagnostics.Part:
        now = time.monotonic()
        then, messages = self._counted.get(name, (now, 0))
        self._counted[name] = now, feed.messages
        if trouble:
            self._log.warn(trouble, subject=re.sub(r"\b\d+ ", "", trouble))  # A count is no news.
        rate = (feed.messages - messages) / (now - then) if now > then else 0.0
        return diagnostics.counted(
            name, counts, trouble, {"rate (Hz)": rate, "messages": feed.messages}
        )
