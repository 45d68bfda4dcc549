"""All kinds of sensor: the package's own, and those that other packages name as entry points."""

from collections import Counter
from functools import cache
from importlib.metadata import entry_points

from nfisam_ros.errors import InputError
from nfisam_ros.sensors.base import Sensor
from nfisam_ros.sensors.bearings import Bearings
from nfisam_ros.sensors.differences import TimeDifferences
from nfisam_ros.sensors.fixes import Fixes

GROUP = "nfisam_ros.sensors"


@cache
def sensors() -> dict[str, Sensor]:
    """By name."""
    found = [Bearings(), TimeDifferences(), Fixes()]
    for entry in entry_points(group=GROUP):
        try:
            found.append(entry.load()())
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            raise InputError(
                f"the sensor {entry.value} cannot be loaded ({cause}); mend or uninstall it"
            ) from None
    names = ["odometry", "ranges", "between", *(sensor.name for sensor in found)]
    for kind, own in ("sensor", names), ("term", [t for sensor in found for t in sensor.terms]):
        if twice := [name for name, count in Counter(own).items() if count > 1]:
            raise InputError(f"more than one {kind} is named {twice[0]!r}; rename your own")
    return {sensor.name: sensor for sensor in found}


def sensor_named(name: str, setting: str) -> Sensor:
    """One that a setting names."""
    if name not in sensors():
        raise InputError(
            f"{setting} names the sensor {name[:40]!r}; choose from {', '.join(sensors())}"
        )
    return sensors()[name]
