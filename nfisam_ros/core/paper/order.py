"""The paper's elimination order: poses first, oldest first. It gives every clique a prior."""

import math
from collections import ChainMap
from collections.abc import Mapping, MutableMapping, Sequence
from itertools import pairwise

import numpy as np

from nfisam_ros.core.factors import Factor
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.tree import Scope
from nfisam_ros.core.variables import Pose, Variable
from nfisam_ros.errors import InputError


class Link(Factor):
    """No information: it puts the newer variable into the separator of a pose's clique.

    Algorithm 1 cannot multiply two messages on one variable. In a chain no clique gets two.
    """

    def __init__(self, older: Variable, newer: Variable) -> None:
        self.variables = (older, newer)
        self.parameters = self.measurement = np.empty(0)

    @staticmethod
    def errors(parameters: Array, values: Array) -> Array:
        return np.empty((len(values), 0))


class PaperOrder:
    """The age of each pose, and from which pose's clique on each variable can be drawn."""

    def __init__(self) -> None:
        self._ages: dict[Variable, int] = {}
        self._drawn_from: dict[Variable, float] = {}

    def __call__(self, variables: list[Variable], scopes: list[Scope]) -> list[Variable]:
        return sorted(variables, key=self.age)

    def age(self, variable: Variable) -> float:
        """A pose's place in the order. All other variables come last."""
        return self._ages.get(variable, math.inf)

    def draws(self, factor: Factor, variable: Variable) -> bool:
        """Whether Algorithm 1 may draw the variable from this factor."""
        return _draws(factor, variable, self._ages)

    def admit(self, factors: Sequence[Factor]) -> list[Link]:
        """Place the new poses and link them, or refuse the factors and stay unchanged."""
        poses = self._new_poses(factors)
        placed = {pose: len(self._ages) + i for i, pose in enumerate(poses)}
        ages, drawn_from = ChainMap(placed, self._ages), ChainMap({}, self._drawn_from)
        _check_drawable(factors, ages, drawn_from)
        chain = [next(reversed(self._ages)), *poses] if self._ages else poses
        self._ages.update(placed)
        self._drawn_from.update(drawn_from.maps[0])
        # A factor between beacons would grow a branch of its own, unless they all join the chain.
        apart = [f for f in factors if len(f.variables) > 1 and _home(f, ages) == math.inf]
        joins = [(pose, v) for pose in chain[-1:] for f in apart for v in f.variables]
        return [Link(older, newer) for older, newer in [*pairwise(chain), *joins]]

    def _new_poses(self, factors: Sequence[Factor]) -> list[Variable]:
        """In the order in which a prior or an older pose gives each its place."""
        placed: dict[Variable, None] = {}
        waiting = list(factors)
        while waiting:
            count, later = len(placed), []
            for factor in waiting:
                poses = [v for v in factor.variables if isinstance(v, Pose)]
                new = [v for v in poses if v not in self._ages and v not in placed]
                tied = len(poses) > 1 or len(factor.variables) == 1
                if len(new) == 1 and tied and factor.can_sample(new[0]):
                    placed[new[0]] = None
                elif new:
                    later.append(factor)
                    stray = new[0]
            if later and len(placed) == count:
                raise InputError(f"{stray} needs a prior or a relative pose to a known pose")
            waiting = later
        return list(placed)


def _home(factor: Factor, ages: Mapping[Variable, int]) -> float:
    """The age of the pose whose clique holds the factor."""
    return min(ages.get(variable, math.inf) for variable in factor.variables)


def _draws(factor: Factor, variable: Variable, ages: Mapping[Variable, int]) -> bool:
    """A pose comes from a prior or an older pose, never from a ring about a beacon."""
    forwards = len(factor.variables) == 1 or ages.get(variable) != _home(factor, ages)
    return forwards and factor.can_sample(variable)


def _check_drawable(
    factors: Sequence[Factor],
    ages: Mapping[Variable, int],
    drawn_from: MutableMapping[Variable, float],
) -> None:
    for factor in factors:
        # The prior of a beacon or the calibration serves the first clique that needs it.
        lent = len(factor.variables) == 1 and factor.variables[0] not in ages
        age = -1.0 if lent else _home(factor, ages)
        for variable in factor.variables:
            if _draws(factor, variable, ages):
                drawn_from[variable] = min(age, drawn_from.get(variable, math.inf))
    for factor in factors:
        for variable in factor.variables:
            if variable not in drawn_from or drawn_from[variable] > _home(factor, ages):
                raise InputError(
                    f"paper mode cannot draw {variable} for the {type(factor).__name__} on "
                    f"{' '.join(factor.variables)}; give {variable} a prior or an earlier "
                    "measurement of its own, or use auto mode"
                )
