"""The unknowns. A variable is its name, so `samples[x0]` and `samples["X0"]` are the same."""

from typing import ClassVar

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.geometry import Array


class Variable(str):
    """A named unknown with `dim` coordinates."""

    __slots__ = ()
    dim: ClassVar[int]
    in_plane: ClassVar[bool] = False  # Whether it has a place, and so moves with its frame.

    def moved(self, motion: Array, values: Array) -> Array:
        """Its (..., dim) values in the frame in which their own frame has the pose `motion`."""
        return values


class Pose(Variable):
    """An SE(2) pose: x and y in metres, heading in radians."""

    __slots__ = ()
    dim = 3
    in_plane = True

    def moved(self, motion: Array, values: Array) -> Array:
        return se2.compose(motion, values)


class Point(Variable):
    """A beacon in the plane: x and y in metres."""

    __slots__ = ()
    dim = 2
    in_plane = True

    def moved(self, motion: Array, values: Array) -> Array:
        return se2.transform(motion, values)


class Calibration(Variable):
    """The range scale, the range offset in metres and the heading drift in rad/s."""

    __slots__ = ()
    dim = 3
