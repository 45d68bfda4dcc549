"""From a team's solution to its map, in the frame that what has been published sets."""

from collections.abc import Collection, Mapping, Sequence
from typing import cast

import networkx as nx
import numpy as np

from nfisam_ros.core import datum
from nfisam_ros.core import geometry as se2
from nfisam_ros.core.auto.clusters import spread
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.hypotheses.tails import TAILS
from nfisam_ros.core.team.graph import Key, TeamSolution
from nfisam_ros.core.team.problem import MAP, Problem
from nfisam_ros.core.team.tracks import Beacons, Link, Mapped, Track
from nfisam_ros.core.variables import BeaconVariable, Point, Variable

_DATUM_POINTS, _HOLDING = 32, 3  # The most beacons that hold the frame, and the least.
_DATUM_POSES = 8  # Of each robot.
_TOGETHER = 48  # Beacons that share one dense covariance.


def mapped(
    problem: Problem, solution: TeamSolution, tracks: Mapping[str, Track], before: Beacons
) -> tuple[dict[Point, Mapped], dict[str, Array]]:
    """The robots' beacons, and for each robot the motion from the solution into the map frame.

    Robots that no longer share anything each keep their own part of the frame.
    """
    graph = nx.Graph((tie.tied[0], tie.source[0]) for tie in problem.graph.ties)
    graph.add_nodes_from(problem.submaps)
    beacons, motions = dict[Point, Mapped](), dict[str, Array]()
    for component in nx.connected_components(graph):
        names = [name for name in problem.submaps if name in component]
        sources = {point: key for point, key in problem.sources.items() if key[0] in component}
        motion: Array = np.zeros(4)
        datum_points: list[Key] = []
        if not any(tracks[name].in_given_frame for name in names):
            motion, datum_points = _datum(problem, solution, tracks, names, sources, before)
        motions |= dict.fromkeys(names, motion)
        own = [(point, key) for point, key in sources.items() if key[0] != MAP]
        for start in range(0, len(own), _TOGETHER):
            points, keys = zip(*own[start : start + _TOGETHER], strict=True)
            moments = _moments(solution, keys, datum_points, motion)
            for point, (name, variable), (mean, covariance) in zip(
                points, keys, moments, strict=True
            ):
                old, holders = before.get(point), frozenset(problem.holders[point])
                is_same = old and not old.is_disputed and _is_near(old, mean, covariance)
                target = old.target if old and is_same else datum.as_pose(variable, mean)
                beacon = cast(BeaconVariable, variable)
                beacons[point] = Mapped(beacon, mean, covariance, name, target, holders)
    return beacons, motions


def dispute(
    beacons: Beacons,
    problem: Problem,
    tracks: Mapping[str, Track],
    excluded: Collection[Link],
    undone: Collection[str],
) -> None:
    """Mark those that their robots have reopened, disagree on, or had placed by a wrong join."""
    for point, mapped in beacons.items():
        holders = [name for name in mapped.holders if name not in undone]
        is_reopened = point not in problem.holders and any(
            name in problem.submaps and tracks[name].has_reopened(point) for name in holders
        )
        dissent = [link.robot for link in excluded if link.is_beacon and link.other == point]
        against, behind = (
            sum(tracks[n].hears(point) for n in each if n in tracks) for each in (dissent, holders)
        )
        is_lost = bool(mapped.holders) and not holders
        mapped.is_disputed |= is_reopened or is_lost or against >= max(behind, 1)


def _is_near(old: Mapped, mean: Array, covariance: Array) -> bool:
    """A beacon that was moved would pull the frame along."""
    apart, both = mean[:2] - old.mean[:2], covariance[:2, :2] + old.covariance[:2, :2]
    return bool(apart @ np.linalg.solve(both + 1e-4 * np.eye(2), apart) < 100)


def _datum(
    problem: Problem,
    solution: TeamSolution,
    tracks: Mapping[str, Track],
    names: Sequence[str],
    sources: Mapping[Point, Key],
    before: Beacons,
) -> tuple[Array, list[Key]]:
    """The motion that holds the frame, and the points relative to which the map is uncertain."""
    keys = _spread(solution, [key for point, key in sources.items() if point in before])
    targets = {key: before[Point(key[1])].target for key in keys}
    targets = {key: at for key, at in targets.items() if not before[Point(key[1])].is_disputed}
    poses: list[Key] = []
    for name in names:
        own, path = problem.submaps[name].poses, tracks[name].path
        poses += [(name, pose) for pose in own[:: len(own) // _DATUM_POSES + 1]]
        known = [pose for pose in own if pose in path] if len(keys) < _HOLDING else []
        for pose in known[:: -(len(known) // _DATUM_POSES + 1)]:
            targets[name, pose] = datum.as_pose(pose, path[pose])
    if not targets:
        return np.zeros(4), poses
    values = {_named(key): _value(solution, key) for key in targets}
    motion = datum.fit(values, {_named(key): at for key, at in targets.items()})
    return motion, [*poses, *_spread(solution, list(sources.values()))]


def _spread(solution: TeamSolution, keys: list[Key]) -> list[Key]:
    places = np.array([_value(solution, key)[:2] for key in keys]).reshape(-1, 2)
    return [keys[i] for i in spread(places, _DATUM_POINTS)]


def _named(key: Key) -> Variable:
    return type(key[1])(f"{key[1]} of {key[0]}")


def _value(solution: TeamSolution, key: Key) -> Array:
    return np.asarray(solution.in_map(key[0], [key[1]])[0])


def _moments(
    solution: TeamSolution, keys: Sequence[Key], datum_points: Sequence[Key], motion: Array
) -> list[tuple[Array, Array]]:
    every, found, start = [*keys, *datum_points], list[tuple[Array, Array]](), 0
    values, covariance = [_value(solution, key) for key in every], solution.covariance(every)
    if datum_points:
        variables, points = ([variable for _, variable in each] for each in (keys, datum_points))
        rows = datum.projection(variables, points, np.concatenate(values))
        covariance = rows @ covariance @ rows.T
    for (_, variable), value in zip(keys, values, strict=False):
        own, turn = slice(start, start := start + variable.dim), np.eye(variable.dim)
        turn[:2, :2] = se2.rotation(motion[2])
        mean = variable.moved(motion, value)
        found.append((mean, (1 + TAILS) * turn @ covariance[own, own] @ turn.T))
    return found
