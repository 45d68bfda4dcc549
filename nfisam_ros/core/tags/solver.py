"""A tag's whole estimator. The tracker gives the pose, and now and then a solve of all the rest."""

import math
import time
from collections import deque
from collections.abc import Sequence

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.journal import Journal
from nfisam_ros.core.results import Update
from nfisam_ros.core.sampling.mode_search import ELSEWHERE
from nfisam_ros.core.tags import survey
from nfisam_ros.core.tags.belief import Belief
from nfisam_ros.core.tags.history import History
from nfisam_ros.core.tags.learning import learnt, weight_on_statics
from nfisam_ros.core.tags.map import VAGUE, Plane, TagMap, vague
from nfisam_ros.core.tags.path import Path
from nfisam_ros.core.tags.smoother import Noise, Observation, Problem, Solution, statics_of
from nfisam_ros.core.tags.surveyor import LATEST, Surveyor, fits_lately
from nfisam_ros.core.tags.tracker import Fix, Tracker
from nfisam_ros.core.variables import BeaconVariable, Point, Pose, Variable

_ACCELERATION = 1.0  # m/s or rad/s in a second: a walker's, until it is learnt.
_GROWTH = 1 / 2  # Between solves, as a share of the seconds so far, and within these:
_SOONEST, _LATEST = 5.0, 120.0
_WAITING, _SURVEYED_SECONDS = 8000, 180.0  # The most that is kept of beacons with no place.
_LEARNING, _MANY = 3, 2500  # Rounds of learning the noise, up to so many observations.
_ROUNDS = 10  # Of Gauss-Newton. The next solve goes on from there.
# On the level acceleration while tracking. Its mean hides the swerves that make the lag.
_BRISK = np.array([2.0, 2.0, 2.0, 1.0])
_FEWEST = 12  # Observations from which a beacon is sought.
_STANDING = 4.0  # Sigmas of its place within which a tag stands.


class TagSolver:
    """The `map` must have the priors of the calibration terms before their first observation."""

    def __init__(
        self, pose: Pose, seed: int, window: int, frame: Sequence[Variable] = (), side: int = 0
    ) -> None:
        self.map, self.history = TagMap(), History(window, pose.dim)
        self.tracker = Tracker(self.map.belief, seed, side)
        self.noise = Noise(np.full(pose.dim, _ACCELERATION), {}, {})
        self.solution: Solution | None = None  # Of the history, at the latest solve.
        self.solves = 0
        self.weight = 1.0  # Its `weight_on_statics`.
        self.fixed: float | None = None  # The stamp from which the frame stays put.
        self.has_fixes = False  # Whether any observation has placed the tag by itself.
        self._found: set[BeaconVariable] = set()  # Those that were mapped along the path.
        self._surveyor, self._side = Surveyor(self.map, seed, frame, side), side
        self._waiting: deque[Observation] = deque(maxlen=_WAITING)
        self._journal, self._is_surveying, self._is_mirrored = Journal(), False, not side
        self._began = self._solved = self._now = math.nan

    def update(self, observations: Sequence[Observation], *, may_solve: bool = True) -> Update:
        """Take some more observations. None may be much older than the latest so far.

        Unless it `may_solve`, it only tracks, and a solve that is due waits.
        """
        started, self._now = time.perf_counter(), max(each.stamp for each in observations)
        if math.isnan(self._began):
            self._began = self._solved = self._now
        usable = [each for each in observations if self._is_usable(each)]
        self._waiting += (o for o in observations if self._is_surveying or not self._is_usable(o))
        self.has_fixes |= not all(each.factor.is_relative() for each in usable)
        if usable:
            with self._journal.attempt("the tracking"):
                self._track(usable)
        wait = np.clip(_GROWTH * (self._solved - self._began), _SOONEST, _LATEST)
        if may_solve and (self._now - self._solved >= wait or self.history.is_full):
            self._review()
        return self._journal.report(time.perf_counter() - started, 0, 0).update

    def finish(self) -> Update:
        """Solve all that is kept. More observations may follow."""
        started = time.perf_counter()
        self._review()
        if self.solution is None and self.history.covered():
            with self._journal.attempt("the solve from raw factors"):
                self._solve()
        if not self.tracker.window and (latest := self.history.observations[-100:]):
            self.tracker.update(latest, self.noise)
        return self._journal.report(time.perf_counter() - started, 0, 0).update

    @property
    def is_waiting(self) -> bool:
        """Whether it has observations of beacons with no place."""
        return bool(self._waiting)

    @property
    def has_frame(self) -> bool:
        """Whether known beacons or fixes give one. Else the survey makes its own."""
        return bool(self.map.known) or self.has_fixes

    def forget(self, beacon: Point) -> bool:
        """Drop a beacon, and say whether there was one. It starts afresh if it is heard again."""
        for own in self.history.observations, self.tracker.window, self._waiting:
            kept = [each for each in own if beacon not in each.factor.variables]
            own.clear()
            own.extend(kept)
        self.solution, self._found = None, self._found - {beacon}
        return self.map.forget(beacon)

    def fix(self) -> Fix | None:
        """The tracker's, widened by its image in the beacons' plane while that fits too."""
        fix, plane = self.tracker.fix, self._plane(self.tracker.window)
        if fix is None or plane is None or not self._is_mirrored:
            return fix
        place, apart = se2.position_of(fix.pose.mean), np.zeros(4)
        apart[[0, 1, 3]] = plane.mirrored(place) - place
        covariance = fix.pose.covariance + np.outer(apart, apart) / 2
        return fix._replace(pose=fix.pose._replace(covariance=covariance))

    def path(self) -> Path:
        """All knots at which the tag was placed, and the latest one in any case."""
        path, latest = self.history.frozen.then(self.history.path), self.tracker.solution
        if latest is None:
            return path
        newer = latest.path.numbers > path.numbers.max(initial=-(2**62))
        return path.then(latest.path.take(np.flatnonzero(newer)[-2:]))

    def _is_usable(self, observation: Observation) -> bool:
        return all(variable in self.map.priors for variable in observation.factor.variables[1:])

    def _track(self, observations: Sequence[Observation]) -> None:
        self.tracker.update(
            observations,
            self.noise._replace(
                acceleration=_BRISK[: len(self.noise.acceleration)] * self.noise.acceleration
            ),
        )
        if (path := self.tracker.path) and (fix := self.tracker.fix):
            radius = _STANDING * fix.pose.covariance[:2, :2].trace() ** 0.5
            self.history.add(path, self.tracker.window, min(radius, 0.5))
            if self.fixed is None and not self._is_surveying:
                self.fixed = self._now

    def _review(self) -> None:
        self._solved, self.solves = self._now, self.solves + 1
        if self._waiting and (self._is_surveying or self.fixed is None):
            with self._journal.attempt("the survey"):
                self._survey()
        elif self.history.covered():
            with self._journal.attempt("the solve from raw factors"):
                self._find_beacons()
                self._solve()
                self._reopen_misfits()
        if self.history.is_full:
            self.map.settle()
            self.history.freeze_half()

    def _survey(self) -> None:
        recent = (each for each in self._waiting if each.stamp > self._now - _SURVEYED_SECONDS)
        observations = sorted(recent, key=lambda each: each.stamp)
        if not self._is_surveying and any(map(self._is_usable, self.tracker.window)):
            self._is_surveying = True  # From now on the known beacons' are kept as well.
        if not observations or not (found := self._surveyor.walked(observations, self.noise)):
            self._is_surveying &= bool(self.map.known) and not self.tracker.path
            return
        before = {point for point, beacon in self.map.beacons().items() if beacon.resolved}
        for beacon in found.belief.variables:
            if isinstance(beacon, BeaconVariable) and beacon not in self.map.known:
                self.map.priors[beacon] = vague(beacon, found.belief[beacon][beacon.axes], VAGUE)
        self.map.posterior, self.noise, self.solution = found.belief, found.noise, None
        self.map.unresolved = {b: u for b, u in found.unresolved.items() if b not in self.map.known}
        self._is_surveying, self._is_mirrored = not found.is_done, False
        self.history.path, self.history.observations = found.path, observations
        self.tracker.restart(found.path.take(slice(-50, None)))
        if found.is_done:
            self._waiting.clear()
        for point, shown in self.map.beacons().items():
            if shown.resolved != (point in before):
                self._journal.event("resolved" if shown.resolved else "reopened", point)

    def _find_beacons(self) -> None:
        """Search each beacon with no place along the path. One that is resolved joins the map."""
        path, own = self.history.path, dict[BeaconVariable, list[Observation]]()
        covered = path.covers(np.array([each.stamp for each in self._waiting]))
        for each in (
            each for each, is_covered in zip(self._waiting, covered, strict=True) if is_covered
        ):
            new = [v for v in each.factor.variables[1:] if v not in self.map.priors]
            if len(new) == 1 and isinstance(new[0], BeaconVariable):
                own.setdefault(new[0], []).append(each)
        for beacon, observations in own.items():
            if len(observations) >= _FEWEST:
                found, prior = self._surveyor.find(beacon, observations, self.history, self.noise)
                self.map.unresolved[beacon] = found
                if found.resolved:
                    del self.map.unresolved[beacon]
                    self._found.add(beacon)
                    self.map.priors[beacon] = prior
                    self.history.observations += observations
                    self._journal.event("resolved", beacon)
        self.history.observations.sort(key=lambda each: each.stamp)
        self._waiting = deque((o for o in self._waiting if not self._is_usable(o)), _WAITING)

    def _reopen_misfits(self) -> None:
        """A beacon that was found along the path is sought again, by what does not fit it."""
        assert self.solution is not None
        for beacon in sorted(b for b in self._found if not fits_lately(self.solution, b)):
            own = [each for each in self.history.observations if beacon in each.factor.variables]
            self.forget(beacon)
            self._waiting += own[-LATEST:]
            self._journal.event("reopened", beacon)

    def _solve(self) -> None:
        observations, path = self.history.observations, self.history.path
        start = self.map.belief(statics_of(observations))
        weight = self.weight = weight_on_statics(observations, self.noise)
        prior = self._framed(self.map.prior(start.variables)).scaled(weight)
        best = self._likeliest_side(observations, path, prior, start.mean)
        for _ in range(_LEARNING if len(observations) < _MANY else 1):
            problem = Problem(observations, best.path, prior, self.noise)
            best = problem.solve(best.path, best.statics, rounds=_ROUNDS)
            self.noise = learnt(best)
        self.solution, self.history.path = best, best.path
        self.map.posterior = best.belief.scaled(1 / weight)
        if (live := self.tracker.path) and live.numbers[0] in best.path.numbers:
            self.tracker.restart(best.path.take(best.path.numbers >= live.numbers[0]))

    def _framed(self, prior: Belief) -> Belief:
        """With no given frame, it holds one. The motion model alone would tilt that."""
        beacons = [variable for variable in prior.variables if variable.in_plane]
        return prior if self.has_frame or not beacons else survey.without_frame(prior, beacons)

    def _likeliest_side(
        self, observations: Sequence[Observation], path: Path, prior: Belief, statics: Array
    ) -> Solution:
        """A rough solution. Among beacons in one plane, the path may be on either side of it."""
        chosen = np.sort(np.random.default_rng(0).permutation(len(observations))[:_MANY])
        gain = len(observations) / len(chosen)
        shares = {
            each.sensor: gain * self.noise.shares.get(each.sensor, 1.0) for each in observations
        }
        some, noise = [observations[i] for i in chosen], self.noise._replace(shares=shares)
        plane = self._plane(observations) if self.map.known else None
        sides = [-self._side] if self._side else [1, -1]
        starts = [_on_side(path, plane, side) for side in sides] if plane else []
        starts += [path] * (not (starts and self._side))  # It may have crossed the plane.
        found = [
            Problem(some, path, prior, noise).solve(each, statics, 3.0, _ROUNDS) for each in starts
        ]
        gap = np.ptp([each.energy for each in found[:2]])
        self._is_mirrored = len(found) > 1 and gap < -math.log(ELSEWHERE)
        return min(found, key=lambda each: each.energy)

    def _plane(self, observations: Sequence[Observation]) -> Plane | None:
        beacons = [variable for variable in statics_of(observations[-500:]) if variable.spatial]
        places = [self.map.priors[beacon].mean[beacon.axes] for beacon in beacons]
        return Plane.through(np.array(places))


def _on_side(path: Path, plane: Plane, side: int) -> Path:
    """With the knots on the plane's other side mirrored."""
    states: Array = path.states.copy()
    places, rates = se2.position_of(states).swapaxes(0, 1)
    other = side * plane.heights(places) < 0
    places[other] = plane.mirrored(places[other])
    rates[other] = plane.mirrored(plane.centre + rates[other]) - plane.centre
    states[..., [0, 1, 3]] = np.stack([places, rates], 1)
    return Path(path.numbers, states)
