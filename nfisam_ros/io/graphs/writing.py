"""Factors as the lines of a .fg or .pyfg file."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from nfisam_ros.core.factors import (
    AmbiguousRange,
    Bearing,
    Distance,
    Factor,
    Mixture,
    PointPrior,
    PosePrior,
    Range,
    RelativePose,
)
from nfisam_ros.core.factors.base import label
from nfisam_ros.core.factors.checks import check_factors
from nfisam_ros.core.factors.relative_point import RelativePoint
from nfisam_ros.core.variables import Point, Pose, Variable
from nfisam_ros.errors import InputError
from nfisam_ros.io.atomic import write_atomically
from nfisam_ros.io.graphs.graph import read_graph
from nfisam_ros.io.graphs.robots import pose_number
from nfisam_ros.io.text import quoted

_RANGE = "SE2R2RangeGaussianLikelihoodFactor"
_FG: dict[type, str] = {
    PosePrior: "UnarySE2ApproximateGaussianPriorFactor",
    PointPrior: "UnaryR2GaussianPriorFactor",
    RelativePose: "SE2RelativeGaussianLikelihoodFactor",
}
_DISTANCES: dict[type, str] = {
    Pose: "SE2SE2RangeGaussianLikelihoodFactor",
    Point: "R2RangeGaussianLikelihoodFactor",
}
_PYFG: dict[type, str] = {
    PosePrior: "VERTEX_SE2:PRIOR",
    PointPrior: "VERTEX_XY:PRIOR",
    RelativePose: "EDGE_SE2",
    RelativePoint: "EDGE_SE2_XY",
}
_ONLY_FG = (AmbiguousRange, Bearing, Mixture)
# One word, which starts no comment and is no keyword that ends a list of names.
_NAME = re.compile(r'(?!#|//|weights$)[^\s"|]+', re.IGNORECASE)


def write_graph(
    path: str | Path, factors: Iterable[Factor], *, times: Mapping[Any, float] | None = None
) -> None:
    """Write a graph that `read_graph` reads as the same factors, or else write nothing.

    A name that ends in .pyfg gives that format, with the poses' `times` in seconds.
    """
    factors, is_pyfg = list(factors), Path(path).suffix.lower() == ".pyfg"
    variables = list(check_factors(factors, {}).values())
    if not any(isinstance(variable, Pose) for variable in variables):
        raise InputError("a graph file needs a pose; add a factor on one")
    if times is not None and not is_pyfg:
        raise InputError(f"{path}: a .fg file holds no times; leave them out, or write a .pyfg")
    for variable in variables:
        if not (_NAME.fullmatch(variable) and variable.isprintable()):
            raise InputError(f"a graph file cannot hold the name {quoted(variable)}; rename it")
    stamps = {v: _time(v, times) for v in variables if isinstance(v, Pose)}
    lines = [_variable_line(v, stamps if is_pyfg else None) for v in variables]
    for factor in factors:
        lines.append(_pyfg_line(factor, stamps) if is_pyfg else f"Factor {_fg_words(factor)}")
    data = "".join(f"{line}\n" for line in lines).encode()
    _check_reading(data, is_pyfg, [*variables, *map(label, factors)])
    write_atomically(path, data)


def _time(pose: Pose, times: Mapping[Any, float] | None) -> float:
    number = pose_number(pose)
    if times is not None and pose not in times:
        raise InputError(f"{pose} has no time; give `times` for every pose")
    return float(number if times is None else times[pose])


def _variable_line(variable: Variable, stamps: Mapping[Pose, float] | None) -> str:
    if stamps is None:
        return f"Variable {'Pose SE2' if isinstance(variable, Pose) else 'Landmark R2'} {variable}"
    if isinstance(variable, Pose):
        return _words("VERTEX_SE2", stamps[variable], variable)
    return f"VERTEX_XY {variable}"


def _fg_words(factor: Any) -> str:
    _check_plain(factor)
    kind, names = type(factor), factor.variables
    if kind in _FG:
        covariance = (factor.covariance + factor.covariance.T) / 2
        return _words(_FG[kind], *names, *factor.measurement, "covariance", *covariance.ravel())
    if kind is Range or kind is Distance:
        word = _RANGE if kind is Range else _DISTANCES[type(names[0])]
        return _words(word, *names, factor.metres, factor.sigma)
    if kind is Bearing:
        return _words("SE2BearingLikelihoodFactor", *names, *factor.parameters)
    if kind is AmbiguousRange:
        ends = "Observer", factor.pose, "Observed", *factor.beacons, "Weights", *factor.priors
        reading = "Binary", _RANGE, "Observation", factor.metres, "Sigma", factor.sigma
        return _words("AmbiguousDataAssociationFactor", *ends, *reading)
    if kind is Mixture:
        if any(isinstance(part, Mixture) for part in factor.factors):
            raise _refusal(factor, "it holds another mixture; list all their factors in one")
        parts = zip(factor.priors, map(_fg_words, factor.factors), strict=True)
        return "Mixture " + " | ".join(_words(*part) for part in parts)
    raise _refusal(factor, "only .pyfg has a line for it; write that format")


def _pyfg_line(factor: Any, stamps: Mapping[Any, float]) -> str:
    _check_plain(factor)
    kind, names = type(factor), factor.variables
    time = max((stamps[name] for name in names if name in stamps), default=0.0)
    if kind in _ONLY_FG:
        raise _refusal(factor, "only .fg has a line for it; write that format")
    if kind not in _PYFG:
        return _words("EDGE_RANGE", time, *names, factor.metres, factor.sigma**2)
    covariance = (factor.covariance + factor.covariance.T) / 2
    triangle = covariance[np.triu_indices(len(covariance))]
    return _words(_PYFG[kind], time, *names, *factor.measurement, *triangle)


def _check_plain(factor: Factor) -> None:
    """Refuse what neither format holds."""
    kinds = set(map(type, factor.variables))
    if type(factor) not in (*_PYFG, *_ONLY_FG, Range, Distance):
        raise _refusal(factor, "no line holds its kind; leave it out, or write a plain factor")
    if not kinds <= {Pose, Point}:
        raise _refusal(factor, "a file holds only planar poses and points; leave it out")
    if isinstance(factor, Distance) and len(kinds) > 1:
        raise _refusal(factor, "it would be read as a Range; make it one")
    if isinstance(factor, AmbiguousRange) and (
        factor.outliers or factor.antenna.any() or factor.heights.any()
    ):
        raise _refusal(factor, "a file holds no antenna, height or outliers; leave those out")


def _refusal(factor: Factor, cause: str) -> InputError:
    return InputError(f"{label(factor)} cannot be written: {cause}")


def _words(*items: Any) -> str:
    """Numbers get all their digits."""
    return " ".join(item if isinstance(item, str) else repr(float(item)) for item in items)


def _check_reading(data: bytes, is_pyfg: bool, owners: Sequence[str]) -> None:
    """The reader's limits are the writer's too. `owners` name what each line states."""
    with TemporaryDirectory() as folder:
        trial = Path(folder, "graph.pyfg" if is_pyfg else "graph.fg")
        write_atomically(trial, data)
        try:
            read_graph(trial)
        except InputError as error:
            place, _, cause = str(error).removeprefix(f"{trial}:").partition(" ")
            owner = owners[int(place[:-1]) - 1] if place else "the graph"
            raise InputError(f"{owner} cannot be written: {cause}") from None
