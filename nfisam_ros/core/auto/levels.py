"""Beacons in space whose only doubt is above or below.

Such a beacon is *level*: the Gaussian cliques hold the square of its height, as for a planar robot,
so it costs no flow clique and corrects the pose all the same. That leaves out the one term which
tells the two images apart, and each range is widened by its size. When those terms have added up,
the sphere is searched, and a beacon with one image left becomes *solid*.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from nfisam_ros.core.auto.bundles import thin
from nfisam_ros.core.auto.closed import Closed
from nfisam_ros.core.auto.height_priors import antenna_levels
from nfisam_ros.core.auto.probation import Probation
from nfisam_ros.core.auto.subgraph import SEARCHED, latents_for, subgraph_of
from nfisam_ros.core.factors import Factor, Range
from nfisam_ros.core.factors.levels import EXACT, Image, Level
from nfisam_ros.core.factors.radio_distance import RadioDistance
from nfisam_ros.core.journal import Journal
from nfisam_ros.core.sampling.bodies import Body
from nfisam_ros.core.sampling.mode_search import ModeSearch
from nfisam_ros.core.sampling.paths import ranges_to
from nfisam_ros.core.sampling.problem import Problem
from nfisam_ros.core.variables import Pose, SpatialRadio, Variable

# Squared sigmas between the two images' ranges, below which no side can win, even if the beacon is
# twice as high as it seems.
_TELLING = 5.0
_GROWTH = 1.5  # Of those, from one search to the next.
_CLEAR = 2.0  # Sigmas of a height's square, from which the height is near enough to a Gaussian.
_FLAT = 4.0  # The most by which a level path's z spreads, in sigmas of a range.
_LEAST_SLOPE = 0.1  # A height that is this share of the range may hide in the square's doubt.


@dataclass
class _Doubt:
    above: float = 0.5  # The probability.
    evidence: float = 0.0  # The squared sigmas between the two images' ranges.
    searched: float = 0.0  # The same at the latest search.
    resolved: bool = False
    tested: int = 0  # Its factors when its height was last tested.


class Levels:
    """Searches the side of each level beacon, and makes it solid once that is clear."""

    def __init__(self, closed: Closed, journal: Journal) -> None:
        self._closed, self._journal = closed, journal
        self.probation = Probation(closed, journal)  # Of the solid ones.
        self._doubts: dict[Variable, _Doubt] = {}

    def is_level(self, variable: Variable) -> bool:
        """Whether it is a level beacon."""
        return variable.spatial and self._closed.smoother.state.is_lifted(variable)

    def above(self, beacon: Variable) -> float:
        """The probability that a level beacon is above its level."""
        side = self._side(beacon)
        return (1 + side) / 2 if side else self._doubts.get(beacon, _Doubt()).above

    def is_resolved(self, beacon: Variable) -> bool:
        """Whether a level beacon's side is stated, and its height has become clear."""
        return self._doubts.get(beacon, _Doubt()).resolved

    def forms(self, problem: Problem) -> Iterator[Problem]:
        """What a lone beacon may close as: solid, or level while nothing tells its side."""
        body = problem.bodies[0] if len(problem.bodies) == 1 else None
        ranges = [factor for factor in problem.factors if isinstance(factor, Range)]
        if not (body and body.lone and body.is_spherical and ranges):
            yield problem
            return
        levels, sigma = antenna_levels(self._closed, ranges), np.median([f.sigma for f in ranges])
        told = np.isfinite(body.walls[:2]).any() or len(ranges) < len(problem.factors)
        if told or levels.std() > _FLAT * sigma / 2:
            yield problem
        if levels.std() < _FLAT * sigma and all(map(_allows_level, problem.factors)):
            yield self.flattened(problem)

    def flattened(self, problem: Problem, level: float | None = None) -> Problem:
        """The problem of some lone beacons as level ones, by default at the antennas' mean z.

        No height is beyond their ranges.
        """
        bodies = []
        for body in problem.bodies:
            ranges = ranges_to(problem, body)
            pivot = cast(SpatialRadio, body.pivot).level(max(f.length for f in ranges) ** 2)
            below = self._closed.oriented(body.anchor)[3] if body.anchor else 0.0
            rise = (antenna_levels(self._closed, ranges).mean() if level is None else level) - below
            bodies.append(replace(body, pivot=pivot, lifted=body.polar, rises=False, rise=rise))
        return problem.with_bodies(bodies)

    def settle(self, body: Body) -> list[Factor]:
        """The further factors that a body needs, which has just been placed."""
        self._doubts.pop(body.pivot, None)
        if self.is_level(body.pivot):
            return [Level(body.pivot, body.rise, over=cast(Pose, body.anchor))]
        low, high = body.prior.band
        if body.rises and math.isfinite(high - low):
            return [Level(body.pivot, (low + high) / 2, max((high - low) / 2, EXACT))]
        return []

    def widened(self, factors: Iterable[Factor]) -> list[Factor]:
        """New ranges to level beacons get the noise of the term that is left out."""
        return [
            self._widened(f)
            if isinstance(f, Range) and not f.widening and self.is_level(f.beacon)
            else f
            for f in factors
        ]

    def _widened(self, factor: Range) -> Range:
        state = self._closed.smoother.state
        *_, square, _, level = state[factor.beacon]
        slope = np.clip(math.sqrt(max(square, 0.0)) / factor.length, _LEAST_SLOPE, 1.0)
        metres = float(slope * abs(state[factor.pose][3] - factor.heights[0] - level))
        doubt = self._doubts.setdefault(factor.beacon, _Doubt())
        doubt.evidence += factor.share * (2 * metres / factor.sigma) ** 2
        return factor.widened(metres)

    def review(self, *, final: bool = False) -> None:
        """Search the spheres that are due, or with `final` all that have any news."""
        self._doubts = {v: doubt for v, doubt in self._doubts.items() if self.is_level(v)}
        for beacon, doubt in list(self._doubts.items()):
            if not doubt.resolved and self._side(beacon):
                self._test_height(beacon, doubt, final)
            if doubt.evidence > max(_TELLING, doubt.searched * (1.0 if final else _GROWTH)):
                with self._journal.attempt(f"the search for the side of {beacon}"):
                    self._search(cast(SpatialRadio, beacon), doubt)

    def _side(self, beacon: Variable) -> int:
        """1 or -1 if its prior puts it above or below its level, and else 0."""
        state = self._closed.smoother.state
        prior, level = state.radios[beacon].prior, state[beacon][-1]
        return prior.side or int(prior.band[0] > level) - int(prior.band[1] < level)

    def _test_height(self, beacon: Variable, doubt: _Doubt, final: bool) -> None:
        smoother = self._closed.smoother
        if final or len(smoother.factors_of[beacon]) > _GROWTH**0.5 * doubt.tested:
            doubt.tested = len(smoother.factors_of[beacon])
            if smoother.state[beacon][2] > _CLEAR * smoother.covariance([beacon])[2, 2] ** 0.5:
                doubt.resolved = True
                self._journal.event("resolved", beacon)

    def _search(self, beacon: SpatialRadio, doubt: _Doubt) -> None:
        closed = self._closed
        raw = [f for f in closed.smoother.factors_of[beacon] if f.reusable and not f.components()]
        ranges = [factor for factor in raw if isinstance(factor, Range)]
        if not ranges:  # They wait for the robot's pose.
            return
        doubt.searched = doubt.evidence
        chosen = [cast(Range, factor).widened(0.0) for factor in thin(closed, ranges, SEARCHED)]
        subgraph = subgraph_of(
            closed,
            [*chosen, *(factor for factor in raw if len(factor.variables) == 1)],
            lambda v: v if v == beacon else None,
            latents_for(chosen),
            inflation=self._closed.inflation,
            stand_for=dict.fromkeys(chosen, len(ranges) / len(chosen)),
        )
        modes = ModeSearch(subgraph.problem)
        doubt.above = modes.above
        if modes.fits(curved=True) and modes.is_confirmed():
            (body,), peak = subgraph.problem.bodies, modes.peak
            value = body.value(peak.state[peak.own], closed.oriented(body.anchor))
            with closed.atomic():
                self._solidify(body, value, ranges)

    def _solidify(self, body: Body, value: np.ndarray, ranges: Sequence[Range]) -> None:
        """What a map or old poses say of the level beacon alone stays tied to it."""
        closed, smoother, solid = (
            self._closed,
            self._closed.smoother,
            cast(SpatialRadio, body.pivot),
        )
        old = [factor for factor in smoother.factors_of[solid] if not factor.reusable]
        new: list[Factor] = []
        if not all(isinstance(factor, Level) and factor.is_relative() for factor in old):
            alias = cast(SpatialRadio, closed.alias(solid))
            new = [factor.renamed(solid, alias) for factor in old]
            new.append(Image(alias, solid, value[-1] - smoother.state[solid][-1]))
            solid = SpatialRadio(solid, solid.prior._replace(sigmas=(0.0, math.inf)))
        smoother.exchange({factor: factor.widened(0.0) for factor in ranges})
        smoother.state.reset(solid, value)
        was_resolved = self.is_resolved(solid)
        smoother.rebuild([solid], new + self.settle(body), old, {})
        if not was_resolved:
            self.probation.admit(solid)


def _allows_level(factor: Factor) -> bool:
    """Whether its model knows a level beacon's square."""
    return type(factor) in (Range, RadioDistance)
