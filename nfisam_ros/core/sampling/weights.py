"""Importance weights."""

import numpy as np

from nfisam_ros.core.geometry import Array, Indices


def normalized(log_weights: Array) -> Array:
    """Weights that sum to one. NaN counts as no weight."""
    log_weights = np.where(np.isnan(log_weights), -np.inf, log_weights)
    if not np.isfinite(top := log_weights.max()):
        raise FloatingPointError("the factors give no sample a finite density")
    weights = np.exp(log_weights - top)
    return weights / weights.sum()


def effective_share(log_weights: Array) -> float:
    """The effective sample size, as a share of the number of weights."""
    if not (log_weights > -np.inf).any():
        return 0.0
    return float(1 / (len(log_weights) * (normalized(log_weights) ** 2).sum()))


def resample(log_weights: Array, n: int, rng: np.random.Generator) -> Indices:
    """Systematic resampling, in order: neighbouring particles together keep their weight."""
    total = np.cumsum(normalized(log_weights))
    return np.searchsorted(total, (np.arange(n) + rng.random()) / n * total[-1])


def truncated(log_weights: Array) -> Array:
    """Capped as in Ionides (2008), so that a few lucky draws cannot take over."""
    with np.errstate(divide="ignore"):
        return np.log(np.minimum(normalized(log_weights), len(log_weights) ** -0.5))
