"""What every kind of bag file holds."""

import bz2
import sys
from typing import NamedTuple

import lz4.frame

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

MAX_RECORD = 2**30  # Bytes. A longer length is damage, and must not be allocated.
ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
DECOMPRESSORS = {
    "zstd": zstd.ZstdDecompressor,
    "lz4": lz4.frame.LZ4FrameDecompressor,
    "bz2": bz2.BZ2Decompressor,
}
DECOMPRESSION_ERRORS = (zstd.ZstdError, RuntimeError, OSError, EOFError)


class Topic(NamedTuple):
    """A topic. Its `definition` is empty in bags from before ROS 2 Iron."""

    name: str
    type: str
    definition: str
    ros1: bool = False


class RawMessage(NamedTuple):
    """A serialised message and the time at which it was recorded."""

    topic: Topic
    nanoseconds: int
    data: bytes


class Damage(Exception):
    """A file ends early, or a part of it makes no sense."""


def decompress(data: bytes, compression: str) -> bytes:
    """As much as the data holds, also if it is cut short."""
    if compression in ("", "none"):
        return data
    parts: list[bytes] = []
    try:
        decompressor, size = DECOMPRESSORS[compression](), 0
        while size < MAX_RECORD and (not parts or not decompressor.needs_input):
            parts.append(decompressor.decompress(b"" if parts else data, 2**22))
            size += len(parts[-1])
            if decompressor.eof or not parts[-1]:
                break
    except (KeyError, *DECOMPRESSION_ERRORS) as error:
        raise Damage from error
    return b"".join(parts)
