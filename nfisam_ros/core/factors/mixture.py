"""One of several measurements holds, and it is unknown which."""

import math
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, cast

import numpy as np

from nfisam_ros.core.factors.base import Factor, Values, parts
from nfisam_ros.core.factors.ranges import AmbiguousRange
from nfisam_ros.core.geometry import Array, Indices
from nfisam_ros.core.reprs import call_text
from nfisam_ros.core.variables import Variable
from nfisam_ros.errors import InputError


class Mixture(Factor):
    """The sum of some factors' densities, with prior `weights` that default to equal.

    The factors may be of any kinds and on any variables. Each density counts with its
    `log_normalizer`. Its errors are those of all the factors, side by side.
    """

    def __init__(self, factors: Sequence[Factor], weights: Sequence[float] | None = None) -> None:
        self.factors = tuple(factors)
        weights = [1.0] * len(self.factors) if weights is None else list(weights)
        if not self.factors or not all(isinstance(factor, Factor) for factor in self.factors):
            raise InputError("a mixture needs a list of one factor or more")
        self.variables = tuple(dict.fromkeys(v for f in self.factors for v in f.variables))
        total = math.fsum(weights) if all(map(math.isfinite, weights)) else 0.0
        if len(weights) != len(self.factors) or min(weights) < 0 or total <= 0:
            names = " ".join(self.variables)
            raise InputError(f"the mixture on {names} needs a positive weight for each factor")
        self.priors = self.parameters = self.measurement = np.array(weights, float) / total
        self.length = min(factor.length for factor in self.factors)
        ends = np.cumsum([variable.dim for variable in self.variables])
        spans = {
            v: np.arange(end - v.dim, end) for v, end in zip(self.variables, ends, strict=True)
        }
        self._columns = [np.concatenate([spans[v] for v in f.variables]) for f in self.factors]

    def __repr__(self) -> str:
        return call_text(type(self).__name__, self.factors, weights=self.priors)

    def errors(self, parameters: Array, values: Array) -> Array:  # type: ignore[override]
        return np.hstack([f.errors(p, values[:, at]) for f, p, at in self._each(len(values))])

    def linearize(self, parameters: Array, values: Array) -> tuple[Array, Array]:  # type: ignore[override]
        errors, jacobians = [], []
        for factor, own, columns in self._each(len(values)):
            error, slopes = factor.linearize(own, values[:, columns])
            errors.append(error)
            jacobians.append(np.zeros((*error.shape, values.shape[1])))
            jacobians[-1][..., columns] = slopes
        return np.hstack(errors), np.concatenate(jacobians, 1)

    def energy(self, parameters: Array, errors: Array) -> Array:  # type: ignore[override]
        return -np.logaddexp.reduce(self._log_densities(errors), axis=1)

    def weights(self, parameters: Array, errors: Array) -> Array:  # type: ignore[override]
        return self.least_squares(parameters, errors)[0]

    def least_squares(self, parameters: Array, errors: Array) -> tuple[Array, Array]:
        found = [factor.least_squares(own, error) for factor, own, error in self._split(errors)]
        shares = self._shares(errors).T
        weights = [share[:, None] * w for share, (w, _) in zip(shares, found, strict=True)]
        return np.hstack(weights), np.hstack([centres for _, centres in found])

    def probabilities(self, values: Values) -> Array:
        """The (n, factors) probability that each factor holds, at n rows of the variables."""
        return self._shares(self.errors(*self.rows(values)))

    def components(self) -> Sequence[tuple[float, Factor]]:
        weighted = zip(self.priors.tolist(), self.factors, strict=True)
        return [(weight * w, part) for weight, factor in weighted for w, part in parts(factor)]

    def is_relative(self) -> bool:
        return all(factor.is_relative() for factor in self.factors)

    def can_sample(self, target: Variable) -> bool:
        return all(target in f.variables and f.can_sample(target) for f in self.factors)

    def sample(self, target: Variable, values: Values, n: int, rng: np.random.Generator) -> Array:
        draws = np.array([factor.sample(target, values, n, rng) for factor in self.factors])
        return draws[self._choose(n, rng), np.arange(n)]

    def propose(
        self, target: Variable, values: Values, n: int, rng: np.random.Generator, reach: float
    ) -> tuple[Array, Array] | None:
        offers: list[Any] = [
            factor.propose(target, values, n, rng, reach) if target in factor.variables else None
            for factor in self.factors
        ]
        if any(offer is None for offer in offers):
            return None
        chosen = self._choose(n, rng), np.arange(n)
        return np.array([o[0] for o in offers])[chosen], np.array([o[1] for o in offers])[chosen]

    def reach(self, target: Variable) -> float | None:
        own = [factor.reach(target) for factor in self.factors if target in factor.variables]
        known = [reach for reach in own if reach is not None]
        return min(known) if len(known) == len(self.factors) else None

    def renamed(self, old: Variable, new: Variable) -> Factor:
        return Mixture([factor.renamed(old, new) for factor in self.factors], self.priors.tolist())

    def batch_key(self) -> Hashable:
        return self

    def _choose(self, n: int, rng: np.random.Generator) -> Indices:
        """Each factor as often as its weight says, in a random order."""
        shares = (rng.permutation(n) + rng.random()) / n
        return np.searchsorted(np.cumsum(self.priors)[:-1], shares, side="right")

    def _each(self, n: int) -> Iterator[tuple[Factor, Array, Indices]]:
        for factor, columns in zip(self.factors, self._columns, strict=True):
            yield factor, np.broadcast_to(factor.parameters, (n, len(factor.parameters))), columns

    def _split(self, errors: Array) -> Iterator[tuple[Factor, Array, Array]]:
        pieces = np.split(
            errors, np.cumsum([f.row_count() for f in self.factors[:-1]], dtype=int), 1
        )
        for (factor, own, _), piece in zip(self._each(len(errors)), pieces, strict=True):
            yield factor, own, piece

    def _log_densities(self, errors: Array) -> Array:
        own = [f.log_normalizer - f.energy(p, piece) for f, p, piece in self._split(errors)]
        with np.errstate(divide="ignore"):
            return np.log(self.priors) + np.stack(own, 1)

    def _shares(self, errors: Array) -> Array:
        densities = self._log_densities(errors)
        return np.exp(densities - np.logaddexp.reduce(densities, axis=1)[:, None])


def among(mixture: Factor, chosen: Sequence[int]) -> Factor:
    """A mixture with only some of its components."""
    weights, factors = zip(*(mixture.components()[i] for i in chosen), strict=True)
    if len(factors) == 1:
        return cast(Factor, factors[0])
    if not isinstance(mixture, AmbiguousRange):
        return Mixture(factors, weights)
    return AmbiguousRange(
        mixture.pose,
        [mixture.beacons[i] for i in chosen],
        mixture.metres,
        mixture.sigma,
        weights,
        antenna=mixture.antenna.tolist(),
        heights=mixture.heights[list(chosen)].tolist(),
        outliers=mixture.outliers,
        calibration=mixture.calibration,
        radio_model=mixture.radio_model,
    )
