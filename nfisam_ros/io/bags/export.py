"""Writing a log as a bag."""

import os
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any, Final

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.interfaces import (
    Qos,
    QosDurability,
    QosHistory,
    QosLiveliness,
    QosReliability,
    QosTime,
)
from rosbags.typesys import Stores, get_typestore

from nfisam_ros.errors import InputError
from nfisam_ros.frontend.readings import Addressed, OdometryReading, Place, RangeReading, Reading
from nfisam_ros.io.atomic import unwritable
from nfisam_ros.io.attitude import quaternion_of
from nfisam_ros.io.bags.definitions import own_types, parse
from nfisam_ros.io.messages.readings import BEACON_RANGE
from nfisam_ros.sensors.base import Measurement
from nfisam_ros.settings import Settings

STORAGES = ("sqlite3", "mcap", "ros1")
METADATA_VERSION: Final = 8  # Humble cannot parse the QoS of version 9.
_LOOK_AHEAD = 20_000  # Readings that decide the type of the ranges.
_OWN_TYPE, _TRANSFORMS = "nfisam_ros/msg/Range", "tf2_msgs/msg/TFMessage"
_UNSET = QosTime(0, 0)
LATCHED = Qos(
    QosHistory.KEEP_LAST,
    1,
    QosReliability.RELIABLE,
    QosDurability.TRANSIENT_LOCAL,
    _UNSET,
    _UNSET,
    QosLiveliness.AUTOMATIC,
    _UNSET,
    False,
)


def export_bag(
    readings: Iterable[Reading | Addressed],
    path: str | Path,
    storage: str | None = None,
    warn: Callable[[str], None] = warnings.warn,
) -> int:
    """Write /odom and /ranges as a new bag, whole or not at all, and count the readings.

    Ranges are sensor_msgs/Range with the beacon in frame_id. If that cannot hold them, they are
    nfisam_ros/msg/Range, with the antennas on /tf_static. Those between beacons go to
    /beacon_ranges. A team's topics are in a namespace for each track.
    """
    path = Path(path)
    storage = storage or ("ros1" if path.suffix == ".bag" else "sqlite3")
    if storage not in STORAGES:
        raise InputError(f"the storage must be one of {', '.join(STORAGES)}, not {storage!r}")
    try:
        if os.path.lexists(path) and (storage == "ros1" or path.is_file() or any(path.iterdir())):
            raise InputError(f"{path}: exists already; remove it or choose another name")
        path.parent.mkdir(parents=True, exist_ok=True)
        target = path.resolve()
        if storage == "sqlite3" and set("?#%") & set(str(target)):  # rosbags opens it as a URI.
            raise InputError(
                f"{target}: an SQLite bag's path cannot hold ?, # or %; choose another"
            )
        with tempfile.TemporaryDirectory(".partial", ".", target.parent) as folder:
            count = _write(iter(readings), Path(folder, target.name), storage, warn)
            os.replace(Path(folder, target.name), target)
    except OSError as error:
        raise unwritable(path, error) from None
    return count


def _write(
    readings: Iterator[Reading | Addressed], path: Path, storage: str, warn: Callable[[str], None]
) -> int:
    ros1 = storage == "ros1"
    items = (each if isinstance(each, Addressed) else Addressed("", each) for each in readings)
    first = list(islice(items, _LOOK_AHEAD))
    messages = _Messages(ros1, any(_needs_own_type(reading, ros1) for _, reading in first))
    serialize = messages.store.serialize_ros1 if ros1 else messages.store.serialize_cdr
    writer: Any
    latched: dict[str, Any]
    if ros1:
        writer, latched = rosbag1.Writer(path), {"latching": 1}
    else:
        plugin = rosbag2.StoragePlugin[storage.upper()]
        writer = rosbag2.Writer(path, version=METADATA_VERSION, storage_plugin=plugin)
        latched = {"offered_qos_profiles": [LATCHED]}
    connections, count = {}, 0
    with writer:
        for track, reading in chain(first, items):
            time = _nanoseconds(reading.stamp if reading.received is None else reading.received)
            found = [(f"/{track}" * bool(track) + t, m) for t, m in messages.of(track, reading)]
            for topic, message in found:
                if topic not in connections:
                    options = latched if topic.endswith("/tf_static") else {}
                    connections[topic] = writer.add_connection(
                        topic, message.__msgtype__, typestore=messages.store, **options
                    )
                writer.write(connections[topic], time, serialize(message, message.__msgtype__))
            count += bool(found)
    for kind in sorted(messages.left_out):
        warn(f"the bag lacks the log's {kind}, for which there is no standard message")
    return count


def _needs_own_type(reading: Reading, ros1: bool) -> bool:
    if not isinstance(reading, RangeReading) or reading.source:
        return False
    return bool(reading.antenna or reading.mount or (ros1 and reading.variance > 0))


def _nanoseconds(seconds: float) -> int:
    if not 0 <= seconds < 2**31:
        raise InputError(f"a bag cannot hold the time {seconds:g} s; shift the log's times")
    return int(seconds) * 10**9 + round(seconds % 1 * 1e9)


class _Messages:
    """Builds the messages. Humble's sensor_msgs/Range is Jazzy's without its last field."""

    def __init__(self, ros1: bool, own_type: bool) -> None:
        self._ros1, self._own_type = ros1, own_type
        self.left_out: set[str] = set()  # The kinds that have no message.
        self._mounts: dict[str, dict[str, Place]] = {}  # Each track's.
        self.store = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_JAZZY)
        self.store.register(own_types())
        self.store.register(parse("geometry_msgs/TransformStamped[] transforms", _TRANSFORMS))

    def of(self, track: str, reading: Reading) -> Iterator[tuple[str, Any]]:
        """The topics and messages that stand for a reading."""
        prefix = f"{track}/" * bool(track)  # Of its frames.
        if isinstance(reading, OdometryReading):
            yield "/odom", self._odometry(reading, prefix)
        elif isinstance(reading, Measurement):
            self.left_out.add(reading.kind)
        elif reading.source:
            # The type says that both ends are beacons, so a doubtful pair has no place in it.
            if len(reading.stated) == 2:
                ends = self._header(reading.stamp, ""), reading.source, reading.beacon
                kind = self.store.types[BEACON_RANGE]
                yield "/beacon_ranges", kind(*ends, reading.metres, reading.variance)
        elif self._own_type:
            frame = reading.antenna or ("antenna" if reading.mount else "")
            mounts = self._mounts.setdefault(track, {})
            if reading.mount and mounts.get(frame) != reading.mount:
                mounts[frame] = reading.mount
                yield "/tf_static", self._transforms(reading.stamp, prefix, mounts)
            fields = self._header(reading.stamp, frame), reading.beacon, reading.metres
            yield "/ranges", self.store.types[_OWN_TYPE](*fields, reading.variance)
        elif _needs_own_type(reading, self._ros1):
            raise InputError("only later ranges have an antenna or a variance; give it to all")
        else:
            values = [reading.min_range, reading.max_range, reading.metres, reading.variance]
            with np.errstate(over="ignore"):
                floats = np.array(values[:3] if self._ros1 else values, np.float32).tolist()
            header = self._header(reading.stamp, reading.beacon)
            yield "/ranges", self._new("sensor_msgs/Range", header, 0, 0.0, *floats)

    def _new(self, name: str, *fields: Any) -> Any:
        return self.store.types[name.replace("/", "/msg/")](*fields)

    def _header(self, stamp: float, frame: str) -> Any:
        time = self._new("builtin_interfaces/Time", *divmod(_nanoseconds(stamp), 10**9))
        return self._new("std_msgs/Header", *([0] if self._ros1 else []), time, frame)

    def _turn(self, *angles: float) -> Any:
        return self._new("geometry_msgs/Quaternion", *quaternion_of(*angles))

    def _odometry(self, reading: OdometryReading, prefix: str) -> Any:
        new, covariance = self._new, np.zeros(36)
        covariance[[0, 7, 35]] = reading.variances or 0.0
        position = new("geometry_msgs/Point", *reading.place)
        pose = new(
            "geometry_msgs/Pose", position, self._turn(reading.yaw, reading.roll, reading.pitch)
        )
        still = new("geometry_msgs/Vector3", 0.0, 0.0, 0.0)
        twist = new("geometry_msgs/Twist", still, still)
        return new(
            "nav_msgs/Odometry",
            self._header(reading.stamp, prefix + Settings.odom_frame),
            prefix + Settings.base_frame,
            new("geometry_msgs/PoseWithCovariance", pose, covariance),
            new("geometry_msgs/TwistWithCovariance", twist, np.zeros(36)),
        )

    def _transforms(self, stamp: float, prefix: str, mounts: dict[str, Place]) -> Any:
        """All mounts so far, because a latched topic keeps only its last message."""
        new, header, transforms = self._new, self._header(stamp, prefix + Settings.base_frame), []
        for frame, mount in mounts.items():
            shift = new("geometry_msgs/Vector3", *mount)
            transform = new("geometry_msgs/Transform", shift, self._turn(0.0))
            transforms.append(new("geometry_msgs/TransformStamped", header, frame, transform))
        return self.store.types[_TRANSFORMS](transforms)
