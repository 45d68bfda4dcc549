"""Which non-Gaussian factors share a flow clique."""

from dataclasses import dataclass

import networkx as nx

from nfisam_ros.core.auto.clusters import Cluster, Clusters
from nfisam_ros.core.auto.linearized import ConnectedComponent

_MOST_BLOCKS = 8  # Groups that only share a trajectory are merged up to this size.


@dataclass
class Group:
    """Clusters, and the connected components that they place in the frame of the `root`."""

    root: ConnectedComponent
    clusters: list[Cluster]
    floating: list[ConnectedComponent]
    is_star: bool  # Whether each factor ties one component to the root, and none is a mixture.

    @property
    def size(self) -> int:
        """How many factors it has."""
        return sum(len(cluster.factors) for cluster in self.clusters)

    @property
    def is_tree(self) -> bool:
        """Whether each factor places a component, so that none says anything of the others."""
        return self.size <= len(self.floating)

    def span(self) -> tuple[int, int]:
        """The first and the last step of its factors."""
        return min(b.first for b in self.clusters), max(b.heard for b in self.clusters)


def groups(clusters: Clusters, since: int | None = None, room: int = 0) -> list[Group]:
    """Group the clusters that share a floating component, and those that share a trajectory.

    With `since`, speed comes first: only stars that have been heard since that step are merged,
    and other groups with their like. There is `room` to temper so many factors at once.
    """
    has_room = sum(len(cluster.factors) for cluster in clusters) <= room
    joined = {
        cluster: clusters.components(cluster)
        for cluster in clusters
        if not _can_wait(clusters, cluster, has_room=has_room)
    }
    if not joined:
        return []
    graph = nx.Graph()
    graph.add_edges_from(
        (cluster, component) for cluster, own in joined.items() for component in own
    )
    roots = {}
    for nodes in nx.connected_components(graph):
        root = min(
            (node for node in nodes if isinstance(node, ConnectedComponent)),
            key=ConnectedComponent.rank,
        )
        roots.update(dict.fromkeys(nodes, root))
    graph.remove_nodes_from(set(roots.values()))
    order = {cluster: i for i, cluster in enumerate(joined)}
    found = []
    for nodes in nx.connected_components(graph):
        own = sorted((node for node in nodes if isinstance(node, Cluster)), key=order.__getitem__)
        floating = sorted(
            (node for node in nodes if isinstance(node, ConnectedComponent)),
            key=ConnectedComponent.rank,
        )
        root = roots[own[0]]
        star = all(not b.is_mixture and len(joined[b]) == 2 and joined[b][0] is root for b in own)
        found.append(Group(root, own, floating, star))
    found.sort(key=lambda group: (-group.size, order[group.clusters[0]]))
    merged: list[Group] = []
    for group in found:
        if host := next((other for other in merged if _interact(other, group, since)), None):
            host.clusters = sorted(host.clusters + group.clusters, key=order.__getitem__)
            host.floating += group.floating
            host.is_star &= group.is_star
        else:
            merged.append(group)
    return merged


def _can_wait(clusters: Clusters, cluster: Cluster, *, has_room: bool) -> bool:
    """Whether they are real readings with no id, which may be of a beacon that is still a ring.

    They add little to the readings that name it, and would have all its like tempered together.
    That is exact for plain points. With a radio's heights and offsets it loses modes.
    """
    if not (cluster.is_mixture and cluster.factors[0].is_real):
        return False
    rings = [
        point
        for component in clusters.components(cluster)
        if component.isolated
        for point in component.members
    ]
    if has_room and not any(point.extras for point in rings):
        return False
    return bool(rings) and all(any(not b.is_mixture for b in clusters.of(point)) for point in rings)


def _interact(host: Group, group: Group, since: int | None) -> bool:
    if host.root is not group.root or group.is_tree or host.is_tree:
        return False
    (start, end), (first, last) = host.span(), group.span()
    room = not group.floating or len(host.floating) + len(group.floating) <= _MOST_BLOCKS
    quick = since is None or (host.is_star == group.is_star and min(end, last) >= since)
    return room and quick and min(end, last) >= max(start, first)
