"""Algorithms 1 and 2 of the paper: a clique's training samples, and the samplers made of them."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from nfisam_ros.core.factors import Factor, Range, Values
from nfisam_ros.core.flow.flow import Flow, Kind
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.paper.chart import Chart
from nfisam_ros.core.variables import Variable
from nfisam_ros.errors import InputError

TRAINING_ROWS = 3000
FORECAST_ROWS, MOST_FORECAST_ROWS = 16_000, 80_000
TRAINING_STEPS = 60
NEAR = 0.5  # The spread of the kept forecasts that is narrow enough.

Plan = list[tuple[Factor, Variable | None]]


@dataclass
class TrainingSamples:
    """Rows of p(O, S, F). A forecast is zero where it equals the real measurement."""

    values: dict[Variable, Array] = field(default_factory=dict)
    centres: dict[Variable, Array] = field(default_factory=dict)  # See `Chart`.
    forecasts: list[Array] = field(default_factory=list)

    def nearest(self, count: int) -> "TrainingSamples":
        """The rows whose forecasts come closest to the real measurements.

        Choosing rows by O alone leaves p(S, F | O) as it is, and spends the flow where it is used.
        """
        if not self.forecasts:
            return self
        rows = np.argsort((np.hstack(self.forecasts) ** 2).sum(1))[:count]
        return TrainingSamples(
            {variable: value[rows] for variable, value in self.values.items()},
            {beacon: centre[rows] for beacon, centre in self.centres.items()},
            [forecast[rows] for forecast in self.forecasts],
        )


class CliqueSampler:
    """Algorithm 2: one flow in the order (O, S, F), with O fixed at the measured values."""

    def __init__(
        self,
        samples: TrainingSamples,
        separator: Sequence[Variable],
        frontals: Sequence[Variable],
        rng: np.random.Generator,
    ) -> None:
        self.separator, self.frontals = tuple(separator), tuple(frontals)
        self._chart = Chart([*separator, *frontals], samples.values, samples.centres)
        self._observed = sum(forecast.shape[1] for forecast in samples.forecasts)
        # The rows of the map for O are never evaluated, so they need no splines.
        kinds: list[Kind] = ["affine"] * self._observed
        columns = np.hstack([*samples.forecasts, *self._chart.encode(samples.values)])
        self.flow = Flow.fit(columns, kinds + self._chart.kinds, rng, steps=TRAINING_STEPS)

    def sample_separator(self, n: int, rng: np.random.Generator) -> TrainingSamples:
        """Rows of p(S), the parent's prior."""
        stop = self._observed + sum(variable.dim for variable in self.separator)
        columns = self.flow.sample(n, rng, np.zeros((n, self._observed)), stop)
        values = self._chart.decode(columns[:, self._observed :])
        return TrainingSamples(values, self._chart.centres(values))

    def sample_frontals(
        self, values: Values, n: int, rng: np.random.Generator
    ) -> dict[Variable, Array]:
        """Rows of p(F | S), given n rows of the separator."""
        separator = self._chart.encode(values, len(self.separator))
        columns = self.flow.sample(n, rng, np.hstack([np.zeros((n, self._observed)), *separator]))
        drawn = self._chart.decode(columns[:, self._observed :])
        return {variable: drawn[variable] for variable in self.frontals}


def draw_training_samples(
    message: CliqueSampler | None,
    factors: Sequence[Factor],
    draws: Callable[[Factor, Variable], bool],
    rng: np.random.Generator,
) -> TrainingSamples:
    """Algorithm 1: ancestral samples from the child's message and the factors, priors first.

    A factor whose variables are all drawn gives a forecast, as a variable's second prior does.
    """
    plan = _plan(() if message is None else message.separator, factors, draws)
    if all(target is not None for _, target in plan):
        return _draw(message, plan, TRAINING_ROWS, rng)
    samples = _draw(message, plan, FORECAST_ROWS, rng).nearest(TRAINING_ROWS)
    # Forecasts are in sigmas. Where few come near the measurements, more rows narrow the choice.
    width = float((np.hstack(samples.forecasts).std(0) / NEAR).prod())
    if width > 1.5:
        n = int(min(width * FORECAST_ROWS, MOST_FORECAST_ROWS))
        samples = _draw(message, plan, n, rng).nearest(TRAINING_ROWS)
    return samples


def _draw(
    message: CliqueSampler | None, plan: Plan, n: int, rng: np.random.Generator
) -> TrainingSamples:
    samples = TrainingSamples() if message is None else message.sample_separator(n, rng)
    for factor, target in plan:
        if target is None:
            samples.forecasts.append(factor.forecast(samples.values, rng))
        else:
            samples.values[target] = factor.sample(target, samples.values, n, rng)
        if isinstance(factor, Range) and (target is not None or factor.beacon in samples.centres):
            samples.centres[factor.beacon] = samples.values[factor.pose][:, :2]
    return samples


def _plan(
    known: Sequence[Variable], factors: Sequence[Factor], draws: Callable[[Factor, Variable], bool]
) -> Plan:
    """Each factor in its turn, with the variable that it draws, or None for a forecast."""
    drawn, queue = set(known), deque(sorted(factors, key=lambda f: len(f.variables) > 1))
    plan: Plan = []
    waited = 0
    while queue:
        factor = queue.popleft()
        missing = [variable for variable in factor.variables if variable not in drawn]
        if not missing or (len(missing) == 1 and draws(factor, missing[0])):
            plan.append((factor, missing[0] if missing else None))
            drawn.update(missing)
            waited = 0
        elif waited > len(queue):
            raise InputError(f"paper mode has nothing to draw {missing[0]} from; use auto mode")
        else:
            queue.append(factor)
            waited += 1
    return plan
