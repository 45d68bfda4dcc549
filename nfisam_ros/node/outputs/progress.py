"""The state of the map and the trust as a line of the log, for whoever has no other window."""

import math
import time

from nfisam_ros.frontend.ids import in_order
from nfisam_ros.frontend.snapshot import Snapshot
from nfisam_ros.node.log import Log

PAUSE_SECONDS = 10.0  # Between lines, so that a trust that flickers does not bury the log.


class Progress:
    """It logs once the number of resolved beacons or the trust has changed."""

    def __init__(self, log: Log) -> None:
        self._log, self._said, self._last = log, (0, 0, False), -math.inf

    def tick(self, snapshot: Snapshot, distrust: str) -> None:
        beacons = snapshot.beacons
        unresolved = in_order(name for name in beacons if not beacons[name].resolved)
        state = len(beacons) - len(unresolved), len(beacons), not distrust
        if state == self._said or time.monotonic() < self._last + PAUSE_SECONDS:
            return
        self._said, self._last = state, time.monotonic()
        advice = "".join(f" ({name!r}: {beacons[name].advice})" for name in unresolved[:1])
        trust = f"not trusted: {distrust}" if distrust else "trusted"
        self._log.info(f"{state[0]} of {state[1]} beacons resolved{advice}; the pose is {trust}")
