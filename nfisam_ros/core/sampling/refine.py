"""Joint samples of a whole graph, moved against its raw factors."""

from collections.abc import Iterable, Sequence

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.factors import Factor
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.sampling.blocks import Block, Latents
from nfisam_ros.core.sampling.moves import Mover
from nfisam_ros.core.sampling.problem import Problem
from nfisam_ros.core.variables import Pose, Variable

FLAT = 1e4  # A vector is a latent with a prior this many times as wide as its samples.


class Near(Factor):
    """The wide prior that keeps a variable's posterior finite."""

    def __init__(self, variable: Variable, centre: Array, reach: float) -> None:
        self.variables, self.parameters = (variable,), np.append(centre, reach)

    @staticmethod
    def errors(parameters: Array, values: Array) -> Array:
        return (values[:, :2] - parameters[:, :2]) / parameters[:, 2:]


def refine_samples(
    values: dict[Variable, Array],
    factors: Sequence[Factor],
    rng: np.random.Generator,
    sweeps: int,
    *,
    jumps: bool,
) -> None:
    """Replace the samples of the factors' variables. With `jumps`, beacons may change modes."""
    variables = list(dict.fromkeys(v for factor in factors for v in factor.variables))
    vectors = [v for v in variables if not v.in_plane]
    blocks = [Block(v, has_heading=isinstance(v, Pose)) for v in variables if v.in_plane]
    states = np.hstack([values[v] for v in [*vectors, *(block.pivot for block in blocks)]])
    k = sum(vector.dim for vector in vectors)
    centre, width = states[:, :k].mean(0), FLAT * states[:, :k].std(0) + 1e-12
    problem = Problem(factors, blocks, vector_latents(vectors, centre, width))
    states[:, :k] = (states[:, :k] - centre) / width
    Mover(problem, rng).sweep(states, problem.terms.heat(), sweeps, jumps=jumps)
    values.update(values_of(problem, states, variables))


def vector_latents(vectors: Sequence[Variable], centre: Array, width: Array) -> Latents:
    """One latent for each number of the vectors, which is `centre + width * latent`."""
    means, loads = np.zeros((len(vectors), 3)), np.zeros((len(vectors), 3, len(centre)))
    for j, at in enumerate((i, r) for i, v in enumerate(vectors) for r in range(v.dim)):
        means[at], loads[(*at, j)] = centre[j], width[j]
    index = {vector: i for i, vector in enumerate(vectors)}
    return Latents(index, means, loads, [-1] * len(vectors))


def values_of(
    problem: Problem, states: Array, variables: Iterable[Variable]
) -> dict[Variable, Array]:
    """The variables' samples in some states, with wrapped headings."""
    joined = problem.values(states)
    values = {variable: joined[:, problem.places[variable]] for variable in variables}
    for variable, samples in values.items():
        if isinstance(variable, Pose):
            samples[:, 2] = se2.wrap(samples[:, 2])
    return values
