"""The mapper that some settings ask for."""

from nfisam_ros.frontend.mapper import Mapper
from nfisam_ros.frontend.maps.saved import SavedMap
from nfisam_ros.frontend.tags.mapper import TagMapper
from nfisam_ros.settings import Settings

AnyMapper = Mapper | TagMapper


def make_mapper(settings: Settings, saved: SavedMap | None = None) -> AnyMapper:
    """A robot's, or with no odometry a tag's."""
    return (Mapper if settings.use_odometry else TagMapper)(settings, saved)
