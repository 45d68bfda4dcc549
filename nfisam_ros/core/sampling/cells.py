"""States of several blocks at once, from each block's own cells over their shared latents."""

import math
from collections.abc import Sequence

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.compiled import kernel
from nfisam_ros.core.geometry import Array, Indices
from nfisam_ros.core.sampling.cholesky import cholesky, solve_lower, solve_upper
from nfisam_ros.core.sampling.problem import Problem
from nfisam_ros.core.sampling.search import Cells
from nfisam_ros.core.sampling.weights import normalized, resample

_LIGHTEST = 1e-9  # A cell with a smaller share would never be drawn.
_FLATTEN = 0.7  # Cells are proposed by this power of their weight, so light ones can recover.
_CHOICES = 2  # Combinations of cells for each state that is kept.
_PILOT, _STRAIGHT = 24, 0.2  # States that try the ridges, and their mean squared sigmas off them.
_WIDER = 16.0  # Times the noise's variance, so that 12 sigmas off a ridge is still no outlier.
_BEAM = 32  # Combinations that a beam search keeps, besides the best one of each cell.


def combine(
    problem: Problem, searches: Sequence[Cells], n: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Pick a cell for each block, by how well they agree on the latents, and draw from them.

    Returns the states, and their log weights by the raw factors.
    """
    k, several = problem.latents, len(searches) > 1
    searches = [cells.take(normalized(cells.log_masses) > _LIGHTEST) for cells in searches]
    splits = [_Split(cells, k) for cells in searches]
    flatten, count = (_FLATTEN, n * _CHOICES) if several else (1.0, n)
    picks = [resample(flatten * cells.log_masses, count, rng) for cells in searches]
    picks[1:] = [rng.permutation(pick) for pick in picks[1:]]
    starts, informations, shifts, constants = _stacked(splits)
    chosen = np.stack(picks, 1) + starts
    if several:
        gains, log_roots = _multiply(informations, shifts, chosen, np.zeros((count, k)))
        own = [
            s.log_volumes - flatten * c.log_masses for s, c in zip(splits, searches, strict=True)
        ]
        log_masses = (np.concatenate(own) - constants)[chosen].sum(1) + gains - log_roots
        chosen = chosen[resample(log_masses, n, rng)]
    states = rng.standard_normal((n, problem.size))
    log_weights = (states**2).sum(1) / 2 + constants[chosen].sum(1)
    latents = states[:, :k].copy()
    log_weights -= _multiply(informations, shifts, chosen, latents)[0]
    states[:, :k] = latents
    noise = states.copy()
    own = list(zip(problem.columns.values(), searches, splits, (chosen - starts).T, strict=True))
    for at, _, split, pick in own:
        states[:, at] = split.block_at(latents, pick)
    if k and _is_curved(problem, states, own):
        # Each block follows the bend of its ridge. That shift depends on the latents alone.
        slopes = _slopes(problem, states, own)
        for at, _, split, pick in own:
            whitened = np.einsum("nji,nj->ni", split.roots[pick], slopes[:, at])
            shifted = states.copy()
            shifted[:, at] -= np.einsum("nij,nj->ni", split.roots[pick], whitened)
            inside = shifted[:, at.start + 1] > 0
            states[inside] = shifted[inside]
    for at, cells, split, pick in own:
        centres = states[:, at.start + 2].copy() if at.start + 2 in problem.sines else None
        states[:, at] += np.einsum("nij,nj->ni", split.roots[pick], noise[:, at])
        if centres is not None:
            # A draw below the level is mirrored up, and shares its weight with the draw there.
            sines, variances = states[:, at.start + 2], (split.roots[pick, 2] ** 2).sum(1)
            log_weights -= np.logaddexp(0.0, -2 * sines * centres / variances)
            # So few draws pass the zenith that their weight hardly matters.
            sines[:] = np.clip(1 - np.abs(1 - np.abs(sines)), 1e-6, 1 - 1e-6)
        angles = states[
            :, problem.angles[(at.start <= problem.angles) & (problem.angles < at.stop)]
        ]
        log_weights -= (((angles - cells.centres[pick]) / cells.width) ** 2).sum(1) / 2
    states[:, problem.angles] = se2.wrap(states[:, problem.angles])
    return states, log_weights - problem.energy(states, problem.terms.heat())


def likeliest(problem: Problem, searches: Sequence[Cells]) -> Array:
    """For each block's cells, the mode of the heaviest combination that has each. Heaviest first.

    A beam search adds one block at a time, and never drops the best combination of any cell.
    """
    k = problem.latents
    splits = [_Split(cells, k) for cells in searches]
    starts, informations, shifts, constants = _stacked(splits)
    own = np.concatenate([split.log_volumes for split in splits]) - constants
    chosen: Indices = np.zeros((1, 0), np.int64)
    best: Indices = np.zeros(0, int)
    for start, cells in zip(starts, searches, strict=True):
        new = start + np.arange(len(cells.costs))
        chosen = np.column_stack([np.repeat(chosen, len(new), 0), np.tile(new, len(chosen))])
        gains, log_roots = _multiply(informations, shifts, chosen, np.zeros((len(chosen), k)))
        chosen = chosen[np.argsort(log_roots - gains - own[chosen].sum(1))]
        best = np.unique(np.unique(chosen, return_index=True)[1] // chosen.shape[1])
        kept = np.union1d(best, np.arange(min(_BEAM, len(chosen))))
        chosen, best = chosen[kept], np.searchsorted(kept, best)
    chosen, latents = chosen[best], np.zeros((len(best), k))
    _multiply(informations, shifts, chosen, latents)
    picks = zip(splits, (chosen - starts).T, strict=True)
    return np.hstack([latents, *(split.block_at(latents, pick) for split, pick in picks)])


def _slopes(problem: Problem, states: Array, blocks: "_Blocks") -> Array:
    """The slope of the energy by each block's coordinates, which is zero on the cell's ridge.

    The noise is widened for it, so that a state that is off the ridge does not pass for an outlier.
    """
    heat = problem.terms.heat((_WIDER - 1) * problem.terms.variances)
    slopes = problem.gradient(states, heat)[1]
    for at, cells, _, pick in blocks:
        used, number = np.unique(pick, return_inverse=True)
        modes = np.tile(states[0], (len(used), 1))
        modes[:, : problem.latents], modes[:, at] = np.hsplit(cells.means[used], [problem.latents])
        slopes[:, at] -= problem.gradient(modes, heat)[1][number, at]
    return _WIDER * np.nan_to_num(slopes)


def _is_curved(problem: Problem, states: Array, blocks: "_Blocks") -> bool:
    """Whether a few of the states lie further off their ridges than the noise would put them."""
    few = np.arange(0, len(states), len(states) // _PILOT + 1)
    blocks = [(at, cells, split, pick[few]) for at, cells, split, pick in blocks]
    slopes = _slopes(problem, states[few], blocks)
    off = [
        np.einsum("nji,nj->ni", split.roots[pick], slopes[:, at]) for at, _, split, pick in blocks
    ]
    return bool((np.hstack(off) ** 2).sum(1).mean() > _STRAIGHT)


class _Split:
    """Each cell as a Gaussian on the latents, times one on the block given the latents."""

    def __init__(self, cells: Cells, k: int) -> None:
        precisions = cells.roots @ cells.roots.transpose(0, 2, 1)
        own = np.linalg.inv(precisions[:, k:, k:])
        self.roots = np.linalg.cholesky(own)
        self.log_volumes = np.log(np.einsum("cii->ci", self.roots)).sum(1)
        self.gains = -own @ precisions[:, k:, :k]
        self.marginals = precisions[:, :k, :k] + precisions[:, :k, k:] @ self.gains
        self.shifts = np.einsum("cij,cj->ci", self.marginals, cells.means[:, :k])
        self.constants = cells.costs + (self.shifts * cells.means[:, :k]).sum(1) / 2
        self._latents, self._blocks = np.hsplit(cells.means, [k])

    def block_at(self, latents: Array, pick: Indices) -> Array:
        """The block's mean coordinates in each picked cell, given a row of latents."""
        apart = latents - self._latents[pick]
        return np.asarray(self._blocks[pick] + np.einsum("nik,nk->ni", self.gains[pick], apart))


def _stacked(splits: Sequence[_Split]) -> tuple[Indices, Array, Array, Array]:
    """Where each block's cells start, and their likelihoods of the latents, for `_multiply`."""
    starts = np.cumsum([0] + [len(split.constants) for split in splits[:-1]])
    marginals = np.concatenate([split.marginals for split in splits])
    shifts = np.concatenate([split.shifts for split in splits])
    constants = np.concatenate([split.constants for split in splits])
    return starts, marginals - np.eye(shifts.shape[1]), shifts, constants


_Blocks = list[tuple[slice, Cells, _Split, Indices]]  # With each one's columns and chosen cells.


@kernel
def _multiply(
    informations: Array, shifts: Array, chosen: Indices, noise: Array
) -> tuple[Array, Array]:
    """N(0, I) times each row's chosen Gaussians. `noise` becomes a draw from the product.

    Returns by how much the energy at its mode is below that at zero, and its log precision root.
    """
    k = noise.shape[1]
    root, shift = np.zeros((k, k)), np.zeros(k)
    gains, log_roots = np.zeros(len(chosen)), np.zeros(len(chosen))
    for i in range(len(chosen)):
        if i and (chosen[i] == chosen[i - 1]).all():
            gains[i], log_roots[i] = gains[i - 1], log_roots[i - 1]
        else:
            for a in range(k):
                shift[a] = 0.0
                for b in range(a + 1):
                    root[a, b] = 1.0 if a == b else 0.0
                for c in chosen[i]:
                    shift[a] += shifts[c, a]
                    for b in range(a + 1):
                        root[a, b] += informations[c, a, b]
            cholesky(root)
            gains[i] = solve_lower(root, shift) / 2
            for a in range(k):
                log_roots[i] += math.log(root[a, a])
        for a in range(k):
            noise[i, a] += shift[a]
        solve_upper(root, noise[i])
    return gains, log_roots
