"""Sequential Monte Carlo over whole trajectories: Metropolis moves with no tree and no flow.

It takes a chain of poses with plain Gaussian ranges. A particle is the whitened noise of every
motion, and the beacons. Each range comes in by tempering.
"""

import math
from collections.abc import Sequence

import numba
import numpy as np
from scipy.optimize import brentq

from nfisam_ros.core.factors import Factor, PosePrior, Range, RelativePose, Values
from nfisam_ros.core.geometry import Array, wrap
from nfisam_ros.core.variables import Variable

POSE, BEACON, METRES, SIGMA, POWER = range(5)  # Columns of a range. Its density is to the POWER.
ODOMETRY_MOVES = 12  # In each sweep.


class MonteCarlo:
    """`particles` whole trajectories, with `sweeps` of moves after every resampling."""

    def __init__(self, sweeps: int, seed: int = 0, particles: int = 2000) -> None:
        self._sweeps, self._rng = sweeps, np.random.default_rng(seed)
        self._index: dict[Variable, int] = {}
        self._motions = np.empty((0, 4, 3))  # The mean, then the covariance's root.
        self._ranges = np.empty((0, 5))
        self._noise: Array = np.empty((particles, 0, 3))
        self._poses: Array = np.empty((particles, 0, 3))
        self._beacons: Array = np.empty((particles, 0, 2))

    def update(self, factors: Sequence[Factor]) -> None:
        for factor in factors:
            if isinstance(factor, PosePrior | RelativePose):
                self._drive(factor)
            elif isinstance(factor, Range):
                self._hear(factor)
            else:
                raise ValueError(f"the baseline takes no {type(factor).__name__}")

    def sample(self, n: int) -> dict[Variable, Array]:
        rows = self._rng.permutation(len(self._poses))[:n]
        self._poses[..., 2] = wrap(self._poses[..., 2])
        return {
            variable: (self._poses if variable.dim == 3 else self._beacons)[rows, i]
            for variable, i in self._index.items()
        }

    def _drive(self, factor: PosePrior | RelativePose) -> None:
        self._index[factor.variables[-1]] = newest = len(self._motions)
        motion = np.vstack([factor.measurement, np.linalg.cholesky(factor.covariance)])
        self._motions = np.concatenate([self._motions, motion[None]])
        fresh = self._rng.standard_normal((len(self._noise), 1, 3))
        self._noise = np.concatenate([self._noise, fresh], 1)
        self._poses = np.concatenate([self._poses, fresh], 1)
        _extend(self._motions, self._noise, self._poses, newest)

    def _hear(self, factor: Range) -> None:
        pose, first = self._index[factor.pose], factor.beacon not in self._index
        beacon = self._index.setdefault(factor.beacon, self._beacons.shape[1])
        row = [pose, beacon, factor.metres, factor.sigma, float(first)]
        self._ranges = np.vstack([self._ranges, row])
        if first:
            at: Values = {factor.pose: self._poses[:, pose]}
            ring = factor.sample(factor.beacon, at, len(self._poses), self._rng)
            self._beacons = np.concatenate([self._beacons, ring[:, None]], 1)
            # A flat prior on the plane has the density r in polar coordinates.
            self._resample(np.linalg.norm(ring - self._poses[:, pose, :2], axis=1))
        while self._ranges[-1, POWER] < 1:
            values = {factor.pose: self._poses[:, pose], factor.beacon: self._beacons[:, beacon]}
            fit, left = factor.log_density(values), 1 - self._ranges[-1, POWER]
            fit -= fit.max()
            last = _spare(left, fit) >= 0
            power = left if last else brentq(_spare, 0.0, left, args=(fit,))
            self._ranges[-1, POWER] = 1.0 if last else self._ranges[-1, POWER] + power
            self._resample(np.exp(power * fit))

    def _resample(self, weights: Array) -> None:
        marks = (np.arange(len(weights)) + self._rng.random()) / len(weights)
        rows = np.searchsorted(np.cumsum(weights)[:-1], marks * weights.sum())
        state = self._noise[rows], self._poses[rows], self._beacons[rows]
        _move(self._motions, self._ranges, *state, self._sweeps, self._rng)
        self._noise, self._poses, self._beacons = state


def _spare(power: float, fit: Array) -> float:
    """The effective sample size, as a share, above the half that tempering keeps."""
    weights = np.exp(power * fit)
    return float(weights.mean() ** 2 / (weights**2).mean() - 0.5)


@numba.njit(fastmath=True)
def _integrate(motions: Array, noise: Array, poses: Array, first: int) -> None:
    x = y = heading = 0.0
    if first:
        x, y, heading = poses[first - 1, 0], poses[first - 1, 1], poses[first - 1, 2]
    for k in range(first, len(motions)):
        m, e = motions[k], noise[k]
        u, v = m[1, 0] * e[0], m[2, 0] * e[0] + m[2, 1] * e[1]
        w = m[3, 0] * e[0] + m[3, 1] * e[1] + m[3, 2] * e[2]
        c, s = math.cos(heading), math.sin(heading)
        x, y = x + c * m[0, 0] - s * m[0, 1], y + s * m[0, 0] + c * m[0, 1]
        angle, chord = heading + m[0, 2] + w / 2, math.sin(w / 2) / (w / 2) if w else 1.0
        c, s = chord * math.cos(angle), chord * math.sin(angle)
        x, y, heading = x + c * u - s * v, y + s * u + c * v, angle + w / 2
        poses[k, 0], poses[k, 1], poses[k, 2] = x, y, heading


@numba.njit
def _extend(motions: Array, noise: Array, poses: Array, first: int) -> None:
    for i in range(len(noise)):
        _integrate(motions, noise[i], poses[i], first)


@numba.njit(fastmath=True)
def _energy(ranges: Array, poses: Array, beacons: Array) -> float:
    total = 0.0
    for i in range(len(ranges)):
        k, b = int(ranges[i, POSE]), int(ranges[i, BEACON])
        dx, dy = beacons[b, 0] - poses[k, 0], beacons[b, 1] - poses[k, 1]
        error = (math.sqrt(dx * dx + dy * dy) - ranges[i, METRES]) / ranges[i, SIGMA]
        total += ranges[i, POWER] * error * error / 2
    return total


@numba.njit(fastmath=True)
def _propose_beacon(
    kind: int, poses: Array, beacons: Array, b: int, sigma: float, rng: np.random.Generator
) -> None:
    """Turn it about a pose, mirror it across the line through two, or nudge it."""
    one, other = poses[int(rng.random() * len(poses))], poses[int(rng.random() * len(poses))]
    pivot = complex(one[0], one[1])
    offset = complex(beacons[b, 0], beacons[b, 1]) - pivot
    line = complex(other[0], other[1]) - pivot
    if kind == 0:
        offset *= np.exp(1j * rng.standard_normal() * 10 ** rng.uniform(-2.0, 0.5))
    elif kind == 1 and line != 0:
        offset = (offset / line).conjugate() * line
    else:
        offset += sigma * rng.random() * complex(rng.standard_normal(), rng.standard_normal())
    beacons[b, 0], beacons[b, 1] = (pivot + offset).real, (pivot + offset).imag


@numba.njit(fastmath=True)
def _propose_odometry(
    motions: Array, noise: Array, poses: Array, beacons: Array, rng: np.random.Generator
) -> None:
    """Redraw part of a stretch's noise, keeping its prior invariant. Beacons may ride along."""
    first = int(rng.random() * len(poses))
    last = min(first + int(len(poses) ** rng.random()), len(poses)) - 1
    fresh = 10 ** rng.uniform(-0.7, 0.0)
    for k in range(first, last + 1):
        for j in range(3):
            noise[k, j] = math.sqrt(1 - fresh**2) * noise[k, j] + fresh * rng.standard_normal()
    pivot, heading = complex(poses[last, 0], poses[last, 1]), poses[last, 2]
    _integrate(motions, noise, poses, first)
    if rng.random() < 0.5:
        turn = np.exp(1j * (poses[last, 2] - heading))
        for b in range(len(beacons)):
            offset = turn * (complex(beacons[b, 0], beacons[b, 1]) - pivot)
            beacons[b, 0] = poses[last, 0] + offset.real
            beacons[b, 1] = poses[last, 1] + offset.imag


@numba.njit
def _copy(source: Array, target: Array) -> None:
    """Several times faster than a slice assignment in numba."""
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] = source[i, j]


@numba.njit
def _move(
    motions: Array,
    ranges: Array,
    all_noise: Array,
    all_poses: Array,
    all_beacons: Array,
    sweeps: int,
    rng: np.random.Generator,
) -> None:
    for i in range(len(all_noise)):
        noise, poses, beacons = all_noise[i], all_poses[i], all_beacons[i]
        new_noise, new_poses, new_beacons = noise.copy(), poses.copy(), beacons.copy()
        energy, beacon_moves = _energy(ranges, poses, beacons), 3 * len(beacons)
        for count in range(sweeps * (beacon_moves + ODOMETRY_MOVES)):
            move = count % (beacon_moves + ODOMETRY_MOVES)
            if move < beacon_moves:
                _propose_beacon(move % 3, poses, new_beacons, move // 3, ranges[-1, SIGMA], rng)
            else:
                _propose_odometry(motions, new_noise, new_poses, new_beacons, rng)
            proposed = _energy(ranges, new_poses, new_beacons)
            accepted = proposed - energy < rng.standard_exponential()
            energy = proposed if accepted else energy
            pairs = ((beacons, new_beacons), (noise, new_noise), (poses, new_poses))
            for kept, tried in pairs:
                if accepted:
                    _copy(tried, kept)
                else:
                    _copy(kept, tried)
                if move < beacon_moves:
                    break
