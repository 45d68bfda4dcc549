"""Which ranges between other radios join two beacons, and not another robot."""

import math
from collections.abc import Collection, Iterable

from nfisam_ros.frontend.batch import BeaconRange


class Links:
    """An id is a beacon's if the robot hears it, if it is known, or if the input says so.

    One that is only said to be a beacon is taken for a robot once half of its pairs have changed.
    """

    def __init__(self) -> None:
        self._ranges: dict[tuple[str, str], BeaconRange] = {}
        self._waiting: dict[tuple[str, str], BeaconRange] = {}
        self._heard: set[str] = set()
        self._stated: set[str] = set()
        self._pairs: dict[str, dict[tuple[str, str], bool]] = {}  # Whether each ever changed.

    def hear(self, beacons: Iterable[str]) -> None:
        """The robot has ranged to these."""
        self._heard.update(beacons)

    def add(self, ranges: Iterable[BeaconRange], known: Collection[str]) -> list[str]:
        """Take the front end's news. Returns the ids that have turned out to be no beacon's."""
        unknown = []
        for each in ranges:
            changed = math.isnan(each.metres)
            for end in each.ends:
                pairs = self._pairs.setdefault(end, {})
                pairs[each.ends] = changed or pairs.get(each.ends, False)
            if changed:
                self._drop(each.ends)
                unknown += [e for e in each.ends if e not in self._heard and e not in known]
            else:
                self._ranges[each.ends] = self._waiting[each.ends] = each
                self._stated.update(each.stated)
        return [name for name in unknown if self._moves(name)]

    def take(self, known: Collection[str]) -> list[BeaconRange]:
        """Those that the present segment may use, and has not been given."""

        def is_beacon(name: str) -> bool:
            stated = name in self._stated and not self._moves(name)
            return name in known or name in self._heard or stated

        found = [each for each in self._waiting.values() if all(map(is_beacon, each.ends))]
        for each in found:
            del self._waiting[each.ends]
        return found

    def offer_again(self, placed: Collection[str]) -> None:
        """A new segment starts from a map, which holds the ranges between its `placed` beacons."""
        self._waiting = {
            ends: each
            for ends, each in self._ranges.items()
            if ends in self._waiting or not all(end in placed for end in ends)
        }

    def forget(self, beacon: str) -> None:
        """Drop a beacon's ranges."""
        self._heard.discard(beacon)
        for ends in [ends for ends in self._ranges if beacon in ends]:
            self._drop(ends)

    def _moves(self, name: str) -> bool:
        return 2 * sum(self._pairs[name].values()) >= len(self._pairs[name])

    def _drop(self, ends: tuple[str, str]) -> None:
        self._ranges.pop(ends, None)
        self._waiting.pop(ends, None)
