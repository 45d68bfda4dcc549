"""The flow clique of a group of non-Gaussian factors."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from nfisam_ros.core.auto import particles
from nfisam_ros.core.auto.clusters import Clusters, stand_for, thin, thin_clusters
from nfisam_ros.core.auto.groups import Group
from nfisam_ros.core.auto.linearized import LinearizedGraph
from nfisam_ros.core.auto.subgraph import component_parts, subgraph_of
from nfisam_ros.core.factors import Factor
from nfisam_ros.core.flow.states import SplitFlow, StateFlow
from nfisam_ros.core.gaussian.smoother import Smoother
from nfisam_ros.core.geometry import Array, Indices
from nfisam_ros.core.sampling.moves import LaplaceMixture, Mover
from nfisam_ros.core.sampling.problem import Problem
from nfisam_ros.core.sampling.search import own_rings
from nfisam_ros.core.sampling.weights import effective_share, normalized, resample
from nfisam_ros.core.tree import Draw
from nfisam_ros.core.variables import Variable


class Budget(NamedTuple):
    """What a fit may cost, in counts and never in time."""

    particles: int
    factors: int  # Beyond that many, a well-spread choice is used.
    tempered: int  # The same, where they do not all tie one component to the root.
    latents: int
    sweeps: int  # At each stage of tempering.
    final: bool  # Whether rough particles are moved, and even a faint message is sent.
    flows: bool = True  # Without them, the particles themselves are drawn from.
    # Whether a flow of tempered particles starts the next fit and proposes jumps. They do as well.
    reuse: bool = False
    balanced: bool = True  # Whether tempered particles jump between their modes.


# A live fit must leave time for the next keyframe. A final one must match exact samples.
LIVE = Budget(particles=1000, factors=192, tempered=96, latents=32, sweeps=1, final=False)
FINAL = Budget(particles=4000, factors=4096, tempered=384, latents=64, sweeps=2, final=True)
# Particles times factors, at most, as long as the live number of particles remains.
_WORK = 600_000
_MOST_REAL = 384  # More of a real radio's ranges add less than its model gets wrong.
_FEW_FACTORS = 64  # So many can be tempered in from nothing if the cells are a poor fit.
_SPLINES = 12  # Latents that may have any shape. The others are seen too little to have one.
_NEGLIGIBLE = 0.15  # A message that changes no latent's mean or sigma by more is not sent.


class LatentMessage(NamedTuple):
    """A flow clique's message to the Gaussian cliques: their noise along the latents, by particle.

    The latents are `mean + loads @ noise[columns]`, and `gains` leads from them back to the noise.
    """

    columns: Indices
    loads: Array
    mean: Array
    gains: Array
    log_weights: Array  # Of the particles, for what the Gaussian cliques have learnt since.

    def condition(self, noise: Array, latents: Array) -> None:
        """Give the Gaussian cliques' (columns, n) noise these (n, k) latents, in place."""
        own = noise[self.columns]
        noise[self.columns] = own + self.gains @ ((latents - self.mean).T - self.loads @ own)


class Crowned(NamedTuple):
    """A flow clique in the tree as it is now: above the roots, or a leaf if it has no message."""

    clique: "FlowClique"
    message: LatentMessage | None

    def sample(self, draw: Draw) -> None:
        """Draw its states unless they are given, and pass their latents down."""
        if self.clique not in draw.states:
            draw.states[self.clique] = self.clique.states(draw.n, draw.rng, refine=draw.refine)
        if self.message:
            self.message.condition(
                draw.noise, draw.states[self.clique][:, : len(self.message.mean)]
            )

    def log_density(self, draw: Draw) -> Array:
        """Of its states, by its flow."""
        return self.clique.flow.log_density(draw.states[self.clique])


def _most_latents(group: Group, budget: Budget) -> int:
    """The budget's for each path, up to a final fit's. Too few would favour some of the modes.

    Stars are searched cell by cell, where latents cost far more.
    """
    paths = 1 if group.is_star else 1 + sum(not component.isolated for component in group.floating)
    return min(paths * budget.latents, max(budget.latents, FINAL.latents))


class FlowClique:
    """p(frontals, latents | the group's factors, the Gaussian cliques).

    The frontals are the pivots of the group's components. The separator is the Gaussian variables
    that its factors touch. It lasts until its group changes or those variables do.
    """

    def __init__(
        self,
        linearized: LinearizedGraph,
        group: Group,
        budget: Budget,
        seed: Sequence[int],
        previous: "FlowClique | None" = None,
    ) -> None:
        self.group, self._budget, self._seed, self._size = group, budget, seed, group.size
        self.checked = linearized.step  # When it was fitted, or last found to be unaffected.
        self._marks = [(cluster, cluster.edits, len(cluster.factors)) for cluster in group.clusters]
        self._owners = {
            v: linearized.component_of[v]
            for b in group.clusters
            for v in b.owners
            if isinstance(v, Variable)
        }
        factors = previous._extended(linearized, group) if previous else None
        previous = previous if factors else None
        self._is_real = all(cluster.factors[0].is_real for cluster in group.clusters)
        count = budget.factors if group.is_star else budget.tempered
        count = min(count, _MOST_REAL) if self._is_real else count
        factors = factors or thin_clusters(linearized, group.clusters, count)
        earlier = previous.problem.blocks if previous else ()
        parts, others = component_parts(linearized, group.root), stand_for(group.clusters, factors)
        self.subgraph = subgraph_of(
            linearized,
            factors,
            parts,
            _most_latents(group, budget),
            earlier=earlier,
            stand_for=others,
        )
        self.problem: Problem = self.subgraph.problem
        self.frontals = [block.pivot for block in self.problem.blocks]
        self.separator = self.subgraph.variables
        self.from_rings = False  # Whether the rings' cells gave the particles, untempered.
        self.from_flow = False  # Whether the previous clique's flow gave them a start.
        self._images: Array = np.zeros((1, 0))  # The latents of the path's images, likeliest first.
        rng = np.random.default_rng([*seed, 0])
        n = int(
            np.clip(
                _WORK // (1 + 2 * self._is_real) // len(factors),
                LIVE.particles,
                max(budget.particles, LIVE.particles),
            )
        )
        start = self._start(linearized.smoother, previous, n, rng)
        sweeps = 0 if self.from_rings and not budget.final else budget.sweeps
        sweeps = min(sweeps, 1) if self._is_real and not self.from_rings else sweeps
        is_brief = self._is_real and self.from_rings and len(factors) > _FEW_FACTORS
        self.particles = particles.finish(self.problem, start, n, rng, sweeps, brief=is_brief)
        if budget.balanced and not self.from_rings and not group.is_tree:
            Mover(self.problem, rng).balance(self.particles)
        # An uninformative clique is a leaf: its blocks only follow their reference poses.
        self.is_uninformative = not self.problem.latents or (
            not budget.final and self._change() < _NEGLIGIBLE
        )

    def stands(self, linearized: LinearizedGraph, clusters: Clusters) -> bool:
        """Whether its factors are still non-Gaussian and its components unchanged."""
        held = all(
            cluster in clusters and cluster.edits == edits for cluster, edits, _ in self._marks
        )
        same = held and all(
            linearized.component_of.get(v) is component for v, component in self._owners.items()
        )
        return same and all(variable in linearized.smoother.state for variable in self.separator)

    def growth(self, group: Group) -> float:
        """The share by which a group has grown since, or infinity if it is another group."""
        same = group.root is self.group.root and set(group.floating) == set(self.group.floating)
        holds = same and set(self.group.clusters) <= set(group.clusters)
        return group.size / self._size - 1 if holds else np.inf

    def message(self, smoother: Smoother) -> LatentMessage:
        """For the Gaussian cliques as they are now."""
        columns, loads, mean = self.subgraph.coupling(smoother)
        factor = cho_factor(loads @ loads.T + 1e-12 * np.eye(len(mean)))
        latents = self.particles[:, : len(mean)]
        now = ((latents - mean) * cho_solve(factor, (latents - mean).T).T).sum(1)
        log_weights = ((latents**2).sum(1) - now) / 2
        return LatentMessage(columns, loads, mean, cho_solve(factor, loads).T, log_weights)

    def centre(self, log_weights: Array) -> Array:
        """The latents' mean in the likelier image of the path. That of both would be neither."""
        own = np.where(particles.nearest(self._images, self.particles), -np.inf, log_weights)
        return np.asarray(normalized(own) @ self.particles[:, : self.problem.latents])

    def states(self, n: int, rng: np.random.Generator, *, refine: bool) -> Array:
        """Draws of the flow, or with `refine` its particles after Metropolis moves."""
        if not self.problem.size:
            return np.zeros((n, 0))
        if not refine and self._budget.flows:
            states = self.flow.sample(n + n // 10 + 10, rng)
            # A flow's tails reach beyond the bounds, such as below a radius of zero.
            return states[np.argsort(self.problem.outside(states), kind="stable")[:n]]
        states = self.particles[rng.permutation(resample(np.zeros(len(self.particles)), n, rng))]
        if self._is_real and self.from_rings and self._budget.final and n <= len(self.particles):
            return states  # They have just been moved, and none is drawn twice.
        mover, heat = Mover(self.problem, rng), self.problem.terms.heat()
        if self._budget.flows and (self.from_rings or self._budget.reuse):
            mover.replace(states, heat, self.flow)
        mover.sweep(states, heat, self._budget.sweeps * refine, jumps=False)
        return states

    @cached_property
    def flow(self) -> SplitFlow:
        """Fitted in closed form when first needed. Networks on top gain nothing measurable."""
        problem, rng = self.problem, np.random.default_rng([*self._seed, 1])
        others = [i for i in range(problem.latents, problem.size) if i not in problem.angles]
        splines = np.array([*others, *range(min(problem.latents, _SPLINES))], int)
        splines = problem.sines if self.from_rings else splines
        kinds = problem.choices(self.particles, problem.terms.heat(), rng)[1]
        if not kinds.any() and not self.from_rings:
            kinds = LaplaceMixture(problem, self.particles, rng).labels(self.particles)
        arcs = not self.from_rings  # A ring's flow must be able to propose any bearing.
        return SplitFlow(
            self.particles,
            kinds,
            lambda own: StateFlow(own, problem.angles, splines, rng, arcs=arcs),
        )

    def _change(self) -> float:
        """The most by which its factors change a latent's mean or sigma, beyond luck."""
        if self.group.is_tree:
            return 0.0
        latents = self.particles[:, : self.problem.latents]
        sigmas = np.sqrt(np.linalg.eigvalsh(np.atleast_2d(np.cov(latents.T))).clip(0))
        luck = 2 * (latents.shape[1] / len(np.unique(latents[:, 0]))) ** 0.5
        return float(max(np.abs(latents.mean(0)).max(), np.abs(sigmas - 1).max() - luck))

    def _extended(self, linearized: LinearizedGraph, group: Group) -> list[Factor] | None:
        """Its factors and a choice of the group's newer ones, if it can carry them."""
        counts = {cluster: count for cluster, _, count in self._marks}
        if (
            self.from_rings
            or group.root is not self.group.root
            or not counts.keys() <= set(group.clusters)
        ):
            return None
        share = len(self.problem.factors) / self._size
        news = [cluster.factors[counts.get(cluster, 0) :] for cluster in group.clusters]
        factors = [f for new in news for f in thin(linearized, new, max(int(share * len(new)), 1))]
        factors = [*self.problem.factors, *factors]
        return factors if len(factors) <= 2 * self._budget.tempered else None

    def _start(
        self, smoother: Smoother, previous: "FlowClique | None", n: int, rng: np.random.Generator
    ) -> particles.Start:
        """The cells of rings where they say all, else the previous clique, else from nothing."""
        problem, rings = self.problem, own_rings(self.problem)
        whole = rings is not None and sum(len(ring.factors) for ring in rings) == len(
            problem.factors
        )
        if previous and not whole:
            known, from_flow = previous._carried(smoother, self, n, rng)
            if effective_share(known.log_weights) > particles.TRUSTED / 3:
                self.from_flow = from_flow
                return particles.from_proposals(problem, n, rng, known, len(previous.frontals))
        isolated = whole and problem.latents and all(block.isolated for block in problem.blocks)
        if rings and isolated and any(cluster.has_mirror_mode for cluster in self.group.clusters):
            self.from_rings = True
            start, self._images = particles.from_images(problem, rings, n, rng)
            return start
        if rings:
            final = self._budget.final
            count = 3 * n if final and not self._is_real else n
            start = particles.from_rings(problem, rings, count, rng, fine=final)
            trusted = effective_share(start.log_weights) > particles.TRUSTED
            if trusted or not final or len(problem.factors) > _FEW_FACTORS:
                self.from_rings = whole
                return start
        return particles.from_proposals(problem, n, rng)

    def _carried(
        self, smoother: Smoother, heir: "FlowClique", n: int, rng: np.random.Generator
    ) -> tuple[particles.Start, bool]:
        """Weighted states in the heir's coordinates, and whether its flow drew them.

        They are its particles, unless the budget allows `reuse` and the flow fits well.
        """
        old, k = self.problem, self.problem.latents
        new = heir.problem.part(old.factors, heir.problem.blocks[: len(old.blocks)])
        columns, loads, mean = (
            self.subgraph.coupling(smoother)
            if k
            else (np.zeros(0, int), np.zeros((0, 0)), np.zeros(0))
        )
        basis = np.zeros((len(smoother.state.origin), new.latents))
        basis[heir.subgraph.columns] = heir.subgraph.basis.reshape(
            len(heir.subgraph.columns), new.latents
        )
        precision = np.linalg.inv(loads @ loads.T + 1e-12 * np.eye(k))
        shared = loads @ basis[columns]
        strengths, axes = np.linalg.eigh(np.eye(new.latents) - shared.T @ precision @ shared)

        def weighted(states: Array, log_density: Array) -> particles.Start:
            apart = states[:, :k] - mean
            free = rng.standard_normal((len(states), new.latents)) * np.sqrt(strengths.clip(0))
            latents = apart @ precision @ shared + free @ axes.T
            moved = np.hstack([latents, states[:, k:]])
            log_weights = ((latents**2).sum(1) - (apart @ precision * apart).sum(1)) / 2
            log_weights -= new.energy(moved, new.terms.heat()) + log_density
            return particles.Start(moved, log_weights, old.factors)

        if self._budget.reuse:
            drawn = self.flow.sample(2 * n, rng)
            start = weighted(drawn, self.flow.log_density(drawn))
            if effective_share(start.log_weights) > particles.TRUSTED:
                return start, True
        return weighted(self.particles, -old.energy(self.particles, old.terms.heat())), False
