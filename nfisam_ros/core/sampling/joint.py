"""The modes of several lone beacons together, which share the doubt in one path.

Alone, a beacon fits any path that gives it the same ranges, and only the odometry's prior chooses
among those. Beacons that are heard together must agree on the path.
"""

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.sampling.bodies import Body
from nfisam_ros.core.sampling.cells import likeliest
from nfisam_ros.core.sampling.peak import SAME_MODE, Peak
from nfisam_ros.core.sampling.problem import Problem
from nfisam_ros.core.sampling.search import Cells, climb, mirrored_latents, own_rings, search
from nfisam_ros.core.sampling.verdict import ELSEWHERE
from nfisam_ros.core.variables import Pose

# Nats behind a ring's best cell within which the others may still favour a peak, or an arc's cell.
_PEAKS, _ARCS = 30.0, 10.0
_SPACING = 4  # Cells between those that stand for an arc.
_STARTS = 24
# Margins for chance: in squared sigmas of priors that caution has doubled, and in nats.
_ODD_STRAIN, _ODD_CONFLICT = 3.0, 10.0
_OTHER_VIEW = 0.35  # By this share of its range a beacon is elsewhere, as the poses see it.


class JointVerdict:
    """The peaks that the beacons' own modes lead to in combination, and the best one's mirror."""

    def __init__(self, problem: Problem) -> None:
        rings = own_rings(problem)
        assert rings is not None
        searches = [search(ring) for ring in rings]
        starts = likeliest(problem, [_candidates(cells) for cells in searches])[:_STARTS]
        found = _climb_widely(problem, starts)
        mirrored = _climb_widely(problem, _mirror(problem, found.means[found.log_masses.argmax()]))
        self._states = np.vstack([found.means, mirrored.means])
        self._log_masses = np.append(found.log_masses, mirrored.log_masses)
        self._top = Peak(problem, self._states[self._log_masses.argmax()])
        self.peak = self._top.unbounded()  # As the Gaussian cliques would hold it.
        self._conflict = self._top.energy - sum(cells.costs.min() for cells in searches)

    @property
    def surprising(self) -> bool:
        """Whether the peak asks much of the priors, or fits far worse than each beacon can alone.

        A wrong path that happens to fit looks like that, and so does a poor sensor.
        """
        square, fitted = self._top.total_strain
        return square > fitted / 2 + _ODD_STRAIN or self._conflict > fitted + _ODD_CONFLICT

    def is_unimodal(self, number: int) -> bool:
        """Whether no peak that matters has this body elsewhere."""
        problem = self._top.problem
        body = problem.bodies[number]
        views = _views(problem, body, np.vstack([self._top.state, self._states]))
        away = np.linalg.norm(views[1:] - views[0], axis=1) > _OTHER_VIEW * np.linalg.norm(views[0])
        away |= self._top.place_squares(body, self._states) > SAME_MODE
        # Many starts end at one peak, so the masses cannot be added up.
        behind = self._log_masses.max() - self._log_masses[away].max(initial=-np.inf)
        return bool(behind / np.clip(self.peak.noise**2, 1, 4) > -np.log(ELSEWHERE))


def _candidates(cells: Cells) -> Cells:
    """A ring's peaks, and some of the cells along its arcs."""
    behind = cells.log_masses.max() - cells.log_masses
    kept = (behind <= np.minimum(np.roll(behind, 1), np.roll(behind, -1))) & (behind < _PEAKS)
    for cell in np.argsort(behind)[: int((behind < _ARCS).sum())]:
        kept[cell] |= not kept.take(range(cell - _SPACING + 1, cell + _SPACING), mode="wrap").any()
    return cells.take(kept)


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
