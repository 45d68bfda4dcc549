"""The public solver."""

import warnings
from collections.abc import Iterable
from numbers import Integral
from typing import Any

from nfisam_ros.core.auto.policy import AutoPolicy
from nfisam_ros.core.compiled import one_thread
from nfisam_ros.core.factors import AmbiguousRange, Factor, Mixture, Range
from nfisam_ros.core.factors.checks import check_factors
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.paper.policy import PaperPolicy
from nfisam_ros.core.policy import Effort, Policy, Posterior
from nfisam_ros.core.results import Association, Beacon, MixtureWeights, Update
from nfisam_ros.core.variables import Point, Pose, Variable
from nfisam_ros.errors import InputError

MOST_SAMPLES = 100_000  # A thousand poses then take 2.4 GB.
_POLICIES: dict[str, Any] = {"auto": AutoPolicy, "paper": PaperPolicy}
_SUMMARY_SAMPLES = 1000  # They give a probability to within 2%.


class PosteriorWarning(UserWarning):
    """The answer to a query may be wrong, since a fit or its correction has failed."""


def make_policy(mode: str, seed: int, *, window: int = 0, caution: float = 1.0) -> Policy:
    """The policy of a mode. See `AutoPolicy` for the options."""
    if mode not in _POLICIES:
        raise InputError(f"unknown mode {mode!r}; use 'auto' or 'paper'")
    if seed < 0:
        raise InputError(f"the seed is {seed}; use 0 or more")
    policy: Policy = _POLICIES[mode](seed, window=window, caution=caution)
    return policy


def finds_start(mode: str) -> bool:
    """Whether a mode's policy can `start` from a pose that could be anywhere."""
    return bool(_POLICIES[mode].start is not Policy.start)


def calibrates_all(mode: str) -> bool:
    """Whether a mode's policy handles beacons with extras, and can `tune` its factors."""
    return bool(_POLICIES[mode].tune is not Policy.tune)


class Solver:
    """The posterior of a factor graph that grows. No variable needs an initial guess.

    `mode` is "auto", or "paper" for the algorithms as published. The same seed and factors
    give the same result. A query whose answer is in doubt issues a `PosteriorWarning`.
    """

    def __init__(self, mode: str = "auto", seed: int = 0) -> None:
        self._policy = make_policy(mode, seed)
        self._variables: dict[str, Variable] = {}
        self._mixtures: list[AmbiguousRange | Mixture] = []
        self._summary: dict[str, Array] | None = None

    @one_thread
    def update(self, factors: Iterable[Factor]) -> Update:
        """Add factors, and refit the cliques that they affect. A refused batch changes nothing.

        A variable with no prior could be anywhere. If nothing that factors join has a prior, the
        first of those poses is the origin.
        """
        factors = list(factors)
        new = check_factors(factors, self._variables)
        record = self._policy.update(factors).update
        self._variables.update(new)
        self._mixtures += [
            f
            for f in factors
            if isinstance(f, AmbiguousRange | Mixture) and not isinstance(f, Range)
        ]
        self._summary = None
        return record

    @one_thread
    def finish(self) -> None:
        """Iterate to convergence, which updates skip for speed. More factors may follow."""
        self._policy.finish()
        self._summary = None

    @one_thread
    def sample(self, n: int = 1000, *, refine: bool = True) -> dict[str, Array]:
        """An (n, dim) array for each variable. Row i of all of them is one joint sample.

        Without `refine`, they are the flows' own draws, with no weights and no moves.
        """
        if not isinstance(n, Integral) or not 0 < n <= MOST_SAMPLES:
            raise InputError(f"cannot draw {n} samples; ask for 1 to {MOST_SAMPLES}")
        return self._complete(self._posterior().sample(n, refine=refine), Variable)

    @one_thread
    def trajectory(self) -> dict[str, Array]:
        """The mean of each pose: x, y, a circular mean of the heading, and in space z."""
        return self._complete(self._posterior().mean_poses(), Pose)

    @one_thread
    def beacons(self) -> dict[str, Beacon]:
        """Each beacon's modes, and whether it is resolved."""
        return self._complete(self._posterior().beacons(), Point)

    @one_thread
    def associations(self) -> list[Association]:
        """For each range with several candidates, the posterior probability of each."""
        ranges = [f for f in self._mixtures if isinstance(f, AmbiguousRange) and f.beacons[1:]]
        return [
            Association(f.pose, f.metres, dict(zip(f.beacons, self._chances(f), strict=True)))
            for f in ranges
        ]

    @one_thread
    def mixtures(self) -> list[MixtureWeights]:
        """For each `Mixture`, in the order of arrival, the posterior probability of its factors."""
        mixtures = [factor for factor in self._mixtures if isinstance(factor, Mixture)]
        return [MixtureWeights(f.variables, tuple(self._chances(f))) for f in mixtures]

    def _posterior(self) -> Posterior:
        return self._policy.posterior(Effort.FINAL)

    def _chances(self, factor: AmbiguousRange | Mixture) -> list[float]:
        if self._summary is None:
            self._summary = self.sample(_SUMMARY_SAMPLES)
        values = {variable: self._summary[variable] for variable in factor.variables}
        return list(factor.probabilities(values).mean(0).tolist())

    def _complete(self, found: dict[Any, Any], kind: type[Variable]) -> dict[Any, Any]:
        """In the order of arrival. A variable that the posterior lacks is an error."""
        wanted = [variable for variable in self._variables.values() if isinstance(variable, kind)]
        failures = self._policy.failures()
        if missing := [variable for variable in wanted if variable not in found]:
            cause = "; ".join(failures) or (
                "nothing ties it to a pose or a prior; add a factor that does"
            )
            raise InputError(f"{missing[0]} has no posterior: {cause}")
        for text in failures:
            warnings.warn(text, PosteriorWarning, stacklevel=4)
        return {variable: found[variable] for variable in wanted}
