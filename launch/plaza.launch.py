"""A raw Plaza log, played to the node. It ends with a picture and the trajectory error."""

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, IncludeLaunchDescription
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch.substitutions import LaunchConfiguration

from nfisam_ros.node.launching import common_arguments, shared_file


def generate_launch_description() -> LaunchDescription:
    log = LaunchConfiguration("log")
    return LaunchDescription(
        [
            DeclareLaunchArgument(
                "log", default_value="plaza1", choices=["plaza1", "plaza2"], description="The log."
            ),
            DeclareLaunchArgument("rate", default_value="20", description="Speed of playback."),
            DeclareLaunchArgument("out", default_value="out/plaza", description="For the picture."),
            *common_arguments("plaza.yaml", use_sim_time="true"),
            IncludeLaunchDescription(
                PythonLaunchDescriptionSource(shared_file("launch", "replay.launch.py")),
                launch_arguments=[("bag", log), ("truth", log)],
            ),
        ]
    )
