"""The noise of the sensors, as the data shows it."""

import math
from collections import deque
from collections.abc import Iterable, Sequence
from statistics import median

import numpy as np
from scipy.linalg import eigh

from nfisam_ros.core.geometry import Array

MAD = 0.6745  # The median size of a standard normal.
# Ranges whose scatter and whose residuals are kept. They give a sigma to within 5% and 3%.
_MEMORY, _LONG_MEMORY = 600, 2000
# Models of the ranges' errors: the share of their variance that persists, and for how many seconds.
PERSISTING = np.array([(0, 1), *((f, t) for f in (0.2, 0.5, 0.85) for t in (0.4, 1.2, 4.0))])
FACTORS = 2.0 ** np.arange(-1, 1.6, 0.125)  # On the ranges' sigma.
_OUTLYING = 3.5  # Sigmas. Cutting a Gaussian there changes its median size by under 0.1%.


class RangeNoise:
    """The sigma of a range.

    Before there is a map, it comes from how far each range lies off the line between its
    neighbours. That misses errors which change slowly, so the residuals of the searches take
    over, and then those of the map.
    """

    def __init__(self) -> None:
        self._last: dict[str, deque[tuple[Sequence[float], float]]] = {}
        self._scatter: deque[float] = deque(maxlen=_MEMORY)
        self._residuals: deque[float] = deque(maxlen=_LONG_MEMORY)
        self._searched: list[float] = []
        self._lengths: deque[float] = deque(maxlen=50)

    def add_range(self, beacon: str, place: Sequence[float], metres: float) -> None:
        """Note a range and its antenna's place by dead reckoning."""
        self._lengths.append(metres)
        last = self._last.setdefault(beacon, deque(maxlen=3))
        last.append((place, metres))
        if len(last) < 3 or not beacon:
            return
        (first, r0), (middle, r1), (final, r2) = last
        before, after = math.dist(first, middle), math.dist(middle, final)
        chord, share = math.dist(first, final), (before + 1e-9) / (before + after + 2e-9)
        if before + after > 1.01 * chord + 0.002 * r1 or chord > r1:
            return
        # Along a line, the square of a range is exactly quadratic.
        square = (1 - share) * r0**2 + share * r2**2 - share * (1 - share) * chord**2
        error = abs(r1 - math.sqrt(max(square, 0.0)))
        self._scatter.append(error / math.sqrt(1 + share**2 + (1 - share) ** 2))

    def add_residual(self, metres: float) -> None:
        """Note the error of a range that the map predicted."""
        self._residuals.append(abs(metres))

    def set_searched(self, metres: Iterable[float]) -> None:
        """Note the errors that the latest searches for beacons have left."""
        self._searched = [abs(error) for error in metres]

    def forget_places(self) -> None:
        """Dead reckoning has been interrupted."""
        self._last.clear()

    @property
    def settled(self) -> bool:
        """Whether enough has been seen to judge a stated sigma. One too small lets no map form."""
        return len(self._residuals) > _MEMORY // 3 or len(self._scatter) > _MEMORY // 2

    def scatter(self) -> float:
        """The part of it, in metres, that changes from one range to the next."""
        guess, n = self._usual(), len(self._scatter)
        scatter = _sigma(self._scatter) * (1 + 2 / math.sqrt(n)) if n else guess
        guesses = 5 * max(0, 1 - n / 100)
        return math.sqrt((n * scatter**2 + guesses * guess**2) / (n + guesses))

    def sigma(self, wariness: float = 0.0) -> float:
        """The estimate in metres, on the wide side while it rests on few ranges.

        Until there is a map, it is at least `wariness` times half of a usual radio's.
        """
        scatter, guess = self.scatter(), self._usual()
        widest = max(3 * scatter, guess)  # A wrong map must not pass for a noisy radio.
        if len(self._residuals) > 50:
            scatter = min(_sigma(self._residuals), widest)
        else:
            searched = _sigma(self._searched) if self._searched else 0.0
            scatter = min(max(searched, scatter, wariness * guess / 2), widest)
        return max(scatter, 1e-3, 1e-4 * self._length())

    def _usual(self) -> float:
        """The sigma of a radio for such ranges, on the wide side."""
        return 0.1 + 0.01 * self._length()

    def _length(self) -> float:
        return median(self._lengths) if self._lengths else 0.0


def _sigma(sizes: Sequence[float]) -> float:
    """A robust sigma from absolute errors: the median, then again without what lies far out."""
    errors = np.sort(np.fromiter(sizes, float))
    return _middle(errors[errors <= _OUTLYING * _middle(errors) / MAD]) / MAD


def _middle(ordered: Array) -> float:
    return float(ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2


def persistence(series: Sequence[Array]) -> float:
    """The integral, both ways, of the errors' autocorrelation, in seconds.

    Each series is rows of a time and an error. The sum ends where chance could explain the rest.
    """
    limit = _OUTLYING * _sigma(np.abs(np.concatenate(series)[:, 1]).tolist())
    # Errors just beyond the inliers are clipped and kept: their like pass for inliers elsewhere.
    series = [own[np.abs(own[:, 1]) <= 2 * limit] for own in series]
    gaps = np.concatenate([np.diff(own[:, 0]) for own in series])
    errors, longest = [own[:, 1].clip(-limit, limit) for own in series], max(map(len, series))
    if not len(gaps) or not limit:
        return 0.0
    spectra = sum(np.abs(np.fft.rfft(own, 2 * longest)) ** 2 for own in errors)
    products = np.fft.irfft(spectra)[:longest]
    correlations = products[1:] / products[0]
    end = int(np.logical_and.accumulate(correlations > len(gaps) ** -0.5).sum())
    # A faint tail is lost in any one term, but shows in the sum of as many lags again.
    while (tail := correlations[end : 2 * end]).size:
        chance = math.sqrt(tail.size * (1 + 2 * correlations[:end].sum()) / len(gaps))
        if tail.sum() < 2 * chance:
            break
        end += tail.size
    return float(2 * correlations[:end].sum() * np.median(gaps))


def range_evidence(
    mean: Array, covariance: Array, scales: Array, times: Array, same: Array
) -> Array:
    """The log likelihood of some ranges for each of the `PERSISTING` models and `FACTORS`.

    Residuals hide the slow errors that the trajectory has absorbed. This allows for that: it takes
    these ranges out of the posterior of their errors, which count `scales` times their sigmas.
    `same` says which pairs are of one beacon.
    """
    leverages, axes = np.linalg.eigh(covariance)
    gains, axes = 1 / np.maximum(1 - leverages, 1e-4), axes / scales[:, None]
    errors = axes @ (gains * (axes.T @ (scales * mean)))
    predicted = (axes * (gains - 1).clip(0)) @ axes.T
    apart, found = np.abs(np.subtract.outer(times, times)), []
    for share, seconds in PERSISTING:
        noise = (1 - share) * np.eye(len(mean)) + share * same * np.exp(-apart / seconds)
        ratios, basis = eigh(predicted, noise)
        variances = np.add.outer(FACTORS**2, ratios.clip(0))
        squares = ((errors @ basis) ** 2 / variances + np.log(variances)).sum(1)
        found.append(-(squares + np.linalg.slogdet(noise)[1]) / 2)
    return np.array(found)


def odometry_evidence(mean: Array, covariance: Array, factors: Array, dim: int) -> Array:
    """The ranges' log likelihood for each factor on some steps' position and heading sigmas.

    The arguments are the posterior of those steps' whitened errors, `dim` for each.
    """
    precision = np.linalg.inv(covariance + 1e-9 * np.eye(len(mean)))
    values, vectors = np.linalg.eigh(precision - np.eye(len(mean)))
    seen = values > 1e-3
    values, vectors = values[seen], vectors[:, seen]
    # The ranges act as measurements `observed` of `vectors.T @ noise`, of variance 1 / values.
    observed = vectors.T @ precision @ mean / values
    heading = vectors[2::dim].T @ vectors[2::dim]
    found = np.zeros((len(factors), len(factors)))
    for i, factor in enumerate(factors if seen.any() else ()):
        # Whitened by all but the heading's part, the covariance is diagonal for any factor on it.
        rest = np.diag(1 / values) + factor**2 * (np.eye(len(values)) - heading)
        gains, axes = eigh(heading, rest)
        variances = 1 + np.outer(factors**2, gains.clip(0))
        squares = ((observed @ axes) ** 2 / variances + np.log(variances)).sum(1)
        found[i] = -(squares + np.linalg.slogdet(rest)[1]) / 2
    return found
