"""Decided mixtures are tested again, since later factors may show the decision to be wrong."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from nfisam_ros.core.auto.linearized import LinearizedGraph
from nfisam_ros.core.factors import Factor
from nfisam_ros.core.factors.base import Replacements
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.sampling.terms import GAUSSIAN, noise_of

_REFUTED = 30.0  # Squared sigmas against all other factors. Chance gives three rows that 1 in 10^6.
_STRAINED = 0.5  # Squared sigmas at the estimate, below which a factor is not looked at.
_LOOKED_AT = 64  # Of the most strained factors.


@dataclass
class _Trial:
    mixture: Factor
    limit: float


class Decisions:
    """The latest decisions, and the part that stands for each mixture."""

    def __init__(self, linearized: LinearizedGraph) -> None:
        self._linearized = linearized
        self.latest: deque[tuple[Factor, Array]] = deque(maxlen=1000)
        self._trials: dict[Factor, _Trial] = {}
        self._limits: dict[Factor, float] = {}  # Of mixtures that have been reopened.
        self._next_step = 0

    def record(self, mixture: Factor, chances: Array, chosen: Factor) -> None:
        """A heavy-tailed part needs no test: its loss down-weights it if it is wrong."""
        self.latest.append((mixture, chances))
        if not chosen.components() and noise_of(chosen) == GAUSSIAN:
            self._trials[chosen] = _Trial(mixture, self._limits.pop(mixture, _REFUTED))

    def exchange(self, replacements: Replacements) -> None:
        """Follow factors that have been given another noise."""
        self._trials = {replacements.get(f, f): trial for f, trial in self._trials.items()}

    def is_due(self) -> bool:
        """Trials grow rarer with the graph, so that their mean cost does not grow."""
        if not self._trials or self._linearized.step < self._next_step:
            return False
        self._next_step = self._linearized.step + 1 + len(self._linearized.poses) // 8
        return True

    def take_refuted(self) -> Factor | None:
        """Take out the decided mixture that the other factors contradict most, if it is refuted."""
        smoother = self._linearized.smoother
        self._trials = {f: trial for f, trial in self._trials.items() if f in smoother}
        misfits = {factor: self._misfit(factor) for factor in self._strained()}
        refuted = [f for f, misfit in misfits.items() if misfit > self._trials[f].limit]
        if not refuted:
            return None
        worst = max(refuted, key=misfits.__getitem__)
        mixture = self._trials.pop(worst).mixture
        # A reading that no part explains would otherwise be tried again and again.
        self._limits[mixture] = 2 * misfits[worst]
        self.latest = deque((d for d in self.latest if d[0] is not mixture), self.latest.maxlen)
        smoother.update([], [worst])
        smoother.converge()
        return mixture

    def _strained(self) -> list[Factor]:
        errors = self._linearized.smoother.errors(self._trials)
        squares = {factor: float(own @ own) for factor, own in errors.items()}
        strained = [factor for factor, square in squares.items() if square > _STRAINED]
        return sorted(strained, key=squares.__getitem__)[-_LOOKED_AT:]

    def _misfit(self, factor: Factor) -> float:
        """Its squared error against what all other factors predict."""
        errors, covariance = self._linearized.smoother.posterior_errors([factor])
        checked, axes = np.linalg.eigh(np.eye(len(errors)) - covariance)
        # Where no other factor observes its variables, it cannot be tested or taken out.
        return float(((errors @ axes) ** 2 / checked).sum()) if checked.min() > 1e-6 else 0.0
