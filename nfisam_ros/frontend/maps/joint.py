"""A map's joint Gaussian, as a sparse Bayes net (Vecchia, 1988).

A node is a beacon's id, with the four `coordinates` of `SavedBeacon`, or `SHARED`. Each beacon is
conditioned on `SHARED` and on the nearest beacons before it, so the size grows linearly, and a
map of up to nine beacons is exact. A coordinate with no variance is one that the net says nothing
of.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from nfisam_ros.core.geometry import Array

SHARED = ""  # No beacon has this id.
SHARED_TERMS = "range_scale", "range_offset"  # The other terms may be another robot's.
COORDINATES = 4
# The first beacons have more parents. Twice as many for all would make a large map's updates ten
# times as dear, and its sigmas 3% more exact.
_FIRST, _PARENTS_AT_FIRST, _PARENTS = 32, 8, 4
_TOGETHER = 48  # Beacons whose families share one dense covariance.
_FIXED = 1e-11  # A smaller variance is that of a number which was held fixed.


class Conditional(NamedTuple):
    """A node's deviation is `gain @ (the joined deviations of those given) + noise`."""

    given: tuple[str, ...]
    gain: Array
    covariance: Array  # Of the noise.

    @property
    def held(self) -> np.ndarray:
        """Which coordinates it says anything of."""
        return np.asarray(self.covariance.diagonal() > 0)


Joint = dict[str, Conditional]  # Each node comes after those that it is given.
Parents = dict[str, tuple[str, ...]]


def width(node: str) -> int:
    """How many coordinates it has."""
    return COORDINATES if node else len(SHARED_TERMS)


def parents_for(places: Mapping[str, Array], earlier: Joint) -> Parents:
    """The net's shape for beacons at these places. That of an `earlier` net stays where it can.

    New beacons come furthest first, so that few steps lead from any beacon to a distant one.
    """
    order = [name for name in earlier if name in places]
    new = [name for name in places if name not in earlier]
    points = np.array([places[name][:2] for name in [*order, *new]]).reshape(-1, 2)
    others = points[len(order) :]
    gaps = cKDTree(points[: len(order)]).query(others)[0] if order else np.full(len(new), np.inf)
    for _ in new:
        at = int(gaps.argmax())
        order.append(new[at])
        gaps, gaps[at] = np.minimum(gaps, np.hypot(*(others - others[at]).T)), -1.0
    points = np.array([places[name][:2] for name in order]).reshape(-1, 2)
    found: Parents = {SHARED: ()}
    for i, name in enumerate(order):
        if name in earlier and all(each in found for each in earlier[name].given):
            found[name] = earlier[name].given
        else:
            count = _PARENTS_AT_FIRST if i < _FIRST else _PARENTS
            nearest = np.hypot(*(points[:i] - points[i]).T).argsort(kind="stable")[:count]
            found[name] = SHARED, *(order[j] for j in sorted(nearest))
    return found


def fit(
    places: Mapping[str, Array], covariance_of: Callable[[list[str]], Array], earlier: Joint
) -> Joint:
    """The net that is nearest to a Gaussian, given the covariance of any nodes, `SHARED` first."""
    parents, names, found = parents_for(places, earlier), list(places), Joint()
    points = np.array([places[name][:2] for name in names]).reshape(-1, 2)
    nearby = [SHARED, *(names[i] for i in cKDTree(points).indices)]
    for start in range(0, len(nearby), _TOGETHER):
        part = nearby[start : start + _TOGETHER]
        nodes = list(dict.fromkeys([SHARED, *part, *(p for name in part for p in parents[name])]))
        covariance, at = covariance_of(nodes), columns(nodes)
        for name in part:
            family = np.concatenate([at[node] for node in (name, *parents[name])])
            found[name] = _conditional(covariance[np.ix_(family, family)], name, parents[name])
    return {name: found[name] for name in parents}


def fit_loadings(places: Mapping[str, Array], rows: Mapping[str, Array], earlier: Joint) -> Joint:
    """`fit`, for a Gaussian that is given as `loadings` are."""

    def covariance_of(nodes: list[str]) -> Array:
        joined = np.vstack([rows[node] for node in nodes])
        return joined @ joined.T

    return fit(places, covariance_of, earlier)


def loadings(joint: Joint) -> dict[str, Array]:
    """Each node's deviation as rows that multiply one vector of standard normal noise."""
    at, size, rows = columns(list(joint)), sum(map(width, joint)), dict[str, Array]()
    for name, (given, gain, covariance) in joint.items():
        rows[name] = gain @ np.vstack([np.zeros((0, size)), *(rows[node] for node in given)])
        variances, axes = np.linalg.eigh(covariance)
        rows[name][:, at[name]] = axes * np.sqrt(variances.clip(0)) * joint[name].held[:, None]
    return rows


def marginals(joint: Joint) -> dict[str, Array]:
    """Each node's own covariance."""
    return {name: rows @ rows.T for name, rows in loadings(joint).items()}


def tempered(
    prior: tuple[Mapping[str, Array], Joint],
    posterior: tuple[Mapping[str, Array], Joint],
    powers: Mapping[str, float],
) -> tuple[dict[str, Array], Joint]:
    """The means and the net with each conditional at `prior ** (1 - power) * posterior ** power`.

    The prior's shape must be part of the posterior's. A node that it lacks keeps all that it has.
    """
    means, joint = dict[str, Array](), Joint()

    def mean_by(name: str, centres: Mapping[str, Array], net: Joint) -> Array:
        apart = [means[node] - centres[node] for node in net[name].given]
        return centres[name] + net[name].gain @ np.concatenate([np.zeros(0), *apart])

    for name, new in posterior[1].items():
        mean, joint[name], old = mean_by(name, *posterior), new, prior[1].get(name)
        if old is not None and (old.held == new.held).all():
            power = powers[name]
            mixed = power * old.covariance + (1 - power) * new.covariance + np.diag(~new.held)
            ratio = np.linalg.solve(mixed, old.covariance).T
            back = np.diag(new.held) - power * ratio
            mean, covariance = mean + back @ (mean_by(name, *prior) - mean), ratio @ new.covariance
            gain = new.gain + back @ (old.gain - new.gain)
            joint[name] = Conditional(new.given, gain, (covariance + covariance.T) / 2)
        means[name] = mean
    return means, joint


def columns(nodes: Sequence[str]) -> dict[str, np.ndarray]:
    """Where each node is among their joined coordinates."""
    ends = np.cumsum([width(node) for node in nodes], dtype=int)
    return {node: np.arange(end - width(node), end) for node, end in zip(nodes, ends, strict=True)}


def _conditional(family: Array, name: str, given: tuple[str, ...]) -> Conditional:
    own, free = width(name), family.diagonal() > _FIXED
    sigmas = np.sqrt(np.where(free, family.diagonal(), 1.0))
    correlation = family / np.outer(sigmas, sigmas) * np.outer(free, free)
    correlation += np.diag(np.where(free, 1e-12, 1.0))
    gain = np.linalg.solve(correlation[own:, own:], correlation[own:, :own]).T
    left = correlation[:own, :own] - gain @ correlation[own:, :own]
    kept = sigmas[:own] * free[:own]
    return Conditional(
        given, gain * np.outer(kept, 1 / sigmas[own:]), (left + left.T) / 2 * np.outer(kept, kept)
    )
