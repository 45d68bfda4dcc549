"""Particles of a whole graph, by tempering its raw factors. No flow proposes them."""

from collections.abc import Sequence

import numpy as np

from nfisam_ros.core.factors import Factor, Values
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.paper.plan import ancestral_plan, can_draw
from nfisam_ros.core.sampling import proposals
from nfisam_ros.core.sampling.alone import states_alone
from nfisam_ros.core.sampling.blocks import Block
from nfisam_ros.core.sampling.moves import Mover
from nfisam_ros.core.sampling.problem import Problem
from nfisam_ros.core.sampling.refine import FLAT, values_of, vector_latents
from nfisam_ros.core.sampling.tempering import temper
from nfisam_ros.core.sampling.weights import resample
from nfisam_ros.core.variables import Variable

_SWEEPS = 2  # Of the Metropolis moves, at each stage of tempering and after each resampling.


class ParticleSampler:
    """Ancestral samples along a spanning tree of the factors, with the others tempered in.

    A state holds each variable relative to the one that it is drawn from, so a move of a pose
    takes all later ones along. Some `rough` rows of the variables only scale the calibrations.
    """

    def __init__(self, factors: Sequence[Factor], rough: Values, rng: np.random.Generator) -> None:
        self._plan, self._rng = ancestral_plan((), factors, can_draw), rng
        vectors = [variable for _, variable in self._plan if not variable.in_plane]
        means = {vector: rough[vector].mean(0) for vector in vectors}
        self._centre = np.concatenate([[], *means.values()])
        self._width = FLAT * np.concatenate([[], *(rough[v].std(0) for v in vectors)]) + 1e-12
        self._blocks: dict[Variable, Block] = {}
        self._pools: dict[Variable, Array] = {}  # Draws from the factors that have no sampler.
        for factor, target in self._plan:
            if not factor.can_sample(target):
                self._blocks[target], self._pools[target] = states_alone(factor, target, rng)
            elif target.in_plane:
                (self._blocks[target],) = proposals.span([factor], {target: target}, means)
        latents = vector_latents(vectors, self._centre, self._width)
        self._problem = Problem(factors, list(self._blocks.values()), latents)

    def run(self, n: int) -> Array:
        """n states of the posterior, independent of those of any other run."""
        problem, rng = self._problem, self._rng
        new = set(problem.factors).difference(factor for factor, _ in self._plan)
        return temper(problem, self._ancestral(n), new, Mover(problem, rng), rng, _SWEEPS)

    def values(self, states: Array) -> dict[Variable, Array]:
        """The rows of each variable."""
        return values_of(self._problem, states, (variable for _, variable in self._plan))

    def moved(self, states: Array, n: int, rng: np.random.Generator) -> Array:
        """n of the states in a random order, moved so that copies part."""
        chosen = states[rng.permutation(resample(np.zeros(len(states)), max(n, len(states)), rng))]
        Mover(self._problem, rng).sweep(chosen, self._problem.terms.heat(), _SWEEPS)
        return chosen[:n]

    def _ancestral(self, n: int) -> Array:
        problem, rng, done = self._problem, self._rng, 0
        states, log_weights = np.zeros((n, problem.size)), np.zeros(n)
        for factor, target in self._plan:
            if target in self._pools:
                states[:, problem.columns[self._blocks[target]]] = rng.choice(
                    self._pools[target], n
                )
            elif target.in_plane:
                log_weights += proposals.draw(problem, states, [self._blocks[target]], rng)
            else:
                rows = factor.sample(target, values_of(problem, states, factor.variables), n, rng)
                own, done = slice(done, done + target.dim), done + target.dim
                states[:, own] = (rows - self._centre[own]) / self._width[own]
        return states[resample(log_weights, n, rng)]
