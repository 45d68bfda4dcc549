"""What happens during one update."""

from collections.abc import Iterator
from contextlib import contextmanager

from nfisam_ros.core.policy import Report, Search, Slip
from nfisam_ros.core.results import Mode, Update
from nfisam_ros.core.variables import Variable
from nfisam_ros.errors import InputError

# What arithmetic raises, in numpy and in torch, when a fit goes wrong.
FAILURES = (ArithmeticError, ValueError, RuntimeError, AssertionError)


class Journal:
    """The parts of a policy write to it, and the policy makes the update's record of it."""

    def __init__(self) -> None:
        self._events: list[tuple[str, Variable]] = []
        self.warnings: dict[str, None] = {}
        self.searches: list[Search] = []
        self.slips: list[Slip] = []
        self.lost: Mode | None = None
        self.findings: dict[str, float] = {}

    def event(self, kind: str, beacon: Variable) -> None:
        """A beacon was "resolved", "reopened", "moved" or "doubled"."""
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

    def report(self, seconds: float, flow_cliques: int, affine_cliques: int) -> Report:
        """Of all since the last one."""
        resolved, reopened, moved, doubled = (
            tuple(beacon for each, beacon in self._events if each == kind)
            for kind in ("resolved", "reopened", "moved", "doubled")
        )
        warnings = tuple(self.warnings)
        update = Update(seconds, flow_cliques, affine_cliques, resolved, reopened, moved, warnings)
        report = Report(update, {}, self.lost, self.searches, self.slips, doubled, self.findings)
        self._events, self.warnings, self.searches, self.slips = [], {}, [], []
        self.findings, self.lost = {}, None
        return report
