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
    Vector3,
)
from nav_msgs.msg import Path
from sensor_msgs.msg import PointCloud2, PointField
from std_msgs.msg import Header

from nfisam_ros.core.geometry import Array
from nfisam_ros.core.results import Beacon
from nfisam_ros.frontend.snapshot import Trajectory
from nfisam_ros.node import optional
from nfisam_ros.view.style import in_order

PLANAR = np.ix_([0, 1, 5], [0, 1, 5])  # x, y and yaw in a covariance of six.
POINT = np.dtype([("x", "<f4"), ("y", "<f4"), ("z", "<f4"), ("rgb", "<u4")])
MAX_POINTS = 100_000
MAX_SECONDS = 2**31 - 1


def to_time(seconds: float) -> Time:
    """A time that a message cannot hold becomes zero, which means that there is no stamp."""
    if not 0 < seconds < MAX_SECONDS:
        return Time()
    whole = math.floor(seconds)
    return Time(sec=whole, nanosec=min(round(float(seconds - whole) * 1e9), 999_999_999))


def to_point(position: Sequence[float] | Array) -> Point:
    return Point(x=float(position[0]), y=float(position[1]))


def to_quaternion(yaw: float) -> Quaternion:
    return Quaternion(z=math.sin(yaw / 2), w=math.cos(yaw / 2))


def to_pose(pose: Sequence[float] | Array) -> Pose:
    return Pose(position=to_point(pose), orientation=to_quaternion(pose[2]))


def pose_message(header: Header, pose: Array, covariance: Array) -> PoseWithCovarianceStamped:
    message = PoseWithCovarianceStamped(header=header)
    message.pose.pose = to_pose(pose)
    full = np.zeros((6, 6))
    full[PLANAR] = covariance
    message.pose.covariance = full.ravel()
    return message


def tf_message(header: Header, child: str, pose: Sequence[float] | Array, z: float = 0.0) -> Any:
    link = TransformStamped(header=header, child_frame_id=child)
    link.transform.translation = Vector3(x=float(pose[0]), y=float(pose[1]), z=float(z))
    link.transform.rotation = to_quaternion(pose[2])
    return optional.TFMessage(transforms=[link])


def path_message(header: Header, trajectory: Trajectory | None, most: int) -> Path:
    """At most `most` keyframes, evenly spread, the first and the last among them."""
    if trajectory is None:
        return Path(header=header)
    count = len(trajectory.stamps)
    rows = np.linspace(0, count - 1, min(count, most)).round().astype(int)
    poses = [
        PoseStamped(header=Header(stamp=to_time(stamp), frame_id=header.frame_id), pose=to_pose(at))
        for stamp, at in zip(trajectory.stamps[rows], trajectory.poses[rows], strict=True)
    ]
    return Path(header=header, poses=poses)


def cloud_message(header: Header, groups: Sequence[tuple[Array, str]]) -> PointCloud2:
    """Groups of samples, each with a colour such as `#0072b2`, one after the other."""
    parts = [np.zeros(0, POINT)]
    for samples, colour in groups:
        rows = samples[: MAX_POINTS // len(groups), :2]
        rows = rows[np.isfinite(rows).all(1)]
        part = np.zeros(len(rows), POINT)
        part["x"], part["y"], part["rgb"] = rows[:, 0], rows[:, 1], int(colour[1:], 16)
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
            covariance=np.array(mode.covariance, float).ravel(),
        )
        for mode in beacon.modes
    ]
    return optional.Beacon(
        id=name, resolved=bool(beacon.resolved), modes=modes, advice=beacon.advice
    )
