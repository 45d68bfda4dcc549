"""Writes messages to one MCAP file. Their classes take keywords, as rclpy's do."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from rosbags import rosbag2
from rosbags.interfaces import Connection, Nodetype
from rosbags.typesys import Stores, get_typestore

from nfisam_ros.io.bags.definitions import own_types
from nfisam_ros.io.bags.export import LATCHED, METADATA_VERSION

_ZEROS = {"string": "", "bool": False, "float32": 0.0, "float64": 0.0}
_DEFAULTS = {"geometry_msgs/msg/Quaternion": {"w": 1.0}}


class Recorder:
    """A context manager. The `file` is whole once that has been left."""

    def __init__(self, folder: Path) -> None:
        self.file = folder / f"{folder.name}.mcap"
        self._store = get_typestore(Stores.ROS2_JAZZY)
        self._store.register(own_types())
        self._writer = rosbag2.Writer(
            folder, version=METADATA_VERSION, storage_plugin=rosbag2.StoragePlugin.MCAP
        )
        self._writer.set_compression(
            rosbag2.CompressionMode.STORAGE, rosbag2.CompressionFormat.ZSTD
        )
        self._connections: dict[str, Connection] = {}
        self.find = cache(self._with_defaults)

    def __enter__(self) -> "Recorder":
        self._writer.open()
        return self

    def __exit__(self, *_: object) -> None:
        self._writer.close()

    def write(self, topic: str, seconds: float, message: Any, *, is_latched: bool = False) -> None:
        kind = message.__msgtype__
        if topic not in self._connections:
            self._connections[topic] = self._writer.add_connection(
                topic, kind, typestore=self._store, offered_qos_profiles=[LATCHED] * is_latched
            )
        time = round(min(max(seconds, 0.0), 2**32) * 1e9)
        self._writer.write(self._connections[topic], time, self._store.serialize_cdr(message, kind))

    def _with_defaults(self, name: str) -> type:
        fields, make, own = self._store.fielddefs[name][1], self._value, _DEFAULTS.get(name, {})

        def initialise(message: Any, /, **given: Any) -> None:
            for field, form in fields:
                setattr(message, field, make(form, given.get(field, own.get(field))))

        return type(name, (self._store.types[name],), {"__init__": initialise})

    def _value(self, form: Any, given: Any) -> Any:
        if form[0] == Nodetype.NAME:
            return self.find(form[1])() if given is None else given
        if form[0] == Nodetype.BASE:
            return _ZEROS.get(form[1][0], 0) if given is None else given
        (kind, item), count = form[1]
        if kind == Nodetype.NAME:
            return given or []
        return np.zeros(count, item[0]) if given is None else np.asarray(given, item[0])
