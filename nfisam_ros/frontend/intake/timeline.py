"""Readings in the order they arrive go in, and come out in the order they were measured."""

import math
from collections.abc import Callable
from heapq import heapify, heappop, heappush

from nfisam_ros.frontend.intake.clocks import Clocks
from nfisam_ros.frontend.readings import Heard, OdometryReading, RangeReading, Reading
from nfisam_ros.frontend.tally import Cause, Tally, Warnings

PATIENCE = 2.5  # Seconds for which odometry waits for the ranges to catch up.
HORIZON = 30.0  # Seconds by which ranges may run ahead of the odometry.
CAPACITY = 20_000  # Messages of one kind that may wait.
LEAP = 5.0  # Seconds. Odometry stamps that leap further are believed only once others follow.
PROOF_MESSAGES, PROOF_SECONDS = 5, 1.0  # What must follow, since a wrong belief costs the map.

Tallies = Callable[[Heard], Tally]  # Gives the one that counts a reading's kind.


class Sorter:
    """Sorts the odometry and the ranges, among which are all further sensors.

    Odometry is released once neither can still bring anything older.
    """

    def __init__(self, window: float, odometry: Tally, tally: Tallies) -> None:
        self._window, self._odometry_tally, self._tally = window, odometry, tally
        self.odometry: list[tuple[float, int, OdometryReading]] = []
        self.ranges: list[tuple[float, str, str, float, int, Heard]] = []
        self.newest = self.released = -math.inf
        self._second_newest = self._newest_range = -math.inf
        self._arrivals = 0

    def add_odometry(self, time: float, reading: OdometryReading) -> None:
        """Queue odometry, unless its time has passed."""
        if time <= self.released:
            self._odometry_tally.drop(Cause.DUPLICATE if time == self.released else Cause.LATE)
            return
        if self.newest == -math.inf:
            self._drop_ranges_after(time + HORIZON)
        if time != self.newest:
            self._second_newest = max(self._second_newest, min(time, self.newest))
            self.newest = max(self.newest, time)
        self._arrivals += 1
        heappush(self.odometry, (time, self._arrivals, reading))

    def add_range(self, time: float, reading: Heard) -> None:
        """Queue a range, unless its time has passed or is far off."""
        started = self.newest > -math.inf
        if time <= self.released:
            self._tally(reading).drop(Cause.LATE)
        elif started and time > self.newest + HORIZON:
            self._tally(reading).drop(Cause.NO_ODOMETRY)
        elif started and len(self.ranges) >= CAPACITY:
            self._tally(reading).drop(Cause.OVERLOAD)
        else:
            self.note_range(time)
            self._arrivals += 1
            # Ties go by content, so that the order of arrival leaves no trace.
            content = "", "", 0.0
            if isinstance(reading, RangeReading):
                content = reading.beacon, reading.antenna, reading.metres
            heappush(self.ranges, (time, *content, self._arrivals, reading))
            if len(self.ranges) > CAPACITY:
                self._tally(heappop(self.ranges)[-1]).drop(Cause.NO_ODOMETRY)

    def note_range(self, time: float) -> None:
        """The ranges have got so far."""
        if time <= self.newest + HORIZON:
            self._newest_range = max(self._newest_range, time)

    def next_odometry(self, *, wait: bool) -> tuple[float, OdometryReading] | None:
        """The oldest odometry, if it is due or there is no more to `wait` for."""
        # The second newest stamp sets the pace, so that one wrong stamp cannot rush the rest.
        pace = self._second_newest
        due = min(pace, max(self._newest_range, pace - PATIENCE)) - self._window
        queue = self.odometry
        while queue and (queue[0][0] < due or not wait or len(queue) > CAPACITY):
            time, _, reading = heappop(queue)
            if time > self.released:
                self.released = time
                return time, reading
            self._odometry_tally.drop(Cause.DUPLICATE)
        return None

    def ranges_until(self, time: float) -> list[tuple[float, Heard]]:
        """Remove the ranges up to a time."""
        due = []
        while self.ranges and self.ranges[0][0] <= time:
            entry = heappop(self.ranges)
            due.append((entry[0], entry[-1]))
        return due

    def _drop_ranges_after(self, time: float) -> None:
        kept = [entry for entry in self.ranges if entry[0] <= time]
        for entry in (entry for entry in self.ranges if entry[0] > time):
            self._tally(entry[-1]).drop(Cause.NO_ODOMETRY)
        heapify(kept)
        self.ranges = kept


class Timeline:
    """Times the readings for the sorter, and tells a leap in time from one wrong stamp.

    `on_loop(seconds)` is called when time has gone back for good, before the sorter is replaced.
    """

    def __init__(
        self,
        window: float,
        odometry: Tally,
        tally: Tallies,
        warnings: Warnings,
        on_loop: Callable[[float], None],
    ) -> None:
        self._window, self._odometry, self._tally = window, odometry, tally
        self._warnings, self._on_loop = warnings, on_loop
        self.sorter = Sorter(window, odometry, tally)
        self.latest: OdometryReading | None = None
        self._clocks = Clocks(warnings)
        self._held: list[Reading] = []  # Everything since a doubtful leap.
        self._leap: list[float] = []  # The times of the odometry among them.

    def waiting_odometry(self) -> int:
        """How many messages are held."""
        return len(self.sorter.odometry) + len(self._leap)

    def add_range(self, reading: Heard) -> None:
        """Take a range."""
        if self._leap:
            self._hold(reading)
        elif (time := self._clocks.range_time(reading)) is None:
            self._tally(reading).drop(Cause.BAD_STAMP)
        else:
            self.sorter.add_range(time, reading)

    def add_odometry(self, reading: OdometryReading) -> None:
        """Take an odometry message."""
        time = self._clocks.odometry_time(reading)
        if time is None:
            self._odometry.drop(Cause.BAD_STAMP)
            return
        if self.latest is None or abs(time - self.sorter.newest) <= LEAP:
            if self._leap:
                self._dismiss_leap()
            self._accept(time, reading)
            return
        if self._leap and not self._continues_leap(time):
            self._dismiss_leap()
        self._leap.append(time)
        if self._leap_is_certain():
            self._held.append(reading)
            self._believe_leap()
        else:
            self._hold(reading)

    def flush(self) -> None:
        """Decide on a doubtful leap now. A few messages are enough for one that goes forwards."""
        if len(self._leap) > 1 and self._leap[0] > self.sorter.newest:
            self._believe_leap()
        else:
            self._dismiss_leap()

    def _dismiss_leap(self) -> None:
        """Drop the odometry of a leap that nothing followed, and pass on the ranges behind it."""
        held, times = self._held, self._leap
        self._held, self._leap = [], []
        for time in times:
            self._odometry.drop(Cause.LATE if time < self.sorter.newest else Cause.BAD_STAMP)
        for reading in held:
            if not isinstance(reading, OdometryReading):
                self.add_range(reading)

    def _accept(self, time: float, reading: OdometryReading) -> None:
        if time > self.sorter.newest:
            self._clocks.follow(time, reading)
            self.latest = reading
        self.sorter.add_odometry(time, reading)

    def _hold(self, reading: Reading) -> None:
        self._held.append(reading)
        if len(self._held) > CAPACITY:
            self._dismiss_leap()

    def _continues_leap(self, time: float) -> bool:
        last, newest = self._leap[-1], self.sorter.newest
        if last > newest:
            return time > max(newest, last - LEAP)
        # A replay runs forwards. Stragglers come in any order.
        return -PROOF_SECONDS < time - last < LEAP

    def _leap_is_certain(self) -> bool:
        return len(self._leap) >= PROOF_MESSAGES and self._leap[-1] - self._leap[0] >= PROOF_SECONDS

    def _believe_leap(self) -> None:
        held, times = self._held, self._leap
        self._held, self._leap = [], []
        if times[0] < self.sorter.newest:
            self._on_loop(self.sorter.newest - times[0])
            self.sorter = Sorter(self._window, self._odometry, self._tally)
            self._clocks = Clocks(self._warnings)
        remaining = iter(times)
        for reading in held:
            if not isinstance(reading, OdometryReading):
                self.add_range(reading)
            else:
                self._accept(next(remaining), reading)
