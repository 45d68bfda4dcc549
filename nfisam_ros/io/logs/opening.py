"""One way to open any log."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

from nfisam_ros.errors import InputError
from nfisam_ros.frontend.readings import Reading
from nfisam_ros.io.logs.csv_log import csv_readings, is_csv_log
from nfisam_ros.io.logs.names import PLAZA
from nfisam_ros.io.logs.plaza import plaza_readings
from nfisam_ros.io.text import unreadable
from nfisam_ros.settings import Settings


def lacks_odometry(source: str, settings: Settings) -> bool:
    """Whether a log is a tag's: it has nothing that could be odometry, and no setting names any."""
    path = Path(source)
    if source in PLAZA or settings.odom_from_tf or settings.odom_topic != Settings.odom_topic:
        return False
    with suppress(OSError, InputError):  # Opening the log tells of those.
        if path.is_dir() and is_csv_log(path):
            return not any("odo" in each.name.lower() for each in path.iterdir())
        if path.exists() and path.suffix.lower() != ".csv":
            from nfisam_ros.io.bags.log import has_odometry

            return not has_odometry(path, settings)
    return False


def open_log(source: str, settings: Settings, warn: Callable[[str], None]) -> Iterator[Reading]:
    """The readings of `plaza1`, `plaza2`, a folder of CSV files or a bag, in time order.

    What can be checked beforehand is checked by this call, and not at the first reading.
    """
    if source in PLAZA:
        ignored = set(settings.ignored_beacons)
        return (each for each in plaza_readings(source, warn) if ignored.isdisjoint(each.ids))
    path = Path(source)
    try:
        if not source or not path.exists():
            raise InputError(f"{source}: no such log; give plaza1, plaza2, a CSV folder or a bag")
        if path.suffix.lower() == ".csv" and path.is_file():
            raise InputError(f"{source}: give the folder that holds odometry.csv and ranges.csv")
        if path.is_dir() and is_csv_log(path):
            return csv_readings(path, settings, warn)
        from nfisam_ros.io.bags.log import bag_readings  # Only bags pay for loading rosbags.

        return bag_readings(path, settings, warn)
    except OSError as error:
        raise unreadable(error.filename or path, error) from None
