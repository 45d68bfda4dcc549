"""What the launch files share."""

import os
from pathlib import Path
from typing import Any

from ament_index_python.packages import get_package_share_directory
from launch.actions import DeclareLaunchArgument, OpaqueFunction, SetLaunchConfiguration, Shutdown
from launch.conditions import IfCondition
from launch.launch_context import LaunchContext
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from nfisam_ros.errors import InputError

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
        DeclareLaunchArgument(
            "mode",
            default_value="",
            choices=["", "auto", "paper"],
            description="The solver. Empty leaves it to the parameter file.",
        ),
        DeclareLaunchArgument("namespace", default_value="", description="Of nodes and topics."),
        DeclareLaunchArgument(
            "namespace_tf",
            default_value="false",
            description="Use the namespace's tf and tf_static, as Nav2 does.",
        ),
        DeclareLaunchArgument("rviz", default_value="false", description="Start RViz."),
        OpaqueFunction(function=_find_params_file),
    ]


def is_set(name: str, context: LaunchContext) -> bool:
    return IfCondition(LaunchConfiguration(name)).evaluate(context)


def tf_remappings(context: LaunchContext) -> list[tuple[str, str]]:
    return [("/tf", "tf"), ("/tf_static", "tf_static")] if is_set("namespace_tf", context) else []


def _find_params_file(context: LaunchContext) -> list[Any]:
    """launch_ros would only warn of a missing file, and start the node with its defaults."""
    path = Path(os.path.expanduser(context.launch_configurations["params_file"])).absolute()
    if not path.is_file():
        raise InputError(f"params_file {path} is no file; check the path")
    return [SetLaunchConfiguration("params_file", str(path))]


def slam_and_rviz(context: LaunchContext, parameters: Any) -> list[Any]:
    """The node with a parameter file or dictionary, and RViz. Either one's end ends the launch."""
    return [slam_node(context, parameters, "nfisam"), rviz_node(context)]


def slam_node(context: LaunchContext, parameters: Any, name: str) -> Any:
    mode = context.launch_configurations["mode"]
    return Node(
        package=PACKAGE,
        executable="nfisam_node",
        name=name,
        namespace=LaunchConfiguration("namespace"),
        parameters=[parameters, _clock() | ({"mode": mode} if mode else {})],
        remappings=tf_remappings(context),
        output="screen",
        on_exit=Shutdown(),
    )


def rviz_node(context: LaunchContext) -> Any:
    return Node(
        package="rviz2",
        executable="rviz2",
        namespace=LaunchConfiguration("namespace"),
        arguments=["-d", shared_file("config", "nfisam.rviz")],
        parameters=[_clock()],
        remappings=tf_remappings(context),
        condition=IfCondition(LaunchConfiguration("rviz")),
        on_exit=Shutdown(),
    )


def _clock() -> dict[str, Any]:
    return {"use_sim_time": ParameterValue(LaunchConfiguration("use_sim_time"), value_type=bool)}
