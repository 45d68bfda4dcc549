"""A calibration term is a random walk, whose rate the data choose. A rate of zero is preferred."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from nfisam_ros.core.batch.graph import log_odds
from nfisam_ros.core.factors import Factor
from nfisam_ros.core.factors.walk import EPOCH, Walk
from nfisam_ros.core.hypotheses.base import Hypothesis, Incumbent
from nfisam_ros.core.variables import Pose, Variable, Vector

_RATES = 0.03, 0.1, 0.3, 1.0, 3.0  # Sigmas of one epoch's change, in the term's `drift_unit`.
_RARE = 5.0  # Nats against any drift.
_CHANGE, _SETTLED = 3.0, 1.0  # The factor between rates, and the nats against changing one.
_KNOTS = 16  # Of the test to first order.


@dataclass(frozen=True)
class Drift(Hypothesis):
    """With `ends`, the steps at which its past epochs end, the vector begins to drift."""

    vector: Vector = Vector("")
    sigma: float = 0.0
    ends: Sequence[int] = ()


def drifts(present: Incumbent, sigmas: Mapping[Vector, float]) -> Iterator[Drift]:
    """For each term that may drift, the likeliest other rate than its present one."""
    for vector in present.solution.graph.variables if present.sightings else ():
        if isinstance(vector, Vector) and vector.drift_unit and not vector.is_past:
            yield from (
                _other_rates(present, vector, sigmas[vector])
                if vector in sigmas
                else _onset(present, vector)
            )


def in_epochs(
    factors: Iterable[Factor], vector: Vector, ends: Sequence[int], numbers: Mapping[Pose, int]
) -> dict[Factor, Factor]:
    """Each of the vector's factors on its own epoch's. Those with no pose go on the first."""
    replacements = {}
    for factor in (factor for factor in factors if vector in factor.variables):
        step = numbers.get(factor.variables[0], 0) if factor.is_real else 0  # type: ignore[call-overload]
        if (epoch := int(np.searchsorted(ends, step))) < len(ends):
            replacements[factor] = factor.renamed(vector, vector.until(ends[epoch]))
    return replacements


def walks(vector: Vector, ends: Sequence[int], sigma: float) -> list[Factor]:
    """Those that chain the epochs to the present."""
    return [Walk(*pair, sigma) for pair in pairwise([*map(vector.until, ends), vector])]


def _onset(present: Incumbent, vector: Vector) -> Iterator[Drift]:
    solution, graph = present.solution, present.solution.graph
    rows = np.concatenate([own.rows for own in present.sightings.values()])
    numbers = np.concatenate([own.numbers for own in present.sightings.values()])
    column, span = graph.columns[vector][vector.drifting], np.ptp(numbers)
    alone = np.eye(graph.size, 1, -column)
    if span < 4 * EPOCH or solution.hessian.solve(alone)[column, 0] < 1e-12:  # It is fixed.
        return
    knots = np.linspace(numbers.min(), numbers.max(), _KNOTS + 1)[1:-1]
    effects = np.zeros((len(solution.errors), len(knots)))
    effects[rows] = (solution.jacobian @ alone)[rows] * (numbers[:, None] < knots)
    score, unit = solution.score(effects), np.eye(len(knots)) * span / _KNOTS / EPOCH
    odds, sigma = max(
        (log_odds(score, (s := rate * vector.drift_unit) ** 2 * unit), s) for rate in _RATES
    )
    if odds > _RARE:
        ends = range(int(numbers.min()) + EPOCH, int(numbers.max()), EPOCH)
        start: dict[Variable, np.ndarray] = {
            vector.until(end): solution.values[vector] for end in ends
        }
        replacements = in_epochs(graph.factors, vector, ends, present.numbers)
        older = [vector.until(ends[0]) if v == vector else v for v in graph.prior.variables]
        prior = graph.prior._replace(variables=older)
        found = present.solved(replacements, start, 3.0, walks(vector, ends, sigma), prior)
        odds = found.log_evidence - solution.log_evidence - _RARE
        yield Drift(odds, found, vector=vector, sigma=sigma, ends=ends)


def _other_rates(present: Incumbent, vector: Vector, sigma: float) -> Iterator[Drift]:
    own = [f for f in present.solution.graph.factors if isinstance(f, Walk)]
    own = [walk for walk in own if isinstance(walk.variables[0], type(vector))]
    for other in (sigma / _CHANGE, sigma * _CHANGE) if own else ():
        if _RATES[0] / 2 < other / vector.drift_unit < 2 * _RATES[-1]:
            replacements = {walk: Walk(*walk.variables, other) for walk in own}  # type: ignore[arg-type,call-arg]
            found = present.solved(replacements)
            odds = found.log_evidence - present.solution.log_evidence - _SETTLED
            yield Drift(odds, found, replacements, vector=vector, sigma=other)
