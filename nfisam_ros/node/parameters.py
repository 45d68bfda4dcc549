"""ROS parameters, declared from `Settings`."""

import sys
from collections.abc import Callable
from dataclasses import Field, fields, replace
from typing import Any

from rcl_interfaces.msg import FloatingPointRange, IntegerRange, ParameterDescriptor
from rclpy.node import Node
from rclpy.parameter import Parameter

from nfisam_ros.node.params_files import unused_files
from nfisam_ros.settings import Settings
from nfisam_ros.settings.load import describe_unknown, is_setting, make_settings

WRITABLE = ("map_file", "save_file")
OF_RCLPY = ("use_sim_time", "start_type_description_service", "qos_overrides.")
TYPES: dict[object, Parameter.Type] = {
    bool: Parameter.Type.BOOL,
    int: Parameter.Type.INTEGER,
    float: Parameter.Type.DOUBLE,
    str: Parameter.Type.STRING,
    tuple[float, ...]: Parameter.Type.DOUBLE_ARRAY,
    tuple[str, ...]: Parameter.Type.STRING_ARRAY,
}


def declare_settings(node: Node, warn: Callable[[str], None]) -> Settings:
    """Check the overrides of a node that has declared them automatically, then declare all.

    rclpy alone would refuse `1` for a double and pass over a misspelt name. An unknown name is
    only a warning, because a file's `/**` section may hold other nodes' parameters too.
    """
    given = {}
    for name, parameter in node.get_parameters_by_prefix("").items():
        if name.startswith(OF_RCLPY):
            continue
        node.undeclare_parameter(name)
        if is_setting(name):
            given[name] = parameter.value
        else:
            warn(describe_unknown(name))
    for path in unused_files(sys.argv, given):
        warn(f"{path}: has no section for {node.get_fully_qualified_name()}; name one /**")
    settings = make_settings(given)
    settings = replace(settings, localize_only=settings.localize_only or bool(settings.map_topic))
    for field in fields(Settings):
        _declare(node, field, getattr(settings, field.name))
    return settings


def _declare(node: Node, field: Field, value: Any) -> None:
    # In three steps, because a declaration with a value takes an empty list for one of bytes.
    kind = TYPES[field.type]
    node.declare_parameter(field.name, kind, ignore_override=True)
    node.set_parameters(
        [Parameter(field.name, kind, list(value) if type(value) is tuple else value)]
    )
    node.set_descriptor(field.name, _descriptor(field))


def _descriptor(field: Field) -> ParameterDescriptor:
    spec = field.metadata["spec"]
    descriptor = ParameterDescriptor(
        type=TYPES[field.type].value,
        description=f"{spec.description} [{spec.unit}]" if spec.unit else spec.description,
        additional_constraints=f"One of: {', '.join(spec.choices)}" if spec.choices else "",
        read_only=field.name not in WRITABLE,
    )
    if spec.low is not None and spec.high is not None:
        if field.type is int:
            descriptor.integer_range = [
                IntegerRange(from_value=int(spec.low), to_value=int(spec.high))
            ]
        elif field.type is float:
            descriptor.floating_point_range = [
                FloatingPointRange(from_value=float(spec.low), to_value=float(spec.high))
            ]
    return descriptor
