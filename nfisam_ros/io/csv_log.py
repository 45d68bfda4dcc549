"""Logs as a folder with odometry.csv and ranges.csv."""

import heapq
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from nfisam_ros.core.geometry import Array
from nfisam_ros.errors import InputError
from nfisam_ros.frontend.readings import OdometryReading, RangeReading, Reading
from nfisam_ros.io.columns import PER_METRE
from nfisam_ros.io.table import Table, read_table
from nfisam_ros.settings import Settings

_ROWS_AT_A_TIME = 10_000


def find_file(folder: Path, name: str) -> Path | None:
    """The file of that name in any letter case, also with the `.txt` that Windows adds."""
    if (folder / name).exists():
        return folder / name
    names = (name, f"{name}.txt", name.replace(".csv", ".tsv"), name.replace(".csv", ".txt"))
    return min((path for path in folder.iterdir() if path.name.lower() in names), default=None)


def csv_readings(
    folder: Path, settings: Settings, warn: Callable[[str], None]
) -> Iterator[Reading]:
    """Both files, checked whole and merged by time. Odometry goes first at equal times."""
    paths = [find_file(folder, name) or folder / name for name in ("odometry.csv", "ranges.csv")]
    odometry = read_table(paths[0], ("time", "x", "y", "yaw"), warn)
    _check_odometry(paths[0], odometry)
    unit = "m" if settings.range_unit == "auto" else settings.range_unit
    defaults = {"time": odometry.units["time"], "range": unit}
    ranges = read_table(
        paths[1], ("time", "beacon", "range"), warn, ("variance", "antenna"), defaults
    )
    driven, heard = odometry.numbers["time"], ranges.numbers["time"]
    if heard.max() < driven.min() or driven.max() < heard.min():
        spans = [f"{times.min():.3f} to {times.max():.3f} s" for times in (heard, driven)]
        raise InputError(
            f"{paths[1]}: its times ({spans[0]}) miss those of {paths[0].name} ({spans[1]}); "
            "give both files one clock and one unit"
        )
    return heapq.merge(
        _odometry(odometry), _ranges(ranges, unit, settings), key=lambda reading: reading.stamp
    )


def _check_odometry(path: Path, table: Table) -> None:
    """Refuse two faults that would give a wrong map with no other sign."""
    rows = np.column_stack([table.numbers[name] for name in ("time", "x", "y", "yaw")])
    rows = rows[np.isfinite(rows).all(axis=1)]
    steps = np.diff(rows[np.argsort(rows[:, 0], kind="stable")], axis=0)
    moving = steps[:, 1:].any(axis=1)
    if moving.sum() > 4 and (steps[moving, 0] == 0).mean() > 0.5:
        raise InputError(
            f"{path}: different poses share one time; save times with all their digits"
        )
    yaw = rows[np.argsort(rows[:, 0], kind="stable")][1:, 3]
    if not table.units["yaw"] and np.abs(yaw).max(initial=0) > 2 * np.pi:
        degrees, radians = (_agreement(steps[:, 1:3], angle) for angle in (np.radians(yaw), yaw))
        if degrees > 0.8 > 0.5 > radians:
            raise InputError(f"{path}: yaw seems to be in degrees; name it yaw_deg or yaw_rad")


def _agreement(steps: Array, yaw: Array) -> float:
    """From 0 to 1, how steadily the robot drives along its heading, forwards or backwards."""
    lengths = np.hypot(*steps.T)
    slip = np.arctan2(steps[:, 1], steps[:, 0]) - yaw
    return float(abs((lengths * np.exp(2j * slip)).sum()) / max(lengths.sum(), 1e-12))


def _in_order(columns: list[Array]) -> Iterator[list[float]]:
    """Rows sorted by every column, so that the file's order of rows changes nothing."""
    rows = np.column_stack(columns)[np.lexsort(columns[::-1])]
    for start in range(0, len(rows), _ROWS_AT_A_TIME):
        yield from rows[start : start + _ROWS_AT_A_TIME].tolist()


def _odometry(table: Table) -> Iterator[Reading]:
    for stamp, x, y, yaw in _in_order([table.numbers[n] for n in ("time", "x", "y", "yaw")]):
        yield OdometryReading(stamp, x, y, yaw)


def _ranges(table: Table, unit: str, settings: Settings) -> Iterator[Reading]:
    stamps, metres = table.numbers["time"], table.numbers["range"]
    variances = np.nan_to_num(table.numbers.get("variance", np.zeros(len(stamps))))
    variances = variances / PER_METRE[table.units["range"] or unit] ** 2
    pairs = list(
        zip(table.texts["beacon"], table.texts.get("antenna", [""] * len(stamps)), strict=True)
    )
    names = sorted(set(pairs))
    codes = {pair: code for code, pair in enumerate(names)}
    columns = [stamps, np.array([codes[pair] for pair in pairs], float), metres, variances]
    for stamp, code, value, variance in _in_order(columns):
        beacon, antenna = names[int(code)]
        ours = not (antenna and settings.radios) or antenna in settings.radios
        if ours and beacon not in settings.ignored_beacons:
            yield RangeReading(stamp, beacon, value, variance=variance, antenna=antenna)
