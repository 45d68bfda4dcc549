"""Ground truth, which is read for scoring only."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nfisam_ros.core.geometry import Array
from nfisam_ros.errors import InputError
from nfisam_ros.io.graphs.graph import SUFFIXES, read_timed_truth
from nfisam_ros.io.graphs.robots import team_rows
from nfisam_ros.io.logs.csv_log import find_file
from nfisam_ros.io.logs.names import PLAZA, SITE
from nfisam_ros.io.logs.plaza import plaza_truth
from nfisam_ros.io.tables.numbers import Numbers
from nfisam_ros.io.tables.table import MAX_BYTES, read_table
from nfisam_ros.io.tables.times import guess_unit, to_seconds
from nfisam_ros.io.text import fault, read_lines
from nfisam_ros.simulator.drive import START
from nfisam_ros.simulator.teams import site

_TUM = "time x y z qx qy qz qw"


class Truth(NamedTuple):
    """True positions in time order, and the true beacons where they are known."""

    stamps: Array
    positions: Array  # (n, 2), or (n, 3) if it has z
    beacons: dict[str, Array]
    names: tuple[str, ...] = ()  # Of the poses, if it is a graph's.

    @property
    def paths(self) -> list[Array]:
        """Each robot's positions."""
        return [self.positions[rows] for rows in team_rows(self.names).values()] or [self.positions]


def read_truth(source: str) -> Truth:
    """Read `plaza1`, `plaza2`, a graph, a TUM file, a CSV file or a folder with truth.csv.

    A true_beacons.csv beside a TUM or CSV file gives the beacons.
    """
    if source in PLAZA:
        return Truth(*plaza_truth(source))
    path = Path(source)
    if path.is_dir():
        path = find_file(path, "truth.csv") or path / "truth.csv"
    names: list[str] = []
    if path.suffix.lower() in SUFFIXES:
        values, times = read_timed_truth(path)
        poses = sorted(pose for pose in times if pose in values)
        rows = np.array([[times[pose], *values[pose][:2]] for pose in poses]).reshape(-1, 3)
        names += poses
        beacons = {str(name): value for name, value in values.items() if len(value) == 2}
    else:
        rows = _tum_rows(path) if _is_tum(path) else _csv_rows(path)
        flat = np.nan_to_num(rows[:, 3:]) == 0  # As planar tools write it.
        rows = rows[:, :3] if flat.all() else rows
        beacons = _beacons(path.parent)
    order = np.lexsort(rows.T[::-1])
    order = order[np.isfinite(rows[order]).all(axis=1)]  # A tracker that lost the robot writes NaN.
    if not len(order):
        raise InputError(f"{path}: holds no true position")
    return Truth(rows[order, 0], rows[order, 1:], beacons, tuple(names[i] for i in order if names))


def read_truths(source: str, tracks: Iterable[str]) -> dict[str, Truth]:
    """Those of a team: of the simulated site, or in a folder that has one for each track."""
    if source == SITE:
        team, stamps = site(), START + np.arange(0.0, site().duration, 0.1)
        beacons: dict[str, Array] = {name: np.array(at) for name, at in team.beacons.items()}
        return {n: Truth(stamps, team.members[n].poses(stamps)[:, :2], beacons) for n in tracks}
    folders = {name: path for name in tracks if (path := Path(source, name)).is_dir()}
    found = {n: read_truth(str(p)) for n, p in folders.items() if find_file(p, "truth.csv")}
    if not found:
        raise InputError(f"{source}: give a folder with one for each robot, which holds truth.csv")
    beacons = _beacons(Path(source))
    return {name: truth._replace(beacons=beacons) for name, truth in found.items()}


def _words(line: str) -> list[str]:
    words = line.partition("#")[0].replace(";", " ").split()
    if len(words) == 1 or all(word.endswith(",") for word in words[:-1]):
        return " ".join(words).replace(",", " ").split()
    return words


def _is_tum(path: Path) -> bool:
    """A TUM file has no header: its first line that is no comment is eight numbers."""
    lines = read_lines(path, MAX_BYTES)
    first = next((words for line in lines if (words := _words(line))), [""])
    numeric = all(word.lstrip("+-.")[:1].isdigit() for word in first)
    return path.suffix.lower() == ".tum" or (numeric and (len(first) == 8 or path.suffix == ".txt"))


def _tum_rows(path: Path) -> Array:
    numbers = Numbers()
    for line, text in enumerate(read_lines(path, MAX_BYTES), 1):
        words = _words(text)
        if not words or (not numbers and words[0][0].isalpha()):
            continue
        if len(words) != len(_TUM.split()):
            raise fault(path, line, f"{len(words)} values, where TUM has 8: {_TUM}")
        try:
            for word in words[:4]:
                numbers.add(word, line)
        except InputError as error:
            raise fault(path, line, error) from None
    rows = numbers.finish(path, ()).reshape(-1, 4)
    if len(rows):
        rows[:, 0] = to_seconds(rows[:, 0], guess_unit(rows[:, 0]) or "s")
    return rows


def _csv_rows(path: Path) -> Array:
    table = read_table(path, ("time", "x", "y"), lambda _: None, ("z",))
    return np.column_stack([table.numbers[n] for n in ("time", *"xyz") if n in table.numbers])


def _beacons(folder: Path) -> dict[str, Array]:
    path = find_file(folder, "true_beacons.csv")
    if path is None:
        return {}
    table = read_table(path, ("beacon", "x", "y"), lambda _: None, ("z",))
    places = np.column_stack([table.numbers[name] for name in "xyz" if name in table.numbers])
    return {
        beacon: place if np.isfinite(place).all() else place[:2]
        for beacon, place in zip(table.texts["beacon"], places, strict=True)
        if np.isfinite(place[:2]).all()
    }
