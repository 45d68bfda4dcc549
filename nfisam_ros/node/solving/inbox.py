"""The bounded queue between the callbacks and the worker."""

import time
from collections import Counter
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from threading import Lock
from typing import NamedTuple

from nfisam_ros.errors import InputError
from nfisam_ros.frontend.readings import Addressed, Reading

MAX_COMMANDS = 100  # Commands are never thinned, so they need a bound of their own.
OVERLOAD = "overload"


class Command(NamedTuple):
    """Something to do between two readings. The action's answer or error goes to `done`."""

    action: Callable[[], str]
    done: Future[str]


Item = Reading | Addressed | Command


class Delivery(NamedTuple):
    """What has arrived, in order, and what was dropped meanwhile, by track, kind and cause."""

    items: list[Item]
    dropped: Counter[tuple[str, str, str]]


class Inbox:
    """When it is full, every second reading of the odometry and of each beacon is dropped.

    That keeps the whole stretch of time covered. Odometry is cumulative, so it loses only detail.
    """

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._lock = Lock()
        self._waiting = Delivery([], Counter())
        self._commands = 0
        self._waiting_since: float | None = None
        self._taken_since: float | None = None
        self.thinned = 0

    def put(self, reading: Reading | Addressed) -> None:
        with self._lock:
            if len(self._waiting.items) - self._commands >= self._capacity:
                self._thin()
            self._append(reading)

    def ask(self, action: Callable[[], str]) -> Future[str]:
        """Queue a command behind the readings that have arrived."""
        done: Future[str] = Future()
        with self._lock:
            if self._commands < MAX_COMMANDS:
                self._commands += 1
                self._append(Command(action, done))
            else:
                done.set_exception(InputError(f"{MAX_COMMANDS} requests wait already; try later"))
        return done

    def drop(self, kind: str, cause: str, track: str = "") -> None:
        """Count a message that gave no reading."""
        with self._lock:
            self._waiting.dropped[track, kind, cause] += 1

    def take(self) -> Delivery:
        """Everything that waits. It counts towards the lag until the next call."""
        with self._lock:
            delivery, self._waiting = self._waiting, Delivery([], Counter())
            self._taken_since, self._waiting_since = self._waiting_since, None
            self._commands = 0
        return delivery

    def __len__(self) -> int:
        return len(self._waiting.items)

    def lag(self) -> float:
        """The age in seconds of the oldest item that the worker has not finished with."""
        since = self._taken_since or self._waiting_since
        return time.monotonic() - since if since else 0.0

    def _append(self, item: Item) -> None:
        self._waiting.items.append(item)
        self._waiting_since = self._waiting_since or time.monotonic()

    def _thin(self) -> None:
        # Each source loses its first reading, so that a flood of ever-new ids shrinks too.
        seen: Counter[Hashable] = Counter()
        kept: list[Item] = []
        for item in self._waiting.items:
            if not isinstance(item, Command):
                track, own = item if isinstance(item, Addressed) else ("", item)
                seen[track, own.link] += 1
                if seen[track, own.link] % 2:
                    self._waiting.dropped[track, own.kind, OVERLOAD] += 1
                    self.thinned += 1
                    continue
            kept.append(item)
        self._waiting.items[:] = kept
