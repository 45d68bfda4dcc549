"""Time differences of arrival, in metres."""

import math
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.factors import Factor
from nfisam_ros.core.factors.noise import REACH
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.variables import OFFSET, Point, Pose, Variable
from nfisam_ros.sensors.base import ID, Row, Scene, Sensor, Term

_SIGMA, _ANTENNA, _POSE_DIM, _LENGTHS = 0, 1, 4, 5  # Columns of the parameters.
_LEAST_WIDTH, _WIDTH = 0.2, 3.0  # Of the loss that finds the common error: sigmas, and medians.


class TimeDifferences(Sensor):
    """The distance to a beacon, less that to the reference."""

    name = "tdoa"
    columns = {"beacon": ID, "reference": ID, "difference": "m"}  # noqa: RUF012
    sigma = 0.1
    terms = {"tdoa_scale": (1.0, 0.01)}  # noqa: RUF012
    layouts = {"Tdoa": "beacon=idB reference=idA difference=data"}  # noqa: RUF012

    def group(self, row: Row) -> Hashable:
        return str(row["reference"])

    def check(self, row: Row) -> str:
        return super().check(row) or "no pair" * (row["beacon"] == row["reference"])

    def lengths(self, rows: Sequence[Row]) -> Mapping[str, float]:
        return {row["beacon"]: row["difference"] for row in rows} | {rows[0]["reference"]: 0.0}

    def factors(self, rows: Sequence[Row], scene: Scene) -> list[Factor]:
        lengths = {scene.beacon(name): metres for name, metres in self.lengths(rows).items()}
        mount = scene.mount or (0.0, 0.0, 0.0)
        return [Pseudoranges(scene.pose, lengths, scene.term("tdoa_scale"), scene.sigma, mount)]


class Pseudoranges(Factor):
    """Distances to several real beacons that all have one unknown length added.

    That is how differences share their reference's error. The length is fitted robustly and taken
    out, so each beacon keeps an error of its own, and an echo at the reference spoils no other.
    """

    length = 10.0

    def __init__(
        self,
        pose: Pose,
        lengths: Mapping[Point, float],
        scale: Term,
        sigma: float,
        antenna: Sequence[float],
    ) -> None:
        self.variables = (pose, *lengths, scale)
        self.parameters = np.array([sigma, *antenna, pose.dim, *lengths.values()])
        self.log_normalizer = -(len(lengths) - 1) * math.log(sigma)

    @staticmethod
    def errors(parameters: Array, values: Array) -> Array:
        errors = _distances(parameters, values)[0]
        return np.asarray(errors - (_shares(errors) * errors).sum(1, keepdims=True))

    @classmethod
    def linearize(cls, parameters: Array, values: Array) -> tuple[Array, Array]:
        errors, ways, distances = _distances(parameters, values)
        (n, count), dim = errors.shape, int(parameters[0, _POSE_DIM])
        along, each = values[:, -1:] / distances, np.arange(count)
        towards, lever = along[..., None] * ways, se2.rotate(values[:, 2], parameters[:, 1:3])
        by_beacons = np.zeros((n, count, count, dim + 1))
        by_beacons[:, each, each, :2], by_beacons[:, each, each, 2] = towards[..., :2], along / 2
        by_beacons[:, each, each, OFFSET], by_beacons[:, each, each, 4:] = 1.0, towards[..., 2:]
        by_turn = (towards[..., :2] * se2.perpendicular(lever)[:, None]).sum(2, keepdims=True)
        by_pose = -np.concatenate([towards[..., :2], by_turn, towards[..., 2:]], 2)
        slopes = np.concatenate(
            [by_pose, by_beacons.reshape(n, count, -1), distances[..., None]], 2
        )
        slopes, shares = slopes / parameters[:, _SIGMA, None, None], _shares(errors)
        common = (shares * errors).sum(1, keepdims=True)
        return errors - common, slopes - (shares[..., None] * slopes).sum(1, keepdims=True)

    def reach(self, target: Variable) -> float:
        """Far outside the beacons, differences tell only a direction. No search need go there."""
        return REACH * max(self.length, float(np.ptp(self.parameters[_LENGTHS:])))

    def row_count(self) -> int:
        return len(self.variables) - 2

    def is_relative(self) -> bool:
        return True


def _distances(parameters: Array, values: Array) -> tuple[Array, Array, Array]:
    """The (n, beacons) errors with their common part, the ways to the beacons, and how long."""
    dim, sigma = int(parameters[0, _POSE_DIM]), parameters[:, _SIGMA, None]
    beacons = values[:, dim:-1].reshape(len(values), -1, dim + 1)
    antenna = se2.transform(values, parameters[:, _ANTENNA : _ANTENNA + 2])
    antenna = np.hstack([antenna, values[:, 3:dim] + parameters[:, 3:dim]])
    ways = beacons[..., [0, 1, 4][: dim - 1]] - antenna[:, None]
    distances = np.sqrt(np.maximum((ways**2).sum(2) + beacons[..., 2], 1e-6))
    read = values[:, -1:] * distances + beacons[..., OFFSET]
    return (read - parameters[:, _LENGTHS:]) / sigma, ways, distances


def _shares(errors: Array) -> Array:
    """Each one's weight in their robust mean, by Cauchy's loss about the median."""
    apart = errors - np.median(errors, 1, keepdims=True)
    width = _WIDTH * np.median(np.abs(apart), 1, keepdims=True) + _LEAST_WIDTH
    weights = 1 / (1 + (apart / width) ** 2)
    return np.asarray(weights / weights.sum(1, keepdims=True))
