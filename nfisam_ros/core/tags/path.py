"""A path in continuous time, under white-noise acceleration (Barfoot, Tong and Särkkä, 2014)."""

from typing import NamedTuple

import numpy as np

from nfisam_ros.core.geometry import Array, Indices

KNOT = 0.2  # Seconds between two states.
# Whitens (x₁ - x₀ - KNOT v₀, v₁ - v₀) under unit acceleration noise, from (x₀, v₀, x₁, v₁).
STEP = np.linalg.inv(
    np.linalg.cholesky([[KNOT**3 / 3, KNOT**2 / 2], [KNOT**2 / 2, KNOT]])
) @ np.array([[-1.0, -KNOT, 1.0, 0.0], [0.0, -1.0, 0.0, 1.0]])


class Path(NamedTuple):
    """Knot n is at the time n * `KNOT`. Where the numbers leap, nothing joins the two sides."""

    numbers: Indices
    states: Array  # (knots, 2, dim): each one's pose, and the rates of its coordinates.

    @classmethod
    def at_rest(cls, pose: Array, start: float, end: float) -> "Path":
        """With all knots that the times from `start` to `end` need."""
        numbers = np.arange(int(knot_at(start)), int(knot_at(end)) + 2)
        return cls(numbers, np.tile([pose, np.zeros(len(pose))], (len(numbers), 1, 1)))

    @property
    def stamps(self) -> Array:
        return self.numbers * KNOT

    def take(self, rows: slice | np.ndarray) -> "Path":
        return Path(self.numbers[rows], self.states[rows])

    def then(self, later: "Path") -> "Path":
        """Its knots before the first of another path, and then that one's."""
        own = self.numbers < later.numbers[0] if len(later.numbers) else slice(None)
        numbers = np.concatenate([self.numbers[own], later.numbers])
        return Path(numbers, np.concatenate([self.states[own], later.states]))

    def until(self, time: float) -> "Path":
        """Carried on at its last rates, until it covers a time."""
        more = np.arange(self.numbers[-1] + 1, knot_at(time) + 2)
        states = np.tile(self.states[-1], (len(more), 1, 1))
        states[:, 0] += KNOT * (more - self.numbers[-1])[:, None] * states[:, 1]
        return self.then(Path(more, states))

    def covers(self, stamps: Array) -> np.ndarray:
        """Whether it has the knots on both sides of each."""
        before = knot_at(stamps)
        return np.asarray(np.isin(before, self.numbers) & np.isin(before + 1, self.numbers))

    def blend(self, stamps: Array) -> tuple[Indices, Array]:
        """The row of the knot before each stamp, and the (n, 4) weights of (x₀, v₀, x₁, v₁)."""
        before = knot_at(stamps)
        s = stamps / KNOT - before
        ends = (1 - s) ** 2 * (1 + 2 * s), s**2 * (3 - 2 * s)
        rates = KNOT * s * (1 - s) ** 2, KNOT * s**2 * (s - 1)
        weights = np.stack([ends[0], rates[0], ends[1], rates[1]], 1)
        return np.searchsorted(self.numbers, before), weights

    def poses(self, stamps: Array) -> Array:
        """The posterior mean between two knots is Hermite's cubic."""
        rows, weights = self.blend(stamps)
        ends = np.concatenate([self.states[rows], self.states[rows + 1]], 1)
        return np.asarray(np.einsum("nk,nkd->nd", weights, ends))


def knot_at(time: float | Array) -> np.ndarray:
    """The number of the last knot up to a time."""
    return np.floor(np.divide(time, KNOT)).astype(np.int64)
