"""Settings from values as people and ROS give them: typed or as text."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields
from difflib import get_close_matches
from typing import Any, get_args, get_type_hints

from nfisam_ros.errors import InputError
from nfisam_ros.settings import Settings
from nfisam_ros.settings.fields import Spec

_SPECS: dict[str, Spec] = {field.name: field.metadata["spec"] for field in fields(Settings)}
_TYPES = get_type_hints(Settings)
_WORDS = dict.fromkeys(("true", "yes", "on", "y", "1"), True) | dict.fromkeys(
    ("false", "no", "off", "n", "0"), False
)


def make_settings(values: Mapping[str, object], source: str = "parameters") -> Settings:
    """The defaults with `values` in their place. An error starts with `source`."""
    try:
        return Settings(**dict(checked(name, value) for name, value in values.items()))
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def parse_assignments(assignments: Iterable[str]) -> dict[str, object]:
    """The values of `--set name=value` options."""
    values = {}
    for assignment in assignments:
        name, equals, text = assignment.partition("=")
        if not equals:
            raise InputError(f"--set {assignment!r} has no value; write --set name=value")
        try:
            name, value = checked(name.removesuffix(":"), text)
        except InputError as error:
            raise InputError(f"--set: {error}") from None
        values[name] = value
    return values


def is_setting(name: str) -> bool:
    """Whether this is the name of a setting, in any letter case."""
    return _spelling(name) in _SPECS


def describe_unknown(name: str) -> str:
    """The message for a name that is no setting."""
    nearest = get_close_matches(_spelling(name)[:80], _SPECS, n=1, cutoff=0.0)[0]
    return f"unknown parameter {name[:80]!r}; the nearest is {nearest!r}"


def checked(name: str, value: object) -> tuple[str, Any]:
    """A setting's proper name, and the value in its type and within its range."""
    if not is_setting(name):
        raise InputError(describe_unknown(name))
    name = _spelling(name)
    kind, spec = _TYPES[name], _SPECS[name]
    try:
        if not get_args(kind):
            return name, _scalar(value, kind, spec)
        kind = get_args(kind)[0]
        return name, tuple(_scalar(item, kind, spec) for item in _items(value, kind))
    except ValueError as error:
        raise InputError(f"{name} must be {error}, not {repr(value)[:80]}") from None


def _spelling(name: str) -> str:
    return re.sub(r"[-\s]", "_", name.strip().lower())


def _items(value: object, kind: type) -> list[object]:
    """A list's items. ROS cannot state an empty list, so empty text is no item."""
    if isinstance(value, str):
        text = value.strip()
        text = text[1:-1] if text.startswith("[") and text.endswith("]") else text
        comma = r",(?![^\[]*\])"  # Not one within a topic pattern's brackets.
        separator = ";" if ";" in text else comma if "," in text or kind is str else r"\s+"
        value = [item.strip().strip("'\"") for item in re.split(separator, text)]
    items = value if isinstance(value, Sequence) else [value]
    return [item for item in items if item is not None and item != ""]


def _scalar(value: object, kind: type, spec: Spec) -> object:
    """The value as `kind`. A `ValueError` says what it should have been."""
    if kind is bool:
        word = str(value).strip().lower()
        if word not in _WORDS:
            raise ValueError("true or false")
        return _WORDS[word]
    if kind is str:
        return _text(value, spec.choices)
    number = _number(value)
    if kind is int and not number.is_integer():
        raise ValueError("a whole number")
    low = -math.inf if spec.low is None else spec.low
    high = math.inf if spec.high is None else spec.high
    if not low <= number <= high:
        raise ValueError(f"from {low:.10g} to {high:.10g} {spec.unit}".strip())
    return kind(number)


def _text(value: object, choices: tuple[str, ...]) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError("text")
    text = str(value).strip()
    if not choices:
        return text
    for choice in choices:
        if choice.lower() == text.lower():
            return choice
    raise ValueError("one of " + ", ".join(choice for choice in choices if choice))


def _number(value: object) -> float:
    text = str(value).strip().replace("\N{MINUS SIGN}", "-")
    if re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", text):
        raise ValueError("written without a comma, which here may mark thousands or decimals")
    try:
        number = float(text.replace(",", "."))
    except ValueError:
        raise ValueError("a number") from None
    if not math.isfinite(number):
        raise ValueError("a finite number")
    return number
