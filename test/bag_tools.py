"""Small bags for tests, made from message definitions as drivers publish them."""

import sqlite3
from contextlib import closing

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.interfaces import Nodetype
from rosbags.typesys import Stores, get_types_from_msg, get_typestore


class Types:
    """Builds messages in which every field that is not given is zero."""

    def __init__(self, store=Stores.ROS2_JAZZY, definitions=None):
        self.store = get_typestore(store)
        for name, text in (definitions or {}).items():
            self.store.register(get_types_from_msg(text.replace("; ", "\n"), name))

    def __call__(self, name, /, **given):
        name = name if "/msg/" in name else name.replace("/", "/msg/")
        fields = self.store.fielddefs[name][1]
        assert set(given) <= {field for field, _ in fields}
        return self.store.types[name](**{f: self._value(kind, given.get(f)) for f, kind in fields})

    def _value(self, kind, given):
        node, detail = kind
        if node == Nodetype.NAME:
            return self(detail, **(given or {}))
        if node == Nodetype.BASE:
            return given or ("" if detail[0] == "string" else 0)
        item, length = detail
        if item[0] == Nodetype.BASE and item[1][0] != "string":
            return np.array(given or [0] * length, item[1][0])
        return [self._value(item, each) for each in given or []]

    def odometry(self, time, x=0.0, child=""):
        pose = {"pose": {"position": {"x": x}, "orientation": {"w": 1.0}}}
        return self("nav_msgs/Odometry", header=header(time), child_frame_id=child, pose=pose)

    def range(self, time, frame, metres):
        return self("sensor_msgs/Range", header=header(time, frame), range=metres)

    def transform(self, time, parent, child, shift, yaw=0.0):
        turn = {"z": np.sin(yaw / 2), "w": np.cos(yaw / 2)}
        transform = {"translation": dict(zip("xyz", shift, strict=True)), "rotation": turn}
        stamped = {"header": header(time, parent), "child_frame_id": child, "transform": transform}
        return self("tf2_msgs/TFMessage", transforms=[stamped])

    def write(self, path, messages, storage="sqlite3", compression=None):
        """Write (topic, seconds, message or bytes). `humble` is SQLite with no definitions."""
        if storage == "ros1":
            writer, serialize = rosbag1.Writer(path), self.store.serialize_ros1
            if compression:
                writer.set_compression(writer.CompressionFormat[compression])
        else:
            plugin = rosbag2.StoragePlugin["MCAP" if storage == "mcap" else "SQLITE3"]
            writer = rosbag2.Writer(path, version=9, storage_plugin=plugin)
            serialize = self.store.serialize_cdr
            if compression:
                mode = rosbag2.CompressionMode[compression]
                writer.set_compression(mode, rosbag2.CompressionFormat.ZSTD)
        connections = {}
        with writer:
            for topic, time, message in messages:
                if topic not in connections:
                    kind = message.__msgtype__
                    connections[topic] = writer.add_connection(topic, kind, typestore=self.store)
                raw = isinstance(message, bytes)
                data = message if raw else serialize(message, message.__msgtype__)
                writer.write(connections[topic], round(time * 1e9), data)
        if storage == "humble":
            with closing(sqlite3.connect(next(path.glob("*.db3")))) as database:
                database.executescript("DROP TABLE message_definitions; DROP TABLE schema")
        return path


def header(time, frame=""):
    sec, nanosec = divmod(round(time * 1e9), 10**9)
    return {"stamp": {"sec": sec, "nanosec": nanosec}, "frame_id": frame}
