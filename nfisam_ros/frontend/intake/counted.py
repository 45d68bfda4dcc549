"""The counts and the first checks of all kinds of reading, for a robot and for a tag."""

from nfisam_ros.frontend.intake.measurements import Measurements
from nfisam_ros.frontend.intake.range_checks import check_message
from nfisam_ros.frontend.maps.site import Site
from nfisam_ros.frontend.readings import BETWEEN, ODOMETRY, RANGES, Heard, Reading
from nfisam_ros.frontend.snapshot import Counts
from nfisam_ros.frontend.tally import Cause, Tally, Warnings
from nfisam_ros.sensors.base import Measurement
from nfisam_ros.settings.frontend import FrontEndSettings

_NOUNS = {ODOMETRY: "odometry messages", RANGES: "ranges", BETWEEN: "ranges between beacons"}


class Counted:
    """One tally for each kind."""

    def __init__(self, settings: FrontEndSettings, warnings: Warnings, site: Site | None) -> None:
        self._tallies = {kind: Tally(noun, warnings) for kind, noun in _NOUNS.items()}
        self._odometry, self._ranges, self._between = self._tallies.values()
        self._range_limit = settings.range_limit
        self.measurements = Measurements(settings, warnings, site)

    def tally(self, reading: Reading) -> Tally:
        """The one that counts its kind."""
        return self._tally_of(reading.kind)

    def checked(self, reading: Heard) -> Heard | None:
        """Count it as received. None if it is unusable on its face, and so has been dropped."""
        if isinstance(reading, Measurement):
            return self.measurements.checked(reading)
        tally = self.tally(reading)
        tally.received += 1
        if cause := check_message(reading, self._range_limit):
            tally.drop(cause)
        return None if cause else reading

    def refuse(self, reading: Reading, cause: Cause) -> None:
        """Count it as received and as dropped."""
        self.tally(reading).received += 1
        self.tally(reading).drop(cause)

    def drop_unread(self, cause: str, count: int = 1, *, kind: str = RANGES) -> None:
        """Count messages that were received but never became readings."""
        self._tally_of(kind).received += count
        self._tally_of(kind).drop_as(cause, count)

    def odometry_counts(self) -> Counts:
        """What became of the odometry messages."""
        return self._odometry.counts(0)

    def range_counts(self) -> Counts:
        """What became of the ranges."""
        return self._ranges.counts(self._ranges.undecided)

    def between_counts(self) -> Counts:
        """What became of the ranges between other radios than the robot's."""
        return self._between.counts(0)

    def _tally_of(self, kind: str) -> Tally:
        return self._tallies.get(kind) or self.measurements.tally(kind)
