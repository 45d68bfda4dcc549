"""Where the antennas are on the robot."""

import math
from collections.abc import Sequence

from nfisam_ros.errors import InputError
from nfisam_ros.frontend.readings import Heard, Place
from nfisam_ros.settings.frontend import FrontEndSettings

Mount = Place  # In the base frame.

FARTHEST = 1000.0  # Metres from the base frame.


def _mount(values: Sequence[float | str]) -> Mount | None:
    """Two or three finite numbers as a mount."""
    try:
        numbers = [float(value) for value in values]
    except ValueError:
        return None
    if len(numbers) not in (2, 3) or not all(abs(number) < FARTHEST for number in numbers):
        return None
    return numbers[0], numbers[1], numbers[2] if len(numbers) == 3 else 0.0


def levelled(mount: Mount, roll: float, pitch: float) -> Place:
    """A mount in the level frame that has the robot's heading."""
    if not (roll or pitch):
        return mount
    (x, y, z), c, s = mount, math.cos(roll), math.sin(roll)
    y, z, c, s = c * y - s * z, s * y + c * z, math.cos(pitch), math.sin(pitch)
    return c * x + s * z, y, c * z - s * x


class Antennas:
    """Finds a range's antenna in `antennas`, then `antenna_offset`, then TF."""

    def __init__(self, settings: FrontEndSettings) -> None:
        self._common = _mount(settings.antenna_offset)
        if settings.antenna_offset and self._common is None:
            raise InputError(
                f"antenna_offset is {list(settings.antenna_offset)}; give x, y or x, y, z in metres"
            )
        self._named: dict[str, Mount] = {}
        for entry in settings.antennas:
            name, *values = entry.split() or [""]
            mount = _mount(values)
            if mount is None:
                raise InputError(f"antennas has {entry!r}; write `name x y` or `name x y z`")
            if name in self._named:
                raise InputError(f"antennas names {name!r} twice; keep one entry")
            self._named[name] = mount

    def find(self, reading: Heard) -> tuple[str, Mount]:
        """The antenna's name, empty unless it has a place of its own, and its place."""
        if reading.antenna in self._named:
            return reading.antenna, self._named[reading.antenna]
        if self._common is None and reading.mount and (mount := _mount(reading.mount)):
            return reading.antenna, mount
        return "", self._common or (0.0, 0.0, 0.0)

    def is_placed(self, reading: Heard) -> bool:
        """Whether a setting or TF says where this range's antenna is."""
        return bool(reading.antenna in self._named or self._common or reading.mount)

    def is_missing(self, reading: Heard) -> bool:
        """Whether antennas are listed, but nothing places this range's."""
        return bool(self._named) and not self.is_placed(reading)
