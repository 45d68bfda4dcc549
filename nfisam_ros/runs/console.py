"""Progress and warnings on standard error. It imports nothing heavy."""

import os
import shutil
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

INTERRUPTED = 130  # The shell's exit code for Ctrl-C.
KEPT_WARNINGS = 1_000  # Keeps the report of a badly damaged log small.
TERMINAL_PERIOD, PIPE_PERIOD = 0.1, 5.0  # Seconds between two progress lines.


def printable(text: str) -> str:
    """One line in which no name from a file can move the cursor or recolour the terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


class Console:
    """On a terminal, progress rewrites one line. In a pipe, it adds a line now and then."""

    def __init__(self) -> None:
        self._terminal = sys.stderr.isatty()
        self._next = 0.0
        self._shown = 0  # The length of the progress line that the cursor is on.
        self._warnings: list[str] = []
        self._unkept = 0

    @property
    def warnings(self) -> list[str]:
        """The warnings so far."""
        return self._warnings + ([f"and {self._unkept} more warnings"] if self._unkept else [])

    def due(self) -> bool:
        """Whether it is time for the next call of `progress`."""
        return time.monotonic() >= self._next

    def progress(self, text: str) -> None:
        """Say how far the run is."""
        self._next = time.monotonic() + (TERMINAL_PERIOD if self._terminal else PIPE_PERIOD)
        if self._terminal:
            self.hint(text)
        else:
            self.say(text)

    def hint(self, text: str) -> None:
        """Tell someone who is watching what takes the time. A pipe gets nothing."""
        if self._terminal:
            text = text[: shutil.get_terminal_size().columns - 1]
            print(f"\r{text:<{max(self._shown, 1)}}", end="", file=sys.stderr, flush=True)
            self._shown = len(text)

    def warn(self, text: str) -> None:
        """Print a warning, and keep it for the report."""
        if len(self._warnings) < KEPT_WARNINGS:
            self._warnings.append(text)
        else:
            self._unkept += 1
        self.say(f"warning: {text}")

    def say(self, text: str) -> None:
        """Print a line that stays."""
        self.clear()
        print(printable(text), file=sys.stderr, flush=True)

    def clear(self) -> None:
        """Take the progress line off the terminal."""
        if self._shown:
            print(f"\r{'':{self._shown}}\r", end="", file=sys.stderr, flush=True)
            self._shown = 0

    @contextmanager
    def leaving_on_interrupt(self) -> Iterator[None]:
        """Let Ctrl-C end the process outright, during work that leaves nothing to clean up.

        Imports and the compiler swallow a KeyboardInterrupt, or turn it into other errors.
        """

        def leave(*_: object) -> None:
            try:
                self.say("nfisam: interrupted")
            finally:
                os._exit(INTERRUPTED)

        before = signal.getsignal(signal.SIGINT)
        signal.signal(signal.SIGINT, leave if before is signal.default_int_handler else before)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, before)
