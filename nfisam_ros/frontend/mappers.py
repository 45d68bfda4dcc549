"""The mapper that some settings ask for. A lone robot or tag is one track, whose name is empty."""

from nfisam_ros.frontend.maps.saved import SavedMap
from nfisam_ros.frontend.readings import Addressed, Reading
from nfisam_ros.frontend.robot.mapper import Mapper
from nfisam_ros.frontend.snapshot import PoseEstimate
from nfisam_ros.frontend.tags.mapper import TagMapper
from nfisam_ros.frontend.team.mapper import TeamMapper
from nfisam_ros.frontend.team.roster import is_team
from nfisam_ros.settings import Settings

AnyMapper = Mapper | TagMapper | TeamMapper


def make_mapper(settings: Settings, saved: SavedMap | None = None) -> AnyMapper:
    """A team's, a robot's, or with no odometry a tag's."""
    if is_team(settings):
        return TeamMapper(settings, saved)
    return (Mapper if settings.use_odometry else TagMapper)(settings, saved)


def feed(mapper: AnyMapper, item: Reading | Addressed) -> None:
    """A team's readings name their track, and a lone track's do not."""
    if isinstance(mapper, TeamMapper) and isinstance(item, Addressed):
        mapper.add(item)
    else:
        assert not (isinstance(mapper, TeamMapper) or isinstance(item, Addressed))
        mapper.add(item)


def names_of(mapper: AnyMapper) -> list[str]:
    """Of its tracks."""
    return mapper.names if isinstance(mapper, TeamMapper) else [""]


def own_mapper(mapper: AnyMapper, name: str) -> Mapper | TagMapper | None:
    """A track's. None if a team has no room for it."""
    if not isinstance(mapper, TeamMapper):
        return mapper
    return track.mapper if (track := mapper.track(name)) else None


def pose_of(mapper: AnyMapper, name: str) -> PoseEstimate | None:
    """A track's, in the map frame."""
    return mapper.pose(name) if isinstance(mapper, TeamMapper) else mapper.pose()
