"""The time between the readings of a link, which tells how far their errors are alike."""

import math
from collections.abc import Hashable

_LEAST = 1e-3  # Seconds.


class Gaps:
    def __init__(self) -> None:
        self._latest: dict[Hashable, float] = {}

    def note(self, link: Hashable, stamp: float) -> float:
        """Take a reading, and return the seconds since the link's last."""
        last, self._latest[link] = self._latest.get(link, -math.inf), stamp
        return max(stamp - last, _LEAST)
