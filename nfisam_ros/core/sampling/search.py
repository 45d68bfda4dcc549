"""Deterministic searches for all the modes of a problem, by Gauss-Newton from many starts.

A ring is cut into *cells*. Each has a Gaussian prior on the bearing, and together these add up to
the uniform one. Laplace's method gives the mass at each cell's mode, so the posterior becomes a sum
of Gaussians that follows rings, arcs and mirror images, with the latents integrated out.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.compiled import kernel
from nfisam_ros.core.factors import Factor
from nfisam_ros.core.geometry import Array, Indices
from nfisam_ros.core.sampling import proposals
from nfisam_ros.core.sampling.blocks import Block
from nfisam_ros.core.sampling.cholesky import cholesky, solve_lower, solve_upper
from nfisam_ros.core.sampling.problem import Problem

MOST_CHOICES = 1024  # Combinations of mixtures' parts that can be gone through.
_CELLS = 64, 24, 12  # In a full turn, for a block with one, two and three angles.
_COARSE_CELLS = 32, 12, 8  # Enough to find the modes.
_OVERLAP = 0.6  # A cell's sigma over its spacing. The cells' sum ripples by 0.2%.
# The most rounds of Gauss-Newton at the true noise, and before that while an inflated one shrinks.
_ROUNDS, _FADING_ROUNDS = 14, 12
_HOPELESS = 40.0  # A start that stays this many nats behind the best is not refined further.
_DRAWS, _STARTS = 2048, 48  # Of the draws, so many of the best and so many others are optimised.
_RADII = 4  # Rings that suggest a radius to each cell, besides the reference's.


class Cells(NamedTuple):
    """A sum of Gaussians over states."""

    means: Array
    roots: Array  # Lower Cholesky factors of the precisions.
    costs: Array  # The energy at each mean, with the cell's prior.
    centres: Array  # Of the cells' priors on the problem's angles.
    width: float  # Their sigma.

    @property
    def log_masses(self) -> Array:
        """By Laplace's method, up to a constant."""
        return -self.costs - np.log(np.einsum("cii->ci", self.roots)).sum(1)

    def neighbours(self, cells: int = 1) -> np.ndarray:
        """Whether each pair lies within so many cells of each other."""
        apart = np.abs(se2.wrap(self.centres[:, None] - self.centres)).max(2)
        return np.asarray(apart < (cells + 0.5) * self.width / _OVERLAP)

    def take(self, rows: np.ndarray) -> "Cells":
        """Some of the cells."""
        means, roots, costs, centres, width = self
        return Cells(means[rows], roots[rows], costs[rows], centres[rows], width)

    def heaviest(self) -> "Cells":
        """The one with the most mass."""
        return self.take(self.log_masses.argmax(0, keepdims=True))


def has_ring(problem: Problem) -> bool:
    """Whether it is one block on a ring, and only factors that have one mode across the ring."""
    if len(problem.blocks) != 1 or problem.terms.has_mixtures:
        return False
    (block,) = problem.blocks
    on_ring = block.polar and block.placing is not None and block.placing.has_ring()
    return on_ring and all(map(_suits_ring, problem.factors))


def _suits_ring(factor: Factor) -> bool:
    return factor.rigid or factor.has_ring() or factor.narrows_rings


def own_rings(problem: Problem) -> list[Problem] | None:
    """Each block with the factors that tie it alone to the fixed part, if these are all rings."""
    block_of = {v: block for block in problem.blocks for v in (block.pivot, *block.members)}
    own: dict[Block | None, list[Factor]] = {block: [] for block in problem.blocks}
    for factor in problem.factors:
        touched = {block_of.get(v) for v in factor.variables if v.in_plane}
        alone = len(touched - {None}) == 1 and _suits_ring(factor)
        if alone and (None in touched or not factor.is_relative()):
            own[(touched - {None}).pop()].append(factor)
    if not own or any(block.placing not in own[block] for block in problem.blocks):
        return None
    rings = [problem.part(own[block], [block]) for block in problem.blocks]
    return rings if all(map(has_ring, rings)) else None


def search(problem: Problem, *, fine: bool = False) -> Cells:
    """The cells of a ring, or else the distinct modes that the factors' proposals lead to."""
    if has_ring(problem):
        return _ring_cells(problem, _CELLS if fine else _usual_counts(problem))
    rng = np.random.default_rng(0)
    states = rng.standard_normal((_DRAWS if problem.blocks else 8 * _STARTS, problem.size))
    proposals.draw(problem, states, problem.blocks, rng)
    best = np.argsort(problem.energy(states, problem.terms.heat()))[:_STARTS]
    starts = states[np.union1d(best, np.arange(_STARTS))]
    return _distinct(
        problem, optimize(problem, starts, added_variances=_added_variances(problem, starts, 0.0))
    )


def search_coarsely(problem: Problem) -> Cells:
    """An isolated beacon's ring or sphere in few cells."""
    return _ring_cells(problem, _COARSE_CELLS)


def search_from(problem: Problem, latents: Array) -> Cells:
    """A ring's cells from another path than the odometry's, from which not all can be reached."""
    return _ring_cells(problem, _usual_counts(problem), latents)


def search_from_mode(problem: Problem, cells: Cells) -> Cells:
    """The same cells, each at the better of its mode and one from the heaviest cell's path."""
    counts = (round(_OVERLAP * 2 * np.pi / cells.width),) * len(problem.angles)
    latents = cells.heaviest().means[0, : problem.latents]
    return _better(cells, _ring_cells(problem, counts, latents))


def _better(cells: Cells, others: Cells) -> Cells:
    """Of two searches of the same cells, each one's heavier mode."""
    better = others.log_masses > cells.log_masses
    cells = cells.take(np.arange(len(better)))
    for old, new in zip(cells[:3], others[:3], strict=True):
        old[better] = new[better]
    return cells


def search_choices(problem: Problem) -> list[Array] | None:
    """For each factor the probability of each of its parts, from every combination of them.

    None if there are too many, or if a block's place would need a search of its own.
    """
    terms = problem.terms
    mixture_parts = terms.members()
    placings = [block.placing for block in problem.blocks]
    if np.prod([float(len(own)) for own in mixture_parts]) > MOST_CHOICES or terms.custom.any():
        return None
    if not all(
        f and all(terms.mixture_parts[a].rigid for a in mixture_parts[problem.factors.index(f)])
        for f in placings
    ):
        return None
    choices = np.array(list(itertools.product(*mixture_parts)), np.int64)
    repeats = (
        1
        if all(part.rigid for part in terms.mixture_parts)
        else max(1, 4 * _STARTS // len(choices))
    )
    choices, rng = np.repeat(choices, repeats, 0), np.random.default_rng(0)
    starts = rng.standard_normal((len(choices), problem.size))
    starts[::repeats] = 0.0
    for block in problem.blocks:
        assert block.placing is not None
        number = problem.factors.index(block.placing)
        for part in mixture_parts[number]:
            own = starts[choices[:, number] == part]
            proposals.draw(problem, own, [block], rng, {block.placing: terms.mixture_parts[part]})
            starts[choices[:, number] == part] = own
    log_masses = optimize(problem, starts, choices=choices).log_masses.reshape(-1, repeats).max(1)
    masses = np.exp(log_masses - log_masses.max())
    totals = np.bincount(choices[::repeats].ravel(), np.repeat(masses, len(mixture_parts)))
    return terms.by_factor(totals / masses.sum())


def optimize(
    problem: Problem,
    starts: Array,
    width: float = 1.0,
    added_variances: Array | None = None,
    choices: Indices | None = None,
) -> Cells:
    """Reweighted Gauss-Newton, with a prior of `width` that holds each start's angles.

    A row that may be an outlier starts with its `added_variances`, which shrink slowly. Otherwise
    a start could settle on the wrong ones, and hide a mode.
    """
    n, size = starts.shape
    cells = Cells(
        starts.copy(),
        np.zeros((n, size, size)),
        np.full(n, np.inf),
        np.ascontiguousarray(starts[:, problem.angles]),  # Or the kernel would compile again.
        width,
    )
    trials, active, best = starts.copy(), np.arange(n), np.inf
    added_variances = np.zeros(1) if added_variances is None else added_variances
    fading = min(_FADING_ROUNDS, int(np.log(max(added_variances.max(), 0.25)) / np.log(4) + 1))
    gains, sharp = np.zeros(n), problem.terms.heat()
    for turn in range(fading + _ROUNDS):
        heat = problem.terms.heat(added_variances / 4**turn) if turn < fading else sharp
        if turn <= fading:  # Costs under another heat cannot be compared.
            cells.costs[active], best = np.inf, np.inf
        found = problem.curvature(
            trials[active], heat, None if choices is None else choices[active]
        )
        _step(cells, active, *found, problem.angles, problem.radii, problem.sines, trials, gains)
        costs, left = cells.costs[active], gains[active]
        best = min(best, costs.min())
        hopeless = (turn > 1) & (costs - 2 * left > best + _HOPELESS)
        if turn < fading:
            cells.costs[active[hopeless]] = np.inf
        active = active[~(hopeless | ((turn >= fading) & (left < 0.01)))]
        if not len(active):
            break
    cells.costs[gains < 0.01] -= gains[gains < 0.01]
    sines = cells.means[:, problem.sines]
    cells.costs[:] += np.log(sines * (1 - sines)).sum(1)  # The barrier is no part of the mass.
    cells.roots[~np.isfinite(cells.costs)] = np.eye(size)
    return cells


def initial_variances(problem: Problem, starts: Array) -> Array:
    """The `added_variances` with which most errors of most starts begin as inliers."""
    squares = problem.errors(starts).errors ** 2
    return np.full(squares.shape[1], np.quantile(squares, 0.75))


@kernel
def _step(
    cells: Cells,
    active: Indices,
    costs: Array,
    gradients: Array,
    hessians: Array,
    angles: Indices,
    radii: Indices,
    sines: Indices,
    trials: Array,
    gains: Array,
) -> None:
    """Keep each trial that is an improvement and step on from it, or else step a third as far.

    A barrier keeps each sine off its bounds, so that a Gaussian there covers what they cut off.
    """
    for i in range(len(active)):
        c, cost, step, root = active[i], costs[i], gradients[i], hessians[i]
        for j in range(len(angles)):
            apart = trials[c, angles[j]] - cells.centres[c, j]
            cost += (apart / cells.width) ** 2 / 2
            step[angles[j]] += apart / cells.width**2
            root[angles[j], angles[j]] += 1 / cells.width**2
        for j in sines:
            low, high = trials[c, j], 1 - trials[c, j]
            cost -= math.log(low * high)
            step[j] += 1 / high - 1 / low
            root[j, j] += 2 / low**2 + 1 / high**2
        if not cost < cells.costs[c]:
            for j in range(len(step)):
                trials[c, j] = (trials[c, j] + 2 * cells.means[c, j]) / 3
            gains[c] /= 2
            continue
        cholesky(root)
        cells.costs[c], gains[c] = cost, solve_lower(root, step) / 2
        solve_upper(root, step)
        for j in sines:
            step /= max(1.0, step[j] / (0.7 * trials[c, j]), step[j] / (0.7 * (trials[c, j] - 1)))
        for j in radii:
            step[j] = min(step[j], 0.7 * trials[c, j])
        for j in range(len(step)):
            cells.means[c, j] = trials[c, j]
            trials[c, j] -= step[j]
            for m in range(j + 1):
                cells.roots[c, j, m] = root[j, m]


def _added_variances(problem: Problem, states: Array, width: float) -> Array | None:
    """The variance that the latents and the cells' width add to each row that has heavy tails."""
    tailed = problem.terms.noises[problem.terms.row_parts] > 0
    if not tailed.any():
        return None
    squares = problem.jacobians(states[:: len(states) // 4 + 1]) ** 2
    added = squares[..., : problem.latents].sum(-1) + width**2 * squares[..., problem.angles].sum(
        -1
    )
    return 2 * added.mean(0) * tailed


def _usual_counts(problem: Problem) -> tuple[int, ...]:
    """A sphere in fine cells would cost four times as much."""
    return _COARSE_CELLS if problem.blocks[0].has_z else _CELLS


def _ring_cells(problem: Problem, counts: tuple[int, ...], latents: Array | float = 0.0) -> Cells:
    (block,), count = problem.blocks, counts[len(problem.angles) - 1]
    angles = (np.arange(count) + 0.5) * 2 * np.pi / count - np.pi
    upright = angles[np.abs(angles) < np.pi / 2]
    grids = [upright if angle in problem.elevations else angles for angle in problem.angles]
    centres = np.stack(np.meshgrid(*grids), -1)
    width = _OVERLAP * 2 * np.pi / count
    starts = np.zeros((centres[..., 0].size, problem.size))
    starts[:, problem.angles] = centres.reshape(len(starts), -1)
    starts[:, : problem.latents] = latents
    options = _radii(problem, starts[:, problem.angles[0]], starts[:, problem.elevations].sum(1))
    starts[:, problem.radii[0]] = options[0]
    if block.free_height:
        starts[:, problem.sines[0]] = np.minimum(block.prior.sigmas[0] ** 0.5 / options[0], 1.0) / 3
    added_variances = _added_variances(problem, starts, width)
    if len(options) > 1:
        tried = np.tile(starts, (len(options), 1))
        tried[:, problem.radii[0]] = options.ravel()
        heat = problem.terms.heat(0.0 if added_variances is None else added_variances)
        best = problem.energy(tried, heat).reshape(len(options), -1).argmin(0)
        starts[:, problem.radii[0]] = options[best, np.arange(len(starts))]
    return optimize(problem, starts, width, added_variances)


def _radii(problem: Problem, bearings: Array, elevations: Array) -> Array:
    """The reference's radius and, in case that is an outlier, where each ray meets other rings."""
    (block,) = problem.blocks
    assert block.placing is not None
    values = problem.values(np.eye(1, problem.size, problem.radii[0]))
    vectors = {v: values[0, at] for v, at in problem.places.items() if v.extras or not v.in_plane}
    own = block.placing.ring(block.pivot, vectors)
    assert own is not None
    radii = [np.full(len(bearings), max(own.radius, own.sigma))]
    if (problem.terms.noises > 0).any():
        others = [
            f for f in problem.factors if block.pivot in f.variables and f is not block.placing
        ]
        for factor in others[:: len(others) // _RADII + 1]:
            if ring := factor.ring(block.pivot, vectors):
                other, reference = (
                    problem.pose(values, v)[0] for v in (ring.other, block.reference)
                )
                x, y = se2.untransform(reference, se2.transform(other, ring.centre)) - block.centre
                z = se2.z_of(other) + ring.rise - se2.z_of(reference) - block.rise
                along = (x * np.cos(bearings) + y * np.sin(bearings)) * np.cos(elevations)
                along += z * np.sin(elevations)
                square = np.maximum(ring.radius**2 - x * x - y * y - z * z + along**2, 0.0)
                radii.append(np.maximum(along + np.sqrt(square), ring.sigma))
    return np.array(radii)


def _distinct(problem: Problem, cells: Cells) -> Cells:
    """One cell for each mode, without those that lie within a sigma of a higher one."""
    left, kept = np.argsort(cells.costs), []
    while len(left):
        kept.append(left[0])
        apart = cells.means[left[1:]] - cells.means[left[0]]
        apart[:, problem.angles] = se2.wrap(apart[:, problem.angles])
        left = left[1:][((apart @ cells.roots[left[0]]) ** 2).sum(1) > 1]
    return cells.take(np.array(kept))
