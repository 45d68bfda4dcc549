"""The modes of several lone beacons together, which share the doubt in one path.

Alone, a beacon fits any path that gives it the same ranges, and only the odometry's prior chooses
among those. Beacons that are heard together must agree on the path.
"""

from functools import cached_property

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.sampling.bodies import Body
from nfisam_ros.core.sampling.cells import likeliest
from nfisam_ros.core.sampling.mode_search import ELSEWHERE, INLIERS
from nfisam_ros.core.sampling.paths import views
from nfisam_ros.core.sampling.peak import SAME_MODE, Peak, inlier_share
from nfisam_ros.core.sampling.problem import Problem
from nfisam_ros.core.sampling.search import (
    Cells,
    climb,
    mirrored_latents,
    own_rings,
    search_coarsely,
    wide_doubts,
)
from nfisam_ros.core.variables import Variable

# Nats behind a ring's best cell within which the others may still favour a peak, or an arc's cell.
_PEAKS, _ARCS = 30.0, 10.0
_STARTS = 24  # Combinations of peaks that are climbed. The search's time grows with them.
_MISSED = 3.0  # Nats by which an image must beat its peak to be more than a twin of it.
_ODD_STRAIN = 3.0  # Squared sigmas, of priors that inflation has doubled, which chance may add.
_CONFLICT = 10.0  # Nats that a common path may cost, beyond one for each direction that it shares.
_OTHER_VIEW = 0.35  # By this share of its range a beacon is elsewhere, as the poses see it.
_IMAGES = 2  # The first peaks of a search: the best combination's, and its mirror image.


class JointModeSearch:
    """The peaks that the beacons' own modes lead to in combination, and the best one's mirror."""

    def __init__(self, problem: Problem) -> None:
        rings = own_rings(problem)
        assert rings is not None
        searches = [search_coarsely(ring) for ring in rings]
        every = _climb_all(problem, [_candidates(cells) for cells in searches])
        self._states = np.vstack([cells.means for cells in every])
        self._log_masses = np.concatenate([cells.log_masses for cells in every])
        self._top = Peak(problem, self._states[self._log_masses.argmax()])
        self.peak = self._top.unbounded()  # As the Gaussian cliques would hold it.
        self._alone = [
            (ring, cells.take(np.array([cells.costs.argmin()])))
            for ring, cells in zip(rings, searches, strict=True)
        ]

    @property
    def surprising(self) -> bool:
        """Whether the peak asks much of the priors: a wrong path does, and so do poor sensors."""
        square, fitted = self._top.total_strain
        return square > fitted / 2 + _ODD_STRAIN

    @cached_property
    def misfits(self) -> list[Variable]:
        """The beacons that the peak does not explain.

        Where all fit far better alone, the peak is a compromise with the one that fits worst alone.
        """
        gain = self._top.energy - sum(cells.costs[0] for _, cells in self._alone)
        if gain > self._top.total_strain[1] + _CONFLICT:
            ring, _ = min(self._alone, key=lambda each: _inliers(each[0], each[1].means))
            return [ring.bodies[0].pivot]
        return [b.pivot for b in self.peak.problem.bodies if self.peak.inliers_of(b) < INLIERS]

    def is_unimodal(self, beacon: Variable) -> bool:
        """Whether no peak that matters has this beacon elsewhere. Failed climbs prove nothing."""
        (body,) = (body for body in self._top.problem.bodies if body.pivot == beacon)
        return bool(np.isfinite(self._log_masses.max())) and not self._rivals(body).any()

    @property
    def mirrored(self) -> bool:
        """Whether the path is curved, and yet its mirror image fits too."""
        rivals = self._rivals(self._top.problem.bodies[0])
        return not self.peak.straight and bool(rivals[:_IMAGES].any())

    def _rivals(self, body: Body) -> np.ndarray:
        """Whether each peak matters and has this body elsewhere.

        Many starts end at one peak, so their masses cannot be added up.
        """
        problem = self._top.problem
        seen = views(problem, body, problem.values(np.vstack([self._top.state, self._states])))
        here, there = seen[0].ravel(), seen[1:].reshape(len(self._states), -1)
        away = np.linalg.norm(there - here, axis=1) > _OTHER_VIEW * np.linalg.norm(here)
        away |= self._top.place_squares(body, self._states) > SAME_MODE
        least = self._log_masses.max() + self.peak.temperature * np.log(ELSEWHERE)
        return np.asarray(away & (self._log_masses > least))


def _climb_all(problem: Problem, candidates: list[Cells]) -> list[Cells]:
    """The peaks of the `_IMAGES`, of the likeliest combinations, and of the winner's exchanges."""
    found = _climb_widely(problem, likeliest(problem, candidates)[:_STARTS])
    peak = found.take(found.log_masses.argmax(0, keepdims=True))
    image = _climb_widely(problem, _mirror(problem, peak.means[0]))
    if image.log_masses[0] > peak.log_masses[0] + _MISSED:
        # That peak was a poor one, so the image's own image is yet to be tried.
        peak, image = image, _climb_widely(problem, _mirror(problem, image.means[0]))
    best = max(peak, image, key=lambda cells: cells.log_masses[0]).means[0]
    return [peak, image, found, climb(problem, _exchanges(problem, best, candidates))]


def _candidates(cells: Cells) -> Cells:
    """The peaks of a ring or a sphere, and every other cell along its arcs."""
    behind, near = cells.log_masses.max() - cells.log_masses, cells.neighbours()
    kept = (behind <= np.where(near, behind, np.inf).min(1)) & (behind < _PEAKS)
    for cell in np.argsort(behind)[: int((behind < _ARCS).sum())]:
        kept[cell] |= not kept[near[cell]].any()
    return cells.take(kept)


def _exchanges(problem: Problem, state: Array, candidates: list[Cells]) -> Array:
    """As starts: a peak, and the same with one beacon at a time in another of its own places.

    A wide climb lets a few blocked ranges pull a beacon out of its place, so these climb sharply.
    """
    starts, behind = [state], [-np.inf]
    for at, cells in zip(problem.columns.values(), candidates, strict=True):
        own = np.tile(state, (len(cells.means), 1))
        own[:, at] = cells.means[:, problem.latents :]
        turns = se2.wrap(own - state)[:, problem.angles]
        others = np.abs(turns).max(1) > cells.width
        starts += list(own[others])
        behind += list(cells.log_masses.max() - cells.log_masses[others])
    return np.array(starts)[np.argsort(behind)[:_STARTS]]


def _inliers(problem: Problem, states: Array) -> float:
    return inlier_share(problem.errors(states).errors * problem.terms.heat().scales)


def _climb_widely(problem: Problem, starts: Array) -> Cells:
    starts[:, problem.radii] = np.abs(starts[:, problem.radii])
    starts[:, problem.lifts] = starts[:, problem.lifts].clip(1e-3, 0.95)
    return climb(problem, starts, doubts=wide_doubts(problem, starts))


def _mirror(problem: Problem, state: Array) -> Array:
    """As one start: the poses turn the other way, and each beacon is on their other side."""
    image = state.copy()
    image[: problem.latents] = mirrored_latents(problem, state[: problem.latents])
    image[np.setdiff1d(problem.angles, problem.elevations)] *= -1
    return image[None]
