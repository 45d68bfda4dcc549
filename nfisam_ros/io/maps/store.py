"""Saves that destroy nothing. docs/maps.md gives the rules."""

import fcntl
import glob
import hashlib
import math
import os
import re
import time
from calendar import timegm
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from nfisam_ros.errors import InputError
from nfisam_ros.frontend.maps.saved import SavedMap
from nfisam_ros.io.atomic import clear_partial, unwritable, write_atomically
from nfisam_ros.io.maps.saved_map import map_bytes, read_map
from nfisam_ros.io.results.files import check_writable as check_folder

_NEWEST = 10  # Versions that a rotation always keeps.
_HOUR = 3600.0
_TIME = "%Y%m%dT%H%M%SZ"
_VERSION = re.compile(r"(\d{8}T\d{6}Z)-[0-9a-f]{8}")


class MapStore:
    """The saves of one run. It may replace what it started from, and what it wrote itself."""

    def __init__(self) -> None:
        self._origin: Path | None = None
        self._own: set[bytes | None] = set()  # The digest of the map that it started from.
        self._written: dict[Path, tuple[bytes, int]] = {}  # Digests, and how many were placed.
        self._beside: dict[Path, Path] = {}
        self._archived = -math.inf

    def read(self, path: Path) -> SavedMap:
        """The map that this run starts from."""
        digest = _digest(path)  # Before the reading, so that a change in between shows.
        saved = read_map(path)
        self._origin, self._own = path, {digest}
        return saved

    def afresh(self) -> "MapStore":
        """The store of another run from the same start."""
        store = MapStore()
        store._origin, store._own = self._origin, self._own
        return store

    def save(self, path: Path, saved: SavedMap) -> Path | None:
        """Write it because a user asked. Returns the lasting copy of another run's map, if any."""
        data, kept = map_bytes(saved), None
        with _locked(path):
            if not self._may_replace(path):
                _check_is_map(path)
                kept = _copy(path, "replaced")
            self._replace(path, data, len(saved.placed), archive=kept is None, asked=True)
        return kept

    def keep(self, path: Path, saved: SavedMap) -> Path:
        """Write it unasked: to `path` if that loses nothing, and else beside it. Returns where."""
        data = map_bytes(saved)
        with _locked(path):
            if not self._may_replace(path):
                return self._write_beside(path, data, len(saved.placed))
            self._replace(path, data, len(saved.placed), archive=True, asked=False)
        return path

    def keep_beside(self, path: Path, saved: SavedMap) -> Path:
        """Write it under a name of this run's own, after `path`. Returns that."""
        data = map_bytes(saved)
        with _locked(path):
            return self._write_beside(path, data, len(saved.placed))

    def _may_replace(self, path: Path) -> bool:
        if not (path.exists() and path.stat().st_size):
            return True
        digest = _digest(path)
        return digest is not None and digest in {*self._own, self._written.get(path, (None,))[0]}

    def _replace(self, path: Path, data: bytes, placed: int, *, archive: bool, asked: bool) -> None:
        """What it started from goes into the history, and of its own saves one in an hour."""
        if (old := _digest(path)) != (new := hashlib.sha256(data).digest()):
            digest, before = self._written.get(path, (None, 0))
            due = asked or old != digest or placed < before
            due = due or time.monotonic() > self._archived + _HOUR
            if archive and due and old and path.stat().st_size:
                self._archived = time.monotonic()
                self._rotate(_copy(path, "saved"))
            write_atomically(path, data)
        self._written[path] = new, placed

    def _write_beside(self, path: Path, data: bytes, placed: int) -> Path:
        own = self._beside.get(path)
        if is_new := own is None or not self._may_replace(own):
            own = self._beside[path] = path.with_name(f"{path.stem}.{_version(data)}{path.suffix}")
        assert own is not None
        write_atomically(own, data)
        self._written[own] = hashlib.sha256(data).digest(), placed
        if is_new:
            clear_partial(own.parent, path.stem)
            self._rotate(own)
        return own

    def _rotate(self, newest: Path) -> None:
        """Of a file's like, keep the latest, the fullest, and one for each doubling of the age."""
        *_, match = _VERSION.finditer(newest.name)
        head, tail = newest.name[: match.start()], newest.name[match.end() :]
        ages = {
            file: time.time() - timegm(time.strptime(found[1], _TIME))
            for file in newest.parent.glob(f"{glob.escape(head)}*{glob.escape(tail)}")
            if (found := _VERSION.fullmatch(file.name[len(head) :].removesuffix(tail)))
        }
        files = sorted(ages, key=lambda file: (ages[file], -file.stat().st_mtime_ns))
        oldest = {math.frexp(max(ages[file] / _HOUR, 1.0))[1]: file for file in files}
        kept = {newest, *files[:_NEWEST], *oldest.values()}
        spare = [f for f in files if f not in kept and not _is_same(f, self._origin)]
        counts = {file: _count_placed(file) for file in files} if spare else {}
        for file in spare:
            if counts[file] >= 0 and file != max(counts, key=counts.__getitem__):
                file.unlink()


def check_writable(path: Path) -> None:
    """Refuse now what would fail at a save, and clear away what a killed save has left."""
    _check_is_map(path)
    check_folder(Path(os.path.realpath(path)).parent)
    with _locked(path):
        clear_partial(Path(os.path.realpath(path)).parent, path.stem)
        clear_partial(_history(path), "")


def _check_is_map(path: Path) -> None:
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"{path}: is not a file; give the name of a file to save the map in")
    try:
        if os.path.exists(path) and os.path.getsize(path):
            read_map(path)
    except InputError as error:
        raise InputError(f"{error}. It is left untouched: save under another name") from None


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Another process may not come between a look at a file and its replacement."""
    folder = Path(os.path.realpath(path)).parent
    try:
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            with suppress(OSError):  # Some network file systems have no locks.
                fcntl.flock(descriptor, fcntl.LOCK_EX)
            yield
        finally:
            os.close(descriptor)
    except OSError as error:
        raise unwritable(path, error) from None


def _history(path: Path) -> Path:
    real = Path(os.path.realpath(path))
    return real.with_name(f"{real.name}.history")


def _copy(path: Path, kind: str) -> Path:
    """Into its history, unless the same bytes are there already."""
    data, folder = path.read_bytes(), _history(path)
    version = _version(data)
    for copy in folder.glob(f"{kind}.*{version[-9:]}.json"):
        if copy.read_bytes() == data:
            return copy
    write_atomically(copy := folder / f"{kind}.{version}.json", data)
    return copy


def _version(data: bytes) -> str:
    return f"{time.strftime(_TIME, time.gmtime())}-{hashlib.sha256(data).hexdigest()[:8]}"


def _digest(path: Path) -> bytes | None:
    with suppress(OSError):
        return hashlib.sha256(path.read_bytes()).digest() if path.is_file() else None
    return None


def _is_same(file: Path, other: Path | None) -> bool:
    return other is not None and os.path.realpath(file) == os.path.realpath(other)


def _count_placed(file: Path) -> int:
    """Negative for a file that this release cannot judge."""
    try:
        return len(read_map(file).placed)
    except InputError:
        return -1
