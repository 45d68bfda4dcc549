"""What all hypotheses share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from nfisam_ros.core.batch.graph import Graph, Prior, Solution, Values
from nfisam_ros.core.factors import Factor
from nfisam_ros.core.factors.base import Replacements
from nfisam_ros.core.factors.odometry import Odometry
from nfisam_ros.core.geometry import Array, Indices
from nfisam_ros.core.variables import Point, Pose

MISFIT = 3.5  # Sigmas beyond which a measurement does not fit.
AGREEING = 0.75  # The share of the measurements in question that an explanation must fit.
STREAK = 8  # Measurements that must misfit before anything is suspected, if any may be an outlier.
LATELY = 10  # Steps within which beacons count as heard together.
_WIDEST = 81.0  # Sigmas at which a robust loss starts, at most.


@dataclass(frozen=True)
class Hypothesis:
    """A changed model, solved. Its `log_odds` are against the present one, priors included."""

    log_odds: float
    solution: Solution
    replacements: Replacements = field(default_factory=dict)  # With another noise.
    removed: Sequence[Factor] = ()


@dataclass(frozen=True)
class Sightings:
    """The measurements of one beacon, oldest first, with their poses' numbers and their rows."""

    factors: list[Factor]
    numbers: Indices
    rows: Indices

    def part(self, stretch: slice) -> "Sightings":
        """Some that follow each other."""
        return Sightings(self.factors[stretch], self.numbers[stretch], self.rows[stretch])


@dataclass(frozen=True)
class Incumbent:
    """The solution of the present model, and its factors by what they measure."""

    solution: Solution
    numbers: Mapping[Pose, int]

    @cached_property
    def steps(self) -> list[Odometry]:
        """Oldest first."""
        steps = (f for f in self.solution.graph.factors if isinstance(f, Odometry))
        return sorted(steps, key=lambda step: self.numbers[step.end])

    @cached_property
    def step_numbers(self) -> Indices:
        """Those of the poses at which they end."""
        return np.array([self.numbers[step.end] for step in self.steps])

    @cached_property
    def step_rows(self) -> Indices:
        """The (steps, dim) rows of their errors."""
        return rows_of(self.solution, self.steps)

    @cached_property
    def slipping(self) -> np.ndarray:
        """Whether each is inflated."""
        return np.array([step.slipping for step in self.steps], bool)

    def excesses(self, stretch: slice) -> Array:
        """By how much each of some steps went further than was measured."""
        errors = self.solution.errors[self.step_rows[stretch]]
        return np.array(list(map(Odometry.excess, self.steps[stretch], errors)))

    @cached_property
    def sightings(self) -> dict[Point, Sightings]:
        """Of the real sensors' ranges between a pose and a beacon."""
        found = {}
        for beacon, own in self._heard.items():
            if rings := [i for i, factor in enumerate(own.factors) if factor.has_ring()]:
                found[beacon] = Sightings(
                    [own.factors[i] for i in rings], own.numbers[rings], own.rows[rings]
                )
        return found

    @cached_property
    def misfits(self) -> dict[Point, Sightings]:
        """For each beacon in reach that has stopped fitting, its measurements since.

        Up to two in three of them may fit, as where an old and a new place are as far away.
        """
        found = {}
        for beacon, own in self._in_reach.items():
            off = np.abs(self.solution.errors[own.rows[::-1]]) > MISFIT
            if off[:STREAK].sum() > STREAK / 2:
                found[beacon] = own.part(slice(-1 - np.cumsum(off - 1 / 3).argmax(), None))
        return found

    @property
    def is_lost(self) -> bool:
        """Whether most beacons in reach misfit, so that the robot is to blame."""
        return bool(is_most(len(self.misfits), len(self._in_reach)))

    @cached_property
    def _in_reach(self) -> dict[Point, Sightings]:
        heard = self._heard
        newest = max((own.numbers[-1] for own in heard.values()), default=0)
        return {b: own for b, own in heard.items() if own.numbers[-1] >= newest - LATELY}

    @cached_property
    def _heard(self) -> dict[Point, Sightings]:
        """Of all the real sensors' measurements between a pose and a beacon."""
        heard, rows = dict[Point, list[tuple[int, int, Factor]]](), self.solution.graph.rows
        for factor in (f for f in self.solution.graph.factors if f.is_real and f in rows):
            pose, beacon, *_ = *factor.variables, None
            if isinstance(pose, Pose) and isinstance(beacon, Point):
                heard.setdefault(beacon, []).append((self.numbers[pose], rows[factor], factor))
        found = {}
        for beacon, own in heard.items():
            own.sort(key=lambda each: (each[0], each[2].stamp))
            numbers, first_rows, ordered = zip(*own, strict=True)
            found[beacon] = Sightings(list(ordered), np.array(numbers), np.array(first_rows))
        return found

    def solved(
        self,
        replacements: Mapping[Any, Factor | None],
        start: Values | None = None,
        width: float = 1.0,
        added: Sequence[Factor] = (),
        prior: Prior | None = None,
    ) -> Solution:
        """With some factors exchanged, left out or added, and perhaps another prior."""
        graph = self.solution.graph
        factors = [
            changed for f in graph.factors if (changed := replacements.get(f, f)) is not None
        ]
        start = {**self.solution.values, **(start or {})}
        return Graph([*factors, *added], prior or graph.prior).solve(start, width)


def is_most(misfitting: int | Indices, heard: int | Indices) -> np.ndarray:
    """Whether so many of some beacons or ranges misfit that no fault of one explains it."""
    return np.asarray(misfitting > np.maximum(heard / 2, 1))


def rows_of(solution: Solution, steps: Sequence[Odometry]) -> Indices:
    """The (steps, dim) rows of some steps' errors."""
    return np.add.outer([solution.graph.rows[step] for step in steps], range(steps[0].end.dim))


def width_for(errors: Array) -> float:
    """The width of a loss within which most of these errors would count."""
    return float(np.clip(np.quantile(np.abs(errors), 0.75), 1.0, _WIDEST)) if len(errors) else 1.0


def fitting_share(solution: Solution, factors: Sequence[Factor]) -> float:
    """Of some factors with one error each."""
    rows = [solution.graph.rows[factor] for factor in factors]
    return float(np.mean(np.abs(solution.errors[rows]) < MISFIT)) if rows else 1.0


def runs(mask: np.ndarray) -> list[slice]:
    """The stretches in which it holds."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(map(slice, edges[::2], edges[1::2]))
