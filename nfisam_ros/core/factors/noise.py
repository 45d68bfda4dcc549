"""The noise of the sensors.

A range's error, in sigmas, is Gaussian except for a share `outliers`. That share follows a
two-piece Cauchy density whose long side is the longer one, because a blocked path reads long.
"""

import math
from typing import NamedTuple

import numpy as np

from nfisam_ros.core.compiled import kernel
from nfisam_ros.core.geometry import Array

SHORT_TAIL, LONG_TAIL = 3.0, 12.0  # An outlier's widths in sigmas. A blocked path reads long.
# Outliers do not integrate under a flat prior, so a beacon's prior is this many ranges wide.
REACH = 2.0
_TAIL_PEAK = 2 / (math.pi * (SHORT_TAIL + LONG_TAIL))
_GAUSSIAN_PEAK = 1 / math.sqrt(2 * math.pi)


class LearntNoise(NamedTuple):
    """What has been learnt of a robot's sensors."""

    range_sigma: float  # Metres.
    persistence: float  # Seconds: the integral of the range errors' autocorrelation, both ways.
    position: float = 1.0  # Factors on the odometry's stated sigmas.
    heading: float = 1.0


@kernel
def range_noise(error: float, outliers: float) -> tuple[float, float]:
    """The energy of predicting `error` sigmas too much, and its least-squares weight."""
    square = error * error
    if outliers == 0:
        return square / 2 - math.log(_GAUSSIAN_PEAK), 1.0
    tail = LONG_TAIL if error < 0 else SHORT_TAIL
    spread = tail * tail + square
    outlier = outliers * _TAIL_PEAK * tail * tail / spread
    inlier = (1 - outliers) * _GAUSSIAN_PEAK * math.exp(-square / 2) if square < 200 else 0.0
    return -math.log(inlier + outlier), (inlier + 2 * outlier / spread) / (inlier + outlier)


def range_noises(errors: Array, outliers: Array) -> tuple[Array, Array]:
    """`range_noise` for (n, rows) errors and (n,) shares."""
    return _range_noises(np.array(errors, float, order="C"), np.array(outliers, float))


@kernel
def _range_noises(errors: Array, outliers: Array) -> tuple[Array, Array]:
    energies, weights = np.empty(errors.shape), np.empty(errors.shape)
    for i in range(len(errors)):
        for j in range(errors.shape[1]):
            energies[i, j], weights[i, j] = range_noise(errors[i, j], outliers[i])
    return energies, weights


def draw_excess(outliers: float, n: int, rng: np.random.Generator) -> Array:
    """By how many sigmas each of n readings is too long."""
    long = rng.random(n) < LONG_TAIL / (LONG_TAIL + SHORT_TAIL)
    tail = np.abs(rng.standard_cauchy(n)) * np.where(long, LONG_TAIL, -SHORT_TAIL)
    return np.where(rng.random(n) < outliers, tail, rng.standard_normal(n))
