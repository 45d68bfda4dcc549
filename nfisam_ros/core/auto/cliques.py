"""The flow cliques of the tree: which are kept, and which are fitted again."""

import math
from collections.abc import Iterator

import numpy as np

from nfisam_ros.core.auto.admission import YOUNG_STEPS
from nfisam_ros.core.auto.clique import Budget, FlowClique
from nfisam_ros.core.auto.clusters import Cluster, Clusters, thin_clusters
from nfisam_ros.core.auto.groups import Group, groups
from nfisam_ros.core.auto.linearized import LinearizedGraph
from nfisam_ros.core.auto.subgraph import component_parts, subgraph_of
from nfisam_ros.core.factors import Factor
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.journal import Journal
from nfisam_ros.core.sampling.mode_search import ELSEWHERE
from nfisam_ros.core.sampling.search import MOST_CHOICES, search_choices
from nfisam_ros.core.sampling.weights import effective_share
from nfisam_ros.core.variables import Pose

_IN_REACH = 40  # Steps after its last factor for which a group may share a clique with others.
# An update refits a clique once its factors have grown by this share. Tempering is dearer.
_GROWTH, _TEMPERED_GROWTH, _FEW = 1 / 8, 1.0, 12
_WAIT = 3 * _IN_REACH  # Steps between refits that only spare the queries some work.
_MOST_SENDERS = 8  # Beacons whose messages a live query applies: as many as one clique holds.
_UNMOVED = 0.6  # The effective share of its particles at which a clique counts as unaffected.

# Mixtures that have become clear, with the probability of each part.
Clear = Iterator[tuple[Cluster, dict[Factor, Array]]]


class FlowCliques:
    """Updates change the cliques that are `kept`. Queries get their own, and change nothing."""

    def __init__(
        self,
        linearized: LinearizedGraph,
        clusters: Clusters,
        seed: int,
        budgets: tuple[Budget, Budget],
    ) -> None:
        self._live, self._final = budgets
        self._linearized, self._clusters, self._seed = linearized, clusters, seed
        self._kept: list[FlowClique] = []
        self._refitted = 0  # The step of the latest refit.
        self._pinned = -1  # The latest step at which resolved beacons held the robot.

    def kept(self) -> list[FlowClique]:
        """Those of the last fits that still stand."""
        return [clique for clique in self._kept if clique.stands(self._linearized, self._clusters)]

    def note_pinned(self) -> None:
        """Resolved beacons hold the robot at this step."""
        self._pinned = self._linearized.step

    def can_wait(self) -> bool:
        """Whether all non-Gaussian factors are real sensors', which the pose can do without.

        They are searched afresh, so no fit is needed to carry them on. The pose needs none while
        resolved beacons hold it, or while there are none and it follows the odometry.
        """
        linearized = self._linearized
        is_held = self._pinned == linearized.step < self._refitted + _WAIT
        are_real = all(cluster.factors[0].is_real for cluster in self._clusters)
        return are_real and (is_held or not linearized.has_mapped_beacon())

    def senders(self, cliques: list[FlowClique]) -> list[FlowClique]:
        """The cliques whose messages a live query applies.

        Of real radios, only the latest few that were heard since the robot was last held count. The
        others add little but Monte Carlo noise, and a large hall has dozens of them.
        """
        latest = sorted(cluster.heard for cluster in self._clusters if _is_real_beacon(cluster))[
            -_MOST_SENDERS:
        ]
        since = max(self._pinned + 1, min(latest, default=0))
        return [
            clique
            for clique in cliques
            if any(b.heard >= since or not _is_real_beacon(b) for b in clique.group.clusters)
        ]

    def refit(self, journal: Journal) -> list[FlowClique]:
        """Fit the cliques that are new or affected, and return them."""
        old, self._refitted = self.kept(), self._linearized.step
        self._kept = self._fitted(old, journal, lazy=True)
        return [clique for clique in self._kept if clique not in old]

    def current(self, journal: Journal) -> list[FlowClique]:
        """With every non-Gaussian factor."""
        return self._fitted(self.kept(), journal, lazy=False)

    def final(self, journal: Journal) -> list[FlowClique]:
        """All of them, fitted from their raw factors with the larger budget."""
        found, kept = [], self.kept()
        for number, group in enumerate(self._groups(None, self._final.tempered)):
            fitted = [clique for clique in kept if clique.growth(group) < np.inf]
            with journal.attempt("a flow clique's fit"):
                fitted = [FlowClique(self._linearized, group, self._final, self._seed_for(number))]
            found += fitted
        return found

    def searched_mixtures(self, journal: Journal) -> Clear:
        """The mixtures that a search of all their group's combinations decides."""
        linearized = self._linearized
        searched = [cluster.searched for cluster in self._clusters if cluster.is_mixture]
        if not searched or not any(_has_news(b, min(searched)) for b in self._clusters):
            return
        for group in filter(_is_searchable, self._groups(None)):
            for cluster in (cluster for cluster in group.clusters if cluster.is_mixture):
                cluster.searched, cluster.unsearched = linearized.step, 0
            found = None
            with journal.attempt("a search"):
                factors = thin_clusters(linearized, group.clusters, self._live.factors)
                parts = component_parts(linearized, group.root)
                problem = subgraph_of(linearized, factors, parts, self._final.latents).problem
                found = search_choices(problem) if problem.size else None
            if found:
                chances = dict(zip(factors, found, strict=True))
                clear = {f: p for f, p in chances.items() if len(p) > 1 and p.max() > 1 - ELSEWHERE}
                if clear:
                    yield from _by_cluster(group, clear)
                    return  # The groups have changed.

    def sampled_mixtures(self, clique: FlowClique) -> Clear:
        """Old mixtures that no search could decide, and whose other parts pull on no particle."""
        terms, poses = clique.problem.terms, self._linearized.poses
        if not terms.has_mixtures or clique.group.is_tree:
            return
        sums = terms.sums(clique.problem.errors(clique.particles), terms.heat())
        shares = sums.shares.mean(0)
        # A heavy tail that explains the reading says nothing about whose it is.
        pulls = np.where(terms.noises > 0, sums.weights.mean(0)[terms.table.first_row[:-1]], shares)
        clear = {}
        for factor, chances, pull in zip(
            terms.factors, *map(terms.by_factor, (shares, pulls)), strict=True
        ):
            step = max((poses[v] for v in factor.variables if isinstance(v, Pose)), default=np.inf)
            if (
                len(pull) > 1
                and self._linearized.step - step > YOUNG_STEPS
                and np.sort(pull)[-2] < ELSEWHERE
            ):
                clear[factor] = chances
        yield from _by_cluster(clique.group, clear)

    def _fitted(self, old: list[FlowClique], journal: Journal, *, lazy: bool) -> list[FlowClique]:
        found: list[FlowClique] = []
        for number, group in enumerate(self._groups(self._linearized.step - _IN_REACH)):
            fitted = [clique for clique in old if clique.group.clusters[0] in group.clusters]
            previous = max(fitted, key=lambda clique: clique.group.size, default=None)
            with journal.attempt("a flow clique's fit"):
                if previous is None or self._is_affected(previous, group, lazy):
                    fitted = [
                        FlowClique(
                            self._linearized, group, self._live, self._seed_for(number), previous
                        )
                    ]
            found += fitted
        return found

    def _is_affected(self, clique: FlowClique, group: Group, lazy: bool) -> bool:
        least = _GROWTH if clique.from_rings or group.size < _FEW else _TEMPERED_GROWTH
        growth = clique.growth(group)
        if growth and (not lazy or growth >= least):
            return True
        # Out of reach, it is tested again whenever the time since its last factor has doubled.
        step, heard = self._linearized.step, group.span()[1]
        if clique.is_uninformative or _IN_REACH < step - heard < 2 * (clique.checked - heard):
            return False
        if lazy:  # A query changes nothing.
            clique.checked = step
        return effective_share(clique.message(self._linearized.smoother).log_weights) < _UNMOVED

    def _groups(self, since: int | None, room: int = 0) -> list[Group]:
        """Without those that nothing places."""
        return [group for group in groups(self._clusters, since, room) if not group.root.isolated]

    def _seed_for(self, number: int) -> list[int]:
        return [self._seed, self._linearized.step, number]


def _is_real_beacon(cluster: Cluster) -> bool:
    return not cluster.is_mixture and cluster.factors[0].is_real


def _has_news(cluster: Cluster, searched: int) -> bool:
    return cluster.heard > searched or (cluster.is_mixture and cluster.unsearched > 0)


def _is_searchable(group: Group) -> bool:
    """Whether it has news for its mixtures, and so few combinations that all can be tried."""
    mixed = [cluster for cluster in group.clusters if cluster.is_mixture]
    if not mixed or group.is_tree or any(component.isolated for component in group.floating):
        return False
    count = math.prod(len(f.components()) for cluster in mixed for f in cluster.factors[:64])
    return count <= MOST_CHOICES and any(_has_news(b, mixed[0].searched) for b in group.clusters)


def _by_cluster(group: Group, chances: dict[Factor, Array]) -> Clear:
    for cluster in group.clusters:
        if own := {factor: chances[factor] for factor in cluster.factors if factor in chances}:
            yield cluster, own
