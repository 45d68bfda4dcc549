"""What a run leaves behind, whether it solved a graph or replayed a log."""

from array import array
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nfisam_ros.core.geometry import Array
from nfisam_ros.core.results import MixtureWeights, Update
from nfisam_ros.frontend.maps.saved import SavedMap
from nfisam_ros.frontend.snapshot import Snapshot
from nfisam_ros.view.history import History


class GrowingTable:
    """A growing table of numbers. A shift's poses as Python objects would take ten times more."""

    def __init__(self, width: int) -> None:
        self._width = width
        self._values = array("d")

    def __len__(self) -> int:
        return len(self._values) // self._width

    def append(self, *row: float) -> None:
        """Add a row."""
        self._values.extend(row)

    def array(self) -> Array:
        """The rows, not copied. None can be added while the array is in use."""
        return np.frombuffer(self._values, float).reshape(-1, self._width)


class UpdateLog:
    """Every update of a run."""

    def __init__(self) -> None:
        self.rows = GrowingTable(4)  # Stamp, seconds, flow cliques and affine cliques.
        self._events: dict[int, Mapping[str, Sequence[str]]] = {}
        self._resolved: set[str] = set()

    def add(self, stamp: float, update: Update) -> None:
        """Record an update whose newest pose has this stamp."""
        events = {"resolved": update.resolved, "reopened": update.reopened, "moved": update.moved}
        if any(events.values()):
            self._events[len(self.rows)] = {kind: names for kind, names in events.items() if names}
        self.rows.append(stamp, update.seconds, update.flow_cliques, update.affine_cliques)
        self._resolved -= {*update.reopened, *update.moved}
        self._resolved |= set(update.resolved)

    def describe(self) -> str:
        """The state of the run, for a progress line."""
        return f"beacons resolved: {len(self._resolved)}"

    def __iter__(self) -> Iterator[dict[str, Any]]:
        for index, (stamp, seconds, flow, affine) in enumerate(self.rows.array()):
            yield {
                "time": stamp,
                "seconds": round(seconds, 7),
                "flow_cliques": int(flow),
                "affine_cliques": int(affine),
                **self._events.get(index, {}),
            }


class Online(NamedTuple):
    """A log's poses as they were known at their own time."""

    poses: Array = np.empty((0, 4))  # Stamp, x, y and heading. In 3D, z, roll and pitch follow.
    spreads: Array = np.empty((0, 4))  # The covariance's xx, xy and yy, and 1 if it was trusted.
    distrusts: Sequence[
        tuple[float, str]
    ] = ()  # From each stamp on, the reason not to trust, if any.


@dataclass(frozen=True)
class Outcome:
    """The final state, and how it came about."""

    final: Snapshot
    updates: UpdateLog
    seconds: float  # Of the whole run, from the first update to the last sample.
    # Each robot's poses from odometry alone, started at its first estimated pose.
    odometry: Mapping[str, Array]  # A lone one's name is empty.
    history: History | None  # Only kept for the HTML report.
    online: Mapping[str, Online]  # Likewise, of a log.
    mixtures: Sequence[MixtureWeights] = ()
    # Each robot's rows of the trajectory, if there are several robots.
    team: Mapping[str, list[int]] = field(default_factory=dict)
    timed: bool = True  # Whether stamps are seconds, and not the poses' numbers.
    saved: SavedMap | None = None  # A log's.
    published: Path | None = None  # A bag of what the node would have published, to be moved.
