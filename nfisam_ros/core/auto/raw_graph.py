"""The raw factors about some beacons as one graph, on which their places are decided."""

from collections.abc import Iterable, Sequence
from itertools import dropwhile, takewhile

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.auto.linearized import LinearizedGraph
from nfisam_ros.core.batch.graph import Graph, Values
from nfisam_ros.core.batch.solutions import Solutions
from nfisam_ros.core.factors import Factor
from nfisam_ros.core.gaussian.state import prior_rows
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.sampling.problem import Problem
from nfisam_ros.core.variables import BeaconVariable, Point, Pose, Variable

SOLVED = 200  # Of a beacon's factors, well spread. Leaving some out is safe.
_SPAN = 800  # Poses up to which all between the first and the last that heard it are solved.


class RawGraph:
    """The Gaussian cliques' factors from where some further `factors` were measured, with those.

    The `beacons` are free to go elsewhere: what the rest of the tree says of one is of an alias.
    """

    def __init__(
        self, linearized: LinearizedGraph, factors: Sequence[Factor], beacons: Sequence[Point]
    ) -> None:
        self._linearized, state = linearized, linearized.smoother.state
        raw, prior = linearized.smoother.top(_poses_about(linearized, factors))
        aliases: dict[Variable, Variable] = {b: type(b)(f"{b} as it is held") for b in beacons}
        new: Values = {b: prior_rows(b) for b in beacons if isinstance(b, BeaconVariable)}
        prior = prior._replace(
            variables=[aliases.get(variable, variable) for variable in prior.variables],
            independent={**new, **prior.independent},
        )
        every = list(dict.fromkeys([*raw, *factors]))
        self._graph = inflated(Graph(every, prior.condensed(every)), linearized.inflation)
        self.estimate: Values = {
            **{v: state[v] for v in self._graph.variables if v in state},
            **{alias: state[beacon] for beacon, alias in aliases.items() if beacon in state},
        }

    def solve(self, starts: Iterable[Values]) -> Solutions:
        """Whatever a start leaves out begins at the estimate."""
        return Solutions(self._graph, ({**self.estimate, **start} for start in starts))

    def start_at(self, problem: Problem, state: Array) -> Values:
        """A search's state as a start. Each pose that it lacks follows the last one before."""
        row, numbers = problem.values(state[None])[0], self._linearized.poses
        found = {v: row[at] for v, at in problem.places.items() if len(at) == v.dim}
        poses = sorted((v for v in self.estimate if v in numbers), key=numbers.__getitem__)  # type: ignore[arg-type]
        old = np.array([self.estimate[pose] for pose in poses])
        new = np.array([found.get(pose, self.estimate[pose]) for pose in poses])
        lead = np.maximum.accumulate([i * (pose in found) for i, pose in enumerate(poses)])
        moved = se2.compose(new[lead], se2.between(old[lead], old))
        moved[:, 2] = old[:, 2] + se2.wrap(moved[:, 2] - old[:, 2])  # As the messages have them.
        return {**found, **dict(zip(poses, moved, strict=True))}


def inflated(graph: Graph, inflation: float) -> Graph:
    """With the `inflation` on the noise of the trajectory's steps and the calibration's priors."""
    loose = [
        part.rigid and (part.is_relative() or not part.variables[0].in_plane)
        for part in graph.terms.mixture_parts
    ]
    return graph.with_noise(np.where(loose, inflation, 1.0)[graph.terms.row_parts])


def _poses_about(linearized: LinearizedGraph, factors: Sequence[Factor]) -> list[Variable]:
    numbers = linearized.poses
    own = list(dict.fromkeys(v for f in factors for v in f.variables if isinstance(v, Pose)))
    first, last = min(map(numbers.__getitem__, own)), max(map(numbers.__getitem__, own))
    others = [v for f in factors for v in f.variables if v in linearized.smoother.state]
    if last - first > _SPAN:
        return others
    earlier = dropwhile(lambda pose: numbers[pose] > last, reversed(numbers))
    return [*others, *takewhile(lambda pose: numbers[pose] >= first, earlier)]
