"""The released parameters, topics, services and player, as another process sees them."""

import json
import os
import signal
import subprocess
import sys
import time
from importlib.util import find_spec

import pytest
from release_tools import BEACONS, PARAMETERS, RESOLVED, SAVED_MAP, write_log

rclpy = pytest.importorskip("rclpy")

from diagnostic_msgs.msg import DiagnosticArray  # noqa: E402
from geometry_msgs.msg import PoseWithCovarianceStamped  # noqa: E402
from nav_msgs.msg import Path  # noqa: E402
from rcl_interfaces.srv import DescribeParameters, SetParameters  # noqa: E402
from rclpy.executors import SingleThreadedExecutor  # noqa: E402
from rclpy.parameter import Parameter  # noqa: E402
from sensor_msgs.msg import PointCloud2  # noqa: E402
from std_srvs.srv import Trigger  # noqa: E402
from visualization_msgs.msg import MarkerArray  # noqa: E402

NAMESPACE = f"/release_{os.getpid()}"
ROS = ["--ros-args", "-r", f"__ns:={NAMESPACE}"]
for topic in "clock", "tf", "tf_static", "diagnostics":
    ROS += ["-r", f"/{topic}:={NAMESPACE}/{topic}"]
TYPES = {
    bool: Parameter.Type.BOOL,
    int: Parameter.Type.INTEGER,
    float: Parameter.Type.DOUBLE,
    str: Parameter.Type.STRING,
    list[float]: Parameter.Type.DOUBLE_ARRAY,
    list[str]: Parameter.Type.STRING_ARRAY,
}
ENDPOINTS = {
    "subscriber": {
        "odom": "nav_msgs/msg/Odometry",
        "ranges": "sensor_msgs/msg/Range",
        "initialpose": "geometry_msgs/msg/PoseWithCovarianceStamped",
        "nfisam/forget_beacon": "std_msgs/msg/String",
        "beacon_ranges": "nfisam_ros/msg/BeaconRange",
        "tf_static": "tf2_msgs/msg/TFMessage",
    },
    "publisher": {
        "nfisam/pose": "geometry_msgs/msg/PoseWithCovarianceStamped",
        "nfisam/odometry": "nav_msgs/msg/Odometry",
        "nfisam/spatial_beacon_map": "nfisam_ros/msg/SpatialBeaconMap",
        "nfisam/path": "nav_msgs/msg/Path",
        "nfisam/markers": "visualization_msgs/msg/MarkerArray",
        "nfisam/beacon_cloud": "sensor_msgs/msg/PointCloud2",
        "nfisam/pose_cloud": "sensor_msgs/msg/PointCloud2",
        "nfisam/beacon_map": "nfisam_ros/msg/BeaconMap",
        "nfisam/status": "nfisam_ros/msg/Status",
        "diagnostics": "diagnostic_msgs/msg/DiagnosticArray",
        "tf": "tf2_msgs/msg/TFMessage",
    },
    "service": {
        "nfisam/reset": "std_srvs/srv/Trigger",
        "nfisam/save_map": "std_srvs/srv/Trigger",
        "nfisam/load_map": "std_srvs/srv/Trigger",
        "nfisam/finish": "std_srvs/srv/Trigger",
        "nfisam/forget_beacon": "nfisam_ros/srv/ForgetBeacon",
    },
}


class Watcher:
    """A plain rclpy node beside the real one."""

    def __init__(self, process, context):
        self.process = process
        self.node = rclpy.create_node("watcher", namespace=NAMESPACE, context=context)
        self._executor = SingleThreadedExecutor(context=context)
        self._executor.add_node(self.node)

    def wait(self, condition):
        deadline = time.monotonic() + 240  # A first run compiles the kernels.
        while not condition():
            assert self.process.poll() is None and time.monotonic() < deadline
            self._executor.spin_once(timeout_sec=0.02)

    def listen(self, topic, kind):
        heard = []
        self.node.create_subscription(kind, topic, heard.append, 10)
        return heard

    def call(self, service, kind=Trigger, **request):
        client = self.node.create_client(kind, f"nfisam/{service}")
        self.wait(client.service_is_ready)
        answer = client.call_async(kind.Request(**request))
        self.wait(answer.done)
        return answer.result()

    def set(self, name, path):
        parameters = [Parameter(name, value=str(path)).to_parameter_msg()]
        assert (
            self.call("set_parameters", SetParameters, parameters=parameters).results[0].successful
        )


@pytest.fixture(scope="module")
def watcher():
    command = [sys.executable, "-m", "nfisam_ros.node", *ROS, "-p", f"map_file:={SAVED_MAP}"]
    command += ["-p", "publish_rate:=10", "-p", "sample_rate:=10"]
    context = rclpy.Context()
    rclpy.init(context=context)
    # Not from the project's folder, whose package would come before the one on PYTHONPATH.
    with subprocess.Popen(command, cwd=SAVED_MAP.parent) as process:
        try:
            yield Watcher(process, context)
            process.send_signal(signal.SIGINT)
            assert process.wait(30) == 0
        finally:
            process.kill()
            rclpy.shutdown(context=context)


def is_built(kind):
    package, folder, _ = kind.split("/")
    return find_spec(package) and find_spec(f"{package}.{folder}")


def test_the_parameters(watcher):
    types = {
        name: TYPES[kind].value for kind, names in PARAMETERS.items() for name in names.split()
    }
    found = watcher.call("describe_parameters", DescribeParameters, names=list(types)).descriptors
    assert {descriptor.name: descriptor.type for descriptor in found} == types


def test_the_player_and_the_topics(watcher, tmp_path):
    true = write_log(tmp_path / "log", RESOLVED)
    (tmp_path / "params.yaml").write_text("range_unit: m\n")
    poses = watcher.listen("nfisam/pose", PoseWithCovarianceStamped)
    reports = watcher.listen("diagnostics", DiagnosticArray)
    flags = "log --rate 10 --clock --params params.yaml --node nfisam --out out --truth log"
    command = [sys.executable, "-m", "nfisam_ros.node.play", *flags.split(), *ROS]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as player:
        try:
            watcher.wait(lambda: player.poll() is not None)
        finally:
            player.kill()
        assert player.returncode == 0 and "Trajectory error: 0." in player.stdout.read()
    assert (tmp_path / "out" / "posterior.png").is_file()

    kinds = {"path": Path, "markers": MarkerArray}
    kinds |= {"beacon_cloud": PointCloud2, "pose_cloud": PointCloud2}
    heard = [watcher.listen(f"nfisam/{topic}", kind) for topic, kind in kinds.items()]
    watcher.wait(lambda: all(heard))
    path, markers, *clouds = (messages[-1] for messages in heard)
    end = path.poses[-1].pose.position
    assert (end.x, end.y) == pytest.approx(true[-1], abs=0.3)
    assert {message.header.frame_id for message in (poses[-1], path, *clouds)} == {"map"}
    assert {marker.ns for marker in markers.markers} >= {"names", "modes", "ranges"}
    for cloud in clouds:
        assert cloud.width and {field.name for field in cloud.fields} >= {"x", "y", "z", "rgb"}
    parts = "solver", "odometry", "ranges", "beacons", "calibration", "warnings"
    names = {status.name for report in reports for status in report.status}
    assert names >= {f"{NAMESPACE[1:]}/nfisam: {part}" for part in parts}


@pytest.mark.parametrize("role", ENDPOINTS)
def test_the_names_and_types(watcher, role):
    """Those of the package's own types, and TF, exist only after a colcon build."""
    kinds = ENDPOINTS[role]
    if "ranges" in kinds and is_built("nfisam_ros/msg/Range"):  # The player has sent that type.
        kinds = kinds | {"ranges": "nfisam_ros/msg/Range"}
    wanted = {(f"{NAMESPACE}/{name}", kind) for name, kind in kinds.items() if is_built(kind)}
    watcher.call("finish")
    found = getattr(watcher.node, f"get_{role}_names_and_types_by_node")("nfisam", NAMESPACE)
    assert wanted <= {(name, kind) for name, kinds in found for kind in kinds}


def test_the_services(watcher, tmp_path):
    watcher.set("save_file", tmp_path / "map.json")
    assert watcher.call("reset").success and not watcher.call("save_map").success
    watcher.set("map_file", SAVED_MAP)
    assert all(watcher.call(service).success for service in ("load_map", "finish", "save_map"))
    assert set(json.loads((tmp_path / "map.json").read_text())["beacons"]) == set(BEACONS)
