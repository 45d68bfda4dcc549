"""Results as ROS messages. Numbers are cast, because some distributions refuse numpy's."""

import array
import math
from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from nfisam_ros.core.geometry import Array
from nfisam_ros.core.results import Beacon, Mode
from nfisam_ros.frontend.ids import in_order
from nfisam_ros.frontend.snapshot import Trajectory
from nfisam_ros.io.attitude import quaternion_of

AXES = [0, 1, 5, 2]  # Where x, y, yaw and z are in a covariance of six.
TILT_VARIANCE = 0.01**2  # Roll and pitch are the odometry's, which gravity tells to about this.
TWIST_VARIANCE, UNKNOWN_VARIANCE = 0.1**2, 1e6  # Nominal ones, for consumers that need some.
POINT = np.dtype([("x", "<f4"), ("y", "<f4"), ("z", "<f4"), ("rgb", "<u4")])
MAX_POINTS = 100_000  # 1.6 MB in a cloud, which a wireless link still carries.
MAX_SECONDS = 2**31 - 1  # The most that a stamp holds.
_PACKAGES = {
    "builtin_interfaces": "Time",
    "diagnostic_msgs": "DiagnosticArray DiagnosticStatus KeyValue",
    "geometry_msgs": "Point Pose PoseStamped PoseWithCovarianceStamped Quaternion "
    "TransformStamped Twist Vector3",
    "nav_msgs": "Odometry Path",
    "nfisam_ros": "Beacon BeaconMap Mode SpatialBeacon SpatialBeaconMap SpatialMode Status",
    "sensor_msgs": "PointCloud2 PointField",
    "std_msgs": "ColorRGBA Header String",
    "tf2_msgs": "TFMessage",
    "visualization_msgs": "Marker MarkerArray",
}
Numbers = Sequence[float] | Array


class Messages:
    """`find` gives the class of `package/msg/Type`, or None. Each takes its fields by keyword."""

    def __init__(self, find: Callable[[str], Any]) -> None:
        self.types = SimpleNamespace(
            **{
                name: find(f"{package}/msg/{name}")
                for package, names in _PACKAGES.items()
                for name in names.split()
            }
        )

    def time(self, seconds: float) -> Any:
        """A time that a message cannot hold becomes zero, which means that there is no stamp."""
        if not 0 < seconds < MAX_SECONDS:
            return self.types.Time()
        whole = math.floor(seconds)
        nanoseconds = min(round(float(seconds - whole) * 1e9), 999_999_999)
        return self.types.Time(sec=whole, nanosec=nanoseconds)

    def header(self, seconds: float, frame: str) -> Any:
        return self.types.Header(stamp=self.time(seconds), frame_id=frame)

    def point(self, position: Numbers) -> Any:
        x, y, z, *_ = *map(float, position), 0.0
        return self.types.Point(x=x, y=y, z=z)

    def pose(self, pose: Numbers, tilt: Numbers = ()) -> Any:
        """From x, y, heading and, in 3D, z, with the roll and the pitch."""
        x, y, z, w = quaternion_of(float(pose[2]), *map(float, tilt))
        turn = self.types.Quaternion(x=x, y=y, z=z, w=w)
        return self.types.Pose(position=self.point([pose[0], pose[1], *pose[3:]]), orientation=turn)

    def estimate(
        self, header: Any, pose: Array, covariance: Array, tilt: Sequence[float] = ()
    ) -> Any:
        """A `PoseWithCovarianceStamped`."""
        message = self.types.PoseWithCovarianceStamped(header=header)
        message.pose.pose = self.pose(pose, tilt)
        full = np.diag([0.0, 0.0, 0.0, TILT_VARIANCE, TILT_VARIANCE, 0.0]) * bool(tilt)
        full[np.ix_(AXES[: len(pose)], AXES[: len(pose)])] = covariance
        message.pose.covariance = full.ravel()
        return message

    def odometry(self, estimate: Any, child: str, twist: Array | None) -> Any:
        types = self.types
        message = types.Odometry(header=estimate.header, child_frame_id=child, pose=estimate.pose)
        variance = UNKNOWN_VARIANCE if twist is None else TWIST_VARIANCE
        message.twist.covariance = variance * np.eye(6).ravel()
        if twist is not None:
            linear, angular = (
                types.Vector3(x=x, y=y, z=z) for x, y, z in twist.reshape(2, 3).tolist()
            )
            message.twist.twist = types.Twist(linear=linear, angular=angular)
        return message

    def transform(self, header: Any, child: str, pose: Numbers, tilt: Numbers = ()) -> Any:
        """A `TFMessage` with one link."""
        link = self.types.TransformStamped(header=header, child_frame_id=child)
        at, link.transform.rotation = (whole := self.pose(pose, tilt)).position, whole.orientation
        link.transform.translation = self.types.Vector3(x=at.x, y=at.y, z=at.z)
        return self.types.TFMessage(transforms=[link])

    def path(self, header: Any, trajectory: Trajectory | None, most: int) -> Any:
        """At most `most` keyframes, evenly spread, the first and the last among them."""
        if trajectory is None:
            return self.types.Path(header=header)
        count = len(trajectory.stamps)
        rows = np.linspace(0, count - 1, min(count, most)).round().astype(int)
        tilts = np.empty((count, 0)) if trajectory.tilts is None else trajectory.tilts
        poses = [
            self.types.PoseStamped(
                header=self.header(trajectory.stamps.item(row), header.frame_id),
                pose=self.pose(trajectory.poses[row], tilts[row]),
            )
            for row in rows
        ]
        return self.types.Path(header=header, poses=poses)

    def cloud(self, header: Any, groups: Sequence[tuple[Array, str]]) -> Any:
        """Groups of places, each with a colour such as `#0072b2`, one after the other."""
        parts, field = [np.zeros(0, POINT)], self.types.PointField
        for samples, colour in groups:
            rows = samples[: MAX_POINTS // len(groups)]
            rows = rows[np.isfinite(rows).all(1)]
            part = np.zeros(len(rows), POINT)
            part["x"], part["y"], part["rgb"] = rows[:, 0], rows[:, 1], int(colour[1:], 16)
            part["z"] = rows[:, 2:].sum(1)
            parts.append(part)
        points = np.concatenate(parts)
        return self.types.PointCloud2(
            header=header,
            height=1,
            width=len(points),
            fields=[
                field(name=name, offset=4 * index, datatype=field.FLOAT32, count=1)
                for index, name in enumerate(("x", "y", "z", "rgb"))
            ],
            point_step=POINT.itemsize,
            row_step=points.nbytes,
            data=array.array("B", points.tobytes()),  # Any other sequence is checked byte by byte.
            is_dense=True,
        )

    def beacon_map(self, header: Any, beacons: Mapping[str, Beacon]) -> Any:
        found = [
            self.types.Beacon(
                id=name,
                resolved=bool(beacons[name].resolved),
                modes=[self._mode(self.types.Mode, mode, 2) for mode in beacons[name].modes],
                advice=beacons[name].advice,
            )
            for name in in_order(beacons)
        ]
        return self.types.BeaconMap(header=header, beacons=found)

    def spatial_map(self, header: Any, beacons: Mapping[str, Beacon]) -> Any:
        """A planar map's z is zero, and unknown."""
        found = [
            self.types.SpatialBeacon(
                id=name,
                resolved=bool(beacons[name].resolved),
                level=beacons[name].level is not None,
                modes=[self._mode(self.types.SpatialMode, mode, 3) for mode in beacons[name].modes],
                advice=beacons[name].advice,
            )
            for name in in_order(beacons)
        ]
        return self.types.SpatialBeaconMap(header=header, beacons=found)

    def _mode(self, kind: Any, mode: Mode, axes: int) -> Any:
        full, dim = UNKNOWN_VARIANCE * np.eye(3), len(mode.mean)
        full[:dim, :dim] = mode.covariance
        covariance = full[:axes, :axes].ravel()
        return kind(
            weight=float(mode.weight), position=self.point(mode.mean), covariance=covariance
        )
