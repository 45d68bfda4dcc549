"""The noise of the sensors, as the data shows it."""

import math
from collections import deque

import numpy as np

from nfisam_ros.core.geometry import Array

_MAD = 0.6745  # The median size of a standard normal.
_MEMORY = 600
_FAR_OFF = 2.0  # A configured sigma is far off beyond this factor.


class RangeNoise:
    """The sigma of a range.

    Before there is a map, it comes from how far each range lies off the line between its
    neighbours. That misses errors which change slowly, so the map's residuals take over.
    """

    def __init__(self) -> None:
        self._last: dict[str, deque[tuple[float, float, float]]] = {}
        self._scatter: deque[float] = deque(maxlen=_MEMORY)
        self._residuals: deque[float] = deque(maxlen=_MEMORY)
        self._lengths: deque[float] = deque(maxlen=50)

    def add_range(self, beacon: str, x: float, y: float, metres: float) -> None:
        """Note a range and its antenna's place by dead reckoning."""
        self._lengths.append(metres)
        last = self._last.setdefault(beacon, deque(maxlen=3))
        last.append((x, y, metres))
        if len(last) < 3 or not beacon:
            return
        (x0, y0, r0), (x1, y1, r1), (x2, y2, r2) = last
        before, after = math.hypot(x1 - x0, y1 - y0), math.hypot(x2 - x1, y2 - y1)
        chord, share = math.hypot(x2 - x0, y2 - y0), (before + 1e-9) / (before + after + 2e-9)
        if before + after > 1.01 * chord + 0.002 * r1 or chord > r1:
            return
        # Along a line, the square of a range is exactly quadratic.
        square = (1 - share) * r0**2 + share * r2**2 - share * (1 - share) * chord**2
        error = abs(r1 - math.sqrt(max(square, 0.0)))
        self._scatter.append(error / math.sqrt(1 + share**2 + (1 - share) ** 2))

    def add_residual(self, metres: float) -> None:
        """Note the error of a range that the map predicted."""
        self._residuals.append(abs(metres))

    def forget_places(self) -> None:
        """Dead reckoning has been interrupted."""
        self._last.clear()

    @property
    def settled(self) -> bool:
        """Whether enough residuals have been seen to judge a configured sigma."""
        return len(self._residuals) > _MEMORY // 3

    def sigma(self) -> float:
        """The estimate in metres, on the wide side while it rests on few ranges."""
        length = float(np.median(self._lengths)) if self._lengths else 0.0
        guess, n = 0.1 + 0.01 * length, len(self._scatter)
        scatter = _sigma(self._scatter) * (1 + 2 / math.sqrt(n)) if n else guess
        scatter = math.sqrt(
            (n * scatter**2 + 5 * guess**2 * max(0, 1 - n / 100)) / (n + 5 * max(0, 1 - n / 100))
        )
        if len(self._residuals) > 50:
            # A wrong map must not pass for a noisy radio.
            scatter = min(_sigma(self._residuals), 3 * max(scatter, guess / 3))
        return max(scatter, 1e-3, 1e-4 * length)


def _sigma(sizes: deque[float]) -> float:
    """A robust sigma from absolute errors: the median, then again without what lies far out."""
    errors = np.array(sizes)
    return float(np.median(errors[errors <= 3.5 * np.median(errors) / _MAD]) / _MAD)


def is_far_off(ratio: float) -> bool:
    """Whether a sigma that should be `ratio` times as large deserves a warning."""
    return not 1 / _FAR_OFF < ratio < _FAR_OFF


class OdometryNoise:
    """The factors on the position and heading sigmas under which the ranges are most likely."""

    _SCALES = 2.0 ** np.arange(-3, 5, 0.5)
    _CLEAR = 8.0  # Nats by which a factor must beat leaving the sigma as it is.

    def __init__(self) -> None:
        self._log_likelihood = np.zeros((len(self._SCALES), len(self._SCALES)))

    def add(self, mean: Array, covariance: Array) -> None:
        """Take in what the ranges say of some steps' noise: its posterior over its prior."""
        precision = np.linalg.inv(covariance + 1e-9 * np.eye(len(mean)))
        values, vectors = np.linalg.eigh(precision - np.eye(len(mean)))
        seen = values > 1e-3
        values, vectors = values[seen], vectors[:, seen]
        # The ranges act as measurements `observed` of `vectors.T @ noise`, of variance 1 / values.
        observed = vectors.T @ precision @ mean / values
        heading = vectors[2::3].T @ vectors[2::3]
        position = np.eye(len(values)) - heading
        for i, scale in enumerate(self._SCALES):
            spread = np.diag(1 / values) + scale**2 * position
            spread = spread + self._SCALES[:, None, None] ** 2 * heading
            solved = np.linalg.solve(spread, np.tile(observed[:, None], (len(spread), 1, 1)))
            self._log_likelihood[i] -= (
                solved[..., 0] @ observed + np.linalg.slogdet(spread)[1]
            ) / 2

    def factors(self) -> tuple[float, float]:
        """For position and heading. Each is 1 unless the evidence is clear."""
        unit = int(np.flatnonzero(self._SCALES == 1)[0])
        profiles = self._log_likelihood.max(1), self._log_likelihood.max(0)
        position, heading = (
            float(self._SCALES[p.argmax()]) if p.max() - p[unit] > self._CLEAR else 1.0
            for p in profiles
        )
        return position, heading
