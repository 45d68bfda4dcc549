"""The coordinates of a clique's flow. They take the place of the paper's standardisation.

Each variable's coordinates depend only on variables before it, so the map stays triangular.
"""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.factors import Values
from nfisam_ros.core.flow.flow import Kind
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.variables import Point, Pose, Variable

NARROW = 0.2  # An angle with less spread, in radians, is as good as a real number.
_TIGHT_SEEN, _TIGHT_APART = 0.08, 0.015  # Sigmas over distances.
REAL: tuple[Kind, ...] = ("spline",)

# Nothing for the map, a pose, a beacon with the map's heading, or a beacon that faces another.
Frame = tuple[Variable, ...]


@dataclass(frozen=True)
class _Axes:
    """One variable's columns. Without an `origin` they are its own coordinates.

    A beacon has its bearing and radius from the origin, a pose in the frame. A pose has its
    heading, and then its arm from the origin in its own frame, which stays put as a curved cloud
    swings about that point.
    """

    variable: Variable
    frame: Frame
    origin: Array | None
    kinds: tuple[Kind, ...]

    @property
    def is_narrow(self) -> bool:
        return "circular" not in self.kinds

    def frame_at(self, values: Values) -> Array:
        return _frame_at(self.frame, values)

    def encode(self, values: Values) -> Array:
        own = values[self.variable]
        if self.origin is None:
            return own
        if isinstance(self.variable, Pose):
            local = se2.between(self.frame_at(values), own)
            arm = se2.rotate(-local[:, 2], local[:, :2] - self.origin[:2])
            return np.column_stack([se2.wrap(local[:, 2] - self.origin[2]), arm])
        x, y = se2.untransform(se2.compose(self.frame_at(values), self.origin), own).T
        return np.column_stack([np.arctan2(y, x), np.hypot(x, y)])

    def decode(self, columns: Array, values: Values) -> Array:
        if self.origin is None:
            return columns
        if isinstance(self.variable, Pose):
            heading = columns[:, 0] + self.origin[2]
            position = self.origin[:2] + se2.rotate(heading, columns[:, 1:])
            return se2.compose(self.frame_at(values), se2.as_pose(position, heading))
        offset = columns[:, 1:] * np.column_stack([np.cos(columns[:, 0]), np.sin(columns[:, 0])])
        return se2.transform(se2.compose(self.frame_at(values), self.origin), offset)


class Chart:
    """Columns for some variables, in the frame of the first pose among them.

    A beacon with a centre, the (n, 2) place from where it was last heard, is polar about it.
    `pointlike` ones come before the first pose, and are placed about each other, where no step of
    the robot blurs them.
    """

    def __init__(
        self,
        variables: Sequence[Variable],
        values: Values,
        centres: Mapping[Variable, Array],
        pointlike: Container[Variable] = (),
    ) -> None:
        self._axes: list[_Axes] = []
        reference: Frame = ()
        shape: Frame = ()
        poses = [values[variable] for variable in variables if isinstance(variable, Pose)]
        for variable in variables:
            if isinstance(variable, Pose):
                axes = _pose_axes(variable, reference or shape, values)
                reference = reference or (variable,)
            elif variable in pointlike and not reference:
                axes = _shape_axes(variable, shape, values, poses[:1])
                shape = (*shape, variable)[:2]
            elif variable in centres:
                axes = _ring_axes(variable, reference, values, centres[variable])
            else:
                axes = _Axes(variable, (), None, REAL * variable.dim)
            self._axes.append(axes)
        self.kinds = [kind for axes in self._axes for kind in axes.kinds]

    def encode(self, values: Values, count: int | None = None) -> list[Array]:
        """The columns of each of the first `count` variables."""
        return [axes.encode(values) for axes in self._axes[:count]]

    def decode(self, columns: Array) -> dict[Variable, Array]:
        """As many of the leading variables as the columns hold."""
        values: dict[Variable, Array] = {}
        for axes in self._axes:
            own, columns = np.hsplit(columns, [axes.variable.dim])
            if own.shape[1]:
                values[axes.variable] = axes.decode(own, values)
        return values

    def log_volume(self, columns: Sequence[Array]) -> Array | float:
        """The log of the room in the plane that a unit of some encoded variables stands for."""
        polar = (
            own[:, 1]
            for axes, own in zip(self._axes, columns, strict=False)
            if axes.origin is not None and not isinstance(axes.variable, Pose)
        )
        return sum((np.log(radius) for radius in polar), 0.0)

    def centres(self, values: Values) -> dict[Variable, Array]:
        """The centres of the polar beacons among `values`, in the map frame, row by row."""
        return {
            axes.variable: np.broadcast_to(
                se2.transform(axes.frame_at(values), axes.origin[:2]), values[axes.variable].shape
            )
            for axes in self._axes
            if axes.variable in values and axes.origin is not None
            if not isinstance(axes.variable, Pose)
        }


def _frame_at(frame: Frame, values: Values) -> Array:
    if not frame or isinstance(frame[0], Pose):
        return values[frame[0]] if frame else np.zeros(3)
    x, y = (values[frame[-1]] - values[frame[0]]).T
    return se2.as_pose(values[frame[0]], np.arctan2(y, x))


def tight_beacons(variables: Sequence[Variable], values: Values) -> set[Variable]:
    """Those that are nearly points, seen from the first pose and from the tightest of them."""
    pose = next((values[variable] for variable in variables if isinstance(variable, Pose)), None)
    if pose is None:
        return set()
    seen = {v: se2.untransform(pose, values[v]) for v in variables if isinstance(v, Point)}
    spreads = {v: np.sqrt(x.var(0).sum()) / np.hypot(*x.mean(0)) for v, x in seen.items()}
    near = sorted((v for v in spreads if spreads[v] < _TIGHT_SEEN), key=spreads.__getitem__)
    apart = {v: np.hypot(*(seen[v] - seen[near[0]]).T) for v in near[1:]}
    found = {v for v, metres in apart.items() if metres.std() < _TIGHT_APART * metres.mean()}
    return {near[0], *found} if found else set()


def _shape_axes(beacon: Variable, shape: Frame, values: Values, poses: Sequence[Array]) -> _Axes:
    """About the first beacon, or for that one about the point that the whole map swings about."""
    if shape:
        return _ring_axes(beacon, shape, values, values[shape[0]])
    for pose in poses:
        pivot = _pivot(se2.as_pose(values[beacon], pose[:, 2]))
        if (axes := _ring_axes(beacon, (), values, pivot[None])).is_narrow:
            return axes
    return _Axes(beacon, (), None, REAL * beacon.dim)


def _ring_axes(beacon: Variable, reference: Frame, values: Values, centres: Array) -> _Axes:
    """A narrow bearing is a real number, so that its linear part is taken out before its spline.

    Otherwise the spline's ripples would blur how it follows the other beacons, at every fit.
    """
    frame = _frame_at(reference, values)
    centre = se2.untransform(frame, centres).mean(0)
    x, y = (se2.untransform(frame, values[beacon]) - centre).T
    ahead = np.arctan2(y.mean(), x.mean())
    narrow = np.abs(se2.wrap(np.arctan2(y, x) - ahead)).max() < 5 * NARROW
    kinds: tuple[Kind, ...] = ("spline" if narrow else "circular", "spline")
    return _Axes(beacon, reference, se2.as_pose(centre, ahead * narrow), kinds)


def _pose_axes(pose: Pose, reference: Frame, values: Values) -> _Axes:
    """In the reference's frame, unless a prior holds the pose more tightly to the map's."""
    choices = []
    for frame in dict.fromkeys([reference, ()]):
        local = se2.between(_frame_at(frame, values), values[pose]) if frame else values[pose]
        origin = se2.mean_pose(local)
        offsets = se2.between(origin, local)
        heading: Kind = "spline" if offsets[:, 2].std() < NARROW else "circular"
        volume = np.linalg.slogdet(np.cov(offsets.T))[1]
        origin[:2] = _pivot(local)
        choices.append((volume, _Axes(pose, frame, origin, (heading, "spline", "spline"))))
    return min(choices, key=lambda choice: choice[0])[1]


def _pivot(poses: Array) -> Array:
    """The point about which the poses swing: least squares for position = pivot + turned arm."""
    position, turn = poses[:, 0] + 1j * poses[:, 1], np.exp(1j * poses[:, 2])
    arm = np.vdot(turn - turn.mean(), position - position.mean()) / (len(turn) * turn.var() + 1e-9)
    pivot = position.mean() - arm * turn.mean()
    return np.array([pivot.real, pivot.imag])
