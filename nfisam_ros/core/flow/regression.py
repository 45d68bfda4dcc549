"""The regressions that give a flow its closed-form start. Feature 0 is always the constant."""

import numpy as np
from scipy.special import expit

from nfisam_ros.core.geometry import Array

SIGNIFICANT = 9.0  # The chi-square that admits a feature: three sigmas.


def ridge(features: Array, targets: Array, penalty: float = 1e-6) -> Array:
    """Least-squares coefficients that stay finite when features repeat each other."""
    gram = features.T @ features + penalty * np.eye(features.shape[1])
    return np.linalg.solve(gram, features.T @ targets)


def select(features: Array, target: Array, repeats: float) -> list[int]:
    """Forward selection of the features that matter, where each row comes `repeats` times.

    A refitted flow would otherwise learn the last one's noise as structure, and pass it on.
    """
    joined = np.column_stack([features, target])
    gram = joined.T @ joined
    floor = 1e-9 * gram.diagonal() + 1e-12
    chosen, rows = [0], len(target) / repeats
    while len(chosen) < rows / 5:
        pivot = gram[chosen[-1]]
        gram = gram - np.outer(pivot, pivot / pivot[chosen[-1]])
        left = gram.diagonal()
        gains = np.where(left > floor, gram[-1] ** 2 / np.maximum(left, floor), 0.0)[:-1]
        if gains.max() * (rows - len(chosen)) <= SIGNIFICANT * max(left[-1], floor[-1]):
            break
        chosen.append(int(np.argmax(gains)))
    return chosen


def sparse_linear(features: Array, target: Array, repeats: float) -> Array:
    """Least squares on the features that matter, with zeros for the rest."""
    chosen = select(features, target, repeats)
    coefficients = np.zeros(features.shape[1])
    coefficients[chosen] = ridge(features[:, chosen], target)
    return coefficients


def sparse_logistic(features: Array, outcome: Array, repeats: float) -> Array:
    """The coefficients of the log odds of a 0 or 1 outcome, by Newton's method."""
    chosen = select(features, outcome, repeats)
    used = features[:, chosen]
    penalty = np.diag([1e-6] + [0.05 * repeats] * (len(chosen) - 1))
    fitted = np.zeros(len(chosen))
    for _ in range(20):
        chance = expit(used @ fitted)
        curvature = (used.T * (chance * (1 - chance))) @ used + penalty
        step = np.linalg.solve(curvature, used.T @ (outcome - chance) - penalty @ fitted)
        fitted += step / max(1.0, np.abs(step).max() / 3)
        if np.abs(step).max() < 1e-2:
            break
    coefficients = np.zeros(features.shape[1])
    coefficients[chosen] = fitted
    return coefficients


def log_scale(features: Array, coefficients: Array) -> Array:
    """A log standard deviation, bounded so that a row unlike any seen keeps a sane density."""
    return np.clip(features @ coefficients, -4.0, 3.0)


def fit_log_scale(features: Array, residuals: Array, repeats: float) -> Array:
    """The coefficients of `log_scale` for residuals of about unit variance, by Fisher scoring."""
    chosen = select(features, np.abs(residuals), 2 * repeats)
    coefficients = np.zeros(features.shape[1])
    if len(chosen) > 1:
        used = features[:, chosen]
        for _ in range(6):
            squares = (residuals * np.exp(-log_scale(used, coefficients[chosen]))) ** 2
            coefficients[chosen] += ridge(used, np.minimum(squares, 16.0) - 1, 1.0) / 2
    return coefficients
