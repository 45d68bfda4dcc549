"""The node on a live robot."""

from launch import LaunchDescription
from launch.actions import OpaqueFunction
from launch.substitutions import LaunchConfiguration

from nfisam_ros.node.launching import common_arguments, slam_and_rviz


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(
        [
            *common_arguments("robot.yaml", use_sim_time="false"),
            OpaqueFunction(function=slam_and_rviz, args=[LaunchConfiguration("params_file")]),
        ]
    )
