"""When non-Gaussian factors are searched for their modes, and whether to linearise them then."""

from nfisam_ros.core.auto.admission import PATIENCE, YOUNG_STEPS, Admission
from nfisam_ros.core.auto.clusters import Cluster, Clusters, stand_for, thin_clusters
from nfisam_ros.core.auto.joins import Joins
from nfisam_ros.core.auto.levels import Levels
from nfisam_ros.core.auto.linearized import ConnectedComponent, LinearizedGraph
from nfisam_ros.core.auto.resolver import Resolver
from nfisam_ros.core.auto.subgraph import (
    SEARCHED,
    Subgraph,
    component_parts,
    latents_for,
    subgraph_of,
)
from nfisam_ros.core.factors import Factor, Range
from nfisam_ros.core.journal import Journal
from nfisam_ros.core.policy import Search
from nfisam_ros.core.sampling.mode_search import ModeSearch
from nfisam_ros.core.sampling.paths import ranges_to, spreads
from nfisam_ros.core.sampling.problem import Problem
from nfisam_ros.core.sampling.search import has_ring

_MIN_RANGES = 4  # Of a real sensor, before the first search.


class Searches:
    """Hands `admission` the factors that have one mode."""

    def __init__(
        self,
        linearized: LinearizedGraph,
        clusters: Clusters,
        levels: Levels,
        admission: Admission,
        journal: Journal,
    ) -> None:
        self._linearized, self._clusters, self._levels = linearized, clusters, levels
        self._admission, self._journal = admission, journal
        self.resolver = Resolver(linearized, clusters, levels, admission, journal)
        self.joins: Joins | None = None

    def run(self, *, final: bool = False) -> None:
        """Search the clusters of each two components, if due, and linearise those that pass."""
        self._admission.retest(final)
        questions: dict[object, list[Cluster]] = {}
        for cluster in self._clusters:
            components = self._clusters.components(cluster)
            if not cluster.is_mixture and len(components) < 3 and not components[0].isolated:
                questions.setdefault(tuple(components) if components[1:] else cluster, []).append(
                    cluster
                )
        for key, clusters in questions.items():
            # An earlier answer may have changed the components.
            stands = all(cluster in self._clusters for cluster in clusters)
            components = self._clusters.components(clusters[0]) if stands else []
            if self.joins and self.joins.must_wait(components):
                continue
            if key in (tuple(components), clusters[0]) and stands and self._due(clusters, final):
                with self._journal.attempt("a search"):
                    self._ask(clusters, components, final=final)
        self.resolver.run(final=final)

    def _due(self, clusters: list[Cluster], final: bool) -> bool:
        """Whether to search these now. Searches grow rarer as factors pile up, or stop coming."""
        count, searched = sum(len(b.factors) for b in clusters), max(b.searched for b in clusters)
        waited = self._linearized.step - searched
        if unsearched := sum(cluster.unsearched for cluster in clusters):
            first = min(cluster.first for cluster in clusters)
            patience = max(PATIENCE, (searched - first) // 8)
            if clusters[0].factors[0].is_real and not final:
                # A real radio's ranges come fast, and say little that is new until it has moved.
                grown = unsearched >= count // 4 and waited > (searched - first) // 4
                return (
                    grown
                    or waited >= patience
                    or searched <= first + YOUNG_STEPS < searched + waited
                )
            return final or unsearched >= count // 8 or waited >= patience
        # Other factors have been linearised since, which may have constrained the trajectory.
        accepted_at = self._admission.accepted_at >= searched and count > 2
        return accepted_at and (final or waited > max(2, searched - max(b.heard for b in clusters)))

    def _ask(
        self, clusters: list[Cluster], components: list[ConnectedComponent], *, final: bool
    ) -> None:
        linearized = self._linearized
        for cluster in clusters:
            cluster.searched, cluster.unsearched = linearized.step, 0
            self.resolver.withdraw(cluster)
        factors = thin_clusters(linearized, clusters, SEARCHED)
        fewest = _MIN_RANGES if factors[0].is_real else 2 if components[1:] else 1
        if len(factors) < fewest and all(factor.has_ring() for factor in factors):
            return
        if not final and self._is_collinear(clusters, factors, components):
            return
        parts, others = component_parts(linearized, components[0]), stand_for(clusters, factors)
        most = latents_for(factors)
        subgraph = subgraph_of(
            linearized, factors, parts, most, inflation=self._linearized.inflation, stand_for=others
        )
        if not subgraph.problem.size:  # The estimate is too sure for these factors to move it.
            self._admission.accept(clusters, subgraph, None)
            return
        for problem in self._levels.forms(subgraph.problem):
            if self._settles(clusters, subgraph, ModeSearch(problem)):
                return

    def _is_collinear(
        self, clusters: list[Cluster], factors: list[Factor], ends: list[ConnectedComponent]
    ) -> bool:
        """Whether a real radio's ranges all come from one line, so that a mirror image remains.

        The odometry may be wrong about that line, so unless resolved beacons constrain the robot,
        this holds only while the cluster is young.
        """
        young = self._linearized.step - clusters[0].first <= YOUNG_STEPS
        if not (ends[-1].isolated and (young or self._admission.is_robot_pinned())):
            return False
        ranges = [f for f in factors if isinstance(f, Range) and f.is_real]
        if len(ranges) < len(factors):
            return False
        poses = self._linearized.smoother.state.values(f.pose for f in ranges).reshape(
            len(ranges), -1
        )
        return spreads(poses[:, :2])[0] < min(factor.sigma for factor in ranges)

    def _settles(self, clusters: list[Cluster], subgraph: Subgraph, modes: ModeSearch) -> bool:
        """Linearise the factors if they have one mode. Returns whether no other form is needed."""
        problem, age = modes.problem, self._linearized.step - min(b.first for b in clusters)
        real = problem.factors[0].is_real
        if real:
            self._journal.searches.append(Search(modes.best.raw_errors, *modes.best.strain))
        if len(clusters) == 1 and _is_heard_beacon(problem):
            return self.resolver.offer(clusters[0], subgraph, modes)
        if fits := modes.fits(curved=age > YOUNG_STEPS or (real and not problem.blocks)):
            self._admission.accept(clusters, subgraph, modes.best)
        return fits


def _is_heard_beacon(problem: Problem) -> bool:
    """Whether it is an isolated beacon on a ring about some poses."""
    block = problem.blocks[0] if has_ring(problem) else None
    return bool(block and block.isolated and ranges_to(problem, block))
