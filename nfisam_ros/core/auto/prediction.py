"""What the Gaussian cliques predict of a new factor, and whether that settles the matter."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.factors import Factor
from nfisam_ros.core.gaussian.smoother import Smoother
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.hypotheses.base import MISFIT
from nfisam_ros.core.sampling.mode_search import ELSEWHERE
from nfisam_ros.core.sampling.terms import CUSTOM, is_heavy_tailed, noise_of
from nfisam_ros.core.variables import Pose

_TOGETHER = 64  # Factors that share one joint covariance.
# The RMS by which errors may leave their tangent over the prediction, in sigmas. A ring has no
# other mode nearby, so it may bend more: until its sagitta over one sigma is half its width.
_STRAIGHT, _STRAIGHT_RING = 0.3, 0.87
_QUADRATIC = 0.1  # Nats by which an energy of unknown shape may leave its parabola.
# A mixture whose parts each move the state by fewer sigmas leaves a Gaussian, or one mode.
_GENTLE, _OVERLAPPING = 0.5, 2.0
_TAIL = 0.01  # The mass that may lie further out. The linearised mixture keeps those parts too.


class Prediction(NamedTuple):
    """A factor's errors at the estimate and their covariance, both in sigmas of its noise."""

    errors: Array
    covariance: Array
    is_linear: bool  # Whether the factor has one parabola over all that the estimate allows.

    @property
    def innovations(self) -> Array:
        """The errors in sigmas of the prediction and the noise together."""
        return self.errors / np.sqrt(1 + self.covariance.diagonal())


def predict(
    smoother: Smoother, factors: Sequence[Factor], inflation: float, known: Callable[[Factor], bool]
) -> dict[Factor, Prediction]:
    """`inflation` scales the estimate's sigmas in the test, which `known` factors are spared."""
    found: dict[Factor, Prediction] = {}
    for start in range(0, len(factors), _TOGETHER):
        for group, values, blocks in smoother.marginals(factors[start : start + _TOGETHER]):
            parameters = np.array([factor.parameters for factor in group])
            errors, jacobian = group[0].linearize(parameters, values)
            covariances = jacobian @ blocks @ jacobian.transpose(0, 2, 1)
            straight = np.array([known(factor) for factor in group])
            if not straight.all():
                steps = inflation * _steps(group, values, blocks)
                straight |= _is_straight(group[0], parameters, values, steps, errors, jacobian)
            if noise_of(group[0]) == CUSTOM:
                straight &= _is_quadratic(group[0], parameters, errors, inflation**2 * covariances)
            found.update(zip(group, map(Prediction, errors, covariances, straight), strict=True))
    return found


def chances(
    mixture: Factor, predictions: Sequence[Prediction], *, skewed: bool
) -> tuple[Array, list[int] | None]:
    """Each part's probability, and the plausible ones if a Gaussian can stand for them.

    With `skewed`, it stands for any single mode.
    """
    logs, pulls, fitting = [], [], []
    for (prior, part), (errors, covariance, _) in zip(
        mixture.components(), predictions, strict=True
    ):
        # Twice the covariance, since a wrong decision is for good.
        root = np.linalg.cholesky(np.eye(len(errors)) + 2 * covariance)
        if noise_of(part) == CUSTOM:
            root = np.eye(len(errors))
        white = np.linalg.solve(root, errors)[None]
        energy = part.energy(part.parameters[None], white)[0] + np.log(root.diagonal()).sum()
        logs.append(np.log(max(prior, 1e-300)) + part.log_normalizer - energy)
        pulls.append(np.sqrt(covariance.trace()) * max(1.0, np.abs(white).max()))
        # A heavy tail that explains the reading says nothing about whose it is.
        fitting.append(not is_heavy_tailed(part) or np.abs(white).max() < MISFIT + 1)
    found = np.exp(logs - np.logaddexp.reduce(logs))
    plausible = [i for i, p in enumerate(found) if p > ELSEWHERE and fitting[i]]
    plausible = plausible or [int(found.argmax())]
    clear = len(plausible) == 1 or max(pulls[i] for i in plausible) < _GENTLE
    clear = clear or (
        skewed and sum(found[i] for i in plausible if pulls[i] > _OVERLAPPING) < _TAIL
    )
    return found, plausible if clear and all(p.is_linear for p in predictions) else None


def _steps(group: list[Factor], values: Array, blocks: Array) -> Array:
    """(n, draws, width) deviations of the variables, without the rigid motion that none sees."""
    variances, axes = np.linalg.eigh(blocks)
    roots = axes * np.sqrt(np.maximum(variances, 0.0))[:, None]
    steps = _draws(32, values.shape[1]) @ roots.transpose(0, 2, 1)
    variables = group[0].variables
    if not variables[0].in_plane or not all(factor.is_relative() for factor in group):
        return steps
    shifted, turned = steps.copy(), steps.copy()
    turn, at = steps[..., 2:3] * isinstance(variables[0], Pose), 0
    for variable in variables:
        if variable.in_plane:
            lever = se2.perpendicular(values[:, at : at + 2] - values[:, :2])[:, None]
            shifted[..., at : at + 2] -= steps[..., :2]
            turned[..., at : at + 2] -= steps[..., :2] + turn * lever
            turned[..., at + 2 : at + variable.dim - variable.extras] -= turn
        at += variable.dim
    # A range is blind to the robot's heading, so the tighter of the two frames counts.
    tighter = (turned**2).sum((1, 2)) < (shifted**2).sum((1, 2))
    return np.where(tighter[:, None, None], turned, shifted)


def _is_straight(
    example: Factor, parameters: Array, values: Array, steps: Array, errors: Array, jacobian: Array
) -> np.ndarray:
    n, draws, width = steps.shape
    tried = (values[:, None] + steps).reshape(-1, width)
    there = example.errors(np.repeat(parameters, draws, 0), tried).reshape(n, draws, -1)
    bends = there - errors[:, None] - steps @ jacobian.transpose(0, 2, 1)
    limit = _STRAIGHT_RING if example.has_ring() else _STRAIGHT
    return np.asarray((bends**2).sum(2).mean(1) < limit**2)


def _is_quadratic(
    example: Factor, parameters: Array, errors: Array, covariances: Array
) -> np.ndarray:
    (n, rows), draws = errors.shape, 1024
    roots = np.linalg.cholesky(covariances + 1e-12 * np.eye(rows))
    tried = errors[:, None] + 1.5 * _draws(draws, rows) @ roots.transpose(0, 2, 1)
    exact = example.energy(np.repeat(parameters, draws, 0), tried.reshape(-1, rows))
    weights, centres = example.least_squares(parameters, errors)
    parabola = (weights[:, None] * (tried - centres[:, None]) ** 2).sum(2) / 2
    with np.errstate(invalid="ignore"):
        return np.asarray((exact.reshape(n, draws) - parabola).std(1) < _QUADRATIC)


@cache
def _draws(count: int, width: int) -> Array:
    """The same for every test, so that no seed decides when a factor is linearised."""
    return np.random.default_rng(0).standard_normal((count, width))
