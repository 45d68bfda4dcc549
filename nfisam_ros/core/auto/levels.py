"""Beacons in space whose only ambiguity is above or below.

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

from nfisam_ros.core.auto.clusters import thin
from nfisam_ros.core.auto.height_priors import antenna_levels
from nfisam_ros.core.auto.linearized import LinearizedGraph
from nfisam_ros.core.auto.provisional import Provisional
from nfisam_ros.core.auto.subgraph import SEARCHED, latents_for, subgraph_of
from nfisam_ros.core.factors import Factor, Range
from nfisam_ros.core.factors.levels import EXACT, Image, Level
from nfisam_ros.core.factors.radio_distance import RadioDistance
from nfisam_ros.core.journal import Journal
from nfisam_ros.core.sampling.blocks import Block
from nfisam_ros.core.sampling.mode_search import ModeSearch
from nfisam_ros.core.sampling.paths import ranges_to
from nfisam_ros.core.sampling.problem import Problem
from nfisam_ros.core.variables import Pose, SpatialBeaconVariable, Variable

# Squared sigmas between the two images' ranges, below which no side can win, even if the beacon is
# twice as high as it seems.
_TELLING = 5.0
_GROWTH = 1.5  # Of those, from one search to the next.
_CLEAR = 2.0  # Sigmas of a height's square, from which the height is near enough to a Gaussian.
_FLAT = 4.0  # The most by which a level path's z spreads, in sigmas of a range.
_LEAST_SLOPE = 0.1  # A height of this share of the range may lie within the square's uncertainty.


@dataclass
class _SideBelief:
    above: float = 0.5  # The probability.
    evidence: float = 0.0  # The squared sigmas between the two images' ranges.
    searched: float = 0.0  # The same at the latest search.
    resolved: bool = False
    tested: int = 0  # Its factors when its height was last tested.


class Levels:
    """Searches the side of each level beacon, and makes it solid once that is clear."""

    def __init__(self, linearized: LinearizedGraph, journal: Journal) -> None:
        self._linearized, self._journal = linearized, journal
        self.provisional = Provisional(linearized, journal)  # Of the solid ones.
        self._beliefs: dict[Variable, _SideBelief] = {}

    def is_level(self, variable: Variable) -> bool:
        """Whether it is a level beacon."""
        return variable.spatial and self._linearized.smoother.state.has_free_height(variable)

    def above(self, beacon: Variable) -> float:
        """The probability that a level beacon is above its level."""
        side = self._side(beacon)
        return (1 + side) / 2 if side else self._beliefs.get(beacon, _SideBelief()).above

    def is_resolved(self, beacon: Variable) -> bool:
        """Whether a level beacon's side is stated, and its height has become clear."""
        return self._beliefs.get(beacon, _SideBelief()).resolved

    def forms(self, problem: Problem) -> Iterator[Problem]:
        """How to linearise an isolated beacon: solid, or level if its side is unknown."""
        block = problem.blocks[0] if len(problem.blocks) == 1 else None
        ranges = [factor for factor in problem.factors if isinstance(factor, Range)]
        if not (block and block.isolated and block.is_spherical and ranges):
            yield problem
            return
        levels = antenna_levels(self._linearized, ranges)
        sigma = np.median([f.sigma for f in ranges])
        told = np.isfinite(block.z_bounds[:2]).any() or len(ranges) < len(problem.factors)
        if told or levels.std() > _FLAT * sigma / 2:
            yield problem
        if levels.std() < _FLAT * sigma and all(map(_allows_level, problem.factors)):
            yield self.flattened(problem)

    def flattened(self, problem: Problem, level: float | None = None) -> Problem:
        """The problem of some isolated beacons as level ones, by default at the antennas' mean z.

        No height is beyond their ranges.
        """
        blocks = []
        for block in problem.blocks:
            ranges = ranges_to(problem, block)
            pivot = cast(SpatialBeaconVariable, block.pivot).level(
                max(f.length for f in ranges) ** 2
            )
            below = self._linearized.oriented(block.reference)[3] if block.reference else 0.0
            rise = (
                antenna_levels(self._linearized, ranges).mean() if level is None else level
            ) - below
            blocks.append(
                replace(block, pivot=pivot, free_height=block.polar, has_z=False, rise=rise)
            )
        return problem.with_blocks(blocks)

    def settle(self, block: Block) -> list[Factor]:
        """The further factors that a block needs, which has just been placed."""
        self._beliefs.pop(block.pivot, None)
        return self.priors(block)

    def priors(self, block: Block) -> list[Factor]:
        """The factors on a beacon's z that its block stands for."""
        if block.is_level:
            return [Level(block.pivot, block.rise, over=cast(Pose, block.reference))]
        low, high = block.prior.band
        if block.has_z and math.isfinite(high - low):
            return [Level(block.pivot, (low + high) / 2, max((high - low) / 2, EXACT))]
        return []

    def inflated(self, factors: Iterable[Factor]) -> list[Factor]:
        """New ranges to level beacons get the noise of the term that is left out."""
        return [
            self._inflated(f)
            if isinstance(f, Range) and not f.added_sigma and self.is_level(f.beacon)
            else f
            for f in factors
        ]

    def _inflated(self, factor: Range) -> Range:
        state = self._linearized.smoother.state
        *_, square, _, level = state[factor.beacon]
        slope = np.clip(math.sqrt(max(square, 0.0)) / factor.length, _LEAST_SLOPE, 1.0)
        metres = float(slope * abs(state[factor.pose][3] - factor.heights[0] - level))
        belief = self._beliefs.setdefault(factor.beacon, _SideBelief())
        belief.evidence += factor.share * (2 * metres / factor.sigma) ** 2
        return factor.inflated(metres)

    def review(self, *, final: bool = False) -> None:
        """Search the spheres that are due, or with `final` all that have any news."""
        self._beliefs = {v: belief for v, belief in self._beliefs.items() if self.is_level(v)}
        for beacon, belief in list(self._beliefs.items()):
            if not belief.resolved and self._side(beacon):
                self._test_height(beacon, belief, final)
            if belief.evidence > max(_TELLING, belief.searched * (1.0 if final else _GROWTH)):
                with self._journal.attempt(f"the search for the side of {beacon}"):
                    self._search(cast(SpatialBeaconVariable, beacon), belief)

    def _side(self, beacon: Variable) -> int:
        """1 or -1 if its prior puts it above or below its level, and else 0."""
        state = self._linearized.smoother.state
        prior, level = state.beacon_variables[beacon].prior, state[beacon][-1]
        return prior.side or int(prior.band[0] > level) - int(prior.band[1] < level)

    def _test_height(self, beacon: Variable, belief: _SideBelief, final: bool) -> None:
        smoother = self._linearized.smoother
        if final or len(smoother.factors_of[beacon]) > _GROWTH**0.5 * belief.tested:
            belief.tested = len(smoother.factors_of[beacon])
            if smoother.state[beacon][2] > _CLEAR * smoother.covariance([beacon])[2, 2] ** 0.5:
                belief.resolved = True
                self._journal.event("resolved", beacon)

    def _search(self, beacon: SpatialBeaconVariable, belief: _SideBelief) -> None:
        linearized = self._linearized
        raw = [
            f for f in linearized.smoother.factors_of[beacon] if f.reusable and not f.components()
        ]
        ranges = [factor for factor in raw if isinstance(factor, Range)]
        if not ranges:  # They wait for the robot's pose.
            return
        belief.searched = belief.evidence
        chosen = [
            cast(Range, factor).inflated(0.0) for factor in thin(linearized, ranges, SEARCHED)
        ]
        subgraph = subgraph_of(
            linearized,
            [*chosen, *(factor for factor in raw if len(factor.variables) == 1)],
            lambda v: v if v == beacon else None,
            latents_for(chosen),
            inflation=self._linearized.inflation,
            stand_for=dict.fromkeys(chosen, len(ranges) / len(chosen)),
        )
        modes = ModeSearch(subgraph.problem)
        belief.above = modes.above
        if modes.fits(curved=True):
            (block,), mode = subgraph.problem.blocks, modes.best
            value = block.value(mode.state[mode.own], linearized.oriented(block.reference))
            with linearized.atomic():
                self._solidify(block, value, ranges)

    def _solidify(self, block: Block, value: np.ndarray, ranges: Sequence[Range]) -> None:
        """What a map or old poses say of the level beacon alone stays tied to it."""
        linearized = self._linearized
        smoother = self._linearized.smoother
        solid = cast(SpatialBeaconVariable, block.pivot)
        old = [factor for factor in smoother.factors_of[solid] if not factor.reusable]
        new: list[Factor] = []
        if not all(isinstance(factor, Level) and factor.is_relative() for factor in old):
            alias = cast(SpatialBeaconVariable, linearized.alias(solid))
            new = [factor.renamed(solid, alias) for factor in old]
            new.append(Image(alias, solid, value[-1] - smoother.state[solid][-1]))
            solid = SpatialBeaconVariable(solid, solid.prior._replace(sigmas=(0.0, math.inf)))
        smoother.exchange({factor: factor.inflated(0.0) for factor in ranges})
        smoother.state.reset(solid, value)
        was_resolved = self.is_resolved(solid)
        smoother.rebuild([solid], new + self.settle(block), old, {})
        if not was_resolved:
            self.provisional.admit(solid)


def _allows_level(factor: Factor) -> bool:
    """Whether its model knows a level beacon's square."""
    return type(factor) in (Range, RadioDistance)
