"""Marginals and factors' errors, from the Gaussian cliques or from samples."""

from collections.abc import Sequence

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.factors import Factor, Values
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.results import Marginal
from nfisam_ros.core.variables import Pose, Variable


def gaussian_marginal(variables: Sequence[Variable], means: Values, covariance: Array) -> Marginal:
    """With headings in [-pi, pi)."""
    mean, headings = np.concatenate([means[v] for v in variables]), _headings(variables)
    mean[headings] = se2.wrap(mean[headings])
    return Marginal(tuple(variables), mean, covariance, sampled=False)


def sampled_marginal(variables: Sequence[Variable], samples: Values) -> Marginal:
    """Headings are measured from their circular means."""
    rows, headings = np.hstack([samples[v] for v in variables]), _headings(variables)
    mean = rows.mean(0)
    mean[headings] = np.angle(np.exp(1j * rows[:, headings]).mean(0))
    apart = rows - mean
    apart[:, headings] = se2.wrap(apart[:, headings])
    return Marginal(tuple(variables), mean, apart.T @ apart / (len(rows) - 1), sampled=True)


def mean_error(factor: Factor, values: Values) -> float:
    """Its energy less that of zero errors, which is GTSAM's `error`, averaged over the rows."""
    parameters, joined = factor.rows(values)
    errors = factor.errors(parameters, joined)
    with np.errstate(all="ignore"):  # A user's density may vanish at zero.
        least = float(factor.energy(parameters[:1], np.zeros_like(errors[:1]))[0])
    return float(factor.energy(parameters, errors).mean()) - (least if np.isfinite(least) else 0.0)


def _headings(variables: Sequence[Variable]) -> np.ndarray:
    return np.concatenate([(np.arange(v.dim) == 2) & isinstance(v, Pose) for v in variables])
