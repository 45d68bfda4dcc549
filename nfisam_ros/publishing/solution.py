"""What the mapper has found, as the outputs see it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum

from nfisam_ros.core.results import Update
from nfisam_ros.frontend.maps.saved import SavedMap
from nfisam_ros.frontend.robot.trail import Trail
from nfisam_ros.frontend.snapshot import Counts, PoseEstimate, Residual, Snapshot

RESIDUAL_SECONDS = 2.0  # A beacon that is silent for longer counts as out of reach.
NO_TRACK = Snapshot(None, Trail().trajectory({}), {}, {}, {}, (), Counts(), Counts())


class Phase(IntEnum):
    """Numbered as in Status.msg."""

    STARTING = 0
    WAITING = 1
    LOCALIZING = 2
    TRACKING = 3
    FAILED = 4


@dataclass(frozen=True)
class Solution:
    """Replaced whole, so that a reader needs no lock. A failure leaves `error` and `saved`."""

    error: str = ""
    pose: PoseEstimate | None = None
    update: Update | None = None
    snapshot: Snapshot | None = None
    sampled: Snapshot | None = None  # The latest snapshot that holds samples.
    residuals: tuple[Residual, ...] = ()  # Of the latest range of each beacon in reach.
    poses: Mapping[str, PoseEstimate | None] = field(default_factory=dict)  # A team's, by track.
    saved: SavedMap | None = None  # The map as it was last noted, or as it was given.

    def of(self, track: str) -> "Solution":
        """As one track of a team sees it. With no name, that is all of it."""
        if not track:
            return self
        own = self.snapshot and self.snapshot.tracks.get(track, NO_TRACK)
        return Solution(self.error, self.poses.get(track), self.update, own)

    def phase(self, *, trusted: bool) -> Phase:
        if self.error:
            return Phase.FAILED
        if self.snapshot is None:
            return Phase.STARTING
        if self.pose is None and not any(self.poses.values()):
            return Phase.WAITING
        return Phase.TRACKING if trusted else Phase.LOCALIZING


def in_reach(heard: Sequence[Residual]) -> tuple[Residual, ...]:
    """The latest of each beacon that is still heard."""
    recent = {r.beacon: r for r in heard if abs(heard[-1].stamp - r.stamp) < RESIDUAL_SECONDS}
    return tuple(recent.values())
