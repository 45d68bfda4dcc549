"""The variables' values in flat arrays: a linearisation point, and a step away from it."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.gaussian.curved import compose_along
from nfisam_ros.core.geometry import Array, Indices
from nfisam_ros.core.variables import Calibration, Pose, Variable

BEND = 0.02  # A variable is linearised again once it turns a factor by this many radians.
_STRAIGHT = 0.1  # Radians of turn up to which a step is taken along straight lines.
_WIDEST_TURN = 0.7


class Link(NamedTuple):
    """The pose that a variable is placed relative to, and the noise of that step in metres."""

    parent: Variable
    sigma: float = 0.0


class State:
    """Every variable owns a slot of three columns. Headings are not wrapped."""

    def __init__(self) -> None:
        self.columns: dict[Variable, Indices] = {}
        self.origin = np.zeros(0)
        self.delta = np.zeros(0)
        self.tolerance = np.zeros(0)
        self._free: list[int] = []
        self.links: dict[Variable, Link] = {}
        self.born: dict[Variable, int] = {}  # The order of arrival.
        self._added = 0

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
        self.born[variable], self._added = self._added, self._added + 1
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
        self.links.pop(variable, None)
        del self.born[variable]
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
        over = set((np.flatnonzero(np.abs(self.delta) > share * self.tolerance) // 3).tolist())
        return [v for v, columns in self.columns.items() if columns[0] // 3 in over]

    def relinearize(
        self, variables: list[Variable], widest: float = _WIDEST_TURN
    ) -> list[Variable]:
        """Move the linearisation point of these variables to their estimate. Returns them.

        A step with a large turn is bent along the trajectory, and then moves all variables.
        """
        turn = np.abs(self.delta[2::3]).max(initial=0.0)  # Headings, and the tiny drift.
        if turn < _STRAIGHT:
            columns = self.joined(variables)
            self.origin[columns] += self.delta[columns]
            self.delta[columns] = 0.0
            return variables
        variables = sorted(self.columns, key=lambda v: not isinstance(v, Pose))
        step = self.delta * min(1.0, widest / turn)
        bent = self.bend(self.origin, step[:, None], variables, free_frame=False)
        self.origin += step
        self.delta[:] = 0.0
        for variable in variables:
            self.origin[self.columns[variable][:2]] = bent[variable][0, :2]
        return variables

    def bend(
        self,
        mean: Array,
        deviations: Array,
        variables: Sequence[Variable],
        *,
        free_frame: bool,
        loops: bool = True,
    ) -> dict[Variable, Array]:
        """Values of `variables`, parents first, from (columns, n) linear deviations from a mean.

        With a `free_frame` the first pose's prior is the only absolute factor, so its
        uncertainty applies to whole samples, exactly. Without `loops`, so does composing the steps.
        """
        placed = [v for v in variables if v.in_plane]
        number = {v: i for i, v in enumerate(placed)}
        links = [self.links.get(v, Link(v)) for v in placed]
        parents = np.array([number.get(link.parent, i) for i, link in enumerate(links)], np.int64)
        columns = np.array([self.columns[v][0] for v in placed], np.int64)
        sigmas = np.array([link.sigma * loops for link in links])
        turns = np.array([isinstance(v, Pose) for v in placed], bool)
        bent = compose_along(mean, deviations, columns, parents, sigmas, turns, free_frame)
        values = {v: bent[i, :, : v.dim] for i, v in enumerate(placed)}
        for variable in variables:
            if variable not in values:
                values[variable] = (
                    mean[self.columns[variable]] + deviations[self.columns[variable]].T
                )
        return values

    def linked(self, variable: Variable) -> Variable | None:
        """The pose that a variable is placed relative to, if that is still here."""
        link = self.links.get(variable)
        return link.parent if link and link.parent in self.columns else None

    def move(self, variables: Sequence[Variable], motion: Array) -> None:
        """Carry some poses and points into another frame, and linearise them where they land."""
        columns = self.joined(variables)
        self.origin[columns] += self.delta[columns]
        self.delta[columns] = 0.0
        places = np.array([self.columns[variable][:2] for variable in variables])
        self.origin[places] = se2.transform(motion, self.origin[places])
        self.origin[[self.columns[v][2] for v in variables if isinstance(v, Pose)]] += motion[2]
