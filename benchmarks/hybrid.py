"""GTSAM's HybridSmoother on our factors: one Gaussian for each choice of alternatives."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import gtsam
import numpy as np

from benchmarks.peers import gtsam_factor, read
from nfisam_ros import Factor, Mixture, PointPrior, Pose, PosePrior, Range, RelativePose
from nfisam_ros.core import geometry as se2
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.variables import Variable
from nfisam_ros.io.graphs.order import alternatives

MAX_LEAVES = 1024  # Choices that are kept. It bounds the time.
RELINEARISATIONS = 3
_NO_INFORMATION = 1e8 * np.eye(3)


def obstacle(factors: Sequence[Factor]) -> str | None:
    """Why HybridSmoother cannot express these factors' ambiguity, if it cannot."""
    surveyed = {factor.variables[0] for factor in factors if isinstance(factor, PointPrior)}
    for factor in factors:
        kinds = {type(option) for option in alternatives(factor)}
        if isinstance(factor, Mixture):
            if kinds not in ({PosePrior}, {RelativePose}):
                return "a mixture is not of pose priors alone, or of relative poses alone"
        elif not kinds <= {PosePrior, PointPrior, RelativePose} and not (
            isinstance(factor, Range) and factor.beacon in surveyed
        ):
            return "its rings or rays are no finite choice among Gaussians"
    return None


def hybrid_samples(steps: Sequence[Sequence[Factor]], n: int, seed: int) -> dict[Variable, Array]:
    """Feed the steps, relinearise about the likeliest choice, and draw n joint samples."""
    smoother, keys, guesses = gtsam.HybridSmoother(), dict[Variable, int](), dict[Variable, Array]()
    choices = 0
    for factors in steps:
        graph, initial = gtsam.HybridNonlinearFactorGraph(), gtsam.Values()
        for factor in factors:
            _guess(factor, guesses)
            keys |= {v: gtsam.symbol("x", index) for index, v in enumerate(guesses)}
            if isinstance(factor, Mixture):
                choices += 1
                for hybrid in _hybrid_factors(factor, gtsam.symbol("m", choices), keys):
                    graph.push_back(hybrid)
            else:
                graph.push_back(gtsam_factor(factor, keys))
        for variable, guess in guesses.items():
            initial.insert(
                keys[variable], gtsam.Pose2(*guess) if isinstance(variable, Pose) else guess
            )
        smoother.update(graph, initial, MAX_LEAVES)
    for _ in range(RELINEARISATIONS):
        point = gtsam.Values(smoother.linearizationPoint())  # The new net is about this one.
        smoother.relinearize()
    return _samples(smoother.hybridBayesNet(), point, keys, n, seed)


def _samples(
    net: Any, point: Any, keys: Mapping[Variable, int], n: int, seed: int
) -> dict[Variable, Array]:
    """GTSAM draws the choices. The continuous part of its draws lacks the conditionals' scale."""
    choosing, rng, draws = gtsam.MT19937(seed), np.random.default_rng(seed), []
    for _ in range(n):
        gaussian, noise = net.choose(net.sample(choosing).discrete()), gtsam.VectorValues()
        for variable, key in keys.items():
            noise.insert(key, rng.standard_normal(variable.dim))
        draws.append(point.retract(gaussian.optimize().add(gaussian.backSubstitute(noise))))
    return {v: np.array([read(v, key, values) for values in draws]) for v, key in keys.items()}


def _guess(factor: Factor, guesses: dict[Variable, Array]) -> None:
    """A new variable starts where the likeliest alternative of its first factor puts it."""
    option = factor.factors[int(factor.priors.argmax())] if isinstance(factor, Mixture) else factor
    *before, new = option.variables
    if new not in guesses:
        given = option.measurement
        guesses[new] = se2.compose(guesses[before[0]], given) if before else given


def _hybrid_factors(mixture: Mixture, choice: int, keys: Mapping[Variable, int]) -> Iterator[Any]:
    """A hybrid factor has one set of variables, so there is one for each set, on the same choice.

    Under another set's alternative it says nothing.
    """
    for variables in dict.fromkeys(option.variables for option in mixture.factors):
        pairs = []
        for weight, option in zip(mixture.priors, mixture.factors, strict=True):
            if option.variables == variables:
                pairs.append((gtsam_factor(option, keys), -math.log(weight)))
            else:
                kind: Any = type(option)
                silent = kind(*variables, np.zeros(3), _NO_INFORMATION)
                pairs.append((gtsam_factor(silent, keys), 0.0))
        yield gtsam.HybridNonlinearFactor((choice, len(pairs)), pairs)
