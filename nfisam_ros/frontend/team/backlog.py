"""What a track sends late, as after its link has dropped, and how far its clock is off."""

import math
from collections import deque

from nfisam_ros.frontend.intake.clocks import SKEW
from nfisam_ros.frontend.intake.timeline import CAPACITY
from nfisam_ros.frontend.readings import ODOMETRY, Reading

LATE = 120.0  # Seconds for which late readings still count.
_SETTLING = 1.0  # Seconds for which the other topics may still be catching up.


class Backlog:
    """Topics catch up one by one, so readings are held while any is late, and then sorted.

    The `lead` is that of its stamps over their arrival, for the quickest odometry of late.
    """

    def __init__(self) -> None:
        self._leads: deque[tuple[float, float]] = deque()  # Arrivals, with falling leads.
        self._held: list[Reading] = []
        self.heard = self._late = self._since = -math.inf  # Times of arrival.

    @property
    def lead(self) -> float:
        return self._leads[0][1] if self._leads else math.nan

    def add(self, reading: Reading) -> list[Reading]:
        """The readings that may go on."""
        if not (reading.stamp and (now := reading.received) and math.isfinite(now + reading.stamp)):
            return [reading]
        is_back, self.heard = now - self.heard > SKEW, now
        if (is_back or self._held) and SKEW < self.lead - (reading.stamp - now) < LATE:
            self._late, self._since = now, self._since if self._held else now
        if reading.kind == ODOMETRY:
            self._note(now, reading.stamp - now)
        self._held.append(reading)
        is_catching_up = now - self._late < _SETTLING and now - self._since < 10 * _SETTLING
        return [] if is_catching_up and len(self._held) < CAPACITY else self.flush()

    def flush(self) -> list[Reading]:
        held, self._held = self._held, []
        return sorted(held, key=lambda reading: reading.stamp)

    def _note(self, now: float, lead: float) -> None:
        leads = self._leads
        while leads and leads[-1][1] <= lead:
            leads.pop()
        leads.append((now, lead))
        while abs(now - leads[0][0]) > 2 * LATE:
            leads.popleft()
