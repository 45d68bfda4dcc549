"""Writing a file so that a crash leaves either the old one or the new one."""

import glob
import os
import shutil
import uuid
from contextlib import suppress
from pathlib import Path

from nfisam_ros.errors import InputError


def write_atomically(path: str | Path, data: bytes) -> None:
    """Replace the file, keeping its permissions and any link that leads to it."""
    target = Path(os.path.realpath(path))
    partial = target.parent / f".{target.name[:100]}.{uuid.uuid4().hex[:8]}.partial"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with open(partial, "xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    except OSError as error:
        raise unwritable(path, error) from None
    finally:
        with suppress(OSError):
            partial.unlink()
    _sync_folder(target.parent)


def clear_partial(folder: Path, start: str) -> None:
    """Remove what killed writes have left of files whose names start so. None may be under way."""
    for partial in folder.glob(f".{glob.escape(start[:100])}*.{'[0-9a-f]' * 8}.partial"):
        partial.unlink(missing_ok=True)


def unwritable(path: str | Path, error: OSError) -> InputError:
    """The error for a place that the system cannot write to."""
    cause = str(error.strerror or error).lower()
    return InputError(f"{path}: cannot be written: {cause}; choose another place")


def _sync_folder(folder: Path) -> None:
    """Make the new name survive a power cut, on file systems that can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
