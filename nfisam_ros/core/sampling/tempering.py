"""Sequential Monte Carlo: bring factors into a population of states without losing its modes.

A factor's noise is inflated by its prediction's variance, and shrinks. Its parts stay normalised
meanwhile, so a narrow one keeps its weight beside a wide one, which a power of the density would
not do. Only an energy of unknown shape is tempered by a power.
"""

from collections.abc import Collection

import numpy as np

from nfisam_ros.core.factors import Factor
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.sampling.moves import Mover
from nfisam_ros.core.sampling.problem import Problem
from nfisam_ros.core.sampling.terms import Errors, Heat
from nfisam_ros.core.sampling.weights import effective_share, resample

_SURVIVING = 0.6  # The effective share of the states that each stage keeps.
# Bounds on the time: stages, and the states by which each next one is chosen.
_MOST_STAGES, _CHOOSERS = 120, 400
_STRIDE = 2.0  # The most by which a stage narrows a factor that may have a hidden mode.
_WIDEST = 1e4  # Times the prediction's variance. Beyond this, a factor is as good as absent.


class _Schedule:
    """The heats between none of the new factors, at an infinite width, and all, at zero."""

    def __init__(self, problem: Problem, states: Array, new: Collection[Factor]) -> None:
        terms, errors = problem.terms, problem.errors(states[:512])
        self._terms, self._new = terms, np.array([factor in new for factor in problem.factors])
        squares = np.quantile(np.nan_to_num(errors.errors**2), 0.7, 0)
        self._row_variances = squares * self._new[terms.owners[terms.row_parts]]
        self._energy_spreads = np.zeros(len(self._new))
        for i in np.flatnonzero(self._new & terms.custom):
            alone = terms.heat(powers=np.arange(len(self._new)) == i)
            energies = terms.sums(errors, alone).energies
            finite = energies[np.isfinite(energies)]
            self._energy_spreads[i] = (
                2 * (np.quantile(finite, 0.7) - finite.min()) if len(finite) else 0.0
            )
        mixtures = np.diff(terms.table.first_member) > 1
        self._hidden = bool((self._new & (mixtures | terms.custom)).any())
        self._narrowest = 0.2 / max(self._row_variances.max(), self._energy_spreads.max(), 1.0)

    def heat(self, width: float) -> Heat:
        if width == np.inf:
            return self._terms.heat(powers=~self._new)
        return self._terms.heat(width * self._row_variances, 1 / (1 + width * self._energy_spreads))

    def log_weights(self, errors: Errors, before: float, after: float) -> Array:
        old, new = (self._terms.sums(errors, self.heat(w)).energies for w in (before, after))
        with np.errstate(invalid="ignore"):
            return old - new

    def next_width(self, errors: Errors, width: float) -> float:
        """The narrowest that enough states survive."""
        before = self._terms.sums(errors, self.heat(width)).energies

        def survive(width: float) -> bool:
            with np.errstate(invalid="ignore"):
                log_weights = before - self._terms.sums(errors, self.heat(width)).energies
            return effective_share(log_weights) > _SURVIVING

        # A narrow mode that no state has found yet leaves the weights even, so go slowly.
        low, high = min(width, _STRIDE) / _STRIDE if self._hidden else 0.0, min(width, _WIDEST)
        low = low if low > self._narrowest else 0.0
        if high <= self._narrowest or survive(low):
            return low
        low = max(low, self._narrowest)
        for _ in range(7):
            width = float(np.sqrt(low * high))
            low, high = (low, width) if survive(width) else (width, high)
        return width


def temper(
    problem: Problem,
    states: Array,
    new: Collection[Factor],
    mover: Mover,
    rng: np.random.Generator,
    sweeps: int,
) -> Array:
    """From states that follow all but the `new` factors, as many that follow them all."""
    schedule, width = _Schedule(problem, states, new), np.inf
    for stage in range(_MOST_STAGES):
        before = width
        # Some of the states are enough to choose the next width.
        some = problem.errors(states[:: len(states) // _CHOOSERS + 1])
        width = schedule.next_width(some, before) if stage < _MOST_STAGES - 1 else 0.0
        log_weights = schedule.log_weights(problem.errors(states), before, width)
        states = states[resample(log_weights, len(states), rng)]
        mover.sweep(states, schedule.heat(width), sweeps)
        if not width:
            break
    return states
