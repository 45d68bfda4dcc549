"""What happens during one update."""

from collections.abc import Iterator
from contextlib import contextmanager

from nfisam_ros.core.results import Update
from nfisam_ros.core.variables import Variable
from nfisam_ros.errors import InputError

# What arithmetic raises, in numpy and in torch, when a fit goes wrong.
FAILURES = (ArithmeticError, ValueError, RuntimeError, AssertionError)


class Journal:
    """The parts of a policy write to it, and the policy makes the update's record of it."""

    def __init__(self) -> None:
        self._events: list[tuple[str, Variable]] = []
        self.warnings: dict[str, None] = {}

    def event(self, kind: str, beacon: Variable) -> None:
        """A beacon was "resolved", "reopened" or "moved"."""
        self._events.append((kind, beacon))

    @contextmanager
    def attempt(self, what: str) -> Iterator[None]:
        """Turn a numerical failure into a warning."""
        try:
            yield
        except InputError:
            raise
        except FAILURES as error:
            cause = f"{type(error).__name__}: {error}".splitlines()[0]
            text = f"{what} failed ({cause}); the last good posterior stays, and it is tried again"
            self.warnings[text] = None

    def record(self, seconds: float, flow_cliques: int, affine_cliques: int) -> Update:
        """The record of all since the last one."""
        resolved, reopened, moved = (
            tuple(beacon for each, beacon in self._events if each == kind)
            for kind in ("resolved", "reopened", "moved")
        )
        warnings, self._events, self.warnings = tuple(self.warnings), [], {}
        return Update(seconds, flow_cliques, affine_cliques, resolved, reopened, moved, warnings)
