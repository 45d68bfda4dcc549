"""Normal equations with a band for the trajectory and a dense border for all that it shares."""

import numpy as np
from scipy.linalg import cho_solve, lapack, solve_triangular

from nfisam_ros.core.compiled import kernel
from nfisam_ros.core.gaussian.clique import cholesky
from nfisam_ros.core.geometry import Array, Indices

_JITTER = 1e-10  # A share of the diagonal. It keeps a direction that no factor sees finite.


class Arrowhead:
    """The Cholesky factorisation of [[band, coupling], [coupling.T, corner]].

    `band` is in LAPACK's lower storage, transposed: `band[j, i - j]` is entry (i, j).
    """

    def __init__(self, band: Array, coupling: Array, corner: Array) -> None:
        band[:, 0] += _JITTER * (band[:, 0] + 1)
        self._band, failed = lapack.dpbtrf(band.T, lower=1)
        if failed:
            raise np.linalg.LinAlgError("the trajectory's information matrix is not positive")
        self._coupling = self._along_band(coupling, "N")
        self.schur: Array = corner - self._coupling.T @ self._coupling  # The border's information.
        self._corner = cholesky(self.schur)

    @property
    def log_determinant(self) -> float:
        return 2 * float(np.log(self._band[0]).sum()) + self.border_log_determinant

    @property
    def border_log_determinant(self) -> float:
        """That of the `schur` complement."""
        return 2 * float(np.log(self._corner.diagonal()).sum())

    def solve(self, right: Array) -> Array:
        """The inverse times (size, k) columns."""
        banded = self._along_band(right[: len(self._coupling)], "N")
        border = right[len(banded) :] - self._coupling.T @ banded
        border = cho_solve((self._corner, False), border, check_finite=False)
        return np.vstack([self._along_band(banded - self._coupling @ border, "T"), border])

    def deviations(self, noise: Array) -> Array:
        """What (size, k) standard normals become under the inverse as their covariance."""
        banded, border = np.vsplit(noise, [len(self._coupling)])
        border = solve_triangular(self._corner, border, check_finite=False)
        return np.vstack([self._along_band(banded - self._coupling @ border, "T"), border])

    def _along_band(self, right: Array, transpose: str) -> Array:
        if not right.size:  # LAPACK's wrapper writes beyond an empty array.
            return right
        return np.asarray(lapack.dtbtrs(self._band, right, uplo="L", trans=transpose)[0])


@kernel
def add_rows(
    band: Array,
    coupling: Array,
    corner: Array,
    starts: Indices,
    columns: Indices,
    slopes: Array,
    weights: Array,
) -> None:
    """Add J^T W J of a Jacobian in compressed rows."""
    banded = len(band)
    for row in range(len(weights)):
        for a in range(starts[row], starts[row + 1] if weights[row] else 0):
            i, left = columns[a], slopes[a] * weights[row]
            for b in range(starts[row], starts[row + 1] if left else 0):
                j = columns[b]
                if j >= banded:
                    if i >= banded:
                        corner[i - banded, j - banded] += left * slopes[b]
                    else:
                        coupling[i, j - banded] += left * slopes[b]
                elif i <= j:
                    band[i, j - i] += left * slopes[b]
