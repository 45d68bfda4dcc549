"""The variables' values in flat arrays: a linearisation point, and a step away from it."""

from collections.abc import Iterable

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.geometry import Array, Indices
from nfisam_ros.core.variables import Calibration, Point, Pose, Variable

BEND = 0.02  # A variable is linearised again once it turns a factor by this many radians.


class State:
    """Every variable owns a slot of three columns. Headings are not wrapped."""

    def __init__(self) -> None:
        self.columns: dict[Variable, Indices] = {}
        self.origin = np.zeros(0)
        self.delta = np.zeros(0)
        self.tolerance = np.zeros(0)
        self._free: list[int] = []
        # The pose whose heading a point's step curves with, so that rigid turns stay rigid.
        self.riding: dict[Variable, Variable] = {}

    def add(self, variable: Variable, origin: Array, estimate: Array | None = None) -> None:
        """Give a new variable its slot."""
        if not self._free:
            size, more = len(self.origin), 3 * max(16, len(self.origin) // 12)
            self._free = list(range(size + more - 3, size - 1, -3))
            self.origin, self.delta, self.tolerance = (
                np.concatenate([old, np.full(more, fill)])
                for old, fill in ((self.origin, 0.0), (self.delta, 0.0), (self.tolerance, np.inf))
            )
        columns = self.columns[variable] = self._free.pop() + np.arange(variable.dim)
        self.origin[columns] = origin
        self.delta[columns] = 0.0 if estimate is None else estimate - origin
        if isinstance(variable, Pose):
            self.delta[columns[2]] = se2.wrap(self.delta[columns[2]])
            self.tolerance[columns[2]] = BEND
        elif isinstance(variable, Calibration):
            self.tolerance[columns] = BEND / 2, np.inf, BEND / 4

    def remove(self, variable: Variable) -> None:
        """Free a variable's slot."""
        columns = self.columns.pop(variable)
        self.delta[columns], self.tolerance[columns] = 0.0, np.inf
        self.riding.pop(variable, None)
        self._free.append(int(columns[0]))

    def __contains__(self, variable: object) -> bool:
        return variable in self.columns

    def __getitem__(self, variable: Variable) -> Array:
        columns = self.columns[variable]
        return self.origin[columns] + self.delta[columns]

    def joined(self, variables: Iterable[Variable]) -> Indices:
        """The columns of several variables, one after the other."""
        columns = [self.columns[variable] for variable in variables]
        return np.concatenate(columns) if columns else np.zeros(0, int)

    def values(self, variables: Iterable[Variable]) -> Array:
        """The estimates of several variables, one after the other."""
        columns = self.joined(variables)
        return self.origin[columns] + self.delta[columns]

    def note_length(self, variable: Variable, metres: float) -> None:
        """Let a position's tolerance follow the lengths of the factors that touch it."""
        x = self.columns[variable][0]
        known, new = self.tolerance[x], BEND * metres
        self.tolerance[x] = self.tolerance[x + 1] = new if known == np.inf else (known + new) / 2

    def beyond(self, share: float) -> list[Variable]:
        """The variables whose step exceeds this share of their tolerance."""
        over = (np.abs(self.delta) > share * self.tolerance).reshape(-1, 3).any(1).tolist()
        return [v for v, columns in self.columns.items() if over[columns[0] // 3]]

    def relinearize(self, variables: list[Variable]) -> None:
        """Move the linearisation point of these variables to their estimate, along arcs."""
        placed = [v for v in variables if isinstance(v, Pose | Point)]
        x = np.array([self.columns[v][0] for v in placed], int)
        # A point's own third column is unused and zero: with no pose to ride on, it goes straight.
        riders = [self.columns.get(self.riding.get(v, v), self.columns[v])[0] for v in placed]
        turn = self.delta[np.array(riders, int) + 2]
        step = se2.exp(np.stack([self.delta[x], self.delta[x + 1], turn], -1))
        self.delta[x], self.delta[x + 1] = step[:, 0], step[:, 1]
        columns = self.joined(variables)
        self.origin[columns] += self.delta[columns]
        self.delta[columns] = 0.0

    def move(self, motion: Array) -> None:
        """Carry every pose and point into another frame."""
        self.relinearize(list(self.columns))
        for variable, columns in self.columns.items():
            if isinstance(variable, Pose | Point):
                self.origin[columns[:2]] = se2.transform(motion, self.origin[columns[:2]])
            if isinstance(variable, Pose):
                self.origin[columns[2]] += motion[2]
