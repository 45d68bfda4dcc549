"""Draws from one factor that offers none, by tempering from a wide prior."""

import numpy as np

from nfisam_ros.core.factors import Factor, Values
from nfisam_ros.core.geometry import Array, as_pose
from nfisam_ros.core.sampling import proposals
from nfisam_ros.core.sampling.blocks import Block, Latents
from nfisam_ros.core.sampling.moves import Mover
from nfisam_ros.core.sampling.problem import Problem
from nfisam_ros.core.sampling.tempering import temper
from nfisam_ros.core.sampling.weights import resample
from nfisam_ros.core.variables import Variable

_PARTICLES = 4000  # Weighted proposals among which the draws are chosen.


def can_draw_alone(factor: Factor, target: Variable) -> bool:
    """Whether the factor places the target in the map, or relative to one other variable."""
    placed = all(variable.in_plane for variable in factor.variables)
    whole = all(target in part.variables for _, part in factor.components())
    return placed and whole and len(factor.variables) == 1 + factor.is_relative()


def states_alone(factor: Factor, target: Variable, rng: np.random.Generator) -> tuple[Block, Array]:
    """The target as a block on the factor's other variable, and draws of its coordinates."""
    others = [variable for variable in factor.variables if variable != target]
    origin = Latents(dict.fromkeys(others, 0), np.zeros((1, 3)), np.zeros((1, 3, 0)), [-1])
    problem = Problem([factor], proposals.span([factor], {target: target}, {}), origin)
    problem = Problem([factor], proposals.with_reaches(problem), origin)
    (block,) = problem.blocks
    states: Array = np.zeros((_PARTICLES, problem.size))
    states = states[resample(proposals.draw(problem, states, [block], rng), _PARTICLES, rng)]
    if block.placing is None:
        states = temper(problem, states, [factor], Mover(problem, rng), rng, sweeps=2)
    return block, states


def draw_alone(
    factor: Factor, target: Variable, values: Values, n: int, rng: np.random.Generator
) -> Array:
    """Like `Factor.sample`."""
    block, states = states_alone(factor, target, rng)
    others = [variable for variable in factor.variables if variable != target]
    reference = values[others[0]] if others else np.zeros((n, 3))
    reference = (
        reference if reference.shape[1] == 3 else as_pose(reference, rng.uniform(-np.pi, np.pi, n))
    )
    return block.pose(states[rng.integers(_PARTICLES, size=n)], reference)[:, : target.dim]
