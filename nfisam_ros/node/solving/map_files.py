"""The node's two map files: the one it starts from and the one it keeps."""

from collections.abc import Callable
from pathlib import Path

from nfisam_ros.errors import InputError
from nfisam_ros.frontend.snapshot import SavedMap
from nfisam_ros.io.results.saved_map import check_writable, read_map, write_map


class MapFiles:
    """`parameter` gives the current value of `map_file` or `save_file`."""

    def __init__(self, parameter: Callable[[str], str]) -> None:
        self._parameter = parameter

    @property
    def saving(self) -> bool:
        return bool(self._parameter("save_file"))

    def first_map(self) -> SavedMap | None:
        """The map to start from. A node that keeps its map in one file starts without it."""
        if self.saving:
            check_writable(self._path("save_file"))
        if not self._parameter("map_file"):
            return None
        path = self._path("map_file")
        if self.saving and path == self._path("save_file") and not path.exists():
            return None
        return self.read()

    def read(self) -> SavedMap:
        return read_map(self._path("map_file"))

    def write(self, saved: SavedMap) -> str:
        """Write the map and say where."""
        path = self._path("save_file")
        if not saved.beacons:
            raise InputError(f"the map has no beacon yet, so {path} was not written")
        write_map(path, saved)
        return f"saved {len(saved.beacons)} beacons to {path}"

    def _path(self, name: str) -> Path:
        if not self._parameter(name):
            raise InputError(f"the parameter {name} is empty; set it to the map's path")
        return Path(self._parameter(name)).expanduser().absolute()
