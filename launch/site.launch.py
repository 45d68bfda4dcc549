"""A simulated site, played to the node: two robots map it, and three tags move about on it."""

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, IncludeLaunchDescription
from launch.launch_description_sources import PythonLaunchDescriptionSource

from nfisam_ros.io.logs.names import SITE
from nfisam_ros.node.demo import SITE_RATE
from nfisam_ros.node.launching import common_arguments, shared_file


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(
        [
            DeclareLaunchArgument(
                "rate", default_value=SITE_RATE, description="Speed of playback."
            ),
            DeclareLaunchArgument("out", default_value="out/site", description="For the picture."),
            *common_arguments("site.yaml", use_sim_time="true"),
            IncludeLaunchDescription(
                PythonLaunchDescriptionSource(shared_file("launch", "replay.launch.py")),
                launch_arguments=[("bag", SITE), ("truth", SITE)],
            ),
        ]
    )
