"""A flow over the states of a problem."""

from collections.abc import Callable

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.flow.flow import Flow, Kind
from nfisam_ros.core.flow.spline import emptiest_angle, mode_numbers
from nfisam_ros.core.geometry import Array, Indices

_BINS = 90  # Of the histogram that measures how spread an angle is: 4 degrees each.
_MOST_KINDS, _FEWEST = 12, 150  # Kinds with a flow of their own, and the rows that one needs.
_SIMPLER = 0.3  # Nats by which an angle must be simpler relative to another, to be taken so.


class SplitFlow:
    """A flow for each kind of row, as if the kind were a first, discrete column.

    A narrow mode inside a wide one, or modes that differ in many columns at once, would otherwise
    have to be told apart by the first column alone.
    """

    def __init__(self, rows: Array, kinds: Indices, fit: Callable[[Array], "StateFlow"]) -> None:
        counts = np.bincount(kinds)
        common = [
            k for k in np.argsort(-counts, kind="stable")[:_MOST_KINDS] if counts[k] >= _FEWEST
        ]
        rest = ~np.isin(kinds, common)
        # Too few rows for a flow of their own are covered by one of all the rows.
        parts = [rows[kinds == k] for k in common] + [rows[rest] if rest.sum() >= _FEWEST else rows]
        self._weights = np.array([*counts[common], rest.sum()][: len(common) + rest.any()]) / len(
            rows
        )
        self._flows = [fit(part) for part in parts[: len(self._weights)]]

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        """n states."""
        counts = rng.multinomial(n, self._weights)
        own = [
            flow.sample(count, rng)
            for flow, count in zip(self._flows, counts, strict=True)
            if count
        ]
        return rng.permutation(np.vstack(own))

    def log_density(self, states: Array) -> Array:
        """At each of n states."""
        own = np.array([flow.log_density(states) for flow in self._flows])
        return np.asarray(np.logaddexp.reduce(own + np.log(self._weights)[:, None]))


class StateFlow:
    """The angles come first, then the `splines` columns, then the other columns as affine ones.

    An angle that follows an earlier one is measured from it, which no spline could learn.
    """

    def __init__(
        self, rows: Array, angles: Indices, splines: Indices, rng: np.random.Generator, steps: int
    ) -> None:
        shaped = [*angles, *splines]
        self._order = np.array(
            [*shaped, *(i for i in range(rows.shape[1]) if i not in shaped)], int
        )
        self._follows = _references(rows[:, angles])
        kinds: list[Kind] = ["affine"] * len(self._order)
        kinds[: len(shaped)] = ["circular"] * len(angles) + ["spline"] * len(splines)  # type: ignore[assignment]
        self._flow = Flow.fit(self._columns(rows), kinds, rng, steps=steps)

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        """n states."""
        columns = self._flow.sample(n, rng)
        for i, (earlier, sign) in enumerate(self._follows):
            columns[:, i] = se2.wrap(columns[:, i] + sign * columns[:, earlier])
        return columns[:, np.argsort(self._order)]

    def log_density(self, states: Array) -> Array:
        """At each of n states."""
        return self._flow.log_density(self._columns(states))

    def _columns(self, states: Array) -> Array:
        ordered = states[:, self._order]
        columns = ordered.copy()
        for i, (earlier, sign) in enumerate(self._follows):
            columns[:, i] = se2.wrap(ordered[:, i] - sign * ordered[:, earlier])
        return columns


def angle_kinds(angles: Array) -> Indices:
    """A number for each row of angles, the same where each angle lies in the same hump."""
    kinds: Indices = np.zeros(len(angles), int)
    for own, (earlier, sign) in zip(angles.T, _references(angles), strict=True):
        column = own - sign * angles[:, earlier]
        humps = mode_numbers((column - emptiest_angle(column)) % (2 * np.pi))
        kinds = np.unique(kinds * (humps.max() + 1) + humps, return_inverse=True)[1]
    return kinds


def _references(angles: Array) -> list[tuple[int, int]]:
    """For each angle, an earlier one and the sign with which it follows that, or 0 for none."""
    found = []
    for i, own in enumerate(angles.T):
        options = {
            (j, sign): _entropy(own - sign * angles[:, j]) for j in range(i) for sign in (1, -1)
        }
        options[0, 0] = _entropy(own) - _SIMPLER
        found.append(min(options, key=options.__getitem__))
    return found


def _entropy(angles: Array) -> float:
    shares = np.bincount((angles % (2 * np.pi) * _BINS / (2 * np.pi)).astype(int)) / len(angles)
    return float(-(shares * np.log(shares + 1e-300)).sum())
