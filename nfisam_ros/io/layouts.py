"""Taking a range message apart by its layout."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from nfisam_ros.errors import InputError
from nfisam_ros.io.columns import PER_METRE
from nfisam_ros.io.fields import getter, is_list, no_field, plain, type_name
from nfisam_ros.settings import Settings
from nfisam_ros.settings.presets import PRESETS, STANDARD, Layout

_OVERRIDES = ("list_field", "field", "id_field", "variance_field", "antenna_field")
_LIMITS = (("min_range", "max_range"), ("min_sensor_distance", "max_sensor_distance"))


class Entry(NamedTuple):
    """One range of a message, in metres."""

    metres: float
    beacon: str
    variance: float
    limits: tuple[float, float]
    antenna: str | None  # None if the layout has no such field.
    mount: tuple[float, float, float] | None


def known_layout(message_type: str) -> Layout | None:
    """The layout of a standard type or of a driver's.

    Ports of a driver rename its package, so a driver's message goes by its own name alone.
    """
    name = plain(message_type.rpartition("/")[2])
    standard = (layout for layout in STANDARD if layout.type == message_type)
    drivers = (layout for layout in PRESETS.values() if plain(layout.type).endswith(f"/{name}"))
    layout = next(standard, None) or next(drivers, None)
    if layout and layout.unit != "m" and layout.type != message_type:
        return None  # A mere namesake would be read in the wrong unit, with no sign of it.
    return layout


def layout_for(settings: Settings, message_type: str) -> Layout:
    """The preset, or else the type's own layout, with the settings on top."""
    layout = PRESETS.get(settings.range_preset) or known_layout(message_type) or Layout()
    given = {name: getattr(settings, f"range_{name}") for name in _OVERRIDES}
    given["unit"] = "" if settings.range_unit == "auto" else settings.range_unit
    return layout._replace(**{name: value for name, value in given.items() if value})


class Fields:
    """Reads the entries of messages of one type.

    A field is looked for in the list's item, then in the message. If the message's field is itself
    a list, it runs beside the list of ranges. Bare numbers with no ids go by their place in it.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout, self._per_metre = layout, PER_METRE[layout.unit]
        self._getters: dict[str, tuple[bool, Callable[[Any], Any]]] = {}
        self.has_ids = bool(layout.id_field or (layout.list_field and not layout.field))

    def entries(self, message: Any) -> list[Entry]:
        """Every range in the message. One that a short list cannot supply is NaN."""
        items = self._read("list_field", message, None, 0) if self._layout.list_field else [message]
        if not is_list(items):
            raise self._unfit("list_field", message, "a list")
        limits, mount = self._limits(message), _mount(message)
        entries = []
        for index, item in enumerate(items):
            try:
                entries.append(self._entry(message, item, index, limits, mount))
            except IndexError:
                entries.append(Entry(math.nan, "", 0.0, limits, None, mount))
        return entries

    def _entry(
        self,
        message: Any,
        item: Any,
        index: int,
        limits: tuple[float, float],
        mount: tuple[float, float, float] | None,
    ) -> Entry:
        layout, where = self._layout, (message, item, index)
        if layout.field:
            value = self._number("field", *where)
        elif _is_number(item):
            value = float(item)
        else:
            raise no_field("range_field", "", *([] if item is message else [item]), message)
        beacon = self._text("id_field", *where) if layout.id_field else str(index)
        variance = self._number("variance_field", *where) if self._has_variance(message) else 0.0
        if layout.sigma_field and not layout.variance_field:
            sigma = self._number("sigma_field", *where)
            variance = sigma * abs(sigma)
        return Entry(
            value / self._per_metre,
            "" if beacon == layout.unknown_id else beacon,
            variance / self._per_metre**2,
            limits,
            self._text("antenna_field", *where) if layout.antenna_field else None,
            mount,
        )

    def _has_variance(self, message: Any) -> bool:
        """sensor_msgs/Range gained its variance after Humble."""
        if self._layout.type == "sensor_msgs/msg/Range":
            return hasattr(message, "variance")
        return bool(self._layout.variance_field)

    def _read(self, role: str, message: Any, item: Any, index: int) -> Any:
        if role not in self._getters:
            path = getattr(self._layout, role)
            inner = None if item is message else getter(item, path)
            get = inner or getter(message, path)
            if get is None:
                inside = [] if item is message else [item]
                raise no_field(f"range_{role}", path, *inside, message)
            self._getters[role] = inner is not None, get
        in_item, get = self._getters[role]
        value = get(item if in_item else message)
        beside = role != "list_field" and self._layout.list_field and not in_item
        return value[index] if beside and is_list(value) else value

    def _number(self, role: str, message: Any, item: Any, index: int) -> float:
        value = self._read(role, message, item, index)
        if not _is_number(value):
            raise self._unfit(role, message, "a number (a list goes in range_list_field)")
        return float(value)

    def _text(self, role: str, message: Any, item: Any, index: int) -> str:
        value = self._read(role, message, item, index)
        if isinstance(value, bytes) and len(value) == 1:  # rclpy's form of a `byte`.
            value = value[0]
        if isinstance(value, str):
            return value.strip()
        if not _is_number(value):
            raise self._unfit(role, message, "a number or a text")
        return str(value).removesuffix(".0") if math.isfinite(value) else ""

    def _limits(self, message: Any) -> tuple[float, float]:
        for low, high in _LIMITS:
            if _is_number(getattr(message, low, None)) and _is_number(getattr(message, high, None)):
                scale = self._per_metre
                return float(getattr(message, low)) / scale, float(getattr(message, high)) / scale
        return 0.0, 0.0

    def _unfit(self, role: str, message: Any, wanted: str) -> InputError:
        path = getattr(self._layout, role)
        return InputError(
            f"range_{role} must name {wanted}; {path!r} of {type_name(message)} is not"
        )


def _is_number(value: Any) -> bool:
    return hasattr(value, "__float__") and not is_list(value)


def _mount(message: Any) -> tuple[float, float, float] | None:
    """MRPT states the antenna's place in each message. All zeros means that it is unset."""
    place = getattr(getattr(message, "sensor_pose_on_robot", None), "position", None)
    if place is None or not 0 < math.hypot(place.x, place.y, place.z) < math.inf:
        return None
    return float(place.x), float(place.y), float(place.z)
