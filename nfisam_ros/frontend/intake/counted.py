"""The counts that a robot's front end and a tag's both keep."""

from nfisam_ros.frontend.intake.measurements import Measurements
from nfisam_ros.frontend.maps.site import Site
from nfisam_ros.frontend.readings import Heard
from nfisam_ros.frontend.snapshot import Counts
from nfisam_ros.frontend.tally import Tally, Warnings
from nfisam_ros.sensors.base import Measurement
from nfisam_ros.settings.frontend import FrontEndSettings


class Counted:
    """One tally for each kind of message."""

    def __init__(self, settings: FrontEndSettings, warnings: Warnings, site: Site | None) -> None:
        self._odometry = Tally("odometry messages", warnings)
        self._ranges = Tally("ranges", warnings)
        self._between = Tally("ranges between beacons", warnings)
        self.measurements = Measurements(settings, warnings, site)

    def tally(self, reading: Heard) -> Tally:
        """The one that counts its kind."""
        if isinstance(reading, Measurement):
            return self.measurements.tally(reading.sensor.name)
        return self._ranges

    def range_counts(self) -> Counts:
        """What became of the ranges."""
        return self._ranges.counts(self._ranges.undecided)

    def between_counts(self) -> Counts:
        """What became of the ranges between other radios than the robot's."""
        return self._between.counts(0)

    def drop_unread(self, cause: str, count: int = 1, *, kind: str = "range") -> None:
        """Count messages that were received but never got as far as `add`."""
        own = {"range": self._ranges, "odometry": self._odometry}
        tally = own.get(kind) or self.measurements.tally(kind)
        tally.received += count
        tally.drop_as(cause, count)
