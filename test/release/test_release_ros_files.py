"""The released message layouts and launch arguments, as the source files state them."""

import ast
import re
from pathlib import Path

import pytest

import nfisam_ros

ROOT = Path(nfisam_ros.__file__).parents[1]
# A field that is added changes the type's hash, and cuts off its subscribers. So these are exact.
LAYOUTS = {
    "msg/Beacon.msg": "string id; bool resolved; Mode[] modes; string advice",
    "msg/BeaconMap.msg": "std_msgs/Header header; Beacon[] beacons",
    "msg/Mode.msg": "float64 weight; geometry_msgs/Point position; float64[4] covariance",
    "msg/Range.msg": "std_msgs/Header header; string beacon; float64 range; float64 variance",
    "msg/Status.msg": """std_msgs/Header header; uint8 state; string error; uint32 beacons;
        uint32 resolved_beacons; uint64 odometry_received; uint64 ranges_received;
        uint64 ranges_used; uint64 ranges_dropped; uint32 queued; float64 lag_seconds;
        float64 update_seconds; uint32 flow_cliques; uint32 affine_cliques""",
    "msg/BeaconRange.msg": """std_msgs/Header header; string first; string second; float64 range;
        float64 variance""",
    "msg/SpatialBeacon.msg": """string id; bool resolved; bool level; SpatialMode[] modes;
        string advice""",
    "msg/SpatialBeaconMap.msg": "std_msgs/Header header; SpatialBeacon[] beacons",
    "msg/SpatialMode.msg": "float64 weight; geometry_msgs/Point position; float64[9] covariance",
    "srv/ForgetBeacon.srv": "string beacon; ---; bool success; string message",
}
ARGUMENTS = {"slam": "", "replay": "bag rate out truth", "plaza": "log rate out"}


def lines_of(name):
    lines = (line.partition("#")[0].split() for line in (ROOT / name).read_text().splitlines())
    return [" ".join(words) for words in lines if words]


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_layout(name):
    assert [line for line in lines_of(name) if "=" not in line] == re.split(r";\s+", LAYOUTS[name])
    assert Path(name).name in (ROOT / "CMakeLists.txt").read_text()


def test_the_states():
    states = ["STARTING", "WAITING", "LOCALIZING", "TRACKING", "FAILED"]
    assert {f"uint8 {state}={n}" for n, state in enumerate(states)} <= {*lines_of("msg/Status.msg")}


def calls(path):
    nodes = ast.walk(ast.parse((ROOT / path).read_text()))
    return [node for node in nodes if isinstance(node, ast.Call) and hasattr(node.func, "id")]


@pytest.mark.parametrize("name", ARGUMENTS)
def test_the_launch_arguments(name):
    """The launch system is not on PyPI. test_launch.py runs these files where it is installed."""
    own = calls(f"launch/{name}.launch.py")
    assert "common_arguments" in [call.func.id for call in own]
    declared = {
        getattr(call.args[0], "value", None)
        for call in own + calls("nfisam_ros/node/launching.py")
        if call.func.id == "DeclareLaunchArgument"
    }
    assert declared >= {
        *ARGUMENTS[name].split(),
        "params_file",
        "use_sim_time",
        "namespace",
        "namespace_tf",
        "mode",
        "rviz",
    }
