"""The node on a live robot."""

from launch import LaunchDescription
from launch.substitutions import LaunchConfiguration

from nfisam_ros.node.launching import common_arguments, slam_and_rviz


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(
        [
            *common_arguments("robot.yaml", use_sim_time="false"),
            *slam_and_rviz(LaunchConfiguration("params_file")),
        ]
    )
