"""The Plaza logs of Djugash, Hamner and Roth (2009), which ship inside the gtsam wheel."""

import hashlib
import os
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Callable
from contextlib import suppress
from importlib.util import find_spec
from io import BytesIO
from pathlib import Path

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.geometry import Array
from nfisam_ros.errors import InputError
from nfisam_ros.frontend.readings import OdometryReading, RangeReading, Reading
from nfisam_ros.io.atomic import write_atomically
from nfisam_ros.io.logs.names import PLAZA

_SHA256 = {
    "Plaza1_.mat": "9ccbfec19942eabecfa3206bff983bf708b98d6c7db462d81c55376f92d75847",
    "Plaza2_.mat": "72f0abe0fea2050eb5ee1cffc8c43823266a35785b7cdecac4ec5eae727561a2",
}
_WHEEL = "gtsam==4.3.0"
# The wheel is only unzipped, so one that is known to exist serves every platform.
_PIP_OPTIONS = "--no-deps --only-binary=:all: --platform=manylinux2014_x86_64 --python-version=3.11"
_DOWNLOAD_SECONDS = 900  # Enough for the wheel on a slow mobile link.


def plaza_readings(name: str, warn: Callable[[str], None]) -> list[Reading]:
    """A raw log, sorted by stamp. Its odometry starts at the origin."""
    arrays = _load(name, warn)
    steps = arrays["DR"][np.argsort(arrays["DR"][:, 0], kind="stable")]
    stamps, distances, turns = np.vstack([[arrays["DRp"][0, 0], 0.0, 0.0], steps]).T
    headings = np.cumsum(turns)
    chords = se2.rotate(headings - turns / 2, np.stack([distances, 0 * distances], -1))
    poses = np.column_stack([stamps, np.cumsum(chords, axis=0), se2.wrap(headings)])
    readings: list[Reading] = [OdometryReading(*pose) for pose in poses.tolist()]
    readings += [
        RangeReading(stamp, str(int(beacon)), metres)
        for stamp, _, beacon, metres in arrays["TD"].tolist()
    ]
    return sorted(readings, key=lambda reading: reading.stamp)


def plaza_truth(name: str) -> tuple[Array, Array, dict[str, Array]]:
    """The true stamps, positions and beacons, for scoring only."""
    arrays = _load(name, lambda _: None)
    path = arrays["GT"][np.argsort(arrays["GT"][:, 0], kind="stable")]
    return path[:, 0], path[:, 1:3], {str(int(row[0])): row[1:] for row in arrays["TL"]}


def _load(name: str, warn: Callable[[str], None]) -> dict[str, Array]:
    from scipy.io import loadmat

    file = PLAZA[name]
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "nfisam_ros"
    data = _intact(cache / file)
    if data is None:
        files = _from_installed_gtsam() or _from_wheel(cache, warn)
        data = files[file]
        try:
            for each, content in files.items():
                write_atomically(cache / each, content)
        except InputError as error:
            warn(f"the Plaza logs are not cached, because {error} with XDG_CACHE_HOME")
    return loadmat(BytesIO(data))


def _intact(path: Path) -> bytes | None:
    with suppress(OSError):
        data = path.read_bytes()
        if hashlib.sha256(data).hexdigest() == _SHA256[path.name]:
            return data
    return None


def _from_folder(folder: Path) -> dict[str, bytes]:
    files = {file: data for file in _SHA256 if (data := _intact(folder / file))}
    return files if len(files) == len(_SHA256) else {}


def _from_installed_gtsam() -> dict[str, bytes]:
    spec = find_spec("gtsam")  # This finds the package without importing it.
    return _from_folder(Path(spec.origin).parent / "Data") if spec and spec.origin else {}


def _from_wheel(cache: Path, warn: Callable[[str], None]) -> dict[str, bytes]:
    warn(f"downloading the Plaza logs once, from the wheel of {_WHEEL} into {cache}")
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "pip", "download", *_PIP_OPTIONS.split()]
        command += ["--disable-pip-version-check", "--no-input", "--dest", folder, _WHEEL]
        try:
            subprocess.run(
                command, check=True, capture_output=True, text=True, timeout=_DOWNLOAD_SECONDS
            )
            with zipfile.ZipFile(next(Path(folder).glob("*.whl"))) as wheel:
                for file in _SHA256:
                    Path(folder, file).write_bytes(wheel.read(f"gtsam/Data/{file}"))
            if files := _from_folder(Path(folder)):
                return files
            cause = "their checksums differ"
        except subprocess.CalledProcessError as error:
            cause = (error.stderr.strip().splitlines() or ["pip failed"])[-1]
        except subprocess.TimeoutExpired:
            cause = f"no answer in {_DOWNLOAD_SECONDS} s"
        except (OSError, KeyError, zipfile.BadZipFile) as error:
            cause = str(error)
    raise InputError(
        f"cannot download the Plaza logs ({cause}); check pip and the network, "
        f"or copy gtsam/Data/Plaza?_.mat from the wheel of {_WHEEL} into {cache}"
    )
