"""Readings from the messages of the further sensors. Messages of rclpy and of rosbags both work."""

import math
from collections.abc import Callable
from typing import Any

from nfisam_ros.errors import InputError
from nfisam_ros.frontend.readings import RangeReading, Reading
from nfisam_ros.io.messages.fields import field_names, getter, is_list, type_name
from nfisam_ros.io.messages.frames import Frames
from nfisam_ros.io.messages.readings import frame_of, stamp_of
from nfisam_ros.sensors.base import ID, Row, Sensor, measurements
from nfisam_ros.sensors.registry import sensor_named
from nfisam_ros.settings import Settings

_PER_UNIT = {"": 1.0, "deg": 180 / math.pi, "cm": 100.0, "mm": 1000.0}
_LIST = "list"


def sensor_topics(settings: Settings) -> list[tuple[Sensor, str]]:
    """The `sensor_topics` setting."""
    found = [entry.split() for entry in settings.sensor_topics]
    if wrong := [" ".join(words) for words in found if len(words) != 2]:
        raise InputError(
            f"sensor_topics has {wrong[0][:80]!r}; write `name topic`, as in `fixes gps/fix`"
        )
    return [(sensor_named(name, "sensor_topics"), topic) for name, topic in found]


class SensorExtractor:
    """Turns messages into a sensor's measurements. A column `range` gives ranges too."""

    def __init__(self, settings: Settings, frames: Frames) -> None:
        self._settings, self._frames = settings, frames
        entries = (entry.strip().partition(" ") for entry in settings.sensor_fields)
        self._stated = {sensor_named(name, "sensor_fields").name: rest for name, _, rest in entries}
        for text in self._stated.values():
            _layout(text)

    def readings(self, sensor: Sensor, message: Any, received: float | None) -> list[Reading]:
        """Without the rows that name an ignored id."""
        # A pose's own frame is the site's. The thing that moves is its child.
        name = (
            getattr(message, "child_frame_id", "")
            if hasattr(message, "pose")
            else frame_of(message)
        )
        frame = self._frames.between(self._settings.base_frame, name) if name else None
        rows = None if sensor.name in self._stated else sensor.rows(message, frame)
        if rows is None:
            rows = [sensor.completed(row) for row in self._by_fields(sensor, message)]
            rows = rows if frame is None else [sensor.turned(row, frame) for row in rows]
        ignored = set(self._settings.ignored_beacons)
        rows = [r for r in map(sensor.completed, rows) if ignored.isdisjoint(sensor.beacons([r]))]
        stamp, mount = stamp_of(message), self._frames.mount(name) if name else None
        ranges = [
            RangeReading(stamp, row["beacon"], row["range"], received, antenna=name, mount=mount)
            for row in rows
            if not math.isnan(row.get("range", math.nan))
        ]
        own = measurements(sensor, rows, stamp, received=received, antenna=name, mount=mount)
        return [*ranges, *own]

    def _by_fields(self, sensor: Sensor, message: Any) -> list[Row]:
        kind = type_name(message)
        layout = _layout(
            self._stated.get(sensor.name, sensor.layouts.get(kind.rpartition("/")[2], ""))
        )
        entries = (
            self._field(sensor, message, layout[_LIST][0])(message)
            if _LIST in layout
            else [message]
        )
        units, rows = {**sensor.columns, **sensor.optional}, list[Row]()
        for entry in entries if is_list(entries) else [entries]:
            row: dict[str, Any] = {}
            for column, unit in units.items():
                path, per_unit = layout.get(column, (column, 1.0))
                owner = entry if getter(entry, path) else message
                if column in sensor.columns or column in layout or getter(owner, path):
                    value = self._field(sensor, owner, path)(owner)
                    row[column] = (
                        str(value).strip() if unit == ID else _number(value, path) / per_unit
                    )
            rows.append(row)
        return rows

    def _field(self, sensor: Sensor, message: Any, path: str) -> Callable[[Any], Any]:
        if get := getter(message, path):
            return get
        fields = ", ".join(field_names(message))
        columns = " ".join(f"{column}=FIELD" for column in sensor.columns or sensor.optional)
        raise InputError(
            f"{type_name(message)} has no field {path[:40]!r}, but {fields}; "
            f"set sensor_fields to `{sensor.name} {columns}`, with list=FIELD for a list"
        )


def _number(value: Any, path: str) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        raise InputError(f"the field {path[:40]!r} holds no number; check sensor_fields") from None


def _layout(text: str) -> dict[str, tuple[str, float]]:
    """Each column's field, and its units per SI unit."""
    found = {}
    for word in text.split():
        column, _, field = word.partition("=")
        path, _, unit = field.partition(":")
        if not path or unit not in _PER_UNIT:
            raise InputError(
                f"sensor_fields has {word[:40]!r}; write column=field, and after the field perhaps "
                ":deg, :cm or :mm"
            )
        found[column] = path.removeprefix("-"), _PER_UNIT[unit] * (-1 if path[0] == "-" else 1)
    return found
