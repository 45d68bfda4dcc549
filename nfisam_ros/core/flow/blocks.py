"""The closed-form rows of a triangular map: one spline column, or a run of affine ones.

A block sees the columns before it through their `features`, and adds features of its own.
"""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import expit, ndtr, ndtri

from nfisam_ros.core.flow import regression
from nfisam_ros.core.flow.spline import emptiest_angle, fit_quantiles
from nfisam_ros.core.geometry import Array, wrap

TURN = 2 * np.pi
TINY = 1e-15  # It keeps the normal quantile of 0 and of 1 finite.


def log_normal(z: Array) -> Array:
    """The log density of the reference distribution, for each entry."""
    return -0.5 * (z * z + np.log(TURN))


def _score(share: Array) -> Array:
    return ndtri(np.clip(share, TINY, 1 - TINY))


def _spread(values: Array, residuals: Array) -> Array:
    """The residuals' standard deviation, kept above the rounding of a constant or exact column."""
    return np.maximum(residuals.std(0), 1e-7 * values.std(0) + 1e-9 * (1 + np.abs(values).max(0)))


class AffineBlock:
    """Gaussian columns. The features set their means and scale their whitened residuals."""

    def __init__(self, x: Array, features: Array, repeats: float) -> None:
        self.width = x.shape[1]
        self._mean = regression.ridge(features, x - x.mean(0))
        self._mean[0] += x.mean(0)
        residuals = x - features @ self._mean
        spread = _spread(x, residuals)
        correlation = (residuals / spread).T @ (residuals / spread) / len(x)
        np.fill_diagonal(correlation, 1 + 1e-10)
        self._root = spread[:, None] * np.linalg.cholesky(correlation)
        self._whiten = solve_triangular(self._root, np.eye(self.width), lower=True)
        self._scale = np.column_stack(
            [regression.fit_log_scale(features, e, repeats) for e in self._whiten @ residuals.T]
        )

    def features(self, x: Array, features: Array) -> Array:
        k = x.shape[1]
        return (x - features @ self._mean[:, :k]) @ self._whiten[:k, :k].T

    def forward(self, x: Array, features: Array) -> tuple[Array, Array]:
        """The reference values and log densities of the block's leading columns."""
        k = x.shape[1]
        log_scale = regression.log_scale(features, self._scale[:, :k])
        z = self.features(x, features) * np.exp(-log_scale)
        return z, log_normal(z) - log_scale - np.log(self._root.diagonal()[:k])

    def inverse(self, z: Array, features: Array) -> Array:
        k = z.shape[1]
        white = z * np.exp(regression.log_scale(features, self._scale[:, :k]))
        return features @ self._mean[:, :k] + white @ self._root[:k, :k].T


class SplineBlock:
    """One column of any shape, on the line or the circle.

    A quantile spline makes the column uniform and parts it into modes. The features then set the
    weight of each mode, and shift and scale the column's normal score within it.
    """

    width = 1

    def __init__(self, x: Array, features: Array, repeats: float, *, circular: bool) -> None:
        self._circular = circular
        if circular:
            self._cut = emptiest_angle(x[:, 0])
        else:
            self._mean = regression.sparse_linear(features, x[:, 0] - x.mean(), repeats)
            self._mean[0] += x.mean()
            self._spread = float(_spread(x[:, 0], x[:, 0] - features @ self._mean))
        unit = self._to_unit(x, features)[0]
        self._spline, self._borders = fit_quantiles(unit, circular=circular)
        self._shares = np.concatenate([[0.0], self._spline.forward(self._borders)[0], [1.0]])
        mode, score, _ = self._place(unit)
        modes = range(len(self._borders) + 1)
        self._extents = [_extent(unit[mode == m]) for m in modes]
        self._odds = np.zeros((features.shape[1], len(modes) - 1))
        self._shift, self._scale = np.zeros((2, features.shape[1], len(modes)))
        self._rest = np.ones(len(modes))
        for m in modes:
            self._fit_mode(m, features[mode == m], score[mode == m], repeats)
        for m in modes[:-1]:
            outcome = (mode[mode >= m] == m).astype(float)
            self._odds[:, m] = regression.sparse_logistic(features[mode >= m], outcome, repeats)

    def _fit_mode(self, m: int, features: Array, score: Array, repeats: float) -> None:
        shift = regression.sparse_linear(features, score, repeats)
        if shift[1:].any():
            self._shift[:, m] = shift
            self._rest[m] = max((score - features @ shift).std(), 1e-3)
        residuals = (score - features @ self._shift[:, m]) / self._rest[m]
        self._scale[:, m] = regression.fit_log_scale(features, residuals, repeats)

    def features(self, x: Array, features: Array) -> Array:
        """For each mode a level, a slope and a bend; harmonics too for a wide arc."""
        unit = self._to_unit(x, features)[0]
        mode = np.searchsorted(self._borders, unit)
        columns = [] if self._circular else [(x[:, 0] - features @ self._mean) / self._spread]
        for m, (centre, spread, low, high) in enumerate(self._extents):
            inside = (mode == m).astype(float)
            offset = inside * (np.clip(unit, low, high) - centre) / spread
            columns += [inside] if m else []
            if self._circular and TURN * spread > 0.4:
                phases = [k * TURN * unit for k in (1, 2, 3)]
                columns += [inside * wave(phase) for phase in phases for wave in (np.cos, np.sin)]
            else:
                columns += [offset, (offset**2 - inside) / 2]
        return np.column_stack(columns)

    def forward(self, x: Array, features: Array) -> tuple[Array, Array]:
        """The reference values and the log densities, both (n, 1)."""
        unit, log_density = self._to_unit(x, features)
        mode, score, log_slope = self._place(unit)
        rows, weights = np.arange(len(x)), self._weights(features)
        shift, scale = self._within(mode, features)
        weight, white = weights[rows, mode], (score - shift) / scale
        log_density = log_density + log_slope + log_normal(white) - log_normal(score)
        log_density += np.log(weight / (scale * np.diff(self._shares)[mode]))
        if not len(self._borders):
            return white[:, None], log_density[:, None]
        rank = weights.cumsum(1)[rows, mode] - weight * ndtr(-white)
        return _score(rank)[:, None], log_density[:, None]

    def inverse(self, z: Array, features: Array) -> Array:
        white = z[:, 0]
        mode = np.zeros(len(z), int)
        if len(self._borders):
            rows, weights, rank = np.arange(len(z)), self._weights(features), ndtr(white)
            ends = weights.cumsum(1)
            mode = (rank[:, None] > ends[:, :-1]).sum(1)
            white = -_score((ends[rows, mode] - rank) / weights[rows, mode])
        shift, scale = self._within(mode, features)
        share = self._shares[mode] + np.diff(self._shares)[mode] * ndtr(shift + scale * white)
        unit = np.clip(self._spline.inverse(share), TINY, 1 - TINY)
        if self._circular:
            return wrap(self._cut + TURN * unit)[:, None]
        return (features @ self._mean + self._spread * np.log(unit / (1 - unit)))[:, None]

    def _to_unit(self, x: Array, features: Array) -> tuple[Array, Array]:
        """The column on (0, 1), and the log derivative of that map."""
        if self._circular:
            return (x[:, 0] - self._cut) / TURN % 1.0, np.full(len(x), -np.log(TURN))
        e = (x[:, 0] - features @ self._mean) / self._spread
        return expit(e), -np.abs(e) - 2 * np.log1p(np.exp(-np.abs(e))) - np.log(self._spread)

    def _place(self, unit: Array) -> tuple[np.ndarray, Array, Array]:
        """Each row's mode, its normal score within that mode, and the spline's log slope."""
        share, log_slope = self._spline.forward(unit)
        mode = np.searchsorted(self._borders, unit)
        return mode, _score((share - self._shares[mode]) / np.diff(self._shares)[mode]), log_slope

    def _weights(self, features: Array) -> Array:
        """The (n, modes) weights: each mode takes its part of what the earlier ones left."""
        takes = np.ones((len(features), len(self._rest)))
        takes[:, :-1] = expit(np.clip(features @ self._odds, -12.0, 12.0))
        takes[:, 1:] *= np.cumprod(1 - takes[:, :-1], 1)
        return takes

    def _within(self, mode: np.ndarray, features: Array) -> tuple[Array, Array]:
        """Bounded, because a score far beyond the training rows' lands between the modes."""
        rows = np.arange(len(mode))
        shift = (features @ self._shift)[rows, mode]
        scale = self._rest[mode] * np.exp(regression.log_scale(features, self._scale)[rows, mode])
        return np.clip(shift, -4.5, 4.5), np.minimum(scale, 1.4)


def _extent(values: Array) -> tuple[float, float, float, float]:
    """A mode's centre and spread, and the bounds beyond which its features stop growing."""
    spread = max(float(values.std()), 1e-9)
    return float(values.mean()), spread, values.min() - spread, values.max() + spread
