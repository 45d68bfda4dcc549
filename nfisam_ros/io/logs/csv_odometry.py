"""odometry.csv, with poses or with speeds."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from nfisam_ros.core.geometry import Array
from nfisam_ros.errors import InputError
from nfisam_ros.io.attitude import angles_of
from nfisam_ros.io.logs.speeds import Integrator
from nfisam_ros.io.tables.table import NoHeader, Table, read_table

POSE = ("time", "x", "y", "yaw")
SPATIAL = ("z", "roll", "pitch")
_QUATERNION = ("qx", "qy", "qz", "qw")
_SPEEDS = (("time", "speed", "yaw_rate"), ("time", "speed", "yaw"))
_FASTEST_TURN = 2 * np.pi  # rad/s. Bare numbers that often exceed it are degrees.


def read_odometry(path: Path, warn: Callable[[str], None]) -> Table:
    """A table with the columns of `POSE`, and perhaps some of `SPATIAL`.

    Speeds serve if there is no position, or it stays put.
    """
    try:
        table = _read_poses(path, warn)
    except NoHeader as error:
        try:
            return _integrated(path, _read_speeds(path, warn), warn)
        except NoHeader as other:
            nearest = error if len(error.missing) <= len(other.missing) + 1 else other
            wanted = f"{','.join(POSE)} or {','.join(_SPEEDS[0])}"
            raise NoHeader(path, nearest.line, nearest.missing, wanted) from None
    if all(np.nanmin(table.numbers[name]) == np.nanmax(table.numbers[name]) for name in "xy"):
        with suppress(NoHeader):
            speeds = _read_speeds(path, lambda _: None)
            if np.nan_to_num(speeds.numbers["speed"]).any():
                warn(f"{path}: the position stays put, so the speeds are integrated")
                return _integrated(path, speeds, warn)
    _check_poses(path, table)
    return table


def _read_poses(path: Path, warn: Callable[[str], None]) -> Table:
    """A quaternion goes before angles, since it leaves no doubt of their order and unit."""
    held: list[str] = []
    try:
        table = read_table(path, (*POSE[:3], *_QUATERNION), held.append, ("z",))
        rows = np.column_stack([table.numbers[name] for name in _QUATERNION]).tolist()
        yaw, roll, pitch = np.array([angles_of(*row) for row in rows]).T
        if np.isnan(yaw).all():
            raise InputError(f"{path}: no quaternion is a rotation; give one, or a column yaw")
    except InputError as error:
        try:
            return _without_stray_tilt(read_table(path, POSE, warn, SPATIAL))
        except NoHeader:
            if isinstance(error, NoHeader):
                raise
            raise error from None
    for text in held:
        warn(text)
    numbers = {**table.numbers, "yaw": yaw, "roll": roll, "pitch": pitch}
    return replace(table, numbers=numbers, units={**table.units, "yaw": "rad"})


def _without_stray_tilt(table: Table) -> Table:
    """With no z the run is planar, so columns that are named like a tilt say nothing."""
    kept = [name for name in table.numbers if "z" in table.numbers or name not in SPATIAL]
    return replace(table, numbers={name: table.numbers[name] for name in kept})


def _read_speeds(path: Path, warn: Callable[[str], None]) -> Table:
    try:
        return read_table(path, _SPEEDS[0], warn, ("vy",))
    except NoHeader as error:
        with suppress(NoHeader):
            return read_table(path, _SPEEDS[1], warn, ("vy",))
        raise error from None


def _integrated(path: Path, table: Table, warn: Callable[[str], None]) -> Table:
    """The poses from the origin on. A row that lacks a speed gives NaN, and is bridged."""
    zeros = np.zeros(len(table.numbers["time"]))
    names = ("time", "speed", "vy", "yaw_rate", "yaw")
    columns = [table.numbers.get(name, zeros) for name in names]
    rows = np.column_stack(columns)[np.lexsort(columns[::-1])]
    _check_times(path, rows[np.isfinite(rows).all(axis=1)], "speeds")
    for name, angles, rad in ("yaw_rate", rows[:, 3], "rad_s"), ("yaw", rows[:, 4], "rad"):
        unstated = name in table.units and not table.units[name]
        if unstated and (np.abs(angles) > _FASTEST_TURN).mean() > 0.01:
            cure = f"name it {name}_{rad.replace('rad', 'deg')} or {name}_{rad}"
            raise InputError(f"{path}: {name} seems to be in degrees; {cure}")
    integrator = Integrator((0.0, 0.0, 0.0), lambda text: warn(f"{path}: {text}"))
    has_heading = "yaw" in table.numbers
    poses = [
        (time, *integrator.advance(time, (ahead, left, turn), yaw if has_heading else None))
        for time, ahead, left, turn, yaw in rows.tolist()
    ]
    return replace(table, numbers=dict(zip(POSE, np.array(poses).T, strict=True)))


def _check_times(path: Path, rows: Array, what: str) -> None:
    """Refuse rows, sorted by the time in their first column, whose times have been rounded."""
    steps = np.diff(rows, axis=0)
    changing = steps[:, 1:].any(axis=1)
    if changing.sum() > 4 and (steps[changing, 0] == 0).mean() > 0.5:
        raise InputError(
            f"{path}: different {what} share one time; save times with all their digits"
        )


def _check_poses(path: Path, table: Table) -> None:
    """Refuse the faults that would give a wrong map with no other sign."""
    rows = np.column_stack([table.numbers[name] for name in POSE])
    rows = rows[np.isfinite(rows).all(axis=1)]
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    _check_times(path, rows, "poses")
    for name in ("roll", "pitch"):
        if not table.units.get(name) and (np.abs(table.numbers.get(name, 0)) > np.pi * 1.001).any():
            raise InputError(
                f"{path}: {name} seems to be in degrees; name it {name}_deg or {name}_rad"
            )
    steps, yaw = np.diff(rows, axis=0), rows[1:, 3]
    if not table.units["yaw"] and np.abs(yaw).max(initial=0) > 2 * np.pi:
        degrees, radians = (_agreement(steps[:, 1:3], angle) for angle in (np.radians(yaw), yaw))
        if degrees > 0.8 > 0.5 > radians:
            raise InputError(f"{path}: yaw seems to be in degrees; name it yaw_deg or yaw_rad")


def _agreement(steps: Array, yaw: Array) -> float:
    """From 0 to 1, how steadily the robot drives along its heading, forwards or backwards."""
    lengths = np.hypot(*steps.T)
    slip = np.arctan2(steps[:, 1], steps[:, 0]) - yaw
    return float(abs((lengths * np.exp(2j * slip)).sum()) / max(lengths.sum(), 1e-12))
