"""Affine flows: the closed-form density of a clique whose factors are linearised."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack, solve_triangular

from nfisam_ros.core.compiled import kernel
from nfisam_ros.core.geometry import Array, Indices
from nfisam_ros.core.tree import Draw

_SPARSE_ROWS = 8  # A factor with more rows is a dense block, which BLAS multiplies faster.
_LARGE = 128  # Columns from which skipping half of each product pays for the calls to BLAS.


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

    def solve(self, delta: Array) -> None:
        """Set the frontals' step, given the separator's."""
        _substitute(delta, self.frontal, self.separator, self.offset, self.gain)

    def sample(self, draw: Draw) -> None:
        """Turn the frontals' noise into their deviations from the estimate."""
        noise = draw.noise
        noise[self.frontal] = self.root @ noise[self.frontal] + self.gain @ noise[self.separator]

    def log_density(self, draw: Draw) -> Array:
        """Of the deviations that `sample` has left."""
        own = draw.noise[self.frontal] - self.gain @ draw.noise[self.separator]
        squares = (solve_triangular(self.root, own) ** 2).sum(0) + len(own) * np.log(2 * np.pi)
        return np.asarray(-squares / 2 - np.log(self.root.diagonal()).sum())


class Linearized(NamedTuple):
    """Linearised factors of one kind: errors (n, rows), Jacobian (n, rows, width), its columns."""

    errors: Array
    jacobian: Array
    columns: Indices
    known_forms: Array | None = None  # What `forms` gives, if it has been worked out.

    def of(self, start: int, stop: int) -> "Linearized":
        """Those of a run of the factors."""
        if stop - start == len(self.errors):
            return self
        run = slice(start, stop)
        return Linearized(self.errors[run], self.jacobian[run], self.columns[run])

    def forms(self) -> Array:
        """Each factor's [J e]^T [J e]."""
        if self.known_forms is not None:
            return self.known_forms
        blocks = np.concatenate([self.jacobian, self.errors[..., None]], -1)
        return blocks.transpose(0, 2, 1) @ blocks


def dense(rows: Linearized, place: Indices, size: int) -> Array:
    """The matrix [J e], where `place` maps the state's columns to the first `size` ones here."""
    matrix = np.zeros((rows.errors.size, size + 1))
    lines = np.arange(len(matrix)).reshape(*rows.errors.shape, 1)
    matrix[lines, place[rows.columns][:, None]] = rows.jacobian
    matrix[:, size] = rows.errors.ravel()
    return matrix


def quadratic_form(
    rows: Sequence[Linearized], place: Indices, size: int, children: Iterable[AffineFlow] = ()
) -> Array:
    """[J e]^T [J e], plus the children's messages."""
    form = np.zeros((size + 1, size + 1))
    for part in rows:
        if part.errors.shape[1] <= _SPARSE_ROWS:
            _add_rows(form, place, part.columns, part.jacobian, part.errors)
            continue
        for columns, block in zip(part.columns, part.forms(), strict=True):
            _add_block(form, place, columns, block)
    for child in children:
        _add_block(form, place, child.separator, child.message)
    return form


@kernel
def _add_rows(form: Array, place: Indices, columns: Indices, slopes: Array, errors: Array) -> None:
    n, rows, width = slopes.shape
    for f in range(n):
        for r in range(rows):
            form[-1, -1] += errors[f, r] ** 2
            for a in range(width):
                at, slope = place[columns[f, a]], slopes[f, r, a]
                form[at, -1] += slope * errors[f, r]
                form[-1, at] += slope * errors[f, r]
                for b in range(width):
                    form[at, place[columns[f, b]]] += slope * slopes[f, r, b]


@kernel
def _add_block(form: Array, place: Indices, columns: Indices, block: Array) -> None:
    """Add a quadratic form over (these columns, 1)."""
    at = np.full(len(block), len(form) - 1)
    for a in range(len(columns)):
        at[a] = place[columns[a]]
    for a in range(len(at)):
        for b in range(len(at)):
            form[at[a], at[b]] += block[a, b]


@kernel
def _substitute(
    delta: Array, frontal: Indices, separator: Indices, offset: Array, gain: Array
) -> None:
    for a in range(len(frontal)):
        total = offset[a]
        for b in range(len(separator)):
            total += gain[a, b] * delta[separator[b]]
        delta[frontal[a]] = total


def eliminate(form: Array, frontal: Indices, separator: Indices) -> AffineFlow:
    """Split a quadratic form over (frontal, separator, 1) by a partial Cholesky factorisation."""
    n = len(frontal)
    root = lapack.dtrtri(cholesky(form[:n, :n]))[0]
    if len(form) < _LARGE:
        offset, gain, message = _split(form, np.ascontiguousarray(root.T))
    else:
        offset, gain, message = _split_large(form, root)
    return AffineFlow(frontal, separator, offset, gain, root, message)


@kernel
def _split(form: Array, whitening: Array) -> tuple[Array, Array, Array]:
    """The offset, the gain and the message, given the inverse of the frontals' lower factor."""
    n = len(whitening)
    coupling = whitening @ np.ascontiguousarray(form[:n, n:])
    solved, message = -(whitening.T @ coupling), coupling.T @ coupling
    for a in range(len(message)):
        for b in range(len(message)):
            message[a, b] = form[n + a, n + b] - message[a, b]
    return solved[:, -1].copy(), solved[:, :-1].copy(), message


def _split_large(form: Array, root: Array) -> tuple[Array, Array, Array]:
    """The same by triangular and symmetric products, given the inverse of the upper factor."""
    n = len(root)
    coupling = blas.dtrmm(1.0, root, form[:n, n:].T, side=1)
    message = coupling @ coupling.T
    np.subtract(form[n:, n:], message, out=message)
    solved = blas.dtrmm(-1.0, root, coupling, side=1, trans_a=1, overwrite_b=True).T
    return solved[:, -1].copy(), solved[:, :-1].copy(), message


def cholesky(block: Array) -> Array:
    """The upper factor. A direction that rounding or missing data left singular is damped."""
    upper, failed = lapack.dpotrf(block)
    damping = 1e-12
    while failed and damping < 1e3:
        upper, failed = lapack.dpotrf(block + np.diag(damping * (np.abs(block.diagonal()) + 1)))
        damping *= 100
    if failed:
        raise np.linalg.LinAlgError("a clique's information matrix is not finite")
    return np.asarray(upper)
