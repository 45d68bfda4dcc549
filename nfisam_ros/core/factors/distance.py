"""A plain range between any two variables, and what all ranges share."""

import math

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.factors import kernels
from nfisam_ros.core.factors.base import Factor, Ring, Values, expect
from nfisam_ros.core.factors.kernels import METRES, SIGMA
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.reprs import call_text
from nfisam_ros.core.variables import Point, Pose, Variable
from nfisam_ros.errors import InputError

CENTRE = np.zeros(2)  # An antenna at the origin of its pose.


class Distance(Factor):
    """A range with Gaussian noise between two beacons, two poses, or a pose and a beacon."""

    kernel = staticmethod(kernels.distances)

    def __init__(self, first: Pose | Point, second: Pose | Point, metres: float, sigma: float):
        expect(first, Pose, Point)
        expect(second, Pose, Point)
        if first == second:
            raise InputError(f"a distance needs two variables, but names {first} twice")
        check_range(first, sigma, 0.0, metres)
        self.variables, self.metres, self.sigma = (first, second), float(metres), float(sigma)
        self.parameters = np.array([metres, sigma, *[0] * first.spatial, first.dim], float)
        self.measurement = self.parameters[:1]
        self.log_normalizer = -math.log(sigma * math.sqrt(2 * math.pi))
        self.length = max(abs(self.metres), 10 * self.sigma)

    def __repr__(self) -> str:
        return call_text(type(self).__name__, *self.variables, metres=self.metres, sigma=self.sigma)

    @staticmethod
    def errors(parameters: Array, values: Array) -> Array:
        second = int(parameters[0, -1])
        reading = np.hypot(*(values[:, second : second + 2] - values[:, :2]).T)
        if parameters.shape[1] > 3:  # One more number marks a distance in space.
            reading = np.hypot(reading, values[:, -1] - values[:, second - 1])
        return ((reading - parameters[:, METRES]) / parameters[:, SIGMA])[:, None]

    @classmethod
    def linearize(cls, parameters: Array, values: Array) -> tuple[Array, Array]:
        return kernels.linearize(kernels.distances, parameters, values, 1)

    def can_sample(self, target: Variable) -> bool:
        return True

    def sample(self, target: Variable, values: Values, n: int, rng: np.random.Generator) -> Array:
        """A ring about the other end, with a uniform bearing and, for a pose, heading."""
        return self.propose(target, values, n, rng, np.inf)[0]

    def propose(
        self, target: Variable, values: Values, n: int, rng: np.random.Generator, reach: float
    ) -> tuple[Array, Array]:
        radius = self.metres + self.sigma * rng.standard_normal(n)
        other = self._other(target)
        return on_ring(target, values[other][:, other.axes], radius, 0.0, rng)

    def ring(self, target: Variable, values: Values) -> Ring:
        return Ring(self._other(target), CENTRE, CENTRE, max(self.metres, 0.0), self.sigma)

    def is_relative(self) -> bool:
        return True

    def _other(self, target: Variable) -> Variable:
        return self.variables[target == self.variables[0]]


def on_ring(
    target: Variable, centre: Array, slant: Array, square: Array | float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draws at these slant distances, given the height's square, and the log of each one's room.

    About (n, 3) centres the ring is a sphere.
    """
    radius = np.sqrt(np.maximum(slant**2 - square, 1e-12))
    bearing, heading = rng.uniform(-np.pi, np.pi, (2, len(slant)))
    room = np.log(2 * np.pi * np.where((slant > 0) & (slant**2 > square), slant, 1e-300))
    if target.spatial:
        up = radius * rng.uniform(-1, 1, len(slant))
        room, radius = room + np.log(2 * radius), np.sqrt(radius**2 - up**2)
    rows = centre[:, :2] + radius[:, None] * np.stack([np.cos(bearing), np.sin(bearing)], -1)
    if isinstance(target, Pose):
        rows, room = se2.as_pose(rows, heading), room + math.log(2 * math.pi)
    return se2.with_z(rows, centre[:, 2] + up) if target.spatial else rows, room


def check_range(first: Variable, sigma: float, outliers: float, *numbers: float) -> None:
    """Refuse numbers that no range can have."""
    if not all(map(math.isfinite, (sigma, *numbers))):
        raise InputError(f"a range from {first} holds NaN or infinity; give finite numbers")
    if sigma <= 0 or not 0 <= outliers < 1:
        raise InputError(f"a range from {first} needs a positive sigma, and outliers from 0 to 1")
