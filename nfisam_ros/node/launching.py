"""What the launch files share."""

from pathlib import Path
from typing import Any

from ament_index_python.packages import get_package_share_directory
from launch.actions import DeclareLaunchArgument, Shutdown
from launch.conditions import IfCondition
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

PACKAGE = "nfisam_ros"


def shared_file(*parts: str) -> str:
    return str(Path(get_package_share_directory(PACKAGE), *parts))


def common_arguments(params_file: str, use_sim_time: str) -> list[Any]:
    """The arguments of every launch file, with these two defaults."""
    return [
        DeclareLaunchArgument(
            "params_file",
            default_value=shared_file("config", params_file),
            description="The parameter file.",
        ),
        DeclareLaunchArgument(
            "use_sim_time", default_value=use_sim_time, description="Take the time from /clock."
        ),
        DeclareLaunchArgument("namespace", default_value="", description="Of nodes and topics."),
        DeclareLaunchArgument("rviz", default_value="false", description="Start RViz."),
    ]


def slam_and_rviz(parameters: Any) -> list[Any]:
    """The node with a parameter file or dictionary, and RViz. Either one's end ends the launch."""
    namespace = LaunchConfiguration("namespace")
    clock = {"use_sim_time": ParameterValue(LaunchConfiguration("use_sim_time"), value_type=bool)}
    return [
        Node(
            package=PACKAGE,
            executable="nfisam_node",
            name="nfisam",
            namespace=namespace,
            parameters=[parameters, clock],
            output="screen",
            on_exit=Shutdown(),
        ),
        Node(
            package="rviz2",
            executable="rviz2",
            namespace=namespace,
            arguments=["-d", shared_file("config", "nfisam.rviz")],
            parameters=[clock],
            condition=IfCondition(LaunchConfiguration("rviz")),
            on_exit=Shutdown(),
        ),
    ]
