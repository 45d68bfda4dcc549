"""What the team's solver keeps of each robot, of their encounters, and of the beacons."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.auto.policy import AutoPolicy
from nfisam_ros.core.factors import Factor
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.team.graph import Term
from nfisam_ros.core.team.submap import Submap
from nfisam_ros.core.variables import BeaconVariable, Point, Pose, Variable

_LATELY = 100  # Steps.


class Link(NamedTuple):
    """The measurements that one robot has made of a beacon, or of another robot."""

    robot: str
    other: str
    is_beacon: bool


class Encounter(NamedTuple):
    """Factors from an observer's pose to a `point`, which is the antenna of the target."""

    link: Link
    factors: Sequence[Factor]
    point: BeaconVariable
    pose: Pose  # The target's.
    lever: Sequence[float]  # The antenna in that pose's frame.
    terms: Sequence[Term]  # The calibration on which that depends.
    stamp: float  # On the target's clock.
    sensor: str
    priors: Sequence[Factor] = ()  # Of the terms that the observer's own graph may lack.


@dataclass(eq=False)
class Track:
    """One unbroken stretch of a robot's driving, with its own solver."""

    policy: AutoPolicy
    is_free: bool  # Whether only its first pose sets its own frame.
    in_given_frame: bool  # Whether that frame is the map's.
    given: Container[Point] = ()  # The beacons whose priors its own solver holds.
    unfit: Container[Point] = ()  # Those that it must not share.
    is_silent: bool = False  # Whether it has sent nothing for long.
    # The latest solutions: poses in the map frame, and what is in no frame.
    path: dict[Pose, Array] = field(default_factory=dict)
    terms: dict[Variable, Array] = field(default_factory=dict)
    filtered: dict[Pose, Array] = field(default_factory=dict)  # Covariances of once newest poses.

    def hears(self, beacon: Point) -> bool:
        """Whether it has done so lately, and resolved it."""
        linearized = self.policy.linearized
        factors = reversed(linearized.smoother.factors_of.get(beacon, {}))
        latest = next((f.variables[0] for f in factors if f.is_real), None)
        step = linearized.poses.get(Pose(latest), -_LATELY)
        return not self.is_silent and step > linearized.step - _LATELY

    def has_reopened(self, beacon: Point) -> bool:
        """Whether it has heard a beacon of which it has no place."""
        component = self.policy.linearized.component_of.get(beacon)
        return component is not None and component.isolated

    def start(self, submap: Submap) -> tuple[dict[Variable, Array], Array]:
        """The latest solution in the submap's frame, and that frame's pose in the map.

        A pose that has none yet follows the nearest one that has, as its own solver has it.
        """
        poses, values = submap.poses, dict(submap.values)
        known = np.flatnonzero([pose in self.path for pose in poses])
        if not len(known):
            return values, np.zeros(4)
        own = np.array([values[pose] for pose in poses])
        nearest = (np.searchsorted(known, np.arange(len(poses)), "right") - 1).clip(0)
        solved = np.array([self.path[poses[i]] for i in known])[nearest]
        solved = se2.compose(solved, se2.between(own[known[nearest]], own))
        motion = np.append(se2.compose(solved[0], se2.inverse(own[0])), 0.0)[:4]
        motion *= not self.in_given_frame
        solved = se2.between(motion, solved)[:, : own.shape[1]]
        solved[:, 2] = own[:, 2] + se2.wrap(solved[:, 2] - own[:, 2])  # As its message has them.
        values.update(zip(poses, solved, strict=True))
        values.update((v, x) for v, x in self.terms.items() if v in values and not v.in_plane)
        return values, motion


@dataclass
class Mapped:
    """A beacon of the common map, with the extras that the robot `holder` has found."""

    variable: BeaconVariable
    mean: Array
    covariance: Array
    holder: str
    target: Array  # Its place when it was first published, by which it holds the frame.
    holders: frozenset[str] = frozenset()  # All that have resolved it there. None if it was given.
    is_disputed: bool = False  # Whether they disagree, or have all been found wrongly joined.


Beacons = Mapping[Point, Mapped]
