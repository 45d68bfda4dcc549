"""Affine flows: the closed-form density of a clique whose factors are linearised."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack, solve_triangular

from nfisam_ros.core.geometry import Array, Indices
from nfisam_ros.core.tree import Draw


@dataclass(frozen=True)
class AffineFlow:
    """frontal = offset + gain @ separator + root @ noise, with standard normal noise.

    `frontal` and `separator` are columns of the state. `message` is the quadratic form over
    (separator, 1) that the clique passes to its parent.
    """

    frontal: Indices
    separator: Indices
    offset: Array
    gain: Array
    root: Array
    message: Array

    def sample(self, draw: Draw) -> None:
        """Turn the frontals' noise into their deviations from the estimate."""
        noise = draw.noise
        noise[self.frontal] = self.root @ noise[self.frontal] + self.gain @ noise[self.separator]

    def log_density(self, draw: Draw) -> Array:
        """Of the deviations that `sample` has left."""
        own = draw.noise[self.frontal] - self.gain @ draw.noise[self.separator]
        squares = (solve_triangular(self.root, own) ** 2).sum(0) + len(own) * np.log(2 * np.pi)
        return np.asarray(-squares / 2 - np.log(self.root.diagonal()).sum())


@dataclass(frozen=True)
class Rows:
    """Linearised factors of one kind: errors (n, rows), Jacobian (n, rows, width), its columns."""

    errors: Array
    jacobian: Array
    columns: Indices

    def __getitem__(self, part: slice) -> "Rows":
        return Rows(self.errors[part], self.jacobian[part], self.columns[part])


def dense(rows: Sequence[Rows], place: Indices, size: int) -> Array:
    """The matrix [J e], where `place` maps the state's columns to the first `size` ones here."""
    matrix = np.zeros((sum(part.errors.size for part in rows), size + 1))
    start = 0
    for part in rows:
        stop = start + part.errors.size
        lines = np.arange(start, stop).reshape(*part.errors.shape, 1)
        matrix[lines, place[part.columns][:, None]] = part.jacobian
        matrix[start:stop, size] = part.errors.ravel()
        start = stop
    return matrix


def quadratic_form(rows: Sequence[Rows], place: Indices, size: int) -> Array:
    """[J e]^T [J e]."""
    matrix = dense(rows, place, size)
    return matrix.T @ matrix


def eliminate(form: Array, frontal: Indices, separator: Indices) -> AffineFlow:
    """Split a quadratic form over (frontal, separator, 1) by a partial Cholesky factorisation."""
    n = len(frontal)
    root = lapack.dtrtri(_cholesky(form[:n, :n]))[0]
    coupling = root.T @ form[:n, n:]
    solved = -root @ coupling
    message = form[n:, n:] - coupling.T @ coupling
    return AffineFlow(frontal, separator, solved[:, -1], solved[:, :-1], root, message)


def _cholesky(block: Array) -> Array:
    """The upper factor. A direction that rounding or missing data left open is damped."""
    upper, failed = lapack.dpotrf(block)
    damping = 1e-12
    while failed and damping < 1e3:
        upper, failed = lapack.dpotrf(block + np.diag(damping * (np.abs(block.diagonal()) + 1)))
        damping *= 100
    if failed:
        raise np.linalg.LinAlgError("a clique's information matrix is not finite")
    return np.asarray(upper)
