"""Whether a Gaussian can stand for some factors: the tests that they must pass to be linearised."""

from functools import cached_property

import numpy as np

from nfisam_ros.core.sampling.laplace import SAME_MODE, LaplaceMode
from nfisam_ros.core.sampling.paths import on_other_side, over_path
from nfisam_ros.core.sampling.problem import Problem
from nfisam_ros.core.sampling.search import has_ring, search
from nfisam_ros.core.sampling.weights import normalized

ELSEWHERE = 1e-4  # The most that all other modes together may weigh.
INLIERS = 0.6  # The least share of its errors that a mode must explain.
_FLAT = 2.0  # A path is level if its z spreads by less, in sigmas of the beacon's.
_TAILS = 0.01  # The mass that a compact mode may have beyond half of `SAME_MODE`.


class ModeSearch:
    """What the search of a problem with one block, or with none, says."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.cells = problem, search(problem)
        self._top = LaplaceMode(problem, self.cells.heaviest().means[0])

    def fits(self, *, curved: bool) -> bool:
        """Whether there is one mode, which is a Gaussian or, with `curved`, at least compact."""
        return self.unimodal and (self.best.gaussian or (curved and self.compact))

    @property
    def above(self) -> float:
        """The mass in which an isolated block on a sphere is above the path's mean level."""
        heights = over_path(self.problem, self.cells.means)[0]
        return self._mass(heights > 0)

    @cached_property
    def best(self) -> LaplaceMode:
        """The highest one, as the Gaussian cliques would hold it."""
        return self._top.unbounded()

    @cached_property
    def elsewhere(self) -> float:
        """The mass away from the highest mode."""
        return self._mass((self._squares > SAME_MODE) | self._across())

    @cached_property
    def unimodal(self) -> bool:
        """One mode holds all the mass, and it explains the factors."""
        robust = bool((self.problem.terms.noises > 0).any())
        return self.elsewhere < ELSEWHERE and (not robust or self.best.inliers >= INLIERS)

    @cached_property
    def compact(self) -> bool:
        """Whether the block's own marginal is one short, straight piece of its ring.

        Along a long stretch the trajectory itself is no Gaussian, and more factors cannot cure
        that. Such a mode is merely curved, and the Gaussian cliques relinearise.
        """
        if not has_ring(self.problem):
            blocks, is_real = self.best.problem.blocks, self.problem.factors[0].is_real
            return not blocks or (
                is_real and all(b.polar and b.has_heading and self.best.is_short(b) for b in blocks)
            )
        tails = normalized(self.cells.log_masses)[self._squares > SAME_MODE / 2].sum()
        return bool(tails < _TAILS) and self.best.is_short(self.best.problem.blocks[0])

    def _across(self) -> np.ndarray:
        """Whether each cell lies across a straight or level path. Such images overlap at first."""
        problem, across = self.problem, np.zeros(len(self.cells.means), bool)
        if has_ring(problem) and problem.latents and problem.blocks[0].isolated:
            states = np.vstack([self._top.state, self.cells.means])
            if self._top.is_heard_along_line(problem.blocks[0]):
                across |= on_other_side(problem, states)
            if problem.elevations.size:
                heights, spread = over_path(problem, states)
                across |= (spread < _FLAT * self._top.z_sigma()) & (heights[1:] * heights[0] < 0)
        return across

    def _mass(self, away: np.ndarray) -> float:
        return float(normalized(self.cells.log_masses / self.best.temperature)[away].sum())

    @cached_property
    def _squares(self) -> np.ndarray:
        return self._top.squares(self.cells.means[:, self._top.own])
