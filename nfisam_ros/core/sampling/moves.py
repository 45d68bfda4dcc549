"""Metropolis moves that leave a problem's density unchanged: the one refiner."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
from scipy.linalg import solve_triangular

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.geometry import Array, Indices
from nfisam_ros.core.sampling.blocks import Block
from nfisam_ros.core.sampling.problem import Problem
from nfisam_ros.core.sampling.search import optimize
from nfisam_ros.core.sampling.terms import Heat
from nfisam_ros.core.sampling.weights import normalized
from nfisam_ros.core.variables import Pose, Variable

_LEAPS = 6  # Leapfrog steps of one Hamiltonian move.
_ACCEPTANCE = 0.7  # That the Hamiltonian step is tuned to.
_PARTICLES_PER_COLUMN = 5  # A full mass matrix needs at least so many states for each coordinate.
_FEWEST = 30  # States from which a mass is estimated.
_JUMPERS = 8  # Blocks that try to jump in one sweep.
_STARTS, _PASSES = 16, 3  # States that are optimised together to find the modes, and how often.
_OFFERS = 8  # Draws for each state. If half are taken, under 1% of an error in a weight is left.

Motion = Callable[[Array], Array]


class Proposal(Protocol):
    """A density over states, such as a flow."""

    def sample(self, n: int, rng: np.random.Generator) -> Array: ...

    def log_density(self, states: Array) -> Array: ...


class LaplaceMixture:
    """A Gaussian at each mode of a problem, with the mode's mass by Laplace's method.

    The states only say where to optimise from. A density fitted to them would inherit their
    weights, and as a proposal it would favour the modes that have too many already.
    """

    def __init__(self, problem: Problem, states: Array, rng: np.random.Generator) -> None:
        self._angles, heat = problem.angles, problem.terms.heat()
        self._means: list[Array] = []
        self._roots: list[Array] = []  # Lower Cholesky factors of the precisions.
        self._log_masses: list[float] = []
        energies, order = problem.energy(states, heat), rng.permutation(len(states))
        for _ in range(_PASSES):
            starts, known = states[order[:_STARTS]], len(self)
            with np.errstate(all="ignore"):
                modes = optimize(problem, starts, choices=problem.choices(starts, heat, rng)[0])
                log_masses = modes.log_masses
            for i in np.argsort(modes.costs):
                if np.isfinite(log_masses[i]) and (self._squares(modes.means[i, None]) > 1).all():
                    self._means.append(modes.means[i])
                    self._roots.append(modes.roots[i])
                    self._log_masses.append(log_masses[i])
            if len(self) == known:
                break
            # A mode with few states is found from those that the others explain worst.
            order = np.argsort(energies + self.log_density(states))

    def __len__(self) -> int:
        return len(self._means)

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        """n states. An angle that would wrap all the way round the circle is drawn again."""
        modes = rng.choice(len(self), n, p=normalized(np.array(self._log_masses)))
        states = rng.standard_normal((n, len(self._means[0])))
        for i, root in enumerate(self._roots):
            states[modes == i] = solve_triangular(root.T, states[modes == i].T).T
        beyond = (np.abs(states[:, self._angles]) > np.pi).any(1)
        states += np.array(self._means)[modes]
        states[:, self._angles] = se2.wrap(states[:, self._angles])
        if beyond.any():
            states[beyond] = self.sample(int(beyond.sum()), rng)
        return states

    def log_density(self, states: Array) -> Array:
        """At each of n states, up to a constant."""
        return np.asarray(np.logaddexp.reduce(self._log_terms(states)))

    def labels(self, states: Array) -> Indices:
        """The likeliest mode of each state, or 0 if none was found."""
        return self._log_terms(states).argmax(0) if len(self) else np.zeros(len(states), int)

    def _log_terms(self, states: Array) -> Array:
        heights = np.add(self._log_masses, [np.log(root.diagonal()).sum() for root in self._roots])
        return np.asarray(heights[:, None] - self._squares(states) / 2)

    def _squares(self, states: Array) -> Array:
        """The (modes, n) squared Mahalanobis distances."""
        squares = np.empty((len(self), len(states)))
        for row, mean, root in zip(squares, self._means, self._roots, strict=True):
            apart = states - mean
            apart[:, self._angles] = se2.wrap(apart[:, self._angles])
            row[:] = ((apart @ root) ** 2).sum(1)
        return squares


class Mover:
    """Moves (n, size) states in place. It tunes its step as it goes."""

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self._problem, self._rng = problem, rng
        self._step = 0.9 * problem.size**-0.25
        self._jumpers = [b for b in problem.blocks if b.polar or not isinstance(b.pivot, Pose)]
        self._partners: dict[Block, list[Variable]] = {}

    def sweep(self, states: Array, heat: Heat, count: int = 1, *, jumps: bool = True) -> None:
        """Rigid jumps of the blocks, and then a Hamiltonian step of everything."""
        for _ in range(count):
            if jumps and self._jumpers:
                self._jump(states, heat)
            self._glide(states, heat)

    def replace(self, states: Array, heat: Heat, proposal: Proposal, count: int = 1) -> None:
        """Offer each state `count` independent draws, in any mode."""
        old = self._problem.energy(states, heat) + proposal.log_density(states)
        for _ in range(count):
            trials = proposal.sample(len(states), self._rng)
            new = self._problem.energy(trials, heat) + proposal.log_density(trials)
            old = np.where(self._accept(states, trials, old, new), new, old)

    def balance(self, states: Array) -> None:
        """Move states between the modes, until each holds its share of the whole density.

        Resampling lets those shares wander. A rigid jump cannot restore them once the factors
        determine the latents, since it keeps the latents and each mode needs its own.
        """
        if modes := LaplaceMixture(self._problem, states, self._rng):
            self.replace(states, self._problem.terms.heat(), modes, _OFFERS)

    def _accept(self, states: Array, trials: Array, old: Array, new: Array) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            taken = new < old + self._rng.standard_exponential(len(states))
        states[taken] = trials[taken]
        return taken

    def _glide(self, states: Array, heat: Heat) -> None:
        """Each mixture keeps to one part, and each common choice of those has its own mass."""
        problem, rng = self._problem, self._rng
        # Under a power, a mixture is no sum of its parts.
        whole = ((heat.powers == 0) | (heat.powers == 1)).all()
        choices, kinds = (
            problem.choices(states, heat, rng) if whole else (None, np.zeros(len(states), int))
        )
        kinds = np.where(np.bincount(kinds)[kinds] < _FEWEST, -1, kinds)
        old, gradients = problem.gradient(states, heat, choices)
        gradients = np.nan_to_num(gradients, posinf=0.0, neginf=0.0)
        groups: list[Any] = (
            [kinds == kind for kind in np.unique(kinds)] if kinds.any() else [slice(None)]
        )
        roots = [(rows, _widths(states[rows], gradients[rows])) for rows in groups]

        def through(vectors: Array, *, transposed: bool = False) -> Array:
            found = np.empty_like(vectors)
            for rows, root in roots:
                matrix = root.T if transposed else root
                found[rows] = vectors[rows] * root if root.ndim == 1 else vectors[rows] @ matrix
            return found

        # Modes differ in width, so the steps differ too.
        steps = self._step * rng.lognormal(-0.1, 0.4, (len(states), 1))
        momenta, trials = rng.standard_normal(states.shape), states.copy()
        old += (momenta**2).sum(1) / 2
        with np.errstate(all="ignore"):
            for _ in range(_LEAPS):
                momenta -= steps / 2 * through(gradients)
                trials += steps * through(momenta, transposed=True)
                new, gradients = problem.gradient(trials, heat, choices)
                gradients = np.nan_to_num(gradients, posinf=0.0, neginf=0.0)
                momenta -= steps / 2 * through(gradients)
            new += (momenta**2).sum(1) / 2
            trials[:, problem.angles] = se2.wrap(trials[:, problem.angles])
        self._step *= math.exp(self._accept(states, trials, old, new).mean() - _ACCEPTANCE)

    def _jump(self, states: Array, heat: Heat) -> None:
        """Turn blocks about a variable, mirror them across the line through two, or swap two."""
        rng, jumpers = self._rng, self._jumpers
        groups = [[jumpers[i]] for i in rng.permutation(len(jumpers))[:_JUMPERS]]
        groups += [jumpers] * (len(jumpers) > 1)
        energies = self._plane_energy(states, heat)
        for group in groups:
            if partners := list(dict.fromkeys(v for b in group for v in self._around(b, group))):
                values = self._problem.values(states)
                motion = self._motion(values, partners, group[0] if len(group) == 1 else None)
                poses = [motion(self._problem.pose(values, block.pivot)) for block in group]
                self._try(states, heat, energies, values, dict(zip(group, poses, strict=True)))
        points = [block for block in jumpers if not block.has_heading]
        if len(points) > 1 and self._problem.terms.has_mixtures:
            a, b = (points[i] for i in sorted(rng.permutation(len(points))[:2]))
            values = self._problem.values(states)
            first, second = (self._problem.pose(values, block.pivot) for block in (a, b))
            self._try(states, heat, energies, values, {a: second, b: first})

    def _motion(self, values: Array, partners: list[Variable], block: Block | None) -> Motion:
        """For each state, at random, a move that is as likely as its inverse."""
        n, rng = len(values), self._rng
        own = [block.pivot, *sorted(block.members)] if block and block.has_heading else []
        a, b, c = (self._pick(values, names) for names in (partners, partners, own or partners))
        dice = rng.random(n)
        mirrors = (dice < 0.35) & (a != b).any(1)
        centres = np.where((dice > 0.7)[:, None], c, a)
        turns = np.pi * rng.uniform(-1, 1, n) * np.minimum(1.0, 0.02 ** rng.uniform(-1, 1, n))
        turns = np.where(mirrors, 2 * np.arctan2(*(b - a).T[::-1]), turns)
        flips = np.where(mirrors[:, None], [1.0, -1.0, -1.0], 1.0)

        levels = signs = np.zeros(n)
        if partners[0].spatial:  # Some are also mirrored in the level of a partner.
            columns = rng.choice([self._problem.places[v][-1] for v in partners], n)
            levels, signs = values[np.arange(n), columns], rng.choice([-1.0, 1.0, 1.0], n)

        def motion(poses: Array) -> Array:
            seen = flips * (poses[:, :3] - se2.as_pose(centres, 0.0))
            moved = se2.compose(se2.as_pose(centres, turns), seen)
            if poses.shape[1] == 3:
                return moved
            return se2.with_z(moved, levels + signs * (poses[:, 3] - levels))

        return motion

    def _pick(self, values: Array, names: Sequence[Variable]) -> Array:
        """The place of one of the variables, another for each particle."""
        starts = self._rng.choice([self._problem.starts[v] for v in names], len(values))
        return np.take_along_axis(values, starts[:, None] + np.arange(2), 1)

    def _try(
        self, states: Array, heat: Heat, energies: Array, values: Array, poses: dict[Block, Array]
    ) -> None:
        problem, trials = self._problem, states.copy()
        for i, (block, pose) in enumerate(poses.items()):
            if i and self._follows(block.reference, list(poses)):
                values = problem.values(trials)
            reference = problem.pose(values, block.reference)
            own = trials[:, problem.columns[block]]
            own[:] = block.coordinates(pose, reference, block.extras(own))
        new = self._plane_energy(trials, heat)
        taken = self._accept(states, trials, energies, new)
        energies[taken] = new[taken]

    def _plane_energy(self, states: Array, heat: Heat) -> Array:
        """Rigid moves keep volumes in space, and not in polar coordinates."""
        with np.errstate(all="ignore"):
            return self._problem.energy(states, heat) + self._problem.log_rooms(states)

    def _around(self, block: Block, group: Sequence[Block]) -> list[Variable]:
        """The variables that share a factor with a block, and that stay when the group moves."""
        if block not in self._partners:
            own = {block.pivot, *block.members}
            near = (f.variables for f in self._problem.factors if not own.isdisjoint(f.variables))
            found = dict.fromkeys(v for variables in near for v in variables if v.in_plane)
            self._partners[block] = [v for v in found if not self._follows(v, [block])]
        if len(group) == 1:
            return self._partners[block]
        return [v for v in self._partners[block] if not self._follows(v, group)]

    def _follows(self, node: Variable | None, group: Sequence[Block]) -> bool:
        pivots = {block.pivot for block in group}
        while node is not None and node not in pivots:
            node = self._problem.parents[node]
        return node is not None


def _widths(states: Array, gradients: Array) -> Array:
    """A root of the inverse of the mean curvature, or its diagonal.

    The covariance of the gradient is the mean Hessian. Stragglers are reined in first.
    """
    typical = np.median(np.abs(gradients), 0) + 1e-300
    size = np.sqrt(((gradients / typical) ** 2).mean(1, keepdims=True))
    gradients = gradients * np.minimum(1.0, 4.0 / (size + 1e-300))
    least = 1 / (4 * states.var(0) + 1e-18 + (np.ptp(states, 0) == 0))
    if len(states) < _PARTICLES_PER_COLUMN * states.shape[1]:
        return ((gradients**2).mean(0) + least) ** -0.5
    mass = gradients.T @ gradients / len(states) + np.diag(least)
    mass[np.diag_indices_from(mass)] *= 1 + 1e-9
    return np.linalg.inv(np.linalg.cholesky(mass)).T
