"""The whole rows of a damaged SQLite bag, by the format at sqlite.org/fileformat2.html.

SQLite reaches rows through inner pages, which lie later in the file than the rows below them. So
it finds no row in the first half of a bag of 3.5 MB, and Python's `sqlite3` lacks the shell's
`.recover`. This scan reads the leaf pages themselves, and tells rosbag2's tables apart by the shape
of their rows.
"""

import struct
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from nfisam_ros.io.bags.records import MAX_RECORD, Damage, RawMessage, Topic

SQLITE_MAGIC = b"SQLite format 3\0"
_TABLE_LEAF = b"\x0d"
_FIXED_SIZES = (0, 1, 2, 3, 4, 6, 8, 8, 0, 0, 0, 0)  # Bytes of the serial types 0 to 11.

_Row = list[int | str | bytes | None]


def scan_sqlite(path: Path) -> Iterator[RawMessage]:
    """Messages in the order of recording."""
    with open(path, "rb") as file:
        pages = _Pages(file)
        names: dict[int, tuple[str, str]] = {}
        definitions: dict[str, str] = {}
        first_keys: dict[int, int] = {}
        for number in range(2, pages.count + 1):
            for key, row in pages.rows(number):
                match row:
                    case [None, int(), int(), bytes()]:
                        first_keys[number] = key
                        break
                    case [None, str(name), str(kind), "cdr", *_]:
                        names[key] = name, kind
                    case [None, str(kind), "ros2msg" | "ros2idl", str(definition), *_]:
                        definitions[kind] = definition
        topics = {
            key: Topic(n, kind, definitions.get(kind, "")) for key, (n, kind) in names.items()
        }
        newest = -1
        for number in sorted(first_keys, key=first_keys.__getitem__):
            for key, row in pages.rows(number):
                match row:
                    case [None, int(topic), int(time), bytes(data)] if topic in topics:
                        if key > newest:  # A page that was split may linger as a free one.
                            newest = key
                            yield RawMessage(topics[topic], time, data)


class _Pages:
    def __init__(self, file: BinaryIO) -> None:
        header = file.read(100).ljust(100, b"\0")
        size = int.from_bytes(header[16:18], "big")
        self._file, self._size = file, 65536 if size == 1 else size
        if self._size < 512:
            raise Damage
        self._usable = self._size - header[20]
        self.count = file.seek(0, 2) // self._size

    def rows(self, number: int) -> Iterator[tuple[int, _Row]]:
        """The keys and whole rows of a page, if it is a table's leaf."""
        page = self._page(number)
        if page[:1] != _TABLE_LEAF:
            return
        for cell in range(int.from_bytes(page[3:5], "big")):
            with suppress(Damage, IndexError, ValueError, struct.error):
                size, at = _varint(page, struct.unpack_from(">H", page, 8 + 2 * cell)[0])
                key, at = _varint(page, at)
                yield key, _row(self._payload(page, at, size))

    def _page(self, number: int) -> bytes:
        if not 1 <= number <= self.count:
            raise Damage
        self._file.seek((number - 1) * self._size)
        return self._file.read(self._usable)

    def _payload(self, page: bytes, at: int, size: int) -> bytes:
        most, least = self._usable - 35, (self._usable - 12) * 32 // 255 - 23
        if size <= most:
            return page[at : at + size]
        if size > min(MAX_RECORD, self.count * self._size):
            raise Damage
        local = least + (size - least) % (self._usable - 4)
        local = local if local <= most else least
        data, link = bytearray(page[at : at + local]), page[at + local : at + local + 4]
        while len(data) < size:
            overflow = self._page(int.from_bytes(link, "big"))
            link = overflow[:4]
            data += overflow[4:]
        return bytes(data[:size])


def _varint(data: bytes, at: int) -> tuple[int, int]:
    value = 0
    for index in range(at, at + 8):
        value = value << 7 | data[index] & 0x7F
        if data[index] < 0x80:
            return value, index + 1
    return value << 8 | data[at + 8], at + 9


def _row(payload: bytes) -> _Row:
    header_end, at = _varint(payload, 0)
    start = header_end
    row: _Row = []
    while at < header_end:
        code, at = _varint(payload, at)
        size = _FIXED_SIZES[code] if code < 12 else (code - 12) // 2
        data, start = payload[start : start + size], start + size
        if code >= 12:
            row.append(data.decode() if code % 2 else data)
        elif code in (8, 9):
            row.append(code - 8)
        else:
            row.append(int.from_bytes(data, "big", signed=True) if code else None)
    if start != len(payload):
        raise Damage
    return row
