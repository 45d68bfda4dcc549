"""The unknowns. A variable is its name, so `samples[x0]` and `samples["X0"]` are the same."""

import math
from typing import ClassVar, NamedTuple, TypeVar

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.geometry import Array

R = TypeVar("R", bound="BeaconVariable")
_UNTIL = " until step "
OFFSET = 3  # The coordinate of a `BeaconVariable` that is its own range offset.


class Variable(str):
    """A named unknown with `dim` coordinates."""

    __slots__ = ()
    dim: ClassVar[int]
    in_plane: ClassVar[bool] = False  # Whether it has a place, and so moves with its frame.
    extras: ClassVar[int] = 0  # How many of its last coordinates stay when that frame turns.
    spatial: ClassVar[bool] = False  # Whether the last of those is its z.
    # In a map s times as large, coordinate i is s ** exponent[i] times as large. The rest stay.
    scale_exponents: ClassVar[tuple[int, ...]] = ()

    def moved(self, motion: Array, values: Array) -> Array:
        """Its (..., dim) values in the frame in which their own frame has the pose `motion`."""
        return values

    @property
    def axes(self) -> list[int]:
        """Which of its coordinates make its place."""
        return [0, 1, self.dim - 1][: 2 + self.spatial]


class Pose(Variable):
    """An SE(2) pose: x and y in metres, heading in radians."""

    __slots__ = ()
    dim = 3
    in_plane = True
    scale_exponents: ClassVar[tuple[int, ...]] = 1, 1

    def moved(self, motion: Array, values: Array) -> Array:
        return se2.compose(motion, values)


class Point(Variable):
    """A beacon in the plane: x and y in metres."""

    __slots__ = ()
    dim = 2
    in_plane = True
    scale_exponents: ClassVar[tuple[int, ...]] = 1, 1

    def moved(self, motion: Array, values: Array) -> Array:
        moved = np.concatenate([se2.transform(motion, values[..., :2]), values[..., 2:]], -1)
        if self.spatial:
            moved[..., -1] += se2.z_of(motion)
        return moved


class SpatialPose(Pose):
    """A pose in space: x, y, heading and z. Roll and pitch are known from gravity."""

    __slots__ = ()
    dim, extras, spatial = 4, 1, True
    scale_exponents = 1, 1, 0, 1


class SpatialPoint(Point):
    """A beacon in space: x, y and z in metres."""

    __slots__ = ()
    dim, extras, spatial = 3, 1, True
    scale_exponents = 1, 1, 1


class ExtraPrior(NamedTuple):
    """Independent Gaussians on a variable's extras. A sigma of zero fixes one."""

    means: tuple[float, ...] = (0.0, 0.0)
    sigmas: tuple[float, ...] = (0.0, 0.0)
    free_height: bool = False  # Whether the first is the whole squared height, and so not negative.
    band: tuple[float, float] = (-math.inf, math.inf)  # In space, the lowest and the highest z.
    side: int = 0  # In space, 1 if it is known to be above the robot and -1 if below.


class BeaconVariable(Point):
    """A real beacon: x, y, the square of its height in m², and its own range offset in metres.

    A level drive sees only the square of a height, and a range is smooth in that even at zero.
    The square counts beyond that of the height which a range states.
    """

    dim, extras = 4, 2
    scale_exponents: ClassVar[tuple[int, ...]] = 1, 1, 2
    prior: ExtraPrior

    def __new__(cls: type[R], name: str, prior: ExtraPrior = ExtraPrior()) -> R:  # noqa: B008
        beacon = super().__new__(cls, name)
        beacon.prior = prior
        return beacon


class SpatialBeaconVariable(BeaconVariable):
    """A real beacon in space: as a `BeaconVariable`, and then z.

    It is either *solid*, with its square fixed at zero, or *level*: then z is that of the level
    path from which it was heard, and the square says how far above or below it is.
    """

    dim, extras, spatial = 5, 3, True
    scale_exponents = 1, 1, 2, 0, 1

    def solid(self) -> "SpatialBeaconVariable":
        """The same variable with the prior of a solid one."""
        (_, offset), (_, sigma) = self.prior[:2]
        prior = self.prior._replace(means=(0.0, offset), sigmas=(0.0, sigma), free_height=False)
        return type(self)(self, prior)

    def level(self, sigma: float) -> "SpatialBeaconVariable":
        """The same with the prior of a level one, whose square has this sigma."""
        prior = self.solid().prior
        return type(self)(self, prior._replace(sigmas=(sigma, prior.sigmas[1]), free_height=True))


class Vector(Variable):
    """Up to three plain numbers. A change beyond its tolerance linearises their factors again."""

    __slots__ = ()
    dim = 3
    tolerances: ClassVar[tuple[float, ...]]
    # Which number may drift, and a change of it that matters. With zero, none may.
    drifting: ClassVar[int] = 0
    drift_unit: ClassVar[float] = 0.0

    def until(self, step: int) -> "Vector":
        """Its value in the epoch that ended at a step."""
        return type(self)(f"{self}{_UNTIL}{step}")

    @property
    def present(self) -> "Vector":
        """The same vector in the present epoch."""
        return type(self)(self.partition(_UNTIL)[0])

    @property
    def is_past(self) -> bool:
        """Whether it is that of an epoch which has ended."""
        return _UNTIL in self


class Calibration(Vector):
    """The range scale, the range offset in metres and the heading drift in rad/s."""

    __slots__ = ()
    tolerances = 0.01, math.inf, 0.005
    scale_exponents = (-1,)
    drifting, drift_unit = 1, 0.03


class OdometryCalibration(Vector):
    """Read over true distance, true over read turn, and the heading drift in rad/m."""

    __slots__ = ()
    tolerances = 0.02, 0.1, 0.02


class AntennaCalibration(Vector):
    """The antenna's x and y in metres from its stated place, and the ranges' delay in seconds."""

    __slots__ = ()
    tolerances = 0.1, 0.1, 0.1
    drifting, drift_unit = 2, 0.1
    scale_exponents = 1, 1


class AntennaPattern(Vector):
    """Metres that a range gains with the cosine and the sine of twice its bearing."""

    __slots__ = ()
    dim = 2
    tolerances = 0.1, 0.1
