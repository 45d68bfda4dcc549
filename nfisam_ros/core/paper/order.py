"""The paper's elimination order: poses first, oldest first. It gives every clique a prior."""

import math
from collections import ChainMap
from collections.abc import Iterable, Mapping, MutableMapping, Sequence

from nfisam_ros.core.factors import Factor
from nfisam_ros.core.factors.base import label, parts
from nfisam_ros.core.paper.plan import ancestral_plan, can_draw
from nfisam_ros.core.tree import Scope
from nfisam_ros.core.variables import Pose, Variable
from nfisam_ros.errors import InputError


class PaperOrder:
    """The age of each variable, and from which one's clique on each can be drawn."""

    def __init__(self) -> None:
        self._ages: dict[Variable, int] = {}  # Of the poses.
        self._admitted = 0  # Poses so far, with those that have been removed.
        self._others: dict[Variable, int] = {}  # The order in which the others could be drawn.
        self._drawn_from: dict[Variable, float] = {}

    def __call__(self, variables: list[Variable], scopes: list[Scope]) -> list[Variable]:
        return sorted(variables, key=self.rank)

    def __contains__(self, variable: object) -> bool:
        return variable in self._drawn_from

    def rank(self, variable: Variable) -> tuple[float, int]:
        """A variable's place in the order. All but the poses come last."""
        return self._ages.get(variable, math.inf), self._others.get(variable, 0)

    def draws(self, factor: Factor, variable: Variable) -> bool:
        """Whether Algorithm 1 may draw the variable from this factor."""
        return _draws(factor, variable, self._ages)

    def admit(self, factors: Sequence[Factor]) -> list[Pose]:
        """Place the new variables and return the poses, or refuse them and stay unchanged."""
        poses = self._new_poses(factors)
        placed: dict[Variable, int] = {pose: self._admitted + i for i, pose in enumerate(poses)}
        ages, drawn_from = ChainMap(placed, self._ages), ChainMap({}, self._drawn_from)
        _check_drawable(factors, ages, drawn_from)
        self._ages.update(placed)
        self._admitted += len(placed)
        for variable in drawn_from.maps[0]:
            if variable not in self._ages:
                self._others.setdefault(variable, len(self._others))
        self._drawn_from.update(drawn_from.maps[0])
        return poses

    def remove(self, poses: Iterable[Pose]) -> None:
        """Drop poses that have been marginalised."""
        for pose in poses:
            del self._ages[pose], self._drawn_from[pose]

    def _new_poses(self, factors: Sequence[Factor]) -> list[Pose]:
        """In the order in which a prior or an older pose gives each its place."""
        variables = dict.fromkeys(v for factor in factors for v in factor.variables)
        known = {v for v in variables if v in self._ages or not isinstance(v, Pose)}
        plan = ancestral_plan(known, factors, _places, _looseness)
        placed = [pose for _, pose in plan if isinstance(pose, Pose)]
        known.update(placed)
        if stray := [variable for variable in variables if variable not in known]:
            raise InputError(
                f"in paper mode {stray[0]} needs a prior or a factor from a known pose; "
                "add one, or use auto mode"
            )
        return placed


def _places(factor: Factor, pose: Variable) -> bool:
    """Whether it is a prior of the pose, or ties it to another pose."""
    poses = sum(isinstance(variable, Pose) for variable in factor.variables)
    return (poses > 1 or len(factor.variables) == 1) and can_draw(factor, pose)


def _looseness(factor: Factor, pose: Variable) -> tuple[int, bool]:
    """The directions that it leaves free. Steps come before priors, to keep the tree a chain."""
    rows = min(part.row_count() for _, part in parts(factor))
    return max(pose.dim - rows, 0), len(factor.variables) == 1


def _home(factor: Factor, ages: Mapping[Variable, int]) -> float:
    """The age of the pose whose clique holds the factor."""
    return min(ages.get(variable, math.inf) for variable in factor.variables)


def _draws(factor: Factor, variable: Variable, ages: Mapping[Variable, int]) -> bool:
    """A pose comes from a prior or an older pose, never from a ring about a beacon."""
    forwards = len(factor.variables) == 1 or ages.get(variable) != _home(factor, ages)
    return forwards and can_draw(factor, variable)


def _check_drawable(
    factors: Sequence[Factor],
    ages: Mapping[Variable, int],
    drawn_from: MutableMapping[Variable, float],
) -> None:
    waiting = list(factors)
    while waiting:
        later = []
        for factor in waiting:
            # The prior of a beacon or the calibration serves the first clique that needs it.
            lent = len(factor.variables) == 1 and factor.variables[0] not in ages
            age = -1.0 if lent else _home(factor, ages)
            missing = [v for v in factor.variables if v not in drawn_from or drawn_from[v] > age]
            if len(missing) == 1 and _draws(factor, missing[0], ages):
                drawn_from[missing[0]] = age
            elif missing:
                later.append(factor)
                stray = missing[-1]
        if len(later) == len(waiting):
            raise InputError(
                f"paper mode cannot draw {stray} for {label(later[-1])}; give {stray} a prior or "
                "an earlier measurement of its own, or use auto mode"
            )
        waiting = later
