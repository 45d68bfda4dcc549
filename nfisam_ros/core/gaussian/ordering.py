"""The elimination order of affine cliques."""

from collections.abc import Collection
from itertools import chain

import numpy as np
from scipy.sparse import csc_matrix, csr_matrix
from scipy.sparse.linalg import splu

from nfisam_ros.core.tree import Scope
from nfisam_ros.core.variables import Pose, Variable

# With so few variables to place, putting the poses first costs less than looking for an order.
_FEW_POSES, _FEW_OTHERS = 32, 4
_BALLAST = 4


def fill_reducing(
    variables: list[Variable], scopes: list[Scope], last: Collection[Variable]
) -> list[Variable]:
    """Minimum degree, with `last` at the root, where the next update will look for them."""
    poses = [v for v in variables if v not in last and isinstance(v, Pose)]
    others = [v for v in variables if v not in last and not isinstance(v, Pose)]
    if len(poses) <= _FEW_POSES and len(others) <= _FEW_OTHERS:
        free = poses + others
    else:
        # Further neighbours keep the order from starting at a newest pose, and burying the recent.
        ballast = [Variable(f" {i}") for i in range(_BALLAST)]
        root = [*(v for v in variables if v in last), *ballast]
        order = _minimum_degree([*variables, *ballast], [*scopes, root])
        free = [v for v in order if v not in last and v not in ballast]
    return free + [v for v in variables if v in last]


def _minimum_degree(variables: list[Variable], scopes: list[Scope]) -> list[Variable]:
    number = {v: i for i, v in enumerate(variables)}
    columns = np.fromiter(map(number.__getitem__, chain.from_iterable(scopes)), int)
    starts = np.cumsum([0, *map(len, scopes)])
    incidence = csr_matrix((np.ones(len(columns)), columns, starts), (len(scopes), len(number)))
    pattern = csc_matrix(incidence.T @ incidence)
    pattern.setdiag(pattern.diagonal() + 1)
    # SciPy exposes SuperLU's multiple minimum degree only through a factorisation.
    rank = splu(pattern, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).perm_c
    return [variables[i] for i in np.argsort(rank)]
