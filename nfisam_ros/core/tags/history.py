"""What a tag has been through, in bounded memory."""

from collections.abc import Sequence

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.gaussian.archive import MOST_POSES
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.tags.path import Path
from nfisam_ros.core.tags.smoother import Observation

_STAY = 5.0  # Seconds at each end of a stop that count. More would only add false certainty.
_MOST_OBSERVATIONS = 20_000


class History:
    """The latest `window` knots with their observations, and the poses before them."""

    def __init__(self, window: int, dim: int) -> None:
        self._window = window or MOST_POSES
        self.path = self.frozen = Path(np.zeros(0, np.int64), np.zeros((0, 2, dim)))
        self.observations: list[Observation] = []
        self._stop: tuple[float, Array] | None = None  # Since when it has been near a place.
        self._cut = -np.inf  # Up to when a stop has been cut out.

    def add(self, path: Path, window: Sequence[Observation], radius: float) -> None:
        """Take the latest knots and their sorted observations. Within `radius` a tag stands."""
        now, place = path.stamps[-2], se2.position_of(path.states[-2, 0])
        if self._stop is None or np.linalg.norm(place - self._stop[1]) > radius:
            self._stop = now, place
        self.path = self.path.then(path)
        while self.observations and self.observations[-1].stamp >= window[0].stamp:
            self.observations.pop()
        self.observations += window
        if now - max(self._stop[0] + _STAY, self._cut) > 2 * _STAY:  # Its two ends stay.
            start, self._cut = self._stop[0] + _STAY, now - _STAY
            self.path = self.path.take((self.path.stamps < start) | (self.path.stamps > self._cut))
            self.covered()

    def covered(self) -> list[Observation]:
        """The observations that lie between two of its knots."""
        covers = self.path.covers(np.array([each.stamp for each in self.observations]))
        self.observations = [o for o, keep in zip(self.observations, covers, strict=True) if keep]
        return self.observations

    @property
    def is_full(self) -> bool:
        return len(self.path.numbers) > self._window or len(self.observations) > _MOST_OBSERVATIONS

    def freeze_half(self) -> None:
        """Drop the older half's observations. Its poses stay, ever more thinly."""
        half = len(self.path.numbers) // 2
        self.frozen = self.frozen.then(self.path.take(slice(half)))
        self.path = self.path.take(slice(half, None))
        if len(self.frozen.numbers) > MOST_POSES:
            self.frozen = self.frozen.take(slice(None, None, 2))
        self.covered()
