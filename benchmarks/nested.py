"""Nested sampling by dynesty of a chain of poses with plain ranges: the paper's reference."""

import math
from collections.abc import Sequence

import dynesty
import numpy as np
from scipy.special import ndtri

from nfisam_ros.core.factors import Factor, PosePrior, Range, RelativePose
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.variables import Variable

LIVE_POINTS = 1000
MAX_CALLS = 1_500_000  # Of the likelihood, for one graph. It bounds the time.


class _Chain:
    """The prior is the odometry and each beacon's first ring. The other ranges are the likelihood.

    dynesty asks for one point at a time, so this is scalar code: arrays would only slow it.
    """

    def __init__(self, factors: Sequence[Factor]) -> None:
        motions = [f for f in factors if isinstance(f, PosePrior | RelativePose)]
        self._motions = [f.measurement.tolist() for f in motions]
        self._roots = np.array([np.linalg.cholesky(f.covariance) for f in motions])
        self.columns: dict[Variable, int] = {f.variables[-1]: 3 * i for i, f in enumerate(motions)}
        self.dim = 3 * len(motions)
        self._rings: list[tuple[int, int, float, float]] = []
        self._ranges: list[tuple[int, int, float, float]] = []
        for f in factors:
            if isinstance(f, Range):
                first = f.beacon not in self.columns
                if first:
                    self.columns[f.beacon], self.dim = self.dim, self.dim + 2
                row = (self.columns[f.pose], self.columns[f.beacon], f.metres, f.sigma)
                (self._rings if first else self._ranges).append(row)
        self.bearings = [beacon for _, beacon, _, _ in self._rings]

    def from_cube(self, cube: Array) -> Array:
        normal = ndtri(cube)
        twists = self._roots @ normal[: 3 * len(self._roots)].reshape(-1, 3, 1)
        x = y = heading = 0.0
        values: list[float] = []
        for (dx, dy, turn), (u, v, w) in zip(self._motions, twists[..., 0].tolist(), strict=True):
            chord = math.sin(w / 2) / (w / 2) if w else 1.0
            for angle, a, b in ((heading, dx, dy), (heading + turn + w / 2, chord * u, chord * v)):
                x += math.cos(angle) * a - math.sin(angle) * b
                y += math.sin(angle) * a + math.cos(angle) * b
            heading += turn + w
            values += [x, y, heading]
        for pose, beacon, metres, sigma in self._rings:
            bearing, radius = 2 * math.pi * cube[beacon], metres + sigma * normal[beacon + 1]
            values.append(values[pose] + radius * math.cos(bearing))
            values.append(values[pose + 1] + radius * math.sin(bearing))
        return np.array(values)

    def log_likelihood(self, point: Array) -> float:
        values = point.tolist()

        def distance(pose: int, beacon: int) -> float:
            return math.dist(values[pose : pose + 2], values[beacon : beacon + 2])

        # A flat prior on the plane has the density r in polar coordinates.
        area = sum(math.log(distance(pose, beacon)) for pose, beacon, _, _ in self._rings)
        return area - sum(((distance(p, b) - m) / s) ** 2 for p, b, m, s in self._ranges) / 2


def nested_samples(
    factors: Sequence[Factor], n: int, rng: np.random.Generator
) -> tuple[dict[Variable, Array], bool]:
    """n joint samples, and whether the run converged within `MAX_CALLS`."""
    chain = _Chain(factors)
    sampler = dynesty.NestedSampler(
        chain.log_likelihood,
        chain.from_cube,
        chain.dim,
        nlive=LIVE_POINTS,
        bound="single",
        sample="rwalk",
        periodic=chain.bearings,
        rstate=rng,
    )
    sampler.run_nested(maxcall=MAX_CALLS, dlogz=0.1, print_progress=False)
    rows = sampler.results.samples_equal(rng)[:n]
    samples = {v: rows[:, first : first + v.dim] for v, first in chain.columns.items()}
    return samples, bool(sampler.ncall < MAX_CALLS)
