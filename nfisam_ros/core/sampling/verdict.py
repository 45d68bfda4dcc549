"""Whether a Gaussian can stand for some factors: the tests that they must pass to close."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from nfisam_ros.core.sampling.peak import SAME_MODE, Peak
from nfisam_ros.core.sampling.problem import Problem
from nfisam_ros.core.sampling.search import has_ring, search
from nfisam_ros.core.sampling.weights import normalized

ELSEWHERE = 1e-4  # The most that all other modes together may weigh.
_INLIERS = 0.6
_TAILS = 0.01  # The mass that a compact mode may have beyond half of `SAME_MODE`.


class Verdict:
    """What the search of a problem with one body, or with none, says."""

    def __init__(self, problem: Problem) -> None:
        self._cells = search(problem)
        self._top = Peak(problem, self._cells.means[self._cells.log_masses.argmax()])

    @cached_property
    def peak(self) -> Peak:
        """The highest one, as the Gaussian cliques would hold it: with no bound on a height."""
        problem, state = self._top.problem, self._top.state.copy()
        if not problem.lifts.size:
            return self._top
        (body,) = problem.bodies
        level, own = replace(body, lifted=False), state[problem.latents :]
        own[:] = level.coordinates(body.pose(own, np.zeros(3)), np.zeros(3), body.extras(own))
        return Peak(problem.with_bodies([level]), state)

    @cached_property
    def elsewhere(self) -> float:
        """The mass away from the highest peak.

        Errors that are larger than the stated noise weaken the evidence accordingly.
        """
        weights = normalized(self._cells.log_masses / np.clip(self.peak.noise**2, 1, 4))
        return float(weights[self._squares > SAME_MODE].sum())

    @cached_property
    def unimodal(self) -> bool:
        """One mode holds all the mass, and it explains the factors."""
        robust = bool((self._top.problem.terms.noises > 0).any())
        return self.elsewhere < ELSEWHERE and (not robust or self.peak.inliers >= _INLIERS)

    @cached_property
    def compact(self) -> bool:
        """Whether the body's own marginal is one short, straight piece of its ring.

        Along a long stretch the trajectory itself is no Gaussian, and more factors cannot cure
        that. Such a mode is merely curved, and the Gaussian cliques relinearise.
        """
        if not has_ring(self._top.problem):
            return not self._top.problem.bodies
        tails = normalized(self._cells.log_masses)[self._squares > SAME_MODE / 2].sum()
        return bool(tails < _TAILS) and self.peak.is_short(self.peak.problem.bodies[0])

    @cached_property
    def _squares(self) -> np.ndarray:
        return self._top.squares(self._cells.means[:, self._top.own])
