"""The modes of samples. An ellipse describes each, so a ring is a chain of them."""

from collections.abc import Sequence

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.flow.spline import emptiest_angle, mode_numbers
from nfisam_ros.core.geometry import Array, Indices
from nfisam_ros.core.results import Mode

ABOVE_OR_BELOW = "it is either above or below: climb or sink, or set beacon_heights_are"
_SECTOR = 0.8  # An ellipse describes an arc of at most this many radians.
_FEWEST = 4  # Samples that make a mode.
_MOST_MODES = 24  # Enough to follow a ring, and few enough for a message.
# Without its outer 4%, a Gaussian has a kurtosis of 2.4 and a flat top 1.8. So many rows can tell.
_FLAT, _FLAT_SAMPLES = 2.0, 400
_DIRECTIONS = np.array([[1, 0, 1, 1], [0, 1, 1, -1]])  # In which valleys are looked for.
_ROUND = 0.15  # The least ratio of the two variances of a ring's modes.
_HOLLOW = 0.9  # Squared mean radius over mean squared radius: 0.79 for a Gaussian, 1 for a ring.


def ring_groups(bearings: Array, radii: Array) -> list[Indices]:
    """The rows of each mode, for samples that lie on rings about the origin."""
    turned = (bearings - emptiest_angle(bearings)) % (2 * np.pi)
    groups = []
    for hump in _humps(turned):
        low, high = np.quantile(turned[hump], [0.02, 0.98])
        count = int((high - low) / _SECTOR + 0.7)
        middle = turned[hump][(low <= turned[hump]) & (turned[hump] <= high)]
        if count < 2 and len(middle) > _FLAT_SAMPLES and high > low and _kurtosis(middle) < _FLAT:
            count = 2  # Two humps that overlap.
        borders = np.linspace(low, high, count + 1)[1:-1]
        sectors = np.searchsorted(borders, turned[hump])
        for sector in (hump[sectors == i] for i in range(len(borders) + 1)):
            groups += [sector[rows] for rows in _humps(radii[sector])] if len(sector) else []
    return groups


def plane_groups(points: Array, *, arcs: bool) -> list[Indices]:
    """The rows of each mode of (n, d) places: parted at valleys and, with `arcs`, at bends."""
    groups, waiting = list[Indices](), [np.arange(len(points))]
    while waiting:
        rows = waiting.pop(0)
        room = len(groups) + len(waiting) < _MOST_MODES and len(rows) > 8 * _FEWEST
        pieces = _pieces(points[rows], arcs) if room else []
        if len(pieces) > 1:
            waiting += [rows[piece] for piece in pieces]
        else:
            groups.append(rows)
    return groups


def modes_of(
    samples: Array, groups: Sequence[Indices], *, poses: bool = False
) -> list[tuple[Mode, Indices]]:
    """Each group's moments and its rows, heaviest first."""
    groups = sorted(groups, key=len, reverse=True)
    groups = [rows for rows in groups if len(rows) >= _FEWEST] or groups[:1]
    total, found = sum(map(len, groups)), []
    for rows in groups:
        own = samples[rows]
        mean = se2.mean_pose(own) if poses else own.mean(0)
        apart = own - mean
        if poses:
            apart[:, 2] = se2.wrap(apart[:, 2])
        covariance = apart.T @ apart / max(len(rows) - 1, 1) + 1e-12 * np.eye(len(mean))
        found.append((Mode(len(rows) / total, mean, covariance), rows))
    return found


def advice(modes: tuple[Mode, ...]) -> str:
    """What would resolve a beacon with these modes."""
    places = np.array([mode.mean for mode in modes if mode.weight > 0.02] or [modes[0].mean])
    if places.shape[1] > 2:
        return _advice_in_space(modes, places)
    # An unknown height fills in the line between two mirror images, which is no ring.
    if len(places) > 3 and np.divide(*np.linalg.eigvalsh(np.cov(places.T))) > _ROUND:
        return "it lies on a ring: drive on, to hear it from other places"
    if len(modes) > 1:
        return "it may have a mirror image: turn, or pass it on another line"
    return "it lies on an arc: drive closer, or around it"


def _advice_in_space(modes: tuple[Mode, ...], places: Array) -> str:
    if len(modes) == 1:
        return "it lies on an arc: fly closer, or around it"
    spreads = np.linalg.svd(places - places.mean(0), compute_uv=False) ** 2
    if len(places) > 3 and spreads[2] > _ROUND * spreads[0]:
        return "it lies on a sphere: move on, to hear it from other places"
    if len(places) > 3 and spreads[1] > _ROUND * spreads[0]:
        return "it lies on a circle: turn, or pass it on another line"
    if places[:, :2].var(0).sum() < _ROUND * places[:, 2].var():
        return ABOVE_OR_BELOW
    return "it may have a mirror image: turn, climb or sink"


def _kurtosis(values: Array) -> float:
    return float(((values - values.mean()) ** 4).mean() / values.var() ** 2)


def _humps(values: Array) -> list[Indices]:
    humps = mode_numbers(values)
    return [np.flatnonzero(humps == i) for i in range(humps.max() + 1)]


def _pieces(points: Array, arcs: bool) -> list[Indices]:
    variances, axes = np.linalg.eigh(np.cov(points.T))
    sigmas = np.sqrt(np.maximum(variances[::-1], 1e-18))
    white = (points - points.mean(0)) @ axes[:, ::-1] / sigmas
    along, across, *_ = white.T
    for line in [*(white[:, :2] @ _DIRECTIONS).T, *white.T[2:]]:
        if len(pieces := _humps(line)) > 1:
            return pieces
    if len(np.unique(along)) < 3:  # Collapsed, so that no bend can be fitted.
        return []
    turns = False
    for side, sigma in zip(white.T[1:], sigmas[1:], strict=True):
        bend, _, _ = fit = np.polyfit(along, side, 2)
        turns |= 7 * abs(bend) * sigma / sigmas[0] > _SECTOR and np.polyval(fit, along).var() > 0.3
    if arcs and (turns or np.hypot(along, across).mean() ** 2 / 2 > _HOLLOW):
        return [np.flatnonzero(along < 0), np.flatnonzero(along >= 0)]
    return []


def level_images(mean: Array, covariance: Array, above: float) -> tuple[Mode, ...]:
    """The modes of a level beacon with these moments. The square's root is taken over one sigma."""
    low, high = np.sqrt(np.maximum(mean[2] + np.array([-1, 1]) * covariance[2, 2] ** 0.5, 0.0))
    slope, modes = (high - low) / 2 / covariance[2, 2] ** 0.5, []
    for weight, sign in sorted([(above, 1), (1 - above, -1)], reverse=True):
        rows = np.eye(5)[[0, 1, 4]]
        place, rows[2, 2] = rows @ mean + [0, 0, sign * (low + high) / 2], sign * slope
        modes += [Mode(weight, place, rows @ covariance @ rows.T)] * (weight > 0)
    return tuple(modes)
