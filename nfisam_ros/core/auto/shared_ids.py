"""Names an id that two beacons share. No estimate changes, since its ranges fit neither alone."""

from collections.abc import Mapping, Sequence
from itertools import compress

import numpy as np

from nfisam_ros.core.auto.alternatives import Alternatives
from nfisam_ros.core.auto.linearized import LinearizedGraph
from nfisam_ros.core.auto.subgraph import SEARCHED
from nfisam_ros.core.factors import Factor
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.hypotheses.base import AGREEING, MISFIT
from nfisam_ros.core.journal import Journal
from nfisam_ros.core.policy import Search
from nfisam_ros.core.variables import Point, Pose

_SHARE = 0.25  # Of a beacon's ranges that must misfit, and that must alternate with those that fit.
_NOISE = 1.5  # The most by which the errors at the second place may exceed their noise.


class SharedIds:
    """It looks at resolved beacons' errors, and at those of unresolved ones' searches."""

    def __init__(
        self, linearized: LinearizedGraph, alternatives: Alternatives, journal: Journal
    ) -> None:
        self._linearized, self._alternatives, self._journal = linearized, alternatives, journal
        self._next: dict[Point, int] = {}  # The step of each beacon's next search.

    def review_searches(self, searches: Sequence[Search]) -> None:
        """Test each beacon that was searched alone, with as many ranges as a search takes."""
        for search in searches:
            points = {v for f in search.errors for v in f.variables if isinstance(v, Point)}
            if len(points) == 1 and len(search.errors) == SEARCHED:
                with self._journal.attempt("a search"):
                    self.test(points.pop(), search.errors)

    def test(self, beacon: Point, errors: Mapping[Factor, Array]) -> None:
        """Report a beacon whose outliers agree on another place, and alternate with its inliers."""
        poses, step = self._linearized.poses, self._linearized.step
        ranges = [f for f in errors if f.variables[0] in poses and f.is_real]
        ranges.sort(key=lambda factor: poses[Pose(factor.variables[0])])
        off = np.array([abs(errors[factor][0]) > MISFIT for factor in ranges])
        alternate = len(off) and off.mean() > _SHARE and np.diff(off).mean() > _SHARE
        # A path that is blocked now and then reads long by the same amount.
        varying = alternate and np.std([errors[f][0] for f in compress(ranges, off)]) > MISFIT
        if varying and step >= self._next.get(beacon, 0):
            self._next[beacon] = step + step // 4
            modes = self._alternatives.search(beacon, list(compress(ranges, off)), bending=True)
            if modes.unimodal and modes.best.inliers > AGREEING and modes.best.noise < _NOISE:
                self._journal.event("doubled", beacon)
