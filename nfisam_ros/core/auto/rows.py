"""The training rows of a flow clique: states that follow its raw factors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nfisam_ros.core.factors import Factor
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.sampling import proposals
from nfisam_ros.core.sampling.cells import combine
from nfisam_ros.core.sampling.moves import Mover
from nfisam_ros.core.sampling.problem import Problem
from nfisam_ros.core.sampling.search import search
from nfisam_ros.core.sampling.tempering import temper
from nfisam_ros.core.sampling.weights import effective_share, resample, truncated

TRUSTED = 0.25  # The effective share at which weighted draws need no moves.
_PILOT, _ASTRAY = 32, 200.0  # Draws, and nats above the bodies' own peaks that show them astray.


class Start(NamedTuple):
    """Weighted states that follow the priors and some `settled` factors."""

    states: Array
    log_weights: Array
    settled: Sequence[Factor]
    rough: bool = False  # Whether they follow them roughly even without their weights.


def from_rings(
    problem: Problem, rings: list[Problem], n: int, rng: np.random.Generator, *, fine: bool
) -> Start:
    """Draws from the cells of each body's ring, weighted by the raw factors."""
    settled = [factor for ring in rings for factor in ring.factors]
    known = problem if len(settled) == len(problem.factors) else problem.only(settled)
    searches, heat = [search(ring, fine=fine) for ring in rings], known.terms.heat()
    states, log_weights = combine(known, searches, n, rng)
    alone = sum(cells.costs.min() for cells in searches) + known.size
    if (
        len(rings) > 1
        and not np.median(known.energy(states[:: n // _PILOT], heat)) < alone + _ASTRAY
    ):
        # The cells agree on no path, and their product lies where none of them holds.
        # So each body keeps its own draws, and the first one sets the path.
        own = [
            combine(ring, [cells], n, rng)[0] for ring, cells in zip(rings, searches, strict=True)
        ]
        others = (rng.permutation(each[:, known.latents :]) for each in own[1:])
        states = np.hstack([own[0], *others])
        log_weights = -known.energy(states, heat)
    return Start(states, log_weights, settled, rough=True)


def from_proposals(
    problem: Problem, n: int, rng: np.random.Generator, known: Start | None = None, done: int = 0
) -> Start:
    """Draws from the priors and from what the factors propose.

    The latents and the first `done` bodies may be `known` already.
    """
    states, settled = rng.standard_normal((n, problem.size)), []
    if known is not None:
        chosen = resample(truncated(known.log_weights), n, rng)
        states[:, : known.states.shape[1]], settled = known.states[chosen], list(known.settled)
    bodies = problem.bodies[done:]
    log_weights = proposals.draw(problem, states, bodies, rng)
    return Start(states, log_weights, settled + [b.placing for b in bodies if b.placing])


def finish(problem: Problem, start: Start, n: int, rng: np.random.Generator, sweeps: int) -> Array:
    """n equally weighted rows: resample, temper the other factors in, and move if few survived."""
    trusted = effective_share(start.log_weights) > TRUSTED
    # Weights that few states survive would make a curved ridge look short.
    log_weights = start.log_weights
    if start.rough and not trusted:
        log_weights = np.where(log_weights > -np.inf, 0.0, -np.inf)
    states = start.states[resample(truncated(log_weights), n, rng)]
    new = set(problem.factors).difference(start.settled)
    mover, heat = (
        Mover(problem, rng),
        problem.terms.heat(powers=[f not in new for f in problem.factors]),
    )
    if not trusted:
        mover.sweep(states, heat, 2 * sweeps)
    if new:
        states = temper(problem, states, new, mover, rng, sweeps)
    return states
