"""The variables' values in flat arrays: a linearisation point, and a step away from it."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.compiled import kernel
from nfisam_ros.core.gaussian.curved import compose_along
from nfisam_ros.core.geometry import Array, Indices
from nfisam_ros.core.variables import OFFSET, BeaconVariable, Pose, Variable, Vector

BEND = 0.02  # A variable is linearised again once it turns a factor by this many radians.
_STRAIGHT = 0.1  # Radians of turn up to which a step is taken along straight lines.
_WIDEST_TURN = 0.7  # Radians of one step. A linearisation says little of a larger turn.
FIXED = 1e-7  # The sigma of a number that must not move.


class Link(NamedTuple):
    """The pose that a variable is placed relative to, and the noise of that step in metres."""

    parent: Variable
    sigma: float = 0.0


class State:
    """A variable owns a slot of three columns, and its extras another. Headings are not wrapped."""

    def __init__(self) -> None:
        self.columns: dict[Variable, Indices] = {}
        self.origin = np.zeros(0)
        self.delta = np.zeros(0)
        self.tolerance = np.zeros(0)
        self._is_heading = np.zeros(0, bool)
        self._priors = np.zeros((0, 2))  # Of each extra: precision times mean, and precision.
        self.sites = np.zeros((0, 2))  # What a bound adds to that.
        self._free: list[int] = []
        self._owners: dict[int, Variable] = {}  # Of each slot.
        self.links: dict[Variable, Link] = {}
        self.born: dict[Variable, int] = {}  # The order of arrival.
        # Each with the prior that it has here.
        self.beacon_variables: dict[Variable, BeaconVariable] = {}
        self._added = 0

    def add(self, variable: Variable, origin: Array, estimate: Array | None = None) -> None:
        """Give a new variable its slot."""
        columns = self._slot()[: variable.dim - variable.extras]
        if variable.extras:
            columns = np.append(columns, self._slot()[: variable.extras])
        self.columns[variable] = columns
        self._owners.update(dict.fromkeys((columns // 3).tolist(), variable))
        if isinstance(variable, BeaconVariable):
            self._set_prior(variable)
            if len(origin) < variable.dim:  # Only its place is given.
                z = np.append(origin[2:], 0.0)[: variable.spatial]
                origin = np.concatenate([origin[:2], variable.prior.means, z])
        self.born[variable], self._added = self._added, self._added + 1
        self.origin[columns] = origin
        self.delta[columns] = 0.0 if estimate is None else estimate - origin
        if isinstance(variable, Pose):
            self.delta[columns[2]] = se2.wrap(self.delta[columns[2]])
            self.tolerance[columns[2]], self._is_heading[columns[2]] = BEND, True
        elif isinstance(variable, Vector):
            self.tolerance[columns] = variable.tolerances

    def reset(self, beacon: BeaconVariable, value: Array) -> None:
        """Give a beacon this variable's prior, and linearise it at a value."""
        self._set_prior(beacon)
        self.origin[self.columns[beacon]], self.delta[self.columns[beacon]] = value, 0.0

    def _set_prior(self, beacon: BeaconVariable) -> None:
        own = self.columns[beacon]
        self._priors[own], self.sites[own] = prior_rows(beacon), 0.0
        self.beacon_variables[beacon] = beacon

    def has_free_height(self, variable: Variable) -> bool:
        """Whether it is a beacon whose height is held as a square."""
        return (
            variable in self.beacon_variables and self.beacon_variables[variable].prior.free_height
        )

    def remove(self, variable: Variable) -> None:
        """Free a variable's slots."""
        columns = self.columns.pop(variable)
        self.delta[columns], self.tolerance[columns] = 0.0, np.inf
        self._is_heading[columns], self._priors[columns], self.sites[columns] = False, 0.0, 0.0
        self.links.pop(variable, None)
        self.beacon_variables.pop(variable, None)
        del self.born[variable]
        self._free += columns[columns % 3 == 0].tolist()

    def priors_of(self, variable: Variable) -> Array:
        """For each of its coordinates, a precision times a mean, and that precision.

        A bound's site holds only near the estimate, and its slope may go on for ever. So it is bent
        until it can gain one nat at most, or a solve would give up all ranges to follow it.
        """
        columns, value = self.columns[variable], self[variable]
        shifts, precisions = (self._priors[columns] + self.sites[columns]).T
        slopes = (precisions * value - shifts) * self.sites[columns].any(1)
        added = np.maximum(slopes**2 / 2 - precisions, 0.0)
        return np.column_stack([shifts + added * value, precisions + added])

    def set_offset_prior(self, beacon: Variable, row: Array) -> None:
        """Give its own offset another precision times mean, and precision."""
        self._priors[self.columns[beacon][OFFSET]] = row

    def add_priors(self, form: Array, frontal: Indices) -> None:
        """Add the extras' priors to a quadratic form over (these columns' step, others, 1)."""
        _add_priors(form, frontal, self._priors, self.sites, self.origin)

    def _slot(self) -> Indices:
        if not self._free:
            size, more = len(self.origin), 3 * max(16, len(self.origin) // 12)
            self._free = list(range(size + more - 3, size - 1, -3))
            self.origin, self.delta, self._is_heading, self._priors, self.sites = (
                np.concatenate([old, np.zeros((more, *old.shape[1:]), old.dtype)])
                for old in (self.origin, self.delta, self._is_heading, self._priors, self.sites)
            )
            self.tolerance = np.append(self.tolerance, np.full(more, np.inf))
        return self._free.pop() + np.arange(3)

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
        if variable.spatial:
            self.tolerance[self.columns[variable][-1]] = self.tolerance[x]
        # A squared height that changes the length by as much.
        if isinstance(variable, BeaconVariable):
            self.tolerance[self.columns[variable][2]] = 2 * self.tolerance[x] ** 2 / BEND

    def beyond(self, share: float) -> list[Variable]:
        """The variables whose step exceeds this share of their tolerance."""
        over = np.flatnonzero(np.abs(self.delta) > share * self.tolerance)
        return list(dict.fromkeys(self._owners[slot] for slot in (over // 3).tolist()))

    def relinearize(
        self, variables: list[Variable], widest: float = _WIDEST_TURN
    ) -> list[Variable]:
        """Move the linearisation point of these variables to their estimate. Returns them.

        A step with a large turn is bent along the trajectory, and then moves all variables.
        """
        turn = np.abs(self.delta[self._is_heading]).max(initial=0.0)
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
        values = {v: bent[i, :, : v.dim - v.extras] for i, v in enumerate(placed)}
        for variable in (v for v in variables if v.extras or not v.in_plane):
            own = self.columns[variable]
            straight = mean[own] + deviations[own].T
            if variable.in_plane:
                straight[:, : variable.dim - variable.extras] = values[variable]
            values[variable] = straight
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
        self.origin[[self.columns[v][-1] for v in variables if v.spatial]] += se2.z_of(motion)


def prior_rows(beacon: BeaconVariable) -> Array:
    """For each of its coordinates, its prior's precision times its mean, and that precision."""
    rows, precisions = np.zeros((beacon.dim, 2)), np.maximum(beacon.prior.sigmas, FIXED) ** -2
    rows[2:4] = np.column_stack([precisions * beacon.prior.means, precisions])
    return rows


@kernel
def _add_priors(form: Array, frontal: Indices, priors: Array, sites: Array, origin: Array) -> None:
    for at in range(len(frontal)):
        column = frontal[at]
        precision = priors[column, 1] + sites[column, 1]
        if precision != 0:
            form[at, at] += precision
            form[at, -1] += precision * origin[column] - priors[column, 0] - sites[column, 0]
