"""The factor interface."""

import copy
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from nfisam_ros.core.factors.noise import LearntNoise
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.reprs import call_text
from nfisam_ros.core.variables import Variable
from nfisam_ros.errors import InputError

Values = Mapping[Variable, Array]
Replacements = Mapping[Any, "Factor"]  # Factors, each with the one that takes its place.
F = TypeVar("F", bound="Factor")

# What a class says of its own model, and a subclass with another model must not inherit.
_OF_THE_DENSITY = ("rigid", "propose", "reach", "ring", "components", "forecast", "from_pose")
_OF_THE_ERRORS = ("linearize", "kernel", "is_relative", "row_count")


class Ring(NamedTuple):
    """A variable's point `tip` lies at `radius` from the point `centre` of the `other` one."""

    other: Variable
    centre: Array
    tip: Array
    radius: float
    sigma: float
    room: float = 1.0  # Proportional to its area, as the calibration changes.
    rise: float = 0.0  # In space it is a sphere, whose centre lies so far above the other's z.


class Factor(ABC):
    """A measurement of some variables.

    A subclass sets `variables` and `parameters`, and writes `errors`. That is a static function of
    the parameters, so that one call serves many factors of a kind, or many samples of one factor.
    With `energy`, it is the whole model. The other methods only make inference faster.
    A factor never changes once it is made: another noise is another factor.
    """

    variables: tuple[Variable, ...]
    parameters: Array
    measurement: Array
    log_normalizer: float = 0.0
    reusable: bool = True  # Whether it still holds after one of its beacons has been reopened.
    length: float = 1.0  # Metres over which it bends. This sets how soon it is linearised again.
    rigid: ClassVar[bool] = False  # Whether it has one mode in each variable, given the others.
    kernel: ClassVar[Callable[..., None] | None] = None  # A compiled `linearize`; see `kernels`.
    dense: ClassVar[bool] = False  # Whether it is a large fixed Gaussian, and a kind of its own.
    implied: ClassVar[bool] = False  # Whether other Gaussian factors hold all that it says.
    is_real: bool = False  # Whether it is a real sensor's, whose model is never quite right.
    share: float = 1.0  # The power of its density.
    stamp: float = 0.0  # Seconds, if it is real.
    narrows_rings: bool = False  # Whether it has one mode on any ring of its beacon.
    has_weights: ClassVar[bool] = True  # Whether `weights` was written for this `energy`.

    def __init_subclass__(cls, **options: Any) -> None:
        """Drop the inherited shortcuts that a new `errors` or `energy` has made untrue."""
        super().__init_subclass__(**options)

        def outdated(name: str, *models: str) -> bool:
            owner = next(base for base in cls.__mro__ if name in vars(base))
            heirs = (b for b in cls.__mro__[1:] if issubclass(b, owner) and issubclass(b, Factor))
            stated = [base for base in heirs if "errors" not in base.__abstractmethods__]
            return any(getattr(base, m) is not getattr(cls, m) for base in stated for m in models)

        def inherited(*names: str) -> list[str]:
            return [name for name in names if name not in vars(cls)]

        stale = [name for name in inherited(*_OF_THE_ERRORS) if outdated(name, "errors")]
        stale += [
            name for name in inherited(*_OF_THE_DENSITY) if outdated(name, "errors", "energy")
        ]
        if len(inherited("can_sample", "sample")) == 2 and outdated("sample", "errors", "energy"):
            stale.append("can_sample")
        for name in stale:
            setattr(cls, name, vars(Factor)[name])
        owner: Any = next(base for base in cls.__mro__ if "weights" in vars(base))
        cls.has_weights = getattr(owner, "energy", cls.energy) is cls.energy

    def __repr__(self) -> str:
        variables, parameters = getattr(self, "variables", ()), getattr(self, "parameters", None)
        return call_text(type(self).__name__, *variables, parameters=parameters)

    @staticmethod
    @abstractmethod
    def errors(parameters: Array, values: Array) -> Array:
        """Whitened errors (n, rows) from (n, p) parameters and the (n, width) joined values."""

    @classmethod
    def linearize(cls, parameters: Array, values: Array) -> tuple[Array, Array]:
        """The errors and their (n, rows, width) Jacobian, here by central differences."""
        step = 1e-6
        slopes = [
            cls.errors(parameters, values + nudge) - cls.errors(parameters, values - nudge)
            for nudge in step * np.eye(values.shape[1])
        ]
        return cls.errors(parameters, values), np.stack(slopes, -1) / (2 * step)

    @staticmethod
    def energy(parameters: Array, errors: Array) -> Array:
        """The negative log density (n,) of the errors, without `log_normalizer`."""
        return 0.5 * (errors**2).sum(-1)

    @staticmethod
    def weights(parameters: Array, errors: Array) -> Array:
        """Least-squares weights (n, rows) whose gradient at `errors` is that of `energy`."""
        return np.ones_like(errors)

    def least_squares(self, parameters: Array, errors: Array) -> tuple[Array, Array]:
        """The parabola `weights * (e - centres)**2 / 2` that stands for the energy at `errors`."""
        if self.has_weights:
            return self.weights(parameters, errors), np.zeros_like(errors)
        step, here = 1e-3, self.energy(parameters, errors)[:, None]
        above, below = (
            np.stack([self.energy(parameters, errors + nudge) for nudge in nudges], -1)
            for nudges in (step * np.eye(errors.shape[1]), -step * np.eye(errors.shape[1]))
        )
        with np.errstate(invalid="ignore"):  # An energy may be infinite.
            slopes = np.nan_to_num((above - below) / (2 * step), posinf=0.0, neginf=0.0)
            bends = np.nan_to_num((above + below - 2 * here) / step**2, posinf=0.0, neginf=0.0)
        # Where a heavy tail bends the wrong way, this is the usual reweighting.
        weights = np.maximum(np.maximum(bends, slopes * errors / (errors**2 + 1)), 1e-6)
        weights = np.maximum(weights, np.abs(slopes) / (np.abs(errors) + 10))
        return weights, errors - slopes / weights

    def log_density(self, values: Values) -> Array:
        """The log density of the measurement at each of n rows of the variables."""
        parameters, joined = self.rows(values)
        return self.log_normalizer - self.energy(parameters, self.errors(parameters, joined))

    def can_sample(self, target: Variable) -> bool:
        """Whether `sample` can draw this variable from the factor's other ones."""
        return False

    def sample(self, target: Variable, values: Values, n: int, rng: np.random.Generator) -> Array:
        """Draw (n, dim) values of `target`, given n rows of the other variables."""
        raise NotImplementedError(f"{type(self).__name__} cannot sample {target}")

    def propose(
        self, target: Variable, values: Values, n: int, rng: np.random.Generator, reach: float
    ) -> tuple[Array, Array] | None:
        """Draws of `target` and the log weights under which they follow this factor, or None.

        Where the factor sets no distance, the draws spread over about `reach` metres.
        """
        if not self.can_sample(target):
            return None
        return self.sample(target, values, n, rng), np.zeros(n)

    def reach(self, target: Variable) -> float | None:
        """The sigma of the wide prior that `target` needs: infinite for none, None if unknown."""
        return np.inf if self.can_sample(target) else None

    def ring(self, target: Variable, values: Values) -> Ring | None:
        """The ring that `target` lies on, if any, given one value of each calibration."""
        return None

    def has_ring(self) -> bool:
        """Whether `ring` offers one."""
        return type(self).ring is not Factor.ring

    def row_count(self) -> int:
        """How many errors it has."""
        with np.errstate(all="ignore"):
            errors = self.errors(*self.rows(self.anywhere()))
        if np.ndim(errors) != 2:
            raise InputError(f"{type(self).__name__}.errors must return the shape (n, rows)")
        return int(errors.shape[1])

    def is_relative(self) -> bool:
        """Whether it is blind to a rigid motion of all its variables, as a prior is not."""
        if sum(variable.in_plane for variable in self.variables) < 2:
            return False
        spatial = any(variable.spatial for variable in self.variables)
        here, motion = self.anywhere(), np.array([3.0, -2.0, 1.0, 0.5])[: 3 + spatial]
        there = {v: v.moved(motion, rows) for v, rows in here.items()}
        with np.errstate(all="ignore"):
            errors, moved = (self.errors(*self.rows(values)) for values in (here, there))
            before, after = self.log_density(here), self.log_density(there)
        if np.allclose(errors, moved, rtol=1e-10):
            return True
        # Errors may differ by a whole turn, or turn with the frame, and weigh the same.
        return bool(np.allclose(before, after, rtol=1e-12) and np.ptp(before) > 1e-6)

    def anywhere(self) -> dict[Variable, Array]:
        """A few arbitrary rows of its variables."""
        rng = np.random.default_rng(0)
        return {variable: rng.uniform(0.5, 2.0, (4, variable.dim)) for variable in self.variables}

    def components(self) -> Sequence[tuple[float, "Factor"]]:
        """The weights and factors whose sum this is, or none if it is no mixture."""
        return ()

    def from_pose(
        self, old: Variable, new: Variable, seen: Array, spread: float
    ) -> "Factor | None":
        """The same measurement expressed from the pose `new`, or None if it cannot be.

        `new` sees the pose `old` at `seen`, give or take `spread` metres.
        """
        return None

    def tuned(self: F, noise: LearntNoise) -> F:
        """The same measurement with the noise that has been learnt, if it is a real sensor's."""
        return self

    def forecast(self, values: Values, rng: np.random.Generator) -> Array:
        """Simulate the measurement at n rows of the variables, as its difference from the real one.

        The result is zero where the simulated measurement equals `measurement`.
        """
        errors = self.errors(*self.rows(values))
        return errors + rng.standard_normal(errors.shape)

    def renamed(self, old: Variable, new: Variable) -> "Factor":
        """The same measurement, of another variable."""
        changed = copy.copy(self)
        changed.variables = tuple(new if v == old else v for v in self.variables)
        return changed

    def rows(self, values: Values) -> tuple[Array, Array]:
        """The arguments of `errors` for n rows of the variables."""
        joined = np.hstack([np.atleast_2d(values[variable]) for variable in self.variables])
        return np.broadcast_to(self.parameters, (len(joined), len(self.parameters))), joined

    def batch_key(self) -> Hashable:
        """Factors with the same key can share one call of `errors`."""
        return type(self), len(self.parameters), *map(type, self.variables)


def by_kind(factors: Iterable[Factor]) -> list[list[Factor]]:
    """Group factors so that each group can share one call of `errors`."""
    groups: dict[Hashable, list[Factor]] = defaultdict(list)
    for factor in factors:
        groups[factor.batch_key()].append(factor)
    return list(groups.values())


def parts(factor: Factor) -> Sequence[tuple[float, Factor]]:
    """A mixture's components, or the factor itself with a weight of one."""
    return factor.components() or ((1.0, factor),)


def label(factor: Factor) -> str:
    """A factor's name in a message."""
    return f"the {type(factor).__name__} on {' '.join(factor.variables)}"


def expect(variable: Variable, *kinds: type[Variable]) -> None:
    """Refuse a variable of the wrong kind."""
    if not isinstance(variable, kinds):
        raise InputError(f"{variable} must be a {' or a '.join(k.__name__ for k in kinds)} here")
