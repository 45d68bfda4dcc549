"""Positions or poses in a site's frame: from GNSS, motion capture, or a lidar map's localiser."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.factors import Factor
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.variables import Pose
from nfisam_ros.sensors.base import Row, Scene, Sensor, Term

LEVER = 2.0  # Metres, one sigma, of an antenna that nothing places, as on a car.
_LEAST, _UNKNOWN = 1e-3, 30.0  # Sigmas. Drivers write more for "unknown".
_HEADING = 0.1  # Radians, one sigma, of a yaw that comes with none.
_VERTICAL = 2.0  # GNSS tells a height so much less well.


class Fixes(Sensor):
    """The front end turns `latitude`, `longitude` and `altitude` into `x`, `y` and `z`."""

    name = "fixes"
    columns = {}  # noqa: RUF012
    optional = {  # noqa: RUF012
        **dict.fromkeys(("x", "y", "z", "sigma", "altitude"), "m"),
        **dict.fromkeys(("latitude", "longitude"), ""),
        **dict.fromkeys(("yaw", "yaw_sigma"), "rad"),
    }
    sigma = 1.0
    persistence = 3.0
    terms = {  # noqa: RUF012
        "fix_antenna_x": (0.0, LEVER),
        "fix_antenna_y": (0.0, LEVER / 3),
        "fix_antenna_z": (0.0, LEVER),
    }
    is_in_site_frame = True

    def rows(self, message: Any, frame: Array | None) -> list[Row] | None:
        if hasattr(message, "position_covariance"):
            known = message.position_covariance_type > 0
            east, north = message.position_covariance[0], message.position_covariance[4]
            row = {name: getattr(message, name) for name in ("latitude", "longitude", "altitude")}
            return [
                {}
                if message.status.status < 0
                else row | {"sigma": _sigma(known * (east + north) / 2)}
            ]
        if not hasattr(message, "pose"):
            return None
        pose, covariance = message.pose, getattr(message.pose, "covariance", np.zeros(36))
        place, turn = (getattr(getattr(pose, "pose", pose), n) for n in ("position", "orientation"))
        ahead = (
            turn.w**2 + turn.x**2 - turn.y**2 - turn.z**2,
            2 * (turn.x * turn.y + turn.w * turn.z),
        )
        # A driver that knows no heading leaves the quaternion as it was made.
        has_yaw = any((turn.x, turn.y, turn.z)) and not covariance[35] > 1
        row = {"x": place.x, "y": place.y, "z": place.z or math.nan}
        row |= {"yaw": math.atan2(ahead[1], ahead[0])} if has_yaw else {}
        return [
            row
            | {
                "sigma": _sigma((covariance[0] + covariance[7]) / 2),
                "yaw_sigma": _sigma(covariance[35]),
            }
        ]

    def check(self, row: Row) -> str:
        on_earth = abs(row["latitude"]) <= 90 and abs(row["longitude"]) <= 360
        on_earth = on_earth and bool(row["latitude"] or row["longitude"])
        return "" if on_earth or abs(row["x"]) + abs(row["y"]) < 1e8 else "no fix"

    def factors(self, rows: Sequence[Row], scene: Scene) -> list[Factor]:
        (row,), pose = rows, scene.pose
        sigma = max(row["sigma"], _LEAST) if row["sigma"] > 0 else scene.sigma
        heading = max(row["yaw_sigma"], _LEAST) if row["yaw_sigma"] > 0 else _HEADING
        sigmas = sigma, sigma, heading, sigma * (1.0 if math.isnan(row["latitude"]) else _VERTICAL)
        lever = [] if scene.mount else [scene.term(f"fix_antenna_{axis}") for axis in "xyz"]
        value = [row[name] for name in ("x", "y", "yaw", "z")]
        return [
            Fix(pose, value[: pose.dim], sigmas, scene.mount or (0.0,) * 3, lever[: pose.dim - 1])
        ]


class Fix(Factor):
    """The pose of an antenna at `mount` plus the `lever` terms. A NaN is left out."""

    length = np.inf

    def __init__(
        self,
        pose: Pose,
        value: Sequence[float],
        sigmas: Sequence[float],
        mount: Sequence[float],
        lever: Sequence[Term],
    ) -> None:
        self._axes = tuple(np.flatnonzero(np.isfinite(value)).tolist())
        self.variables, stated = (pose, *lever), np.array(sigmas)[list(self._axes)]
        self.parameters = np.array([*mount, *np.array(value)[list(self._axes)], *stated])
        self.log_normalizer = -float(np.log(stated).sum())

    def errors(self, parameters: Array, values: Array) -> Array:  # type: ignore[override]
        dim, count = self.variables[0].dim, len(self._axes)
        lever = parameters[:, : dim - 1] + (values[:, dim:] if values.shape[1] > dim else 0.0)
        antenna = np.hstack([se2.transform(values, lever[:, :2]), values[:, 2:dim]])
        antenna[:, 3:] += lever[:, 2:]
        errors = antenna[:, list(self._axes)] - parameters[:, 3 : 3 + count]
        if 2 in self._axes:
            errors[:, 2] = se2.wrap(errors[:, 2])
        return errors / parameters[:, 3 + count :]

    def linearize(self, parameters: Array, values: Array) -> tuple[Array, Array]:  # type: ignore[override]
        dim, terms = self.variables[0].dim, len(self.variables) - 1
        lever = parameters[:, :2] + (values[:, dim : dim + 2] if terms else 0.0)
        slopes = np.tile(np.eye(dim, dim + terms), (len(values), 1, 1))
        slopes[:, :2, 2] = se2.perpendicular(se2.rotate(values[:, 2], lever))
        if terms:
            slopes[:, :2, dim : dim + 2], slopes[:, 3:, -1] = se2.rotation(values[:, 2]), 1.0
        sigmas = parameters[:, 3 + len(self._axes) :, None]
        return self.errors(parameters, values), slopes[:, list(self._axes)] / sigmas

    def row_count(self) -> int:
        return len(self._axes)

    def batch_key(self) -> tuple[object, ...]:
        return super().batch_key(), self._axes


def _sigma(variance: float) -> float:
    return math.sqrt(variance) if 0 < variance < _UNKNOWN**2 else math.nan
