"""Importing this loads all that a node needs, so that a fork starts at once."""

from importlib import import_module

from nfisam_ros.core.warm_up import load_networks, warm_up
from nfisam_ros.frontend.robot.mapper import Mapper
from nfisam_ros.settings import Settings
from nfisam_ros.simulator import Drive, Route

import_module("nfisam_ros.node.slam")
warm_up()
load_networks()
_mapper = Mapper(Settings())
for _reading in Drive(Route().forward(5), {"a": (3.0, 4.0)}, 5).readings():
    _mapper.add(_reading)
_mapper.finish()
_mapper.saved_map()
