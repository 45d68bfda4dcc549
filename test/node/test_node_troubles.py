"""Wrong set-ups, overload, failure and sudden ends, each with a real node over DDS."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from threading import Timer

import pytest
from ros_rig import (
    BEACONS,
    LOOP,
    STRAIGHT,
    Rig,
    assert_mapped,
    assert_near,
    odometry_message,
    pose_of,
    write_csv_log,
)

# isort: split
from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.qos import qos_profile_sensor_data
from sensor_msgs.msg import PointCloud2, Range
from std_msgs.msg import Float64, Header
from visualization_msgs.msg import MarkerArray

from nfisam_ros.frontend.readings import OdometryReading, RangeReading
from nfisam_ros.io.maps.saved_map import read_map
from nfisam_ros.io.messages.readings import stamp_of
from nfisam_ros.node.outputs.messages import MESSAGES
from nfisam_ros.node.playing.player import Player, paced
from nfisam_ros.settings import Settings

READINGS = list(LOOP.readings())
TROUBLED = [str(Path(__file__).with_name("troubled_node.py"))]
SLOW_LOADING = """
import os, sys, time
from nfisam_ros.node.main import main

def linger(event, arguments):
    if event == "open" and str(arguments[0]).endswith(".nbi"):
        sys.stderr.write("a kernel is half loaded\\n")
        while not os.path.exists("go_on"):
            time.sleep(0.02)

sys.addaudithook(linger)
main()
"""


@pytest.fixture(scope="module")
def troubled(tmp_path_factory):
    folder = tmp_path_factory.mktemp("troubled")
    with Rig(folder, TROUBLED, queue_size=400, publish_rate=5, sample_rate=0.01) as rig:
        yield rig.with_player()


def hang(rig, reading):
    """Returns once the worker is stuck on this reading, so that all later ones queue."""
    before = rig.log.count("hanging")
    (rig.folder / "hang").touch()
    rig.play([reading])
    rig.wait(lambda: rig.log.count("hanging") > before, "the worker to hang")


def test_the_pose_follows_odometry_while_the_solver_loads(tmp_path):
    with Rig(tmp_path, ["-c", SLOW_LOADING], initial_pose=[5.0, 2.0, 1.5708]) as rig:
        odometry = rig.publisher(Odometry, "odom")
        poses = rig.listen("nfisam/odometry", Odometry)
        rig.wait_for_log("a kernel is half loaded")
        for step in range(41):  # Longer than the front end waits for ranges.
            rig.send("odometry", odometry, odometry_message(1 + step / 10, (step / 10, 0, 0)))
        rig.wait(lambda: poses and stamp_of(poses[-1]) > 4.99, "the last pose")
        rig.wait_for_state("starting")
        assert pose_of(poses[-1]) == pytest.approx([5, 6, 1.5708], abs=1e-3)
        assert poses[-1].twist.twist.linear.x == pytest.approx(1)
        (tmp_path / "go_on").touch()
        rig.wait_for_state("localizing")
        rig.send("odometry", odometry, odometry_message(5.1, (4.1, 0, 0)))
        rig.wait(lambda: stamp_of(poses[-1]) > 5.09, "the solver's pose")
        assert pose_of(poses[-1]) == pytest.approx([5, 6.1, 1.5708], abs=1e-3)
        rig.settle()
        assert "Traceback" not in rig.log


def test_samples_are_drawn_only_for_a_subscriber_and_at_a_bounded_rate(troubled):
    rig = troubled.start_afresh()
    rig.play(READINGS[:300], rate=15)
    rig.finish()
    assert "drawing samples" not in rig.log
    clouds = rig.listen("nfisam/beacon_cloud", PointCloud2)
    rig.wait(lambda: clouds, "a cloud")
    rig.play(READINGS[300:])
    rig.settle()
    assert rig.log.count("drawing samples") == len(clouds) == 1


def test_batches_merge_behind_a_slow_worker_and_the_pose_goes_on(troubled):
    rig = troubled.start_afresh()
    rig.play(READINGS[:350])
    rig.finish()
    poses = rig.listen("nfisam/pose", PoseWithCovarianceStamped)
    hang(rig, READINGS[350])
    rig.play(READINGS[351:])
    sent = [each for each in READINGS[350:] if isinstance(each, OdometryReading)]
    rig.wait(lambda: poses and stamp_of(poses[-1]) > sent[-1].stamp - 0.01, "the last pose")
    assert_near(pose_of(poses[-1]), LOOP.poses(sent[-1].stamp), 1.0)
    rig.wait_for_value("solver", "queued", lambda count: count == len(READINGS[351:]) > 300)
    rig.wait_for_value("solver", "lag (s)", lambda seconds: seconds > 0.5)
    (rig.folder / "hang").unlink()
    assert_mapped(rig.outcome().beacons)
    assert (
        int(rig.values("odometry")["used"]) + int(rig.values("ranges")["used"]) >= len(READINGS) - 1
    )


def test_a_node_that_is_slow_to_finish_is_waited_for(troubled, monkeypatch):
    rig = troubled.start_afresh()
    rig.play(READINGS[:20])
    rig.finish()
    hang(rig, READINGS[20])
    monkeypatch.setattr(rig, "_timeout", 8)
    Timer(10, (rig.folder / "hang").unlink).start()
    assert rig.call("finish").success and not (rig.folder / "hang").exists()


def test_overload_thins_the_queue_says_so_and_keeps_the_map(troubled):
    rig = troubled.start_afresh()
    hang(rig, READINGS[0])
    rig.play(READINGS[1:])
    rig.wait_for_log("overload: queue_size was reached")
    rig.settle()
    assert 200 <= int(rig.values("solver")["queued"]) <= 400
    (rig.folder / "hang").unlink()
    assert_mapped(rig.outcome().beacons)
    counts = rig.values("ranges")
    assert int(counts["dropped: overload"]) > 100
    assert int(counts["received"]) == sum(isinstance(each, RangeReading) for each in READINGS)


def test_a_failed_fit_keeps_the_map_and_the_pose_and_is_tried_again(troubled):
    rig = troubled.start_afresh()
    rig.play(READINGS[:300])
    rig.finish()
    poses = rig.listen("nfisam/pose", PoseWithCovarianceStamped)
    (rig.folder / "fail_to_show").touch()
    rig.play(READINGS[300:340])
    rig.wait_for_log("showing the map failed (FloatingPointError: on purpose)")
    rig.play(READINGS[340:])
    last = max(each.stamp for each in READINGS if isinstance(each, OdometryReading))
    rig.wait(
        lambda: poses and stamp_of(poses[-1]) == pytest.approx(last, abs=1e-3), "the last pose"
    )
    rig.wait_for_tracking()
    (rig.folder / "fail_to_show").unlink()
    assert_mapped(rig.outcome().beacons)


def test_the_node_trains_a_flow_on_every_clique_in_paper_mode(tmp_path):
    with Rig(tmp_path, mode="paper", range_sigma=0.1, flow_period=0.0) as rig:
        rig.with_player().play(READINGS[:60])
        assert set(rig.outcome().beacons) == set(BEACONS)
        counts = rig.values("solver")
        assert int(counts["flow cliques"]) > 0 == int(counts["affine cliques"])


def test_a_failed_solver_says_so_withdraws_the_map_and_can_be_reset(troubled):
    rig = troubled.start_afresh()
    rig.play(READINGS[:300])
    rig.finish()
    markers = rig.listen("nfisam/markers", MarkerArray)
    rig.wait(lambda: markers, "the markers")
    (rig.folder / "fail").touch()
    rig.play(READINGS[300:310])
    rig.wait_for_state("failed")
    (rig.folder / "fail").unlink()
    assert rig.parts["solver"].level == DiagnosticStatus.ERROR
    assert "FloatingPointError: on purpose" in rig.parts["solver"].message
    assert len(markers[0].markers) > 1
    rig.wait(lambda: len(markers[-1].markers) == 1, "the markers to be withdrawn")
    poses, before = rig.listen("nfisam/pose", PoseWithCovarianceStamped), len(markers)
    rig.play(READINGS[310:500])
    rig.settle()
    assert "call reset" in rig.call("finish").message
    assert poses == [] and len(markers) == before
    rig.succeed("reset")
    rig.play(READINGS)
    rig.wait_for_tracking()


def test_two_nodes_in_two_namespaces_keep_their_own_maps(troubled, tmp_path):
    elsewhere = {"a": (-3.0, -3.0), "y": (8.0, -2.0), "z": (4.0, 8.0)}
    theirs = list(replace(LOOP, beacons=elsewhere).readings())
    with Rig(tmp_path, remap=["ranges:=uwb"]) as other:
        other.with_player()
        first = troubled.start_afresh()
        for start in range(0, len(READINGS), 50):
            first.player.play(READINGS[start : start + 50], rate=30)
            other.player.play(theirs[start : start + 50], rate=30)
        assert_mapped(other.outcome().beacons, elsewhere)
        other.succeed("reset")
        assert_mapped(first.outcome().beacons)


def test_a_periodic_save_survives_a_kill_and_the_next_run_starts_from_it(tmp_path):
    path = tmp_path / "map.json"
    files = {"map_file": str(path), "save_file": str(path)}
    with Rig(tmp_path, save_period=0.05, **files) as rig:
        rig.with_player().play(READINGS)
        rig.wait(
            lambda: path.exists() and sum(b.resolved for b in read_map(path).beacons.values()) == 3,
            "a saved map",
        )
    assert set(read_map(path).beacons) == set(BEACONS)
    before = path.read_bytes()
    with Rig(tmp_path, localize_only=True, **files) as rig:
        rig.with_player().play(READINGS[250:])
        outcome = rig.outcome()
        assert_near(outcome.poses[-1], LOOP.poses(outcome.stamps[-1]), 0.6)
        assert rig.interrupt() == 0
    assert path.read_bytes() == before


def test_ctrl_c_during_training_exits_cleanly(tmp_path):
    many = {str(number): (number - 10.0, 5.0 + number % 3) for number in range(20)}
    drive = replace(STRAIGHT, beacons=many, range_rate=60)
    with Rig(tmp_path, samples=100_000) as rig:
        rig.with_player().listen("nfisam/beacon_cloud", PointCloud2)
        rig.play(drive.readings(), rate=8)
        assert rig.interrupt() == 0
        assert "Traceback" not in rig.log and "terminate" not in rig.log


def test_silence_a_missing_clock_and_a_misspelt_parameter_are_named(tmp_path):
    (tmp_path / "other.yaml").write_text("nfisam_node: {ros__parameters: {odom_topic: wheels}}")
    program = "-m", "nfisam_ros.node", "--ros-args", "--params-file", "other.yaml"
    with Rig(tmp_path, program, use_sim_time=True, input_timeout=1, range_sgima=0.1) as rig:
        space = rig.node.get_namespace()
        rig.wait_for_log("use_sim_time is true but no /clock")
        assert "'range_sgima'; the nearest is 'range_sigma'" in rig.log
        rig.wait_for_log(f"no odometry on {space}/odom")
        rig.wait_for_log(f"no range on {space}/ranges")
        assert f"{space}/nfisam/odometry" not in rig.log  # Its own output is no input.
        assert rig.log.count("has no section") == rig.log.count("other.yaml: has no section") == 1
        rig.node.create_publisher(Odometry, "wheels", 1)
        rig.node.create_publisher(Range, "radio", 1)
        rig.wait_for_log(f"{space}/wheels (nav_msgs/msg/Odometry)")
        rig.wait_for_trouble("odometry", f"{space}/wheels (nav_msgs/msg/Odometry)")
        rig.wait_for_trouble("ranges", f"{space}/radio (sensor_msgs/msg/Range)")
        assert rig.parts["ranges"].level == DiagnosticStatus.WARN


def test_a_topic_for_each_beacon_from_best_effort_publishers_in_millimetres(tmp_path):
    with Rig(tmp_path, range_topics=["uwb/*/mm"], range_unit="mm", input_timeout=1) as rig:
        topics = {
            name: rig.publisher(Float64, f"uwb/{name}/mm", qos_profile_sensor_data)
            for name in BEACONS
        }
        rig.player = Player(rig.node, Settings(), clock=True)
        rig.wait_until_ready()
        rig.publisher(Odometry, "odom")  # Once this has matched, so has the player's.
        rig.wait_for_log("/clock is published but use_sim_time is false")
        for reading in paced(READINGS, rate=10):
            if isinstance(reading, RangeReading):
                rig.send("ranges", topics[reading.beacon], Float64(data=1000 * reading.metres))
            else:
                rig.player.send(reading)
        assert_mapped(rig.outcome().beacons, metres=0.8)


def test_ranges_that_are_never_used_are_warned_of(tmp_path):
    with Rig(tmp_path, range_type="sensor_msgs/Range", input_timeout=1) as rig:
        ranges = rig.publisher(Range, "ranges")
        rig.wait_until_ready()
        header = Header(stamp=MESSAGES.time(1000.0), frame_id="a")
        in_millimetres = Range(header=header, range=8000.0)
        beyond_its_limit = Range(header=header, range=8.0, min_range=0.1, max_range=5.0)
        ranges.publish(beyond_its_limit)
        timer = rig.node.create_timer(0.1, lambda: ranges.publish(in_millimetres))
        rig.wait_for_log(f"no range on {rig.node.get_namespace()}/ranges has been used")
        assert "has been used" in rig.wait_for_trouble("ranges", "1 outside limits")
        rig.wait_for_log("set range_unit")
        timer.cancel()


@pytest.mark.parametrize(
    ("parameters", "cause"),
    [
        ({"map_file": "damaged.json"}, "damaged.json"),
        ({"save_file": "damaged.json"}, "left untouched"),
        ({"save_file": "damaged.json/map.json"}, "cannot write into"),
        ({"map_file": "typo.json", "save_file": "typo.json", "localize_only": True}, "typo.json"),
        ({"tf_rate": 0}, "tf_rate must be from 1 to 200"),
        ({"range_type": "absent_msgs/Range"}, "absent_msgs/msg/Range is not installed"),
        ({"odom_topic": "my odom"}, "'my odom' is no topic name"),
    ],
)
def test_a_start_that_cannot_work_ends_with_one_line(tmp_path, parameters, cause):
    (tmp_path / "damaged.json").write_text('{"beacons": ')
    with Rig(tmp_path, publish_tf=False, **parameters) as rig:
        assert rig.process.wait(60) == 2
        assert "Traceback" not in rig.log and cause in rig.log.splitlines()[-1]
    assert (tmp_path / "damaged.json").read_text() == '{"beacons": '


def test_the_demo_plays_a_log_and_ends_by_itself(tmp_path):
    write_csv_log(tmp_path / "log")
    command = [sys.executable, "-m", "nfisam_ros.node.demo", "log", "--rate", "30"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=240)
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("messages sent, 0 lost") == 2
    assert "Beacons resolved: 3 of 3" in run.stdout and "without TF" not in run.stderr
    assert (tmp_path / "out/demo/posterior.png").read_bytes().startswith(b"\x89PNG")
