"""`paper` mode: Algorithm 3 of Huang et al. (2021), with a trained flow on every clique."""

import time
from collections.abc import Sequence
from importlib import import_module

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.factors import Factor, PosePrior, RelativePose
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.journal import Journal
from nfisam_ros.core.paper.chart import tight_beacons
from nfisam_ros.core.paper.clique import CliqueSampler
from nfisam_ros.core.paper.fitted import FittedTree
from nfisam_ros.core.paper.order import PaperOrder
from nfisam_ros.core.paper.posterior import PaperPosterior, final_posterior
from nfisam_ros.core.paper.training import draw_training_samples
from nfisam_ros.core.policy import Effort, Policy, Posterior, Report
from nfisam_ros.core.tree import Clique
from nfisam_ros.core.variables import Point, Pose, Variable
from nfisam_ros.errors import InputError

_MOST_FRONTALS = 4  # Poses that waited for a fit together share cliques of up to this size.
_REFRESH = 1.5  # Old poses' means are drawn again whenever their number has grown by this factor.


class PaperPolicy(Policy):
    """NF-iSAM as published: train on the way up the Bayes tree, and sample on the way down.

    Poses older than the latest `window` are marginalised, unless that is 0.
    """

    def __init__(self, seed: int, *, window: int = 0) -> None:
        import_module("nfisam_ros.core.flow.network")  # Load torch now, not in the first update.
        self.graph, self._window = FittedTree(seed), window
        self._rng, self._order, self._journal = np.random.default_rng(seed), PaperOrder(), Journal()
        self._priors: dict[Variable, Factor] = {}  # Of beacons and the calibration.
        self._waited = 0  # Updates since the last fit.
        self._refreshed = 0  # The number of poses when all their means were last drawn.
        self._kept = window  # The number of poses that the last marginalisation left.
        self._resolved: dict[Point, Array] = {}  # With their places.
        self._posteriors: dict[bool, PaperPosterior] = {}  # By whether they are final.

    def update(self, factors: Sequence[Factor], *, fit: bool = True) -> Report:
        started, graph = time.perf_counter(), self.graph
        if spatial := [v for factor in factors for v in factor.variables if v.spatial]:
            raise InputError(f"paper mode is planar, but {spatial[0]} is not; use auto mode")
        if left := [v for factor in factors for v in factor.variables if graph.has_left(v)]:
            raise InputError(f"{left[0]} has left the window; raise window, or set it to 0")
        factors = [graph.renamed(factor) for factor in factors]
        factors = [*self._origin(factors), *factors]
        for pose in self._order.admit(factors):
            graph.means[pose] = _reckoned(pose, factors, graph.means)
        for factor in factors:
            first, *others = factor.variables
            if not others and not isinstance(first, Pose) and self._order.draws(factor, first):
                self._priors.setdefault(first, factor)
        graph.waiting += factors
        self._waited, self._posteriors = self._waited + 1, {}
        return self._report(started, self._fit() if fit else 0)

    def finish(self) -> Report:
        started, fitted = time.perf_counter(), self._fit()
        if self._refreshed < len(self.graph.means) and not self.graph.stale:
            self._refresh(None)
        return self._report(started, fitted)

    def posterior(self, effort: Effort) -> Posterior:
        final = effort is Effort.FINAL
        if final not in self._posteriors:
            self._posteriors[final] = (final_posterior if final else PaperPosterior)(self.graph)
        return self._posteriors[final]

    def failures(self) -> list[str]:
        return [
            text for posterior in self._posteriors.values() for text in posterior.take_warnings()
        ]

    def forget(self, beacon: Point) -> bool:
        self._posteriors = {}
        self._resolved.pop(beacon, None)
        found = self.graph.names.get(beacon, beacon) in self._order
        if found:
            self.graph.rename(beacon)
        return found

    def guesses(self, variables: Sequence[Variable]) -> dict[Variable, Array]:
        return {
            v: self.graph.means[v]
            for v in variables
            if isinstance(v, Pose) and v in self.graph.means
        }

    def non_gaussian_factors(self, beacon: Point) -> list[Factor]:
        return []

    def is_placed(self, pose: Pose) -> bool:
        return True

    def _origin(self, factors: Sequence[Factor]) -> list[Factor]:
        """If the first poses come and nothing has a prior, one that holds the very first."""
        poses = [v for factor in factors for v in factor.variables if isinstance(v, Pose)]
        if self.graph.means or not poses:
            return []
        placed = (f for f in [*self._priors.values(), *factors] if f.variables[0].in_plane)
        if all(factor.is_relative() for factor in placed):
            return [PosePrior(poses[0], np.zeros(3), 1e-8 * np.eye(3))]
        return []

    def _fit(self) -> int:
        """Take in the waiting factors, and count the cliques trained. A failure changes nothing."""
        graph = self.graph
        if not graph.waiting:
            return 0
        with self._journal.attempt("a clique's training"):
            with graph.tree.undone_on_error():
                cliques = self._upward_pass(graph.waiting)
            graph.factors += graph.waiting
            graph.fitted += len(graph.waiting)
            graph.waiting, self._posteriors = [], {}
            lazy, self._waited = self._waited > 1, 0
            if lazy:  # Only a caller that lets factors wait needs the means between queries.
                everything = len(graph.means) > _REFRESH * self._refreshed
                self._refresh(None if everything else [v for c in cliques for v in c.frontals])
            else:
                graph.stale = True
            self._shrink()
            return len(cliques)
        return 0

    def _upward_pass(self, factors: list[Factor]) -> list[Clique[CliqueSampler]]:
        """Algorithm 3: eliminate the affected top of the tree again, and train it from below.

        `FittedTree.draw` is its downward pass.
        """
        cliques = self.graph.tree.update(factors, self._order, merge_up_to=self._merged(factors))
        for clique in cliques:
            clique.density = self._train(clique)
        return cliques

    def _shrink(self) -> None:
        """Marginalise the poses that have left the window, a quarter of a window at a time."""
        graph, window = self.graph, self._window
        if window and len(graph.means) >= self._kept + max(window // 4, 1):
            self._refresh(None)
            old = set(list(graph.means)[:-window])
            self._order.remove(graph.marginalize(old, self._resolved))
            self._refreshed = len(graph.means)
            self._kept = max(len(graph.means), window)

    def _merged(self, factors: list[Factor]) -> int:
        """How many poses may share a clique. Few rows would survive several ambiguous ranges."""
        points = (v for factor in factors for v in factor.variables if isinstance(v, Point))
        resolved = all(self.graph.caller_name(point) in self._resolved for point in points)
        return min(self._waited, _MOST_FRONTALS) if self._waited > 1 and resolved else 0

    def _refresh(self, variables: list[Variable] | None) -> None:
        self.graph.refresh(variables)
        self._refreshed = len(self.graph.means) if variables is None else self._refreshed
        resolved = PaperPosterior(self.graph).places()
        for kind, beacons in (
            ("resolved", resolved.keys() - self._resolved),
            ("reopened", self._resolved.keys() - resolved),
        ):
            for beacon in sorted(beacons):
                self._journal.event(kind, beacon)
        self._resolved, self._posteriors = resolved, {}

    def _report(self, started: float, fitted: int) -> Report:
        return self._journal.report(time.perf_counter() - started, fitted, 0)

    def _train(self, clique: Clique[CliqueSampler]) -> CliqueSampler:
        """Algorithms 1 and 2, with each child's p(S) as a prior."""
        messages = [child.density for child in clique.children if child.density.separator]
        factors, duplicate_priors, lent = self._borrow_priors(clique, messages)
        samples = draw_training_samples(
            messages, factors, duplicate_priors, self._order.draws, self._rng
        )
        frontals = sorted(clique.frontals, key=lambda v: -self._order.rank(v)[0])
        free = [v for v in clique.separator or frontals if v not in self._priors]
        pointlike = tight_beacons(free, samples.values)
        # A beacon stays pointlike however uncertain the robot becomes.
        pointlike.update(beacon for message in messages for beacon in message.pointlike)
        separator, frontals = (self._columns(v, pointlike) for v in (clique.separator, frontals))
        sampler = CliqueSampler(samples, separator, frontals, self._rng, lent, frozenset(pointlike))
        sampler.check(messages, factors, duplicate_priors, self._rng)
        return sampler

    def _borrow_priors(
        self, clique: Clique[CliqueSampler], messages: list[CliqueSampler]
    ) -> tuple[list[Factor], list[Factor], frozenset[Factor]]:
        """A separator variable that no child draws takes its prior from the clique above.

        Returns the clique's factors with those priors, the priors that several children hold and
        that must be divided out again, and those that its own message will hold.
        """
        below = [prior for message in messages for prior in message.borrowed_priors]
        factors = [factor for factor in clique.factors if factor not in below]
        known = {variable for message in messages for variable in message.separator}
        needed = {v for factor in factors for v in factor.variables if v not in known}
        borrowed = [self._priors[v] for v in clique.separator if v in needed and v in self._priors]
        duplicates = [p for p in self._priors.values() for _ in range(below.count(p) - 1)]
        lent = frozenset(f for f in [*below, *borrowed] if f.variables[0] in clique.separator)
        return borrowed + factors, duplicates, lent

    def _columns(self, variables: list[Variable], pointlike: set[Variable]) -> list[Variable]:
        """Those with priors, pointlike beacons, the first pose, the other beacons and poses."""
        reference = [variable for variable in variables if isinstance(variable, Pose)][:1]
        return sorted(
            variables,
            key=lambda v: (
                v not in self._priors,
                v not in pointlike,
                v not in reference,
                isinstance(v, Pose),
            ),
        )


def _reckoned(pose: Pose, factors: Sequence[Factor], means: dict[Pose, Array]) -> Array:
    """A new pose by its prior or its odometry, until its clique is trained."""
    for factor in factors:
        if isinstance(factor, PosePrior) and factor.variables[0] == pose:
            return factor.measurement
        if (
            isinstance(factor, RelativePose)
            and factor.variables[1] == pose
            and factor.variables[0] in means
        ):
            return se2.compose(means[Pose(factor.variables[0])], factor.measurement)
    return np.zeros(3)
