"""How a setting is declared: once, with its default, unit, range and description."""

from dataclasses import field
from typing import Any, NamedTuple, TypeVar

T = TypeVar("T")


class Spec(NamedTuple):
    """What the ROS parameters, the YAML files and the manual say of a setting."""

    description: str
    unit: str = ""
    low: float | None = None
    high: float | None = None
    choices: tuple[str, ...] = ()


def setting(default: T, description: str, *args: Any, **kwargs: Any) -> T:
    """A dataclass field with a `Spec`: a bool, int, float or str, or a tuple of float or str."""
    return field(default=default, metadata={"spec": Spec(description, *args, **kwargs)})
