"""A raw Plaza log, played to the node. It ends with a picture and the trajectory error."""

from typing import Any

from launch import LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, IncludeLaunchDescription, OpaqueFunction
from launch.launch_description_sources import PythonLaunchDescriptionSource

from nfisam_ros.node.demo import playback_rate
from nfisam_ros.node.launching import common_arguments, shared_file


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(
        [
            DeclareLaunchArgument(
                "log", default_value="plaza1", choices=["plaza1", "plaza2"], description="The log."
            ),
            DeclareLaunchArgument(
                "rate", default_value="", description="Speed of playback. Empty suits the mode."
            ),
            DeclareLaunchArgument("out", default_value="out/plaza", description="For the picture."),
            *common_arguments("plaza.yaml", use_sim_time="true"),
            OpaqueFunction(function=_replay),
        ]
    )


def _replay(context: LaunchContext) -> list[Any]:
    given = context.launch_configurations
    rate = given["rate"] or playback_rate(given["log"], given["mode"], given["params_file"])
    return [
        IncludeLaunchDescription(
            PythonLaunchDescriptionSource(shared_file("launch", "replay.launch.py")),
            launch_arguments=[("bag", given["log"]), ("truth", given["log"]), ("rate", rate)],
        )
    ]
