"""The linearised factors: their Gaussian cliques, and their graph's connected components."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.checkpoint import Checkpoint
from nfisam_ros.core.factors import Factor, PosePrior, RelativePose
from nfisam_ros.core.factors.levels import Level
from nfisam_ros.core.factors.robust import core_of
from nfisam_ros.core.factors.sensed import Sensed
from nfisam_ros.core.gaussian.archive import Archive
from nfisam_ros.core.gaussian.curved import place_rows
from nfisam_ros.core.gaussian.smoother import Smoother
from nfisam_ros.core.gaussian.state import Link
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.variables import (
    BeaconVariable,
    Point,
    Pose,
    SpatialBeaconVariable,
    SpatialPoint,
    Variable,
)

_BOOKKEEPING = tuple(f"nfisam_ros.core.{name}" for name in ("auto", "gaussian", "journal"))
INFLATION = 2.0  # Real sensors are often worse than stated, and a wrong mode costs most.
_GAUGE = 1e-8  # A variance.
_LEVEL = 0.3  # Metres, one sigma, by which a robot that is taken to be at a level may be off it.


@dataclass(eq=False)
class ConnectedComponent:
    """Variables that linearised factors connect, in a frame of their own unless it is the map.

    An `isolated` one is a beacon with no linearised factor, and so in no Gaussian clique. In any
    other but the map, a `gauge` holds the first pose.
    """

    number: int
    members: dict[Variable, None] = field(default_factory=dict)
    gauge: PosePrior | None = None
    isolated: bool = False
    is_level: bool = False  # In space, whether its z is already that of the map.

    def rank(self) -> tuple[bool, int]:
        """Of two components, the one that ranks lower keeps its frame."""
        return self.isolated, self.number


class Retired(Point):
    """Where a beacon was, before it was moved, reopened or forgotten."""

    __slots__ = ()


class _RetiredBeacon(BeaconVariable, Retired):
    pass


class _RetiredSpatialBeacon(SpatialBeaconVariable, Retired):
    pass


class _RetiredSpatialPoint(SpatialPoint, Retired):
    pass


class LinearizedGraph:
    """Every pose and beacon is in one connected component. Vectors are in none."""

    def __init__(self, owner: object = None) -> None:
        """What the `owner` holds is undone along with a change that fails."""
        self.smoother, self.archive = Smoother(), Archive()
        self._owner, self._is_changing = owner, False
        self.map = ConnectedComponent(0)
        self.component_of: dict[Variable, ConnectedComponent] = {}
        self.poses: dict[Pose, int] = {}  # The live ones, with their steps.
        # Each beacon's (dim, k) deviations by further noise, which its factors do not show.
        self.tails: dict[Variable, Array] = {}
        self.step = 0  # Poses so far.
        self.is_real = False  # Whether any factor is a real sensor's.
        self._made = 0

    @property
    def inflation(self) -> float:
        """The factor on the estimate's sigmas in every test of whether to linearise factors."""
        return INFLATION if self.is_real else 1.0

    @contextmanager
    def atomic(self) -> Iterator[None]:
        """Make several changes as one: if any raises, all are undone."""
        if self._is_changing:
            yield
            return
        before = Checkpoint([[self], [self._owner]], _is_mutable)
        self._is_changing = True
        try:
            yield
        except BaseException:
            before.restore()
            self.smoother.eliminate_afresh()
            raise
        finally:
            self._is_changing = False

    def add_pose(self, pose: Pose, factor: Factor) -> None:
        """Add a new pose with the prior or the relative pose that places it."""
        state, start = self.smoother.state, core_of(factor)
        if isinstance(start, RelativePose):
            # Continuing from the neighbour's linearisation point keeps the new factor exact there.
            other, *rest = (v for v in start.variables if v != pose)
            motion = start.motion({v: state[v] for v in rest})
            motion = motion if pose == start.variables[1] else se2.inverse(motion)
            before = np.stack([state.origin[state.columns[other]], state[other]])
            state.add(pose, *se2.compose(before, motion))
            state.links[pose] = _link(other, start)
            self._settle(pose, self.component_of[other])
        else:
            state.add(pose, start.measurement)
            self._settle(pose, self.map)
        self.step += 1
        self.poses[pose] = self.step
        self.smoother.extend(pose, factor)

    def add_free_pose(self, pose: Pose, guess: Array) -> None:
        """Add a new pose in a connected component of its own.

        Level beacons cannot tell its z, so where most are level the guess holds.
        """
        gauge = PosePrior(pose, guess, _GAUGE * np.eye(pose.dim))
        self.add_pose(pose, gauge)
        self._settle(pose, component := self._new_component(gauge=gauge))
        level = [
            self.smoother.state.has_free_height(v) for v in self.map.members if isinstance(v, Point)
        ]
        if pose.spatial and sum(level) > len(level) / 2:
            component.is_level = True
            self.smoother.update([Level(pose, guess[3], _LEVEL)])

    def add_isolated(self, point: Variable) -> None:
        """Add a new beacon in a connected component of its own."""
        self._settle(point, self._new_component(isolated=True))

    def place(self, variable: Variable, value: Array, reference: Variable | None = None) -> None:
        """Give a beacon or a vector a value in the reference's component. A factor must follow."""
        state = self.smoother.state
        state.add(variable, value)
        if variable.in_plane:
            self._settle(variable, self.component_of[reference] if reference else self.map)
        if reference and (
            pose := reference if isinstance(reference, Pose) else state.linked(reference)
        ):
            state.links[variable] = Link(pose)

    def add(
        self,
        factors: Sequence[Factor],
        expected: Mapping[Factor, Array] | None = None,
        changed: Sequence[Variable] = (),
        removed: Sequence[Factor] = (),
    ) -> None:
        """Linearise factors. The `changed` variables have been moved since the last update."""
        state = self.smoother.state
        for factor in factors:
            if isinstance(factor, RelativePose):
                older, newer = sorted(factor.variables[:2], key=state.born.__getitem__)
                # A step from the very pose before is a better link than a loop closure.
                if (
                    not state.linked(newer)
                    or self.poses[Pose(older)] + 1 == self.poses[Pose(newer)]
                ):
                    state.links[newer] = _link(older, factor)
        if changed:
            self.smoother.rebuild(changed, factors, removed, expected or {})
        elif factors:
            self.smoother.update(factors, removed, expected)

    def join(
        self,
        component: ConnectedComponent,
        into: ConnectedComponent,
        motion: Array,
        factors: Sequence[Factor],
        expected: Mapping[Factor, Array] | None = None,
        changed: Sequence[Variable] = (),
    ) -> None:
        """Move a component into another's frame, and linearise the factors that connect them."""
        assert component.gauge is not None
        members = list(component.members)
        self.smoother.state.move(members, motion)
        self.archive.move(motion)  # Only a lone robot's poses are ever marginalised.
        for variable in members:
            self._settle(variable, into)
        self.add(factors, expected, [*members, *changed], [component.gauge])

    def retire(self, point: Point, dropped: Iterable[Factor] = ()) -> None:
        """Free a beacon's name. What its other factors say of the rest stays, under an alias."""
        smoother, state = self.smoother, self.smoother.state
        if point in state:
            old, gone = list(smoother.factors_of[point]), set(dropped)
            kept = [factor for factor in old if factor not in gone]
            if all(isinstance(factor, Level) for factor in kept):
                self.archive.release(point, state[point])
                smoother.update([], old)
            else:
                alias = self.alias(point)
                smoother.update([factor.renamed(point, alias) for factor in kept], old)
        self.remove([point])

    def alias(self, point: Point) -> Point:
        """A copy of a beacon under another name, which old poses follow. A factor must follow."""
        state = self.smoother.state
        name = f"{point} (before step {self.step}, fit {self.smoother.refitted})"
        alias = _RetiredSpatialPoint(name) if point.spatial else Retired(name)
        if beacon := state.beacon_variables.get(point):
            alias = (_RetiredSpatialBeacon if point.spatial else _RetiredBeacon)(name, beacon.prior)
        self.place(alias, state[point], point)
        self.archive.rename(point, alias)
        return alias

    def remove(self, variables: Iterable[Variable]) -> None:
        """Forget variables that have left the Gaussian cliques."""
        for variable in variables:
            self.poses.pop(Pose(variable), None)
            self.tails.pop(variable, None)
            if component := self.component_of.pop(variable, None):
                del component.members[variable]

    def tails_of(self, variables: Sequence[Variable]) -> Array:
        """The (joined variables, k) `tails`, with zeros for those that have none."""
        k = next(iter(self.tails.values())).shape[1]
        return np.vstack([self.tails.get(v, np.zeros((v.dim, k))) for v in variables])

    def relative_loadings(self, pose: Pose, beacon: Point) -> Array:
        """The (2, k) deviations of a beacon's x and y against a pose, by standard normals."""
        state = self.smoother.state
        rows = np.hstack([place_rows(state[pose], state[beacon][:2]), np.eye(2, beacon.dim)])
        return self.smoother.loadings([pose, beacon], rows)[1]

    def has_mapped_beacon(self) -> bool:
        """Whether any beacon has a place in the map."""
        return any(isinstance(variable, Point) for variable in self.map.members)

    def has_free_frame(self) -> bool:
        """Whether at most one prior ties the map to its frame."""
        factors = (f for f in self.smoother.factors() if not isinstance(f, Level))
        priors = (factor.variables[0] for factor in factors if _is_absolute(factor))
        return sum(variable in self.map.members for variable in priors) <= 1

    def oriented(self, variable: Variable | None) -> Array:
        """A pose, or a beacon with the heading of the pose that it is linked to, or the map."""
        state = self.smoother.state
        if variable is None or isinstance(variable, Pose):
            return np.zeros(3) if variable is None else state[variable]
        pose = state.linked(variable)
        level = se2.as_pose(state[variable][:2], state[pose][2] if pose else 0.0)
        return se2.with_z(level, state[variable][-1]) if variable.spatial else level

    def _new_component(
        self, *, gauge: PosePrior | None = None, isolated: bool = False
    ) -> ConnectedComponent:
        self._made += 1
        return ConnectedComponent(self._made, gauge=gauge, isolated=isolated)

    def _settle(self, variable: Variable, component: ConnectedComponent) -> None:
        if old := self.component_of.get(variable):
            del old.members[variable]
        self.component_of[variable], component.members[variable] = component, None


def _is_absolute(factor: Factor) -> bool:
    return len(factor.variables) == 1 or (isinstance(factor, Sensed) and not factor.is_relative())


def _is_mutable(part: object) -> bool:
    """Whether it is the solver's own bookkeeping. The tree is made again, and fits never change."""
    kind = type(part)
    own = kind.__module__.startswith(_BOOKKEEPING) and not isinstance(part, tuple | str | Factor)
    return own and not kind.__module__.endswith((".clique", ".posterior"))


def _link(parent: Variable, step: RelativePose) -> Link:
    return Link(parent, float(np.sqrt(step.covariance.diagonal()[:2].min())))
