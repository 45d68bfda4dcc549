"""Undoing a change that fails halfway."""

import copy
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

_CONTAINERS = dict, list, set, deque


class Checkpoint:
    """The contents of an object, and of the arrays, containers and `mutable` objects in it.

    A container's first value decides for all, so that the large ones are copied in one call.
    """

    def __init__(self, root: object, mutable: Callable[[object], bool]) -> None:
        self._saved: dict[int, tuple[Any, Any]] = {}
        waiting: list[Any] = [root]
        while waiting:
            if id(part := waiting.pop()) in self._saved:
                continue
            if isinstance(part, np.ndarray):
                self._saved[id(part)] = part, part.copy()
            elif isinstance(part, _CONTAINERS):
                self._saved[id(part)] = part, copy.copy(part)
                values = part.values() if isinstance(part, dict) else part
                if isinstance(first := next(iter(values), None), _CONTAINERS) or mutable(first):
                    waiting += values
            elif mutable(part):
                self._saved[id(vars(part))] = vars(part), dict(vars(part))
                self._saved[id(part)] = None, None
                waiting += vars(part).values()

    def restore(self) -> None:
        """Put all back in place, so that references from outside stay good."""
        for part, contents in self._saved.values():
            if isinstance(part, np.ndarray):
                part[...] = contents
            elif part is not None:
                part.clear()
                (part.update if isinstance(part, dict | set) else part.extend)(contents)
