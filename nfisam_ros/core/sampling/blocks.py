"""What a problem's coordinates stand for: the Gaussian cliques' latents, and the blocks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.factors import Factor
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.variables import BeaconVariable, ExtraPrior, Variable

_NO_EXTRAS = ExtraPrior((), ())


@dataclass(frozen=True)
class Latents:
    """Gaussian variables as `means + loads @ latents`, with standard normal latents.

    The columns are x, y, heading and any extras. A point has the heading of the pose that it is
    linked to, and a vector's numbers come first.
    """

    index: Mapping[Variable, int]  # Parents come first.
    means: Array  # (variables, columns)
    loads: Array  # (variables, columns, latents)
    parents: Sequence[int]  # The variable that each is linked to, or -1.
    whole: bool = False  # Whether the poses that no factor sees are nodes too.


@dataclass(frozen=True, eq=False)
class Block:
    """A parameter block: variables that move rigidly, and whose place no Gaussian describes.

    Its coordinates are the place of the pivot's point `tip` about the point `centre` of the
    reference, in that pose's frame, and then the pivot's heading in that frame if it `has_heading`.
    If it `has_z`, its z or, about a slanted radius, its elevation comes next. An `isolated` beacon
    is in no Gaussian clique, so its free extras follow, in sigmas of their prior.
    """

    pivot: Variable
    reference: Variable | None = None  # None is the map.
    members: frozenset[Variable] = frozenset()  # Besides the pivot.
    has_heading: bool = False
    polar: bool = False  # Bearing and radius, and not x and y.
    centre: Array = field(default_factory=lambda: np.zeros(2))
    tip: Array = field(default_factory=lambda: np.zeros(2))
    reach: float = np.inf  # The sigma of its prior about the centre.
    placing: Factor | None = None  # A factor that proposes its place.
    # The slope of its prior energy by each calibration. A larger ring has more room, which under a
    # flat prior would pass for evidence of a smaller scale. This cancels that.
    tilts: Mapping[Variable, Array] = field(default_factory=dict)
    isolated: bool = False
    # The radius is slanted, and the elevation's sine stands for the height.
    free_height: bool = False
    has_z: bool = False
    rise: float = 0.0  # In space, the z of the centre over the reference's.
    # The lowest and the highest z, and the sigma of those bounds.
    z_bounds: tuple[float, float, float] = (-np.inf, np.inf, 1.0)

    @property
    def prior(self) -> ExtraPrior:
        """Of the extras that are its own."""
        return (
            self.pivot.prior
            if self.isolated and isinstance(self.pivot, BeaconVariable)
            else _NO_EXTRAS
        )

    @cached_property
    def free(self) -> list[int]:
        """The extras that have a coordinate."""
        return [i for i, sigma in enumerate(self.prior.sigmas) if sigma]

    @property
    def size(self) -> int:
        """How many coordinates it has."""
        return self.first_extra + len(self.free)

    @property
    def first_extra(self) -> int:
        """Where its extras' coordinates start."""
        return 2 + self.has_heading + self.has_z

    @property
    def is_spherical(self) -> bool:
        """Whether it has an elevation."""
        return self.polar and self.has_z

    @property
    def is_level(self) -> bool:
        """Whether it is an isolated beacon in space whose height is held as a square."""
        return self.isolated and self.pivot.spatial and not self.has_z

    def tilt(self, latents: Latents) -> Array:
        """The slope of its prior energy by the latents."""
        slopes = (tilt @ latents.loads[latents.index[v], : v.dim] for v, tilt in self.tilts.items())
        return sum(slopes, np.zeros(latents.loads.shape[2]))

    def place(self, coordinates: Array) -> Array:
        """Its (..., 2) bearing and level radius, or x and y."""
        place = coordinates[..., :2].copy()
        if self.free_height:
            place[..., 1] *= np.sqrt(np.maximum(1 - coordinates[..., 2] ** 2, 0.0))
        elif self.is_spherical:
            place[..., 1] *= np.cos(coordinates[..., 2 + self.has_heading])
        return place

    def pose(self, coordinates: Array, reference: Array) -> Array:
        """The pivot's pose. Without one of its own, it has the reference's heading."""
        place = self.place(coordinates)
        if self.polar:
            place = se2.rotate(place[..., 0], place[..., 1:] * np.array([1.0, 0.0]))
        heading = coordinates[..., 2] if self.has_heading else 0.0
        local = se2.as_pose(self.centre + place - se2.rotate(heading, self.tip), heading)
        if self.pivot.spatial:
            up = coordinates[..., 2 + self.has_heading] if self.has_z else 0.0
            up = coordinates[..., 1] * np.sin(up) if self.polar else up
            local = se2.with_z(local, self.rise + up)
        return se2.compose(reference, local)

    def value(self, coordinates: Array, reference: Array) -> Array:
        """The values of a pivot that is a beacon."""
        pose = self.pose(coordinates, reference)
        return np.concatenate([pose[..., :2], self.extras(coordinates), pose[..., 3:]], -1)

    def bound_energy(self, z: Array) -> Array:
        """That of the prior which keeps its z within the `z_bounds`."""
        low, high, sigma = self.z_bounds
        return np.asarray(((z - np.clip(z, low, high)) / sigma) ** 2 / 2)

    def extras(self, coordinates: Array) -> Array:
        """The values of the extras that are its own."""
        means, sigmas, *_ = self.prior
        found = np.zeros((*coordinates.shape[:-1], len(means))) + means
        own = coordinates[..., self.first_extra :]
        found[..., self.free] += own * np.array(sigmas)[self.free]
        if self.free_height:
            found[..., 0] = (coordinates[..., 1] * coordinates[..., 2]) ** 2
        return found

    def coordinates(self, pose: Array, reference: Array, extras: Array) -> Array:
        """The inverse of `pose` and `extras`."""
        local = se2.between(reference, pose)
        local[..., :2] = se2.transform(local, self.tip) - self.centre
        if self.polar:
            x, y = local[..., 0].copy(), local[..., 1].copy()
            local[..., 0], local[..., 1] = np.arctan2(y, x), np.hypot(x, y)
        means, sigmas, *_ = self.prior
        own = (extras - means)[..., self.free] / np.array(sigmas)[self.free]
        if self.free_height:
            height = np.sqrt(np.maximum(extras[..., 0], 0.0))
            local[..., 1] = np.hypot(local[..., 1], height)
            own[..., 0] = height / local[..., 1]
        if self.has_z:
            up = local[..., 3] - self.rise
            if self.polar:
                up, local[..., 1] = np.arctan2(up, local[..., 1]), np.hypot(up, local[..., 1])
            own = np.concatenate([up[..., None], own], -1)
        return np.concatenate([local[..., : 2 + self.has_heading], own], -1)
