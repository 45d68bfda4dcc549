"""The record that the audit keeps of each resolved beacon."""

from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

from nfisam_ros.core.factors import Factor
from nfisam_ros.core.hypotheses.base import MISFIT
from nfisam_ros.core.variables import Variable

_STREAK = 8  # Factors that must misfit before anything is suspected, if any may be an outlier.
_BLATANT = (
    6.0  # Sigmas at which one exact factor outweighs the odds against a mode that was dropped.
)
MOVED_RANGES, MOVED_STEPS = 30, 20  # Longer than a wall is usually in the way.


class Sighting(NamedTuple):
    """The pose that a beacon is linked to, and its place and range from there at first."""

    pose: Variable
    place: list[float]
    metres: float
    stated: float  # In the plane, the height that its ranges state.


@dataclass
class FitRecord:
    """How a beacon's factors have fitted. Audits fall due by the number of those."""

    used: int = 0
    last_used: int = -(10**9)
    next_audit: int = 0
    next_suspicion: int = 0
    cleared: int = -(10**9)  # The step at which a suspicion last found no other mode.
    fits: deque[bool] = field(default_factory=lambda: deque(maxlen=10))
    streak: list[Factor] = field(default_factory=list)  # The factors since it stopped fitting.
    # The long streak before. A moved beacon fits for a while where both places are as far away.
    earlier: list[Factor] = field(default_factory=list)
    surprise: float = 0.0  # Sigmas by which the latest factor missed its prediction.
    seen: Sighting | None = None
    drift: float = 0.0  # Metres by which the estimate has carried it since.

    def has_drifted(self, share: float) -> bool:
        """Whether its drift exceeds this share of its range."""
        return self.seen is not None and self.drift > share * self.seen.metres

    def is_suspect(self) -> bool:
        """Whether most of its latest factors misfit, and too many for chance."""
        if not self.streak:
            return False
        least = _STREAK if self.streak[0].is_real else 1 if self.surprise > _BLATANT else 2
        return len(self.streak) >= least and sum(list(self.fits)[-least:]) <= 0.4 * least

    def note(self, factor: Factor, surprise: float) -> None:
        """Add a factor. A streak ends once nearly all fit again."""
        self.surprise, fits = surprise, surprise < MISFIT
        self.fits.append(fits)
        if self.streak and sum(self.fits) >= 0.8 * len(self.fits):
            if len(self.streak) >= MOVED_RANGES:
                self.earlier = self.streak
            self.streak = []
        elif self.streak or not fits:
            self.streak.append(factor)
