"""The robots and tags of a locked map, shared out over several nodes or machines."""

from typing import Any

from launch import LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction

from nfisam_ros.errors import InputError
from nfisam_ros.io.params import read_params
from nfisam_ros.node.launching import common_arguments, rviz_node, slam_node
from nfisam_ros.settings.load import checked, make_settings


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(
        [
            DeclareLaunchArgument("nodes", default_value="2", description="On all machines."),
            DeclareLaunchArgument(
                "only", default_value="", description="Those of this machine, such as 1,2."
            ),
            *common_arguments("site.yaml", use_sim_time="false"),
            OpaqueFunction(function=_nodes),
        ]
    )


def _nodes(context: LaunchContext) -> list[Any]:
    """The first reads any `map_file`, and the others take the map from it."""
    given = context.launch_configurations
    own = {name: value for name, value in read_params(given["params_file"]).items() if value != ()}
    settings, count = make_settings(own), checked("shares", given["nodes"])[1]
    if not (settings.map_file or settings.map_topic or settings.surveyed_beacons):
        raise InputError(
            "only a locked map can be shared; set map_file or map_topic in params_file"
        )
    numbers = [checked("shares", word)[1] for word in given["only"].split(",") if word.strip()]
    found = []
    for number in numbers or range(1, count + 1):
        parameters = own | {"localize_only": True, "shares": count, "share": number}
        if number > 1 and settings.map_file:
            parameters |= {"map_file": "", "map_topic": "nfisam_1/saved_map"}
        found.append(slam_node(context, parameters, f"nfisam_{number}"))
    return [*found, rviz_node(context)]
