"""The elimination order of affine cliques."""

from collections.abc import Collection

import numpy as np
from scipy.sparse import csc_matrix, identity
from scipy.sparse.linalg import splu

from nfisam_ros.core.tree import Scope
from nfisam_ros.core.variables import Variable

_FEW = 32  # No order of so few variables costs as much as looking for a good one.


def fill_reducing(
    variables: list[Variable], scopes: list[Scope], last: Collection[Variable]
) -> list[Variable]:
    """Minimum degree, with `last` at the root, where the next update will look for them."""
    free = [v for v in variables if v not in last]
    if len(free) > _FEW:
        number = {v: i for i, v in enumerate(free)}
        pairs = [(i, number[v]) for i, scope in enumerate(scopes) for v in scope if v in number]
        lines, columns = np.array(pairs).T
        incidence = csc_matrix((np.ones(len(pairs)), (lines, columns)), (len(scopes), len(free)))
        pattern = csc_matrix(incidence.T @ incidence + identity(len(free)))
        # SciPy exposes SuperLU's multiple minimum degree only through a factorisation.
        rank = splu(pattern, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).perm_c
        free = [free[i] for i in np.argsort(rank)]
    return free + [v for v in variables if v in last]
