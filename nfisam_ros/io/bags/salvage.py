"""The whole messages of MCAP and ROS 1 files that are damaged or have no index.

rosbags needs the index at the end of a file, which a recorder that was killed never wrote, and
which is optional in MCAP. The `mcap` package loses a chunk that is cut short, and all that follows
a damaged one. These scans walk the records from the front. In a damaged file they raise `Damage`
after the last message that they find.
"""

import struct
from collections.abc import Iterator
from io import BytesIO
from pathlib import Path
from typing import BinaryIO
from zlib import crc32

from nfisam_ros.io.bags.records import MAX_RECORD, Damage, RawMessage, Topic, decompress
from nfisam_ros.io.messages.fields import full_type

MCAP_MAGIC, ROS1_MAGIC = b"\x89MCAP0\r\n", b"#ROSBAG V2.0\n"
_MALFORMED = (Damage, KeyError, ValueError, struct.error)


def scan_mcap(path: Path) -> Iterator[RawMessage]:
    """Messages in the file's order, by the specification at mcap.dev."""
    with open(path, "rb") as file:
        file.seek(len(MCAP_MAGIC))
        scan = _McapScan()
        try:
            yield from scan.records(file, in_chunk=False)
        except _MALFORMED as error:
            raise Damage from error
    if scan.damaged:
        raise Damage


def scan_ros1(path: Path) -> Iterator[RawMessage]:
    """Messages in the file's order, by the bag format 2.0."""
    with open(path, "rb") as file:
        file.seek(len(ROS1_MAGIC))
        try:
            yield from _ros1_records(file, {}, in_chunk=False)
        except _MALFORMED as error:
            raise Damage from error


def _read(file: BinaryIO, size: int, *, whole: bool = True) -> bytes:
    data = file.read(size) if size <= MAX_RECORD else b""
    if whole and len(data) != size:
        raise Damage
    return data


def _integer(file: BinaryIO, size: int) -> int:
    return int.from_bytes(_read(file, size), "little")


def _text(file: BinaryIO) -> str:
    return _read(file, _integer(file, 4)).decode(errors="replace")


class _McapScan:
    FOOTER, SCHEMA, CHANNEL, MESSAGE, CHUNK = 2, 3, 4, 5, 6

    def __init__(self) -> None:
        self.damaged = False
        self._schemas: dict[int, tuple[str, str]] = {}
        self._topics: dict[int, Topic] = {}

    def records(self, file: BinaryIO, *, in_chunk: bool) -> Iterator[RawMessage]:
        while (code := file.read(1)) and code[0] != self.FOOTER:
            if not code[0]:  # A power cut can leave zeros at the end.
                raise Damage
            body = BytesIO(_read(file, _integer(file, 8), whole=code[0] != self.CHUNK))
            if code[0] == self.CHUNK and not in_chunk:
                yield from self._chunk(body)
            elif code[0] == self.MESSAGE:
                channel, _, logged, _ = struct.unpack("<HIQQ", body.read(22))
                if channel in self._topics:
                    yield RawMessage(self._topics[channel], logged, body.read())
            else:
                self._define(code[0], body)
        self.damaged |= not code and not in_chunk

    def _define(self, code: int, body: BinaryIO) -> None:
        if code == self.SCHEMA:
            key, name, _, definition = _integer(body, 2), _text(body), _text(body), _text(body)
            self._schemas[key] = full_type(name), definition
        elif code == self.CHANNEL:
            key, schema = _integer(body, 2), self._schemas.get(_integer(body, 2), ("", ""))
            self._topics[key] = Topic(_text(body), *schema, ros1=_text(body) == "ros1")

    def _chunk(self, body: BinaryIO) -> Iterator[RawMessage]:
        try:
            _, _, size, checksum = struct.unpack("<QQQI", body.read(28))
            compression = _text(body)
            data = decompress(_read(body, _integer(body, 8), whole=False), compression)
            if checksum and len(data) == size and crc32(data) != checksum:
                raise Damage
            yield from self.records(BytesIO(data), in_chunk=True)
        except _MALFORMED:
            self.damaged = True


def _ros1_fields(data: bytes) -> dict[bytes, bytes]:
    file, fields = BytesIO(data), {}
    while file.tell() < len(data):
        name, _, value = _read(file, _integer(file, 4)).partition(b"=")
        fields[name] = value
    return fields


def _ros1_records(
    file: BinaryIO, topics: dict[bytes, Topic], *, in_chunk: bool
) -> Iterator[RawMessage]:
    message, chunk, connection = b"\x02", b"\x05", b"\x07"
    while length := file.read(4):
        header = _ros1_fields(_read(file, int.from_bytes(length, "little")))
        code, size = header[b"op"], _integer(file, 4)
        if code == chunk and not in_chunk:
            # The chunk that was being written has no size yet.
            data = _read(file, size or MAX_RECORD, whole=False)
            try:
                records = BytesIO(decompress(data, header[b"compression"].decode()))
                yield from _ros1_records(records, topics, in_chunk=True)
            except _MALFORMED:
                pass  # The next chunk may be whole.
            continue
        data = _read(file, size)
        if code == connection:
            fields = _ros1_fields(data)
            texts = header[b"topic"], fields[b"type"], fields[b"message_definition"]
            name, kind, definition = (text.decode(errors="replace") for text in texts)
            topics[header[b"conn"]] = Topic(name, full_type(kind), definition, ros1=True)
        elif code == message and header[b"conn"] in topics:
            seconds, nanoseconds = struct.unpack("<II", header[b"time"])
            yield RawMessage(topics[header[b"conn"]], seconds * 10**9 + nanoseconds, data)
