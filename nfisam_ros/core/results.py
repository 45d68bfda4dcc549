"""What the solver tells its caller."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.reprs import call_text
from nfisam_ros.core.variables import Variable
from nfisam_ros.errors import InputError


class Mode(NamedTuple):
    """One hump of a density: its share of the mass, its mean and its covariance."""

    weight: float
    mean: Array
    covariance: Array

    def __repr__(self) -> str:
        return call_text(
            "Mode", weight=self.weight, mean=self.mean, sigmas=_sigmas(self.covariance)
        )

    @property
    def sigma(self) -> float:
        """Of a place, in metres: that of x and of y, or that of z if it is larger."""
        x, y, *z = self.covariance.diagonal().tolist()
        return float(max((x + y) / 2, *z, 0.0) ** 0.5)

    def moved(self, motion: Array) -> "Mode":
        """Of a place: the same, seen from the frame in which its own has the pose `motion`."""
        turn = np.eye(len(self.mean))
        turn[:2, :2] = se2.rotation(motion[2])
        shift = np.append(motion[:2], se2.z_of(motion))[: len(turn)]
        return Mode(self.weight, shift + turn @ self.mean, turn @ self.covariance @ turn.T)


@dataclass(frozen=True)
class Beacon:
    """A beacon's modes, heaviest first. A ring or a long arc is a chain of modes."""

    resolved: bool
    modes: tuple[Mode, ...]
    advice: str = ""  # What would resolve it, in words.
    level: float | None = None  # If it is only unknown which side it is on: the z between images.

    def __repr__(self) -> str:
        advice = self.advice or None
        return call_text(
            "Beacon", resolved=self.resolved, modes=self.modes, advice=advice, level=self.level
        )

    @property
    def position(self) -> Array:
        """The mean of the heaviest mode."""
        return self.modes[0].mean


@dataclass(frozen=True, eq=False)
class Marginal:
    """The joint mean and covariance of some variables, joined in order along the map's axes."""

    variables: tuple[Variable, ...]
    mean: Array
    covariance: Array
    sampled: bool  # Whether they are the moments of samples, and not the Gaussian cliques' own.

    def __repr__(self) -> str:
        sigmas = _sigmas(self.covariance)
        return call_text(
            "Marginal", *self.variables, mean=self.mean, sigmas=sigmas, sampled=self.sampled
        )

    def block(self, first: str, second: str) -> Array:
        """The covariance of one of the variables with another, or with itself."""
        return self.covariance[self._span(first), self._span(second)]

    def _span(self, name: str) -> slice:
        start = 0
        for variable in self.variables:
            if variable == name:
                return slice(start, start + variable.dim)
            start += variable.dim
        raise InputError(f"{name!r:.60} is not in this marginal; pass it to Solver.marginal too")


@dataclass(frozen=True)
class Association:
    """The posterior probability of each beacon that may have answered a range."""

    pose: str
    metres: float
    probabilities: dict[str, float]


@dataclass(frozen=True)
class MixtureWeights:
    """The posterior probability of each of a mixture's factors, in their order."""

    variables: tuple[str, ...]
    weights: tuple[float, ...]


class Innovation(NamedTuple):
    """A factor's first error as the map predicted it, and that prediction's variance."""

    error: float
    variance: float


@dataclass(frozen=True)
class Update:
    """The record of one update: its time, the cliques refitted and what became of beacons."""

    seconds: float
    flow_cliques: int
    affine_cliques: int
    resolved: tuple[str, ...] = ()
    reopened: tuple[str, ...] = ()
    moved: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()  # Of fits that failed. They are tried again.

    def __repr__(self) -> str:
        stated = {name: value for name, value in vars(self).items() if value != ()}
        return call_text("Update", **stated)


def _sigmas(covariance: Array) -> Array:
    return np.sqrt(covariance.diagonal().clip(0))
