"""The public solver."""

from collections.abc import Iterable
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.auto import sampling, summary
from nfisam_ros.core.auto.solver import AutoSolver
from nfisam_ros.core.compiled import one_thread
from nfisam_ros.core.factors import AmbiguousRange, Factor, Mixture
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.modes import advice, sampled_modes
from nfisam_ros.core.results import Association, Beacon, MixtureWeights, Mode, Update
from nfisam_ros.core.variables import Point, Pose, Variable
from nfisam_ros.errors import InputError

if TYPE_CHECKING:
    from nfisam_ros.core.paper.solver import PaperSolver

MOST_SAMPLES = 100_000
_EFFORT = 3
_SUMMARY_SAMPLES = 1000


class Solver:
    """The posterior of a factor graph that grows. No beacon needs an initial guess.

    `mode` is "auto", or "paper" for the algorithms as published. The same seed and factors
    give the same result.
    """

    def __init__(self, mode: str = "auto", seed: int = 0) -> None:
        if mode not in ("auto", "paper"):
            raise InputError(f"unknown mode {mode!r}; use 'auto' or 'paper'")
        if seed < 0:
            raise InputError(f"the seed is {seed}; use 0 or more")
        self._engine = AutoSolver(seed) if mode == "auto" else _paper(seed)
        self._variables: dict[str, Variable] = {}
        self._ambiguous: list[AmbiguousRange] = []
        self._mixtures: list[Mixture] = []
        self._first_heard: dict[Point, Pose] = {}
        self._summary: dict[str, Array] | None = None

    @one_thread
    def update(self, factors: Iterable[Factor]) -> Update:
        """Add factors, and refit the cliques that they affect.

        A new pose needs a prior, or a relative pose that links it to a known one.
        """
        factors, new = list(factors), dict[str, Variable]()
        for factor in factors:
            if not isinstance(factor, Factor):
                raise InputError(f"{factor!r:.60} is no factor; pass a list of factors")
        for variable in (v for factor in factors for v in factor.variables):
            if type(
                self._variables.get(variable) or new.setdefault(variable, variable)
            ) is not type(variable):
                raise InputError(f"{variable} names two kinds of variable; rename one")
        record = self._engine.update(factors)
        self._variables.update(new)
        self._summary = None
        self._mixtures += [f for f in factors if isinstance(f, Mixture)]
        for factor in (f for f in factors if isinstance(f, AmbiguousRange)):
            if len(factor.beacons) > 1:
                self._ambiguous.append(factor)
            for beacon in factor.beacons:
                self._first_heard.setdefault(beacon, factor.pose)
        return record

    @one_thread
    def finish(self) -> None:
        """Iterate to convergence, which updates skip for speed. More factors may follow."""
        if isinstance(self._engine, AutoSolver):
            self._engine.finish()
            self._summary = None

    @one_thread
    def sample(self, n: int = 1000, *, refine: bool = True) -> dict[str, Array]:
        """An (n, dim) array for each variable. Row i of all of them is one joint sample.

        Without `refine`, they are the flows' own, with no correction against the raw factors.
        """
        if not isinstance(n, Integral) or not 0 < n <= MOST_SAMPLES:
            raise InputError(f"cannot draw {n} samples; ask for 1 to {MOST_SAMPLES}")
        if isinstance(self._engine, AutoSolver):
            with self._engine.belief.smoother.reading():
                samples = self._engine.sample(n, refine=refine, effort=_EFFORT)
        else:
            samples = self._engine.sample(n, refine=refine)
        return {name: samples[v] for name, v in self._variables.items() if v in samples}

    @one_thread
    def trajectory(self) -> dict[str, Array]:
        """The mean (x, y, heading) of each pose, with a circular mean for the heading."""
        poses = [v for v in self._variables.values() if isinstance(v, Pose)]
        if isinstance(self._engine, AutoSolver) and poses:
            with self._engine.belief.smoother.reading():
                found = sampling.ambiguity(self._engine.belief)
                if not found.bodies and not found.loose:
                    means = sampling.mean_poses(self._engine.belief)
                    return {pose: means[pose] for pose in poses}
        samples = self._summary_samples()
        return {pose: se2.mean_pose(samples[pose]) for pose in poses}

    @one_thread
    def beacons(self) -> dict[str, Beacon]:
        """Each beacon's modes, and whether it is resolved."""
        found: dict[Point, Beacon] = {}
        if isinstance(self._engine, AutoSolver):
            with self._engine.belief.smoother.reading():
                found = summary.beacons(self._engine.belief)
        points = [v for v in self._variables.values() if isinstance(v, Point)]
        if missing := [point for point in points if point not in found]:
            samples = self._summary_samples()
            found.update({p: self._from_samples(p, samples) for p in missing if p in samples})
        return {point: found[point] for point in points if point in found}

    @one_thread
    def associations(self) -> list[Association]:
        """For each range with several candidates, the posterior probability of each."""
        samples = self._summary_samples() if self._ambiguous else {}
        found = []
        for factor in self._ambiguous:
            values = {v: samples[v] for v in factor.variables if v in samples}
            known = len(values) == len(factor.variables)
            chances = factor.probabilities(values).mean(0) if known else factor.priors
            named: dict[str, float] = dict(zip(factor.beacons, chances.tolist(), strict=True))
            found.append(Association(factor.pose, factor.metres, named))
        return found

    @one_thread
    def mixtures(self) -> list[MixtureWeights]:
        """For each `Mixture`, in the order of arrival, the posterior probability of its factors."""
        samples = self._summary_samples() if self._mixtures else {}
        return [
            MixtureWeights(
                f.variables,
                tuple(f.probabilities({v: samples[v] for v in f.variables}).mean(0).tolist()),
            )
            for f in self._mixtures
        ]

    def _summary_samples(self) -> dict[str, Array]:
        if self._summary is None:
            self._summary = self.sample(_SUMMARY_SAMPLES)
        return self._summary

    def _from_samples(self, beacon: Point, samples: dict[str, Array]) -> Beacon:
        """Group a beacon's samples by the mode that they fall in, as seen from a pose."""
        points = samples[beacon]
        heard = beacon in self._first_heard
        seen = se2.untransform(samples[self._first_heard[beacon]], points) if heard else points
        local = sampled_modes(seen) if heard else [Mode(1.0, seen.mean(0), np.eye(2))]
        nearest = np.argmin([((seen - mode.mean[:2]) ** 2).sum(1) for mode in local], 0)
        groups = sorted((points[nearest == i] for i in range(len(local))), key=len, reverse=True)
        groups = [group for group in groups if len(group) > 0.02 * len(points)]
        total = sum(map(len, groups))
        modes = tuple(Mode(len(g) / total, g.mean(0), np.cov(g.T)) for g in groups)
        return Beacon(True, modes) if len(modes) == 1 else Beacon(False, modes, advice(modes))


def _paper(seed: int) -> "PaperSolver":
    from nfisam_ros.core.paper.solver import PaperSolver

    return PaperSolver(np.random.default_rng(seed))
