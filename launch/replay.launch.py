"""A bag or any other log, played to the node in simulated time."""

import re
from dataclasses import fields
from typing import Any

from launch import LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction, Shutdown
from launch_ros.actions import Node

from nfisam_ros.io.params import read_params
from nfisam_ros.node.launching import (
    PACKAGE,
    common_arguments,
    is_set,
    slam_and_rviz,
    tf_remappings,
)
from nfisam_ros.settings.inputs import InputSettings

# These describe the bag. The player applies them, and hands the node plain odometry and ranges.
FOR_THE_PLAYER = {field.name for field in fields(InputSettings)} - {"odom_frame", "base_frame"}


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(
        [
            DeclareLaunchArgument("bag", description="A bag, a CSV folder, plaza1 or plaza2."),
            DeclareLaunchArgument("rate", default_value="1", description="Speed of playback."),
            DeclareLaunchArgument("out", default_value="", description="Folder for a picture."),
            DeclareLaunchArgument("truth", default_value="", description="Ground truth."),
            *common_arguments("robot.yaml", use_sim_time="true"),
            OpaqueFunction(function=_node_and_player),
        ]
    )


def _is_the_players(entry: str) -> bool:
    """Whether an entry of `track_settings` describes the bag."""
    return not FOR_THE_PLAYER.isdisjoint(re.findall(r"^\s*\S+\s+(\w+)", entry))


def _node_and_player(context: LaunchContext) -> list[Any]:
    given = context.launch_configurations
    parameters = {
        name: value
        for name, value in read_params(given["params_file"]).items()
        if name not in FOR_THE_PLAYER and value != ()  # ROS cannot state an empty list.
    }
    own = [each for each in parameters.pop("track_settings", ()) if not _is_the_players(each)]
    parameters |= {"track_settings": own} if own else {}
    arguments = [given["bag"], "--rate", given["rate"], "--params", given["params_file"]]
    arguments += [f"--{name}={given[name]}" for name in ("out", "truth") if given[name]]
    arguments += ["--clock"] if is_set("use_sim_time", context) else []

    def on_exit(event: Any, context: LaunchContext) -> Shutdown | None:
        keep_showing = is_set("rviz", context) and event.returncode == 0
        return None if keep_showing else Shutdown(reason="the log has ended")

    player = Node(
        package=PACKAGE,
        executable="nfisam_player",
        namespace=given["namespace"],
        arguments=arguments,
        remappings=tf_remappings(context),
        output="screen",
        on_exit=on_exit,
    )
    return [*slam_and_rviz(context, parameters), player]
