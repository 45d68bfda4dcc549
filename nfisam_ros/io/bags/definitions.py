"""Message definitions for bags that hold none, as those of ROS 2 Humble and before do."""

import os
import re
from collections.abc import Iterator
from functools import cache
from itertools import product
from pathlib import Path

from rosbags.interfaces import Nodetype
from rosbags.interfaces.typing import Typesdict
from rosbags.typesys import Stores, get_types_from_idl, get_types_from_msg, get_typestore

from nfisam_ros.errors import InputError
from nfisam_ros.io.messages.fields import plain
from nfisam_ros.io.text import MEBIBYTE, read_lines

_LINKTRACK_STATE = "uint32 local_time; uint32 system_time; float32 voltage"
_LINKTRACK = f"uint8 role; uint8 id; {_LINKTRACK_STATE}"
_LINKTRACK_SIGNAL = "float32 fp_rssi; float32 rx_rssi"
_LINKTRACK_PLACE = "float32[3] pos_3d; float32[3] eop_3d; float32[3] vel_3d"
_LINKTRACK_IMU = (
    "float32[3] angle_3d; float32[4] quaternion; float32[3] imu_gyro_3d; float32[3] imu_acc_3d"
)
_HEADER, _MODE = "std_msgs/Header header", "float64 weight; geometry_msgs/Point position"
_OWN = {  # As in msg/, which pip does not install.
    "Range": f"{_HEADER}; string beacon; float64 range; float64 variance",
    "BeaconRange": f"{_HEADER}; string first; string second; float64 range; float64 variance",
    "Mode": f"{_MODE}; float64[4] covariance",
    "Beacon": "string id; bool resolved; Mode[] modes; string advice",
    "BeaconMap": f"{_HEADER}; Beacon[] beacons",
    "SpatialMode": f"{_MODE}; float64[9] covariance",
    "SpatialBeacon": "string id; bool resolved; bool level; SpatialMode[] modes; string advice",
    "SpatialBeaconMap": f"{_HEADER}; SpatialBeacon[] beacons",
    "Status": f"{_HEADER}; uint8 state; string error; uint32 beacons; uint32 resolved_beacons; "
    "uint64 odometry_received; uint64 ranges_received; uint64 ranges_used; uint64 ranges_dropped; "
    "uint32 queued; float64 lag_seconds; float64 update_seconds; uint32 flow_cliques; "
    "uint32 affine_cliques",
}
# The fields on the wire, by the message's own name: ports of a driver rename its package.
_DRIVERS = {
    "ranging": "int16 anchor_id; int16 tag_id; int32 range; int32 seq; float64 rss; "
    "float64 error_estimation",
    "pozyxranging": "int32 origin_id; int16 origin_type; int32 destination_id; "
    "int16 destination_type; int32 range; int32 ts; int32 seq; float64 rx_power; float64 channel; "
    "float64 datarate; int32 prf; int32 preamble_length; float64 tx_gain; float64 angle",
    "beacondistance": "uint8 address_hedge; uint8 address_beacon; float64 distance_m",
    "linktracknode2": f"uint8 role; uint8 id; float32 dis; {_LINKTRACK_SIGNAL}",
    "linktracknode5": f"uint8 role; uint32 id; float32 dis; {_LINKTRACK_SIGNAL}",
    "linktrackaoanode0": f"uint8 role; uint8 id; float32 dis; float32 angle; {_LINKTRACK_SIGNAL}",
    "linktracknodeframe2": f"{_LINKTRACK}; {_LINKTRACK_PLACE}; {_LINKTRACK_IMU}; "
    "LinktrackNode2[] nodes",
    "linktracknodeframe3": f"{_LINKTRACK}; LinktrackNode2[] nodes",
    "linktracknodeframe5": f"uint8 role; uint32 id; {_LINKTRACK_STATE}; LinktrackNode5[] nodes",
    "linktrackaoanodeframe0": f"{_LINKTRACK}; LinktrackAoaNode0[] nodes",
    "linktracktagframe0": f"{_LINKTRACK}; {_LINKTRACK_PLACE}; float32[8] dis_arr; {_LINKTRACK_IMU}",
    "singlerangebeaconobservation": "float64 range; int32 id",
    "observationrangebeacon": "std_msgs/Header header; geometry_msgs/Pose sensor_pose_on_robot; "
    "float64 min_sensor_distance; float64 max_sensor_distance; float64 sensor_std_range; "
    "SingleRangeBeaconObservation[] sensed_data",
}


def parse(definition: str, name: str) -> Typesdict:
    """The types in a .msg text, or in the .msg or IDL texts that a bag joins."""
    if not re.search(r"^\s*module\s+\w+\s*\{", definition, re.MULTILINE):
        return get_types_from_msg(definition.strip() + "\n", name)
    types: Typesdict = {}
    for part in re.split(r"^=+\nIDL: .*\n", definition, flags=re.MULTILINE):
        types |= get_types_from_idl(part) if part.strip() else {}
    return types


def own_types() -> Typesdict:
    """The package's own messages."""
    texts = {f"nfisam_ros/msg/{name}": text.replace("; ", "\n") for name, text in _OWN.items()}
    return {name: parse(text, name)[name] for name, text in texts.items()}


def possible_types(name: str, own_file: str) -> Iterator[Typesdict]:
    """What the type may be, each time with all the types that it holds.

    The standard types come in two forms, because sensor_msgs/Range changed after Humble. Some
    ports of LinkTrack's driver put a header first. That form leads, since the bytes of a short
    frame_id can pass for the length of a list.
    """
    heads = ["std_msgs/Header header; "] if "/linktrack" in plain(name) else []
    for head, store in product([*heads, ""], (Stores.ROS2_JAZZY, Stores.ROS2_HUMBLE)):
        types: Typesdict = {}
        wanted = [name]
        while wanted:
            if (each := wanted.pop()) not in types:
                types |= _look_up(each, store, own_file, head if each == name else None)
                wanted += _parts(types, each)
        yield types


@cache
def _standard(store: Stores) -> Typesdict:
    return get_typestore(store).fielddefs


def _look_up(name: str, store: Stores, own_file: str, head: str | None) -> Typesdict:
    """`head` goes before a driver's fields. It is None for a type within another."""
    if name in _standard(store):
        return {name: _standard(store)[name]}
    package, short = name.partition("/")[0], name.rpartition("/")[2]
    if own_file and head is not None:
        return _from_file(Path(own_file), name)
    folders = [Path(own_file).parent] if own_file else []
    prefixes = filter(None, os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep))
    folders += [Path(prefix, "share", package, "msg") for prefix in prefixes]
    for folder in folders:
        if (folder / f"{short}.msg").is_file():
            return _from_file(folder / f"{short}.msg", name)
    fields = (_OWN.get(short) if package == "nfisam_ros" else None) or _DRIVERS.get(plain(short))
    if fields is None:
        raise InputError(
            f"the bag does not define {name}; add --set range_definition=PATH/{short}.msg"
        )
    return parse(((head or "") + fields).replace("; ", "\n"), name)


def _from_file(path: Path, name: str) -> Typesdict:
    text = "\n".join(read_lines(path, MEBIBYTE))
    try:
        return parse(text, name)
    except Exception:  # The parser's errors are of many kinds, and quote the whole text.
        raise InputError(f"{path}: is no message definition; give the type's .msg file") from None


def _parts(types: Typesdict, name: str) -> list[str]:
    parts = []
    for _, description in types[name][1]:
        if description[0] == Nodetype.ARRAY or description[0] == Nodetype.SEQUENCE:
            description = description[1][0]
        if description[0] == Nodetype.NAME:
            parts.append(description[1])
    return parts
