"""Bodies, and the choice of their ranges."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.affine.smoother import Smoother
from nfisam_ros.core.ambiguous.scene import choose_anchor
from nfisam_ros.core.compiled import kernel
from nfisam_ros.core.factors import AmbiguousRange, Range
from nfisam_ros.core.geometry import Array, Indices
from nfisam_ros.core.results import Mode
from nfisam_ros.core.variables import Point

_LATEST = 12  # Ranges.


@dataclass
class Body:
    """A rigid set of beacons with the ranges that are known to be theirs."""

    points: Mapping[Point, Array]  # After `pivoted`, the first is the pivot and lies at (0, 0).
    ranges: Sequence[Range]
    prior: Mode | None = None  # Of the pivot.
    tolerances: Mapping[Point, float] = field(default_factory=dict)
    spins: bool = False  # Whether it is a map, whose heading matters, and not one beacon.

    def pivoted(self) -> "Body":
        """Only the points that have ranges, about the one that was heard most of late."""
        if not self.ranges:
            return self
        pivot = Counter(r.beacon for r in self.ranges[-_LATEST:]).most_common(1)[0][0]
        heard = list(dict.fromkeys([pivot, *(r.beacon for r in self.ranges)]))
        return replace(self, points={p: self.points[p] - self.points[heard[0]] for p in heard})

    @property
    def anchor(self) -> int:
        """The number of the range that bearings are measured from."""
        pivot = next(iter(self.points))
        own = [i for i, factor in enumerate(self.ranges) if factor.beacon == pivot]
        if self.spins:
            own = own[-3:]  # A map is sought for the sake of the newest pose, so stay near that.
        rows = [(r.metres, r.sigma, r.heights[0]) for r in (self.ranges[i] for i in own)]
        return own[choose_anchor(np.array(rows))]


def antennas(smoother: Smoother, ranges: Sequence[AmbiguousRange]) -> Array:
    """Where the ranges were measured, by the current estimate."""
    poses = smoother.state.values(r.pose for r in ranges).reshape(-1, 3)
    return se2.transform(poses, np.array([r.antenna for r in ranges]).reshape(-1, 2))


def thin(smoother: Smoother, ranges: Sequence[Range], count: int) -> list[Range]:
    """At most `count` of the ranges, from places that lie far apart."""
    if len(ranges) <= count:
        return list(ranges)
    number: dict[Point, int] = {}
    places = antennas(smoother, ranges)
    # Ranges to different beacons complement each other, even from one place.
    places[:, 0] += [1e6 * number.setdefault(r.beacon, len(number)) for r in ranges]
    return [ranges[i] for i in spread(places, count)]


@kernel
def spread(places: Array, count: int) -> Indices:
    """The indices, in order, of at most `count` places that lie far apart, the last included."""
    n = len(places)
    gap = np.full(n, np.inf)
    chosen = np.zeros(n, np.bool_)
    at = n - 1
    for _ in range(min(count, n)):
        chosen[at] = True
        x, y = places[at, 0], places[at, 1]
        widest = -1.0
        for i in range(n):
            gap[i] = min(gap[i], (places[i, 0] - x) ** 2 + (places[i, 1] - y) ** 2)
            if not chosen[i] and gap[i] > widest:
                at, widest = i, gap[i]
    return np.nonzero(chosen)[0]
