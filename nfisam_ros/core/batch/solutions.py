"""The one test of whether a beacon is resolved: all credible solutions agree on its place."""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.batch.graph import Graph, Solution, Values
from nfisam_ros.core.gaussian.curved import place_rows
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.sampling.laplace import OTHER_VIEW, inlier_share, temperature_of
from nfisam_ros.core.variables import Point, Pose, Variable

REOPENING = 0.05  # Odds of another place. Far above those that resolve a beacon, for hysteresis.
_WIDTH = 3.0  # Times as wide as they are, at which the robust losses start.
_SAME = 9.0  # Squared sigmas between two optima that differ only in which factors are outliers.
_CERTAIN = 50.0  # Nats.


class Solutions:
    """The optima that some starts lead to. The `first` is the claim, and the others test it."""

    def __init__(self, graph: Graph, starts: Iterable[Values]) -> None:
        self._graph = graph
        self.first, *self._others = (graph.solve(start, _WIDTH) for start in starts)

    def odds_elsewhere(self, beacon: Point) -> float:
        """The highest odds of another solution that has it elsewhere, against the first.

        Errors beyond their stated noise temper the evidence.
        """
        gains = [
            _log_mass(other) - _log_mass(self.first)
            for other in self._others
            if self._differ(beacon, self.first, other)
        ]
        return float(np.exp(min(max(gains, default=-np.inf) / self._temperature, _CERTAIN)))

    @property
    def beacons(self) -> list[Point]:
        """Those that poses have measured."""
        return list(self._heard)

    def inliers(self, beacon: Point) -> float:
        """The share of its errors that the first explains."""
        return inlier_share(self.first.errors[self._rows[beacon]])

    @cached_property
    def _heard(self) -> dict[Point, list[tuple[Pose, int]]]:
        """Each beacon's measurements from poses: the pose, and the first row."""
        found: dict[Point, list[tuple[Pose, int]]] = {}
        for factor, row in self._graph.rows.items():
            pose, beacon, *_ = *factor.variables, None
            if isinstance(pose, Pose) and isinstance(beacon, Point):
                found.setdefault(beacon, []).append((pose, row))
        return found

    @cached_property
    def _rows(self) -> dict[Point, list[int]]:
        return {beacon: [row for _, row in own] for beacon, own in self._heard.items()}

    @cached_property
    def _temperature(self) -> float:
        return temperature_of(self.first.errors[[r for own in self._rows.values() for r in own]])

    def _differ(self, beacon: Point, first: Solution, second: Solution) -> bool:
        """Whether its poses see it in another place, which a turn of the whole map leaves alone."""
        poses = list(dict.fromkeys(pose for pose, _ in self._heard[beacon]))
        here, there = (_views(beacon, poses, each.values) for each in (first, second))
        if np.linalg.norm(there - here) > OTHER_VIEW * np.linalg.norm(here):
            return True
        middle = int(np.linalg.norm(here - here.mean(0), axis=1).argmin())
        pose, apart = poses[middle], (there - here)[middle]
        slopes = np.zeros((len(apart), self._graph.size))
        own, at = self._graph.columns[pose], self._graph.columns[beacon][beacon.axes]
        slopes[:2, own[:3]] = place_rows(first.values[pose][:3], first.values[beacon][:2])
        slopes[:, at], slopes[2:, own[3:]] = np.eye(len(apart)), -1.0
        apart[:2] = se2.rotate(first.values[pose][2], apart[:2])
        covariance = slopes @ first.hessian.solve(slopes.T)
        return bool(apart @ np.linalg.solve(covariance, apart) > _SAME)


def mirrored(values: Values, first: Pose) -> dict[Variable, Array]:
    """As a start: all places and headings mirrored in the line along which a pose faces."""
    frame, found = values[first][:3], {}
    for variable, value in values.items():
        found[variable] = value = value.copy()
        if variable.in_plane:
            value[:2] = se2.transform(frame, se2.untransform(frame, value[:2]) * [1, -1])
        if isinstance(variable, Pose):
            value[2] = 2 * frame[2] - value[2]
    return found


def _log_mass(solution: Solution) -> float:
    """Laplace's, without the poses, whose volume would favour scales that stretch the steps."""
    return -solution.energy - solution.hessian.border_log_determinant / 2


def _views(beacon: Point, poses: Sequence[Pose], values: Values) -> Array:
    """Its (poses, 2 or 3) place in each one's frame."""
    at, place = np.array([values[pose] for pose in poses]), values[beacon]
    level = se2.untransform(at, place[:2])
    return se2.with_z(level, place[-1] - at[:, 3]) if beacon.spatial else level
