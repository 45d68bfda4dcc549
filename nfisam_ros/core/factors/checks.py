"""What a batch of factors must satisfy before any of it is used."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from nfisam_ros.core.factors.base import Factor, label, parts
from nfisam_ros.core.factors.robust import core_of
from nfisam_ros.core.variables import Point, Pose, Variable, Vector
from nfisam_ros.errors import InputError

_FARTHEST = 1e15  # Metres. Beyond this, neighbouring floats are over a decimetre apart.
_LARGEST = 1e50  # Of a parameter and of an inverse sigma, so that squared errors stay finite.


def check_factors(factors: Sequence[Factor], known: Mapping[str, Variable]) -> dict[str, Variable]:
    """Refuse what the solver could not handle, by name. Returns the new variables."""
    new: dict[str, Variable] = {}
    for factor in factors:
        if not isinstance(factor, Factor):
            raise InputError(f"{factor!r:.60} is no factor; pass a list of factors")
        for part in (factor, *(part for _, part in factor.components())):
            part = core_of(part)
            if not type(part).__module__.startswith(__package__):
                _check_own(part)
            else:
                _check_magnitudes(part)
        if len({variable.spatial for variable in factor.variables if variable.in_plane}) > 1:
            raise InputError(
                f"{label(factor)} mixes planar and spatial variables; "
                "use SpatialPose with SpatialPoint, or Pose with Point"
            )
        for variable in (v for _, part in parts(factor) for v in part.variables):
            if type(known.get(variable) or new.setdefault(variable, variable)) is not type(
                variable
            ):
                raise InputError(f"{variable} names two kinds of variable; rename one")
    return new


def _check_magnitudes(factor: Factor) -> None:
    """A built-in factor's numbers are finite, but arithmetic with them may not be."""
    farthest = max(map(abs, getattr(factor, "measurement", np.zeros(1)).tolist()))
    # A sigma of one row shows only in the normaliser. The parameters hold a matrix's inverse.
    sharp = factor.log_normalizer > math.log(_LARGEST) and not hasattr(factor, "covariance")
    if farthest > _FARTHEST or max(map(abs, factor.parameters.tolist())) > _LARGEST or sharp:
        raise InputError(_out_of_range(factor))


def _out_of_range(factor: Factor) -> str:
    return f"{label(factor)} has a value too large, or a sigma too small, to compute with; check it"


def _check_own(factor: Factor) -> None:
    """A user's factor must at least run."""
    variables = getattr(factor, "variables", ())
    if not variables or not all(isinstance(v, Pose | Point | Vector) for v in variables):
        raise InputError(f"a {type(factor).__name__} needs `variables`: a tuple of Pose and Point")
    if len(set(variables)) < len(variables):
        raise InputError(f"{label(factor)} names a variable twice; name each once")
    if np.ndim(getattr(factor, "parameters", 0.0)) != 1:
        raise InputError(f"{label(factor)} needs `parameters`: a flat array of numbers")
    rows = factor.rows(factor.anywhere())
    with np.errstate(all="ignore"):
        errors = factor.errors(*rows)
        if np.ndim(errors) != 2 or len(errors) != len(rows[1]) or not errors.shape[1]:
            raise InputError(f"{label(factor)} must return errors of shape (n, rows) for n values")
        if (np.abs(errors) > _LARGEST**2).any(1).all():
            raise InputError(_out_of_range(factor))
        energies = factor.energy(rows[0], errors)
    if np.shape(energies) != (len(errors),):
        raise InputError(f"{label(factor)} must return an energy of shape (n,) for n errors")
    if np.isnan(energies).all():
        raise InputError(f"{label(factor)} has an energy of NaN; check its parameters")
