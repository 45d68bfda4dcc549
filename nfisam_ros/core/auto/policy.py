"""The default mode: flow cliques of non-Gaussian factors, above the cliques of iSAM2."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from nfisam_ros.core.auto import steps, window
from nfisam_ros.core.auto.admission import Admission
from nfisam_ros.core.auto.alternatives import KEPT, Alternatives
from nfisam_ros.core.auto.audit import Audit
from nfisam_ros.core.auto.clique import FINAL, LIVE, Budget
from nfisam_ros.core.auto.cliques import Clear, FlowCliques
from nfisam_ros.core.auto.clusters import Clusters, thin
from nfisam_ros.core.auto.joins import Joins
from nfisam_ros.core.auto.levels import Levels
from nfisam_ros.core.auto.linearized import LinearizedGraph
from nfisam_ros.core.auto.posterior import AutoPosterior
from nfisam_ros.core.auto.review import Actions, Review
from nfisam_ros.core.auto.searches import Searches
from nfisam_ros.core.factors import Factor
from nfisam_ros.core.factors.base import Replacements
from nfisam_ros.core.factors.noise import LearntNoise
from nfisam_ros.core.gaussian.bounds import HeightBounds
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.hypotheses.moved import Moved
from nfisam_ros.core.journal import Journal
from nfisam_ros.core.policy import Effort, Policy, Posterior, Report
from nfisam_ros.core.results import Innovation
from nfisam_ros.core.variables import Point, Pose, Variable

_DRIFT_STEPS = 10  # Between looks at how far each beacon has drifted.


class AutoPolicy(Policy):
    """iSAM2 for the linearised factors, and flow cliques for the non-Gaussian ones.

    Poses older than `window` steps are marginalised; 0 keeps them all.
    """

    def __init__(
        self,
        seed: int,
        *,
        window: int = 0,
        budgets: tuple[Budget, Budget] = (LIVE, FINAL),
    ) -> None:
        self._seed, self._window = seed, window
        self.linearized, self._journal = LinearizedGraph(self), Journal()
        self.clusters = Clusters(self.linearized)
        self.levels = levels = Levels(self.linearized, self._journal)
        self._admission = Admission(self.linearized, self.clusters, levels, self._journal)
        self._searches = Searches(
            self.linearized, self.clusters, levels, self._admission, self._journal
        )
        self._alternatives = Alternatives(self.linearized, levels)
        self._review = Review(
            self.linearized,
            self._alternatives,
            self._journal,
            Actions(self._exchange, self.clusters.factors, self._map_again, self._reopen),
        )
        self._audit = Audit(
            self.linearized,
            self.clusters,
            self._review,
            self._alternatives,
            levels.provisional,
            self._journal,
        )
        self._bounds = HeightBounds(self.linearized.smoother, self._journal)
        self.cliques = FlowCliques(self.linearized, self.clusters, seed, budgets)
        self._joins: Joins | None = None
        self._posteriors: dict[Effort, Posterior] = {}
        self._queries = Journal()
        self._innovations: dict[Factor, Innovation] = {}

    def update(self, factors: Sequence[Factor], *, fit: bool = True) -> Report:
        """For each pose: add it, linearise or hold its factors, search, audit and marginalise.

        Then refit the flow cliques.
        """
        started, before = time.perf_counter(), self.linearized.smoother.refitted
        steps.check_vectors(factors, self.linearized.smoother.state)
        self.linearized.is_real = self.linearized.is_real or any(
            factor.is_real for factor in factors
        )
        for step in steps.split(factors, self.linearized.poses):
            self._add_pose(step)
            if step.pose is not None or step.factors:
                self._add_factors(step.factors)
                self._linearize_unimodal()
                self._review.run_if_due()
                self._review_beacons()
            if step.pose is not None and self._window:
                with self._journal.attempt("the marginalisation"):
                    window.shrink(self.linearized, self.clusters, self._alternatives, self._window)
        if self._admission.is_robot_pinned():
            self.cliques.note_pinned()
        flows = self._refit_flows() if fit and not self.cliques.can_wait() else 0
        return self._report(started, before, flows)

    def finish(self) -> Report:
        started, before = time.perf_counter(), self.linearized.smoother.refitted
        if self.linearized.smoother.factors_of:
            self._converge()
            self._admission.retry(final=True)
            self._audit.review_provisional(final=True)
            self._linearize_unimodal(final=True)
            self._review.run_if_due(final=True)
            self._audit.review_provisional(final=True)
            self._linearize_unimodal(final=True)
            self.levels.review(final=True)
            self._audit.review_provisional(final=True)
            self._bounds.review(final=True)
            self._converge()
        return self._report(started, before, self._refit_flows())

    def posterior(self, effort: Effort) -> Posterior:
        if effort not in self._posteriors:
            fit = {Effort.LIVE: self.cliques.current, Effort.FINAL: self.cliques.final}.get(effort)
            with self.linearized.smoother.reading():
                kept = self.cliques.kept() if effort is Effort.KEPT else []
                cliques = fit(self._queries) if fit else kept
            senders = cliques if effort is Effort.FINAL else self.cliques.senders(cliques)
            decided = self._admission.decisions.latest
            mirrored = {owner for b in self.clusters if b.has_mirror_mode for owner in b.owners}
            self._posteriors[effort] = AutoPosterior(
                self.linearized, cliques, senders, decided, mirrored, self.levels, self._seed
            )
        return self._posteriors[effort]

    def audit_joins(self, waits: Mapping[Pose, int]) -> None:
        self._joins = self._searches.joins = Joins(self.linearized, self._journal, waits)

    def start(self, pose: Pose, guess: Array) -> None:
        self._posteriors.clear()
        self.linearized.add_free_pose(pose, guess)

    def forget(self, beacon: Point) -> bool:
        self._posteriors.clear()
        found = beacon in self.linearized.component_of
        self.clusters.release(self.clusters.of(beacon))
        self.linearized.retire(beacon)
        self._admission.forget(beacon)
        self._audit.forget(beacon)
        return found

    def guesses(self, variables: Sequence[Variable]) -> dict[Variable, Array]:
        state = self.linearized.smoother.state
        return {variable: state[variable] for variable in variables if variable in state}

    def estimates(self, variables: Sequence[Variable]) -> dict[Variable, Array]:
        smoother = self.linearized.smoother
        with smoother.reading():
            smoother.solve([variable for variable in variables if variable in smoother.state])
            return self.guesses(variables)

    def non_gaussian_factors(self, beacon: Point) -> list[Factor]:
        factors = [
            f
            for cluster in self.clusters.of(beacon)
            if not cluster.is_mixture
            for f in cluster.factors
        ]
        if beacon in self.levels.provisional:
            factors += self._alternatives.raw(beacon)
        return thin(self.linearized, factors, KEPT)

    def is_placed(self, pose: Pose) -> bool:
        return self.linearized.component_of[pose] is self.linearized.map

    def tune(self, noise: LearntNoise) -> None:
        self._posteriors.clear()
        for cluster in self.clusters:
            cluster.unsearched = len(cluster.factors)
        replacements = {
            f: f.tuned(noise)
            for f in [*self.linearized.smoother.factors(), *self.clusters.factors()]
        }
        with self._journal.attempt("a refit with new noise"), self.linearized.atomic():
            self._exchange(replacements)
            self.linearized.smoother.converge(rounds=3, share=0.3)

    def linearized_factors(self) -> list[Factor]:
        return self.linearized.smoother.factors()

    def suspect(self, poses: Sequence[Pose]) -> None:
        self._posteriors.clear()
        self._review.suspect(poses)

    def errors(self, factors: Sequence[Factor]) -> dict[Factor, float]:
        smoother = self.linearized.smoother
        with smoother.reading():
            found = smoother.errors([factor for factor in factors if factor in smoother])
        return {factor: float(errors[0]) for factor, errors in found.items()}

    def failures(self) -> list[str]:
        return list(self._queries.warnings)

    def is_contradicted(self) -> bool:
        return self._audit.is_contradicted()

    def posterior_errors(self, factors: Sequence[Factor]) -> tuple[Array, Array] | None:
        live = [factor for factor in factors if factor in self.linearized.smoother]
        return self.linearized.smoother.posterior_errors(live) if live else None

    def _converge(self) -> None:
        with self._journal.attempt("the convergence"):
            self.linearized.smoother.converge()

    def _exchange(self, replacements: Replacements) -> None:
        self.linearized.smoother.exchange(replacements)
        self.clusters.exchange(replacements)
        self._admission.decisions.exchange(replacements)

    def _map_again(self, found: Moved) -> None:
        self._audit.map_again(found)

    def _reopen(self, beacon: Point) -> None:
        self._audit.reopen(beacon)

    def _add_pose(self, step: steps.Step) -> None:
        """Add the step's pose to the tree, in a new component if no factor places it."""
        if step.pose is not None and step.start is not None:
            self.linearized.add_pose(step.pose, self._review.prepared(step.start))
        elif step.pose is not None:
            self.linearized.add_free_pose(step.pose, np.zeros(step.pose.dim))
        if step.pose is not None and self._joins:
            self._joins.add(step.pose)

    def _add_factors(self, factors: Sequence[Factor]) -> None:
        """Linearise those that are predicted well, as iSAM2 would, and hold the others."""
        self._admission.route(factors)
        self._audit_linearized()
        self._admission.retry()

    def _linearize_unimodal(self, *, final: bool = False) -> None:
        """Search the non-Gaussian factors that are due, and linearise those with one mode left."""
        self._searches.run(final=final)
        self._audit.shared_ids.review_searches(self._journal.searches)
        while self._decide(self.cliques.searched_mixtures(self._journal)):
            self._searches.run()
        self._audit_linearized(final=final)

    def _review_beacons(self) -> None:
        """Decide above or below, keep squared heights positive, and reopen drifted beacons."""
        self.levels.review()
        self._audit.review_provisional()
        self._bounds.review()
        if self.linearized.step % _DRIFT_STEPS == 0:
            self._audit.review_drift()

    def _decide(self, decisions: Clear) -> bool:
        found = list(decisions)
        for cluster, chances in found:
            self.clusters.drop(cluster, chances)
        for _, chances in found:
            self._admission.decide(chances)
        return bool(found)

    def _audit_linearized(self, *, final: bool = False) -> None:
        """Audit the robots and the beacons of newly linearised factors."""
        predictions, searched_factors = self._admission.take_linearized()
        if searched_factors:
            self._review.note_new_beacon()
        for factor, (errors, covariance, _) in predictions.items():
            given = self._admission.given.get(factor, factor)
            self._innovations[given] = Innovation(float(errors[0]), float(covariance[0, 0]))
        if self._joins:
            self._joins.note(predictions)
            self._joins.review(final=final)
        self._audit.review(predictions, searched_factors)

    def _refit_flows(self) -> int:
        """Fit the affected flow cliques, and return how many there were."""
        with self.linearized.smoother.reading():
            fitted = self.cliques.refit(self._journal)
        self._decide(each for clique in fitted for each in self.cliques.sampled_mixtures(clique))
        return len(fitted)

    def _report(self, started: float, before: int, flows: int) -> Report:
        self._posteriors.clear()
        self._queries = Journal()
        self._admission.given.clear()
        innovations, self._innovations = self._innovations, {}
        seconds = time.perf_counter() - started
        gaussians = self.linearized.smoother.refitted - before
        return replace(self._journal.report(seconds, flows, gaussians), innovations=innovations)
