"""The one typed configuration. ROS parameters, YAML files and the manual all come from it."""

from dataclasses import dataclass

from nfisam_ros.settings.frontend import FrontEndSettings
from nfisam_ros.settings.inputs import InputSettings
from nfisam_ros.settings.mapper import MapperSettings
from nfisam_ros.settings.node import NodeSettings
from nfisam_ros.settings.team import TeamSettings


@dataclass(frozen=True)
class Settings(NodeSettings, TeamSettings, MapperSettings, FrontEndSettings, InputSettings):
    """Every setting, under one flat set of names."""
