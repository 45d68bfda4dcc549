"""One file of a bag: read through its index if that is whole, and scanned if it is not."""

import sqlite3
import struct
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import closing, suppress
from pathlib import Path

from rosbags import rosbag1
from rosbags.rosbag2.storage_mcap import McapReader

from nfisam_ros.errors import InputError
from nfisam_ros.io.bags.order import was_set_back
from nfisam_ros.io.bags.records import ZSTD_MAGIC, Damage, RawMessage, Topic, decompress
from nfisam_ros.io.bags.salvage import MCAP_MAGIC, ROS1_MAGIC, scan_mcap, scan_ros1
from nfisam_ros.io.bags.salvage_sqlite import SQLITE_MAGIC, scan_sqlite

_SCANS = {SQLITE_MAGIC: scan_sqlite, MCAP_MAGIC: scan_mcap, ROS1_MAGIC: scan_ros1}
_INDEX_HEADER = 15  # Bytes before the entries of an MCAP message index.


class Storage:
    """An SQLite, MCAP or ROS 1 file. `counts` has the number of messages of each topic."""

    def __init__(self, path: Path, name: str, warn: Callable[[str], None]) -> None:
        self._path, self._name, self._warn, self._warned = path, name, warn, False
        with open(path, "rb") as file:
            start = file.read(16)
        self._magic = next((magic for magic in _SCANS if start.startswith(magic)), b"")
        if not self._magic:
            raise InputError(f"{name}: is no SQLite, MCAP or ROS 1 bag, or has lost its start")
        self.ros1 = self._magic == ROS1_MAGIC
        self._index: _SqliteIndex | _RosbagsIndex | None
        try:
            sqlite = self._magic == SQLITE_MAGIC
            self._index = _SqliteIndex(path) if sqlite else _RosbagsIndex(path, self.ros1)
            self.counts = self._index.counts
        except Exception:  # On a damaged file, rosbags also fails with assertions and key errors.
            self._index = None
            if self._magic != MCAP_MAGIC:  # Only that may be whole with no index.
                self._report_damage()
            self.counts = Counter(message.topic for message in self._scan())

    def messages(self, topics: Collection[Topic]) -> Iterator[RawMessage]:
        """The whole messages of these topics, in the order of recording."""
        for message in self._stored(topics):
            if message.data.startswith(ZSTD_MAGIC) and not message.topic.ros1:
                with suppress(Damage):
                    message = message._replace(data=decompress(message.data, "zstd"))
            yield message

    def close(self) -> None:
        """Release the file."""
        if self._index:
            self._index.close()

    def _stored(self, topics: Collection[Topic]) -> Iterator[RawMessage]:
        names, done = {topic.name for topic in topics if self.counts[topic]}, -1
        if self._index and self._index.is_usable and names:
            try:
                for message in self._index.messages(names):
                    done = message.nanoseconds
                    yield message
                return
            except Exception:  # Damage in the middle: go on behind it.
                self._report_damage()
        if names:
            yield from (m for m in self._scan() if m.topic.name in names and m.nanoseconds > done)

    def _scan(self) -> Iterator[RawMessage]:
        try:
            yield from _SCANS[self._magic](self._path)
        except Damage:
            self._report_damage()

    def _report_damage(self) -> None:
        if not self._warned:
            self._warned = True
            self._warn(
                f"{self._name}: is cut short or damaged; reading the messages that are whole"
            )


class _RosbagsIndex:
    def __init__(self, path: Path, ros1: bool) -> None:
        # `rosbag2.Reader` goes by the file's suffix, which a renamed file lacks.
        self._path, self._reader = path, rosbag1.Reader(path) if ros1 else McapReader(path)
        self._reader.open()
        if isinstance(self._reader, McapReader) and not _is_indexed(self._reader):
            self._reader.close()
            raise LookupError("the index is incomplete")
        self._topics = {
            c.id: Topic(c.topic, c.msgtype, c.msgdef.data, ros1) for c in self._reader.connections
        }
        self.counts: Counter[Topic] = Counter()
        for connection in self._reader.connections:
            self.counts[self._topics[connection.id]] += connection.msgcount
        self.is_usable = not was_set_back(self._times())  # rosbags sorts by time.

    def _times(self) -> Iterator[tuple[int, int]]:
        """Each message's connection and time, in the file's order. No chunk is unpacked."""
        if isinstance(self._reader, rosbag1.Reader):
            indexes = self._reader.indexes.items()
            places = sorted(
                (e.chunk_pos, e.offset, key, e.time) for key, own in indexes for e in own
            )
            yield from (place[2:] for place in places)
            return
        with open(self._path, "rb") as file:
            for chunk in sorted(self._reader.chunks, key=lambda chunk: chunk.chunk_start_offset):
                entries = []
                for key, count in chunk.channel_count.items():
                    file.seek(chunk.message_index_offsets[key] + _INDEX_HEADER)
                    own = struct.iter_unpack("<QQ", file.read(16 * count))
                    entries += [(offset, key, time) for time, offset in own]
                yield from (entry[1:] for entry in sorted(entries))

    def messages(self, names: Collection[str]) -> Iterator[RawMessage]:
        connections = [c for c in self._reader.connections if c.topic in names]
        for connection, nanoseconds, data in self._reader.messages(connections):
            yield RawMessage(self._topics[connection.id], nanoseconds, bytes(data))

    def close(self) -> None:
        self._reader.close()


def _is_indexed(reader: McapReader) -> bool:
    """Whether the summary leads to every message and its type. A recorder may omit any part."""
    types = {schema.name for schema in reader.schemas.values()}
    indexed = sum(sum(chunk.channel_count.values()) for chunk in reader.chunks)
    typed = sum(each.msgcount for each in reader.connections if each.msgtype in types)
    return 0 < indexed == typed == reader.metadata.message_count


class _SqliteIndex:
    """rosbags ignores the write-ahead log, which holds the last messages of a killed recorder."""

    is_usable = True

    def __init__(self, path: Path) -> None:
        mode = "mode=ro" if Path(f"{path}-wal").exists() else "immutable=1"
        self._uri = f"{path.resolve().as_uri()}?{mode}"
        with self._connect() as database:
            definitions = {}
            if database.execute("PRAGMA table_info(message_definitions)").fetchall():
                query = "SELECT topic_type, encoded_message_definition FROM message_definitions"
                definitions = dict(database.execute(query))
            self._topics = {
                key: Topic(name, kind, definitions.get(kind, ""))
                for key, name, kind in database.execute("SELECT id, name, type FROM topics")
            }
            counts = dict(database.execute("SELECT topic_id, count(*) FROM messages GROUP BY 1"))
            times = database.execute("SELECT topic_id, timestamp FROM messages ORDER BY id")
            self._order = "id" if was_set_back(times) else "timestamp, id"
        self.counts: Counter[Topic] = Counter()
        for key, topic in self._topics.items():
            self.counts[topic] += counts.get(key, 0)

    def messages(self, names: Collection[str]) -> Iterator[RawMessage]:
        keys = ",".join(str(int(key)) for key, topic in self._topics.items() if topic.name in names)
        query = f"SELECT topic_id, timestamp, data FROM messages WHERE topic_id IN ({keys})"
        with self._connect() as database:
            for key, nanoseconds, data in database.execute(f"{query} ORDER BY {self._order}"):
                yield RawMessage(self._topics[key], int(nanoseconds), bytes(data))

    def close(self) -> None:
        """Each query has closed its own connection."""

    def _connect(self) -> "closing[sqlite3.Connection]":
        # A generator may be finished by another thread than the one that started it.
        return closing(sqlite3.connect(self._uri, uri=True, check_same_thread=False))
