"""The one place where a text file's bytes become lines."""

import io
import json
import re
from collections.abc import Iterator
from pathlib import Path

from nfisam_ros.errors import InputError

MAX_LINE = 2**20  # Characters.
MEBIBYTE = 2**20

_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060\x1a]")
_SPACES = re.compile("[\u00a0\u2007\u2009\u202f\u3000]")
_UNDECODED = re.compile("[\ud800-\udfff\ufffd]")


def read_lines(path: str | Path, max_bytes: int) -> Iterator[str]:
    """The lines of a file in any Unicode encoding, without their ends.

    A legacy code page cannot be told from the bytes. Its letters come through as U+FFFD, which
    does no harm in a title or a comment, and which `decoded` refuses in a value that matters.
    """
    try:
        with open(path, "rb") as file:
            if Path(path).stat().st_size > max_bytes:
                raise _too_large(path, max_bytes)
            with io.TextIOWrapper(file, json.detect_encoding(file.peek(4)), "replace") as text:
                yield from _lines(path, text, max_bytes)
    except OSError as error:
        raise unreadable(path, error) from None


def decoded(text: str) -> str:
    """The text itself, unless it holds bytes of an unknown encoding."""
    if _UNDECODED.search(text):
        raise InputError(f"{quoted(text)} is not UTF-8 or UTF-16; save the file as UTF-8")
    return text


def quoted(text: str) -> str:
    """A user's text, made fit for a one-line message."""
    text = _UNDECODED.sub("?", text)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def fault(path: str | Path, line: int, cause: object) -> InputError:
    """The error for one line of a file."""
    return InputError(f"{path}:{line}: {cause}")


def unreadable(path: str | Path, error: OSError) -> InputError:
    """The error for a file that the system cannot open."""
    return InputError(f"{path}: cannot be read: {str(error.strerror).lower()}; check the path")


def _too_large(path: str | Path, max_bytes: int) -> InputError:
    return InputError(f"{path}: larger than the limit of {max_bytes // MEBIBYTE} MiB for this file")


def _lines(path: str | Path, file: io.TextIOWrapper, max_bytes: int) -> Iterator[str]:
    total = 0
    for number, line in enumerate(iter(lambda: file.readline(MAX_LINE + 1), ""), 1):
        total += len(line)
        if total > max_bytes:  # A pipe has no size to check beforehand.
            raise _too_large(path, max_bytes)
        line = line.rstrip("\n")
        if len(line) > MAX_LINE:
            raise fault(path, number, f"the line is longer than the limit of {MAX_LINE} characters")
        if "\0" in line:
            raise fault(
                path,
                number,
                "holds zero bytes, so it is damaged or not text; unpack it, or save it as text",
            )
        if not line.isascii() or "\x1a" in line:
            line = _SPACES.sub(" ", _INVISIBLE.sub("", line))
        yield line
