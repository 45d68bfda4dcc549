"""What a tag knows of the beacons and of its calibration."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from nfisam_ros.core.geometry import Array
from nfisam_ros.core.results import Beacon, Mode
from nfisam_ros.core.tags.belief import Belief
from nfisam_ros.core.variables import BeaconVariable, Point, Variable

FIXED = 1e-4  # The sigma of a number that must not move.
VAGUE = 300.0  # Metres. The prior of a beacon that the tag has found only holds the frame.
_FLAT = 0.15  # Beacons lie in a plane if they leave it by less than this share of their spread.
_FORGETTING = 2.0  # On the variances of what a long run has learnt, whenever it drops old data.


class Plane(NamedTuple):
    centre: Array
    normal: Array  # It points up.

    @classmethod
    def through(cls, places: Array) -> "Plane | None":
        """That of some (n, 3) places, if they are nearly in one."""
        if places.ndim < 2 or places.shape[1] < 3 or len(places) < 3:
            return None
        variances, axes = np.linalg.eigh(np.cov(places.T))
        normal = axes[:, 0] * np.copysign(1.0, axes[2, 0])
        return cls(places.mean(0), normal) if variances[0] < _FLAT**2 * variances[1] else None

    def heights(self, places: Array) -> Array:
        return np.asarray((places - self.centre) @ self.normal)

    def mirrored(self, places: Array) -> Array:
        return np.asarray(places - 2 * self.heights(places)[..., None] * self.normal)


class TagMap:
    """Each static has a prior of its own, and the latest solve gives some of them a posterior."""

    def __init__(self) -> None:
        self.priors: dict[Variable, Belief] = {}
        self.posterior = Belief.of([])
        self.known: set[Variable] = set()  # The beacons whose priors set the frame.
        self.unresolved: dict[Point, Beacon] = {}  # With a prior, one serves the pose all the same.
        self._first: dict[Variable, Array] = {}  # The variances of the priors before `settle`.

    def know(self, variable: Variable, mean: Array, sigmas: Array) -> None:
        """Give a static its prior."""
        covariance = np.diag(np.maximum(sigmas, FIXED) ** 2)
        self.priors[variable] = Belief([variable], np.array(mean, float), covariance)

    def prior(self, variables: Iterable[Variable]) -> Belief:
        return Belief.of([self.priors[variable] for variable in variables])

    def belief(self, variables: Sequence[Variable]) -> Belief:
        """The best that is known of some statics. Their order may change."""
        solved = self.posterior.marginal([v for v in variables if v in self.posterior])
        return Belief.of([solved, *(self.priors[v] for v in variables if v not in self.posterior)])

    def settle(self) -> None:
        """The posterior becomes the prior, widened, so that no length of run makes it certain."""
        for variable in self.posterior.variables:
            own = self.posterior.marginal([variable])
            first = self._first.setdefault(variable, self.priors[variable].covariance.diagonal())
            variances = np.minimum(_FORGETTING * own.covariance.diagonal(), first)
            self.know(variable, own.mean, variances**0.5)

    def forget(self, beacon: Point) -> bool:
        """Drop a beacon, and say whether there was one."""
        self.posterior = self.posterior.marginal(
            [v for v in self.posterior.variables if v != beacon]
        )
        self.known.discard(beacon)
        found = [own.pop(beacon, None) is not None for own in (self.priors, self.unresolved)]
        self._first.pop(beacon, None)
        return any(found)

    def beacons(self) -> dict[Point, Beacon]:
        found = {v: Beacon(True, (self.place(v),)) for v in self.priors if isinstance(v, Point)}
        return found | self.unresolved

    def place(self, beacon: Variable) -> Mode:
        own = self.belief([beacon])
        return Mode(1.0, own.mean[beacon.axes], own.covariance[np.ix_(beacon.axes, beacon.axes)])


def vague(beacon: BeaconVariable, place: Array, sigma: float) -> Belief:
    """The prior of a beacon that is somewhere about a place."""
    mean, sigmas = np.zeros(beacon.dim), np.full(beacon.dim, sigma)
    mean[beacon.axes], mean[2:4], sigmas[2:4] = place, beacon.prior.means, beacon.prior.sigmas
    return Belief([beacon], mean, np.diag(np.maximum(sigmas, FIXED) ** 2))
