"""Options to paste for a range message of an unknown type, with its unit or a question for it."""

import shlex
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from nfisam_ros.core.geometry import Array
from nfisam_ros.errors import InputError
from nfisam_ros.io.logs.scale import fits_path
from nfisam_ros.io.messages.fields import type_name
from nfisam_ros.io.messages.guess import guess_settings
from nfisam_ros.io.messages.layouts import Fields, compile_pattern, layout_for
from nfisam_ros.io.messages.readings import frame_of
from nfisam_ros.io.tables.columns import PER_METRE
from nfisam_ros.settings import Settings

_UNITS = ("m", "cm", "mm")
_LEAST_METRES = 0.3  # No drive stays this close to its beacons.
_LAYOUT = ("range_list_field", "range_field", "range_pattern")


class Hint(NamedTuple):
    """Settings by name. If `typical` is set, ranges read about that, in a unit to be asked for."""

    settings: dict[str, str]
    typical: float | None = None

    def check(self) -> str:
        """What the user must do before pasting."""
        if self.typical is None:
            return "check the fields"
        return f"check the fields, put m, cm or mm for UNIT (ranges read about {self.typical:g})"

    def options(self) -> str:
        """As the `nfisam` command takes them."""
        return " ".join(f"--set {shlex.quote(f'{k}={v}')}" for k, v in self.settings.items())

    def ros_arguments(self) -> str:
        """As the node takes them. rcl reads each value as YAML."""
        return "--ros-args " + " ".join(
            f"-p {name}:={text}" if text.isidentifier() else f"-p \"{name}:='{text}'\""
            for name, text in self.settings.items()
        )


def hint_for(
    messages: Sequence[tuple[float, Any]],
    settings: Settings,
    path: Callable[[], Array] | None = None,
) -> Hint | None:
    """From one topic's messages with their times, and the path in rows of time, x and y."""
    found = guess_settings([message for _, message in messages])
    if not found:
        return None
    found |= {name: "" for name in _LAYOUT if getattr(settings, name) and name not in found}
    if settings.range_unit != "auto":
        found.pop("range_unit", None)
    elif "range_unit" not in found:
        stamps, beacons, values = _as_read(messages, with_hint(settings, found))
        units = _possible_units(stamps, beacons, values, path, settings.range_limit)
        if len(units) != 1:
            typical = float(np.median(values)) if len(values) else 0.0
            return Hint(found | {"range_unit": "UNIT"}, typical)
        found["range_unit"] = units[0]
    return Hint(found)


def with_hint(settings: Settings, hinted: dict[str, str]) -> Settings:
    """The settings with a hint's fields, which read each range as the number that it is."""
    changes: dict[str, Any] = hinted | {"range_unit": "m"}
    return replace(settings, **changes)


def _as_read(
    messages: Sequence[tuple[float, Any]], settings: Settings
) -> tuple[Array, list[str], Array]:
    """The time, the beacon and the number of each range that was heard."""
    pattern = compile_pattern(settings.range_pattern) if settings.range_pattern else None
    fields = Fields(layout_for(settings, type_name(messages[0][1])), pattern)
    rows: list[tuple[float, str, float]] = []
    for time, message in messages:
        with suppress(InputError):
            rows += (
                (time, entry.beacon if fields.has_ids else f"/{frame_of(message)}", entry.metres)
                for entry in fields.entries(message)
                if 0 < entry.metres < np.inf
            )
    return np.array([r[0] for r in rows]), [r[1] for r in rows], np.array([r[2] for r in rows])


def _possible_units(
    stamps: Array, beacons: list[str], values: Array, path: Callable[[], Array] | None, limit: float
) -> list[str]:
    if not len(values):
        return []
    # Fine units come as whole numbers, so those are not ruled out by being small.
    least = _LEAST_METRES if (values % 1).any() else 0.0
    units = [unit for unit in _UNITS if least <= np.median(values) / PER_METRE[unit] <= limit]
    if len(units) < 2 or path is None:
        return units
    driven = path()
    covered = stamps <= driven[:, 0].max(initial=-np.inf)  # The path may end before the ranges.
    if not covered.any():
        return units
    stamps, ids, values = stamps[covered], np.array(beacons)[covered], values[covered]
    return [u for u in units if fits_path(stamps, ids, values / PER_METRE[u], driven, limit)]
