"""Where a robot is in the map: a search of rigid motions proposes, and the whole solve decides."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nfisam_ros.core import datum
from nfisam_ros.core import geometry as se2
from nfisam_ros.core.factors import Factor, Range
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.hypotheses.base import width_for
from nfisam_ros.core.results import Mode
from nfisam_ros.core.sampling.laplace import SAME_MODE, noise_of_errors, temperature_of
from nfisam_ros.core.sampling.mode_search import ELSEWHERE, INLIERS
from nfisam_ros.core.sampling.terms import Terms
from nfisam_ros.core.sampling.weights import normalized
from nfisam_ros.core.team.graph import Key, TeamSolution
from nfisam_ros.core.team.problem import Problem
from nfisam_ros.core.team.tracks import Link

_SEARCHED, _FEWEST = 64, 12  # Factors in the rigid search, and the least that may decide.
_TURNS, _ROUNDS = 8, 10  # Starts of each angle, and the steps from each.
_STEP = 1e-4  # Of finite differences.
_APART = 0.25  # Radians, or a share of the range, between two modes.
_SOLVED, _ALIKE = 4, 1.5  # Modes that are solved, and the factor in noise that tells two apart.
# In radians, or shares of the range: one sigma of a joined pose, and how far another place is.
_WIDEST, _FAR = 0.3, 0.4


class Join(NamedTuple):
    """The modes of a robot's newest pose, heaviest first."""

    modes: Sequence[Mode]
    solved: tuple[Problem, TeamSolution] | None = None  # If there is only one.
    misfits: bool = False  # Whether its measurements, though many, fit nowhere.


def search(problem: Problem, name: str) -> Join:
    """The other robots stay where they are until the solve."""
    links = [link for link in problem.shared() if name in (link.robot, link.other)]
    if not links:
        return Join(())
    rigid, newest = _RigidSearch(problem, name, links), problem.submaps[name].poses[-1]
    modes, is_clear = rigid.modes(problem.graph.parts[name].values[newest])
    if rigid.count < _FEWEST or not is_clear:
        return Join(modes)
    own, found = [link for link in links if link.robot == name], list[TeamSolution]()
    for start in rigid.distinct[:_SOLVED]:
        found.append(rigid.solved(start))
        fits = min(problem.inliers(found[-1], each) for each in (own, links)) >= INLIERS
        if fits and len(found) == 1 and not _is_compact(found[0], rigid):
            return Join(modes)
    best, *others = sorted(found, key=lambda each: each.energy)
    if min(problem.inliers(best, each) for each in (own, links)) < INLIERS:
        return Join(modes, misfits=True)
    errors = np.concatenate([best.parts[k.robot].errors[problem.rows(k)] for k in links])
    rivals = [other for other in others if _differ(best, other, rigid)]
    behind = min((other.energy - best.energy for other in rivals), default=np.inf)
    if behind / temperature_of(errors) < -np.log(ELSEWHERE) or not _is_compact(best, rigid):
        return Join(modes)
    mode = Mode(1.0, best.in_map(name, [newest])[0], best.covariance([(name, newest)]))
    return Join([mode], (problem, best))


def _seen(solution: TeamSolution, rigid: "_RigidSearch") -> tuple[Array, Array]:
    """A measured pose and its covariance: in the map, or as the robot that it met has it."""
    keys = rigid.ends
    values = [solution.in_map(name, [pose])[0] for name, pose in keys]
    if len(keys) == 1:
        return values[0][:3], solution.covariance(keys)[:3, :3]
    rows = datum.projection([keys[0][1]], [keys[1][1]], np.concatenate(values))[:3]
    rows[:2] = se2.rotation(-values[1][2]) @ rows[:2]
    return se2.between(values[1], values[0])[:3], rows @ solution.covariance(keys) @ rows.T


def _is_compact(solution: TeamSolution, rigid: "_RigidSearch") -> bool:
    sigmas = np.sqrt(_seen(solution, rigid)[1].diagonal()) / [rigid.length, rigid.length, 1.0]
    return bool(sigmas.max() < _WIDEST)


def _differ(first: TeamSolution, second: TeamSolution, rigid: "_RigidSearch") -> bool:
    (here, covariance), (there, _) = _seen(first, rigid), _seen(second, rigid)
    apart = np.append(there[:2] - here[:2], se2.wrap(there[2] - here[2]))
    is_far = np.abs(apart / [rigid.length, rigid.length, 1.0]).max() > _FAR
    return bool(is_far or apart @ np.linalg.solve(covariance, apart) > SAME_MODE)


class _RigidSearch:
    """Reweighted least squares on one frame alone, from many starts about one measurement's ring.

    The path may be bent, so each start's loss is as wide as its own errors.
    """

    def __init__(self, problem: Problem, name: str, links: list[Link]) -> None:
        self._problem, self._graph, self._name = problem, problem.graph, name
        every = [(link.robot, factor) for link in links for factor in problem.links[link]]
        self.count = len(every)
        ends = sorted(
            (_ends(problem, name, robot, factor) for robot, factor in every),
            key=lambda keys: int(keys[0][1][1:]),
        )
        self.ends = ends[2 * len(ends) // 3]  # Both earlier and later measurements hold these.
        chosen = [every[i] for i in np.unique(np.linspace(0, len(every) - 1, _SEARCHED, dtype=int))]
        self.length = float(np.median([_metres(factor) for _, factor in chosen]))
        self._terms = {
            robot: Terms(
                [f for r, f in chosen if r == robot], self._graph.parts[robot].graph.columns
            )
            for robot in dict(chosen)
        }
        self._x, self._frame = self._graph.start(), self._graph.frames[name]
        self._axes = 3 + chosen[0][1].variables[0].spatial
        self._units = np.array([self.length, self.length, 1.0, self.length])[: self._axes]
        middle = min(chosen, key=lambda each: abs(_metres(each[1]) - self.length))
        self._frames = self._descended(self._starts(*middle))
        self._errors = self._errors_at(self._frames)
        self._noises = np.maximum([noise_of_errors(own) for own in self._errors], 1.0)
        self._costs = np.log1p((self._errors / (2 * self._noises.min())) ** 2).sum(1)
        self.distinct: list[int] = []
        for i in np.argsort(self._costs).tolist():
            apart = self._frames[self.distinct] - self._frames[i]
            apart[:, 2] = se2.wrap(apart[:, 2])
            if (np.abs(apart[:, : self._axes] / self._units).max(1) > _APART).all():
                self.distinct.append(i)

    def modes(self, pose: Array) -> tuple[list[Mode], bool]:
        """Those of a pose of the robot's frame, and whether only a few fit alike."""
        own, centre = self.distinct, np.append(self._graph.parts[self._name].centre, [0, 0])
        poses = se2.compose(self._frames[own], se2.between(centre, pose))[:, : len(pose)]
        spread = np.diag(_APART / 4 * np.append(self._units, 1.0)[: len(pose)]) ** 2
        weights = normalized(-self._costs[own] / max(len(self._errors[0]) / _FEWEST, 1.0))
        modes = [Mode(w, mean, spread) for w, mean in zip(weights.tolist(), poses, strict=True)]
        alike = (self._noises[own] < _ALIKE * self._noises.min()).sum()
        most = _SOLVED if self._noises.min() > _ALIKE else 1  # Of a bent path it is a poor judge.
        return [mode for mode in modes if mode.weight > ELSEWHERE], bool(alike <= most)

    def solved(self, start: int) -> TeamSolution:
        """With all paths free to bend."""
        x = self._x.copy()
        x[self._frame] = self._frames[start]
        return self._graph.solve(x, max(width_for(self._errors[start]), 3.0), rounds=8)

    def _starts(self, robot: str, factor: Factor) -> Array:
        """With the two ends of a factor its length apart, in each direction and at each turn."""
        graph, point = self._graph, (robot, factor.variables[1])
        sources = {tie.tied: tie.source for tie in graph.ties}
        others = (tied for tied, source in sources.items() if source == point)
        ends = (robot, factor.variables[0]), sources.get(point) or next(others)
        own, other = sorted(ends, key=lambda key: key[0] != self._name)
        solution = TeamSolution(graph, self._x, 1.0)
        there = solution.in_map(other[0], [other[1]])[0]
        arm = self._x[graph.columns(own)[:2]] - graph.parts[self._name].centre
        angles = np.arange(_TURNS) * 2 * np.pi / _TURNS
        bearing, turn = (each.ravel() for each in np.meshgrid(angles, angles))
        ring = se2.rotate(bearing, np.array([_metres(factor), 0.0]))
        starts = se2.with_z(se2.as_pose(there[:2] + ring - se2.rotate(turn, arm), turn), 0.0)
        starts[:, 3] = (self._axes > 3) * self.length / 4 * (np.arange(len(starts)) % 3 - 1)
        return starts

    def _errors_at(self, frames: Array) -> Array:
        x = np.tile(self._x, (len(frames), 1))
        x[:, self._frame] = frames
        x, spans = self._graph.tied(x), self._graph.spans
        return np.hstack(
            [
                terms.errors(np.ascontiguousarray(x[:, spans[robot]]), slopes=False).errors
                for robot, terms in self._terms.items()
            ]
        )

    def _descended(self, frames: Array) -> Array:
        nudges = np.eye(self._axes + 1, 4, -1) * np.append(self._units, 0.0)[:4] * _STEP
        for _ in range(_ROUNDS):
            errors = self._errors_at((frames[:, None] + nudges).reshape(-1, 4))
            errors, nudged = np.split(errors.reshape(len(frames), len(nudges), -1), [1], 1)
            widths = 2 * np.median(np.abs(errors), 2, keepdims=True) + 2
            slopes = (nudged - errors) / _STEP
            weighted = slopes / (1 + (errors / widths) ** 2)
            normal = weighted @ slopes.swapaxes(1, 2) + widths**2 / 4 * np.eye(self._axes)
            steps = np.linalg.solve(normal, weighted @ errors.swapaxes(1, 2))[..., 0]
            steps /= np.maximum(2 * np.abs(steps).max(1, keepdims=True), 1.0)
            frames[:, : self._axes] -= steps * self._units
        return frames


def _ends(problem: Problem, name: str, observer: str, factor: Factor) -> list[Key]:
    """A robot's pose at one of its measurements, and the other robot's if it is an encounter."""
    keys = [(observer, factor.variables[0])]
    if encounter := problem.encounters.get(factor):
        keys.append((encounter.link.other, encounter.pose))
    return sorted(keys, key=lambda key: key[0] != name)


def _metres(factor: Factor) -> float:
    """About how far its beacon is."""
    return max(factor.metres, 0.1) if isinstance(factor, Range) else factor.length
