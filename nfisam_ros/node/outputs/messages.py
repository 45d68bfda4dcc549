"""Results as ROS messages. Numbers are cast, because some distributions refuse numpy's."""

import array
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import (
    Point,
    Pose,
    PoseStamped,
    PoseWithCovarianceStamped,
    Quaternion,
    TransformStamped,
    Twist,
    Vector3,
)
from nav_msgs.msg import Odometry, Path
from sensor_msgs.msg import PointCloud2, PointField
from std_msgs.msg import Header

from nfisam_ros.core.geometry import Array
from nfisam_ros.core.results import Beacon, Mode
from nfisam_ros.frontend.snapshot import Trajectory
from nfisam_ros.io.attitude import quaternion_of
from nfisam_ros.node import optional
from nfisam_ros.view.style import in_order

AXES = [0, 1, 5, 2]  # Where x, y, yaw and z are in a covariance of six.
TILT_VARIANCE = 0.01**2  # Roll and pitch are the odometry's, which gravity tells to about this.
TWIST_VARIANCE, UNKNOWN_VARIANCE = 0.1**2, 1e6  # Nominal ones, for consumers that need some.
POINT = np.dtype([("x", "<f4"), ("y", "<f4"), ("z", "<f4"), ("rgb", "<u4")])
MAX_POINTS = 100_000  # 1.6 MB in a cloud, which a wireless link still carries.
MAX_SECONDS = 2**31 - 1  # The most that a stamp holds.


def to_time(seconds: float) -> Time:
    """A time that a message cannot hold becomes zero, which means that there is no stamp."""
    if not 0 < seconds < MAX_SECONDS:
        return Time()
    whole = math.floor(seconds)
    return Time(sec=whole, nanosec=min(round(float(seconds - whole) * 1e9), 999_999_999))


def to_point(position: Sequence[float] | Array) -> Point:
    x, y, z, *_ = *map(float, position), 0.0
    return Point(x=x, y=y, z=z)


def to_pose(pose: Sequence[float] | Array, tilt: Sequence[float] | Array = ()) -> Pose:
    """From x, y, heading and, in 3D, z, with the roll and the pitch."""
    x, y, z, w = quaternion_of(float(pose[2]), *map(float, tilt))
    place = to_point([pose[0], pose[1], *pose[3:]])
    return Pose(position=place, orientation=Quaternion(x=x, y=y, z=z, w=w))


def pose_message(
    header: Header, pose: Array, covariance: Array, tilt: Sequence[float] = ()
) -> PoseWithCovarianceStamped:
    message = PoseWithCovarianceStamped(header=header)
    message.pose.pose = to_pose(pose, tilt)
    full = np.diag([0.0, 0.0, 0.0, TILT_VARIANCE, TILT_VARIANCE, 0.0]) * bool(tilt)
    full[np.ix_(AXES[: len(pose)], AXES[: len(pose)])] = covariance
    message.pose.covariance = full.ravel()
    return message


def odometry_message(pose: PoseWithCovarianceStamped, child: str, twist: Array | None) -> Odometry:
    message = Odometry(header=pose.header, child_frame_id=child, pose=pose.pose)
    variance = UNKNOWN_VARIANCE if twist is None else TWIST_VARIANCE
    message.twist.covariance = variance * np.eye(6).ravel()
    if twist is not None:
        linear, angular = (Vector3(x=x, y=y, z=z) for x, y, z in twist.reshape(2, 3).tolist())
        message.twist.twist = Twist(linear=linear, angular=angular)
    return message


def tf_message(header: Header, child: str, pose: Sequence[float] | Array) -> Any:
    link, whole = TransformStamped(header=header, child_frame_id=child), to_pose(pose)
    link.transform.translation = Vector3(x=whole.position.x, y=whole.position.y, z=whole.position.z)
    link.transform.rotation = whole.orientation
    return optional.TFMessage(transforms=[link])


def path_message(header: Header, trajectory: Trajectory | None, most: int) -> Path:
    """At most `most` keyframes, evenly spread, the first and the last among them."""
    if trajectory is None:
        return Path(header=header)
    count = len(trajectory.stamps)
    rows = np.linspace(0, count - 1, min(count, most)).round().astype(int)
    tilts = np.empty((count, 0)) if trajectory.tilts is None else trajectory.tilts
    poses = [
        PoseStamped(
            header=Header(stamp=to_time(trajectory.stamps.item(row)), frame_id=header.frame_id),
            pose=to_pose(trajectory.poses[row], tilts[row]),
        )
        for row in rows
    ]
    return Path(header=header, poses=poses)


def cloud_message(header: Header, groups: Sequence[tuple[Array, str]]) -> PointCloud2:
    """Groups of places, each with a colour such as `#0072b2`, one after the other."""
    parts = [np.zeros(0, POINT)]
    for samples, colour in groups:
        rows = samples[: MAX_POINTS // len(groups)]
        rows = rows[np.isfinite(rows).all(1)]
        part = np.zeros(len(rows), POINT)
        part["x"], part["y"], part["rgb"] = rows[:, 0], rows[:, 1], int(colour[1:], 16)
        part["z"] = rows[:, 2:].sum(1)
        parts.append(part)
    points = np.concatenate(parts)
    return PointCloud2(
        header=header,
        height=1,
        width=len(points),
        fields=[
            PointField(name=name, offset=4 * index, datatype=PointField.FLOAT32, count=1)
            for index, name in enumerate(("x", "y", "z", "rgb"))
        ],
        point_step=POINT.itemsize,
        row_step=points.nbytes,
        data=array.array("B", points.tobytes()),  # Any other sequence is checked byte by byte.
        is_dense=True,
    )


def beacon_map_message(header: Header, beacons: Mapping[str, Beacon]) -> Any:
    return optional.BeaconMap(
        header=header, beacons=[_beacon_message(name, beacons[name]) for name in in_order(beacons)]
    )


def _beacon_message(name: str, beacon: Beacon) -> Any:
    modes = [
        optional.Mode(
            weight=float(mode.weight),
            position=to_point(mode.mean),
            covariance=np.array(mode.covariance[:2, :2], float).ravel(),
        )
        for mode in beacon.modes
    ]
    return optional.Beacon(
        id=name, resolved=bool(beacon.resolved), modes=modes, advice=beacon.advice
    )


def spatial_map_message(header: Header, beacons: Mapping[str, Beacon]) -> Any:
    """A planar map's z is zero, and unknown."""
    found = [
        optional.SpatialBeacon(
            id=name,
            resolved=bool(beacons[name].resolved),
            level=beacons[name].level is not None,
            modes=[_spatial_mode(mode) for mode in beacons[name].modes],
            advice=beacons[name].advice,
        )
        for name in in_order(beacons)
    ]
    return optional.SpatialBeaconMap(header=header, beacons=found)


def _spatial_mode(mode: Mode) -> Any:
    covariance, dim = UNKNOWN_VARIANCE * np.eye(3), len(mode.mean)
    covariance[:dim, :dim] = mode.covariance
    return optional.SpatialMode(
        weight=float(mode.weight), position=to_point(mode.mean), covariance=covariance.ravel()
    )
