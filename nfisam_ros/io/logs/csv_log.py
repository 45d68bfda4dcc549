"""Logs as a folder with a CSV file for each sensor."""

import heapq
import math
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np

from nfisam_ros.core.geometry import Array
from nfisam_ros.errors import InputError
from nfisam_ros.frontend.intake.beacon_ranges import differ
from nfisam_ros.frontend.readings import OdometryReading, RangeReading, Reading
from nfisam_ros.io.logs.csv_odometry import POSE, SPATIAL, read_odometry
from nfisam_ros.io.logs.csv_sensors import read_sensor_table, sensor_readings
from nfisam_ros.io.logs.scale import fits_path
from nfisam_ros.io.logs.speeds import NOWHERE
from nfisam_ros.io.tables.columns import PER_METRE
from nfisam_ros.io.tables.table import Table, read_table
from nfisam_ros.io.text import quoted
from nfisam_ros.sensors.registry import sensors
from nfisam_ros.settings import Settings

_ROWS_AT_A_TIME = 10_000  # A whole log as Python lists would take many times the memory.
_STRAY = 0.05  # So small a share of empty cells in `from` may be damage, and not the robot.


def find_file(folder: Path, name: str) -> Path | None:
    """The file of that name in any letter case, also with the `.txt` that Windows adds."""
    if (folder / name).exists():
        return folder / name
    names = (name, f"{name}.txt", name.replace(".csv", ".tsv"), name.replace(".csv", ".txt"))
    return min((path for path in folder.iterdir() if path.name.lower() in names), default=None)


def is_csv_log(folder: Path) -> bool:
    return any(find_file(folder, f"{name}.csv") for name in ("odometry", "ranges", *sensors()))


def csv_readings(
    folder: Path, settings: Settings, warn: Callable[[str], None]
) -> Iterator[Reading]:
    """All files, checked whole and merged by time. Odometry goes first at equal times."""
    streams: list[Iterable[Reading]] = []
    odometry, units = None, dict[str, str]()
    if settings.use_odometry:
        odometry = read_odometry(find_file(folder, "odometry.csv") or folder / "odometry.csv", warn)
        failed = OdometryReading(float(odometry.numbers["time"].min()), *NOWHERE)
        streams += _odometry(odometry), [failed] * odometry.failed_rows
        units = {"time": odometry.units["time"]}
    further = {s: path for s in sensors().values() if (path := find_file(folder, f"{s.name}.csv"))}
    if find_file(folder, "ranges.csv") or not further:
        path = find_file(folder, "ranges.csv") or folder / "ranges.csv"
        streams += _range_streams(path, odometry, units, settings, warn)
    for sensor, path in further.items():
        table = read_sensor_table(path, sensor, units, warn)
        _check_times(path, table, odometry)
        streams.append(sensor_readings(sensor, table, settings))
    return heapq.merge(*streams, key=_stamp)


def _range_streams(
    path: Path,
    odometry: Table | None,
    units: dict[str, str],
    settings: Settings,
    warn: Callable[[str], None],
) -> list[Iterable[Reading]]:
    unit = "m" if settings.range_unit == "auto" else settings.range_unit
    optional = "variance", "antenna", "from", "bearing"
    units = {**units, "range": unit}
    ranges = read_table(path, ("time", "beacon", "range"), warn, optional, units, ("range",))
    heard = ranges.numbers["time"]
    _check_times(path, ranges, odometry)
    if doubt := ranges.doubts.get("range"):
        if odometry is None:
            raise doubt
        driven = np.column_stack([odometry.numbers[name] for name in POSE[:3]])
        ids, values, limit = ranges.texts["beacon"], ranges.numbers["range"], settings.range_limit
        fitting = [k for k in (1, 1000) if fits_path(heard, ids, k * values, driven, limit)]
        if len(fitting) != 1:
            raise doubt
        ranges.numbers["range"] *= fitting[0]
        mark = "decimals" if fitting == [1] else "thousands"
        warn(f"{path}: the ranges fit the odometry only if they mark {mark}, and are read so")
    # The front end counts these as invalid.
    failed = [RangeReading(float(heard.min()), "", math.nan)] * ranges.failed_rows
    streams = [_ranges(ranges, unit, settings, _own_radios(path, ranges, settings)), failed]
    if "bearing" in ranges.numbers:
        given = ~np.isnan(ranges.numbers["bearing"])
        streams.append(sensor_readings(sensors()["bearings"], ranges, settings, given))
    return streams


def _check_times(path: Path, table: Table, odometry: Table | None) -> None:
    heard = table.numbers["time"]
    driven = heard if odometry is None else odometry.numbers["time"]
    if heard.max() < driven.min() or driven.max() < heard.min():
        spans = [f"{times.min():.3f} to {times.max():.3f} s" for times in (heard, driven)]
        raise InputError(
            f"{path}: its times ({spans[0]}) miss those of odometry.csv ({spans[1]}); "
            "give both files one clock and one unit"
        )


def _stamp(reading: Reading) -> float:
    return reading.stamp


def _in_order(columns: list[Array]) -> Iterator[list[float]]:
    """Rows sorted by every column, so that the file's order of rows changes nothing."""
    rows = np.column_stack(columns)[np.lexsort(columns[::-1])]
    for start in range(0, len(rows), _ROWS_AT_A_TIME):
        yield from rows[start : start + _ROWS_AT_A_TIME].tolist()


def _odometry(table: Table) -> Iterator[Reading]:
    """A missing z stays as it was, and a missing tilt is none."""
    zeros = np.zeros(len(table.numbers["time"]))
    z, roll, pitch = (table.numbers.get(name, zeros) for name in SPATIAL)
    columns = [*(table.numbers[name] for name in POSE), z, *np.nan_to_num([roll, pitch])]
    for stamp, x, y, yaw, *rest in _in_order(columns):
        yield OdometryReading(stamp, x, y, yaw, None, None, *rest)


def _own_radios(path: Path, table: Table, settings: Settings) -> set[str]:
    """The values of `from` that mean the robot. If none is plain, the one whose ranges change."""
    own = {
        "",
        *settings.radios,
        *(entry.split()[0] for entry in settings.antennas if entry.strip()),
    }
    sources, beacons = table.texts.get("from", [""]), table.texts["beacon"]
    if settings.radios or sum(source in own for source in sources) > _STRAY * len(sources):
        return own
    pairs: dict[tuple[str, str], list[float]] = {}
    for source, beacon, metres in zip(sources, beacons, table.numbers["range"], strict=True):
        if metres > 0 and {source, beacon}.isdisjoint(settings.ignored_beacons):
            pairs.setdefault((source, beacon), []).append(metres)
    moving = {
        source for (source, _), each in pairs.items() if differ(*np.quantile(each, [0.75, 0.25]))
    }
    if moving <= own and not own.isdisjoint(sources):
        return own
    found = sorted((moving - set(beacons)) or moving or set(sources) - set(beacons))
    if len(found) != 1:
        names = ", ".join(map(quoted, (found or sorted(set(sources)))[:8]))
        raise InputError(
            f"{path}: from does not tell which of {names} is the robot; add --radio ID"
        )
    return own | set(found)


def _ranges(table: Table, unit: str, settings: Settings, own: set[str]) -> Iterator[Reading]:
    stamps, metres = table.numbers["time"], table.numbers["range"]
    variances = np.nan_to_num(table.numbers.get("variance", np.zeros(len(stamps))))
    variances = variances / PER_METRE[table.units["range"] or unit] ** 2
    texts = (table.texts.get(name, [""] * len(stamps)) for name in ("beacon", "antenna", "from"))
    ends = list(zip(*texts, strict=True))
    names = sorted(set(ends))
    codes = {each: code for code, each in enumerate(names)}
    columns = [stamps, np.array([codes[each] for each in ends], float), metres, variances]
    if "bearing" in table.numbers:  # A row may have that alone.
        columns = [each[~np.isnan(metres) | np.isnan(table.numbers["bearing"])] for each in columns]
    for stamp, code, value, variance in _in_order(columns):
        beacon, antenna, source = names[int(code)]
        if source and beacon in own - {""}:
            beacon, source = source, beacon  # A beacon has ranged to the robot.
        if beacon in settings.ignored_beacons or source in settings.ignored_beacons:
            continue
        reading = RangeReading(stamp, beacon, value, variance=variance)
        if source not in own:
            yield reading._replace(source=source, stated=(source, beacon))
        elif source and beacon and beacon in own:
            continue
        elif not (antenna and settings.radios) or antenna in settings.radios:
            yield reading._replace(antenna=antenna or source)
