"""When warnings came, messages were dropped and beacons resolved, for the report's timeline."""

from collections import Counter
from collections.abc import Mapping

from nfisam_ros.frontend.intake.front_end import FrontEnd
from nfisam_ros.frontend.snapshot import Counts
from nfisam_ros.frontend.tags.intake import TagIntake

DROP_BINS = 2_000  # Of all causes together. Past it, bins become twice as long.


class Timeline:
    """Times are on the keyframes' clock. What came before the first `note` has none."""

    def __init__(self) -> None:
        self.warnings: dict[int, float] = {}  # The stamp, by the place in the run's list.
        self.states: dict[str, list[tuple[float, bool]]] = {}  # From when resolved, or not.
        self.drops: Counter[tuple[str, str, int]] = Counter()  # By kind, cause and bin.
        self.bin_seconds = 0.25
        self._warned: int | None = None
        self._dropped: dict[str, Counter[tuple[str, str]]] = {}

    def note_inputs(self, track: str, front_end: FrontEnd | TagIntake, warnings: int) -> None:
        """`note` at the time of the newest odometry, once there is any."""
        if (stamp := front_end.latest_stamp()) is not None:
            odometry, ranges = front_end.odometry_counts(), front_end.range_counts()
            more = {"between": front_end.between_counts(), **front_end.measurements.counts()}
            self.note(stamp, warnings, track, odometry=odometry, ranges=ranges, **more)

    def note(self, stamp: float, warnings: int, track: str = "", /, **counts: Counts) -> None:
        """Take the run's totals so far: of warnings, and of each kind of a track's messages."""
        dropped = Counter(
            {(kind, cause): n for kind, each in counts.items() for cause, n in each.dropped.items()}
        )
        if self._warned is not None:
            self.warnings |= dict.fromkeys(range(self._warned, warnings), stamp)
            for (kind, cause), count in (dropped - self._dropped.get(track, Counter())).items():
                self.drops[kind, cause, int(stamp // self.bin_seconds)] += count
        self._warned, self._dropped[track] = warnings, dropped
        if len(self.drops) > DROP_BINS:
            fine, self.drops, self.bin_seconds = self.drops, Counter(), 2 * self.bin_seconds
            for (kind, cause, index), count in fine.items():
                self.drops[kind, cause, index // 2] += count

    def note_beacons(self, stamp: float, resolved: Mapping[str, bool]) -> None:
        """Take the present state of some beacons."""
        for name, state in resolved.items():
            states = self.states.setdefault(name, [])
            if not states or states[-1][1] != state:
                states.append((stamp, bool(state)))
