"""Taking a range message apart by its layout."""

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

from nfisam_ros.errors import InputError
from nfisam_ros.io.messages import linktrack
from nfisam_ros.io.messages.fields import field_names, getter, is_list, is_number, plain, type_name
from nfisam_ros.io.tables.columns import PER_METRE
from nfisam_ros.io.text import quoted
from nfisam_ros.settings import Settings
from nfisam_ros.settings.presets import PRESETS, STANDARD, RangeFields

_OVERRIDES = ("list_field", "field", "id_field", "variance_field", "antenna_field")
_LIMITS = (("min_range", "max_range"), ("min_sensor_distance", "max_sensor_distance"))


class WrongLayout(InputError):
    """The settings lead to no range in a message. A guess at better ones may replace the cure."""

    def __init__(self, fault: str, cure: str) -> None:
        super().__init__(f"{fault}; {cure}")
        self.fault = fault


class Unmatched(WrongLayout):
    """A text holds no range. A driver may well print other lines among its ranges."""


class Entry(NamedTuple):
    """One range of a message, in metres."""

    metres: float
    beacon: str
    variance: float
    limits: tuple[float, float]
    antenna: str | None  # None if the layout has no such field.
    mount: tuple[float, float, float] | None


def known_layout(message_type: str) -> RangeFields | None:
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


def layout_for(settings: Settings, message_type: str) -> RangeFields:
    """The preset, or else the type's own layout, with the settings on top."""
    layout = PRESETS.get(settings.range_preset) or known_layout(message_type) or RangeFields()
    given = {name: getattr(settings, f"range_{name}") for name in _OVERRIDES}
    given["unit"] = "" if settings.range_unit == "auto" else settings.range_unit
    return layout._replace(**{name: value for name, value in given.items() if value})


def compile_pattern(pattern: str) -> re.Pattern[str]:
    """The setting `range_pattern`, checked."""
    example = r"write it like '(?P<id>\w+):(?P<range>[\d.]+)'"
    try:
        compiled = re.compile(pattern)
    except (re.error, OverflowError, RecursionError) as error:
        raise InputError(f"range_pattern is no regular expression ({error}); {example}") from None
    if "range" not in compiled.groupindex:
        raise InputError(f"range_pattern has no group named range; {example}")
    return compiled


class Fields:
    """Reads the entries of messages of one type.

    A field is looked for in the list's item, then in the message. If the message's field is itself
    a list, it runs beside the list of ranges. Bare numbers with no ids go by their place in it.
    With a `pattern`, the field is text, and each match in it is one entry.
    """

    def __init__(self, layout: RangeFields, pattern: re.Pattern[str] | None = None) -> None:
        if layout.field == layout.list_field:  # The list itself holds the ranges.
            layout = layout._replace(field="")
        if pattern and not (layout.field or layout.list_field):
            layout = layout._replace(field="data")
        self._layout, self._pattern, self._per_metre = layout, pattern, PER_METRE[layout.unit]
        self._getters: dict[str, tuple[bool, Callable[[Any], Any]]] = {}
        self.has_roles = layout.has_roles
        self.has_ids = bool(layout.id_field or (layout.list_field and not layout.field))
        self.has_ids |= bool(pattern and "id" in pattern.groupindex)

    def entries(self, message: Any) -> list[Entry]:
        """Every range in the message. One that a short list cannot supply is NaN."""
        items = self._read("list_field", message, None, 0) if self._layout.list_field else [message]
        if not is_list(items):
            raise self._unfit("list_field", message, "a list")
        limits, mount = self._limits(message), _mount(message)
        entries: list[Entry] = []
        for index, item in enumerate(items):
            try:
                entries += (
                    self._entry(message, item, index, found, limits, mount)
                    for found in self._ranges(message, item, index)
                )
            except IndexError:
                entries.append(Entry(math.nan, "", 0.0, limits, None, mount))
        return entries

    def _ranges(self, message: Any, item: Any, index: int) -> list[tuple[float, str | None]]:
        """An item's ranges in their own unit, each with its id if a pattern gives one."""
        field = self._layout.field
        value = self._read("field", message, item, index) if field else item
        if self._pattern and isinstance(value, str):
            found = [match.groupdict("") for match in self._pattern.finditer(value)]
            if value.strip() and not found:
                fault = f"range_pattern finds no range in {quoted(value)}"
                raise Unmatched(fault, "correct it if that holds one")
            return [(_parsed(each["range"]), each.get("id")) for each in found]
        if is_number(value):
            return [(float(value), None)]
        if field:
            fault = f"{type_name(message)} holds no single number in {field!r}"
            raise WrongLayout(
                fault, "a list goes in range_list_field, and text needs range_pattern"
            )
        fault = f"{type_name(message)} is not a known range message"
        raise WrongLayout(fault, f"set range_field to one of: {_choices(message, item)}")

    def _entry(
        self,
        message: Any,
        item: Any,
        index: int,
        found: tuple[float, str | None],
        limits: tuple[float, float],
        mount: tuple[float, float, float] | None,
    ) -> Entry:
        layout, where = self._layout, (message, item, index)
        value, beacon = found
        if beacon is None:
            beacon = self._text("id_field", *where) if layout.id_field else str(index)
        if layout.has_roles:
            beacon = linktrack.prefix(item) + beacon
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
                cure = f"set range_{role} to one of: {_choices(message, item)}"
                raise InputError(f"{type_name(message)} has no field {path!r}; {cure}")
            self._getters[role] = inner is not None, get
        in_item, get = self._getters[role]
        value = get(item if in_item else message)
        beside = role != "list_field" and self._layout.list_field and not in_item
        return value[index] if beside and is_list(value) else value

    def _number(self, role: str, message: Any, item: Any, index: int) -> float:
        value = self._read(role, message, item, index)
        if not is_number(value):
            raise self._unfit(role, message, "a number")
        return float(value)

    def _text(self, role: str, message: Any, item: Any, index: int) -> str:
        value = self._read(role, message, item, index)
        if isinstance(value, bytes) and len(value) == 1:  # rclpy's form of a `byte`.
            value = value[0]
        if isinstance(value, str):
            return value.strip()
        if not is_number(value):
            raise self._unfit(role, message, "a number or a text")
        return str(value).removesuffix(".0") if math.isfinite(value) else ""

    def _limits(self, message: Any) -> tuple[float, float]:
        for low, high in _LIMITS:
            if is_number(getattr(message, low, None)) and is_number(getattr(message, high, None)):
                scale = self._per_metre
                return float(getattr(message, low)) / scale, float(getattr(message, high)) / scale
        return 0.0, 0.0

    def _unfit(self, role: str, message: Any, wanted: str) -> InputError:
        path = getattr(self._layout, role)
        return InputError(
            f"range_{role} must name {wanted}; {path!r} of {type_name(message)} is not"
        )


def _choices(message: Any, item: Any) -> str:
    inner = [] if item is message else field_names(item)
    return ", ".join([*inner, *field_names(message)])


def _parsed(text: str) -> float:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return math.nan


def _mount(message: Any) -> tuple[float, float, float] | None:
    """MRPT states the antenna's place in each message. All zeros means that it is unset."""
    place = getattr(getattr(message, "sensor_pose_on_robot", None), "position", None)
    if place is None or not 0 < math.hypot(place.x, place.y, place.z) < math.inf:
        return None
    return float(place.x), float(place.y), float(place.z)
