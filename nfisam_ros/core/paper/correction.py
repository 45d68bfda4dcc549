"""The check of a small graph's flows against its raw factors, and their correction."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from nfisam_ros.core.factors import Factor, Values
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.paper.agreement import excess, least_alike, log_density, misfits
from nfisam_ros.core.paper.clique import CliqueSampler
from nfisam_ros.core.paper.particles import ParticleSampler
from nfisam_ros.core.sampling.refine import refine_samples
from nfisam_ros.core.sampling.terms import CUSTOM, noise_of
from nfisam_ros.core.sampling.weights import effective_share, resample
from nfisam_ros.core.tree import Draw
from nfisam_ros.core.variables import Variable

# Bounds on the time of tempering. The moves also need five particles for each coordinate.
MOST_FACTORS, MOST_COORDINATES = 128, 200
_SAMPLES = 2000  # Of the corrected posterior.
_TRUSTED = 0.25  # The effective share at which importance weights correct the flows' draws.
_SWEEPS = 2  # Of the moves that part the copies which resampling makes.
# Accuracies of the two-sample test: up to which no more work is done, and from which it warns.
_ALIKE, _APART = 0.6, 0.7
_MOST_EXCESS = 1.0  # Nats for each coordinate. So much do errors of 1.7 times their sigma cost.
_CHECK, _REFINED, _RETRAIN, _UNREFINED = range(4)  # Random streams.


def can_correct(factors: Sequence[Factor]) -> bool:
    """Whether a graph is small enough."""
    if not 0 < len(factors) <= MOST_FACTORS:
        return False
    return sum(v.dim for v in {v for f in factors for v in f.variables}) <= MOST_COORDINATES


class Correction:
    """Samples that follow the raw factors: the flows' draws with weights, or else particles.

    The `flows` are the tree's, parents first, and stay as they are. `warnings` says what failed.
    """

    def __init__(
        self, factors: Sequence[Factor], flows: Sequence[CliqueSampler], seed: Sequence[int]
    ) -> None:
        self._factors, self._flows, self._seed = factors, flows, seed
        self.warnings: list[str] = []
        self._particles: tuple[ParticleSampler, Array] | None = None
        rng = self._rng(_CHECK)
        draw = _draw(flows, _SAMPLES, rng)
        self._drawn = draw.values
        if not self._weights_suffice(draw):
            self._particles = self._tempered(rng)
        self.rows = self.refined(_SAMPLES)
        best = log_density(factors, self.rows).max()
        if not np.spacing(abs(best)) < 1:
            raise FloatingPointError("the factors' energy is too large to compare samples by")
        if np.median(log_density(factors, draw.values)) > best:
            raise RuntimeError("tempering missed the mode that the flows found")

    def refined(self, n: int) -> dict[Variable, Array]:
        """n joint samples of the posterior."""
        rng = self._rng(_REFINED)
        if self._particles:
            sampler, states = self._particles
            return sampler.values(sampler.moved(states, n, rng))
        draw = _draw(self._flows, 2 * max(n, _SAMPLES // 2), rng)
        chosen = rng.permutation(resample(self._log_weights(draw), n, rng))
        values = {variable: rows[chosen] for variable, rows in draw.values.items()}
        refine_samples(values, self._factors, rng, _SWEEPS, jumps=True)
        return values

    def unrefined(self, n: int) -> tuple[dict[Variable, Array], list[str]]:
        """n draws of flows that agree with the posterior, or else what is wrong with them."""
        flows, warnings = self._agreeing
        return _draw(flows, n, self._rng(_UNREFINED)).values, warnings

    @cached_property
    def _agreeing(self) -> tuple[Sequence[CliqueSampler], list[str]]:
        """The tree's flows, or else those fitted to the rows: in closed form, and then trained."""
        rng, flows = self._rng(_RETRAIN), self._flows
        accuracy, variable, nats = self._compare(self._drawn)
        for train in (False, True):
            if accuracy <= _ALIKE and nats <= _MOST_EXCESS:
                break
            flows = [flow.refitted(self.rows, rng, train=train) for flow in self._flows]
            accuracy, variable, nats = self._compare(_draw(flows, _SAMPLES, rng).values)
        if accuracy <= _APART and nats <= _MOST_EXCESS:
            return flows, []
        fault = f"misplace {variable}" if accuracy > _APART else "do not fit the raw factors"
        return flows, [f"the flows' own draws {fault}, even after more training; refine them"]

    def _compare(self, values: Values) -> tuple[float, Variable, float]:
        return *least_alike(self.rows, values), excess(self._factors, values, self.rows)

    def _weights_suffice(self, draw: Draw) -> bool:
        """Even weights cannot show a mode that the flows have lost.

        A factor with several modes of its own can hide one, and a misfit is the sign of one.
        """
        if any(factor.components() or noise_of(factor) == CUSTOM for factor in self._factors):
            return False
        even = effective_share(self._log_weights(draw)) >= _TRUSTED
        return even and not misfits(self._factors, draw.values)

    def _log_weights(self, draw: Draw) -> Array:
        with np.errstate(all="ignore"):
            own = sum(flow.log_density(draw) for flow in self._flows)
            log_weights = log_density(self._factors, draw.values) - own
        return np.where(np.isfinite(log_weights), log_weights, -np.inf)

    def _tempered(self, rng: np.random.Generator) -> tuple[ParticleSampler, Array]:
        """Two independent runs, which must agree. If they do not, two that are twice as large."""
        sampler = ParticleSampler(self._factors, self._drawn, rng)
        for n in (_SAMPLES // 2, _SAMPLES):
            runs = [sampler.run(n) for _ in range(2)]
            accuracy, variable = least_alike(*map(sampler.values, runs))
            if accuracy <= _ALIKE:
                break
        else:
            self.warnings.append(
                f"the posterior of {variable} may be wrong, since two runs of tempering disagree "
                "on it; compare with auto mode"
            )
        return sampler, np.vstack(runs)

    def _rng(self, stream: int) -> np.random.Generator:
        return np.random.default_rng([*self._seed, stream])


def _draw(flows: Sequence[CliqueSampler], n: int, rng: np.random.Generator) -> Draw:
    draw = Draw(n, rng)
    for flow in flows:
        flow.sample(draw)
    return draw
