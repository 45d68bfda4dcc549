"""What the worker shows to the other threads."""

from dataclasses import dataclass
from enum import IntEnum

from nfisam_ros.core.results import Update
from nfisam_ros.frontend.snapshot import PoseEstimate, Residual, Snapshot


class Phase(IntEnum):
    """Numbered as in Status.msg."""

    STARTING = 0
    WAITING = 1
    LOCALIZING = 2
    TRACKING = 3
    FAILED = 4


@dataclass(frozen=True)
class Solution:
    """Replaced whole, so that a reader needs no lock. After a failure only `error` is set."""

    error: str = ""
    pose: PoseEstimate | None = None
    update: Update | None = None
    snapshot: Snapshot | None = None
    sampled: Snapshot | None = None  # The latest snapshot that holds samples.
    residuals: tuple[Residual, ...] = ()  # Of the latest range of each beacon in reach.

    def phase(self, *, trusted: bool) -> Phase:
        if self.error:
            return Phase.FAILED
        if self.snapshot is None:
            return Phase.STARTING
        if self.pose is None:
            return Phase.WAITING
        return Phase.TRACKING if trusted else Phase.LOCALIZING
