"""The coordinates of a clique's flow. They take the place of the paper's standardisation.

Each variable's coordinates depend only on variables before it, so the map stays triangular.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.factors import Values
from nfisam_ros.core.flow.flow import Kind
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.variables import Pose, Variable

NARROW = 0.2  # A heading with less spread, in radians, is as good as a real number.
REAL: tuple[Kind, ...] = ("spline",)


@dataclass(frozen=True)
class _Axes:
    """One variable's columns. Without an `origin` they are its own coordinates.

    A beacon has its bearing and radius from the origin. A pose has its heading, and then its arm
    from the origin in its own frame, which stays put as a curved cloud swings about that point.
    """

    variable: Variable
    frame: Pose | None  # None is the map frame.
    origin: Array | None
    kinds: tuple[Kind, ...]

    def frame_at(self, values: Values) -> Array:
        return np.zeros(3) if self.frame is None else values[self.frame]

    def encode(self, values: Values) -> Array:
        own = values[self.variable]
        if self.origin is None:
            return own
        if isinstance(self.variable, Pose):
            local = se2.between(self.frame_at(values), own)
            arm = se2.rotate(-local[:, 2], local[:, :2] - self.origin[:2])
            return np.column_stack([se2.wrap(local[:, 2] - self.origin[2]), arm])
        x, y = (se2.untransform(self.frame_at(values), own) - self.origin).T
        return np.column_stack([np.arctan2(y, x), np.hypot(x, y)])

    def decode(self, columns: Array, values: Values) -> Array:
        if self.origin is None:
            return columns
        if isinstance(self.variable, Pose):
            heading = columns[:, 0] + self.origin[2]
            position = self.origin[:2] + se2.rotate(heading, columns[:, 1:])
            return se2.compose(self.frame_at(values), se2.as_pose(position, heading))
        offset = columns[:, 1:] * np.column_stack([np.cos(columns[:, 0]), np.sin(columns[:, 0])])
        return se2.transform(self.frame_at(values), self.origin + offset)


class Chart:
    """Columns for some variables, in the frame of the first pose among them.

    A beacon with a centre, the (n, 2) place from where it was last heard, is polar about it.
    """

    def __init__(
        self, variables: Sequence[Variable], values: Values, centres: Mapping[Variable, Array]
    ) -> None:
        self._axes: list[_Axes] = []
        anchor: Pose | None = None
        for variable in variables:
            if isinstance(variable, Pose):
                self._axes.append(_pose_axes(variable, anchor, values))
                anchor = variable if anchor is None else anchor
            elif variable in centres:
                frame = np.zeros(3) if anchor is None else values[anchor]
                origin = se2.untransform(frame, centres[variable]).mean(0)
                self._axes.append(_Axes(variable, anchor, origin, ("circular", "spline")))
            else:
                self._axes.append(_Axes(variable, None, None, REAL * variable.dim))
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

    def log_room(self, columns: Sequence[Array]) -> Array | float:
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
                se2.transform(axes.frame_at(values), axes.origin), values[axes.variable].shape
            )
            for axes in self._axes
            if axes.variable in values and axes.origin is not None
            if not isinstance(axes.variable, Pose)
        }


def _pose_axes(pose: Pose, anchor: Pose | None, values: Values) -> _Axes:
    """In the anchor's frame, unless a prior holds the pose more tightly to the map's."""
    choices = []
    for frame in dict.fromkeys([anchor, None]):
        local = values[pose] if frame is None else se2.between(values[frame], values[pose])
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
