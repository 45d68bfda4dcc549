"""Copies of the parameter files that rcl's strict parser accepts."""

from collections.abc import Collection, Sequence
from functools import cache
from itertools import pairwise
from pathlib import Path

from nfisam_ros.io.params import for_rcl

_read = cache(for_rcl)  # A pipe can be read only once.


def tolerant_copies(arguments: Sequence[str], folder: Path) -> dict[str, str]:
    """For each `--params-file`, the path of a copy in `folder`."""
    copies = {}
    for index, path in enumerate(_paths(arguments)):
        copies[path] = str(folder / f"{index}.yaml")
        Path(copies[path]).write_text(_read(path)[0], "utf-8")
    return copies


def unused_files(arguments: Sequence[str], given: Collection[str]) -> list[str]:
    """The files that hold settings, of which the node was `given` none."""
    return [p for p in _paths(arguments) if (own := _read(p)[1]) and own.isdisjoint(given)]


def _paths(arguments: Sequence[str]) -> list[str]:
    return [path for option, path in pairwise(arguments) if option == "--params-file"]
