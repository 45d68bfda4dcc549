"""The result files of a run."""

import csv
import hashlib
import json
import math
import os
import re
import tempfile
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from nfisam_ros.core.geometry import Array
from nfisam_ros.errors import InputError
from nfisam_ros.io.attitude import quaternion_of

BEACON_COLUMNS = ("x", "y", "resolved", "sigma_x", "sigma_y", "covariance_xy", "modes")
SPATIAL_COLUMNS = ("z", "sigma_z")
REPORT = "report.json"
_RESULT = re.compile(
    r"samples.npz|(trajectory.*|online).tum|beacons.csv|posterior.png|report.html|survey.yaml"
)
_LONGEST_NAME = 200  # Bytes. File systems allow 255.


@contextmanager
def staging_in(folder: Path) -> Iterator[Path]:
    """A scratch folder within it, which is removed afterwards."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".nfisam-", dir=folder) as staging:
            yield Path(staging)
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(
            f"cannot write into {folder}: {cause}; give a folder that you can write to"
        ) from None


def check_writable(folder: Path, names: Iterable[str] = ()) -> None:
    """Make the folder, and refuse now what would otherwise fail after a long run."""
    with staging_in(folder):
        for name in names:
            if (folder / name).is_dir():
                raise InputError(f"cannot write {folder / name}: it is a folder; give another path")


def check_are_results(folder: Path, names: Iterable[str]) -> None:
    """Refuse to replace a file that is not as an earlier run left it."""
    earlier = _earlier_results(folder)
    for name in names:
        if (folder / name).exists() and name not in earlier:
            raise InputError(
                f"the results would replace {folder / name}, which is not as an earlier run left "
                "it; move it, or give another --out"
            )


def manifest(folder: Path, staging: Path) -> dict[str, str]:
    """The digests of the results that a folder holds once those in `staging` have moved in."""
    found = _earlier_results(folder) | {f.name: _digest(f) for f in sorted(staging.iterdir())}
    return {name: digest for name, digest in found.items() if name != REPORT}


def _earlier_results(folder: Path) -> dict[str, str]:
    """By the folder's report. One that lists no digests vouches for all files up to its own age."""
    try:
        report = json.loads((folder / REPORT).read_bytes())
        stated, age = report.get("files"), (folder / REPORT).stat().st_mtime + 60
        if stated is None:
            files = (file for file in folder.iterdir() if _RESULT.fullmatch(file.name))
            stated = {f.name: _digest(f) for f in files if f.stat().st_mtime < age}
        there = {name: _digest(folder / name) for name in stated if (folder / name).is_file()}
        found = {name: digest for name, digest in there.items() if digest == stated[name]}
        return {REPORT: report["nfisam_version"], **found}
    except (OSError, ValueError, KeyError, AttributeError, TypeError):
        return {}


def _digest(path: Path) -> str:
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(2**20):
            digest.update(block)
    return digest.hexdigest()[:16]


@contextmanager
def replacing(folder: Path) -> Iterator[Path]:
    """A scratch folder whose files move into `folder` once all of them are whole."""
    with staging_in(folder) as staging:
        yield staging
        for file in sorted(staging.iterdir()):
            os.replace(file, folder / file.name)


def write_samples(path: Path, samples: Mapping[str, Array]) -> None:
    """An `.npz` file. `np.savez` won't do: it takes a variable named `file` for its argument."""
    with zipfile.ZipFile(path, "w") as archive:
        for name, rows in samples.items():
            # A ZipInfo has a fixed date, so equal samples give equal bytes.
            entry = zipfile.ZipInfo(f"{_entry_name(name)}.npy")
            with archive.open(entry, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(rows), allow_pickle=False)


def _entry_name(name: str) -> str:
    """The name itself, unless unzipping it would leave the folder or cut it short."""
    if re.search(r"^[/\\]|^[A-Za-z]:[/\\]|(^|[/\\])\.\.[/\\]|\x00", name):
        return re.sub(r"[/\\%\x00]", lambda found: f"%{ord(found[0]):02X}", name)
    return name


def robot_file(robot: str, common: str = "trajectory.tum") -> str:
    """The name of one robot's own file. No name can lead out of the folder, or be too long."""
    name = re.sub(r"[^\w.-]", lambda found: quote(found[0], safe=""), robot)
    if len(name.encode()) > _LONGEST_NAME:
        name = f"{name[: _LONGEST_NAME // 5]}~{zlib.crc32(robot.encode()):08x}"
    return common.replace(".", f"_{name}.") if robot else common


def write_trajectory(path: Path, stamps: Array, poses: Array, tilts: Array | None = None) -> None:
    """A TUM file: time, position and quaternion on each line. In 3D, poses come with `tilts`."""
    with path.open("w", encoding="ascii") as file:
        for row, (stamp, pose) in enumerate(zip(stamps, poses, strict=True)):
            x, y, heading, *up = pose.tolist()
            qx, qy, qz, qw = quaternion_of(heading, *(() if tilts is None else tilts[row]))
            middle = f"{up[0]:.6f} {qx:.9f} {qy:.9f}" if up else "0 0 0"
            file.write(f"{stamp:.6f} {x:.6f} {y:.6f} {middle} {qz:.9f} {qw:.9f}\n")


def write_trust(path: Path, stamps: Array, spreads: Array) -> None:
    """A CSV file with each pose's covariance in the plane, and whether it was trusted."""
    with path.open("w", encoding="ascii") as file:
        file.write("time,xx,xy,yy,trusted\n")
        for stamp, (xx, xy, yy, trusted) in zip(stamps, spreads, strict=True):
            file.write(f"{stamp:.6f},{xx:.8g},{xy:.8g},{yy:.8g},{'true' if trusted else 'false'}\n")


def write_beacons(
    path: Path, beacons: Mapping[str, Mapping[str, Any]], *, spatial: bool = False
) -> None:
    """A CSV file with a row for each of the report's beacons."""
    columns = BEACON_COLUMNS + SPATIAL_COLUMNS * spatial
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        csv.writer(file, lineterminator="\n").writerow(["beacon", *columns])
        for name, beacon in beacons.items():
            cells = {**beacon, "resolved": str(beacon["resolved"]).lower()}
            cells["modes"] = len(beacon["modes"])
            # A spreadsheet may split at semicolons or tabs too, and find a formula after one.
            quoted = re.search(r"[;\t\r]", name)
            writer = csv.writer(
                file,
                lineterminator="\n",
                quoting=csv.QUOTE_NONNUMERIC if quoted else csv.QUOTE_MINIMAL,
            )
            writer.writerow([_text_cell(name), *(cells[column] for column in columns)])


def _text_cell(text: str) -> str:
    """Spreadsheets run a cell that starts like a formula, unless an apostrophe comes first."""
    formula = re.match(r"[\t\r']|\s*[=+\-@]", text) and not re.fullmatch(r"-[0-9]+", text)
    return ("'" if formula else "") + text.replace("\x00", "\N{REPLACEMENT CHARACTER}")


def plain(value: Any) -> Any:
    """The same in JSON's types, with null for a number that is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_report(path: Path, summary: Mapping[str, Any], **lists: Iterable[Any]) -> None:
    """A JSON object: the summary, then long lists that are streamed, an item on each line."""
    with path.open("w", encoding="ascii") as file:
        file.write(json.dumps(plain(summary), indent=2).removesuffix("\n}"))
        for name, items in lists.items():
            file.write(f",\n  {json.dumps(name)}: [")
            for index, item in enumerate(items):
                file.write(f"{',' if index else ''}\n    {json.dumps(plain(item))}")
            file.write("\n  ]")
        file.write("\n}\n")
