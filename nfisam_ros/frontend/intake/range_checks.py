"""Checks of ranges that need no map."""

import math
from collections import deque
from dataclasses import dataclass

from nfisam_ros.frontend.intake.flood import Roster, Throttle
from nfisam_ros.frontend.readings import UNKNOWN_VARIANCE, Place, RangeReading
from nfisam_ros.frontend.tally import Cause, Warnings
from nfisam_ros.settings.frontend import FrontEndSettings

ID_LENGTH = 64  # Characters. A longer id is a corrupt message, and no name.
ANTENNAS = 16  # Histories kept for each beacon.
PLACE_METRES, PLACE_RANGES = 0.05, 8  # How many ranges a beacon may give from one place.
PLACES = 6  # Recent places that are remembered.
UNNAMED_BEACONS = 4  # Ranges with no id get as many as this number of beacons would.
LEAST_CHANGE = 0.05  # Metres. No radio is taken to be finer than this.
WILD_METRES, WILD_RANGE = 5.0, 50.0  # Long ranges that hop this far are not in metres.
# Within both of these, the odometry drifts by far less than a range.
SPAN_RANGES, SPAN_SECONDS = 200, 60.0
LEAST_SIGMA = 1e-3  # Metres. No radio is finer.
MEMORY = 0.9  # What is usual for a beacon comes from about its last ten ranges.
# The unit is doubted once this share of about so many ranges is odd. Outliers stay far below it.
ODD_SHARE, ODD_RANGES = 0.6, 30


def check_message(reading: RangeReading, limit: float) -> Cause | None:
    """Why a range is unusable on its face, if it is."""
    metres = reading.metres
    if not 0 < metres < math.inf:
        return Cause.INVALID
    if reading.max_range > reading.min_range and not (
        reading.min_range <= metres <= reading.max_range
    ):
        return Cause.LIMITS
    if metres > limit:
        return Cause.TOO_LONG
    return Cause.BAD_ID if is_bad_id(reading.beacon) or is_bad_id(reading.source) else None


def is_bad_id(name: str) -> bool:
    return len(name) > ID_LENGTH or not name.isprintable()


def own_sigma(reading: RangeReading) -> float | None:
    """The message's own sigma, if its variance means anything."""
    if 0 < reading.variance < UNKNOWN_VARIANCE:
        return max(math.sqrt(reading.variance), LEAST_SIGMA)
    return None


@dataclass(slots=True)
class _Place:
    centre: Place
    ranges: int = 1


class _History:
    """The recent ranges between one beacon and one antenna."""

    def __init__(self) -> None:
        self.stamp = self.metres = math.nan
        self.first_heard = (0.0, 0.0, 0.0)  # Where `metres` was first read.
        self._repeats, self._stale = 0, False
        self._usual_repeats, self._usual_change = 0.3, 2 * LEAST_CHANGE
        self._places: deque[_Place] = deque(maxlen=PLACES)
        self._new_places = self._keyframe = 0
        self._count, self._earlier = 0, (self.first_heard, 0.0, -math.inf)

    def is_too_short(self, metres: float, at: Place) -> bool:
        """Whether this range and an earlier one together span under half the way between them."""
        if self._count % SPAN_RANGES == 0 or abs(self.stamp - self._earlier[2]) > SPAN_SECONDS:
            self._earlier = at, metres, self.stamp
        self._count += 1
        place, earlier, _ = self._earlier
        return math.dist(at, place) > 2 * (metres + earlier)

    def is_stale(self, metres: float, at: Place) -> bool:
        """Whether a value has stayed for longer than both rounding and the motion explain."""
        if metres == self.metres:
            self._repeats += 1
            moved = math.dist(at, self.first_heard)
            self._stale = self._stale or (
                self._repeats > 1 + 10 * self._usual_repeats
                and moved > 3 * max(self._usual_change, LEAST_CHANGE)
            )
            return self._stale
        if not self._stale and not math.isnan(self.metres):
            # Both are clipped, so that an outlier or a long stop teaches little.
            change = min(abs(metres - self.metres), 3 * max(self._usual_change, LEAST_CHANGE))
            repeats = min(self._repeats, 1 + 3 * self._usual_repeats)
            self._usual_change += (1 - MEMORY) * (change - self._usual_change)
            self._usual_repeats += (1 - MEMORY) * (repeats - self._usual_repeats)
        self.metres, self.first_heard, self._repeats, self._stale = metres, at, 0, False
        return False

    def has_room(self, at: Place, keyframe: int, quota: int) -> bool:
        """Whether this place may give another range."""
        if keyframe != self._keyframe:
            self._keyframe, self._new_places = keyframe, 0
        # Places widen until the next keyframe, so that jitter cannot keep making new ones.
        radius = PLACE_METRES * (1 + self._new_places / 10)
        for place in self._places:
            if math.dist(at, place.centre) <= radius:
                place.ranges += 1
                return place.ranges <= quota
        self._places.appendleft(_Place(at))
        self._new_places += 1
        return True


class RangeChecks:
    """Judges ranges, in time order, by those before them and by the antenna's motion."""

    def __init__(self, settings: FrontEndSettings, warnings: Warnings) -> None:
        self._warnings = warnings
        self._roster = Roster(settings.beacon_limit)
        self._throttle = Throttle(settings.range_rate_limit)
        self._histories: dict[str, dict[str, _History]] = {}
        self._wild_share = self._short_share = 0.0

    def check(
        self, time: float, reading: RangeReading, antenna: str, at: Place, keyframe: int
    ) -> Cause | None:
        """Why a range that the antenna measured `at` a place is dropped, if it is."""
        beacon, metres = reading.beacon, reading.metres
        if beacon and (cause := self._roster.check(beacon)):
            return cause
        history = self._history(beacon, antenna)
        stamp = reading.stamp or time
        if stamp == history.stamp and metres == history.metres:
            return Cause.DUPLICATE
        history.stamp = stamp
        if beacon:
            self._check_unit(history, metres, at)
        if history.is_stale(metres, at):
            return Cause.STALE
        if not self._throttle.allows(time, beacon):
            return Cause.OVERLOAD
        if not history.has_room(at, keyframe, PLACE_RANGES * (1 if beacon else UNNAMED_BEACONS)):
            return Cause.STILL
        return None

    def forget(self, beacon: str) -> None:
        """Treat a beacon as never heard."""
        self._roster.forget(beacon)
        self._throttle.forget(beacon)
        self._histories.pop(beacon, None)

    def forget_places(self) -> None:
        """Start the histories again, because the robot may be anywhere."""
        self._histories.clear()

    def _history(self, beacon: str, antenna: str) -> _History:
        histories = self._histories.setdefault(beacon, {})
        if antenna not in histories:
            if len(histories) >= ANTENNAS:
                histories.popitem()
            histories[antenna] = _History()
        return histories[antenna]

    def _check_unit(self, history: _History, metres: float, at: Place) -> None:
        self._short_share += (history.is_too_short(metres, at) - self._short_share) / ODD_RANGES
        if self._short_share > ODD_SHARE and self._warnings.due("short"):
            self._warnings.add(
                f"the robot moves further than ranges of about {metres:.2g} m allow; "
                "check range_unit and the odometry's scale"
            )
        change = abs(metres - history.metres)
        if not change > 0:
            return
        moved = math.dist(at, history.first_heard)
        wild = min(metres, history.metres) > WILD_RANGE and change > WILD_METRES + 3 * moved
        self._wild_share += (wild - self._wild_share) / ODD_RANGES
        if self._wild_share > ODD_SHARE and self._warnings.due("unit"):
            self._warnings.add(
                f"ranges of about {metres:.0f} m change far more than the robot moves; "
                "if they are millimetres or centimetres, set range_unit"
            )
