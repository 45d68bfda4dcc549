"""Algorithm 2 of the paper: the samplers of a clique, made of one flow."""

from collections.abc import Sequence

import numpy as np

from nfisam_ros.core.factors import Factor, Values
from nfisam_ros.core.flow.flow import Flow, Kind
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.paper.agreement import divergence, log_density
from nfisam_ros.core.paper.chart import Chart
from nfisam_ros.core.paper.training import TRAINING_SAMPLES, TrainingSamples
from nfisam_ros.core.tree import Draw
from nfisam_ros.core.variables import Variable

TRAINING_STEPS = 60  # Few, because training starts from the closed form.
_CHECK_SAMPLES = 500  # Draws from which a flow's gap is estimated.


class CliqueSampler:
    """One flow, trained on the samples in the order (O, S, F) and then fixed at O = o.

    `sample` draws p(F | S), and `sample_separator` draws p(S).
    """

    def __init__(
        self,
        samples: TrainingSamples,
        separator: Sequence[Variable],
        frontals: Sequence[Variable],
        rng: np.random.Generator,
        borrowed_priors: frozenset[Factor] = frozenset(),
        pointlike: frozenset[Variable] = frozenset(),
        *,
        train: bool = True,
    ) -> None:
        self.pointlike = pointlike  # Beacons that have been nearly points.
        self.separator, self.frontals = tuple(separator), tuple(frontals)
        self.borrowed_priors = borrowed_priors  # Of cliques above. Its message holds them already.
        self._chart = Chart([*separator, *frontals], samples.values, samples.centres, pointlike)
        self._observed = sum(forecast.shape[1] for forecast in samples.forecasts)
        # The rows of the map for O are never evaluated, so they need no splines.
        kinds: list[Kind] = ["affine"] * self._observed
        columns = np.hstack([*samples.forecasts, *self._chart.encode(samples.values)])
        self.flow = Flow.fit(columns, kinds + self._chart.kinds, rng, steps=TRAINING_STEPS * train)
        self.gap = 0.0  # Nats between the flow and the density that it stands for, once checked.
        self._reordered: dict[tuple[Variable, ...], CliqueSampler] = {}

    def sample(self, draw: Draw) -> None:
        """Rows of p(F | S)."""
        draw.values.update(self._frontals(draw.values, draw.n, draw.rng)[0])

    def log_density(self, draw: Draw) -> Array:
        """log p(F | S)."""
        joint = self._log_density(draw.values, draw.n, None)
        return joint - self._log_density(draw.values, draw.n, len(self.separator))

    def check(
        self,
        messages: Sequence["CliqueSampler"],
        factors: Sequence[Factor],
        duplicate_priors: Sequence[Factor],
        rng: np.random.Generator,
    ) -> None:
        """Set `gap`, from the product of the messages and the factors that it was trained on."""
        n = _CHECK_SAMPLES
        columns = self.flow.sample(n, rng, self._measured(n))
        values = self._chart.decode(columns[:, self._observed :])
        with np.errstate(all="ignore"):
            log_weights = log_density(factors, values) - log_density(duplicate_priors, values)
            log_weights = log_weights - self._log_density(values, n, None)
            for message in messages:
                log_weights += message._log_density(values, n, len(message.separator))
        self.gap = divergence(log_weights)

    def refitted(self, values: Values, rng: np.random.Generator, *, train: bool) -> "CliqueSampler":
        """The same p(F | S), fitted to rows of the whole posterior. Its p(S) is no message."""
        own = {variable: values[variable] for variable in (*self.separator, *self.frontals)}
        n = len(own[self.frontals[0]])
        samples = TrainingSamples(np.zeros(n), own, self._chart.centres(own))
        return CliqueSampler(
            samples, self.separator, self.frontals, rng, pointlike=self.pointlike, train=train
        )

    def sample_separator(self, samples: TrainingSamples, rng: np.random.Generator) -> None:
        """Multiply p(S) into a parent's samples: weight the variables they have, draw the rest."""
        n = len(samples.log_weights)
        shared = tuple(v for v in self.separator if v in samples.values)
        if not shared:
            stop = self._observed + sum(variable.dim for variable in self.separator)
            columns = self.flow.sample(n, rng, self._measured(n), stop)
            values = self._chart.decode(columns[:, self._observed :])
            samples.values.update(values)
            samples.centres.update(self._chart.centres(values))
            return
        if shared not in self._reordered:  # A triangular flow is conditioned on its first columns.
            own = TrainingSamples(np.zeros(TRAINING_SAMPLES))
            self.sample_separator(own, rng)
            rest = [variable for variable in self.separator if variable not in shared]
            self._reordered[shared] = CliqueSampler(own, shared, rest, rng)
        sampler = self._reordered[shared]
        samples.log_weights += sampler._log_density(samples.values, n, len(shared))
        if sampler.frontals:
            drawn, centres = sampler._frontals(samples.values, n, rng)
            samples.values.update(drawn)
            samples.centres.update(centres)

    def _measured(self, n: int) -> Array:
        """O = o for n rows. It is zero, since forecasts are differences from the measurements."""
        return np.zeros((n, self._observed))

    def _frontals(self, values: Values, n: int, rng: np.random.Generator) -> tuple[Values, Values]:
        """Draws of the frontals, and the centres of those that have one."""
        separator = self._chart.encode(values, len(self.separator))
        columns = self.flow.sample(n, rng, np.hstack([self._measured(n), *separator]))
        drawn = self._chart.decode(columns[:, self._observed :])
        centres = self._chart.centres(drawn)
        return {v: drawn[v] for v in self.frontals}, {
            v: c for v, c in centres.items() if v in self.frontals
        }

    def _log_density(self, values: Values, n: int, count: int | None) -> Array:
        """Of the first `count` variables, in their own coordinates."""
        columns = self._chart.encode(values, count)
        joined = np.hstack([self._measured(n), *columns])
        return self.flow.log_density(joined, self._observed) - self._chart.log_volume(columns)
