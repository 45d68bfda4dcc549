"""`paper` mode: Algorithm 3 of Huang et al. (2021), with a spline flow on every clique."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module

import numpy as np

from nfisam_ros.core.factors import Factor
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.paper.clique import CliqueSampler, draw_training_samples
from nfisam_ros.core.paper.order import Link, PaperOrder
from nfisam_ros.core.paper.refine import refine_samples
from nfisam_ros.core.results import Update
from nfisam_ros.core.tree import BayesTree, Clique
from nfisam_ros.core.variables import Pose, Variable
from nfisam_ros.errors import InputError


@dataclass(frozen=True)
class _Density:
    sampler: CliqueSampler
    lent: frozenset[Factor]  # Priors of cliques above, which the message holds already.


class PaperSolver:
    """NF-iSAM as published: train on the way up the Bayes tree, and sample on the way down."""

    def __init__(self, rng: np.random.Generator) -> None:
        import_module("nfisam_ros.core.flow.network")  # Load torch now, not in the first update.
        self.tree: BayesTree[_Density] = BayesTree()
        self._rng = rng
        self._seed = int(rng.integers(2**63))  # Asking for samples must not change later training.
        self._order = PaperOrder()
        self._factors: list[Factor] = []
        self._priors: dict[Variable, Factor] = {}  # Of beacons and the calibration.

    def update(self, factors: Sequence[Factor]) -> Update:
        """Add factors and train the affected cliques. Refused factors change nothing."""
        start = time.perf_counter()
        links = self._order.admit(factors)
        self._factors += factors
        for factor in factors:
            first, *others = factor.variables
            if not others and not isinstance(first, Pose) and factor.can_sample(first):
                self._priors.setdefault(first, factor)
        cliques = self.tree.update([*factors, *links], self._order)
        for clique in cliques:
            clique.density = self._train(clique)
        return Update(time.perf_counter() - start, flow_cliques=len(cliques), affine_cliques=0)

    def sample(self, n: int, *, refine: bool) -> dict[Variable, Array]:
        """Draw n joint samples from the root down, and `refine` them against the raw factors."""
        rng = np.random.default_rng([self._seed, len(self._factors)])
        values: dict[Variable, Array] = {}
        for clique in self.tree.top_down():
            values.update(clique.density.sampler.sample_frontals(values, n, rng))
        if refine and n:
            refine_samples(values, self._factors, rng)
        return {variable: values[variable] for variable in self._order(list(values), [])}

    def _train(self, clique: Clique[_Density]) -> _Density:
        children = [child.density for child in clique.children if child.density.sampler.separator]
        if len(children) > 1:
            raise InputError(
                f"paper mode cannot join two messages at {clique.frontals[0]}; use auto mode"
            )
        message = children[0].sampler if children else None
        lent = children[0].lent if children else frozenset()
        factors = [f for f in clique.factors if not isinstance(f, Link) and f not in lent]
        known = () if message is None else message.separator
        needed = dict.fromkeys(v for f in factors for v in f.variables if v not in known)
        borrowed = [self._priors[v] for v in clique.separator if v in needed and v in self._priors]
        samples = draw_training_samples(message, borrowed + factors, self._order.draws, self._rng)
        # A variable that only a link brought here is no part of this clique's density.
        separator = [variable for variable in clique.separator if variable in samples.values]
        frontals = sorted(clique.frontals, key=self._order.age, reverse=True)
        sampler = CliqueSampler(
            samples, self._columns(separator), self._columns(frontals), self._rng
        )
        return _Density(sampler, lent.union(borrowed))

    def _columns(self, variables: list[Variable]) -> list[Variable]:
        """The variables with priors, the first pose, the beacons in its frame, the other poses."""
        anchor = [variable for variable in variables if isinstance(variable, Pose)][:1]
        return sorted(
            variables, key=lambda v: (v not in self._priors, v not in anchor, isinstance(v, Pose))
        )
