"""Keeps time running forwards when a clock is set back, as when it is synchronised."""

import math
from collections.abc import Callable
from itertools import pairwise
from statistics import median

from nfisam_ros.frontend.intake.jumps import SURGE
from nfisam_ros.frontend.intake.odometry import wrap
from nfisam_ros.frontend.intake.timeline import CAPACITY, PROOF_MESSAGES, PROOF_SECONDS
from nfisam_ros.frontend.readings import OdometryReading, Reading

LEAST_STEP = 0.5  # Seconds. A shorter step back is disorder, which the front end sorts.
SAME_START = 1.0  # Seconds by which two rounds of a bag may differ in their first message.
LATE_START = 60.0  # Seconds of a bag's first round that may have passed before anyone listened.
NEAR_METRES, NEAR_TURN = 0.3, 0.3  # What the pose may change by in a step, beside the motion.


def _time(reading: Reading) -> float:
    return reading.stamp or reading.received or 0.0


def _is_usable(reading: OdometryReading) -> bool:
    return math.isfinite(sum(reading[:4])) and bool(_time(reading))


class ClockSteps:
    """Passes readings on in their order, with the steps so far added to their times.

    Time goes back when a clock is set and when a bag loops, but only a loop goes back to where the
    readings began. A loop is passed on as it is, for the front end to start afresh.
    Readings are held for about a second while it is not known which of the two it is.
    """

    def __init__(self, warn: Callable[[str], None]) -> None:
        self.shift = 0.0
        self._earlier_shift = 0.0
        self._now = 0.0  # The shifted stamp of the odometry that was last passed on.
        self._warn = warn
        self._first: OdometryReading | None = None
        self._last: OdometryReading | None = None  # The newest, on its own clock.
        self._leap = math.inf, -math.inf  # From and to where time last leapt forwards.
        self._held: list[Reading] = []
        self._run: list[OdometryReading] = []  # The odometry among those held.

    def add(self, reading: Reading) -> list[Reading]:
        """The readings that can go on now."""
        if not isinstance(reading, OdometryReading) or not _is_usable(reading):
            self._held.append(reading)
            return [] if self._run and len(self._held) < CAPACITY else self.flush()
        released = self.flush() if self._run and not self._continues_run(reading) else []
        self._held.append(reading)
        if not (self._run or self._goes_back(reading)):
            self._follow(reading)
            return released + self.flush()
        run = self._run
        run.append(reading)
        if len(run) < PROOF_MESSAGES or _time(reading) - _time(run[0]) < PROOF_SECONDS:
            return released
        self._decide()
        return released + self.flush()

    def flush(self) -> list[Reading]:
        """All that is held. Odometry that went back with too little behind it was merely late."""
        held, self._held, self._run = self._held, [], []
        return [self._shifted(reading) for reading in held] if self.shift else held

    def _goes_back(self, reading: OdometryReading) -> bool:
        if self._last is None or _time(reading) >= _time(self._last) - LEAST_STEP:
            return False
        # After a few stamps from the future, time merely returns to where it was.
        start, end = self._leap
        if _time(reading) >= start and _time(self._last) - end < PROOF_SECONDS:
            self._last, self._leap = reading, (math.inf, -math.inf)
            return False
        return True

    def _follow(self, reading: OdometryReading) -> None:
        if self._last is None:
            self._first = self._last = reading
        elif _time(reading) > _time(self._last):
            if _time(reading) - _time(self._last) > LEAST_STEP:
                self._leap = _time(self._last), _time(reading)
            self._last = reading

    def _continues_run(self, reading: OdometryReading) -> bool:
        """A message of the old time, among stragglers, leaps forwards by about as much again."""
        assert self._last is not None
        back = _time(self._last) - _time(self._run[0])
        return abs(_time(reading) - _time(self._run[-1])) < back / 2

    def _decide(self) -> None:
        first, last, run = self._first, self._last, self._run
        assert first is not None and last is not None
        early, heard = _time(first) - _time(run[0]), _time(last) - _time(first)
        repeats = abs(early) < SAME_START and _leads_to(first, run)
        begins = -SAME_START < early < min(heard, LATE_START) and not _leads_to(last, run)
        if not (repeats or begins):
            period = max(median(_time(b) - _time(a) for a, b in pairwise(run)), 1e-3)
            step = _time(last) + period - _time(run[0])
            self._now = last.stamp + self.shift
            self._earlier_shift, self.shift = self.shift, self.shift + step
            self._warn(f"the clock was set back by {step:.1f} s; the map stays")
        else:
            self._first = run[0]
        self._last, self._leap = run[-1], (math.inf, -math.inf)

    def _shifted(self, reading: Reading) -> Reading:
        assert self._last is not None
        if not self._last.stamp:  # The front end goes by the receive times.
            received = reading.received and reading.received + self.shift
            return reading._replace(received=received)
        shift = self.shift
        if not isinstance(reading, OdometryReading):
            # It may be from before the step, or from a computer whose clock was not set.
            behind = self._now - reading.stamp
            shift = min((shift, self._earlier_shift, 0.0), key=lambda each: abs(behind - each))
        elif _is_usable(reading):
            self._now = reading.stamp + shift
        return reading._replace(stamp=reading.stamp and reading.stamp + shift)


def _leads_to(reading: OdometryReading, run: list[OdometryReading]) -> bool:
    """Whether the run starts as near to this pose as its own poses are to each other."""
    steps = list(pairwise([reading, *run]))
    metres = [math.hypot(b.x - a.x, b.y - a.y) for a, b in steps]
    turns = [abs(wrap(b.yaw - a.yaw)) for a, b in steps]
    near = metres[0] < NEAR_METRES + SURGE * median(metres[1:])
    return near and turns[0] < NEAR_TURN + SURGE * median(turns[1:])
