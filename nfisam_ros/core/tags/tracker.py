"""The pose of the moment: a fixed-lag smoother, and a search whenever that cannot be trusted."""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.modes import modes_of, plane_groups
from nfisam_ros.core.results import Mode
from nfisam_ros.core.sampling.laplace import SAME_MODE
from nfisam_ros.core.sampling.mode_search import INLIERS
from nfisam_ros.core.tags.belief import Belief
from nfisam_ros.core.tags.particles import tag_poses
from nfisam_ros.core.tags.path import KNOT, Path, knot_at
from nfisam_ros.core.tags.smoother import First, Noise, Observation, Problem, Solution, statics_of
from nfisam_ros.core.variables import Variable

LAG, LONGEST_LAG = 1.0, 5.0  # Seconds that are smoothed. Slow sensors get more, up to:
_ROWS = 40  # So many errors.
_HELD = 0.1  # On the statics' covariance. One window's errors are too alike to move them.
_SLIDE = 3  # Knots that leave together.
_SEARCHED, _PARTICLES = 3, 1500  # The latest observations of each link, and what a search draws.
_PAUSE = 1.0  # Seconds between searches. It doubles while they change nothing, up to:
_LONGEST_PAUSE = 4.0
_STARTS = 3  # The heaviest modes of a search, which are solved.
_CREDIBLE = 0.01  # The mass from which a mode counts.
_WORSE = 0.1  # The share of inliers by which a credible solution may be behind the best.
_WALKING = 1.0  # m/s, at which a tag that has not been tracked is taken to move.
_SHORT = 0.25  # One sigma of a placed tag, over its distance from the beacons.

Beliefs = Callable[[Sequence[Variable]], Belief]


class Fix(NamedTuple):
    """The pose at a time. Unless it `is_placed`, that is its heaviest mode."""

    stamp: float
    pose: Mode
    rates: Array
    is_placed: bool
    fits: bool


class Tracker:
    """It follows one tag among beacons, of which it has `beliefs` and learns nothing.

    `side` is 1 if the beacons are known to be above the tag, and -1 if below.
    """

    def __init__(self, beliefs: Beliefs, seed: int, side: int = 0) -> None:
        self._beliefs, self._seed, self._side = beliefs, seed, side
        self.window: list[Observation] = []
        self.solution: Solution | None = None
        self.fix: Fix | None = None
        self._path: Path | None = None
        self._first: First | None = None
        self._is_placed = False
        self._searched, self._pause = -math.inf, _PAUSE

    @property
    def path(self) -> Path | None:
        """Over the `window`, if the tag is placed."""
        return self._path if self._is_placed else None

    def restart(self, path: Path | None = None) -> None:
        """Go on from another estimate of the latest knots, or search afresh."""
        self._path, self.solution, self._is_placed = path, None, path is not None
        self._first = None
        self._searched = -math.inf if path is None else self._searched

    def update(self, observations: Sequence[Observation], noise: Noise) -> None:
        """Take some more, in any order."""
        self.window = sorted([*self.window, *observations], key=lambda each: each.stamp)
        self._slide(noise)
        start, now = self.window[0].stamp, self.window[-1].stamp
        belief = self._beliefs(statics_of(self.window))
        if self._path is not None and start > self._path.stamps[-1] + LAG:
            self.restart()
        if self._path is not None:
            self._keep(self._followed(self._path, belief, noise))
        if self._is_in_doubt() and not 0 <= now - self._searched < self._pause:
            was_placed, self._searched = self._is_placed, now
            self._search(belief, noise)
            same = was_placed == self._is_placed and self._fits()
            self._pause = min(2 * self._pause, _LONGEST_PAUSE) if same else _PAUSE
        assert self.solution is not None and self._path is not None
        pose = self._path.poses(np.array([now]))[0]
        covariance = self.solution.own_covariance(now, belief)
        pose[2], rates = se2.wrap(pose[2]), self._path.states[-2, 1]
        self.fix = Fix(now, Mode(1.0, pose, covariance), rates, self._is_placed, self._fits())

    def samples(self, n: int, noise: Noise) -> Array:
        """Of the pose at the latest stamp, with all its modes."""
        poses = self._particles(self._beliefs(statics_of(self.window)), noise, max(n, _PARTICLES))
        return np.asarray(np.random.default_rng(self._seed).permutation(poses)[:n])

    def errors(self, observations: Sequence[Observation]) -> list[tuple[Array, float]]:
        """Each one's errors and their sigma. They are NaN unless the tag is placed by it."""
        found: dict[object, tuple[Array, float]] = {}
        if self.solution and self._is_placed:
            for kind, rows in zip(self.solution.problem.kinds, self.solution.rows, strict=True):
                errors, newest = rows.errors.reshape(len(kind.statics), -1), -len(observations)
                own = zip(
                    kind.observations[newest:], errors[newest:], kind.scale[newest:, 0], strict=True
                )
                found |= {each.factor: (e, each.sigma * scale) for each, e, scale in own}
        return [found.get(o.factor, (np.full(o.rows, np.nan), np.nan)) for o in observations]

    def _slide(self, noise: Noise) -> None:
        """Marginalise the knots before the lag into a prior on the first one that stays."""
        number, path = knot_at(_lag_start(self.window)), self._path
        if number - knot_at(self.window[0].stamp) < _SLIDE:
            return
        count = bisect_left(self.window, number, key=lambda each: knot_at(each.stamp))
        (old, self.window), first = (self.window[:count], self.window[count:]), self._first
        self._first = None
        if path and self._fits() and path.numbers[0] < number <= path.numbers[-1]:
            path, belief = path.take(path.numbers <= number), self._beliefs(statics_of(old))
            old = [each for each in old if knot_at(each.stamp) >= path.numbers[0]]
            if old:
                problem = Problem(old, path, belief.scaled(_HELD), noise, first)
                self._first = problem.solve(path, belief.mean, rounds=1).last_knot()

    def _followed(self, path: Path, belief: Belief, noise: Noise) -> Solution:
        path, number = path.until(self.window[-1].stamp), knot_at(self.window[0].stamp)
        if number < path.numbers[0]:  # The window has grown backwards, for a late observation.
            path = Path.at_rest(path.states[0, 0], number * KNOT + 1e-6, path.stamps[0]).then(path)
        path = path.take(path.numbers >= min(number, self._first.number if self._first else number))
        problem = Problem(self.window, path, belief.scaled(_HELD), noise, self._first)
        found = problem.solve(path, belief.mean, rounds=4)
        if found.inliers < 0.9:  # A swerve makes the latest errors look like outliers.
            found = min(found, problem.solve(path, belief.mean, 9.0), key=lambda s: s.energy)
        return found

    def _keep(self, solution: Solution) -> None:
        self.solution, self._path = solution, solution.path

    def _fits(self) -> bool:
        return self.solution is not None and self.solution.inliers >= INLIERS

    def _is_in_doubt(self) -> bool:
        """With no more beacons than a place has coordinates, there is a mirror image."""
        beacons = sum(variable.in_plane for variable in statics_of(self.window))
        coordinates = len(self.window[0].factor.variables[0].axes)
        return not (self._is_placed and self._fits()) or 0 < beacons <= coordinates

    def _particles(self, belief: Belief, noise: Noise, n: int) -> Array:
        links: dict[object, list[Observation]] = {}
        for each in self.window:
            links.setdefault((each.factor.variables, each.link), []).append(each)
        latest = [
            each for own in links.values() for each in own[-max(_SEARCHED - len(links) // 8, 1) :]
        ]
        speed = _WALKING
        if self._is_placed and self._path is not None:
            speed = float(np.linalg.norm(se2.position_of(self._path.states[-2, 1])))
        rng = np.random.default_rng([self._seed, int(knot_at(self.window[-1].stamp)) % 2**32])
        poses = tag_poses(latest, belief, noise._replace(shares={}), speed, n, rng)
        beacons = [variable for variable in belief.variables if variable.spatial]
        if self._side and beacons:
            level = belief.mean[belief.places(beacons)[:, 2]].mean()
            allowed = np.flatnonzero(self._side * (level - poses[:, 3]) > 0)
            allowed = allowed[np.arange(n) * len(allowed) // n] if len(allowed) else np.arange(n)
            poses = poses[allowed]
        return poses

    def _search(self, belief: Belief, noise: Noise) -> None:
        """The tag is placed if all credible modes lead to one short piece of the plane."""
        poses = self._particles(belief, noise, _PARTICLES)
        groups = modes_of(poses, plane_groups(se2.position_of(poses), arcs=True), poses=True)
        rows = [own.min() for mode, own in groups if mode.weight > _CREDIBLE]
        start, now = self.window[0].stamp, self.window[-1].stamp
        found = []
        for pose in poses[rows[:_STARTS]]:
            path = Path.at_rest(pose, start, now)
            found.append(Problem(self.window, path, belief, noise).solve(path, belief.mean, 9.0))
        found = [self.solution, *found] if self.solution and self._fits() else found
        most = max(each.inliers for each in found)
        found = [each for each in found if each.inliers > most - _WORSE]
        self._first = self._first if found[0] is self.solution else None
        self._keep(found[0])  # That is the track so far, if it is credible.
        ends = np.array([each.path.poses(np.array([now]))[0] for each in found])
        level, apart = found[0].own_covariance(now, belief)[:2, :2], ends - ends[0]
        squares = (apart[:, :2] * np.linalg.solve(level, apart[:, :2].T).T).sum(1)
        beacons = belief.mean[belief.places(v for v in belief.variables if v.in_plane)]
        length = np.median([math.dist(ends[0][:2], at[:2]) for at in beacons] or [np.inf])
        is_short = level.trace() ** 0.5 < _SHORT * length
        self._is_placed = bool(is_short and squares.max() < SAME_MODE and self._fits())


def _lag_start(observations: list[Observation]) -> float:
    """Of some in time order, the stamp of the oldest that is within the lag."""
    now, rows, start = observations[-1].stamp, 0, len(observations)
    while start and (age := now - observations[start - 1].stamp) < LONGEST_LAG:
        if age > LAG and rows >= _ROWS:
            break
        start -= 1
        rows += observations[start].rows
    return observations[start].stamp
