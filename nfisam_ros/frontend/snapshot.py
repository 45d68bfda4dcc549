"""Immutable results of the mapper, for publishers and files. Positions are in the map frame."""

from dataclasses import dataclass, field
from typing import NamedTuple

from nfisam_ros.core.geometry import Array
from nfisam_ros.core.results import Association, Beacon
from nfisam_ros.frontend.batch import AttachedRange
from nfisam_ros.frontend.maps.site import Site


class Drift(NamedTuple):
    """The sigmas with which raw odometry goes astray."""

    position: float = 0.0  # The random walks, as in the settings.
    heading: float = 0.0
    turn: float = 0.0
    scale: float = 0.0  # Of the distance.
    turn_scale: float = 0.0
    per_metre: float = 0.0  # Radians.
    per_second: float = 0.0


class BeaconFit(NamedTuple):
    """When a beacon was last heard, and by how many metres its latest ranges read too long."""

    last_heard: float
    residual: float  # NaN while it has no place.


class PoseEstimate(NamedTuple):
    """The newest keyframe. While the pose is ambiguous, this is its heaviest mode."""

    stamp: float
    pose: Array
    covariance: Array  # Of x, y, heading and, in 3D, z, along the map's axes.
    map_to_odom: Array  # Compose it with a later odometry pose to get that pose in the map.
    localized: bool  # False while the pose has several modes.
    distrust: str = ""  # The reason not to trust it, if there is one.
    drift: Drift = Drift()  # Of the odometry from here on.
    frame_fixed: float | None = None  # The stamp from which the map frame stays put.
    rates: Array | None = None  # A tag's velocity along the map's axes, and its turn rate.


class Estimate(NamedTuple):
    """A number and its standard deviation."""

    value: float
    sigma: float


class Residual(NamedTuple):
    """A range and how much longer it read than the map predicted."""

    stamp: float
    beacon: str
    metres: float
    error: float  # NaN while the beacon is unresolved.
    antenna: tuple[float, ...]
    attached: AttachedRange | None = None  # The range as it lies on its keyframe.


@dataclass(frozen=True)
class Counts:
    """Messages of one kind: `received == used + waiting + sum(dropped.values())`."""

    received: int = 0
    used: int = 0
    waiting: int = 0
    dropped: dict[str, int] = field(default_factory=dict)  # By cause.


@dataclass(frozen=True)
class Trajectory:
    """Mean poses in time order. Keyframe n is named `X<n>`."""

    names: tuple[str, ...]
    stamps: Array
    poses: Array  # (n, 3), or (n, 4) in 3D
    tilts: Array | None = None  # In 3D, the roll and the pitch of each.


@dataclass(frozen=True)
class Snapshot:
    """The state of the map. Beacons go by their own ids, except in `samples`."""

    pose: PoseEstimate | None  # None before the first keyframe.
    trajectory: Trajectory
    beacons: dict[str, Beacon]
    samples: dict[str, Array]  # Joint samples by `X<n>` and `L<id>`. Empty if none were asked for.
    calibration: dict[str, Estimate]  # The terms that all beacons share.
    associations: tuple[Association, ...]  # Of the latest ranges that had no id.
    odometry: Counts
    ranges: Counts
    beacon_terms: dict[str, dict[str, Estimate]] = field(default_factory=dict)  # Each one's own.
    noise: dict[str, float] = field(default_factory=dict)  # As it has been learnt.
    between: Counts = Counts()  # Of the ranges between beacons.
    fits: dict[str, BeaconFit] = field(default_factory=dict)
    sensors: dict[str, Counts] = field(default_factory=dict)  # Of the further ones, by name.
    site: Site | None = None  # Once fixes have come.
    # Of a team: each robot's and tag's own. Its trajectory has all, as `<track>/X<n>`.
    tracks: dict[str, "Snapshot"] = field(default_factory=dict)
