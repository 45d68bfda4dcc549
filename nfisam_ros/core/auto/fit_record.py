"""The record that the audit keeps of each resolved beacon."""

import math
from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

from nfisam_ros.core.factors import Factor
from nfisam_ros.core.hypotheses.base import MISFIT, STREAK
from nfisam_ros.core.variables import Variable

_BLATANT = 6.0  # Sigmas at which one exact factor outweighs the odds against a dropped mode.
_SLIDE = 0.5  # The share of its range by which a beacon's estimate may drift.


class Sighting(NamedTuple):
    """The pose that a beacon is linked to, and its place and range from there at first."""

    pose: Variable
    place: list[float]
    metres: float
    stated: float  # In the plane, the height that its ranges state.

    def has_drifted(self, place: list[float]) -> bool:
        """Whether the estimate has carried the beacon far, if that pose now sees it there."""
        return math.dist(place, self.place) > _SLIDE * self.metres


@dataclass
class FitRecord:
    """How a beacon's factors have fitted. Audits fall due by the number of those."""

    used: int = 0
    last_used: int = -(10**9)
    next_audit: int = 0
    next_suspicion: int = 0
    cleared: int = -(10**9)  # The step at which a suspicion last found no other mode.
    fits: deque[bool] = field(default_factory=lambda: deque(maxlen=10))
    streak: int = 0  # Its factors since it stopped fitting.
    enough: int = STREAK  # The streak that is more than chance, for its kind of factor.
    seen: Sighting | None = None

    def is_suspect(self) -> bool:
        """Whether most of its latest factors misfit, and too many for chance."""
        least = self.enough
        return self.streak >= least and sum(list(self.fits)[-least:]) <= 0.4 * least

    def note(self, factor: Factor, surprise: float) -> None:
        """Add a factor that missed its prediction by so many sigmas."""
        self.enough = STREAK if factor.is_real else 1 if surprise > _BLATANT else 2
        self.fits.append(fits := surprise < MISFIT)
        if self.streak and sum(self.fits) >= 0.8 * len(self.fits):
            self.streak = 0
        elif self.streak or not fits:
            self.streak += 1

    def clear(self) -> None:
        """Its misfits have been explained."""
        self.streak = 0
        self.fits.clear()
