"""The map frame of a run that began with no beacon, held by what has been published.

The first pose fixes the solver's frame, so each refit of a calibration term turns the whole map
in it. After each update, the rigid motion is fitted that carries the datum points to where
they were first published, and everything is given out through that.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from nfisam_ros.core import datum
from nfisam_ros.core import geometry as se2
from nfisam_ros.core.auto.clusters import spread
from nfisam_ros.core.gaussian.curved import with_bend
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.policy import Effort, Policy, Posterior
from nfisam_ros.core.results import Beacon, Mode
from nfisam_ros.core.variables import Point, Pose, Variable
from nfisam_ros.frontend.batch import name_of
from nfisam_ros.frontend.live.carrying import pending

# The most. Poses are spread evenly over the keyframes, and beacons over the map.
_DATUM_POINTS = 32
# Keyframes after which beacons become the datum points. They have settled by then, they never leave
# the window, and they lie at the tree's root, so the fit's cost stays flat.
_SETTLED = 300
_PATH = 4000  # The latest keyframes, among which those datum points are sought.
_HOLDING = 3  # Beacons that hold a robot, unless it hears only two.
_CONTRADICTION = 16.0  # Squared sigmas of the posterior at which the odometry is given up.
_TOGETHER = 48  # Beacons that share one dense covariance.


class Beacons(NamedTuple):
    """After an update."""

    heard: Collection[Point]
    resolved: Collection[Point]
    reopened: Collection[str]  # Those that it has reopened or found moved.


class Frame:
    """It starts equal to the solver's frame, with the robot at `start`."""

    def __init__(self, policy: Policy, here: Pose, start: Array) -> None:
        self._policy, self._here, self._mean = policy, here, start
        self.motion: Array = np.zeros(4)  # Of the Gaussian cliques' frame, in this one.
        self.fixed: float | None = None  # The stamp from which it stays put.
        self._targets: dict[Variable, Array] = {here: datum.as_pose(here, start)}
        self._values: Mapping[Variable, Array] = {here: start}  # At the latest fit.
        self._keyframes, self._stride, self._handover = 0, 1, math.inf
        self._origin: Array | None = start  # Of the dead reckoning, while the pose follows that.
        self._published = start

    @property
    def datum_points(self) -> list[Variable]:
        """The variables that hold it."""
        return list(self._targets)

    def path_datum_points(self) -> list[Variable]:
        """The poses relative to which the map is uncertain.

        Beacons that hold the frame would seem exact in it, yet may all swing about the path.
        """
        if all(isinstance(point, Pose) for point in self._targets):
            return self.datum_points
        newest = int(self._here[1:])
        numbers = range(newest, max(newest - self._keyframes, newest - _PATH) - 1, -1)
        live = list(self._policy.guesses([type(self._here)(name_of(n)) for n in numbers]))
        return live[:: len(live) // _DATUM_POINTS + 1]

    def hold(self, here: Pose, reckoned: Array, stamp: float, beacons: Beacons) -> None:
        """Follow an update. The newest keyframe is `reckoned` from the first by odometry alone."""
        self._keyframes, self._here = self._keyframes + (here != self._here), here
        values = self._policy.estimates([*self._targets, here])
        gone = [
            point for point in self._targets if point not in values or point in beacons.reopened
        ]
        self._drop(gone)
        self._values = values
        self.motion = self.fitted(values)
        self._published = self._mean = se2.compose(self.motion, values[here])[: here.dim]
        if self.fixed is None:
            self._settle(reckoned, stamp, beacons)
        if gone or self._keyframes > self._handover:
            self._datum_beacons(beacons)
        if all(isinstance(point, Pose) for point in self._targets):
            self._datum_pose()

    def forget(self, beacon: Point) -> None:
        """A beacon has left the solver."""
        self._drop([beacon])

    def adopt(self, earlier: "Frame", heard: Collection[Point]) -> None:
        """Take over from the frame of the same keyframes, as solved in other dimensions."""
        names = {str(point): target for point, target in earlier._targets.items()}
        datum_points = [type(self._here)(name) for name in names if name[0] == "X"]
        values = self._policy.estimates(
            [*datum_points, *(point for point in heard if point in names)]
        )
        if earlier.fixed is not None and values:
            self._handover = earlier._handover
            motion = datum.fit(values, {point: names[point] for point in values})
            change = np.append(se2.compose(motion, se2.inverse(self.motion))[:3], 0.0)
            self._targets = {v: se2.compose(change, at) for v, at in self._targets.items()}
            self.motion, self.fixed, self._origin = self.fitted(self._values), earlier.fixed, None
            self._published = self._mean = se2.compose(change, self._mean)[: self._here.dim]

    def fitted(self, values: Mapping[Any, Array]) -> Array:
        """The motion into this frame from that of some values, for each of their rows."""
        if self._targets and all(point in values for point in self._targets):
            return datum.fit(values, self._targets)
        return self.motion

    def motion_of(self, posterior: Posterior, path: Mapping[Pose, Array] | None = None) -> Array:
        """That for the means of a posterior, whose flow cliques may have turned it."""
        points = [point for point in self._targets if not isinstance(point, Pose)]
        if not points:
            return self.fitted(path or posterior.path())
        means = np.split(posterior.moments(points)[0], len(points))
        return self.fitted(dict(zip(points, means, strict=True)))

    def pose(self) -> Mode:
        """The newest keyframe. While it follows the odometry, what that omits adds covariance."""
        left_out = pending(self._published, self._mean)
        return Mode(1.0, self._published, with_bend(self._covariance()) + left_out)

    def beacons(self, posterior: Posterior, motion: Array) -> dict[Point, Beacon]:
        """In this frame. Those in Gaussian cliques lose the uncertainty of the solver's frame."""
        found = {
            point: replace(
                beacon,
                modes=tuple(mode.moved(motion) for mode in beacon.modes),
                level=None if beacon.level is None else beacon.level + float(motion[3]),
            )
            for point, beacon in posterior.beacons().items()
        }
        held, datum_points = self._policy.guesses(list(found)), self.path_datum_points()
        points = [
            p for p, b in found.items() if p in held and (b.level is not None or not b.modes[1:])
        ]
        for start in range(0, len(points), _TOGETHER):
            part = points[start : start + _TOGETHER]
            covariance = posterior.covariance(part, datum_points)
            for i, point in enumerate(part):
                own = slice(i * point.dim, i * point.dim + 2)
                level = Mode(1.0, np.zeros(2), covariance[own, own]).moved(self.motion).covariance
                modes = tuple(_with_level(mode, level) for mode in found[point].modes)
                found[point] = replace(found[point], modes=modes)
        return found

    def samples(
        self, posterior: Posterior, n: int, *, refine: bool, recent: int | None
    ) -> dict[Variable, Array]:
        """Joint samples. Once this frame is fixed, each is fitted into it by its own poses."""
        if self.fixed is None:
            motion = self.motion_of(posterior)
            drawn = posterior.sample(n, refine=refine, recent=recent)
            return {v: v.moved(motion, rows)[:, : v.dim] for v, rows in drawn.items()}
        poses = self.path_datum_points()
        drawn = posterior.sample_with(poses, n, refine=refine, recent=recent)
        path = posterior.path()
        motion = self.motion_of(posterior, path)
        shown = {v: se2.compose(motion, datum.as_pose(v, path[Pose(v)])) for v in poses}
        motions = datum.fit(drawn, shown)
        motions = se2.with_z(motions[..., :3], motions[..., 3].mean())  # As in the covariances.
        if recent is not None:
            older = sorted((v for v in drawn if isinstance(v, Pose)), key=lambda v: -int(v[1:]))
            drawn = {v: rows for v, rows in drawn.items() if v not in older[recent:]}
        return {v: v.moved(motions, rows)[:, : v.dim] for v, rows in drawn.items()}

    def _settle(self, reckoned: Array, stamp: float, beacons: Beacons) -> None:
        """The pose follows the odometry until beacons hold the robot, or contradict it."""
        heard = beacons.heard
        enough, placed = min(max(len(heard), 2), _HOLDING), len(self._policy.guesses(list(heard)))
        if self._origin is not None and not placed:
            self._origin = se2.compose(self._mean, se2.inverse(reckoned))
        elif self._origin is not None:
            pose = se2.compose(self._origin, reckoned)
            apart = self._apart(pose)
            square = apart @ np.linalg.solve(self._covariance(), apart)
            if len(beacons.resolved) >= enough or square > _CONTRADICTION:
                self._origin = None
            else:
                self._published = pose
        if self._origin is None and placed >= enough:
            self.fixed, self._handover = stamp, self._keyframes + _SETTLED
            self._targets = {point: self._shown(point) for point in self._targets}

    def _datum_pose(self) -> None:
        if self._here not in self._targets and (
            self._keyframes % self._stride == 0 or not self._targets
        ):
            self._targets[self._here] = datum.as_pose(self._here, self._published)
        if len(self._targets) > _DATUM_POINTS:
            self._stride *= 2
            self._drop(self.datum_points[1::2])

    def _datum_beacons(self, beacons: Beacons) -> None:
        kept = {v: at for v, at in self._targets.items() if not isinstance(v, Pose)}
        values = {}
        if len(kept) < _HOLDING <= len(beacons.resolved):
            values = self._policy.estimates([v for v in beacons.heard if v in beacons.resolved])
        if len(values) >= _HOLDING:
            self._values, names = values, list(values)
            chosen = spread(np.array([x[:2] for x in values.values()]), _DATUM_POINTS)
            self._targets = {names[i]: self._shown(names[i]) for i in chosen}
        elif 0 < len(kept) < _HOLDING:  # Too few are left, so poses take over again.
            self._targets = {}

    def _drop(self, datum_points: Collection[Variable]) -> None:
        """The others' targets take up what these pulled, so that the frame does not move."""
        if datum_points:
            self._targets = {v: at for v, at in self._targets.items() if v not in datum_points}
            change = se2.compose(self.motion, se2.inverse(self.fitted(self._values)))
            self._targets = {v: se2.compose(change, at) for v, at in self._targets.items()}

    def _shown(self, point: Variable) -> Array:
        return se2.compose(self.motion, datum.as_pose(point, self._values[point]))

    def _apart(self, pose: Array) -> Array:
        apart = pose - self._mean
        apart[2] = se2.wrap(apart[2])
        return apart

    def _covariance(self) -> Array:
        covariance = self._policy.posterior(Effort.GAUSSIAN).covariance(
            [self._here], self.datum_points
        )
        turn = np.eye(len(covariance))
        turn[:2, :2] = se2.rotation(self.motion[2])
        return turn @ covariance @ turn.T + 1e-8 * np.eye(len(turn))


def _with_level(mode: Mode, covariance: Array) -> Mode:
    """With this covariance of x and y, and their correlations with z as they were."""
    whole = mode.covariance.copy()
    roots = [np.linalg.cholesky(each + 1e-12 * np.eye(2)) for each in (whole[:2, :2], covariance)]
    whole[:2, 2:] = roots[1] @ np.linalg.solve(roots[0], whole[:2, 2:])
    whole[2:, :2], whole[:2, :2] = whole[:2, 2:].T, covariance
    return mode._replace(covariance=whole)
