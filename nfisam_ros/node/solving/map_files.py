"""The node's map files: the one that it starts from, and where it saves."""

import os
from collections.abc import Callable
from pathlib import Path
from threading import Lock

from nfisam_ros.errors import InputError
from nfisam_ros.frontend.maps.saved import SavedMap
from nfisam_ros.io.maps.store import MapStore, check_writable
from nfisam_ros.node.log import Log


class MapFiles:
    """`parameter` gives the current value of `map_file` or `save_file`. Any thread may save."""

    def __init__(self, parameter: Callable[[str], str], node_name: str, log: Log) -> None:
        self._parameter, self._log, self._lock = parameter, log, Lock()
        home = Path(os.environ.get("ROS_HOME") or "~/.ros").expanduser().absolute()
        self._home = home / "nfisam" / f"{node_name.strip('/')}.json"
        self._store = MapStore()
        self._named: Path | None = None  # Where the log has said that this run's map is.

    def first_map(self, *, will_save: bool) -> SavedMap | None:
        """The map to start from. A node that keeps its map in one file starts without it."""
        saving = self._parameter("save_file") and self._path("save_file")
        if saving and will_save:
            check_writable(saving)
        if not self._parameter("map_file"):
            return None
        path = self._path("map_file")
        if will_save and path == saving and not path.exists():
            self._log.info(f"{path} does not exist yet, so the map starts empty")
            return None
        saved = self._store.read(path)
        self._log.info(f"loaded {len(saved.beacons)} beacons from {path}")
        return saved

    def read(self) -> tuple[SavedMap, MapStore]:
        """`map_file`, and the store of a run that starts from it."""
        store = MapStore()
        return store.read(self._path("map_file")), store

    def begin(self, store: MapStore | None = None) -> None:
        """The saves that follow are another run's. With no `store`, it starts where this did."""
        with self._lock:
            self._store, self._named = store or self._store.afresh(), None

    def save(self, saved: SavedMap) -> str:
        """Write the map because a user asked, and say where."""
        path = self._path("save_file")
        if not saved.beacons:
            raise InputError(f"the map has no beacon yet, so {path} was not written")
        with self._lock:
            kept = self._store.save(path, saved)
        note = f"; it held another map, which is kept as {kept}" if kept else ""
        return f"saved {len(saved.beacons)} beacons to {path}{note}"

    def keep(self, saved: SavedMap, *, last: bool = False) -> None:
        """Write it unasked, in the ROS home if nowhere else. The log names each new place."""
        wanted = self._path("save_file") if self._parameter("save_file") else None
        with self._lock:
            path = wanted and self._attempt(self._store.keep, wanted, saved)
            if is_home := not path:
                path = self._attempt(self._store.keep_beside, self._home, saved)
            if path and (last or path != self._named):
                self._named, text = path, f"saved {len(saved.beacons)} beacons to {path}"
                if is_home or path == wanted:
                    self._log.info(text)
                else:
                    self._log.warn(
                        f"{text}, since {wanted} holds a map that this run did not start from; "
                        "set map_file to go on from a map, or call save_map to replace it"
                    )

    def keep_apart(self, saved: SavedMap, what: str) -> None:
        """Write another map than the run's, beside that."""
        path = self._path("save_file") if self._parameter("save_file") else self._home
        if kept := self._attempt(MapStore().keep_beside, path, saved):
            self._log.warn(f"{what} is kept as {kept}")

    def _attempt(
        self, write: Callable[[Path, SavedMap], Path], path: Path, saved: SavedMap
    ) -> Path | None:
        try:
            return write(path, saved)
        except InputError as error:
            self._log.warn(str(error))
            return None

    def _path(self, name: str) -> Path:
        if not self._parameter(name):
            raise InputError(f"the parameter {name} is empty; set it to the map's path")
        return Path(self._parameter(name)).expanduser().absolute()
