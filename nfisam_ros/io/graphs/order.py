"""The order in which a graph's poses and factors are fed. The order of its lines plays no part."""

import heapq
from collections.abc import Mapping, Sequence
from itertools import pairwise

import networkx as nx

from nfisam_ros.core.factors import Factor, Mixture, PosePrior, RelativePose
from nfisam_ros.core.variables import Pose, Variable
from nfisam_ros.io.graphs.robots import pose_number, robot_of, team_rows


def alternatives(factor: Factor) -> Sequence[Factor]:
    """A mixture's factors, or the factor itself."""
    return factor.factors if isinstance(factor, Mixture) else (factor,)


def link(factor: Factor) -> RelativePose | None:
    """The factor's likeliest relative pose, if it is certain to tie the same two poses."""
    options = [option for option in alternatives(factor) if isinstance(option, RelativePose)]
    if len(options) < len(alternatives(factor)) or len(factor.variables) != 2:
        return None
    return options[int(factor.priors.argmax()) if isinstance(factor, Mixture) else 0]


def poses_in_order(times: Mapping[Pose, float], factors: Sequence[Factor]) -> tuple[Pose, ...]:
    """By time, except that a pose waits until a relative pose ties it to one that came before.

    Each chain of a robot's poses starts at its first. A lone robot's starts at its priors, if any.
    """
    key = {pose: (time, pose_number(pose), pose) for pose, time in times.items()}
    ties = nx.Graph()
    ties.add_nodes_from(times)
    ties.add_edges_from(factor.variables for factor in factors if link(factor))
    own = nx.subgraph_view(ties, filter_edge=lambda a, b: robot_of(a) == robot_of(b))
    starts = {Pose(f.variables[0]) for f in factors if isinstance(f, PosePrior)}
    several = bool(team_rows(times))
    for chain in nx.connected_components(own):
        if several or starts.isdisjoint(chain):
            starts.add(min(chain, key=key.__getitem__))
    ready = sorted(key[pose] for pose in starts)
    order: dict[Pose, None] = {}
    while ready:
        pose = heapq.heappop(ready)[-1]
        if pose not in order:
            order[pose] = None
            for neighbour in ties[pose]:
                heapq.heappush(ready, key[neighbour])
    return tuple(order)


def poses_by_step(poses: Sequence[Pose], times: Mapping[Pose, float]) -> list[list[Pose]]:
    """Poses in their order, with different robots' poses of one time in one step."""
    steps: list[list[Pose]] = []
    for pose in poses:
        last = steps[-1] if steps else []
        if last and times[last[0]] == times[pose] and robot_of(pose) not in map(robot_of, last):
            last.append(pose)
        else:
            steps.append([pose])
    return steps


def factors_by_step(
    steps: Sequence[Sequence[Pose]], factors: Sequence[Factor]
) -> list[list[Factor]]:
    """Each factor goes with its last pose.

    One that has no pose goes with the first that sees any beacon of its mesh, or else last.
    """
    step_of: dict[Variable, int] = {p: index for index, step in enumerate(steps) for p in step}
    place: dict[Variable, int] = {pose: index for index, pose in enumerate(step_of)}
    due = [max((step_of[v] for v in f.variables if v in step_of), default=None) for f in factors]
    meshes, heard = nx.Graph(), dict[Variable, int]()
    for factor, step in zip(factors, due, strict=True):
        if step is None:
            meshes.add_nodes_from(factor.variables)
            meshes.add_edges_from(pairwise(factor.variables))
        else:
            heard.update({v: min(step, heard.get(v, step)) for v in factor.variables})
    for mesh in nx.connected_components(meshes):
        heard.update(dict.fromkeys(mesh, min(heard.get(v, len(steps) - 1) for v in mesh)))
    fed: list[list[Factor]] = [[] for _ in steps]
    for factor, step in zip(factors, due, strict=True):
        fed[heard[factor.variables[0]] if step is None else step].append(factor)
    return [sorted(step, key=lambda factor: _rank(factor, place)) for step in fed]


def _rank(factor: Factor, place: Mapping[Variable, int]) -> tuple[object, ...]:
    """Priors, each pose's odometry and loop closures, then the rest. Only equal factors tie."""
    options = alternatives(factor)
    if link(factor):
        first, last = sorted(place[pose] for pose in factor.variables)
        kind = (1, last, -first)
    else:
        is_prior = all(isinstance(option, PosePrior) for option in options)
        kind = (0 if is_prior else 2, len(factor.variables), 0)
    inside = [(type(f).__name__, f.variables, f.parameters.tolist()) for f in options]
    return kind, factor.variables, factor.parameters.tolist(), inside
