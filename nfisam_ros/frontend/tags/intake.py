"""A tag's readings, checked, timed and cut into batches. Its smoother sorts late ones in itself."""

import math

from nfisam_ros.core.tags.tracker import LAG
from nfisam_ros.frontend.intake.antennas import Antennas
from nfisam_ros.frontend.intake.clocks import LAST_TIME
from nfisam_ros.frontend.intake.counted import Counted
from nfisam_ros.frontend.intake.range_checks import RangeChecks
from nfisam_ros.frontend.intake.timeline import LEAP, PROOF_MESSAGES
from nfisam_ros.frontend.maps.site import Site
from nfisam_ros.frontend.readings import (
    BETWEEN,
    RANGES,
    Heard,
    OdometryReading,
    Place,
    RangeReading,
    Reading,
)
from nfisam_ros.frontend.tally import Cause, Warnings
from nfisam_ros.settings import Settings

Timed = tuple[float, Heard]


class TagIntake(Counted):
    """The batches depend on the readings alone. An empty one says that time has jumped back."""

    def __init__(self, settings: Settings, site: Site | None) -> None:
        self._settings, self.warnings = settings, Warnings()
        super().__init__(settings, self.warnings, site)
        self._antennas, self._checks = Antennas(settings), RangeChecks(settings, self.warnings)
        self._batches: list[list[Timed]] = []
        self._pending: list[Timed] = []
        self._leap: list[Timed] = []  # Readings whose stamps are believed only once others follow.
        self._newest, self._due = math.nan, -math.inf
        self._epoch = math.nan, 0, 0  # The latest stamp, its readings so far, and the last one's.
        self.place: Place = (0.0, 0.0, 0.0)  # The tag's latest estimate, which tells a stale range.

    def add(self, reading: Reading) -> None:
        """Take one reading, in the order of arrival."""
        if isinstance(reading, OdometryReading) or reading.kind == BETWEEN:
            self.refuse(reading, Cause.NOT_A_TAGS)
        elif (heard := self.checked(reading)) and heard.kind == RANGES and not heard.ids:
            self._ranges.drop(Cause.NO_ID)
        elif heard:
            self._time(heard)

    def take(self, *, flush: bool = False) -> list[list[Timed]]:
        """The batches since the last call, and with `flush` all that is pending."""
        if flush:
            self._dismiss_leap()
            self._close()
        batches, self._batches = self._batches, []
        return batches

    def forget(self, beacon: str) -> None:
        """Treat a beacon as never heard."""
        self._checks.forget(beacon)

    def latest_stamp(self) -> float | None:
        return None if math.isnan(self._newest) else self._newest

    def _time(self, reading: Heard) -> None:
        time = reading.stamp if reading.stamp or reading.received is None else reading.received
        if not abs(time) < LAST_TIME:
            self.tally(reading).drop(Cause.BAD_STAMP)
        elif not abs(time - self._newest) > LEAP:
            self._dismiss_leap()
            self._accept(time, reading)
        else:
            if self._leap and abs(time - self._leap[-1][0]) > LEAP and time < self._leap[-1][0]:
                self._dismiss_leap()
            self._leap.append((time, reading))
            if len(self._leap) >= PROOF_MESSAGES:
                self._believe_leap()

    def _dismiss_leap(self) -> None:
        leap, self._leap = self._leap, []
        for time, reading in leap:
            self.tally(reading).drop(Cause.LATE if time < self._newest else Cause.BAD_STAMP)

    def _believe_leap(self) -> None:
        leap, self._leap = self._leap, []
        self._close()
        if (back := self._newest - leap[0][0]) > 0:
            self._batches.append([])
            self._checks = RangeChecks(self._settings, self.warnings)
            if self.warnings.due("loop", free=20):
                self.warnings.add(f"time jumped back by {back:.1f} s; the map stays")
        self._newest, self._due = math.nan, -math.inf
        for time, reading in leap:
            self._accept(time, reading)

    def _accept(self, time: float, reading: Heard) -> None:
        if time < self._newest - LAG:
            self.tally(reading).drop(Cause.LATE)
            return
        self._newest = time if math.isnan(self._newest) else max(self._newest, time)
        if isinstance(reading, RangeReading):
            name, mount = self._antennas.find(reading)
            cause = self._checks.check(self._newest, reading, name, self.place, 0)
            if cause not in (None, Cause.STILL):  # The solver itself counts a stop but once.
                self._ranges.drop(cause)
                return
            reading = reading._replace(antenna=name, mount=mount)
        elif not self.measurements.admits(self._newest, reading):
            return
        stamp, count, usual = self._epoch
        if time != stamp:
            self._close_if_due()
            count, usual = 0, count
        self._pending.append((time, reading))
        self._epoch = time, count + 1, usual
        if count + 1 >= usual:  # One message may hold the ranges to all beacons.
            self._close_if_due()

    def _close_if_due(self) -> None:
        if self._pending and (time := self._pending[-1][0]) >= self._due:
            self._due = time + 0.9 / self._settings.tag_rate  # A sensor at that very rate jitters.
            self._close()

    def _close(self) -> None:
        if self._pending:
            self._batches.append(self._pending)
            self._pending = []
