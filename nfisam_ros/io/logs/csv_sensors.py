"""The CSV files of the further sensors."""

from collections.abc import Callable, Iterator, Mapping
from itertools import groupby
from pathlib import Path

import numpy as np

from nfisam_ros.frontend.readings import RangeReading, Reading
from nfisam_ros.io.tables.columns import kinds_for
from nfisam_ros.io.tables.table import Table, read_table
from nfisam_ros.sensors.base import Sensor, measurements
from nfisam_ros.settings import Settings


def read_sensor_table(
    path: Path, sensor: Sensor, units: Mapping[str, str], warn: Callable[[str], None]
) -> Table:
    """`units` serve where the file does not tell."""
    kinds = kinds_for({**sensor.columns, **sensor.optional})
    optional = [*sensor.optional, "antenna"]
    return read_table(path, ("time", *sensor.columns), warn, optional, units, kinds=kinds)


def sensor_readings(
    sensor: Sensor, table: Table, settings: Settings, chosen: np.ndarray | None = None
) -> Iterator[Reading]:
    """In time order, whatever the file's. With all rows, a column `range` gives ranges too."""
    columns = {**{name: own.tolist() for name, own in table.numbers.items()}, **table.texts}
    stamps, antennas = columns["time"], columns.get("antenna", [""] * len(columns["time"]))
    names = [name for name in {**sensor.columns, **sensor.optional} if name in columns]
    numbers = range(len(stamps)) if chosen is None else np.flatnonzero(chosen).tolist()
    order = sorted(
        numbers, key=lambda i: (stamps[i], antennas[i], [str(columns[n][i]) for n in names])
    )
    # The front end counts these as invalid.
    yield from measurements(sensor, [{}] * table.failed_rows * (chosen is None), min(stamps))
    for (stamp, antenna), own in groupby(order, lambda i: (stamps[i], antennas[i])):
        rows = [sensor.completed({name: columns[name][i] for name in names}) for i in own]
        rows = [
            row for row in rows if set(sensor.beacons([row])).isdisjoint(settings.ignored_beacons)
        ]
        for row in rows if chosen is None and "range" in names else ():
            if not np.isnan(row["range"]):
                yield RangeReading(stamp, row["beacon"], row["range"], antenna=antenna)
        yield from measurements(sensor, rows, stamp, antenna=antenna)
