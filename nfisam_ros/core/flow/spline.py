"""The closed-form spline of one column: knots at quantiles, laid out mode by mode."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import ndtr, ndtri

from nfisam_ros.core.geometry import Array, Indices

MAX_MODES = 6  # Of one column that get knots of their own. It bounds the cost of a fit.
# A valley parts two modes if some number of neighbouring samples spread this many times wider
# in it than at the peaks on both sides. Each ratio is beyond what chance gives for that number.
VALLEYS = ((4, 200.0), (16, 9.0), (64, 2.8))
EMPTY = 200  # A gap this many times the median one holds no mass, even beside a single sample.
GAP_MASS = 0.1  # What an empty gap keeps, in samples.


@dataclass(frozen=True)
class Spline:
    """An increasing rational-quadratic spline of [0, 1] onto itself (Durkan et al., 2019).

    All rows share its knots, which makes it many times cheaper than nflows' spline for each row.
    """

    x: Array
    y: Array
    slopes: Array

    @classmethod
    def through(cls, x: Array, y: Array, *, circular: bool) -> "Spline":
        """The spline through some knots. Each slope leans to that of the narrower bin beside it."""
        widths = np.diff(x)
        logs = np.log(np.diff(y) / widths)
        inner = (logs[:-1] * widths[1:] + logs[1:] * widths[:-1]) / (widths[:-1] + widths[1:])
        ends = np.minimum(2 * logs[[0, -1]] - inner[[0, -1]], logs[[0, -1]])
        if circular:
            ends[:] = ends.min()
        return cls(x, y, np.exp(np.concatenate([ends[:1], inner, ends[1:]])))

    def forward(self, x: Array) -> tuple[Array, Array]:
        """The values and the log of the derivative."""
        k, width, height, left, bend = self._bins(self.x, x)
        t = (x - self.x[k]) / width
        denominator = 1 + bend * t * (1 - t)
        y = self.y[k] + height * (t * t + left * t * (1 - t)) / denominator
        slope = (bend + 2 - left) * t * t + 2 * t * (1 - t) + left * (1 - t) ** 2
        return y, np.log(np.maximum(slope, 1e-300) * height / (width * denominator**2))

    def inverse(self, y: Array) -> Array:
        k, width, height, left, bend = self._bins(self.y, y)
        share = (y - self.y[k]) / height
        a, b = share * bend + 1 - left, left - share * bend
        root = np.sqrt(np.maximum(b * b + 4 * a * share, 0.0))
        return self.x[k] + width * np.clip(2 * share / np.maximum(b + root, 1e-300), 0.0, 1.0)

    def _bins(self, knots: Array, values: Array) -> tuple[Indices, Array, Array, Array, Array]:
        k = np.searchsorted(knots[1:-1], values, side="right")
        widths, heights = np.diff(self.x), np.diff(self.y)
        left, right = self.slopes[:-1] * widths / heights, self.slopes[1:] * widths / heights
        return k, widths[k], heights[k], left[k], (left + right - 2)[k]


def emptiest_angle(angles: Array) -> float:
    """Where to cut the circle so that no mode is cut."""
    values = np.unique(angles % (2 * np.pi))
    count, reach = len(values), max(len(values) // 50, 1)
    values = np.concatenate([values, values + 2 * np.pi])
    first = int(np.argmax(values[reach : reach + count] - values[:count]))
    first += int(np.argmax(np.diff(values[first : first + reach + 1])))
    return float(values[first : first + 2].mean())


def fit_quantiles(samples: Array, *, circular: bool) -> tuple[Spline, Array]:
    """The distribution function of samples in (0, 1), and the borders between their modes."""
    values, counts = np.unique(np.clip(samples, 1e-9, 1 - 1e-9).round(11), return_counts=True)
    below = np.concatenate([[0], np.cumsum(counts)])
    gaps = np.diff(values)
    empty = EMPTY * float(np.median(gaps)) if len(gaps) > 8 else 1e-7
    splits = _splits(values)
    widest = np.argsort(-gaps)[:MAX_MODES]
    breaks = sorted({0, len(values), *splits, *(widest[gaps[widest] > 3 * empty] + 1).tolist()})
    padded = np.concatenate([[0.0], values, [1.0]])
    x, y = [0.0], [0.0]
    for first, end in pairwise(breaks):
        run = values[first:end]
        knots = first + _knot_ranks(len(run))
        before = min(empty, (run[0] - padded[first]) / 3)
        after = min(empty, (padded[end + 1] - run[-1]) / 3)
        x += [run[0] - before, *values[knots], run[-1] + after]
        y += [below[first] + GAP_MASS / 2, *(below[knots] + counts[knots] / 2)]
        y += [below[end] - GAP_MASS / 2]
    spline = Spline.through(
        np.array([*x, 1.0]), np.array([*y, len(samples)]) / len(samples), circular=circular
    )
    return spline, np.array([(values[i - 1] + values[i]) / 2 for i in splits])


def mode_numbers(samples: Array) -> Indices:
    """The mode that each sample lies in, counted from the lowest."""
    distinct = np.unique(samples)
    return np.searchsorted(distinct[_splits(distinct)], samples, side="right")


def _knot_ranks(count: int) -> Indices:
    """Ranks that are evenly spaced for a Gaussian, so that the tails get knots too."""
    reach = -ndtri(min(2 / count, 0.5))
    shares = ndtr(np.linspace(-reach, reach, 1 + int(1.2 * count ** (1 / 3))))
    return np.unique((shares * (count - 1)).round().astype(int))


def _splits(values: Array) -> list[int]:
    """The index of the first sorted value of each mode but the first."""
    borders = [0, len(values)]
    while len(borders) <= MAX_MODES:
        found = [(*_valley(values[a:b]), a) for a, b in pairwise(borders)]
        depth, index, offset = max(found)
        if depth < 1:
            break
        borders = sorted([*borders, offset + index])
    return borders[1:-1]


def _valley(values: Array) -> tuple[float, int]:
    """The deepest valley's depth, as a multiple of what it takes to count, and its place."""
    best = (0.0, 0)
    for reach, ratio in VALLEYS:
        if len(values) <= 3 * reach:
            break
        spans = values[reach:] - values[:-reach]
        left = np.minimum.accumulate(spans)[: -2 * reach]
        right = np.minimum.accumulate(spans[::-1])[::-1][2 * reach :]
        depths = spans[reach:-reach] / (ratio * np.maximum(left, right))
        first = reach + int(np.argmax(depths))
        index = first + 1 + int(np.argmax(np.diff(values[first : first + reach + 1])))
        best = max(best, (float(depths.max()), index))
    return best
