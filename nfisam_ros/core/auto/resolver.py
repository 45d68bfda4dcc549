"""Resolves beacons: searches propose their places, and the solve from raw factors decides.

Alone, a beacon fits any path that gives it the same ranges. So until resolved beacons constrain the
robot, those that are heard together are searched and solved together.
"""

from typing import NamedTuple, cast

from nfisam_ros.core.auto.admission import YOUNG_STEPS, Admission
from nfisam_ros.core.auto.clusters import Cluster, Clusters, stand_for, thin_clusters
from nfisam_ros.core.auto.levels import Levels
from nfisam_ros.core.auto.linearized import LinearizedGraph
from nfisam_ros.core.auto.raw_graph import SOLVED, RawGraph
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
from nfisam_ros.core.sampling.blocks import Block
from nfisam_ros.core.sampling.joint import JointModeSearch
from nfisam_ros.core.sampling.mode_search import ELSEWHERE, INLIERS, ModeSearch
from nfisam_ros.core.variables import BeaconVariable, Point

_PROMISING = 0.1  # With lower odds of another place, a beacon is worth a solve.
_MOST = 8  # Beacons that are judged together.
_FEWEST = 8  # Factors with which a beacon has a say: twice its unknowns.
_LEAST_WAIT, _SPACING = 5, 1 / 6  # Between searches: steps, and a share of the beacons' age.
# The share by which its age must grow before a mode is confirmed, and if that is in doubt.
_TRIAL, _LONG_TRIAL = 1 / 8, 1 / 2


class _Candidate(NamedTuple):
    edits: int  # Of its cluster, then.
    is_compact: bool  # Whether its own search has found one short mode.
    is_level: bool


class Resolver:
    """Hands `admission` the beacons on which all credible solutions agree."""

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
        self._candidates: dict[Cluster, _Candidate] = {}
        self._misfits: dict[Cluster, int] = {}  # The step since which each has not fitted.
        self._clear_since: dict[Cluster, int] = {}  # The step at which each was first agreed on.
        self._next = 0  # The step before which a search that linearised nothing is not repeated.

    def offer(self, cluster: Cluster, subgraph: Subgraph, modes: ModeSearch) -> bool:
        """Accept a beacon's own search, or queue it for a joint one.

        Returns whether no other parameterisation needs a search.
        """
        mode, old = modes.best, self._linearized.step - cluster.first > YOUNG_STEPS
        (block,) = mode.problem.blocks
        if mode.swings():
            return False
        if not modes.fits(curved=old):
            if old and modes.elsewhere < _PROMISING and not mode.is_heard_along_line(block):
                self._candidates[cluster] = _Candidate(cluster.edits, False, block.is_level)
            return False
        if self._needs_joint_search(cluster):
            self._candidates[cluster] = _Candidate(cluster.edits, True, block.is_level)
            return True
        joint = JointModeSearch(modes.problem, [modes.cells])
        if clear := self._unambiguous({cluster: block}, [cluster], joint):
            self._admission.accept(clear, subgraph, mode)
        return bool(clear)

    def withdraw(self, cluster: Cluster) -> None:
        """What its own search found no longer holds."""
        self._candidates.pop(cluster, None)

    def run(self, *, final: bool) -> None:
        """Judge together the beacons that are due."""
        while group := self._take_due(final):
            own = {b: self._candidates.pop(b) for b in group if b in self._candidates}
            level = own[group[0]].is_level
            compact = [b for b, each in own.items() if each.is_compact and each.is_level == level]
            with self._journal.attempt("a search"):
                self._search_jointly(group, compact, level=level, final=final)

    def _take_due(self, final: bool) -> list[Cluster]:
        step, clusters = self._linearized.step, self._clusters
        self._candidates = {
            b: n for b, n in self._candidates.items() if b in clusters and b.edits == n.edits
        }
        self._misfits = {b: since for b, since in self._misfits.items() if b in clusters}
        self._clear_since = {b: since for b, since in self._clear_since.items() if b in clusters}
        due = sorted(self._candidates, key=self._misfits.__contains__)
        for leader in due if final or step >= self._next else ():
            group = self._group(leader)
            if self._candidates[leader].is_compact or len(self._candidates.keys() & group) > 1:
                self._next = step + max(_LEAST_WAIT, int(_SPACING * (step - leader.first)))
                return group
        return []

    def _search_jointly(
        self, group: list[Cluster], compact: list[Cluster], *, level: bool, final: bool
    ) -> None:
        """With `level`, beacons in space are searched as level ones."""
        subgraph = self._subgraph(group)
        modes = JointModeSearch(
            self._levels.flattened(subgraph.problem) if level else subgraph.problem
        )
        mode, own = modes.best, {block.pivot: block for block in modes.best.problem.blocks}
        blocks = {b: next(own[o] for o in b.owners if o in own) for b in group}
        for cluster, block in blocks.items():
            cluster.has_mirror_mode = modes.mirrored
            if not modes.misfits:
                self._misfits.pop(cluster, None)
            elif block.pivot in modes.misfits:
                self._misfits.setdefault(cluster, self._linearized.step)
        if modes.misfits:
            return
        self._journal.searches.append(Search(mode.raw_errors, *mode.strain))
        tried = [
            cluster
            for cluster, block in blocks.items()
            if modes.odds_elsewhere(block) < _PROMISING
            if cluster in compact or (mode.is_short(block) and not mode.is_heard_along_line(block))
        ]
        clear = [] if mode.swings() else self._unambiguous(blocks, tried, modes)
        # Only those are linearised, and one alone cannot hold the path that all have found.
        is_alone = len(group) > 1 and len(clear) + self._admission.beacons_in_reach() == 1
        in_doubt = is_alone or modes.surprising
        if clear and self._is_confirmed(clear, compact, in_doubt=in_doubt, final=final):
            self._next = 0
            self._admission.accept(clear, subgraph, mode)

    def _unambiguous(
        self, blocks: dict[Cluster, Block], tried: list[Cluster], modes: JointModeSearch
    ) -> list[Cluster]:
        """Those of the `tried` clusters that fit, and that no credible solution has elsewhere."""
        states = modes.states(blocks[cluster] for cluster in tried)
        if not tried or (len(states) == 1 and self._admission.is_robot_pinned()):
            return tried if len(states) else []  # The search was exact, on a known path.
        factors = thin_clusters(self._linearized, list(blocks), SOLVED * len(blocks))
        factors += [factor for block in blocks.values() for factor in self._levels.priors(block)]
        beacons = {cluster: cast(Point, block.pivot) for cluster, block in blocks.items()}
        graph = RawGraph(self._linearized, factors, list(beacons.values()))
        solutions = graph.solve(graph.start_at(modes.problem, state) for state in states)
        return [
            cluster
            for cluster in tried
            if solutions.odds_elsewhere(beacons[cluster]) < ELSEWHERE
            and solutions.inliers(beacons[cluster]) >= INLIERS
        ]

    def _subgraph(self, group: list[Cluster]) -> Subgraph:
        linearized = self._linearized
        factors = thin_clusters(linearized, group, min(len(group), 4) * SEARCHED)
        return subgraph_of(
            linearized,
            factors,
            component_parts(linearized, self._clusters.components(group[0])[0]),
            latents_for(factors) + 4 * len(group),
            inflation=linearized.inflation,
            stand_for=stand_for(group, factors),
        )

    def _is_confirmed(
        self, clear: list[Cluster], compact: list[Cluster], *, in_doubt: bool, final: bool
    ) -> bool:
        if in_doubt:
            return self._has_lasted(clear, _TRIAL if final else _LONG_TRIAL)
        return final or any(b in compact for b in clear) or self._has_lasted(clear, _TRIAL)

    def _has_lasted(self, clear: list[Cluster], share: float) -> bool:
        """Whether any of them was clear before the drive had grown by this share."""
        step = self._linearized.step
        since = {cluster: self._clear_since.setdefault(cluster, step) for cluster in clear}
        return any(step - then > share * (then - cluster.first) for cluster, then in since.items())

    def _needs_joint_search(self, cluster: Cluster) -> bool:
        """Whether other beacons have a say on its path."""
        is_path_uncertain = cluster.factors[0].is_real and not self._admission.is_robot_pinned()
        return is_path_uncertain and len(self._group(cluster)) > 1

    def _group(self, leader: Cluster) -> list[Cluster]:
        """The leader, and others ranged over the same steps. One that misfits for long is out."""
        if not all(isinstance(factor, Range) for factor in leader.factors):
            return [leader]
        clusters, root = self._clusters, self._clusters.components(leader)[0]
        step = self._linearized.step
        others = [
            cluster
            for cluster in clusters
            if cluster is not leader and not cluster.is_mixture and len(cluster.factors) >= _FEWEST
            if min(cluster.heard, leader.heard) > max(cluster.first, leader.first)
            if step - self._misfits.get(cluster, step) < YOUNG_STEPS
            if len(components := clusters.components(cluster)) == 2 and components[0] is root
            if components[1].isolated
            and all(_is_beacon_range(factor) for factor in cluster.factors)
        ]
        others.sort(key=lambda cluster: (cluster not in self._candidates, -len(cluster.factors)))
        return [leader, *others[: _MOST - 1]]


def _is_beacon_range(factor: Factor) -> bool:
    return isinstance(factor, Range) and isinstance(factor.beacon, BeaconVariable)
