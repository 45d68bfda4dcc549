"""A bag as a whole: one file, or a folder of files that may be split and compressed."""

import heapq
import re
import tempfile
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, suppress
from itertools import chain
from pathlib import Path, PureWindowsPath

import yaml

from nfisam_ros.errors import InputError
from nfisam_ros.io.bags.records import DECOMPRESSION_ERRORS, RawMessage, Topic, zstd
from nfisam_ros.io.bags.storage import Storage
from nfisam_ros.io.text import MEBIBYTE, read_lines

_SUFFIXES = (".db3", ".mcap", ".db3.zstd", ".mcap.zstd", ".bag", ".bag.active")


class Bag:
    """`counts` has the number of messages of each topic. Close it after use."""

    def __init__(self, path: Path, warn: Callable[[str], None]) -> None:
        self.path = path.parent if path.name == "metadata.yaml" else path
        self._storages: list[Storage] = []
        files = _files(self.path, warn) if self.path.is_dir() else [path]
        with ExitStack() as stack:
            for file in files:
                readable = _unpacked(file, stack) if file.suffix == ".zstd" else file
                try:
                    self._storages.append(Storage(readable, str(file), warn))
                except InputError as error:
                    if len(files) == 1:
                        raise
                    warn(f"{error}; going on without it")
                else:
                    stack.callback(self._storages[-1].close)
            self.counts: Counter[Topic] = Counter()
            for storage in self._storages:
                self.counts.update(storage.counts)
            if not self.counts.total():
                raise InputError(f"{path}: holds no whole message; check the recording")
            self._stack = stack.pop_all()

    def messages(self, topics: Collection[Topic]) -> Iterator[RawMessage]:
        """A stream of these topics' messages, in the order of recording."""
        streams = [storage.messages(topics) for storage in self._storages]
        if self._storages[0].ros1:  # Such files may have been recorded side by side.
            return heapq.merge(*streams, key=lambda message: message.nanoseconds)
        return chain(*streams)

    def close(self) -> None:
        """Release the files, and remove those that were unpacked."""
        self._stack.close()


def _files(folder: Path, warn: Callable[[str], None]) -> list[Path]:
    """The folder's bag files in order. The metadata only tells whether some are missing."""
    names = {path.name for path in folder.iterdir() if path.name.endswith(_SUFFIXES)}
    names = {name for name in names if not name.startswith(".")}
    names -= {f"{name}.zstd" for name in names}  # The recorder stopped while it compressed.
    if not names:
        raise InputError(
            f"{folder}: holds neither odometry.csv and ranges.csv nor a .db3, .mcap or .bag file"
        )
    listed = _listed_files(folder)
    if not listed and not all(".bag" in Path(name).suffixes for name in names):
        warn(f"{folder}: has no readable metadata.yaml; reading its files as they are")
    found = {name for name in names if name.removesuffix(".zstd") in listed}
    if missing := listed - {name.removesuffix(".zstd") for name in names}:
        warn(f"{folder}: lacks {', '.join(sorted(missing))}; reading the files that it has")
    return [folder / name for name in sorted(found or names, key=_natural)]


def _listed_files(folder: Path) -> set[str]:
    with suppress(InputError, yaml.YAMLError, KeyError, TypeError, RecursionError):
        text = "\n".join(read_lines(folder / "metadata.yaml", 64 * MEBIBYTE))
        paths = yaml.load(text, yaml.BaseLoader)["rosbag2_bagfile_information"][
            "relative_file_paths"
        ]
        # Either kind of slash may lead a name.
        return {PureWindowsPath(path).name.removesuffix(".zstd") for path in paths}
    return set()


def _natural(name: str) -> str:
    """A key that puts `bag_10` after `bag_9`."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)


def _unpacked(file: Path, stack: ExitStack) -> Path:
    """A temporary copy, because SQLite and MCAP's index need to seek."""
    copy = Path(stack.enter_context(tempfile.TemporaryDirectory()), "unpacked")
    with zstd.open(file) as source, open(copy, "wb") as target:
        while True:
            try:
                block = source.read1(2**16)
            except DECOMPRESSION_ERRORS:
                block = b""  # The copy is then cut short, which its reader reports.
            if not block:
                return copy
            target.write(block)
