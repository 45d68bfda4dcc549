"""One tag of a team. It is tracked on the common map, and changes nothing in it."""

from dataclasses import replace

from nfisam_ros.frontend.maps.saved import SavedMap
from nfisam_ros.frontend.readings import ODOMETRY, Reading
from nfisam_ros.frontend.tags.mapper import TagMapper
from nfisam_ros.frontend.tally import Cause
from nfisam_ros.frontend.team.backlog import Backlog
from nfisam_ros.settings import Settings


class Tag:
    """It starts on a map that may still be empty."""

    def __init__(self, settings: Settings, saved: SavedMap) -> None:
        self._has_map, self.backlog = bool(saved.placed), Backlog()
        own = replace(settings, surveyed_beacons=(), initial_pose=(), localize_only=self._has_map)
        self.mapper = TagMapper(own, saved if self._has_map else None)

    def add(self, reading: Reading) -> None:
        if self._has_map or reading.kind == ODOMETRY:
            self.mapper.add(reading)
        else:
            self.mapper.front_end.refuse(reading, Cause.NO_MAP)

    def adopt(self, saved: SavedMap) -> None:
        """Go on with a newer map."""
        had_map, self._has_map = self._has_map, bool(saved.placed)
        if had_map and not self._has_map:
            self.mapper.start_afresh(saved)
        elif self._has_map:
            self.mapper.settings = replace(self.mapper.settings, localize_only=True)
            self.mapper.adopt(saved)
