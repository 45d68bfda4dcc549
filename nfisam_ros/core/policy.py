"""What the two modes have in common: how each is updated, and how its posterior is read."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

from nfisam_ros.core.datum import projection
from nfisam_ros.core.factors import Factor
from nfisam_ros.core.factors.noise import LearntNoise
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.results import Beacon, Innovation, Mode, Update
from nfisam_ros.core.variables import Point, Pose, Variable


class Effort(Enum):
    """How much a query may cost."""

    GAUSSIAN = auto()  # The Gaussian cliques alone, if there are any.
    KEPT = auto()  # The cliques as the last update left them.
    LIVE = auto()  # With every factor, fitted as quickly as in an update.
    FINAL = auto()  # With every factor, as close to exact as a few seconds allow.


class Search(NamedTuple):
    """How well the best place fitted some non-Gaussian factors."""

    errors: Mapping[Factor, Array]
    square: float  # The squared sigmas by which it bent the Gaussian cliques.
    fitted: float  # How many of their directions it determined.


class Slip(NamedTuple):
    """Between two poses, the odometry was off by so many metres and radians."""

    first: Variable
    last: Variable
    metres: float
    turn: float
    driven: float  # The metres that it measured.


class WrongJoin(Exception):
    """At this step, the factors refute where the robot with this first pose has been placed."""

    def __init__(self, robot: Pose, step: int) -> None:
        self.robot, self.step = robot, step


@dataclass(frozen=True)
class Report:
    """An update's record, and what else it showed."""

    update: Update
    innovations: Mapping[Factor, Innovation] = field(default_factory=dict)
    lost: Mode | None = None  # Where the newest pose really is, if the ranges say elsewhere.
    searches: Sequence[Search] = ()
    slips: Sequence[Slip] = ()
    doubled: Sequence[Variable] = ()  # Beacons that answer from two places.
    # What the model has gained: a vector that drifts with its rate, or the "sideways" scale.
    findings: Mapping[str, float] = field(default_factory=dict)


class Posterior(ABC):
    """One view of the tree. All its answers describe the same density, until the next update."""

    @abstractmethod
    def sample(self, n: int, *, refine: bool, recent: int | None = None) -> dict[Variable, Array]:
        """The downward pass: joint samples of all variables, or with only the `recent` poses."""

    def sample_with(
        self, poses: Sequence[Variable], n: int, *, refine: bool, recent: int | None
    ) -> dict[Variable, Array]:
        """The same, with these poses too."""
        return self.sample(n, refine=refine)

    @abstractmethod
    def beacons(self) -> dict[Point, Beacon]:
        """Each beacon's modes."""

    @abstractmethod
    def pose(self, pose: Pose) -> Mode:
        """A pose. While its frame is ambiguous, its heaviest mode."""

    @abstractmethod
    def path(self) -> dict[Pose, Array]:
        """All poses, in the heaviest mode of the newest."""

    @abstractmethod
    def mean_poses(self) -> dict[Pose, Array]:
        """The mean of each pose over all modes."""

    @abstractmethod
    def moments(self, variables: Sequence[Variable]) -> tuple[Array, Array]:
        """The joint mean and covariance of some calibrations, poses and resolved beacons."""

    @abstractmethod
    def associations(self) -> list[tuple[Factor, Array]]:
        """The latest mixtures, each with the probabilities of its components."""

    def covariance(
        self, variables: Sequence[Variable], datum_points: Sequence[Variable] = ()
    ) -> Array:
        """That of the `moments`, to first order, in the frame that any `datum_points` set."""
        mean, covariance = self.moments([*variables, *datum_points])
        if not datum_points:
            return covariance
        rows = projection(variables, datum_points, mean)
        return rows @ covariance @ rows.T

    def gaussian_means(self) -> dict[Variable, Array]:
        """The estimate of each variable that Gaussian cliques describe with no flow's help."""
        return {}

    def extras(self) -> dict[Point, tuple[Array, Array]]:
        """The means and the sigmas of each beacon's extras."""
        return {}


class Policy(ABC):
    """Chooses the order of elimination, each clique's kind and its training rows.

    The result depends on the seed and on the calls that change it, and never on queries.
    """

    @abstractmethod
    def update(self, factors: Sequence[Factor], *, fit: bool = True) -> Report:
        """The upward pass. Without `fit`, flow cliques may wait. Refused factors change nothing."""

    @abstractmethod
    def posterior(self, effort: Effort) -> Posterior:
        """The posterior after the latest update."""

    def audit_joins(self, waits: Mapping[Pose, int]) -> None:  # noqa: B027
        """Before the first update: let updates raise `WrongJoin`, which spoils the policy.

        Each robot in `waits` stays apart from the others up to its step.
        """

    def start(self, pose: Pose, guess: Array) -> None:
        """Add a pose that could be anywhere. Until factors place it, it is shown at the guess."""
        raise NotImplementedError

    @abstractmethod
    def forget(self, beacon: Point) -> bool:
        """Drop a beacon, and say whether there was one. It starts afresh if it is heard again."""

    @abstractmethod
    def finish(self) -> Report:
        """Do what updates skip for speed. More factors may follow."""

    @abstractmethod
    def guesses(self, variables: Sequence[Variable]) -> dict[Variable, Array]:
        """Quick, rough values of those of the variables that have a single mode."""

    def estimates(self, variables: Sequence[Variable]) -> dict[Variable, Array]:
        """As `guesses`, but all of one moment."""
        return self.guesses(variables)

    @abstractmethod
    def non_gaussian_factors(self, beacon: Point) -> list[Factor]:
        """A well-spread choice of the factors that an unresolved beacon waits with."""

    @abstractmethod
    def is_placed(self, pose: Pose) -> bool:
        """Whether the pose has one mode in the map."""

    def tune(self, noise: LearntNoise) -> None:  # noqa: B027
        """Give all factors of real sensors another noise, if those that are fitted can change."""

    def linearized_factors(self) -> list[Factor]:
        """The factors of the Gaussian cliques, with the noise that they have there."""
        return []

    def suspect(self, poses: Sequence[Pose]) -> None:  # noqa: B027
        """Allow that the steps to some of the latest poses, or to the next, did not happen."""

    def errors(self, factors: Sequence[Factor]) -> dict[Factor, float]:
        """The first whitened error, at the estimate, of those factors that have a single mode."""
        return {}

    def failures(self) -> list[str]:
        """The fits that have failed in queries since the last update."""
        return []

    def is_contradicted(self) -> bool:
        """Whether most of the latest ranges do not fit the newest pose."""
        return False

    def posterior_errors(self, factors: Sequence[Factor]) -> tuple[Array, Array] | None:
        """The joint mean and covariance of the errors of some factors of one kind, if known."""
        return None
