"""Finds beacons that nobody has surveyed: all of them from a walk, or one along a known path."""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.modes import ABOVE_OR_BELOW, advice, modes_of, plane_groups
from nfisam_ros.core.results import Beacon, Mode
from nfisam_ros.core.sampling.laplace import SAME_MODE, inlier_share
from nfisam_ros.core.sampling.mode_search import ELSEWHERE, INLIERS
from nfisam_ros.core.tags import survey
from nfisam_ros.core.tags.belief import Belief
from nfisam_ros.core.tags.history import History
from nfisam_ros.core.tags.learning import learnt, weight_on_statics
from nfisam_ros.core.tags.map import VAGUE, Plane, TagMap, vague
from nfisam_ros.core.tags.particles import beacon_values
from nfisam_ros.core.tags.path import Path
from nfisam_ros.core.tags.smoother import Noise, Observation, Problem, Solution, statics_of
from nfisam_ros.core.variables import BeaconVariable, Variable

_STARTS = 6  # Of a survey, besides the last one's result.
_SURVEYED, _SEARCHED = 1500, 48  # The most observations of a survey, and of a beacon's search.
_WIDEST = 27.0  # Sigmas at which the robust losses start.
_HELD = 0.3  # A start's prior while the path finds its place, in sizes of the map.
_LEARNING = 3  # Rounds of learning the noise.
_TIGHT = 0.15  # A resolved beacon's sigma, over its distance from the path.
_PARTICLES = 1500
_INFLATION = 2.0  # On the sigmas, when two places are compared.
LATEST = 40  # A beacon's observations that must mostly fit.
_WALK_ON = "the walk leaves its place ambiguous: walk on, about the whole site and up and down"


class Survey(NamedTuple):
    """The best solution, in the frame that it is published in."""

    path: Path
    belief: Belief
    noise: Noise
    unresolved: dict[BeaconVariable, Beacon]

    @property
    def is_done(self) -> bool:
        """Whether all that stays ambiguous is above or below."""
        return all(beacon.level is not None for beacon in self.unresolved.values())


class Surveyor:
    """`frame` names the beacons that set a survey's frame. `side` is as for a `Tracker`."""

    def __init__(self, known: TagMap, seed: int, frame: Sequence[Variable], side: int) -> None:
        self._map, self._seed, self._frame, self._side = known, seed, frame, side

    def walked(self, observations: Sequence[Observation], noise: Noise) -> Survey | None:
        """None if they have the distances of too few beacons to tell a shape."""
        statics = statics_of(observations)
        beacons = sorted(v for v in statics if isinstance(v, BeaconVariable))
        if not any(o.lengths for o in observations) or len(beacons) <= len(beacons[0].axes):
            return None
        rng = np.random.default_rng(self._seed)
        chosen = np.sort(rng.permutation(len(observations))[:_SURVEYED])
        some = [observations[i] for i in chosen]
        terms = self._map.prior(v for v in statics if not v.in_plane)
        starts = list(survey.starts(observations, beacons, _STARTS, self._seed + len(observations)))
        if all(beacon in self._map.priors for beacon in beacons):
            starts.append(np.array([self._map.place(beacon).mean for beacon in beacons]))
        # A start's axes are arbitrary, so it may accelerate alike along all.
        alike = noise._replace(acceleration=np.full(len(noise.acceleration), noise.acceleration[0]))
        weight = weight_on_statics(observations, noise)
        found = [self._solved(some, beacons, terms, places, alike, weight) for places in starts]
        found.sort(key=lambda each: each.energy)
        best, levelled = found[0], self._motion(found[0], beacons)
        path, start = levelled.of_path(best.path), levelled.of_belief(best.belief, beacons)
        prior = Belief.of([*(vague(b, start[b][b.axes], VAGUE) for b in beacons), terms])
        values, noise = start.mean, learnt(best)
        for _ in range(_LEARNING):
            weight = weight_on_statics(observations, noise)
            best = Problem(observations, path, prior.scaled(weight), noise).solve(path, values)
            path, values, noise = best.path, best.statics, learnt(best)
        return self._judged(best, weight, found, beacons)

    def find(
        self,
        beacon: BeaconVariable,
        observations: Sequence[Observation],
        history: History,
        noise: Noise,
    ) -> tuple[Beacon, Belief]:
        """A beacon's modes along a path, and a prior about the likeliest."""
        some, path = observations[:: len(observations) // _SEARCHED + 1], history.path
        walk = se2.position_of(path.poses(np.array([each.stamp for each in some])))
        others = self._map.belief([v for v in statics_of(some) if v != beacon])
        belief = Belief.of([vague(beacon, walk[0], 1.0), others])
        rng = np.random.default_rng([self._seed, len(observations)])
        values = beacon_values(beacon, some, path, belief, noise, _PARTICLES, rng)
        places = values[:, beacon.axes]
        if self._side and beacon.spatial:
            allowed = self._side * (places[:, 2] - walk[:, 2].mean()) > 0
            places = places[allowed] if allowed.any() else places
        modes = tuple(mode for mode, _ in modes_of(places, plane_groups(places, arcs=True)))
        length = float(np.median(np.linalg.norm(walk - places[0], axis=1)))
        spread = np.quantile(np.linalg.norm(places - places[0], axis=1), 0.99)
        if spread >= 2 * _TIGHT * length:
            return Beacon(False, modes, advice(modes)), vague(beacon, places[0], VAGUE)
        # Tempering may have lost the mirror image, and a path that is not exact may favour it.
        every = [*history.observations[-_SURVEYED:], *observations]
        best, other = self._images(beacon, every, places[0], walk, path, noise)
        modes = tuple(_mode(each, beacon) for each in (best, other))
        is_same = math.dist(modes[0].mean, modes[1].mean) < _TIGHT * length
        is_clear = is_same or (other.energy - best.energy) / _INFLATION**2 > -math.log(ELSEWHERE)
        modes = modes[:1] if is_clear else tuple(mode._replace(weight=0.5) for mode in modes)
        resolved = is_clear and fits_lately(best, beacon)
        found = Beacon(resolved, modes, "" if resolved else advice(modes))
        return found, vague(beacon, modes[0].mean, VAGUE)

    def _images(
        self,
        beacon: BeaconVariable,
        observations: Sequence[Observation],
        place: Array,
        walk: Array,
        path: Path,
        noise: Noise,
    ) -> list[Solution]:
        """From a place and from its image across the walk's main axis, the better one first."""
        across, image = np.linalg.eigh(np.cov(walk[:, :2].T))[1][:, 0], place.copy()
        image[:2] -= 2 * across * (across @ (place - walk.mean(0))[:2])
        others = self._map.belief([v for v in statics_of(observations) if v != beacon])
        priors = (Belief.of([vague(beacon, at, VAGUE), others]) for at in (place, image))
        found = (Problem(observations, path, p, noise).solve(path, p.mean, 3.0) for p in priors)
        return sorted(found, key=lambda each: each.energy)

    def _solved(
        self,
        observations: Sequence[Observation],
        beacons: Sequence[BeaconVariable],
        terms: Belief,
        places: Array,
        noise: Noise,
        weight: float,
    ) -> Solution:
        """From some places of the beacons, with the tag at rest near their middle."""
        size, pose = np.linalg.norm(places.std(0)), np.zeros(len(noise.acceleration))
        pose[[0, 1, 3][: places.shape[1]]] = places.mean(0)
        pose[3:] -= size / 4  # In the beacons' own plane no distance has a slope across it.
        path = Path.at_rest(pose, observations[0].stamp, observations[-1].stamp)
        held, free = (
            Belief.of([*map(vague, beacons, places, [sigma] * len(beacons)), terms]).scaled(weight)
            for sigma in (_HELD * size / weight**0.5, VAGUE)
        )
        problem = Problem(observations, path, held, noise)
        first = problem.solve(path, held.mean, _WIDEST, rounds=0)
        return problem.with_belief(free).solve(first.path, first.statics, 3.0, rounds=30)

    def _judged(
        self,
        best: Solution,
        weight: float,
        found: Sequence[Solution],
        beacons: Sequence[BeaconVariable],
    ) -> Survey:
        """A beacon is resolved if it is tight, two starts found it, and none has it elsewhere."""
        columns = best.problem.belief.places(beacons)
        motion = self._motion(best, beacons)
        path = motion.of_path(best.path)
        belief = survey.without_frame(
            motion.of_belief(best.belief.scaled(1 / weight), beacons), beacons
        )
        places, walk = belief.mean[columns], se2.position_of(path.states[:, 0])
        credible = [each for each in found if each.energy < found[0].energy - np.log(ELSEWHERE)]
        shapes = [_laid_on(each.statics[columns], places) for each in found]
        plane, unresolved = Plane.through(walk), {}
        for i, beacon in enumerate(beacons):
            mode = Mode(1.0, places[i], belief.covariance[np.ix_(columns[i], columns[i])])
            dim = 2 if plane else len(places[i])  # Over a flat walk, each has an image below.
            length = np.median(np.linalg.norm(walk - places[i], axis=1))
            own = mode.covariance[:dim, :dim] + (0.01 * length) ** 2 * np.eye(dim)
            apart = np.array([shape[i] - places[i] for shape in shapes])[:, :dim]
            same = (apart * np.linalg.solve(own, apart.T).T).sum(1) < SAME_MODE
            is_agreed = same[: len(credible)].all() and same.sum() > 1 and best.inliers >= INLIERS
            if not (is_agreed and np.linalg.eigvalsh(own)[-1] ** 0.5 < _TIGHT * length):
                others = [
                    mode._replace(mean=shapes[k][i]) for k in range(len(credible)) if not same[k]
                ]
                modes = tuple(m._replace(weight=1 / (1 + len(others))) for m in (mode, *others))
                unresolved[beacon] = Beacon(False, modes, _WALK_ON)
            elif plane and not self._side:
                images = mode, mode._replace(mean=plane.mirrored(mode.mean))
                modes = tuple(each._replace(weight=0.5) for each in images)
                unresolved[beacon] = Beacon(False, modes, ABOVE_OR_BELOW, float(plane.centre[2]))
            elif plane and self._side * plane.heights(mode.mean) < 0:
                belief.mean[columns[i]] = plane.mirrored(mode.mean)
        return Survey(path, belief, best.problem.noise, unresolved)

    def _motion(self, best: Solution, beacons: Sequence[BeaconVariable]) -> survey.Motion:
        """Onto the known beacons, else into the frame that is named, else into the usual one."""
        belief, walk = best.belief, se2.position_of(best.path.states[:, 0])
        places = belief.mean[belief.places(beacons)]
        motion = survey.usual_frame(walk, places, self._side or 1)
        if len(self._frame) > 2 and all(beacon in belief for beacon in self._frame):
            motion = survey.named_frame(belief.mean[belief.places(self._frame)], walk)
        if known := [i for i, beacon in enumerate(beacons) if beacon in self._map.known]:
            targets = np.array([self._map.priors[beacons[i]].mean[beacons[i].axes] for i in known])
            # Too few leave a turn unobservable. The usual frame then tips the balance.
            usual = places @ motion.turn.T + motion.shift
            usual += (targets - usual[known]).mean(0)
            faint = 1e-3 * (places - places[known].mean(0)), 1e-3 * (usual - targets.mean(0))
            both = [
                np.vstack([own, own.mean(0) + more, own.mean(0) - more])
                for own, more in zip((places[known], targets), faint, strict=True)
            ]
            motion = survey.fitted(*both)
        return motion


def fits_lately(solution: Solution, beacon: Variable) -> bool:
    """Whether most of a beacon's latest observations are inliers."""
    errors = [
        (each.stamp, float(np.abs(own).max()))
        for kind, rows in zip(solution.problem.kinds, solution.rows, strict=True)
        for each, own in zip(
            kind.observations, rows.errors.reshape(len(kind.statics), -1), strict=True
        )
        if beacon in each.factor.variables
    ]
    return not errors or inlier_share(np.array(sorted(errors)[-LATEST:])[:, 1]) >= INLIERS


def _mode(solution: Solution, beacon: Variable) -> Mode:
    own = solution.belief.marginal([beacon])
    return Mode(1.0, own.mean[beacon.axes], own.covariance[np.ix_(beacon.axes, beacon.axes)])


def _laid_on(places: Array, targets: Array) -> Array:
    motion = survey.fitted(places, targets)
    return cast(Array, places @ motion.turn.T + motion.shift)
