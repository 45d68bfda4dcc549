"""The particles of a flow clique: states that follow its raw factors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nfisam_ros.core.factors import Factor
from nfisam_ros.core.geometry import Array, Indices
from nfisam_ros.core.sampling import proposals
from nfisam_ros.core.sampling.cells import combine
from nfisam_ros.core.sampling.joint import JointModeSearch
from nfisam_ros.core.sampling.moves import Mover
from nfisam_ros.core.sampling.problem import Problem
from nfisam_ros.core.sampling.search import Cells, search, search_from, search_from_mode
from nfisam_ros.core.sampling.tempering import temper
from nfisam_ros.core.sampling.weights import effective_share, normalized, resample, truncated

TRUSTED = 0.25  # The effective share at which weighted draws need no moves.
_LEAST_SHARE = 0.2  # Of the particles, for a mirror image that is credible.
_PILOT = 32  # Draws whose median energy judges them all.
# Nats above the blocks' own modes at which their product is no use even as a start for moves, and
# at which the coarse cells of spheres give clouds that are too narrow.
_ASTRAY, _STRAINED = 200.0, 20.0


class Start(NamedTuple):
    """Weighted states that follow the priors and some `settled` factors."""

    states: Array
    log_weights: Array
    settled: Sequence[Factor]
    rough: bool = False  # Whether they follow them roughly even without their weights.


def from_rings(
    problem: Problem, rings: list[Problem], n: int, rng: np.random.Generator, *, fine: bool
) -> Start:
    """Draws from the cells of each block's ring, weighted by the raw factors."""
    settled = [factor for ring in rings for factor in ring.factors]
    known = problem if len(settled) == len(problem.factors) else problem.only(settled)
    searches = [search(ring, fine=fine) for ring in rings]
    states, log_weights = combine(known, searches, n, rng)
    if len(rings) > 1:
        excess, are_spheres = _excess(known, searches, states), bool(known.elevations.size)
        if are_spheres and excess > _ASTRAY:
            # Most cells may have failed to get from the odometry's path to the right one.
            searches = [search_from_mode(*each) for each in zip(rings, searches, strict=True)]
            states, log_weights = combine(known, searches, n, rng)
            excess = _excess(known, searches, states)
        if excess > (_STRAINED if are_spheres and not fine else _ASTRAY):
            states = _apart(rings, searches, n, rng)
            log_weights = -known.energy(states, known.terms.heat())
    return Start(states, log_weights, settled, rough=True)


def from_images(
    problem: Problem, rings: list[Problem], n: int, rng: np.random.Generator
) -> tuple[Start, Array]:
    """Draws about the path and about its mirror image, and the latents of both, likelier first.

    The solve has found both credible, allowing for a wrong model. So each keeps a share.
    """
    states, log_masses = JointModeSearch(problem).images()
    images, parts = states[:, : problem.latents], []
    share = np.clip(normalized(log_masses)[1], _LEAST_SHARE, 0.5)
    for number, count in enumerate((n - int(share * n), int(share * n))):
        found = [search_from(ring, images[number]) for ring in rings]
        own = [cells.take(nearest(images, cells.means) == number) for cells in found]
        found = [a if np.isfinite(a.costs).any() else b for a, b in zip(own, found, strict=True)]
        parts.append(combine(problem, found, count, rng)[0])
    return Start(np.vstack(parts), np.zeros(n), problem.factors), images


def nearest(images: Array, states: Array) -> Indices:
    """The image whose latents are nearest to those of each state."""
    return np.linalg.norm(states[:, None, : images.shape[1]] - images, axis=2).argmin(1)


def _excess(problem: Problem, searches: list[Cells], states: Array) -> float:
    """The nats by which typical states lie above the blocks' own modes, beyond chance."""
    energies = problem.energy(states[:: len(states) // _PILOT], problem.terms.heat())
    alone = sum(cells.costs.min() for cells in searches) + problem.size
    return float(np.nan_to_num(np.median(energies) - alone, nan=np.inf))


def _apart(rings: list[Problem], searches: list[Cells], n: int, rng: np.random.Generator) -> Array:
    """Each block's own draws, for cells whose product lies where none of them holds.

    The blocks take turns to set the path, so the clouds are wider than the posterior.
    """
    k, pairs = rings[0].latents, zip(rings, searches, strict=True)
    own = [rng.permutation(combine(ring, [cells], n, rng)[0]) for ring, cells in pairs]
    paths = np.stack([each[:, :k] for each in own])[np.arange(n) % len(own), np.arange(n)]
    return np.hstack([paths, *(each[:, k:] for each in own)])


def from_proposals(
    problem: Problem, n: int, rng: np.random.Generator, known: Start | None = None, done: int = 0
) -> Start:
    """Draws from the priors and from what the factors propose.

    The latents and the first `done` blocks may be `known` already.
    """
    states, settled = rng.standard_normal((n, problem.size)), []
    if known is not None:
        chosen = resample(truncated(known.log_weights), n, rng)
        states[:, : known.states.shape[1]], settled = known.states[chosen], list(known.settled)
    blocks = problem.blocks[done:]
    log_weights = proposals.draw(problem, states, blocks, rng)
    return Start(states, log_weights, settled + [b.placing for b in blocks if b.placing])


def finish(
    problem: Problem, start: Start, n: int, rng: np.random.Generator, sweeps: int, *, brief: bool
) -> Array:
    """n equally weighted particles: resample, temper the rest in, and move if few survived."""
    trusted = effective_share(start.log_weights) > TRUSTED
    # Weights that few states survive would make a curved ridge look short.
    log_weights = start.log_weights
    if start.rough and not trusted:
        log_weights = np.where(log_weights > -np.inf, 0.0, -np.inf)
    states = start.states[resample(truncated(log_weights), n, rng)]
    new = set(problem.factors).difference(start.settled)
    mover = Mover(problem, rng)
    heat = problem.terms.heat(powers=[f not in new for f in problem.factors])
    if not trusted:
        mover.sweep(states, heat, min(sweeps, 1) if brief else 2 * sweeps)
    if new:
        states = temper(problem, states, new, mover, rng, sweeps)
    return states
