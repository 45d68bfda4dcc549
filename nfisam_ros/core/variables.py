"""The unknowns. A variable is its name, so `samples[x0]` and `samples["X0"]` are the same."""

from typing import ClassVar


class Variable(str):
    """A named unknown with `dim` coordinates."""

    __slots__ = ()
    dim: ClassVar[int]


class Pose(Variable):
    """An SE(2) pose: x and y in metres, heading in radians."""

    __slots__ = ()
    dim = 3


class Point(Variable):
    """A beacon in the plane: x and y in metres."""

    __slots__ = ()
    dim = 2


class Calibration(Variable):
    """The range scale, the range offset in metres and the heading drift in rad/s."""

    __slots__ = ()
    dim = 3
