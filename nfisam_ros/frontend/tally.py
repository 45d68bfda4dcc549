"""What became of each message, and warnings at a limited rate."""

from collections import deque
from enum import Enum

from nfisam_ros.frontend.snapshot import Counts

MAX_UNREAD_WARNINGS = 100  # It bounds the memory of a program that never reads them.
NEVER = 10**18  # The first count to warn of, for a cause that is no fault.


class Cause(Enum):
    """Why a message is dropped: the name in reports, advice, and the count that first warns."""

    INVALID = "invalid", "a range is not a positive number", 1
    INVALID_POSE = "invalid", "the position is not finite or the quaternion is unusable", 1
    LIMITS = "outside limits", "a range is outside the message's own min_range and max_range", 1
    TOO_LONG = "too long", "longer than range_limit; if they are millimetres, set range_unit", 1
    BAD_ID = "bad id", "a beacon's id is unprintable or over the limit of 64 characters", 1
    BAD_STAMP = "bad stamp", "the stamp does not fit the messages around it", 1
    LATE = "late", "they came too late to be sorted in; raise reorder_window", 1
    DUPLICATE = "duplicate", "the same message came twice", 1
    GLITCH = "glitch", "one pose lay far from those around it; check for a second publisher", 1
    HOP = "jump", "one step was far longer than those around it, and is left out of the motion", 1
    NO_ODOMETRY = "no odometry", "no odometry covers their stamps; check its topic and clock", 10
    STALE = "stale", "the driver repeats an old range while the robot moves", 1
    STILL = "standing still", "more ranges from one place would only add false certainty", NEVER
    OVERLOAD = "overload", "ranges come faster than range_rate_limit and are thinned", 1
    NEW_ID = "new id", "many new ids came, so each must be heard repeatedly; check the id field", 1
    BEACON_LIMIT = "beacon limit", "there are more beacons than beacon_limit", 1
    NOT_IN_MAP = "beacon not in the map", "localize_only, and a team's tags, map no new beacon", 1
    MISFIT = "beacon does not fit", "localize_only moves no beacon", NEVER
    NO_DATUM = "no datum", "the map is not geodetic; set datum to the place of its origin", 1
    UNCONFIRMED = "unconfirmed", "the origin waits for fixes in a row that agree", 20
    NOT_PLACED = "beacon not placed", "they only count for beacons that are resolved or known", 100
    OTHER_FRAME = (
        "other frame",
        "the map was made without fixes, and a tag, a team or localize_only keeps it so",
        1,
    )
    PAPER = "mode paper", "that mode takes odometry and ranges alone; use mode auto", 1
    DIMENSIONS = "other dimensions", "one robot is planar and one in 3D; set dimensions to 3d", 100
    MOVING = "moving target", "only robots measure each other; give no beacon a track's name", 1
    NOT_A_TAGS = "not used by a tag", "", 1
    NO_MAP = "no map yet", "a tag waits until beacons are resolved or known", 1000
    NO_PAIR = "no pair", "a range from a beacon must name another one", 1
    NO_ID = "no id and no known beacon", "check frame_id, range_id_field or the beacon column", 1

    def __init__(self, label: str, advice: str, first_warning: int) -> None:
        self.label, self.advice, self.first_warning = label, advice, first_warning


class Warnings:
    """Lines for the user. They are limited by count, since the clocks may be what is broken."""

    def __init__(self) -> None:
        self._unread: deque[str] = deque(maxlen=MAX_UNREAD_WARNINGS)
        self._counts: dict[str, int] = {}
        self._next: dict[str, int] = {}

    def due(self, topic: str, count: int = 1, *, first: int = 1, free: int = 1) -> bool:
        """Count occurrences. True from the `first` up to `free`, then at each tenfold count."""
        total = self._counts[topic] = self._counts.get(topic, 0) + count
        if total < self._next.get(topic, first):
            return False
        self._next[topic] = total + 1 if total < free else 10 * total
        return True

    def is_second(self, topic: str) -> bool:
        """Count occurrences, for a warning that is given once and not for a single one."""
        self._counts[topic] = self._counts.get(topic, 0) + 1
        return self._counts[topic] == 2

    def add(self, line: str) -> None:
        """Queue a line."""
        self._unread.append(line)

    def take(self) -> list[str]:
        """The lines since the last call."""
        lines = list(self._unread)
        self._unread.clear()
        return lines


class Tally:
    """The counts of one kind of message."""

    def __init__(self, noun: str, warnings: Warnings) -> None:
        self.received = self.used = 0
        self._noun, self._warnings = noun, warnings
        self._dropped: dict[str, int] = {}

    def drop(self, cause: Cause) -> None:
        """Count one message that was refused."""
        self.drop_as(cause.label, 1, cause.advice, cause.first_warning)

    def settle(self, cause: Cause | None) -> None:
        """Count one message as used, or as refused."""
        if cause:
            self.drop(cause)
        else:
            self.used += 1

    def drop_as(self, label: str, count: int, advice: str = "", first_warning: int = 1) -> None:
        """Count dropped messages under any name."""
        if count <= 0:
            return
        total = self._dropped[label] = self._dropped.get(label, 0) + count
        if self._warnings.due(self._noun + label, count, first=first_warning):
            line = f"{self._noun} dropped as '{label}': {total} so far"
            self._warnings.add(f"{line} ({advice})" if advice else line)

    @property
    def undecided(self) -> int:
        """How many are neither used nor dropped."""
        return self.received - self.used - sum(self._dropped.values())

    def counts(self, waiting: int) -> Counts:
        """A copy of the counts, given how many messages are still in the buffers."""
        return Counts(self.received, self.used, waiting, dict(self._dropped))
