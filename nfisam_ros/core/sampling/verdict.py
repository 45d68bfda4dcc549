"""Whether a Gaussian can stand for some factors: the tests that they must pass to close."""

from functools import cache, cached_property

import numpy as np
from scipy.linalg import solve_triangular

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.factors import Factor
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.sampling.problem import Problem
from nfisam_ros.core.sampling.search import climb, has_ring, search
from nfisam_ros.core.sampling.terms import CUSTOM
from nfisam_ros.core.sampling.weights import effective_share, normalized

ELSEWHERE = 1e-4  # The most that all other modes together may weigh.
_GAUSSIAN = 0.8  # Least effective share of samples when weighting the Gaussian to the truth.
_SHORT = 24  # Factors.
_WIDEST_TURN = 0.2  # Radians, one sigma.
_SAGITTA = 0.3  # Sigmas by which an arc of one sigma may leave its tangent.
_INLIERS = 0.6
_SAME_MODE = 25.0  # Squared distance from the peak, in sigmas.
_MEDIAN_SQUARE = 0.455  # Of a standard normal.
_DRAWS = 256


class Verdict:
    """What the search of a problem with one body, or with none, says."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self._cells = problem, search(problem)
        # Distances are in the body's coordinates if there is one.
        self._own = slice(problem.latents if problem.bodies else 0, None)

    @cached_property
    def _peak(self) -> tuple[Array, Array]:
        top = climb(self.problem, self._cells.means[self._cells.log_masses.argmax(), None])
        return top.means[0], top.roots[0]

    @property
    def state(self) -> Array:
        """The highest peak."""
        return self._peak[0]

    @cached_property
    def _errors(self) -> Array:
        return self.problem.errors(self.state[None]).errors[0] * self.problem.terms.heat().scales

    @cached_property
    def errors(self) -> dict[Factor, Array]:
        """Each factor's whitened errors at the highest peak."""
        terms = self.problem.terms
        pieces = np.split(self._errors, terms.table.first_row[1:-1])
        return dict(zip(terms.atoms, pieces, strict=True))

    @cached_property
    def _sigmas(self) -> Array:
        """The size of the errors that are known to be in sigmas."""
        terms = self.problem.terms
        return np.abs(self._errors[terms.noises[terms.row_atoms] != CUSTOM])

    @property
    def inliers(self) -> float:
        """The share of the errors that the highest peak explains."""
        return float(np.mean(self._sigmas < 3)) if len(self._sigmas) else 1.0

    @cached_property
    def elsewhere(self) -> float:
        """The mass away from the highest peak.

        Errors that are larger than the stated noise weaken the evidence accordingly.
        """
        noise = np.median(self._sigmas**2) / _MEDIAN_SQUARE if len(self._sigmas) else 1.0
        weights = normalized(self._cells.log_masses / np.clip(noise, 1, 4))
        return float(weights[self.excludes(self._cells.means[:, self._own])].sum())

    def excludes(self, coordinates: Array) -> np.ndarray:
        """Whether each of the body's (n, size) coordinates lies outside the highest peak."""
        return self._squares(coordinates) > _SAME_MODE

    def _squares(self, coordinates: Array) -> Array:
        """The squared distances from the highest peak, in sigmas."""
        apart = np.zeros((len(coordinates), self.problem.size))
        apart[:, self._own] = coordinates - self.state[self._own]
        apart[:, self.problem.angles] = se2.wrap(apart[:, self.problem.angles])
        return np.asarray(((apart @ self._peak[1][:, self._own]) ** 2).sum(1))

    @cached_property
    def unimodal(self) -> bool:
        """One mode holds all the mass, and it explains the factors."""
        robust = bool((self.problem.terms.noises > 0).any())
        return self.elsewhere < ELSEWHERE and (not robust or self.inliers >= _INLIERS)

    @cached_property
    def _turned(self) -> bool:
        """Ranges are blind to a turn about a lone beacon, or about several that stand together."""
        spins = any(body.spins for body in self.problem.bodies)
        return not spins or bool(self._peak[1][-1, -1] > 1 / _WIDEST_TURN)

    @cached_property
    def compact(self) -> bool:
        """Whether the body's own marginal is one short, straight piece of its ring.

        Along a long stretch the trajectory itself is no Gaussian, and more factors cannot cure
        that. Such a mode is merely curved, and the Gaussian cliques relinearise.
        """
        if not has_ring(self.problem) or not self._turned:
            return not self.problem.bodies
        root = self._peak[1][self._own, self._own]
        covariance = np.linalg.inv(root @ root.T)
        bearing, radius = (
            covariance[0, 0],
            covariance[1, 1] - covariance[0, 1] ** 2 / covariance[0, 0],
        )
        sagitta = self.state[self.problem.radii[0]] * bearing / 2
        straight = self.problem.bodies[0].spins or sagitta < _SAGITTA * np.sqrt(radius)
        beyond = self._squares(self._cells.means[:, self._own]) > _SAME_MODE / 2
        tails = normalized(self._cells.log_masses)[beyond].sum()
        return bool(straight and bearing < (_WIDEST_TURN / 2) ** 2 and tails < 0.01)

    @cached_property
    def gaussian(self) -> bool:
        """Whether a Gaussian in the anchor's frame describes the highest peak.

        With many factors only the body is tested, with the trajectory following it.
        """
        if not self._turned:
            return False
        problem, (state, root) = self.problem, self._peak
        noise = _fixed_noise(problem.size).copy()
        if problem.bodies and len(problem.factors) > _SHORT:
            noise[: problem.latents] = 0.0
        steps = solve_triangular(root, noise, lower=True, trans="T").T
        states = state + steps
        for radius in problem.radii:
            along, across = states[:, radius].copy(), state[radius] * steps[:, radius - 1]
            states[:, radius - 1] = state[radius - 1] + np.arctan2(across, along)
            states[:, radius] = np.hypot(along, across)
        # The Gaussian cliques will hold each range at its weight, so that is what is compared.
        heat = problem.terms.heat()
        weights = problem.terms.sums(problem.errors(state[None]), heat).weights[0]
        tailed = heat.noises[problem.terms.row_atoms] > 0
        frozen = heat._replace(
            scales=np.where(tailed, np.sqrt(weights), heat.scales),
            noises=np.minimum(heat.noises, 0),
        )
        costs = problem.energy(states, frozen) + np.log(states[:, problem.radii]).sum(1)
        held = (steps[:, problem.angles] ** 2).sum(1)  # The prior that `climb` put on the angles.
        return effective_share(((noise**2).sum(0) - held) / 2 - costs) > _GAUSSIAN


@cache
def _fixed_noise(size: int) -> Array:
    """The same draws serve every test, so that no seed decides when factors close."""
    return np.random.default_rng(0).standard_normal((size, _DRAWS))
