"""A Gaussian over the statics: the beacons and the calibration terms."""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from nfisam_ros.core.geometry import Array, Indices
from nfisam_ros.core.variables import Variable


class Belief:
    """The `mean` and the `covariance` are over the joined `variables`."""

    def __init__(self, variables: Sequence[Variable], mean: Array, covariance: Array) -> None:
        self.variables, self.mean, self.covariance = list(variables), mean, covariance
        ends = np.cumsum([variable.dim for variable in variables], dtype=int).tolist()
        self._columns = {v: np.arange(e - v.dim, e) for v, e in zip(variables, ends, strict=True)}

    @classmethod
    def of(cls, parts: Sequence["Belief"]) -> "Belief":
        """Of several that are independent."""
        if len(own := [part for part in parts if part.variables]) == 1:
            return own[0]
        variables = [variable for part in parts for variable in part.variables]
        mean = np.concatenate([np.zeros(0), *(part.mean for part in parts)])
        return cls(variables, mean, block_diag(np.zeros((0, 0)), *(p.covariance for p in parts)))

    def __contains__(self, variable: object) -> bool:
        return variable in self._columns

    def __getitem__(self, variable: Variable) -> Array:
        return self.mean[self._columns[variable]]

    def joined(self, variables: Iterable[Variable]) -> Indices:
        """The columns of several variables."""
        return np.concatenate([np.zeros(0, int), *(self._columns[v] for v in variables)])

    def marginal(self, variables: Sequence[Variable]) -> "Belief":
        own = self.joined(variables)
        return Belief(variables, self.mean[own], self.covariance[np.ix_(own, own)])

    def scaled(self, factor: float) -> "Belief":
        """With its covariance times a factor."""
        return Belief(self.variables, self.mean, factor * self.covariance)

    def places(self, variables: Iterable[Variable]) -> Indices:
        """The (beacons, 2 or 3) columns of their places."""
        return np.array([self._columns[variable][variable.axes] for variable in variables], int)

    @cached_property
    def precision(self) -> Array:
        scale = np.outer(*[self.covariance.diagonal() ** -0.5] * 2)  # Fixed terms are 1e8 apart.
        return np.asarray(np.linalg.inv(self.covariance * scale) * scale)

    def draws(self, n: int, rng: np.random.Generator) -> Array:
        root = np.linalg.cholesky(self.covariance)
        return np.asarray(self.mean + rng.standard_normal((n, len(self.mean))) @ root.T)
