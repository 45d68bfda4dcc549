"""Nested sampling by dynesty of a small graph: the paper's reference.

dynesty asks for one point at a time, so this is scalar code: arrays would only slow it.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import dynesty
import numpy as np
from scipy.special import ndtri

from nfisam_ros import (
    Bearing,
    Distance,
    Factor,
    Mixture,
    PointPrior,
    Pose,
    PosePrior,
    Range,
    RelativePose,
)
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.variables import Variable
from nfisam_ros.io.graphs.order import alternatives

LIVE_POINTS = 1000
MAX_CALLS = 1_500_000  # Of the likelihood, for one graph. It bounds the time.

Numbers = Sequence[float]
State = dict[Variable, Numbers]
Draw = Callable[[State, Numbers, Numbers], Numbers]  # From uniform numbers and their normal ones.
Term = Callable[[State], float]
_ORIGIN = (0.0, 0.0, 0.0)


def _compose(a: Numbers, b: Numbers) -> Numbers:
    c, s = math.cos(a[2]), math.sin(a[2])
    return a[0] + c * b[0] - s * b[1], a[1] + s * b[0] + c * b[1], a[2] + b[2]


def _between(a: Numbers, b: Numbers) -> Numbers:
    c, s, x, y = math.cos(a[2]), math.sin(a[2]), b[0] - a[0], b[1] - a[1]
    return c * x + s * y, c * y - s * x, math.remainder(b[2] - a[2], math.tau)


def _exp(twist: Numbers) -> Numbers:
    u, v, w = twist
    chord = math.sin(w / 2) / (w / 2) if w else 1.0
    return _compose((0.0, 0.0, w / 2), (chord * u, chord * v, w / 2))


def _log(pose: Numbers) -> Numbers:
    x, y, w = pose
    along = w / 2 / math.tan(w / 2) if w else 1.0
    return along * x + w / 2 * y, along * y - w / 2 * x, w


def _times(matrix: Sequence[Numbers], vector: Numbers) -> Numbers:
    return [sum(map(float.__mul__, row, vector)) for row in matrix]


def _distance(a: Numbers, b: Numbers) -> float:
    return math.hypot(a[0] - b[0], a[1] - b[1])


def _gaussian_draw(factor: Any) -> Draw:
    """The last variable of a prior, a relative pose, or a mixture of them."""
    if isinstance(factor, Mixture):
        return _mixture_draw(factor)
    mean, root = factor.measurement.tolist(), np.linalg.cholesky(factor.covariance).tolist()
    if isinstance(factor, PointPrior):
        return lambda _, __, normal: list(map(float.__add__, mean, _times(root, normal)))
    parent = factor.variables[0] if isinstance(factor, RelativePose) else None
    return lambda state, _, normal: _compose(
        _compose(state[parent], mean) if parent else mean, _exp(_times(root, normal))
    )


def _mixture_draw(mixture: Mixture) -> Draw:
    """The first uniform number picks the factor, and what is left of it serves that factor."""
    options = list(zip(mixture.priors.tolist(), map(_gaussian_draw, mixture.factors), strict=True))

    def draw(state: State, uniform: Numbers, normal: Numbers) -> Numbers:
        left = uniform[0]
        for weight, option in options:
            if left < weight or option is options[-1][1]:
                break
            left -= weight
        first = float(ndtri(min(max(left / weight, 1e-15), 1 - 1e-15)))
        return option(state, uniform, [first, *normal[1:]])

    return draw


def _ring_draw(factor: Range | Distance, centre: Variable) -> Draw:
    def draw(state: State, uniform: Numbers, normal: Numbers) -> Numbers:
        radius, bearing = factor.metres + factor.sigma * normal[1], math.tau * uniform[0]
        x, y = state[centre][:2]
        headings = [math.tau * share for share in uniform[2:]]
        return x + radius * math.cos(bearing), y + radius * math.sin(bearing), *headings

    return draw


def _area(factor: Range | Distance) -> Term:
    """A flat prior has the density r in polar coordinates. Radii r and -r draw the same ring."""
    (a, b), fold = factor.variables, 2 * factor.metres / factor.sigma**2

    def term(state: State) -> float:
        radius = _distance(state[a], state[b])
        return math.log(radius) - math.log1p(math.exp(min(-fold * radius, 700)))

    return term


def _errors(factor: Factor) -> Callable[[State], Numbers]:
    a, b, mean = factor.variables[0], factor.variables[-1], factor.measurement.tolist()
    if isinstance(factor, Range | Distance):
        return lambda s: [(_distance(s[a], s[b]) - factor.metres) / factor.sigma]
    if isinstance(factor, Bearing):
        sigma = float(factor.parameters[1])

        def turn(s: State) -> Numbers:
            direction = math.atan2(s[b][1] - s[a][1], s[b][0] - s[a][0])
            return [math.remainder(direction - s[a][2] - mean[0], math.tau) / sigma]

        return turn
    if not isinstance(factor, PointPrior | PosePrior | RelativePose):
        raise ValueError(f"dynesty is given no model of a {type(factor).__name__}")
    whiten = np.linalg.inv(np.linalg.cholesky(factor.covariance)).tolist()
    if isinstance(factor, PointPrior):
        return lambda s: _times(whiten, [s[a][0] - mean[0], s[a][1] - mean[1]])
    return lambda s: _times(
        whiten, _log(_between(mean, _between(_ORIGIN if a == b else s[a], s[b])))
    )


def _log_density(factor: Factor) -> Term:
    if isinstance(factor, Mixture):
        options = list(zip(np.log(factor.priors), map(_log_density, factor.factors), strict=True))
        return lambda state: np.logaddexp.reduce([weight + term(state) for weight, term in options])
    errors, peak = _errors(factor), factor.log_normalizer
    if isinstance(factor, Range):  # It keeps this part in its energy.
        peak -= math.log(math.tau) / 2
    return lambda state: peak - math.hypot(*errors(state)) ** 2 / 2


class _Model:
    """Each variable is drawn by one factor, and the other factors are the likelihood.

    That is a prior or odometry where there is one, and otherwise a range's ring.
    """

    def __init__(self, factors: Sequence[Factor]) -> None:
        self.columns: dict[Variable, slice] = {}
        self.periodic: list[int] = []
        self.dim = 0
        self._draws: dict[Variable, Draw] = {}
        self._terms: list[Term] = []
        left = list(factors)
        while drawing := self._next_gaussian(left) or self._next_ring(left):
            left.remove(drawing)
        if missing := {v for factor in left for v in factor.variables} - set(self.columns):
            raise ValueError(f"no prior, odometry or range draws {min(missing)}")
        self._terms += map(_log_density, left)

    def from_cube(self, cube: Array) -> Array:
        uniform, normal, state = cube.tolist(), ndtri(cube).tolist(), State()
        for variable, own in self.columns.items():
            state[variable] = self._draws[variable](state, uniform[own], normal[own])
        return np.array([number for value in state.values() for number in value])

    def log_likelihood(self, point: Array) -> float:
        numbers = point.tolist()
        state: State = {variable: numbers[own] for variable, own in self.columns.items()}
        return sum(term(state) for term in self._terms)

    def _next_gaussian(self, factors: Sequence[Factor]) -> Factor | None:
        for factor in factors:
            *known, new = factor.variables
            alike = all(
                isinstance(one, PosePrior | PointPrior | RelativePose)
                and one.variables == factor.variables
                for one in alternatives(factor)
            )
            if alike and new not in self.columns and self.columns.keys() >= set(known):
                self._add(new, _gaussian_draw(factor))
                return factor
        return None

    def _next_ring(self, factors: Sequence[Factor]) -> Factor | None:
        for factor in factors:
            known = [variable for variable in factor.variables if variable in self.columns]
            if isinstance(factor, Range | Distance) and len(known) == 1:
                (new,) = set(factor.variables) - set(known)
                self.periodic += [self.dim, self.dim + 2] if isinstance(new, Pose) else [self.dim]
                self._add(new, _ring_draw(factor, known[0]))
                self._terms.append(_area(factor))
                return factor
        return None

    def _add(self, variable: Variable, draw: Draw) -> None:
        self.columns[variable] = slice(self.dim, self.dim + variable.dim)
        self._draws[variable], self.dim = draw, self.dim + variable.dim


def nested_samples(
    factors: Sequence[Factor], n: int, rng: np.random.Generator, calls: int = MAX_CALLS
) -> tuple[dict[Variable, Array], bool]:
    """n joint samples, and whether the run converged within that many `calls`."""
    model = _Model(factors)
    sampler = dynesty.NestedSampler(
        model.log_likelihood,
        model.from_cube,
        model.dim,
        nlive=LIVE_POINTS,
        bound="single",
        sample="rwalk",
        periodic=model.periodic or None,
        rstate=rng,
    )
    sampler.run_nested(maxcall=calls, dlogz=0.1, print_progress=False)
    rows = sampler.results.samples_equal(rng)[:n]
    return {v: rows[:, own] for v, own in model.columns.items()}, bool(sampler.ncall < calls)
