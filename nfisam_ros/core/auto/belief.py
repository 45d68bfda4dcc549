"""Everything that the default mode knows. The modules around it each change one aspect."""

from collections import deque
from dataclasses import dataclass, field

import numpy as np

from nfisam_ros.core.affine.archive import Archive
from nfisam_ros.core.affine.smoother import Smoother
from nfisam_ros.core.ambiguous.body import Body
from nfisam_ros.core.ambiguous.clique import FlowClique
from nfisam_ros.core.ambiguous.verdict import Finding
from nfisam_ros.core.factors import AmbiguousRange, Factor, PointPrior, PosePrior, Range
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.results import Association, Mode
from nfisam_ros.core.variables import Point, Pose


@dataclass(eq=False)
class Track:
    """The ranges of one beacon, or of all surveyed ones while the pose among them is unknown."""

    heard: int = 0  # The step of its latest range.
    pending: list[Range] = field(default_factory=list)  # Not in the affine cliques.
    unsearched: int = 0
    searched: int = -1  # The step of the latest search.
    finding: Finding | None = None
    leaf: FlowClique | None = None
    vague: bool = False  # It has a prior, but one so wide that its ranges draw rings in it.
    used: int = 0  # Ranges that went into the affine cliques.
    last_used: int = -(10**9)
    next_audit: int = 0  # In used ranges.
    next_suspicion: int = 0
    fits: deque[bool] = field(default_factory=lambda: deque(maxlen=10))
    streak: list[Range] = field(default_factory=list)  # The ranges since it stopped fitting.
    # Of marginalised ranges: the antenna's offset from the beacon, metres, sigma and height.
    kept: Array = field(default_factory=lambda: np.zeros((0, 5)))


@dataclass
class Belief:
    """Resolved beacons and poses are in the `smoother`. Other ranges wait in tracks."""

    caution: float = 1.0  # Scales the trajectory's uncertainty when a beacon is judged.
    smoother: Smoother = field(default_factory=Smoother)
    archive: Archive = field(default_factory=Archive)
    step: int = 0  # Poses so far.
    poses: dict[Pose, int] = field(default_factory=dict)  # The live ones, with their steps.
    tracks: dict[Point, Track] = field(default_factory=dict)
    waiting: dict[Point, Track] = field(default_factory=dict)  # The tracks with pending ranges.
    loose: list[AmbiguousRange] = field(default_factory=list)  # Whose beacon is still unclear.
    deferred: list[Factor] = field(default_factory=list)  # Other factors on ambiguous beacons.
    gauge: PosePrior | None = None  # Holds the first pose while no factor gives it a place.
    survey: dict[Point, PointPrior] = field(
        default_factory=dict
    )  # Waiting, while there is a gauge.
    surveyed: Track = field(default_factory=Track)
    last_resolved: int = -1  # The step at which a beacon was last resolved.
    lost: Mode | None = None  # Where the newest pose really is, if the ranges say elsewhere.
    events: list[tuple[str, Point]] = field(default_factory=list)
    innovations: list[tuple[Range, float, float]] = field(default_factory=list)
    associations: deque[Association] = field(default_factory=lambda: deque(maxlen=1000))

    def track(self, beacon: Point) -> Track:
        """A beacon's track, which is made on first use."""
        if beacon not in self.tracks:
            self.tracks[beacon] = Track(self.step)
        return self.tracks[beacon]

    def is_resolved(self, beacon: Point) -> bool:
        """Whether the affine cliques describe this beacon."""
        return beacon in self.smoother.state and not self.track(beacon).vague

    def hold(self, factor: Range) -> None:
        """Keep a range out of the affine cliques for now."""
        track = self.surveyed if factor.beacon in self.survey else self.track(factor.beacon)
        if track is not self.surveyed:
            self.waiting[factor.beacon] = track
        track.pending.append(factor)
        track.heard, track.leaf = self.step, None
        track.unsearched += 1

    def survey_body(self) -> Body:
        """The surveyed beacons as one rigid body."""
        points = {point: prior.measurement for point, prior in self.survey.items()}
        tolerances = {p: np.sqrt(prior.covariance.trace() / 2) for p, prior in self.survey.items()}
        return Body(points, self.surveyed.pending, tolerances=tolerances, spins=True)

    def relative(self, pose: Pose, point: Point) -> tuple[Array, Array]:
        """A point's covariance as seen from a pose, and the joint covariance of the two."""
        joint = self.smoother.covariance([pose, point])
        dx, dy = self.smoother.state[point] - self.smoother.state[pose][:2]
        rows = np.array([[-1, 0, dy, 1, 0], [0, -1, -dx, 0, 1]])
        return rows @ joint @ rows.T, joint

    def body(self, beacon: Point, widen: float = 1.0) -> Body:
        """A beacon with its pending ranges, and with what the affine cliques know as its prior."""
        body = Body({beacon: np.zeros(2)}, self.track(beacon).pending)
        if beacon in self.smoother.state:
            covariance = self.relative(body.ranges[-1].pose, beacon)[0]
            body.prior = Mode(1.0, self.smoother.state[beacon], widen**2 * covariance)
        return body
