"""The launch files, under the real launch system."""

import re
import signal
import subprocess
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

import pytest
from ros_rig import LOOP, assert_mapped, new_namespace, rclpy, write_csv_log

from nfisam_ros.io.bags.export import export_bag
from nfisam_ros.node import optional
from nfisam_ros.node.playing.outcome import collect
from nfisam_ros.node.playing.player import Player
from nfisam_ros.node.playing.remote import Remote
from nfisam_ros.settings import Settings

if not (find_spec("launch_ros") and optional.Range):
    pytest.skip("needs launch_ros and a colcon build", allow_module_level=True)


@contextmanager
def launched(folder, name, **arguments):
    """Yields the process, and afterwards checks that every part of it ended well."""
    words = [f"{key}:={value}" for key, value in arguments.items()]
    command = ["ros2", "launch", "--noninteractive", "nfisam_ros", name, *words]
    with (folder / "launch.log").open("w") as log:
        process = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log)
    try:
        yield process
    finally:
        process.send_signal(signal.SIGINT)
        process.wait(30)
        output = (folder / "launch.log").read_text()
        print(output)
    assert process.returncode == 0
    assert "Traceback" not in output and "process has died" not in output


def run_to_the_end(folder, name, **arguments):
    """Returns the output and the trajectory error."""
    with launched(folder, name, namespace=new_namespace(), **arguments) as process:
        process.wait(500)
    output = (folder / "launch.log").read_text()
    assert output.count("messages sent, 0 lost") == 2
    return output, float(re.search(r"Trajectory error: (\S+) m", output)[1])


def test_slam_maps_a_live_robot_with_tf_in_its_namespace(tmp_path):
    if not rclpy.ok():
        rclpy.init()
    namespace = new_namespace()
    node = rclpy.create_node("robot", namespace=namespace)
    player, remote = Player(node, Settings()), Remote(node)
    with launched(tmp_path, "slam.launch.py", namespace=namespace, namespace_tf="true") as process:
        remote.wait(lambda: remote.parts or process.poll() is not None, "its diagnostics")
        assert process.poll() is None
        remote.connect(player.is_heard)
        player.play(LOOP.readings(), rate=20)
        assert not any(remote.missing(player.sent).values())
        assert_mapped(collect(remote).beacons)
        transforms = []
        node.create_subscription(optional.TFMessage, "tf", transforms.append, 10)
        (link,) = remote.wait(lambda: transforms, "TF")[0].transforms
        assert (link.header.frame_id, link.child_frame_id) == ("map", "odom")
        heard = dict(node.get_subscriber_names_and_types_by_node("nfisam", namespace))
        assert {name for name in heard if "/tf" in name} == {
            f"{namespace}/tf",
            f"{namespace}/tf_static",
        }
    node.destroy_node()


@pytest.mark.parametrize("name", ["slam", "replay", "plaza"])
def test_a_missing_parameter_file_stops_the_launch_with_one_line(tmp_path, name):
    command = ["ros2", "launch", "nfisam_ros", f"{name}.launch.py", "params_file:=absent.yaml"]
    command += ["bag:=plaza1"] if name == "replay" else []
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    (line,) = (line for line in (run.stdout + run.stderr).splitlines() if "[INFO]" not in line)
    assert f"params_file {tmp_path}/absent.yaml is no file; check the path" in line
    assert run.returncode == 1 and "process started" not in run.stdout


def test_replay_plays_a_bag_with_its_parameter_file(tmp_path):
    truth = write_csv_log(tmp_path / "log")
    export_bag(LOOP.readings(), tmp_path / "bag")
    params = tmp_path / "params.yaml"
    params.write_text(
        "/**:\n  ros__parameters:\n    range_topics: [/ranges]\n    ignored_beacons: [c]\n"
        "    range_sigma: 1\n    antennas: []\n"
    )
    output, error = run_to_the_end(
        tmp_path, "replay.launch.py", bag="bag", rate=10, truth=truth, params_file=params
    )
    assert re.search(r"Beacons resolved: \d of 2", output) and error < 0.3


def test_replay_hands_the_mode_to_the_node(tmp_path):
    truth = write_csv_log(tmp_path / "log")
    params = tmp_path / "params.yaml"
    params.write_text("/**:\n  ros__parameters:\n    surveyed_beacons: ['a 0 0']\n")
    command = ["ros2", "launch", "nfisam_ros", "replay.launch.py", f"bag:={truth.parent}"]
    command += [f"params_file:={params}", "mode:=paper", f"namespace:={new_namespace()}"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert "mode paper cannot find the start" in run.stdout + run.stderr


def test_the_site_runs_to_the_end_with_no_argument(tmp_path):
    output, error = run_to_the_end(tmp_path, "site.launch.py")
    assert "Beacons resolved: 6 of 6" in output and error < 0.2


def test_shares_start_a_node_each_on_the_first_ones_map(tmp_path):
    if not rclpy.ok():
        rclpy.init()
    namespace, params = new_namespace(), tmp_path / "params.yaml"
    saved = Path(__file__).parents[1] / "data" / "released_map_2.json"
    params.write_text(f"map_file: {saved}\ntags: [tag1, tag2]\n")
    node = rclpy.create_node("watcher", namespace=namespace)
    with launched(tmp_path, "shares.launch.py", namespace=namespace, params_file=params):
        for number in 1, 2:
            remote = Remote(node, f"nfisam_{number}")
            remote.wait(
                lambda own=remote: own.values("beacons").get("resolved", "0") != "0", "a map"
            )
            assert set(remote.tracks) == {f"{namespace}/tag{number}/nfisam"}
    node.destroy_node()


def test_plaza_runs_to_the_end_with_no_argument(tmp_path):
    output, error = run_to_the_end(tmp_path, "plaza.launch.py")
    assert "Beacons resolved: 4 of 4" in output and error < 0.5
    assert (tmp_path / "out/plaza/posterior.png").is_file()
