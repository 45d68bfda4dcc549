"""Settings that say where odometry and ranges come from."""

from dataclasses import dataclass

from nfisam_ros.settings.fields import setting
from nfisam_ros.settings.presets import PRESETS


@dataclass(frozen=True)
class InputSettings:
    """Input messages"""

    odom_topic: str = setting(
        "odom", "The topic of the odometry: nav_msgs/Odometry, a stamped pose or a twist."
    )
    odom_from_tf: bool = setting(False, "Take odometry from TF, and from no topic.")
    odom_frame: str = setting("odom", "The frame in which odometry is given.")
    base_frame: str = setting("base_link", "The robot's frame.")
    odom_child_frame: str = setting(
        "", "The frame whose motion the odometry gives. Empty takes the message's, else the base."
    )
    range_topics: tuple[str, ...] = setting(
        ("ranges",), "The topics of ranges. A name may hold `*`, `?` and `[...]`."
    )
    radios: tuple[str, ...] = setting(
        (), "The robot's own radios, as topics or messages name them. Others' ranges are left out."
    )
    ignored_beacons: tuple[str, ...] = setting((), "Ids to leave out, such as other robots.")
    range_preset: str = setting(
        "", "A driver's type and fields. Empty goes by the topic's type.", choices=("", *PRESETS)
    )
    range_type: str = setting("", "The type, as `package/msg/Name`. Empty takes the topic's.")
    range_definition: str = setting(
        "", "The type's .msg file, for a bag that holds no definitions."
    )
    range_list_field: str = setting("", "The field that lists the ranges, if a message has many.")
    range_field: str = setting("", "The field with the range. Dots reach into nested messages.")
    range_id_field: str = setting("", "The field with the beacon's id.")
    range_variance_field: str = setting("", "The field with the variance, in range_unit squared.")
    range_antenna_field: str = setting("", "The field that names the robot's antenna.")
    range_pattern: str = setting(
        "", "For ranges in text: a regular expression with the groups `range` and, if any, `id`."
    )
    range_id_from: str = setting(
        "auto",
        "What names the beacon. `auto`: the id field, else the topic if there are several, "
        "else frame_id.",
        choices=("auto", "message", "topic", "none"),
    )
    range_unit: str = setting(
        "auto",
        "The unit of ranges. `auto`: the preset's, else metres.",
        choices=("auto", "m", "cm", "mm"),
    )
    sensor_topics: tuple[str, ...] = setting(
        (),
        "Further sensors, each `name topic`. Names are `bearings`, `tdoa`, `fixes` or your own.",
    )
    sensor_fields: tuple[str, ...] = setting(
        (), "Where their columns are in a message, each `name column=field ...`."
    )
