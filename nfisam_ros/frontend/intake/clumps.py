"""Spreads out stamps that come in clumps, as when a driver stamps a whole buffer on arrival."""

import math
from collections import Counter
from collections.abc import Hashable

from nfisam_ros.frontend.tally import Warnings

_PAUSE, _LONGEST_PAUSE = 0.15, 5.0  # Seconds. After a shorter one, no stamp is far off.
_DENSE = 0.2  # A clump lasts less than this share of the pause after it.
_REPEATS = 3  # How often one source must come in a clump. Several beacons at one stamp are usual.
_CLUMPS = 2  # In a row. One alone is a hold-up in transport.
_MEMORY = 0.9  # From one clump to the next.


class Clumps:
    """For one stream. Each message of a clump gets an even share of the pause before it.

    A radio may truly measure in bursts. Then its values change between them and not within.
    """

    def __init__(self, noun: str, warnings: Warnings) -> None:
        self._noun, self._warnings, self._has_warned = noun, warnings, False
        self._first = self._last = self._before = math.nan  # Its stamps, and the last clump's end.
        self._sources: Counter[Hashable] = Counter()
        self._firsts: dict[Hashable, float] = {}  # Each source's values, in this clump.
        self._lasts: dict[Hashable, float] = {}
        self._earlier: dict[Hashable, float] = {}  # And its last, in the one before.
        self._size = self._in_a_row = 0
        self._within = 0.0  # By how much values have changed more within clumps than between.

    def spread(self, stamp: float, value: float, source: Hashable = None) -> float:
        """The stamp that a message should have."""
        if not 0 <= stamp - self._last < _PAUSE or stamp - self._first > 2 * _PAUSE:
            self._begin(stamp)
        self._last, self._lasts[source] = stamp, value
        self._firsts.setdefault(source, value)
        self._sources[source] += 1
        if self._in_a_row < _CLUMPS or not self._within > 0:
            return stamp
        count, pause = self._sources.total(), self._first - self._before
        if not _PAUSE <= pause < _LONGEST_PAUSE or count > self._size:
            return stamp
        if not self._has_warned:
            self._has_warned = True
            self._warnings.add(
                f"the {self._noun}' stamps come in clumps, {pause:.1f} s apart, and are spread "
                "out; have the driver stamp each when it is measured"
            )
        return self._before + pause * count / self._size

    def _begin(self, stamp: float) -> None:
        is_dense = self._last - self._first < _DENSE * (stamp - self._last)
        if is_clump := is_dense and max(self._sources.values()) >= _REPEATS:
            changes = [
                (abs(self._lasts[source] - first), abs(first - self._earlier[source]))
                for source, first in self._firsts.items()
                if source in self._earlier
            ]
            votes = sum(
                int(within > between) - int(within < between) for within, between in changes
            )
            self._within = _MEMORY * self._within + votes
        self._in_a_row, self._size = (self._in_a_row + 1) * is_clump, self._sources.total()
        self._before, self._first, self._sources = self._last, stamp, Counter()
        self._earlier, self._firsts, self._lasts = self._lasts, {}, {}
