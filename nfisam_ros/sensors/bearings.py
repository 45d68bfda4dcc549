"""The directions of beacons: from angle-of-arrival radios, scanners, and cameras."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.factors import Factor, Values
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.variables import Point, Pose, Variable
from nfisam_ros.sensors.base import ID, Row, Scene, Sensor, Term

# For each type with poses of markers: the list, and a marker's id and position.
_MARKERS: dict[str, Any] = {
    "ArucoDetection": lambda m: [(e.marker_id, e.pose.position) for e in m.markers],
    "MarkerArray": lambda m: [(e.id, e.pose.pose.position) for e in m.markers],
    "Detection3DArray": lambda m: [
        (e.id or e.results[0].hypothesis.class_id, e.results[0].pose.pose.position)
        for e in m.detections
        if e.results
    ],
}
_OPTICAL = np.array([[0, 0, 1], [-1, 0, 0], [0, -1, 0]])  # A camera that looks ahead.


class Bearings(Sensor):
    """Radians anticlockwise from the base's x axis, seen from above."""

    name = "bearings"
    columns = {"beacon": ID, "bearing": "rad"}  # noqa: RUF012
    optional = {"range": "m"}  # noqa: RUF012
    sigma = 0.1
    places_beacons = True
    terms = {"bearing_offset": (0.0, 0.05)}  # noqa: RUF012
    layouts = {  # noqa: RUF012
        "ObservationRangeBearing": "list=sensed_data beacon=id bearing=yaw range=range",
    }

    def rows(self, message: Any, frame: Array | None) -> list[Row] | None:
        if not (markers := _MARKERS.get(type(message).__name__.rpartition("__")[2])):
            return None
        turn, found = _OPTICAL if frame is None else frame[:3, :3], list[Row]()
        for name, place in markers(message):
            x, y, z = (turn @ [place.x, place.y, place.z]).tolist()
            found.append(
                {"beacon": str(name), "bearing": math.atan2(y, x), "range": math.hypot(x, y, z)}
            )
        return found

    def turned(self, row: Row, frame: Array) -> Row:
        x, y = frame[:2, :2] @ [math.cos(row["bearing"]), math.sin(row["bearing"])]
        return {**row, "bearing": math.atan2(y, x)}

    def factors(self, rows: Sequence[Row], scene: Scene) -> list[Factor]:
        (row,), mount = rows, (scene.mount or (0.0, 0.0))[:2]
        ends = scene.pose, scene.beacon(row["beacon"]), scene.term("bearing_offset")
        return [Azimuth(*ends, row["bearing"], scene.sigma, mount, row["range"])]


class Azimuth(Factor):
    """A sensor at `mount` reads the beacon's direction plus an offset."""

    narrows_rings = True

    def __init__(
        self,
        pose: Pose,
        beacon: Point,
        offset: Term,
        radians: float,
        sigma: float,
        mount: Sequence[float],
        metres: float,
    ) -> None:
        """`metres` is about how far the beacon is, or NaN."""
        self.variables, self.length = (pose, beacon, offset), metres if metres > 1 else 1.0
        self.parameters = np.array([radians, sigma, *mount, pose.dim])
        self.log_normalizer = -math.log(sigma)

    @staticmethod
    def _ways(parameters: Array, values: Array) -> tuple[Array, Array]:
        """From the base to the sensor, and from there to the beacon."""
        at, lever = int(parameters[0, 4]), se2.rotate(values[:, 2], parameters[:, 2:4])
        return lever, values[:, at : at + 2] - values[:, :2] - lever

    @staticmethod
    def errors(parameters: Array, values: Array) -> Array:
        x, y = Azimuth._ways(parameters, values)[1].T
        turn = np.arctan2(y, x) - values[:, 2] + values[:, -1] - parameters[:, 0]
        return np.asarray(se2.wrap(turn) / parameters[:, 1])[:, None]

    @classmethod
    def linearize(cls, parameters: Array, values: Array) -> tuple[Array, Array]:
        (lever, way), at = cls._ways(parameters, values), int(parameters[0, 4])
        across = se2.perpendicular(way) / ((way**2).sum(1, keepdims=True) + 1e-12)
        slopes = np.zeros(values.shape)
        slopes[:, :2], slopes[:, at : at + 2], slopes[:, -1] = -across, across, 1.0
        slopes[:, 2] = -1 - (across * se2.perpendicular(lever)).sum(1)
        return cls.errors(parameters, values), (slopes / parameters[:, 1:2])[:, None]

    def row_count(self) -> int:
        return 1

    def is_relative(self) -> bool:
        return True

    def propose(
        self, target: Variable, values: Values, n: int, rng: np.random.Generator, reach: float
    ) -> tuple[Array, Array] | None:
        """A ray from the sensor, out to about `reach`."""
        pose, beacon, offset = self.variables
        if target != beacon or not math.isfinite(reach):
            return None
        radians, sigma, *mount, _ = self.parameters
        radius, turn = rng.rayleigh(reach, n), radians - values[offset][:, 0]
        seen = se2.rotate(turn + sigma * rng.standard_normal(n), radius[:, None] * [1.0, 0.0])
        rows = se2.transform(values[pose], seen + mount)
        rows = (
            se2.with_z(rows, values[pose][:, 3] + rng.normal(0, reach, n)) if pose.spatial else rows
        )
        return rows, (radius / reach) ** 2 / 2 + 2 * math.log(reach)
