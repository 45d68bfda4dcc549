"""Training samples for a flow clique, drawn from the posterior of its scene."""

import math

import numpy as np

from nfisam_ros.core.ambiguous import ring
from nfisam_ros.core.ambiguous.cholesky import cholesky, solve_lower, solve_upper
from nfisam_ros.core.ambiguous.energy import energies
from nfisam_ros.core.ambiguous.moves import Mover
from nfisam_ros.core.ambiguous.scene import Scene
from nfisam_ros.core.compiled import kernel
from nfisam_ros.core.geometry import Array, Indices

_FLATTEN = 0.7  # Cells are proposed by this power of their weight, so light ones can recover.
_PROPOSALS = 3  # For each sample kept, if several bodies are combined.
_MOST_STAGES = 12


def posterior_states(scene: Scene, n: int, rng: np.random.Generator, sweeps: int) -> Array:
    """Combine the bodies' ring searches, then bring in the loose ranges by tempering."""
    states = _combine(scene, n, rng)
    mover = Mover(scene, rng)
    heat = 0.0 if scene.plain < len(scene.readings) else 1.0
    for stage in range(_MOST_STAGES):
        if heat >= 1:
            break
        costs = energies(scene, states, 1.0) - energies(scene, states, 0.0)
        rise = 1 - heat if stage == _MOST_STAGES - 1 else _largest_rise(costs, 1 - heat)
        states, heat = states[resample(-rise * costs, n, rng)], heat + rise
        mover.sweep(states, heat, sweeps)
    return states


def effective_share(log_weights: Array) -> float:
    """The effective sample size of importance weights, as a share of their number."""
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.mean() ** 2 / (weights**2).mean())


def resample(log_weights: Array, n: int, rng: np.random.Generator) -> Indices:
    """Systematic resampling, shuffled."""
    total = np.cumsum(np.exp(log_weights - log_weights.max()))
    return rng.permutation(np.searchsorted(total, (np.arange(n) + rng.random()) / n * total[-1]))


def _largest_rise(costs: Array, most: float) -> float:
    rise = most
    while effective_share(-rise * costs) < 0.4 and rise > 1e-6:
        rise *= 0.7
    return rise


def _combine(scene: Scene, n: int, rng: np.random.Generator) -> Array:
    """Pick a cell for each body, and weight the choice by how well they agree on the latents."""
    k, bodies = scene.loads.shape[2], len(scene.anchors)
    if not bodies:
        return rng.standard_normal((n, k))
    searches = [ring.search(scene, body) for body in range(bodies)]
    count = n * (_PROPOSALS if bodies > 1 else 1)
    starts = np.cumsum([0] + [len(cells.weights) for cells in searches])
    flatten = _FLATTEN if bodies > 1 else 1.0
    chosen = np.stack(
        [resample(flatten * np.log(cells.weights), count, rng) for cells in searches], 1
    )
    chosen += starts[:-1]
    weights, means, roots = (np.concatenate(parts) for parts in zip(*searches, strict=True))
    precisions = roots @ roots.transpose(0, 2, 1)
    own = np.linalg.inv(precisions[:, k:, k:])
    gains = -own @ precisions[:, k:, :k]
    marginals = precisions[:, :k, :k] + precisions[:, :k, k:] @ gains
    shifts = np.einsum("cij,cj->ci", marginals, means[:, :k])
    constants = (np.linalg.slogdet(marginals)[1] - (shifts * means[:, :k]).sum(1)) / 2
    latents = rng.standard_normal((count, k))
    log_weights = _multiply(marginals - np.eye(k), shifts, chosen, latents)
    log_weights += (constants + (1 - flatten) * np.log(weights))[chosen].sum(1)
    kept = resample(log_weights, n, rng)
    # Copies of a choice get latents of their own.
    chosen, latents = chosen[kept], rng.standard_normal((n, k))
    _multiply(marginals - np.eye(k), shifts, chosen, latents)
    offsets = latents[:, None] - means[chosen, :k]
    polar = means[chosen, k:] + np.einsum("nbik,nbk->nbi", gains[chosen], offsets)
    noise = rng.standard_normal((n, bodies, 3))
    polar += np.einsum("nbij,nbj->nbi", np.linalg.cholesky(own)[chosen], noise)
    # The cells leave out the slope of a polar density's factor r.
    variances = own[:, 1, 1]
    polar[..., 1] += np.minimum(variances / means[:, k + 1], np.sqrt(variances))[chosen]
    polar[..., 0] += np.pi * (polar[..., 1] < 0)
    polar[..., 1] = np.abs(polar[..., 1])
    return np.hstack([latents, polar.reshape(n, -1)])


@kernel
def _multiply(informations: Array, shifts: Array, chosen: Indices, noise: Array) -> Array:
    """The log mass of N(0, I) times each row's chosen Gaussians. `noise` becomes a draw from it."""
    k = noise.shape[1]
    root, shift = np.zeros((k, k)), np.zeros(k)
    log_masses = np.zeros(len(chosen))
    for i in range(len(chosen)):
        for a in range(k):
            shift[a] = 0.0
            for b in range(a + 1):
                root[a, b] = 1.0 if a == b else 0.0
            for c in chosen[i]:
                shift[a] += shifts[c, a]
                for b in range(a + 1):
                    root[a, b] += informations[c, a, b]
        cholesky(root)
        log_masses[i] = solve_lower(root, shift) / 2
        for a in range(k):
            log_masses[i] -= math.log(root[a, a])
            noise[i, a] += shift[a]
        solve_upper(root, noise[i])
    return log_masses
