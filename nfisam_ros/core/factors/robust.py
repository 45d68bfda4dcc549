"""A robust loss on any factor. The losses are GTSAM's, on the length of the whitened errors."""

import math
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from nfisam_ros.core.factors.base import Factor, Ring, Values, label
from nfisam_ros.core.factors.mixture import Mixture
from nfisam_ros.core.factors.noise import REACH
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.reprs import call_text
from nfisam_ros.core.variables import Variable
from nfisam_ros.errors import InputError


@dataclass(frozen=True)
class Huber:
    """r² / 2 up to `k` sigmas, and linear beyond."""

    k: float = 1.345

    def loss(self, r: Array) -> Array:
        return np.where(r < self.k, r**2 / 2, self.k * (r - self.k / 2))

    def weight(self, r: Array) -> Array:
        """The loss's slope over r."""
        return self.k / np.maximum(r, self.k)


@dataclass(frozen=True)
class Cauchy:
    """k² / 2 * log(1 + r² / k²), so that an error far beyond `k` sigmas hardly pulls."""

    k: float = 2.385

    def loss(self, r: Array) -> Array:
        return self.k**2 / 2 * np.log1p((r / self.k) ** 2)

    def weight(self, r: Array) -> Array:
        """The loss's slope over r."""
        return 1 / (1 + (r / self.k) ** 2)


def core_of(factor: Factor) -> Factor:
    """Without a loss that it has been given."""
    return factor.factor if isinstance(factor, Robust) else factor


def robust(factor: Factor, loss: Huber | Cauchy) -> Factor:
    """The same measurement with this loss in place of its own. In a mixture, each part gets it."""
    if not isinstance(factor, Factor) or not isinstance(loss, Huber | Cauchy):
        raise InputError("robust takes a factor and a loss, as in robust(factor, Cauchy())")
    if not 0 < loss.k < math.inf:
        raise InputError(f"the loss on {label(factor)} has k = {loss.k}; give a positive number")
    if parts := factor.components():
        return Mixture([robust(part, loss) for _, part in parts], [weight for weight, _ in parts])
    return Robust(core_of(factor), loss)


class Robust(Factor):
    """Its density has the same peak as the `factor`'s."""

    def __init__(self, factor: Factor, loss: Huber | Cauchy) -> None:
        self.factor, self.loss, self.length = factor, loss, factor.length
        self.variables, self.parameters = factor.variables, factor.parameters
        least = factor.energy(factor.parameters[None], np.zeros((1, factor.row_count())))
        self.log_normalizer = factor.log_normalizer - float(least[0])

    def __repr__(self) -> str:
        return call_text("robust", self.factor, self.loss)

    def errors(self, parameters: Array, values: Array) -> Array:  # type: ignore[override]
        return self.factor.errors(parameters, values)

    def linearize(self, parameters: Array, values: Array) -> tuple[Array, Array]:  # type: ignore[override]
        return self.factor.linearize(parameters, values)

    def energy(self, parameters: Array, errors: Array) -> Array:  # type: ignore[override]
        return self.loss.loss(np.linalg.norm(errors, axis=1))

    def weights(self, parameters: Array, errors: Array) -> Array:  # type: ignore[override]
        return self.loss.weight(np.linalg.norm(errors, axis=1))[:, None] * np.ones_like(errors)

    def row_count(self) -> int:
        return self.factor.row_count()

    def is_relative(self) -> bool:
        return self.factor.is_relative()

    def has_ring(self) -> bool:
        return self.factor.has_ring()

    def ring(self, target: Variable, values: Values) -> Ring | None:
        return self.factor.ring(target, values)

    def can_sample(self, target: Variable) -> bool:
        return self.factor.can_sample(target)

    def sample(self, target: Variable, values: Values, n: int, rng: np.random.Generator) -> Array:
        return self.factor.sample(target, values, n, rng)

    def propose(
        self, target: Variable, values: Values, n: int, rng: np.random.Generator, reach: float
    ) -> tuple[Array, Array] | None:
        """The factor's own draws, weighted. The moves that follow fill the tails."""
        if (offer := self.factor.propose(target, values, n, rng, reach)) is None:
            return None
        drawn = {**values, target: offer[0]}
        return offer[0], offer[1] + self.log_density(drawn) - self.factor.log_density(drawn)

    def reach(self, target: Variable) -> float | None:
        return REACH * self.length if self.has_ring() else self.factor.reach(target)

    def renamed(self, old: Variable, new: Variable) -> Factor:
        return Robust(self.factor.renamed(old, new), self.loss)

    def batch_key(self) -> Hashable:
        return self.loss, self.factor.batch_key()
