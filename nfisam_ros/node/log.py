"""The node's log, for any thread."""

import copy
import time
from threading import Lock
from typing import Any

REPEAT_SECONDS = 30.0  # Often enough to be seen, and too seldom to bury the log.
MAX_REMEMBERED = 100  # A flood of different warnings is cut off here.


class Log:
    """Repeats a warning at a limited rate, and remembers the recent ones for the diagnostics."""

    def __init__(self, logger: Any) -> None:
        self._logger, self._prefix = logger, ""
        self._lock = Lock()
        self._warned: dict[str, tuple[float, str]] = {}

    def of(self, track: str) -> "Log":
        """The same log, for lines that begin with a track's name."""
        twin = copy.copy(self)
        twin._prefix = f"{track}: " if track else ""
        return twin

    def info(self, text: str) -> None:
        self._logger.info(self._prefix + text)

    def error(self, text: str) -> None:
        self._logger.error(self._prefix + text)

    def warn(self, text: str, subject: str = "") -> None:
        """Warnings on one `subject` count as repeats, whatever their text."""
        text, subject = self._prefix + text, subject and self._prefix + subject
        with self._lock:
            self._expire()
            if (subject or text) in self._warned or len(self._warned) >= MAX_REMEMBERED:
                return
            self._warned[subject or text] = (time.monotonic(), text)
        self._logger.warning(text)

    def recent_warnings(self) -> list[str]:
        with self._lock:
            self._expire()
            return [text for _, text in self._warned.values()]

    def _expire(self) -> None:
        oldest = time.monotonic() - REPEAT_SECONDS
        for key in [key for key, entry in self._warned.items() if entry[0] <= oldest]:
            del self._warned[key]
