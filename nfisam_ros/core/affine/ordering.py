"""The elimination order of affine cliques."""

from collections.abc import Collection
from itertools import chain, repeat

import numpy as np
from scipy.sparse import csc_matrix, identity
from scipy.sparse.linalg import splu

from nfisam_ros.core.tree import Scope
from nfisam_ros.core.variables import Pose, Variable

_FEW = 32  # With so few poses, putting them first costs less than looking for a better order.


def fill_reducing(
    variables: list[Variable], scopes: list[Scope], last: Collection[Variable]
) -> list[Variable]:
    """Minimum degree, with `last` at the root, where the next update will look for them."""
    free = [v for v in variables if v not in last]
    if sum(isinstance(v, Pose) for v in free) <= _FEW:
        free.sort(key=lambda v: not isinstance(v, Pose))
    else:
        number = {v: i for i, v in enumerate(free)}
        columns = np.fromiter(map(number.get, chain.from_iterable(scopes), repeat(-1)), int)
        lines = np.repeat(np.arange(len(scopes)), list(map(len, scopes)))[columns >= 0]
        entries = np.ones(len(lines)), (lines, columns[columns >= 0])
        incidence = csc_matrix(entries, (len(scopes), len(free)))
        pattern = csc_matrix(incidence.T @ incidence + identity(len(free)))
        # SciPy exposes SuperLU's multiple minimum degree only through a factorisation.
        rank = splu(pattern, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).perm_c
        free = [free[i] for i in np.argsort(rank)]
    return free + [v for v in variables if v in last]
