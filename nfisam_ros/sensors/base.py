"""The interface of a kind of sensor. The rest of the package knows no more of it than this."""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

from nfisam_ros.core.factors import Factor
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.variables import Point, Pose, Vector

Place = tuple[float, float, float]  # x, y and z.
Row = Mapping[str, Any]  # By column: numbers in SI units, and ids as text.
ID = "id"  # The unit of a column that names a beacon.


class Term(Vector):
    """A calibration term of a sensor: one number."""

    __slots__ = ()
    dim = 1
    tolerances = (0.1,)


class Scene(Protocol):
    """What the factors of one measurement may refer to."""

    @property
    def pose(self) -> Pose:
        """The robot's base, when it was measured. It is each factor's first variable."""

    @property
    def sigma(self) -> float:
        """The sensor's noise, as it is stated or has been learnt."""

    @property
    def mount(self) -> Place | None:
        """The sensor's place on the robot, if a setting or TF states it."""

    def beacon(self, name: str) -> Point:
        """A beacon's variable. It starts with x and y and, in space, ends with z."""

    def term(self, name: str) -> Term:
        """The variable of one of the sensor's `terms`."""


class Sensor(ABC):
    """A subclass declares its columns and writes `factors`.

    Its rows come from `<name>.csv` in a log's folder, or from the messages that `sensor_topics`
    names. Timing, counts, outliers, noise learning and the report come with that.
    """

    name: ClassVar[str]
    columns: ClassVar[Mapping[str, str]]  # Each with its unit: "m", "rad", "" or `ID`.
    optional: ClassVar[Mapping[str, str]] = {}  # Likewise. One that is missing is NaN, or empty.
    sigma: ClassVar[float]  # Its noise until that has been learnt, on the wide side.
    persistence: ClassVar[float] = 1.0  # Seconds for which its errors stay alike.
    terms: ClassVar[Mapping[str, tuple[float, float]]] = {}  # The mean and sigma of each prior.
    # By message type, each column's field, as in `sensor_fields`. By default it has that name.
    layouts: ClassVar[Mapping[str, str]] = {}
    # Whether a robot uses it before a beacon is resolved. Its factors must set `narrows_rings`.
    places_beacons: ClassVar[bool] = False
    is_in_site_frame: ClassVar[bool] = False  # Whether `x` and `y` are places in a site's frame.

    @abstractmethod
    def factors(self, rows: Sequence[Row], scene: Scene) -> list[Factor]:
        """Those of one measurement, with Gaussian errors."""

    def rows(self, message: Any, frame: Array | None) -> list[Row] | None:
        """Those of a message that fields alone cannot describe, or else None.

        `frame` is the 4 by 4 pose of the message's frame in the base, if TF has one.
        """
        return None

    def turned(self, row: Row, frame: Array) -> Row:
        """A row that fields have given, along the base's axes."""
        return row

    def group(self, row: Row) -> Hashable:
        """Rows of one moment with the same group are one measurement. With None, each is one."""
        return None

    def check(self, row: Row) -> str:
        """Why a row is unusable on its face, in a word or two, or nothing."""
        for column, unit in self.columns.items():
            if not (row[column] if unit == ID else abs(row[column]) < 1e8):
                return "no id" if unit == ID else "invalid"
        return ""

    def lengths(self, rows: Sequence[Row]) -> Mapping[str, float]:
        """The metres to some beacons, up to one constant. They start a survey by walking."""
        return {}

    def beacons(self, rows: Sequence[Row]) -> list[str]:
        """The ids in some rows, row by row."""
        named = [name for name, unit in {**self.columns, **self.optional}.items() if unit == ID]
        return list(dict.fromkeys(row[name] for name in named for row in rows if row[name]))

    def completed(self, row: Row) -> Row:
        """With every column."""
        every = {**self.columns, **self.optional}
        return {**{name: "" if unit == ID else math.nan for name, unit in every.items()}, **row}


class Measurement(NamedTuple):
    """What a `Sensor` says at one moment, before any check."""

    stamp: float  # Zero if the message has none.
    sensor: Sensor
    rows: tuple[Row, ...]
    received: float | None = None
    antenna: str = ""  # Which of the robot's `antennas` measured it.
    mount: Place | None = None  # Its frame in the base frame, from TF.

    @property
    def kind(self) -> str:
        return self.sensor.name

    @property
    def ids(self) -> list[str]:
        return self.sensor.beacons(self.rows)

    @property
    def link(self) -> tuple[str, ...]:
        return self.kind, *self.ids[:1], self.antenna


def measurements(
    sensor: Sensor, rows: Sequence[Row], stamp: float, **more: Any
) -> list[Measurement]:
    """The rows of one moment, in their groups."""
    groups: dict[Hashable, list[Row]] = {}
    for number, row in enumerate(map(sensor.completed, rows)):
        group = sensor.group(row)
        groups.setdefault((number,) if group is None else (None, group), []).append(row)
    return [Measurement(stamp, sensor, tuple(own), **more) for own in groups.values()]
