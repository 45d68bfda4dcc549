"""Where a factor goes: into the Gaussian cliques if they predict it well, or into a cluster."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.auto.clusters import Cluster, Clusters
from nfisam_ros.core.auto.decisions import Decisions
from nfisam_ros.core.auto.levels import Levels
from nfisam_ros.core.auto.linearized import ConnectedComponent, LinearizedGraph
from nfisam_ros.core.auto.prediction import Prediction, chances, predict
from nfisam_ros.core.auto.subgraph import SEARCHED, Subgraph
from nfisam_ros.core.factors import Factor, PosePrior, Range, RelativePose
from nfisam_ros.core.factors.base import parts
from nfisam_ros.core.factors.mixture import among
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.journal import Journal
from nfisam_ros.core.sampling.laplace import LaplaceMode
from nfisam_ros.core.sampling.terms import is_heavy_tailed
from nfisam_ros.core.variables import Point, Variable

YOUNG_STEPS = 30  # Steps for which factors stay non-Gaussian although they have only one mode.
_RECENT_STEPS = 5  # Steps. A beacon ranged so recently needs no test of how well it is predicted.
_BEACONS_TO_LOCALIZE = 3
PATIENCE = 10  # Steps that new factors wait for a search, while their cluster is young.
_MAX_PREDICTION_VARIANCE = 36.0  # In noise variances. Above it, an outlier would go unseen.


class Admission:
    """Decides whether each factor is linearised or stays non-Gaussian."""

    def __init__(
        self, linearized: LinearizedGraph, clusters: Clusters, levels: Levels, journal: Journal
    ) -> None:
        self._linearized, self._clusters, self._levels = linearized, clusters, levels
        self._journal = journal
        self._ranged: dict[Variable, int] = {}  # The step of each beacon's latest linearised range.
        self.accepted_at = -1  # The step at which a search last led to linearising factors.
        self._retested = 0
        self.decisions = Decisions(linearized)
        self._predictions: dict[Factor, Prediction] = {}
        self._searched: list[Factor] = []
        self.given: dict[Factor, Factor] = {}  # In this update, what each widened factor came as.

    def take_linearized(self) -> tuple[dict[Factor, Prediction], list[Factor]]:
        """Since the last call: the factors linearised as predicted, and those after a search."""
        found, self._predictions, self._searched = (self._predictions, self._searched), {}, []
        return found

    def route(self, factors: Sequence[Factor]) -> None:
        """Linearise the factors that a Gaussian can stand for, and hold the others."""
        linearized, inside = self._linearized, list[Factor]()
        rest = self._route_rigid(factors) if any(factor.rigid for factor in factors) else factors
        for factor in self._inflated(rest):
            for variable in factor.variables:
                if variable.in_plane and variable not in linearized.component_of:
                    linearized.add_isolated(variable)
            components = self._components(factor)
            if len(components) == 1 and not components[0].isolated:
                inside.append(factor)
            else:
                self._clusters.hold(factor)
        for factor in self._linearize_predictable(inside):
            self._reopen_wide_prior(factor)
            self._clusters.hold(factor)

    def decide(self, decisions: Mapping[Factor, Array]) -> None:
        """Route the likeliest part of each of some mixtures, which have left their clusters."""
        self.route([self._choose(f, p, [int(p.argmax())]) for f, p in decisions.items()])

    def retry(self, *, final: bool = False) -> None:
        """Route again the decided mixtures that later factors have refuted."""
        if final or self.decisions.is_due():
            with self._journal.attempt("the audit of the mixtures"), self._linearized.atomic():
                while mixture := self.decisions.take_refuted():
                    self.route([mixture])

    def retest(self, final: bool) -> None:
        """Test the non-Gaussian factors within each component again, at the present estimate."""
        step, clusters = self._linearized.step, self._clusters
        due = final or self.accepted_at >= self._retested or step - self._retested >= PATIENCE
        self._retested = step + (self.accepted_at == step) if due else self._retested
        for cluster in clusters:
            touched = any(self._ranged.get(o) == step for o in cluster.owners)  # type: ignore[arg-type]
            if due or (touched and not cluster.is_mixture):
                components = clusters.components(cluster)
                if (
                    len(components) == 1
                    and not components[0].isolated
                    and not cluster.factors[0].rigid
                ):
                    tried = cluster.factors[-4 * SEARCHED :]
                    clusters.drop(
                        cluster, set(tried).difference(self._linearize_predictable(tried))
                    )
                    self._linearize_overtaken(cluster)

    def accept(self, clusters: list[Cluster], subgraph: Subgraph, top: LaplaceMode | None) -> None:
        """Linearise the searched factors at their mode, and then try the clusters' others."""
        with self._linearized.atomic():
            self._accept(clusters, subgraph, top)

    def _accept(self, clusters: list[Cluster], subgraph: Subgraph, top: LaplaceMode | None) -> None:
        linearized, problem = self._linearized, top.problem if top else subgraph.problem
        mode, expected = (top.state, top.errors) if top else (np.zeros(0), {})
        released, searched = dict.fromkeys(self._clusters.release(clusters)), set(problem.factors)
        factors = [factor for factor in problem.factors if factor in released]
        rest = [factor for factor in released if factor not in searched]
        changed = linearized.smoother.shift(
            subgraph.columns, self._linearized.inflation * subgraph.basis @ mode[: problem.latents]
        )
        self.accepted_at = linearized.step
        used = {v for factor in factors for v in factor.variables}
        blocks = {b: mode[at] for b, at in problem.columns.items() if b.pivot in used}
        beacons: list[Variable] = []
        if (
            blocks
            and not (
                component := linearized.component_of[(block := problem.blocks[0]).pivot]
            ).isolated
        ):
            into = linearized.component_of[block.reference] if block.reference else linearized.map
            pose = block.pose(blocks[block], linearized.oriented(block.reference))
            motion = se2.compose(pose, se2.inverse(linearized.oriented(block.pivot)))
            linearized.join(component, into, motion, factors, expected, changed)
            rest += self._released(component)
        else:
            needed = []
            for block, own in blocks.items():
                linearized.place(
                    block.pivot,
                    block.value(own, linearized.oriented(block.reference)),
                    block.reference,
                )
                needed += self._levels.settle(block)
            given, factors = factors, self._levels.inflated(factors)
            replacements = zip(factors, given, strict=True)
            expected = {
                **expected,
                **{f: expected[old] for f, old in replacements if old in expected},
            }
            linearized.add(factors + needed, expected, changed)
            beacons = [block.pivot for block in blocks]
            for beacon in beacons:
                rest += self._clusters.release(
                    b for b in self._clusters.of(beacon) if not b.is_mixture
                )
        for factor in factors:
            self._touch(factor)
        rest = self._levels.inflated(rest)
        self.route(rest[::-1])
        for beacon in beacons:
            if beacon in linearized.smoother.state and not self._levels.is_level(beacon):
                self._levels.provisional.admit(beacon)
        self._searched += [*factors, *(f for f in rest if f in linearized.smoother)]

    def is_robot_pinned(self) -> bool:
        """Whether enough resolved beacons have just been ranged to place the robot without more."""
        return self.beacons_in_reach() >= _BEACONS_TO_LOCALIZE

    def beacons_in_reach(self) -> int:
        """How many of the linearised ones have just been ranged."""
        lately = self._linearized.step - _RECENT_STEPS
        return sum(step >= lately for step in self._ranged.values())

    def forget(self, beacon: Point) -> None:
        """The beacon has left the Gaussian cliques."""
        self._ranged.pop(beacon, None)

    def _choose(self, mixture: Factor, chances: Array, plausible: list[int]) -> Factor:
        chosen = among(mixture, plausible)
        self.decisions.record(mixture, chances, chosen)
        return chosen

    def _components(self, factor: Factor) -> list[ConnectedComponent]:
        linearized = self._linearized
        found = {linearized.component_of[v] for v in factor.variables if v.in_plane}
        return sorted(
            found if found and factor.is_relative() else {*found, linearized.map},
            key=ConnectedComponent.rank,
        )

    def _route_rigid(self, factors: Iterable[Factor]) -> list[Factor]:
        """Linearise the priors and relative poses that need no test. Returns the other factors."""
        linearized, ready, rest = self._linearized, list[Factor](), list[Factor]()
        for factor in factors:
            first = factor.variables[0]
            if (
                factor.rigid
                and first not in linearized.smoother.state
                and first not in linearized.component_of
            ):
                linearized.place(first, factor.measurement)
            if factor.rigid and len(components := self._components(factor)) == 1:
                ready.append(factor)
            elif factor.rigid and isinstance(factor, PosePrior | RelativePose):
                linearized.add(ready)
                ready = []
                linearized.smoother.solve()
                linearized.join(
                    components[1], components[0], self._motion(factor, components[1]), [factor]
                )
                rest += self._released(components[1])
            else:
                rest.append(factor)
        linearized.add(ready)
        return self._route_rigid(rest) if self._any_ready(rest) else rest

    def _any_ready(self, factors: Iterable[Factor]) -> bool:
        return any(factor.rigid and len(self._components(factor)) == 1 for factor in factors)

    def _motion(self, factor: PosePrior | RelativePose, component: ConnectedComponent) -> Array:
        """The rigid motion of a component to where a prior or a relative pose puts it."""
        state, (first, *others) = self._linearized.smoother.state, factor.variables
        if isinstance(factor, PosePrior):
            return se2.compose(factor.measurement, se2.inverse(state[first]))
        end = se2.compose(state[first], factor.motion({v: state[v] for v in others}))
        motion = se2.compose(end, se2.inverse(state[others[0]]))
        return se2.inverse(motion) if first in component.members else motion

    def _released(self, owner: Variable | ConnectedComponent) -> list[Factor]:
        """The non-Gaussian factors on a component that has just been merged, or on its beacons."""
        self.accepted_at, clusters = self._linearized.step, self._clusters
        inside = [b for b in clusters if len(clusters.components(b)) == 1]
        return clusters.release(dict.fromkeys([*clusters.of(owner), *inside]))

    def _linearize_predictable(self, factors: Sequence[Factor]) -> list[Factor]:
        """Of factors within one component, linearise those that need no search. Returns the rest.

        If that fails it returns them all, so that they stay non-Gaussian and are tried again.
        """
        if not factors:
            return []
        mixture_parts = list(dict.fromkeys(part for factor in factors for _, part in parts(factor)))
        predictions = predict(
            self._linearized.smoother, mixture_parts, self._linearized.inflation, self._is_recent
        )
        ready, left = dict[Factor, list[Prediction]](), []
        for factor in factors:
            own = [predictions[part] for _, part in parts(factor)]
            if not factor.components():
                if own[0].is_linear and not self._may_mislead(factor, own[0]):
                    ready[factor] = own
                    continue
            elif (p := chances(factor, own, skewed=self._linearized.step > YOUNG_STEPS))[
                1
            ] is not None:
                ready[self._choose(factor, p[0], p[1])] = [own[i] for i in p[1]]
                continue
            left.append(factor)
        with self._journal.attempt("an update"):
            self._linearize(ready)
            return left
        return list(factors)

    def _linearize(self, ready: Mapping[Factor, list[Prediction]]) -> None:
        """Add factors to the Gaussian cliques. Robust weights come from normalised innovations."""
        expected = {}
        ready = dict(zip(self._inflated(list(ready)), ready.values(), strict=True))
        for factor, own in ready.items():
            if all(is_heavy_tailed(part) for _, part in parts(factor)):
                expected[factor] = np.concatenate([prediction.innovations for prediction in own])
        self._linearized.add(list(ready), expected)
        for factor, own in ready.items():
            if not factor.components():
                self._predictions[factor] = own[0]
                self._touch(factor)

    def _inflated(self, factors: Sequence[Factor]) -> list[Factor]:
        replacements = self._levels.inflated(factors)
        self.given.update(
            (f, old) for f, old in zip(replacements, factors, strict=True) if f is not old
        )
        return replacements

    def _touch(self, factor: Factor) -> None:
        if factor.has_ring():
            points = (v for v in factor.variables if isinstance(v, Point))
            self._ranged.update(dict.fromkeys(points, self._linearized.step))

    def _is_recent(self, factor: Factor) -> bool:
        """Whether it is a range from the newest poses to a beacon that was ranged a moment ago."""
        pose, beacon, *_ = *factor.variables, None
        lately = self._linearized.step - _RECENT_STEPS
        recent = self._linearized.poses.get(pose, 0) >= lately  # type: ignore[call-overload]
        return recent and self._ranged.get(beacon, -np.inf) >= lately and factor.has_ring()  # type: ignore[arg-type]

    def _may_mislead(self, factor: Factor, prediction: Prediction) -> bool:
        """Whether it could be an outlier that would pull the estimate along."""
        if not is_heavy_tailed(factor) or self._is_recent(factor):
            return False
        cluster = self._clusters.find(factor)
        waited = cluster is not None and self._linearized.step - cluster.first > PATIENCE
        return (
            not waited
            and self._linearized.inflation**2 * prediction.covariance.trace()
            > _MAX_PREDICTION_VARIANCE
        )

    def _reopen_wide_prior(self, factor: Factor) -> None:
        """Make a beacon's priors non-Gaussian, if they are all it has and wider than the pose."""
        linearized, smoother = self._linearized, self._linearized.smoother
        for point in (v for v in factor.variables if isinstance(v, Point) and v in smoother.state):
            priors = list(smoother.factors_of[point])
            alone = all(len(prior.variables) == 1 for prior in priors)
            if factor.components() or not alone or self._levels.is_level(point):
                continue
            others = [
                v for v in factor.variables if v != point and v in smoother.state and v.in_plane
            ]
            variances = [smoother.covariance([v])[:2, :2].trace() for v in (point, *others)]
            if others and variances[0] > max(variances[1:]):
                with self._journal.attempt("an update"), linearized.atomic():
                    linearized.retire(point, priors)
                    linearized.add_isolated(point)
                    for prior in priors:
                        self._clusters.hold(prior)

    def _linearize_overtaken(self, cluster: Cluster) -> None:
        """Linearise the heavy-tailed ranges to a beacon once much later ones are linearised.

        They have no loop to close. No search may ever explain them, and as outliers they
        are down-weighted by their loss.
        """
        poses = self._linearized.poses
        overtaken = [
            f
            for f in cluster.factors
            if isinstance(f, Range) and is_heavy_tailed(f)
            if poses[f.pose] + YOUNG_STEPS < self._ranged.get(f.beacon, 0)
        ]
        if overtaken and cluster in self._clusters:
            with self._journal.attempt("an update"):
                self._linearized.add(overtaken)
                self._clusters.drop(cluster, set(overtaken))
