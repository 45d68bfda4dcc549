"""What marginalised poses leave behind: one dense factor, in the frame of a remaining pose."""

from collections.abc import Container, Hashable, Sequence

import numpy as np
from scipy.linalg import lapack

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.factors import Factor
from nfisam_ros.core.gaussian.clique import eliminate
from nfisam_ros.core.gaussian.smoother import Smoother
from nfisam_ros.core.geometry import Array, Indices
from nfisam_ros.core.variables import OdometryCalibration, Pose, Variable

_SUBMAP_COLUMNS = 256  # From this size a clique's arithmetic outweighs the rest of an update.
_OTHER, _X, _HEADING, _SCALE = 0, 1, 2, 3  # The roles of columns. A y follows each x.


class Marginal(Factor):
    """A Gaussian on the first variable, a pose, and on all others as that pose sees them.

    In map coordinates it would resist a turn of the whole map, which no measurement can see.
    Nor can any see a larger map with smaller scales, so lengths count in the odometry's metres.
    The parameters are the size, each column's role and power, the centre, the errors there and
    the root.
    """

    length = np.inf
    reusable = False
    dense = True

    def __init__(self, variables: Sequence[Variable], values: Array, form: Array) -> None:
        """`form` is the quadratic form over (a step from `values`, 1)."""
        self.variables = tuple(variables)
        roles = np.concatenate([[_OTHER] * variables[0].dim, *map(_roles, variables[1:])])
        self.measurement = centre = _seen(roles, values[None])[0]
        root, errors = _square_root(form)
        root = np.linalg.solve(_slopes(roles, values, np.eye(len(values))).T, root.T).T
        powers = [p for v in variables for p in (*v.scale_exponents, *[0] * v.dim)[: v.dim]]
        parts = [len(values)], roles, powers, centre, errors, root.ravel()
        self.parameters = np.concatenate(parts)

    def batch_key(self) -> Hashable:
        """Each is a kind of its own, so `errors` sees one row of parameters."""
        return id(self)

    @staticmethod
    def errors(parameters: Array, values: Array) -> Array:
        roles, powers, centre, errors, root = _unpack(parameters[0])
        scale = _scale(roles, values, centre)
        # Without the part that is linear in the scale, the slopes at the centre stay as they are.
        change = _seen(roles, values) * scale**powers - centre * (1 + powers * (scale - 1))
        turns = np.append(np.flatnonzero(roles == _HEADING), 2)
        change[:, turns] = se2.wrap(change[:, turns])
        return errors + change @ root.T

    @classmethod
    def linearize(cls, parameters: Array, values: Array) -> tuple[Array, Array]:
        roles, powers, centre, _, root = _unpack(parameters[0])
        scale = _scale(roles, values, centre).item()
        slopes = _slopes(roles, values[0], root * scale**powers)
        by_scale = root @ (powers * (_seen(roles, values)[0] * scale ** (powers - 1) - centre))
        slopes[:, roles == _SCALE] += by_scale[:, None] / centre[roles == _SCALE]
        return cls.errors(parameters, values), slopes[None]


def submaps(smoother: Smoother) -> list[Marginal]:
    """The marginals that should grow no further. One for a whole large map would be dense.

    Once the robot has come by so often that one marginal would be smaller, there are none.
    """
    marginals = (factor for factor in smoother.factors() if isinstance(factor, Marginal))
    large = [marginal for marginal in marginals if len(marginal.measurement) > _SUBMAP_COLUMNS]
    columns = sum(v.dim for v in {v for marginal in large for v in marginal.variables})
    return large if sum(len(marginal.measurement) ** 2 for marginal in large) <= columns**2 else []


def marginalize(
    smoother: Smoother, gone: Sequence[Variable], frame: Pose, apart: Container[Factor] = ()
) -> None:
    """Replace some variables, their factors and the earlier marginals by one marginal.

    Those that are to stay `apart` must hold none of these variables.
    """
    factors = dict.fromkeys(f for variable in gone for f in smoother.factors_of[variable])
    earlier = (f for f in smoother.factors() if isinstance(f, Marginal) and f not in apart)
    factors.update(dict.fromkeys(earlier))
    leaving = set(gone)
    kept = list(
        dict.fromkeys([frame, *(v for f in factors for v in f.variables if v not in leaving)])
    )
    frontal, separator = smoother.state.joined(gone), smoother.state.joined(kept)
    form = smoother.quadratic_form(list(factors), np.concatenate([frontal, separator]))
    smoother.state.add_priors(form, frontal)
    message = eliminate(form, frontal, separator).message
    smoother.update([Marginal(kept, smoother.state.origin[separator], message)], list(factors))


def _roles(variable: Variable) -> list[int]:
    if isinstance(variable, OdometryCalibration):
        return [_SCALE, _OTHER, _OTHER]
    placed = [_X, _OTHER, _HEADING][: variable.dim - variable.extras] if variable.in_plane else []
    return placed + [_OTHER] * (variable.dim - len(placed))


def _unpack(parameters: Array) -> list[Array]:
    size = int(parameters[0])
    *vectors, root = np.split(parameters[1:], size * np.arange(1, 5))
    return [*vectors, root.reshape(size, size)]


def _scale(roles: Array, values: Array, centre: Array) -> Array:
    """The (n, 1) scale of the odometry over that at the centre, or ones if it has none."""
    own = roles == _SCALE
    return np.asarray((values[:, own] / centre[own]).prod(1, keepdims=True))


def _pairs(roles: Array) -> Indices:
    return np.flatnonzero(roles == _X)[:, None] + np.arange(2)


def _seen(roles: Array, values: Array) -> Array:
    seen = values.copy()
    seen[:, _pairs(roles)] = se2.untransform(values[:, None, :3], values[:, _pairs(roles)])
    seen[:, roles == _HEADING] -= values[:, 2:3]
    return seen


def _slopes(roles: Array, values: Array, root: Array) -> Array:
    """`root` times the Jacobian of `_seen`."""
    pairs, slopes = _pairs(roles), root.copy()
    slopes[:, pairs] = turned = se2.rotate(values[2], root[:, pairs])
    slopes[:, :2] -= turned.sum(1)
    slopes[:, 2] -= (turned * se2.perpendicular(values[pairs] - values[:2])).sum((1, 2))
    slopes[:, 2] -= root[:, roles == _HEADING].sum(1)
    return slopes


def _square_root(form: Array) -> tuple[Array, Array]:
    """R and e with |R x + e|^2 equal to the form up to a constant, though it may be singular."""
    size = len(form) - 1
    scale = np.sqrt(np.maximum(form.diagonal()[:size], 1e-30))
    upper, pivots, rank, _ = lapack.dpstrf(form[:size, :size] / np.outer(scale, scale), tol=1e-11)
    upper, order = np.triu(upper)[:rank], pivots - 1
    root, errors = np.zeros((size, size)), np.zeros(size)
    root[:rank, order] = upper
    errors[:rank] = np.linalg.solve(upper[:, :rank].T, (form[:size, size] / scale)[order[:rank]])
    return root * scale, errors
