"""Whether ranges have the scale of the driven path, which tells their unit."""

import numpy as np
from numpy.typing import ArrayLike

from nfisam_ros.core.geometry import Array

_NOISE_METRES, _FITTING_SHARE = 5.0, 0.8  # Wide, since units differ at least tenfold.


def fits_path(stamps: Array, beacons: ArrayLike, metres: Array, path: Array, limit: float) -> bool:
    """Whether the ranges can be distances from the path, in rows of time, x and y, to fixed points.

    Most must be within `limit`. Two ranges to one beacon and the way between their places must make
    a triangle, which bounds the scale from both sides.
    """
    path = path[np.isfinite(path).all(axis=1)]
    path = path[np.argsort(path[:, 0])]
    order = np.argsort(stamps)
    order = order[metres[order] > 0]
    stamps, names, metres = stamps[order], np.array(beacons)[order], metres[order]
    if not len(path) or np.median(metres) > limit:
        return False
    places = np.interp(stamps, path[:, 0], path[:, 1] + 1j * path[:, 2])
    possible = []
    for beacon in set(names) - {""}:
        own = np.flatnonzero(names == beacon)
        for lag in {1, max(len(own) // 4, 1)}:
            a, b = own[:-lag], own[lag:]
            way = np.abs(places[a] - places[b])
            short_enough = np.abs(metres[a] - metres[b]) < 2 * way + _NOISE_METRES
            possible += (short_enough & (metres[a] + metres[b] > way / 2)).tolist()
    return not possible or sum(possible) > _FITTING_SHARE * len(possible)
