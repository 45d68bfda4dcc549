"""Whether a Gaussian can stand for some factors: the tests that they must pass to be linearised."""

from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.sampling.laplace import SAME_MODE, LaplaceMode
from nfisam_ros.core.sampling.paths import on_other_side, over_path
from nfisam_ros.core.sampling.problem import Problem
from nfisam_ros.core.sampling.search import Cells, has_ring, search, search_again
from nfisam_ros.core.sampling.weights import normalized

ELSEWHERE = 1e-4  # The most that all other modes together may weigh.
_VALLEY = -np.log(ELSEWHERE)  # Nats by which the density falls between two modes.
INLIERS = 0.6  # The least share of its errors that a mode must explain.
_FLAT = 2.0  # A path is level if its z spreads by less, in sigmas of the beacon's.
_TAILS = 0.01  # The mass that a compact mode may have beyond half of `SAME_MODE`.


class ModeSearch:
    """What the search of a problem with one body, or with none, says."""

    def __init__(self, problem: Problem) -> None:
        self._cells = search(problem)
        self._top = LaplaceMode(problem, self._cells.means[self._cells.log_masses.argmax()])

    def fits(self, *, curved: bool) -> bool:
        """Whether there is one mode, which is a Gaussian or, with `curved`, at least compact."""
        return self.unimodal and (self.best.gaussian or (curved and self.compact))

    def is_confirmed(self) -> bool:
        """Whether a lone beacon's mode is still the only one when other paths are tried too."""
        problem = self._top.problem
        if not (has_ring(problem) and problem.latents and problem.bodies[0].lone):
            return True
        cells = search_again(problem, self._cells, self._top.state)
        away = self._top.excludes(cells.means[:, self._top.own]) | _cut_off(problem, cells)
        if self._top.straight:
            # Near a straight path's line the two images overlap now, and will part later.
            away |= on_other_side(problem, np.vstack([self._top.state, cells.means]))
        if problem.elevations.size:
            heights, spread = over_path(problem, np.vstack([self._top.state, cells.means]))
            if spread < _FLAT * self._top.z_sigma():  # Likewise near a level path.
                away |= heights[1:] * heights[0] < 0
        return self._elsewhere(cells, away) < ELSEWHERE

    @property
    def above(self) -> float:
        """The mass in which a lone body on a sphere is above the path's mean level."""
        heights = over_path(self._top.problem, self._cells.means)[0]
        return self._elsewhere(self._cells, heights > 0)

    def beyond(self, metres: float) -> float:
        """The mass that is away from the highest mode, and at least so far from it."""
        (body,), own = self._top.problem.bodies, self._top.own
        places = body.pose(np.vstack([self._top.state, self._cells.means])[:, own], np.zeros(3))
        far = np.linalg.norm(se2.position_of(places[1:] - places[0]), axis=1) >= metres
        return self._elsewhere(self._cells, far & (self._squares > SAME_MODE))

    @cached_property
    def best(self) -> LaplaceMode:
        """The highest one, as the Gaussian cliques would hold it."""
        return self._top.unbounded()

    @cached_property
    def elsewhere(self) -> float:
        """The mass away from the highest mode."""
        return self._elsewhere(self._cells, self._squares > SAME_MODE)

    @cached_property
    def unimodal(self) -> bool:
        """One mode holds all the mass, and it explains the factors."""
        robust = bool((self._top.problem.terms.noises > 0).any())
        return self.elsewhere < ELSEWHERE and (not robust or self.best.inliers >= INLIERS)

    @cached_property
    def compact(self) -> bool:
        """Whether the body's own marginal is one short, straight piece of its ring.

        Along a long stretch the trajectory itself is no Gaussian, and more factors cannot cure
        that. Such a mode is merely curved, and the Gaussian cliques relinearise.
        """
        if not has_ring(self._top.problem):
            return not self._top.problem.bodies
        tails = normalized(self._cells.log_masses)[self._squares > SAME_MODE / 2].sum()
        return bool(tails < _TAILS) and self.best.is_short(self.best.problem.bodies[0])

    def _elsewhere(self, cells: Cells, away: np.ndarray) -> float:
        return float(normalized(cells.log_masses / self.best.temperature)[away].sum())

    @cached_property
    def _squares(self) -> np.ndarray:
        return self._top.squares(self._cells.means[:, self._top.own])


def _cut_off(problem: Problem, cells: Cells) -> np.ndarray:
    """Whether a valley parts each of a ring's cells from the heaviest one.

    Where the turns are uncertain, a mirror image of the path can leave the beacon about where it
    was, seen from the reference. Then only the valley between them shows that there are two modes.
    """
    masses, cut = cells.log_masses, np.zeros(len(cells.means), bool)
    rows = np.flatnonzero(masses > masses.max() - 2 * _VALLEY)
    means, near = cells.means[rows], cells.take(rows).neighbours(2)  # Past a start that failed.
    first, second = np.nonzero(np.triu(near, 1))
    steps = means[second] - means[first]
    steps[:, problem.angles] = se2.wrap(steps[:, problem.angles])
    energies = problem.energy(np.vstack([means, means[first] + steps / 2]), problem.terms.heat())
    joined = np.zeros(near.shape, bool)
    rims = np.maximum(energies[first], energies[second])
    joined[first, second] = energies[len(rows) :] < rims + _VALLEY
    modes = connected_components(joined, directed=False)[1]
    cut[rows] = modes != modes[masses[rows].argmax()]
    return cut
