"""Tests of whether samples agree with the raw factors, or with other samples."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy.spatial import cKDTree
from scipy.special import chdtri, logsumexp

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.factors import Factor, Values
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.variables import Pose, Variable

_NEIGHBOURS = 11  # An odd number, so that their vote has no tie.
_STRAY = 30.0  # Nats. A draw that is less likely than this is simply wrong, and counts no more.
_CHANCE = 0.01  # The probability of a larger chi-square, below which factors misfit.


def log_density(factors: Iterable[Factor], values: Values) -> Array:
    """The factors' log density at each row. Where it is undefined, it is minus infinity."""
    with np.errstate(all="ignore"):
        total = np.asarray(sum(factor.log_density(values) for factor in factors), float)
    return np.where(np.isnan(total), -np.inf, total)


def divergence(log_weights: Array) -> float:
    """KL(q || p) in nats, estimated from log p - log q at draws of q.

    p need not be normalised. It cannot see a mode of p that no draw comes near.
    """
    finite = log_weights[np.isfinite(log_weights)]
    if not len(finite):
        return _STRAY
    below = np.minimum(logsumexp(finite) - np.log(len(log_weights)) - finite, _STRAY)
    return float((below.sum() + _STRAY * (len(log_weights) - len(finite))) / len(log_weights))


def excess(factors: Sequence[Factor], values: Values, reference: Values) -> float:
    """The nats for each coordinate by which rows are less likely than those of a reference.

    It compares the lower quartiles, which a few strays in a flow's tails do not move.
    """
    own, right = (np.sort(log_density(factors, each)) for each in (values, reference))
    return float(right[len(right) // 4] - own[len(own) // 4]) / sum(v.dim for v in reference)


def misfits(factors: Sequence[Factor], values: Values) -> bool:
    """Whether the errors of one factor, or of all, are larger than their noise explains."""
    squares = [factor.errors(*factor.rows(values)) ** 2 for factor in factors]
    groups = [*squares, np.hstack(squares)]
    return any(np.median(own.sum(1)) > chdtri(own.shape[1], _CHANCE) for own in groups)


def least_alike(first: Values, second: Values) -> tuple[float, Variable]:
    """The variable whose two sets of rows a classifier tells apart best, and its accuracy.

    This is a nearest-neighbour two-sample test: 0.5 is indistinguishable, and 1 is disjoint.
    """
    return max((_accuracy(v, rows, second[v]), v) for v, rows in first.items())


def _accuracy(variable: Variable, first: Array, second: Array) -> float:
    n = min(len(first), len(second))
    rows = np.vstack([first[:n], second[:n]])
    if not np.isfinite(rows).all():
        return 1.0
    if isinstance(variable, Pose):
        rows[:, 2] = se2.wrap(rows[:, 2] - se2.mean_pose(rows[:n])[2])
    # Whitened by the first set, unless that has collapsed.
    rows = (rows - rows[:n].mean(0)) / (rows[:n].std(0) + 1e-6 * rows.std(0) + 1e-300)
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(rows[:n].T)))
    rows = rows @ axes / np.sqrt(np.maximum(variances, 1e-12))
    is_first = np.arange(2 * n) < n
    neighbours = cKDTree(rows).query(rows, _NEIGHBOURS + 1)[1][:, 1:]
    return float(np.mean((is_first[neighbours].mean(1) > 0.5) == is_first))
