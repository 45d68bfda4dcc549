"""Gauss-Newton on a stretch of path, with the beacons and calibration terms that it depends on."""

import copy
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from nfisam_ros.core.batch.arrowhead import Arrowhead, add_rows
from nfisam_ros.core.batch.descent import descend, wider_losses
from nfisam_ros.core.factors import Factor
from nfisam_ros.core.geometry import Array, Indices
from nfisam_ros.core.sampling.laplace import inlier_share
from nfisam_ros.core.tags.belief import Belief
from nfisam_ros.core.tags.path import STEP, Path
from nfisam_ros.core.variables import Variable

# Sigmas that keep the problem regular where nothing is measured: of a pose about its start, in
# metres or radians, and of a rate.
_ANYWHERE, _ANY_HEADING, _ANY_RATE = 1e3, 30.0, 10.0
_WIDE_ROUNDS = 5  # Of Gauss-Newton at each wider loss.
_PROBES = 16  # Random vectors, which give a trace to a few percent.


class Observation(NamedTuple):
    """A factor whose first variable stands for the pose at `stamp`."""

    stamp: float
    factor: Factor
    sensor: str = ""  # Whose noise is learnt from it. With none, it stays as it is.
    sigma: float = 1.0  # That sensor's, when the factor was made.
    link: Hashable = None  # Which antenna measured it.
    rows: int = 1  # How many errors it has.
    lengths: Mapping[Any, float] = {}  # To its beacons. Of several, only the differences hold.


class Noise(NamedTuple):
    """Of a track's motion and of its sensors."""

    acceleration: Array  # For each coordinate, the sigma of a second's change of its rate.
    sigmas: Mapping[str, float]
    shares: Mapping[str, float]  # The power of a sensor's density, which errors that persist lower.


class Kind(NamedTuple):
    """Observations that share one call of `errors`."""

    observations: list[Observation]
    parameters: Array
    statics: Indices  # (n, k): where their other variables are among the belief's values.
    scale: Array  # (n, 1): on their sigmas.
    share: float

    @property
    def example(self) -> Factor:
        return self.observations[0].factor

    @property
    def stamps(self) -> Array:
        return np.array([each.stamp for each in self.observations])


class Rows(NamedTuple):
    """Errors of one width."""

    columns: Indices  # (n, width)
    slopes: Array
    errors: Array
    weights: Array


class First(NamedTuple):
    """What earlier observations say of a knot."""

    number: int
    mean: Array
    precision: Array


def statics_of(observations: Sequence[Observation]) -> list[Variable]:
    """Their beacons and calibration terms."""
    return list(dict.fromkeys(chain.from_iterable(o.factor.variables[1:] for o in observations)))


def kinds_of(observations: Sequence[Observation], belief: Belief, noise: Noise) -> list[Kind]:
    groups: dict[Hashable, list[Observation]] = {}
    for each in observations:
        groups.setdefault((each.factor.batch_key(), each.sensor), []).append(each)
    found = []
    for own in groups.values():
        sensor, scopes = own[0].sensor, [each.factor.variables[1:] for each in own]
        columns = {scope: belief.joined(scope) for scope in set(scopes)}
        sigmas = np.array([[each.sigma] for each in own])
        found.append(
            Kind(
                own,
                np.array([each.factor.parameters for each in own]),
                np.array([columns[scope] for scope in scopes]),
                noise.sigmas.get(sensor, sigmas) / sigmas,
                noise.shares.get(sensor, 1.0),
            )
        )
    return found


class Problem:
    """The `belief` is the prior of the statics. The path's knots come first among the columns."""

    def __init__(
        self,
        observations: Sequence[Observation],
        path: Path,
        belief: Belief,
        noise: Noise,
        first: First | None = None,
    ) -> None:
        self.path, self.belief, self.noise, self._first = path, belief, noise, first
        if first and first.number not in path.numbers:
            self._first = None
        self._at = 2 * path.states.shape[2] * int(first.number - path.numbers[0]) if first else 0
        self.kinds, self.dim = kinds_of(observations, belief, noise), path.states.shape[2]
        self.banded, self.size = path.states.size, path.states.size + len(belief.mean)
        self._blends = [path.blend(kind.stamps) for kind in self.kinds]
        self._columns = [
            np.hstack([self._knots(rows, 4 * self.dim), self.banded + kind.statics])
            for kind, (rows, _) in zip(self.kinds, self._blends, strict=True)
        ]
        sigmas = np.full((2, self.dim), _ANY_RATE)
        sigmas[0], sigmas[0, 2] = _ANYWHERE, _ANY_HEADING
        self._loose = np.tile(sigmas.ravel() ** -2.0, len(path.numbers))
        self._about = (path.states * [[1], [0]]).ravel()

    def with_belief(self, belief: Belief) -> "Problem":
        """With another prior on the same statics."""
        changed = copy.copy(self)
        changed.belief = belief
        return changed

    def solve(self, path: Path, statics: Array, width: float = 1.0, rounds: int = 20) -> "Solution":
        """Descend from a start. Robust losses begin `width` times as wide, and narrow in steps."""
        x = np.concatenate([path.states.ravel(), statics])
        for wider in wider_losses(width):
            x = Solution(self, x, wider).descended(_WIDE_ROUNDS).x
        return Solution(self, x, 1.0).descended(rounds)

    def measured(self, x: Array, width: float) -> tuple[float, list[Rows]]:
        """The observations' energy, and each kind's errors."""
        energy, found = 0.0, []
        for kind, (_, blend), columns in zip(self.kinds, self._blends, self._columns, strict=True):
            n, d, own = len(blend), self.dim, x[columns]
            poses = np.einsum("nk,nkd->nd", blend, own[:, : 4 * d].reshape(n, 4, d))
            values, scale = np.hstack([poses, own[:, 4 * d :]]), width * kind.scale
            errors, slopes = kind.example.linearize(kind.parameters, values)
            errors, slopes = errors / scale, slopes / scale[..., None]
            by_knots = blend[:, None, :, None] * slopes[:, :, None, :d]
            slopes = np.concatenate([by_knots.reshape(n, -1, 4 * d), slopes[..., d:]], 2)
            # A wider loss lets more errors count, and none for less.
            share = kind.share * width**2
            energy += share * float(kind.example.energy(kind.parameters, errors).sum())
            weights = share * kind.example.weights(kind.parameters, errors)
            each = np.repeat(columns, errors.shape[1], 0)
            found.append(Rows(each, slopes.reshape(each.shape), errors.ravel(), weights.ravel()))
        return energy, found

    def moved(self, x: Array) -> Rows:
        """The motion model's errors: two for each coordinate of each step."""
        columns, slopes = self._steps
        errors = (slopes * x[columns]).sum(1)
        return Rows(columns, slopes, errors, np.ones(len(errors)))

    def prior(self, x: Array) -> tuple[float, Array]:
        """The other priors' energy and gradient."""
        apart = x - np.append(self._about, self.belief.mean)
        knots, statics = np.split(apart, [self.banded])
        gradient = np.append(self._loose * knots, self.belief.precision @ statics)
        energy = float(apart @ gradient) / 2
        if first := self._first:
            own = slice(self._at, self._at + len(first.mean))
            apart = x[own] - first.mean
            gradient[own] += (pull := first.precision @ apart)
            energy += float(apart @ pull) / 2
        return energy, gradient

    def hessian(self, rows: Sequence[Rows], *, alone: bool = False) -> Arrowhead:
        """With `alone`, it leaves out what earlier observations say."""
        band = np.zeros((self.banded, 4 * self.dim))
        coupling = np.zeros((self.banded, self.size - self.banded))
        band[:, 0], corner = self._loose, self.belief.precision.copy()
        if (first := self._first) and not alone:
            i, j = np.tril_indices(len(first.mean))
            band[self._at + j, i - j] += first.precision[i, j]
        for own in rows:
            starts = np.arange(len(own.errors) + 1) * own.columns.shape[1]
            entries = own.columns.ravel(), own.slopes.ravel()
            add_rows(band, coupling, corner, starts, *entries, own.weights)
        return Arrowhead(band, coupling, corner)

    @cached_property
    def _steps(self) -> tuple[Indices, Array]:
        joined, d = np.flatnonzero(np.diff(self.path.numbers) == 1), self.dim
        columns = self._knots(joined, 4 * d).reshape(-1, 4, d).swapaxes(1, 2)
        slopes = np.tile(STEP / self.noise.acceleration[:, None, None], (len(joined), 1, 1, 1))
        return np.repeat(columns.reshape(-1, 4), 2, 0), slopes.reshape(-1, 4)

    def _knots(self, rows: Indices, count: int) -> Indices:
        return np.add.outer(2 * self.dim * rows, np.arange(count))


class Solution:
    """A problem linearised at `x`, with its robust losses `width` times as wide as they are."""

    def __init__(self, problem: Problem, x: Array, width: float) -> None:
        self.problem, self.x, self._width = problem, x, width
        (energy, self.rows), self._motion = problem.measured(x, width), problem.moved(x)
        prior, self._gradient = problem.prior(x)
        self.energy = energy + prior + float(self._motion.errors @ self._motion.errors) / 2

    @property
    def path(self) -> Path:
        path = self.problem.path
        return Path(path.numbers, self.x[: path.states.size].reshape(path.states.shape))

    @property
    def statics(self) -> Array:
        return self.x[self.problem.banded :]

    @cached_property
    def hessian(self) -> Arrowhead:
        return self.problem.hessian([*self.rows, self._motion])

    @cached_property
    def inliers(self) -> float:
        """The share of the observations' errors that it explains."""
        return inlier_share(np.concatenate([own.errors for own in self.rows]))

    @cached_property
    def belief(self) -> Belief:
        """The posterior of the statics."""
        variables = self.problem.belief.variables
        return Belief(variables, self.statics, np.linalg.inv(self.hessian.schur))

    def descended(self, rounds: int) -> "Solution":
        """After Gauss-Newton steps, each shortened until the energy falls."""
        return descend(self, lambda x: Solution(self.problem, x, self._width), rounds, tries=5)

    def newton(self) -> tuple[Array, Array]:
        """The step, and the energy's gradient."""
        gradient = self._gradient + sum(
            _transposed(own, own.weights * own.errors, len(self.x))
            for own in (*self.rows, self._motion)
        )
        return -self.hessian.solve(gradient[:, None])[:, 0], gradient

    def own_covariance(self, stamp: float, belief: Belief) -> Array:
        """Of the pose at a time, without the earlier observations, which share these errors."""
        (row,), (blend,) = self.path.blend(np.array([stamp]))
        d = self.problem.dim
        slopes = np.zeros((len(self.x), d))
        slopes[2 * d * row :][: 4 * d] = np.kron(blend[:, None], np.eye(d))
        hessian = self.problem.with_belief(belief).hessian([*self.rows, self._motion], alone=True)
        return np.asarray(slopes.T @ hessian.solve(slopes))

    def last_knot(self) -> First:
        """The marginal of its state."""
        size = 2 * self.problem.dim
        own = slice(self.problem.banded - size, self.problem.banded)
        covariance = self.hessian.solve(np.eye(len(self.x), size, -own.start))[own]
        return First(int(self.path.numbers[-1]), self.x[own], np.linalg.inv(covariance))

    def draws(self, n: int, weight: float, rng: np.random.Generator) -> tuple[Array, Array]:
        """The (n, knots, dim) poses, and the (n, k) statics with their covariance over `weight`."""
        noise, banded = rng.standard_normal((len(self.x), n)), self.problem.banded
        noise[banded:] /= weight**0.5
        x = self.x + self.hessian.deviations(noise).T
        return x[:, :banded].reshape(n, -1, 2, self.problem.dim)[:, :, 0], x[:, banded:]

    def leverages(self) -> list[Array]:
        """For each kind's errors, roughly the share of each that the fit has taken up."""
        return [self._leverage(own) for own in self.rows]

    def acceleration_gains(self, groups: Sequence[Sequence[int]]) -> Array:
        """The factor on each group of coordinates' acceleration that the evidence asks for.

        It is MacKay's fixed point: the squared errors over the directions that the data determine.
        """
        shape = -1, self.problem.dim, 2
        squares = (self._motion.errors**2).reshape(shape).sum((0, 2))
        told = (1 - self._leverage(self._motion)).reshape(shape).sum((0, 2))
        gains = np.ones(self.problem.dim)
        for own in map(list, groups):
            # As if a few more directions had borne the present noise out.
            gains[own] = ((squares[own].sum() + 4) / (max(told[own].sum(), 0.0) + 4)) ** 0.5
        return gains

    @cached_property
    def _probes(self) -> Array:
        noise = np.random.default_rng(0).standard_normal((len(self.x), _PROBES))
        return self.hessian.deviations(noise)

    def _leverage(self, rows: Rows) -> Array:
        spread = sum(
            rows.slopes[:, i, None] * self._probes[rows.columns[:, i]]
            for i in range(rows.columns.shape[1])
        )
        return np.asarray(rows.weights * np.mean(np.square(spread), 1))


def _transposed(rows: Rows, pulls: Array, size: int) -> Array:
    """Jᵀ times a number for each row."""
    entries = (rows.slopes * pulls[:, None]).ravel()
    return np.asarray(np.bincount(rows.columns.ravel(), entries, size), float)
