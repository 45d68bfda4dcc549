"""Interfaces that only a colcon build or a ROS distribution has. Each is None if missing."""

from importlib import import_module
from typing import Any


def find_type(name: str) -> Any:
    """The class of `package/msg/Type`, `package/srv/Type` or `package/Type`, if it is installed."""
    package, *kind, member = name.split("/") if "/" in name else ("", "")
    try:
        return getattr(import_module(".".join([package, *(kind or ["msg"])])), member)
    except (ImportError, AttributeError, TypeError, ValueError):
        return None


def not_installed(name: str) -> str:
    """What to tell of a type that `find_type` lacks."""
    return f"the type {name} is not installed; source the workspace that holds it"


BeaconMap = find_type("nfisam_ros/msg/BeaconMap")
BeaconRange = find_type("nfisam_ros/msg/BeaconRange")
BondStatus = find_type("bond/msg/Status")
ForgetBeacon = find_type("nfisam_ros/srv/ForgetBeacon")
Range = find_type("nfisam_ros/msg/Range")
SpatialBeaconMap = find_type("nfisam_ros/msg/SpatialBeaconMap")
Status = find_type("nfisam_ros/msg/Status")
TFMessage = find_type("tf2_msgs/msg/TFMessage")
