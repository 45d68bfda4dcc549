"""The non-Gaussian factors, which cannot be linearised yet, in clusters by what they connect."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.auto.linearized import ConnectedComponent, LinearizedGraph
from nfisam_ros.core.compiled import kernel
from nfisam_ros.core.factors import AmbiguousRange, Factor
from nfisam_ros.core.factors.base import Replacements
from nfisam_ros.core.geometry import Array, Indices
from nfisam_ros.core.variables import Point, Pose, Variable

Owner = Variable | ConnectedComponent


@dataclass(eq=False)
class Cluster:
    """Non-Gaussian factors on the same beacons and connected components, oldest first."""

    owners: tuple[Owner, ...]
    is_mixture: bool
    first: int  # The step of its oldest pose.
    heard: int = 0  # The step at which its latest factor came.
    factors: list[Factor] = field(default_factory=list)
    edits: int = 0  # How often factors have left it.
    unsearched: int = 0
    searched: int = -1  # The step of the latest search.
    # Whether the whole path's mirror image fitted in the latest joint one.
    has_mirror_mode: bool = False


class Clusters:
    """All non-Gaussian factors."""

    def __init__(self, linearized: LinearizedGraph) -> None:
        self._linearized = linearized
        self._clusters: dict[tuple[frozenset[Owner], bool], Cluster] = {}

    def __iter__(self) -> Iterator[Cluster]:
        return iter(list(self._clusters.values()))

    def __contains__(self, cluster: Cluster) -> bool:
        return self._clusters.get((frozenset(cluster.owners), cluster.is_mixture)) is cluster

    def hold(self, factor: Factor) -> None:
        """Keep a factor out of the Gaussian cliques for now."""
        linearized = self._linearized
        owners = self._owners(factor)
        mixed = bool(factor.components())
        steps = [linearized.poses[v] for v in factor.variables if isinstance(v, Pose)]
        first = min(steps, default=linearized.step)
        cluster = self._clusters.setdefault(
            (frozenset(owners), mixed), Cluster(owners, mixed, first)
        )
        cluster.factors.append(factor)
        cluster.first, cluster.heard = min(cluster.first, first), linearized.step
        # A prior can decide at one stroke.
        cluster.unsearched += 1 if factor.is_relative() else 10**6

    def factors(self) -> list[Factor]:
        """Those of all clusters."""
        return [factor for cluster in self._clusters.values() for factor in cluster.factors]

    def find(self, factor: Factor) -> Cluster | None:
        """The cluster that a factor would join."""
        return self._clusters.get((frozenset(self._owners(factor)), bool(factor.components())))

    def of(self, owner: Owner) -> list[Cluster]:
        """The clusters on a beacon, or on a connected component's poses."""
        return [cluster for cluster in self._clusters.values() if owner in cluster.owners]

    def release(self, clusters: Iterable[Cluster]) -> list[Factor]:
        """Take clusters out, and return their factors."""
        gone = [self._clusters.pop((frozenset(b.owners), b.is_mixture)) for b in clusters]
        return [factor for cluster in gone for factor in cluster.factors]

    def replace(self, cluster: Cluster, factors: list[Factor]) -> None:
        """Give a cluster other factors. With none, it goes."""
        cluster.factors, cluster.edits = factors, cluster.edits + 1
        if not factors:
            self.release([cluster])

    def exchange(self, replacements: Replacements) -> None:
        """Put other factors of the same owners in the places of some."""
        for cluster in self:
            if any(replacements.get(factor, factor) is not factor for factor in cluster.factors):
                self.replace(
                    cluster, [replacements.get(factor, factor) for factor in cluster.factors]
                )

    def drop(self, cluster: Cluster, factors: Collection[Factor]) -> None:
        """Take some factors out of a cluster."""
        if factors:
            self.replace(cluster, [factor for factor in cluster.factors if factor not in factors])

    def components(self, cluster: Cluster) -> list[ConnectedComponent]:
        """The connected components that a cluster joins, the one that keeps its frame first."""
        found = {
            o if isinstance(o, ConnectedComponent) else self._linearized.component_of[o]
            for o in cluster.owners
        }
        return sorted(found, key=ConnectedComponent.rank)

    def _owners(self, factor: Factor) -> tuple[Owner, ...]:
        components = self._linearized.component_of
        owners = [
            v if isinstance(v, Point) else components[v] for v in factor.variables if v.in_plane
        ]
        if not owners or not factor.is_relative():
            owners.append(self._linearized.map)
        return tuple(dict.fromkeys(owners))


def thin(linearized: LinearizedGraph, factors: Sequence[Factor], count: int) -> list[Factor]:
    """At most `count` of a cluster's factors, from places that lie far apart."""
    if len(factors) <= count:
        return list(factors)
    return [factors[i] for i in spread(places(linearized, factors), count)]


def thin_clusters(
    linearized: LinearizedGraph, clusters: Sequence[Cluster], count: int
) -> list[Factor]:
    """About `count` of the clusters' factors, with an equal share for each that can use it."""
    chosen, ordered = {}, sorted(clusters, key=lambda cluster: len(cluster.factors))
    for done, cluster in enumerate(ordered):
        chosen[cluster] = thin(linearized, cluster.factors, max(count // (len(ordered) - done), 2))
        count -= len(chosen[cluster])
    return [factor for cluster in clusters for factor in chosen[cluster]]


def stand_for(clusters: Iterable[Cluster], chosen: Collection[Factor]) -> dict[Factor, float]:
    """For how many of its cluster's factors each chosen one stands."""
    found, kept = dict[Factor, float](), set(chosen)
    for cluster in clusters:
        own = [factor for factor in cluster.factors if factor in kept]
        found.update(dict.fromkeys(own, len(cluster.factors) / max(len(own), 1)))
    return found


def places(linearized: LinearizedGraph, factors: Sequence[Factor]) -> Array:
    """The places of each factor's first and last pose, side by side. For a range, its antenna's."""
    state, dim = linearized.smoother.state, 3 + any(v.spatial for v in factors[0].variables)
    found, antennas = np.zeros((len(factors), 2, dim)), np.zeros((len(factors), 1, 2))
    posed, ends = [], list[Variable]()
    for i, factor in enumerate(factors):
        if poses := [v for v in factor.variables if isinstance(v, Pose)]:
            posed.append(i)
            ends += poses[0], poses[-1]
        if isinstance(factor, AmbiguousRange):
            antennas[i] = factor.antenna
    found[posed] = state.values(ends).reshape(-1, 2, dim)
    return np.concatenate([se2.transform(found, antennas), found[..., 3:]], -1).reshape(
        len(factors), -1
    )


@kernel
def spread(points: Array, count: int) -> Indices:
    """The indices, in order, of at most `count` points that lie far apart, the last included."""
    n = len(points)
    gap = np.full(n, np.inf)
    chosen = np.zeros(n, np.bool_)
    at = n - 1
    for _ in range(min(count, n)):
        chosen[at], latest, widest = True, at, -1.0
        for i in range(n):
            square = 0.0
            for j in range(points.shape[1]):
                square += (points[i, j] - points[latest, j]) ** 2
            gap[i] = min(gap[i], square)
            if not chosen[i] and gap[i] > widest:
                at, widest = i, gap[i]
    return np.nonzero(chosen)[0]
