"""Algorithm 1 of the paper: a clique's training samples."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from nfisam_ros.core.factors import AmbiguousRange, Factor, Range
from nfisam_ros.core.factors.base import label
from nfisam_ros.core.geometry import Array, Indices
from nfisam_ros.core.paper.plan import ancestral_plan
from nfisam_ros.core.sampling.alone import draw_alone
from nfisam_ros.core.sampling.weights import effective_share, resample
from nfisam_ros.core.variables import Point, Variable
from nfisam_ros.errors import InputError

TRAINING_SAMPLES = 3000  # So many give a mode's weight to within 1%.
# The rows that are drawn to choose those from: at first, and at most.
FORECAST_SAMPLES, MOST_FORECAST_SAMPLES = 16_000, 80_000
MOST_WEIGHTED_SAMPLES = 200_000  # It bounds the time and the memory of a clique with poor weights.
NEAR = 0.5  # The spread of the kept forecasts that is narrow enough.

Plan = list[tuple[Factor, Variable | None]]


@dataclass
class TrainingSamples:
    """Rows of p(O, S, F). A forecast is zero where it equals the real measurement."""

    log_weights: Array
    values: dict[Variable, Array] = field(default_factory=dict)
    centres: dict[Variable, Array] = field(default_factory=dict)  # See `Chart`.
    forecasts: list[Array] = field(default_factory=list)

    def take(self, rows: Indices) -> "TrainingSamples":
        """Some of the rows, with equal weights."""
        return TrainingSamples(
            np.zeros(len(rows)),
            {variable: value[rows] for variable, value in self.values.items()},
            {beacon: centre[rows] for beacon, centre in self.centres.items()},
            [forecast[rows] for forecast in self.forecasts],
        )

    def nearest(self, count: int) -> "TrainingSamples":
        """The rows whose forecasts come closest to the real measurements.

        Choosing rows by O alone leaves p(S, F | O) as it is, and spends the flow where it is used.
        """
        return self.take(np.argsort((np.hstack(self.forecasts) ** 2).sum(1))[:count])


class Message(Protocol):
    """A child's p(S), which is a prior of its parent."""

    separator: tuple[Variable, ...]

    def sample_separator(self, samples: TrainingSamples, rng: np.random.Generator) -> None:
        """Multiply it into the samples: weight the variables that they have, and draw the rest."""


def draw_training_samples(
    messages: Sequence[Message],
    factors: Sequence[Factor],
    duplicate_priors: Sequence[Factor],
    can_draw: Callable[[Factor, Variable], bool],
    rng: np.random.Generator,
) -> TrainingSamples:
    """Ancestral samples from the children's messages and the factors.

    The paper's loop is `_plan`, which orders the factors, and `_draw`, which follows that order.
    A factor whose variables are all drawn gives a forecast, as a variable's second prior does.
    If any of those cannot be forecast, they all weight the rows instead, as a second message does.
    The `duplicate_priors` are priors that the messages hold once too often.
    """
    known = [variable for message in messages for variable in message.separator]
    plan = _plan(known, factors, can_draw)
    forecast_factors = [factor for factor, target in plan if target is None]
    if len(set(known)) < len(known) or not all(map(_has_forecast, forecast_factors)):
        return _weighted(messages, plan, duplicate_priors, rng)
    if not forecast_factors:
        return _draw(messages, plan, TRAINING_SAMPLES, rng)
    samples = _draw(messages, plan, FORECAST_SAMPLES, rng).nearest(TRAINING_SAMPLES)
    # Forecasts are in sigmas. Where few come near the measurements, more rows narrow the choice.
    width = float((np.hstack(samples.forecasts).std(0) / NEAR).prod())
    if width > 1.5:
        n = int(min(width * FORECAST_SAMPLES, MOST_FORECAST_SAMPLES))
        samples = _draw(messages, plan, n, rng).nearest(TRAINING_SAMPLES)
    return samples


def _has_forecast(factor: Factor) -> bool:
    """A flow cannot be conditioned on a forecast with heavy tails, or on one of unknown noise."""
    if isinstance(factor, AmbiguousRange) and factor.outliers:
        return False
    return type(factor).energy is Factor.energy or type(factor).forecast is not Factor.forecast


def _weighted(
    messages: Sequence[Message],
    plan: Plan,
    duplicate_priors: Sequence[Factor],
    rng: np.random.Generator,
) -> TrainingSamples:
    n = 2 * TRAINING_SAMPLES
    while True:
        samples = _draw(messages, plan, n, rng, weigh=True)
        for prior in duplicate_priors:
            samples.log_weights -= prior.log_density(samples.values)
        effective = n * effective_share(samples.log_weights)
        if effective > TRAINING_SAMPLES / 2 or n == MOST_WEIGHTED_SAMPLES:
            return samples.take(resample(samples.log_weights, TRAINING_SAMPLES, rng))
        n = int(min(n * TRAINING_SAMPLES / max(effective, 1.0), MOST_WEIGHTED_SAMPLES))


def _draw(
    messages: Sequence[Message],
    plan: Plan,
    n: int,
    rng: np.random.Generator,
    *,
    weigh: bool = False,
) -> TrainingSamples:
    samples = TrainingSamples(np.zeros(n))
    for message in messages:
        message.sample_separator(samples, rng)
    for factor, target in plan:
        if target is None and weigh:
            samples.log_weights += factor.log_density(samples.values)
        elif target is None:
            samples.forecasts.append(factor.forecast(samples.values, rng))
        elif factor.can_sample(target):
            samples.values[target] = factor.sample(target, samples.values, n, rng)
        else:
            samples.values[target] = draw_alone(factor, target, samples.values, n, rng)
        _note_centre(samples, factor, target)
    return samples


def _note_centre(samples: TrainingSamples, factor: Factor, drawn: Variable | None) -> None:
    """A beacon's polar coordinates are about the place from which it was last heard."""
    beacon = factor.beacon if isinstance(factor, Range) else drawn
    if isinstance(beacon, Point) and factor.variables[1:] and (drawn or beacon in samples.centres):
        other = next(variable for variable in factor.variables if variable != beacon)
        samples.centres[beacon] = samples.values[other][:, :2]


def _plan(
    known: Sequence[Variable],
    factors: Sequence[Factor],
    can_draw: Callable[[Factor, Variable], bool],
) -> Plan:
    """Each factor in its turn, with the variable that it draws, or None for a forecast."""
    drawn = ancestral_plan(set(known), factors, can_draw)
    have, used = {*known, *(variable for _, variable in drawn)}, [factor for factor, _ in drawn]
    rest = list(factors)
    for factor in used:
        rest.remove(factor)
    for factor in rest:
        if missing := [variable for variable in factor.variables if variable not in have]:
            raise InputError(
                f"paper mode cannot draw {missing[0]} for {label(factor)}; use auto mode"
            )
    return [*drawn, *((factor, None) for factor in rest)]
