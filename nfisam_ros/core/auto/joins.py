"""Whether a robot with no prior has joined the others in the wrong mode.

All that has been linearised since rests on that join, so the cure is to start again.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.auto.clusters import thin
from nfisam_ros.core.auto.linearized import ConnectedComponent, LinearizedGraph
from nfisam_ros.core.auto.prediction import Prediction
from nfisam_ros.core.auto.subgraph import SEARCHED, latents_for, subgraph_of
from nfisam_ros.core.batch.graph import Graph, Values
from nfisam_ros.core.factors import Factor
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.journal import Journal
from nfisam_ros.core.policy import WrongJoin
from nfisam_ros.core.sampling.laplace import OTHER_VIEW
from nfisam_ros.core.sampling.search import search
from nfisam_ros.core.variables import Point, Pose, Variable

_CHANCE = 2.0  # Squared sigmas for each error, up to which innovations count for the join.
_SUSPECT = 18.0  # Their excess at which it is tested: twice the nats that made it, at 1e-4.
_NEWS = 1 / 4  # The share by which a robot's poses must grow before it is tested again.
_STARTS = 3  # Other placements that are solved.


@dataclass(eq=False)
class _Robot:
    first: Pose
    poses: list[Pose]
    excess: float = 0.0  # The cumulative sum of its squared innovations beyond chance.
    tested: int = 0  # Its poses at the latest test.


class Joins:
    """Innovations say when to test a robot, a search proposes places, and the raw solve decides.

    `waits` has, by a robot's first pose, the step before which it may not join.
    """

    def __init__(
        self, linearized: LinearizedGraph, journal: Journal, waits: Mapping[Pose, int]
    ) -> None:
        self._linearized, self._journal, self._waits = linearized, journal, waits
        self._robots: list[_Robot] = []  # Those with no prior.
        self._robot_of: dict[Variable | None, _Robot] = {}

    def add(self, pose: Pose) -> None:
        """Note whose a new pose is."""
        gauge = self._linearized.component_of[pose].gauge
        if gauge is not None and pose in gauge.variables:
            self._robots.append(_Robot(pose, [pose]))
            self._robot_of[pose] = self._robots[-1]
        elif robot := self._robot_of.get(self._linearized.smoother.state.linked(pose)):
            self._robot_of[pose] = robot
            robot.poses.append(pose)

    def must_wait(self, components: list[ConnectedComponent]) -> bool:
        """Whether to join these would repeat a join that has been refuted."""
        waiting = [first for first, step in self._waits.items() if self._linearized.step < step]
        is_join = len(components) == 2 and not components[1].isolated
        return is_join and any(first in each.members for first in waiting for each in components)

    def note(self, predictions: Mapping[Factor, Prediction]) -> None:
        """Take the innovations of newly linearised factors."""
        for factor, prediction in predictions.items():
            for robot in filter(None, map(self._robot_of.get, factor.variables)):
                robot.excess = max(robot.excess + (prediction.innovations**2 - _CHANCE).sum(), 0.0)

    def review(self, *, final: bool = False) -> None:
        """Raise `WrongJoin` if a robot that is due for a test belongs elsewhere."""
        step = self._linearized.step
        for robot in (each for each in self._robots if self._is_due(each, final)):
            robot.tested, robot.excess = len(robot.poses), 0.0
            with self._journal.attempt("the audit of a join"):
                if step > self._waits.get(robot.first, 0) and self._is_elsewhere(robot):
                    raise WrongJoin(robot.first, step)

    def _is_due(self, robot: _Robot, final: bool) -> bool:
        gauge = self._linearized.component_of[robot.first].gauge
        has_joined = gauge is None or robot.first not in gauge.variables
        has_news = final or len(robot.poses) > (1 + _NEWS) * robot.tested
        return has_joined and has_news and robot.excess > _SUSPECT

    def _is_elsewhere(self, robot: _Robot) -> bool:
        """Whether the raw factors fit better once it moves, with the beacons that only it knows."""
        smoother, poses = self._linearized.smoother, set[Variable](robot.poses)
        own = poses | {
            beacon
            for beacon, factors in smoother.factors_of.items()
            if isinstance(beacon, Point) and not any(poses.isdisjoint(f.variables) for f in factors)
        }
        ties = [
            f
            for f in smoother.factors()
            if len({v in own for v in f.variables if v.in_plane}) > 1 and not f.components()
        ]
        if not ties:
            return False
        graph = Graph(*smoother.top(robot.poses))
        estimate = {variable: smoother.state[variable] for variable in graph.variables}
        present = graph.solve(estimate)
        apart = OTHER_VIEW * float(np.median([factor.length for factor in ties]))
        for motion in self._motions(robot, own, ties, apart):
            other = graph.solve(
                {v: _moved(v, x, motion) if v in own else x for v, x in estimate.items()}
            )
            if (
                other.energy < present.energy
                and _distance(robot, other.values, present.values) > apart
            ):
                return True
        return False

    def _motions(
        self, robot: _Robot, own: set[Variable], ties: list[Factor], apart: float
    ) -> Iterator[Array]:
        """To the likeliest placements that lie `apart` from the present one and from each other."""
        linearized, chosen = self._linearized, thin(self._linearized, ties, SEARCHED)
        problem = subgraph_of(
            linearized,
            chosen,
            lambda v: robot if v in own else None,
            latents_for(chosen),
            inflation=linearized.inflation,
        ).problem
        cells, (block,) = search(problem), problem.blocks
        states = cells.means[np.argsort(cells.costs), problem.columns[block]]
        pivots = block.pose(states, linearized.oriented(block.reference))
        motions = se2.compose(pivots, se2.inverse(linearized.oriented(block.pivot)))
        taken = linearized.smoother.state.values(robot.poses).reshape(len(robot.poses), -1)[:, :2]
        paths = np.array([se2.transform(motion, taken) for motion in motions])
        left = np.ones(len(motions), bool)
        for _ in range(_STARTS):
            left &= np.linalg.norm(paths - taken, axis=2).mean(1) > apart
            if not left.any():
                return
            taken = paths[left.argmax()]
            yield motions[left.argmax()]


def _moved(variable: Variable, value: Array, motion: Array) -> Array:
    moved = value.copy()
    moved[:2] = se2.transform(motion, value[:2])
    if isinstance(variable, Pose):
        moved[2] += motion[2]
    if variable.spatial:
        moved[-1] += se2.z_of(motion)
    return moved


def _distance(robot: _Robot, first: Values, second: Values) -> float:
    """The mean one between its poses in two solutions."""
    return float(np.mean([np.linalg.norm(first[p][:2] - second[p][:2]) for p in robot.poses]))
