"""The modes of several isolated beacons together, which share one uncertain path.

Alone, a beacon fits any path that gives it the same ranges, and only the odometry's prior chooses
among those. Beacons that are heard together must agree on the path.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.sampling.blocks import Block
from nfisam_ros.core.sampling.cells import likeliest
from nfisam_ros.core.sampling.laplace import OTHER_VIEW, SAME_MODE, LaplaceMode, inlier_share
from nfisam_ros.core.sampling.mirror import mirrored_states
from nfisam_ros.core.sampling.mode_search import ELSEWHERE, INLIERS
from nfisam_ros.core.sampling.paths import across_path, views
from nfisam_ros.core.sampling.problem import Problem
from nfisam_ros.core.sampling.search import (
    Cells,
    initial_variances,
    optimize,
    own_rings,
    search_coarsely,
)
from nfisam_ros.core.variables import Variable

# Nats behind a ring's best cell within which the others may still favour a mode, or an arc's cell.
_MODES, _ARCS = 30.0, 10.0
_STARTS = 24  # Combinations of modes that are optimised. The search's time grows with them.
_MISSED = 3.0  # Nats by which an image must beat its mode to be more than a copy of it.
_ODD_STRAIN = 3.0  # Squared sigmas, of priors that inflation has doubled, which chance may add.
_CONFLICT = 10.0  # Nats that a common path may cost, beyond one for each direction that it shares.
_CONCEIVABLE = 40.0  # Nats behind the best mode within which another is solved from raw factors.
_IMAGES = 2  # The first modes of a search: the best combination's, and its mirror image.


class JointModeSearch:
    """The joint modes that combinations of the beacons' own lead to, and the best one's mirror."""

    def __init__(self, problem: Problem, searches: Sequence[Cells] = ()) -> None:
        """Each beacon's own cells may have been searched already."""
        self.problem, rings = problem, own_rings(problem)
        assert rings is not None
        searches = searches or [search_coarsely(ring) for ring in rings]
        every = _optimize_all(problem, [_candidates(cells) for cells in searches])
        self._states = np.vstack([cells.means for cells in every])
        self._log_masses = np.concatenate([cells.log_masses for cells in every])
        self._top = LaplaceMode(problem, self._states[self._log_masses.argmax()])
        self.best = self._top.unbounded()  # As the Gaussian cliques would hold it.
        self._known: dict[Variable, Array] = {}
        self._alone = [
            (ring, cells.take(np.array([cells.costs.argmin()])))
            for ring, cells in zip(rings, searches, strict=True)
        ]

    @property
    def surprising(self) -> bool:
        """Whether |latents|² is improbably large: the path is wrong, or the sensors are poor."""
        square, fitted = self._top.total_strain
        return square > fitted / 2 + _ODD_STRAIN

    @cached_property
    def misfits(self) -> list[Variable]:
        """The beacons that the mode does not explain.

        Where all fit far better alone, the mode is a compromise with the one that fits worst alone.
        """
        gain = self._top.energy - sum(cells.costs[0] for _, cells in self._alone)
        if gain > self._top.total_strain[1] + _CONFLICT:
            ring, _ = min(self._alone, key=lambda each: _inliers(each[0], each[1].means))
            return [ring.blocks[0].pivot]
        return [b.pivot for b in self.best.problem.blocks if self.best.inliers_of(b) < INLIERS]

    def odds_elsewhere(self, block: Block) -> float:
        """Those of the likeliest mode that has a beacon elsewhere. Many starts end at each one."""
        return float(np.exp(-self._behind(block).min()))

    def states(self, blocks: Iterable[Block]) -> Array:
        """The best mode, and for each block the likeliest that has it elsewhere, if conceivable.

        None if all starts diverged.
        """
        behind = [self._behind(block) for block in blocks]
        others = sorted({int(own.argmin()) for own in behind if own.min() < _CONCEIVABLE})
        states = np.vstack([self._top.state, self._states[others]])
        return states if np.isfinite(self._log_masses.max()) else states[:0]

    def images(self) -> tuple[Array, Array]:
        """The states and log masses of the best mode and its mirror image, likelier first."""
        order = np.argsort(-self._log_masses[:_IMAGES])
        return self._states[order], self._log_masses[order]

    @property
    def mirrored(self) -> bool:
        """Whether the path is curved, and yet its mirror image fits too."""
        behind = self._behind(self.problem.blocks[0])[:_IMAGES].min()
        return self.best.is_curved and bool(behind < -np.log(ELSEWHERE))

    def _behind(self, block: Block) -> Array:
        """The nats by which each mode is behind the best, or infinity if it has the same place."""
        if block.pivot not in self._known:
            problem, states = self.problem, np.vstack([self._top.state, self._states])
            (block,) = (own for own in problem.blocks if own.pivot == block.pivot)
            seen = views(problem, block, problem.values(states)).reshape(len(states), -1)
            away = np.linalg.norm(seen[1:] - seen[0], axis=1) > OTHER_VIEW * np.linalg.norm(seen[0])
            away |= self._top.place_squares(block, self._states) > SAME_MODE
            away &= np.isfinite(self._log_masses)
            behind = np.full(len(away), np.inf)
            behind[away] = (self._log_masses.max() - self._log_masses[away]) / self.best.temperature
            self._known[block.pivot] = behind
        return self._known[block.pivot]


def _optimize_all(problem: Problem, candidates: list[Cells]) -> list[Cells]:
    """The modes of the `_IMAGES`, of the likeliest combinations, and of the winner's exchanges."""
    found = _optimize_inflated(problem, likeliest(problem, candidates)[:_STARTS])
    mode = found.heaviest()
    image = _optimize_image(problem, mode)
    if image.log_masses[0] > mode.log_masses[0] + _MISSED:
        # That mode was a poor one, so the image's own image is yet to be tried.
        mode, image = image, _optimize_image(problem, image)
    best = max(mode, image, key=lambda cells: cells.log_masses[0]).means[0]
    return [mode, image, found, optimize(problem, _exchanges(problem, best, candidates))]


def _candidates(cells: Cells) -> Cells:
    """The modes of a ring or a sphere, and every other cell along its arcs."""
    behind, near = cells.log_masses.max() - cells.log_masses, cells.neighbours()
    kept = (behind <= np.where(near, behind, np.inf).min(1)) & (behind < _MODES)
    for cell in np.argsort(behind)[: int((behind < _ARCS).sum())]:
        kept[cell] |= not kept[near[cell]].any()
    return cells.take(kept)


def _exchanges(problem: Problem, state: Array, candidates: list[Cells]) -> Array:
    """As starts: a mode, and the same with one beacon at a time in another of its own places.

    With inflated noise a few blocked ranges can displace a beacon, so these use the stated noise.
    A ring's own masses hold on a path that it bent alone, so places across the path are added.
    """
    starts, behind, images = [state], [-np.inf], []
    for (block, at), cells in zip(problem.columns.items(), candidates, strict=True):
        own = np.tile(state, (len(cells.means), 1))
        own[:, at] = cells.means[:, problem.latents :]
        turns = se2.wrap(own - state)[:, problem.angles]
        others = np.abs(turns).max(1) > cells.width
        starts += list(own[others])
        behind += list(cells.log_masses.max() - cells.log_masses[others])
        images.append(across_path(problem, block, state))
    return np.vstack([np.array(starts)[np.argsort(behind)[:_STARTS]], *images])


def _inliers(problem: Problem, states: Array) -> float:
    return inlier_share(problem.errors(states).errors * problem.terms.heat().scales)


def _optimize_inflated(problem: Problem, starts: Array) -> Cells:
    starts[:, problem.radii] = np.abs(starts[:, problem.radii])
    starts[:, problem.sines] = starts[:, problem.sines].clip(1e-3, 0.95)
    return optimize(problem, starts, added_variances=initial_variances(problem, starts))


def _optimize_image(problem: Problem, mode: Cells) -> Cells:
    return _optimize_inflated(problem, mirrored_states(problem, mode.means[0])).heaviest()
