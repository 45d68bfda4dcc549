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
from nfisam_ros.core.sampling.peak import SAME_MODE, Peak
from nfisam_ros.core.sampling.problem import Problem
from nfisam_ros.core.sampling.search import (
    Cells,
    climb,
    mirrored_latents,
    own_rings,
    search_coarsely,
)
from nfisam_ros.core.sampling.verdict import ELSEWHERE, INLIERS
from nfisam_ros.core.variables import Pose, Variable

# Nats behind a ring's best cell within which the others may still favour a peak, or an arc's cell.
_PEAKS, _ARCS = 30.0, 10.0
_SPACING = 2  # Cells between those that stand for an arc.
_STARTS = 24
_ODD_STRAIN = 3.0  # Squared sigmas, of priors that caution has doubled, which chance may add.
_CONFLICT = 10.0  # Nats that a common path may cost, beyond one for each direction that it shares.
_OTHER_VIEW = 0.35  # By this share of its range a beacon is elsewhere, as the poses see it.


class JointVerdict:
    """The peaks that the beacons' own modes lead to in combination, and the best one's mirror."""

    def __init__(self, problem: Problem) -> None:
        rings = own_rings(problem)
        assert rings is not None
        searches = [search_coarsely(ring) for ring in rings]
        starts = likeliest(problem, [_candidates(cells) for cells in searches])[:_STARTS]
        found = _climb_widely(problem, starts)
        best = int(found.log_masses.argmax())
        image = _climb_widely(problem, _mirror(problem, found.means[best]))
        self._states = np.vstack([found.means, image.means])
        self._log_masses = np.append(found.log_masses, image.log_masses)
        self._images = [best, -1]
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
            ring, _ = max(self._alone, key=lambda each: _outliers(each[0], each[1].means))
            return [ring.bodies[0].pivot]
        return [b.pivot for b in self.peak.problem.bodies if self.peak.inliers_of(b) < INLIERS]

    def is_unimodal(self, beacon: Variable) -> bool:
        """Whether no peak that matters has this beacon elsewhere."""
        (body,) = (body for body in self._top.problem.bodies if body.pivot == beacon)
        return not self._rivals(body).any()

    @property
    def mirrored(self) -> bool:
        """Whether the path is curved, and yet its mirror image fits too."""
        rivals = self._rivals(self._top.problem.bodies[0])
        return not self.peak.straight and bool(rivals[self._images].any())

    def _rivals(self, body: Body) -> np.ndarray:
        """Whether each peak matters and has this body elsewhere.

        Many starts end at one peak, so their masses cannot be added up.
        """
        views = _views(self._top.problem, body, np.vstack([self._top.state, self._states]))
        away = np.linalg.norm(views[1:] - views[0], axis=1) > _OTHER_VIEW * np.linalg.norm(views[0])
        away |= self._top.place_squares(body, self._states) > SAME_MODE
        log_odds = (self._log_masses - self._log_masses.max()) / self.peak.temperature
        return np.asarray(away & (log_odds > np.log(ELSEWHERE)))


def _candidates(cells: Cells) -> Cells:
    """A ring's peaks, and some of the cells along its arcs."""
    behind = cells.log_masses.max() - cells.log_masses
    kept = (behind <= np.minimum(np.roll(behind, 1), np.roll(behind, -1))) & (behind < _PEAKS)
    for cell in np.argsort(behind)[: int((behind < _ARCS).sum())]:
        kept[cell] |= not kept.take(range(cell - _SPACING + 1, cell + _SPACING), mode="wrap").any()
    return cells.take(kept)


def _outliers(problem: Problem, states: Array) -> float:
    return float(np.mean(np.abs(problem.errors(states).errors * problem.terms.heat().scales) > 3))


def _climb_widely(problem: Problem, starts: Array) -> Cells:
    """With a noise that begins so wide that most errors of most starts count."""
    starts[:, problem.radii] = np.abs(starts[:, problem.radii])
    starts[:, problem.lifts] = starts[:, problem.lifts].clip(1e-3, 0.95)
    squares = problem.errors(starts).errors ** 2
    return climb(problem, starts, doubts=np.full(squares.shape[1], np.quantile(squares, 0.75)))


def _mirror(problem: Problem, state: Array) -> Array:
    """As one start: the poses turn the other way, and each beacon is on their other side."""
    image = state.copy()
    image[: problem.latents] = mirrored_latents(problem, state[: problem.latents])
    image[problem.angles] *= -1
    return image[None]


def _views(problem: Problem, body: Body, states: Array) -> Array:
    """For each state, the body's place in the frame of each pose that ranged it, in one row."""
    values = problem.values(states)
    own = (f.variables for f in problem.factors if body.pivot in f.variables)
    poses = [problem.pose(values, v) for variables in own for v in variables if isinstance(v, Pose)]
    place = problem.pose(values, body.pivot)[:, None, :2]
    return se2.untransform(np.stack(poses, 1), place).reshape(len(states), -1)
