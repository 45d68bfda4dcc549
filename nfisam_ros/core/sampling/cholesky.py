"""Cholesky factors of small matrices, for kernels."""

import math

from nfisam_ros.core.compiled import kernel
from nfisam_ros.core.geometry import Array


@kernel
def cholesky(matrix: Array) -> None:
    """Replace a lower triangle by its Cholesky factor. LAPACK's call costs more at these sizes."""
    for a in range(len(matrix)):
        for b in range(a + 1):
            total = matrix[a, b]
            for k in range(b):
                total -= matrix[a, k] * matrix[b, k]
            matrix[a, b] = total / matrix[b, b] if b < a else math.sqrt(max(total, 1e-12))


@kernel
def solve_lower(root: Array, vector: Array) -> float:
    """Replace `vector` by root^-1 @ vector, and return its squared length."""
    square = 0.0
    for a in range(len(vector)):
        total = vector[a]
        for k in range(a):
            total -= root[a, k] * vector[k]
        vector[a] = total / root[a, a]
        square += vector[a] ** 2
    return square


@kernel
def solve_upper(root: Array, vector: Array) -> None:
    """Replace `vector` by root^-T @ vector."""
    for a in range(len(vector) - 1, -1, -1):
        vector[a] /= root[a, a]
        for k in range(a):
            vector[k] -= root[a, k] * vector[a]
