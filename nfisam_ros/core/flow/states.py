"""A flow over the states of a problem."""

from collections.abc import Callable

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.flow.flow import Flow, Kind
from nfisam_ros.core.geometry import Array, Indices

_BINS = 90  # Of the histogram that measures how spread an angle is: 4 degrees each.
_MOST_KINDS = 12  # With a flow of their own.
_FEWEST = 30  # Rows that such a flow needs, and at least two for each column.
_SAMPLES_A_SPLINE = 100  # With fewer, the regressions on the splines' features overfit.
_ARC = np.pi / 4  # Radians from the mean. A tail from such rows does not reach round the circle.
_SIMPLER = 0.3  # Nats by which an angle must be simpler relative to another, to be taken so.


class SplitFlow:
    """A flow for each kind of row, as if the kind were a first, discrete column.

    A narrow mode inside a wide one, or modes that differ in many columns at once, would otherwise
    have to be told apart by the first column alone.
    """

    def __init__(self, rows: Array, kinds: Indices, fit: Callable[[Array], "StateFlow"]) -> None:
        counts = np.bincount(kinds)
        # A kind with no flow of its own loses most of its weight, so even a rare one gets one.
        fewest = max(2 * rows.shape[1], _FEWEST)
        common = [
            k for k in np.argsort(-counts, kind="stable")[:_MOST_KINDS] if counts[k] >= fewest
        ]
        rest = ~np.isin(kinds, common)
        # Too few rows for a flow of their own are covered by one of all the rows.
        parts = [rows[kinds == k] for k in common] + [rows[rest] if rest.sum() >= fewest else rows]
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
    """The angles come first, then as many `splines` columns as the rows allow, then affine ones.

    An angle that follows an earlier one is measured from it, which no spline could learn. A
    circular spline keeps some mass all round. With `arcs`, an angle whose rows lie on a short arc
    is a real number about their mean instead, so that no draw lands hundreds of sigmas away.
    """

    def __init__(
        self,
        rows: Array,
        angles: Indices,
        splines: Indices,
        rng: np.random.Generator,
        *,
        arcs: bool,
    ) -> None:
        shaped = [*angles, *splines[: len(rows) // _SAMPLES_A_SPLINE]]
        self._order = np.array(
            [*shaped, *(i for i in range(rows.shape[1]) if i not in shaped)], int
        )
        self._follows, self._centres = _references(rows[:, angles]), np.zeros(len(angles))
        kinds: list[Kind] = ["spline" if i in shaped else "affine" for i in self._order]
        for i, own in enumerate(self._columns(rows).T[: len(angles)]):
            centre = np.angle(np.exp(1j * own).sum())
            if arcs and np.abs(se2.wrap(own - centre)).max() < _ARC:
                self._centres[i] = centre
            else:
                kinds[i] = "circular"
        self._flow = Flow.fit(self._columns(rows), kinds, rng, steps=0)

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        """n states."""
        columns = self._flow.sample(n, rng)
        for i, (earlier, sign) in enumerate(self._follows):
            columns[:, i] = se2.wrap(columns[:, i] + sign * columns[:, earlier] + self._centres[i])
        return columns[:, np.argsort(self._order)]

    def log_density(self, states: Array) -> Array:
        """At each of n states."""
        return self._flow.log_density(self._columns(states))

    def _columns(self, states: Array) -> Array:
        ordered = states[:, self._order]
        columns = ordered.copy()
        for i, (earlier, sign) in enumerate(self._follows):
            columns[:, i] = se2.wrap(ordered[:, i] - sign * ordered[:, earlier] - self._centres[i])
        return columns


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
