"""A squared height is not negative. The Gaussian cliques learn that by expectation propagation.

Each square's prior gains the Gaussian that gives its marginal the mean and the variance that it has
if the height itself is equally likely anywhere (Minka, 2001), as in the flow cliques. A hard bound
would make a beacon that touches it look certain.
"""

import math
from collections.abc import Sequence
from itertools import islice
from statistics import median

import numpy as np
from scipy.special import softmax

from nfisam_ros.core.factors import Range
from nfisam_ros.core.gaussian.smoother import Smoother
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.journal import Journal
from nfisam_ros.core.variables import BeaconVariable

_SOFT = 0.02  # The cut's width over the squared range. An error of 1% that persists explains that.
_GROWTH = 1.25  # Of a beacon's factors between reviews, so that their cost stays linear.
_LATEST = 64  # Ranges that say how far a beacon usually is.
_GRID = (np.arange(48) + 0.5) / 48  # The midpoint rule over a height.
# Beacons that share one dense covariance, and rounds of expectation propagation over them.
_TOGETHER, _SWEEPS = 32, 3
_MOVED = 0.3  # Sigmas by which a square must change for its cliques to be fitted again.


class HeightBounds:
    """Bounds the beacons in reach whenever one's factors have grown by a quarter, or it is new."""

    def __init__(self, smoother: Smoother, journal: Journal) -> None:
        self._smoother, self._journal = smoother, journal
        # Its order of arrival, and its factors.
        self._counts: dict[BeaconVariable, tuple[int, int]] = {}

    def review(self, *, final: bool = False) -> None:
        """With `final`, all beacons are bounded."""
        smoother = self._smoother
        near = smoother.factors_of if final else smoother.lately_used()
        counts = {
            v: (smoother.state.born[v], len(smoother.factors_of[v]))
            for v in near
            if isinstance(v, BeaconVariable) and smoother.state.has_free_height(v)
        }
        if final or any(self._is_due(beacon, *own) for beacon, own in counts.items()):
            self._counts.update(counts)
            with self._journal.attempt("the bound on the heights"):
                _bound(smoother, list(counts))

    def _is_due(self, beacon: BeaconVariable, born: int, count: int) -> bool:
        then, before = self._counts.get(beacon, (-1, 0))
        return born != then or count > _GROWTH * before


def _bound(smoother: Smoother, beacons: Sequence[BeaconVariable]) -> None:
    """Bring the priors of these beacons' squared heights up to date."""
    state, changed = smoother.state, list[BeaconVariable]()
    for start in range(0, len(beacons), _TOGETHER):
        part = beacons[start : start + _TOGETHER]
        columns = np.array([state.columns[beacon][2] for beacon in part])
        loads = smoother.loadings(part, np.eye(part[0].dim * len(part))[2 :: part[0].dim])[1]
        mean, covariance = state.origin[columns] + state.delta[columns], loads @ loads.T
        lengths = np.array([_usual_range(smoother, beacon) for beacon in part])
        old = state.sites[columns]
        new = _sites(mean, covariance, old, _SOFT * lengths**2)
        shifts, precisions = (new - old).T
        change = np.abs(shifts - precisions * mean) * np.sqrt(covariance.diagonal())
        if (change + np.abs(precisions) * covariance.diagonal()).max() > _MOVED:
            state.sites[columns] = new
            changed += part
    if changed:
        smoother.rebuild(changed, [], [], {})


def _usual_range(smoother: Smoother, beacon: BeaconVariable) -> float:
    """The median of the latest ones, or infinity if there are none."""
    ranges = (f.metres for f in reversed(smoother.factors_of[beacon]) if isinstance(f, Range))
    return median(list(islice(ranges, _LATEST)) or [math.inf])


def _sites(mean: Array, covariance: Array, sites: Array, widths: Array) -> Array:
    """Rows of precision times mean, and precision. The moments hold the given ones already."""
    mean, covariance, sites = mean.copy(), covariance.copy(), sites.copy()
    for i in [*np.flatnonzero(np.isfinite(widths))] * _SWEEPS:
        own = covariance[i, i]
        variance = 1 / max(1 / own - sites[i, 1], 1e-3 / own)  # Without this site.
        centre = variance * (mean[i] / own - sites[i, 0])
        cut_mean, cut = _bounded(centre, variance, widths[i])
        site = np.array([cut_mean / cut - centre / variance, 1 / cut - 1 / variance])
        (shift, precision), sites[i] = site - sites[i], site
        gain = covariance[i] / (1 + precision * own)
        mean += gain * (shift - precision * mean[i])
        covariance -= precision * np.outer(gain, covariance[i])
    return sites


def _bounded(mean: float, variance: float, width: float) -> tuple[float, float]:
    """The moments of a Gaussian that must be some height's square, give or take `width`."""
    both = variance + width**2
    reach = math.sqrt(min(mean, 0.0) ** 2 + 25 * both)
    low, high = np.sqrt(np.maximum([mean - reach, mean + reach], 0.0))
    squares = (low + (high - low) * _GRID) ** 2
    weights = softmax(-((squares - mean) ** 2) / (2 * both))
    centre, share = float(weights @ squares), variance / both
    spread = share * width**2 + share**2 * float(weights @ (squares - centre) ** 2)
    return mean + share * (centre - mean), min(max(spread, 1e-3 * variance), variance)
