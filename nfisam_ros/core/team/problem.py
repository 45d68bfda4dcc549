"""The submaps of some robots as one graph, tied by their common beacons and their encounters."""

import math
from collections.abc import Container, Iterable, Iterator, Mapping
from typing import cast

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.auto.raw_graph import inflated
from nfisam_ros.core.batch.graph import Graph, Prior
from nfisam_ros.core.factors import Factor, PointPrior, PosePrior
from nfisam_ros.core.gaussian.state import prior_rows
from nfisam_ros.core.geometry import Array, Indices
from nfisam_ros.core.results import Mode
from nfisam_ros.core.sampling.laplace import inlier_share
from nfisam_ros.core.team.graph import Key, Part, TeamGraph, TeamSolution, Tie
from nfisam_ros.core.team.submap import Submap
from nfisam_ros.core.team.tracks import Beacons, Encounter, Link, Track
from nfisam_ros.core.variables import BeaconVariable, Point, Variable

MAP = ""  # The part that holds what is known in the map frame. No robot has this name.
MAST = 0.5  # Metres, one sigma, between the heights of two robots' antennas.
_OFFSET = 0.1  # Metres, one sigma, between a beacon's offsets to two robots.


class Problem:
    """Each beacon has one source: the first robot that has resolved it, or else the map's prior.

    With `on_map`, the map's priors come first. `firsts` are priors on the submaps' oldest poses,
    and `inflation` widens the noise of the odometry. A link brings at most `most` new factors.
    """

    def __init__(
        self,
        tracks: Mapping[str, tuple[Track, Submap]],
        encounters: Iterable[Encounter],
        beacons: Beacons,
        excluded: Container[Link],
        *,
        on_map: bool,
        most: int,
        firsts: Mapping[str, Mode] = {},
        inflation: float = 1.0,
    ) -> None:
        self.submaps = {name: submap for name, (_, submap) in tracks.items()}
        self.sources: dict[Point, Key] = {}
        self.holders: dict[Point, list[str]] = {}
        self.links: dict[Link, list[Factor]] = {}
        self.encounters: dict[Factor, Encounter] = {}
        self.targets: set[Variable] = set()  # Each holds a robot's height and offset, for another.
        self._beacons = {point: each for point, each in beacons.items() if not each.is_disputed}
        self._ties, self._aliases = list[Tie](), list[tuple[Key, Key, tuple[int, int]]]()
        self._most, self._counts = most, dict[Factor, float]()  # For how many each one stands.
        self._added: dict[str, list[Factor]] = {name: [] for name in (MAP, *tracks)}
        self._priors: dict[str, dict[Variable, Array]] = {name: {} for name in self._added}
        starts = {name: track.start(submap) for name, (track, submap) in tracks.items()}
        self._values = {MAP: dict[Variable, Array](), **{n: v for n, (v, _) in starts.items()}}
        self._terms = {name: track.terms for name, (track, _) in tracks.items()}
        for name, (track, submap) in tracks.items():
            own = (b for b in submap.resolved if Link(name, b, True) not in excluded)
            self._tie_resolved(name, [b for b in own if b not in track.unfit], track, on_map)
        for name, (_, submap) in tracks.items():
            for beacon, factors in submap.held.items():
                if Link(name, beacon, True) not in excluded:
                    self._tie_held(name, beacon, factors)
        self._tie_encounters(each for each in encounters if each.link not in excluded)
        for name, first in firsts.items():
            self._tie_first(name, first)
        parts = {
            name: Part(
                inflated(self._graph(name, submap.factors, submap.prior), inflation),
                self._values[name],
                starts[name][1],
                self._values[name][submap.poses[len(submap.poses) // 2]][:2],
                track.in_given_frame,
            )
            for name, (track, submap) in tracks.items()
        }
        if self._added[MAP]:
            graph = self._graph(MAP, [], Prior([], np.zeros(0), np.zeros((1, 1)), {}))
            parts[MAP] = Part(graph, self._values[MAP], np.zeros(4), np.zeros(2), True)
        self.graph = TeamGraph(parts, self._ties, self._aliases)

    def rows(self, link: Link) -> Indices:
        """The first row of errors of each of its factors, in its robot's graph."""
        rows = self.graph.parts[link.robot].graph.rows
        return np.array([rows[factor] for factor in self.links[link]], int)

    def shared(self) -> list[Link]:
        """The links whose errors say whether the robots agree."""
        tied = {tie.source for tie in self._ties}
        return [
            link
            for link in self.links
            if not link.is_beacon or self.sources[Point(link.other)] in tied
        ]

    def inliers(self, solution: TeamSolution, links: Iterable[Link]) -> float:
        """The share of some links' errors that a solution explains."""
        errors = [solution.parts[link.robot].errors[self.rows(link)] for link in links]
        return inlier_share(np.concatenate([np.zeros(0), *errors]))

    def own_inliers(self, link: Link) -> float:
        """That share at its robot's own estimate, which for a beacon it has not resolved is 1."""
        part, submap = self.graph.parts[link.robot], self.submaps[link.robot]
        if link.other not in submap.resolved:
            return 1.0
        return inlier_share(part.graph.at({**part.values, **submap.values}).errors[self.rows(link)])

    def _graph(self, name: str, factors: list[Factor], prior: Prior) -> Graph:
        prior = prior._replace(independent={**prior.independent, **self._priors[name]})
        graph = Graph([*factors, *self._added[name]], prior)
        graph.terms.stand_for(self._counts)
        return graph

    def _thinned(self, count: int) -> Iterator[tuple[int, float]]:
        """The latest third, and an even choice of the others with how many each stands for."""
        older = count - self._most // 3
        if count > self._most:
            chosen = np.linspace(0, older - 1, self._most - self._most // 3, dtype=int).tolist()
            yield from ((i, older / len(chosen)) for i in chosen)
        yield from ((i, 1.0) for i in range(older * (count > self._most), count))

    def _tie_resolved(
        self, name: str, beacons: list[BeaconVariable], track: Track, on_map: bool
    ) -> None:
        own: dict[Variable, list[Factor]] = {b: [] for b in beacons if b not in track.given}
        for factor in self.submaps[name].factors:
            if factor.is_real and len(factor.variables) > 1 and not factor.components():
                own.get(factor.variables[1], []).append(factor)
        for beacon in cast("list[BeaconVariable]", list(own)):
            self.holders.setdefault(beacon, []).append(name)
            if source := self.sources.get(beacon) or (on_map and self._prior_source(beacon)):
                self._tie_places((name, beacon), source)
            else:
                self.sources[beacon] = name, beacon
            if own[beacon]:
                self.links[Link(name, beacon, True)] = own[beacon]

    def _tie_held(self, name: str, beacon: BeaconVariable, factors: list[Factor]) -> None:
        """The factors of a beacon that this robot has not resolved, with another's height."""
        if not (source := self.sources.get(beacon) or self._prior_source(beacon)):
            return
        if source[1].spatial != beacon.spatial or (beacon.spatial and not _is_solid(source[1])):
            return
        extras = self._values[source[0]][source[1]][2:4]
        sigmas = np.array([MAST * (2 * math.sqrt(abs(extras[0])) + MAST), _OFFSET])
        if source[0] == MAP:
            sigmas = np.hypot(sigmas, self._beacons[beacon].covariance.diagonal()[2:4] ** 0.5)
        sigmas = np.minimum(sigmas, beacon.prior.sigmas) * [not beacon.spatial, 1]
        prior = beacon.prior._replace(means=tuple(extras), sigmas=tuple(sigmas), free_height=False)
        changed = type(beacon)(f"{beacon} as it is heard", prior)
        counts = {factors[i].renamed(beacon, changed): n for i, n in self._thinned(len(factors))}
        self._counts |= counts
        self._add_point(name, changed, counts)
        self._tie_places((name, changed), source)
        self.links.setdefault(Link(name, beacon, True), []).extend(counts)

    def _prior_source(self, beacon: Point) -> Key | None:
        if mapped := self._beacons.get(beacon):
            variable = mapped.variable
            axes = variable.axes if _is_solid(variable) else [0, 1]
            covariance = mapped.covariance[np.ix_(axes, axes)] + 1e-8 * np.eye(len(axes))
            self._added[MAP].append(PointPrior(variable, mapped.mean[axes], covariance))
            self._values[MAP][variable], self.sources[beacon] = mapped.mean, (MAP, variable)
        return self.sources.get(beacon)

    def _tie_places(self, tied: Key, source: Key) -> None:
        self._ties.append(Tie(tied, source, _is_solid(tied[1]) and _is_solid(source[1])))

    def _add_point(self, name: str, point: BeaconVariable, factors: Iterable[Factor]) -> None:
        self._added[name] += factors
        self._values[name][point] = np.zeros(point.dim)
        self._values[name][point][2:4] = self._terms[name].get(point, point.prior.means)
        self._priors[name][point] = prior_rows(point)

    def _tie_encounters(self, encounters: Iterable[Encounter]) -> None:
        """All of a link share one variable for the height and the offset of the target."""
        kinds: dict[tuple[Link, str], list[Encounter]] = {}
        for each in encounters:
            poses = zip(each.link[:2], (each.factors[0].variables[0], each.pose), strict=True)
            if all(pose in self._values.get(name, ()) for name, pose in poses):
                kinds.setdefault((each.link, each.sensor), []).append(each)
        chosen = ((own[i], n) for own in kinds.values() for i, n in self._thinned(len(own)))
        for each, count in chosen:
            (name, target, _), values = each.link, self._values[each.link.robot]
            self._counts.update(dict.fromkeys(each.factors, count))
            owner = type(each.point)(f"robot {target}", each.point.prior)
            if each.link not in self.links:
                self._add_point(name, owner, [])
                self.targets.add(owner)
            for prior in (prior for prior in each.priors if prior.variables[0] not in values):
                self._added[name].append(prior)
                values[prior.variables[0]] = self._terms[name].get(
                    prior.variables[0], prior.measurement
                )
            self._added[name] += each.factors
            values[each.point] = values[owner]
            tied, source = (name, each.point), (target, each.pose)
            self._ties.append(Tie(tied, source, each.point.spatial, each.lever, each.terms))
            self._aliases.append((tied, (name, owner), (2, 3)))
            self.links.setdefault(each.link, []).extend(each.factors)
            self.encounters.update(dict.fromkeys(each.factors, each))

    def _tie_first(self, name: str, first: Mode) -> None:
        pose = self.submaps[name].poses[0]
        changed, turn = type(pose)(f"{pose} of {name}"), np.eye(pose.dim)
        turn[:2, :2] = se2.rotation(first.mean[2])
        self._added[MAP].append(PosePrior(changed, first.mean, turn.T @ first.covariance @ turn))
        self._values[MAP][changed] = first.mean
        self._ties.append(Tie((MAP, changed), (name, pose), pose.spatial))


def _is_solid(beacon: Variable) -> bool:
    """Whether its z is its own, and not that of the path from which it was heard."""
    return beacon.spatial and not (isinstance(beacon, BeaconVariable) and beacon.prior.free_height)
