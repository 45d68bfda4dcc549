"""The public solver."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import wraps
from threading import RLock
from typing import Any, TypeVar, cast

from nfisam_ros.core.compiled import one_thread
from nfisam_ros.core.factors import AmbiguousRange, Factor, Mixture
from nfisam_ros.core.factors.base import label
from nfisam_ros.core.factors.checks import check_factors
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.inspection.clique import CliqueView
from nfisam_ros.core.inspection.moments import gaussian_marginal, mean_error, sampled_marginal
from nfisam_ros.core.inspection.tree import densities, read_tree
from nfisam_ros.core.inspection.values import check_count, rows_of
from nfisam_ros.core.journal import Journal
from nfisam_ros.core.policies import make_policy
from nfisam_ros.core.policy import Effort, Posterior, Report, WrongJoin
from nfisam_ros.core.results import Association, Beacon, Marginal, MixtureWeights, Update
from nfisam_ros.core.variables import Point, Pose, Variable
from nfisam_ros.errors import InputError

_SUMMARY_SAMPLES = 1000  # They give a probability to within 2%.
Method = TypeVar("Method", bound=Callable[..., Any])


class PosteriorWarning(UserWarning):
    """The answer to a query may be wrong, since a fit or its correction has failed."""


def _serialised(method: Method) -> Method:
    """One caller at a time, on one core, and after any failed call has been undone."""

    @wraps(method)
    @one_thread
    def alone(self: "Solver", *args: Any, **kwargs: Any) -> Any:
        if self._owed is not None:
            self._repeat(self._owed)
            self._owed = None
        return method(self, *args, **kwargs)

    @wraps(method)
    def locked(self: "Solver", *args: Any, **kwargs: Any) -> Any:
        with self._lock:
            return alone(self, *args, **kwargs)

    return cast(Method, locked)


class Solver:
    """The posterior of a factor graph that grows. No variable needs an initial guess.

    `mode` is "auto", or "paper" for the algorithms as published. The same seed and factors
    give the same result. A query whose answer is in doubt issues a `PosteriorWarning`.
    Calls from several threads take turns.
    """

    def __init__(self, mode: str = "auto", seed: int = 0) -> None:
        self._options, self._lock = (mode, seed), RLock()
        self._owed: list[list[Factor] | None] | None = None  # Calls to repeat, after a failure.
        self._start()

    def __repr__(self) -> str:
        with self._lock:
            calls = self._calls if self._owed is None else self._owed
            factors = [factor for call in calls for factor in call or ()]
        variables = {variable for factor in factors for variable in factor.variables}
        poses, beacons = (sum(isinstance(v, kind) for v in variables) for kind in (Pose, Point))
        mode, seed = self._options
        counts = f"poses={poses} beacons={beacons} factors={len(factors)}"
        return f"<Solver mode={mode!r} seed={seed} {counts}>"

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=RLock())

    @_serialised
    def update(self, factors: Iterable[Factor]) -> Update:
        """Add factors, and refit the cliques that they affect. If that raises, nothing changes.

        A variable with no prior could be anywhere. If nothing that factors join has a prior, the
        first of those poses is the origin.
        """
        factors = list(factors)
        new = check_factors(factors, self._variables)
        with self._undone_on_error():
            return self._update(factors, new)

    @_serialised
    def remove(self, factors: Iterable[Factor]) -> None:
        """Go on as if these factors had never been added. It takes as long as all updates did."""
        gone = dict.fromkeys(factors)
        if unknown := [factor for factor in gone if factor not in self._factors]:
            name = label(unknown[0]) if isinstance(unknown[0], Factor) else repr(unknown[0])
            raise InputError(f"{name} is not in the solver; pass the object that was added")
        with self._undone_on_error():
            self._repeat([call and [f for f in call if f not in gone] for call in self._calls])

    @_serialised
    def finish(self) -> None:
        """Iterate to convergence, which updates skip for speed. More factors may follow."""
        with self._undone_on_error():
            self._call(None)

    @_serialised
    def sample(self, n: int = 1000, *, refine: bool = True) -> dict[str, Array]:
        """An (n, dim) array for each variable. Row i of all of them is one joint sample.

        Without `refine`, they are the flows' own draws, with no weights and no moves.
        """
        check_count(n)
        return self._complete(self._posterior().sample(n, refine=refine), Variable)

    @_serialised
    def trajectory(self) -> dict[str, Array]:
        """The mean of each pose: x, y, a circular mean of the heading, and in space z."""
        return self._complete(self._posterior().mean_poses(), Pose)

    @_serialised
    def beacons(self) -> dict[str, Beacon]:
        """Each beacon's modes, and whether it is resolved."""
        return self._complete(self._posterior().beacons(), Point)

    @_serialised
    def associations(self) -> list[Association]:
        """For each range with several candidates, the posterior probability of each."""
        ranges = [f for f in self._factors if isinstance(f, AmbiguousRange) and f.beacons[1:]]
        return [
            Association(f.pose, f.metres, dict(zip(f.beacons, chances, strict=True)))
            for f, chances in zip(ranges, self._chances(ranges), strict=True)
        ]

    @_serialised
    def mixtures(self) -> list[MixtureWeights]:
        """For each `Mixture`, in the order of arrival, the posterior probability of its factors."""
        mixtures = [factor for factor in self._factors if isinstance(factor, Mixture)]
        pairs = zip(mixtures, self._chances(mixtures), strict=True)
        return [MixtureWeights(factor.variables, tuple(chances)) for factor, chances in pairs]

    @_serialised
    def marginal(self, *variables: str) -> Marginal:
        """The joint mean and covariance of one variable or several.

        They are iSAM2's where Gaussian cliques describe them all, and else those of `sample()`.
        """
        if not variables or not all(isinstance(name, str) for name in variables):
            raise InputError("a marginal needs names; give them one by one, as in marginal(x0, x1)")
        if unknown := [name for name in variables if name not in self._variables]:
            raise InputError(f"{unknown[0]!r:.60} is not in the solver; add a factor on it first")
        if len(set(variables)) < len(variables):
            raise InputError("a marginal names a variable twice; name each once")
        wanted, posterior = [self._variables[name] for name in variables], self._posterior()
        means = posterior.gaussian_means()
        if all(variable in means for variable in wanted):
            means = self._complete(means, Variable, wanted)
            return gaussian_marginal(wanted, means, posterior.covariance(wanted))
        return sampled_marginal(wanted, self._complete(self._samples(), Variable, wanted))

    @_serialised
    def errors(self, values: Mapping[str, Any] | None = None) -> dict[Factor, float]:
        """Each factor's error as GTSAM has it: half its squared whitened errors, or its loss.

        It is taken at the `values`, or at the estimate if Gaussian cliques describe all of the
        factor's variables. Otherwise it is the mean over `sample()`.
        """
        if values is not None:
            rows = rows_of(self._variables.values(), values)
            return {factor: mean_error(factor, rows) for factor in self._factors}
        means = self._posterior().gaussian_means()
        is_gaussian = means.keys() >= self._variables.keys()
        samples = self._complete(means if is_gaussian else self._samples(), Variable)
        return {
            f: mean_error(f, means if all(v in means for v in f.variables) else samples)
            for f in self._factors
        }

    @_serialised
    def tree(self) -> list[CliqueView]:
        """The cliques of the Bayes tree, parents first."""
        journal = Journal()
        cliques = read_tree(self._policy, self._earlier, journal)
        for text in journal.warnings:
            warnings.warn(text, PosteriorWarning, stacklevel=5)
        return cliques

    def _start(self) -> None:
        self._waits: dict[Pose, int] = {}  # The step at which each robot's join was refuted.
        self._renew_policy()
        self._calls: list[list[Factor] | None] = []  # Each update's factors. None is a `finish`.
        self._factors: dict[Factor, None] = {}
        self._variables: dict[str, Variable] = {}
        self._summary: dict[Variable, Array] | None = None
        self._earlier: list[object] = []  # The cliques' densities before the last of the calls.

    def _renew_policy(self) -> None:
        self._policy = make_policy(*self._options)
        self._policy.audit_joins(self._waits)

    def _update(self, factors: list[Factor], new: dict[str, Variable]) -> Update:
        record = self._call(factors).update
        self._variables.update(new)
        self._factors.update(dict.fromkeys(factors))
        return record

    def _call(self, call: list[Factor] | None) -> Report:
        """Pass it on. If it refutes a join, all calls are repeated with that join put off."""
        self._earlier, self._summary, owed = densities(self._policy), None, [call]
        while True:
            try:
                policy = self._policy
                reports = [policy.finish() if c is None else policy.update(c) for c in owed]
            except WrongJoin as wrong:
                self._waits[wrong.robot], owed = wrong.step, [*self._calls, call]
                self._renew_policy()
            else:
                self._calls.append(call)
                return reports[-1]

    def _repeat(self, calls: list[list[Factor] | None]) -> None:
        """The result depends on the seed and these calls alone."""
        self._start()
        for call in calls:
            if call is None:
                self._call(None)
            else:
                self._update(call, check_factors(call, self._variables))

    @contextmanager
    def _undone_on_error(self) -> Iterator[None]:
        """The calls are repeated at the next use, so that an interrupt is answered at once."""
        calls = self._calls
        try:
            yield
        except BaseException:
            self._owed = calls
            raise

    def _posterior(self) -> Posterior:
        return self._policy.posterior(Effort.FINAL)

    def _samples(self) -> dict[Variable, Array]:
        if self._summary is None:
            self._summary = self._posterior().sample(_SUMMARY_SAMPLES, refine=True)
        return self._summary

    def _chances(self, factors: Sequence[AmbiguousRange | Mixture]) -> list[list[float]]:
        samples = self._complete(self._samples(), Variable, depth=1) if factors else {}
        return [factor.probabilities(samples).mean(0).tolist() for factor in factors]

    def _complete(
        self,
        found: dict[Any, Any],
        kind: type[Variable],
        among: Iterable[Variable] | None = None,
        depth: int = 0,
    ) -> dict[Any, Any]:
        """In the order of arrival. A variable that the posterior lacks is an error.

        `depth` counts the calls between the public method and this one.
        """
        wanted = [v for v in among or self._variables.values() if isinstance(v, kind)]
        failures = self._policy.failures()
        if missing := [variable for variable in wanted if variable not in found]:
            cause = "; ".join(failures) or (
                "nothing ties it to a pose or a prior; add a factor that does"
            )
            raise InputError(f"{missing[0]} has no posterior: {cause}")
        for text in failures:
            warnings.warn(text, PosteriorWarning, stacklevel=6 + depth)
        return {variable: found[variable] for variable in wanted}
