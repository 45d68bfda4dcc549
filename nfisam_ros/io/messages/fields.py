"""Fields of a message, by name. Messages of rclpy and of rosbags both work."""

import dataclasses
import re
from collections.abc import Callable
from typing import Any

_Getter = Callable[[Any], Any]


def field_names(message: Any) -> list[str]:
    """The names of a message's fields. A number or a text has none."""
    if hasattr(message, "get_fields_and_field_types"):
        return list(message.get_fields_and_field_types())
    if dataclasses.is_dataclass(message):
        names = [field.name for field in dataclasses.fields(message)]
    else:
        names = list(getattr(message, "__dict__", ()))
    return [name for name in names if not name.startswith("_") and not name.isupper()]


def type_name(message: Any) -> str:
    """The type as `package/msg/Name`."""
    kind = type(message)
    own = f"{kind.__module__.partition('.')[0]}/msg/{kind.__name__}"
    return getattr(message, "__msgtype__", own)


def full_type(name: str) -> str:
    """`package/Name` and `package.msg.Name` as `package/msg/Name`."""
    parts = [part for part in re.split(r"[/.:]+", name) if part]
    return f"{parts[0]}/msg/{parts[-1]}" if len(parts) > 1 else name


def plain(name: str) -> str:
    """A name without case and underscores, in which ROS 1 and ROS 2 spellings agree."""
    return name.replace("_", "").lower()


def getter(message: Any, path: str) -> _Getter | None:
    """What reads a dotted path such as `tag.id` or `data.1` from messages of this type."""
    steps: list[str | int] = []
    for word in re.findall(r"[^.\[\]]+", path):
        names = {plain(name): name for name in field_names(message)}
        if word.isdecimal() and is_list(message):
            steps.append(int(word))
            message = None
        elif plain(word) in names:
            steps.append(names[plain(word)])
            message = getattr(message, names[plain(word)])
        else:
            return None

    def get(value: Any) -> Any:
        for step in steps:
            value = value[step] if isinstance(step, int) else getattr(value, step)
        return value

    return get


def is_list(value: Any) -> bool:
    """Whether a field is a list, an array or a sequence."""
    return hasattr(value, "__len__") and not isinstance(value, str)


def is_number(value: Any) -> bool:
    """Whether a field is a single number."""
    return hasattr(value, "__float__") and not is_list(value)
