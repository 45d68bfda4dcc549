"""Where the common range messages keep their fields.

Fields are matched without regard to case or underscores, so one preset serves the ROS 1 and the
ROS 2 spelling of a driver's message.
"""

from typing import NamedTuple


class RangeFields(NamedTuple):
    """The fields of a range message. Each has a setting that overrides it."""

    type: str = ""
    list_field: str = ""
    field: str = ""
    id_field: str = ""
    variance_field: str = ""
    antenna_field: str = ""
    unit: str = "m"
    sigma_field: str = ""
    unknown_id: str = ""  # The id that means "the radio did not say".
    has_roles: bool = False  # Whether ids count separately for tags and anchors, as LinkTrack's.


def _linktrack(name: str, list_field: str, field: str = "", id_field: str = "") -> RangeFields:
    kind = f"nlink_parser/msg/Linktrack{name}"
    return RangeFields(kind, list_field, field, id_field, has_roles=True)


PRESETS = {
    "gtec": RangeFields(
        "gtec_msgs/msg/Ranging",
        field="range",
        id_field="anchor_id",
        antenna_field="tag_id",
        unit="mm",
    ),
    "gtec_pozyx": RangeFields(
        "gtec_msgs/msg/PozyxRanging",
        field="range",
        id_field="destination_id",
        antenna_field="origin_id",
        unit="mm",
    ),
    "marvelmind": RangeFields(
        "marvelmind_ros2_msgs/msg/BeaconDistance",
        field="distance_m",
        id_field="address_beacon",
        antenna_field="address_hedge",
    ),
    "linktrack_nodeframe2": _linktrack("Nodeframe2", "nodes", "dis", "id"),
    "linktrack_nodeframe3": _linktrack("Nodeframe3", "nodes", "dis", "id"),
    "linktrack_nodeframe5": _linktrack("Nodeframe5", "nodes", "dis", "id"),
    "linktrack_aoa_nodeframe0": _linktrack("AoaNodeframe0", "nodes", "dis", "id"),
    "linktrack_tagframe0": _linktrack("Tagframe0", "dis_arr"),
    "mrpt": RangeFields(
        "mrpt_msgs/msg/ObservationRangeBeacon",
        "sensed_data",
        "range",
        "id",
        sigma_field="sensor_std_range",
        unknown_id="-1",
    ),
}

STANDARD = (
    RangeFields("sensor_msgs/msg/Range", field="range", variance_field="variance"),
    RangeFields(
        "nfisam_ros/msg/Range", field="range", id_field="beacon", variance_field="variance"
    ),
    RangeFields("std_msgs/msg/Float64", field="data"),
    RangeFields("std_msgs/msg/Float32", field="data"),
)
