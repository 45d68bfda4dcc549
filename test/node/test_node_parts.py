"""The parts of the node that need no ROS."""

import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation

from nfisam_ros import __version__
from nfisam_ros.core.geometry import between, compose
from nfisam_ros.errors import InputError
from nfisam_ros.frontend.readings import OdometryReading, RangeReading
from nfisam_ros.frontend.robot.mapper import Mapper
from nfisam_ros.frontend.snapshot import Drift, PoseEstimate
from nfisam_ros.io.params import read_params
from nfisam_ros.node.params_files import tolerant_copies
from nfisam_ros.node.solving.inbox import MAX_COMMANDS, Command, Inbox
from nfisam_ros.publishing.alignment import Alignment
from nfisam_ros.publishing.dead_reckoning import DeadReckoning
from nfisam_ros.publishing.follower import Follower
from nfisam_ros.publishing.speedometer import Speedometer
from nfisam_ros.settings import Settings
from nfisam_ros.settings.load import make_settings

ROOT = Path(__file__).parents[2]
MAP_TO_ODOM = np.array([5.0, -2.0, 0.7])


def estimate_at(stamp, odometry, map_to_odom=MAP_TO_ODOM):
    pose = compose(map_to_odom, np.array(odometry, float))
    return PoseEstimate(stamp, pose, np.diag([0.01, 0.02, 0.0009]), map_to_odom, True)


def driven(seconds=10):
    follower = Follower(1.0)
    for step in range(10 * seconds + 1):
        assert follower.follow(OdometryReading(100 + step / 10, step / 10, 0.0, 0.0))
    return follower


SURVEYS = {"plane": ["a 0 0", "b 9 0"], "space": ["a 0 0 1 0.1", "b 9 0 2 0.1"]}


def reckoned(given, readings):
    """The pose at the last reading: by odometry alone, and by the solver."""
    settings = make_settings(given)
    mapper, follower = Mapper(settings), Follower(1.0)
    reckoning = DeadReckoning(settings, mapper.saved_map())
    for reading in readings:
        mapper.add(reading)
        follower.follow(reading)
        reckoning.follow(reading)
    mapper.finish()
    return [follower.locate(reading, each) for each in (reckoning.estimate(), mapper.pose())]


@pytest.mark.parametrize(
    ("given", "climb"),
    [
        ({}, 0.0),
        ({}, 0.02),
        ({"dimensions": "3d"}, 0.0),
        ({"initial_pose": [1.0, 2.0, 3.0]}, 0.0),
        ({"initial_pose": [1.0, 2.0, 3.0, 4.0]}, 0.02),
        ({"initial_pose": [1.0, 2.0, 3.0], "surveyed_beacons": SURVEYS["plane"]}, 0.0),
        ({"initial_pose": [1.0, 2.0, 3.0], "surveyed_beacons": SURVEYS["space"]}, 0.02),
    ],
)
def test_the_solver_takes_over_from_dead_reckoning_with_no_jump(given, climb):
    readings = [OdometryReading(9 + n / 10, 7, n / 10, 1.57, z=5 + climb * n) for n in range(200)]
    (pose, covariance), (solved, doubt) = reckoned(given, readings)
    assert pose == pytest.approx(solved, abs=1e-3)
    ratios = np.sqrt(covariance.diagonal() / doubt.diagonal())
    assert ratios.min() > 0.8 and max(ratios[0], *ratios[2:]) < 3


def test_the_covariance_grows_with_the_way_while_the_solver_lags():
    follower, drift = Follower(1.0), Drift(position=0.02, heading=0.01)
    estimate = PoseEstimate(100.0, np.zeros(3), 1e-8 * np.eye(3), np.zeros(3), True, drift=drift)
    for step in range(181):
        follower.follow(reading := OdometryReading(100 + step / 10, step / 10, 0.0, 0.0))
    variances = follower.locate(reading, estimate)[1].diagonal()
    assert variances[1:] == pytest.approx(
        [0.02**2 * 18 + 0.01**2 * 18**3 / 3, 0.01**2 * 18], rel=0.01
    )


def test_a_correction_enters_at_its_rate_and_counts_as_doubt_meanwhile():
    follower, places = Follower(1.0, correction_rate=0.5), []
    for step in range(31):
        shift = np.array([0.0, 1.0 * (step > 0), 0.0])
        follower.follow(reading := OdometryReading(100 + step / 10, 3.0, 0.0, 0.0))
        estimate = PoseEstimate(100.0, shift + np.array([3, 0, 0]), 1e-8 * np.eye(3), shift, True)
        pose, covariance = follower.locate(reading, estimate)
        assert covariance[1, 1] == pytest.approx((shift[1] - pose[1]) ** 2, abs=1e-6)
        places.append(pose[1])
    assert places == pytest.approx(np.minimum(np.arange(31) / 20, 1))


def test_dead_reckoning_claims_no_pose_among_beacons_with_no_start():
    readings = [OdometryReading(9 + n / 10, n / 10, 0, 0) for n in range(20)]
    assert reckoned({"surveyed_beacons": SURVEYS["plane"]}, readings)[0] is None


@pytest.mark.parametrize("seed", range(5))
def test_the_twist_is_that_of_a_steady_screw(seed):
    rng, speedometer = np.random.default_rng(seed), Speedometer()
    start, spin, speed = Rotation.random(random_state=seed), rng.normal(size=3), rng.normal(size=3)
    turns = start * Rotation.from_rotvec(np.outer([0, 0.05, 0.1], spin))
    way = turns[1].apply(speed) * 0.1
    for stamp, place, turn in (1.0, 0 * way, turns[0]), (1.1, way, turns[2]):
        yaw, pitch, roll = turn.as_euler("ZYX")
        speedometer.follow(
            OdometryReading(stamp, *place[:2], yaw, None, None, place[2], roll, pitch)
        )
    assert speedometer.twist() == pytest.approx([*speed, *spin])


def test_a_full_inbox_loses_every_second_reading_of_each_source():
    inbox = Inbox(30)
    for step in range(10):
        inbox.put(OdometryReading(step, 0, 0, 0))
        inbox.put(RangeReading(step, "a", 1))
        inbox.put(RangeReading(step, "b", 1))
    inbox.ask(str)
    inbox.put(RangeReading(10, "a", 1))
    items, dropped = inbox.take()
    assert [each.stamp for each in items[:15]] == [s for s in (1, 3, 5, 7, 9) for _ in range(3)]
    assert isinstance(items[15], Command) and items[16].stamp == 10
    assert dropped == {("", "odometry", "overload"): 5, ("", "ranges", "overload"): 10}


def test_floods_of_new_ids_and_of_requests_stay_bounded():
    inbox = Inbox(100)
    for number in range(5000):
        inbox.put(RangeReading(number, str(number), 1))
        assert len(inbox) <= 100
    items, dropped = inbox.take()
    assert len(items) + dropped["", "ranges", "overload"] == 5000
    answers = [inbox.ask(str) for _ in range(MAX_COMMANDS + 1)]
    assert not answers[-2].done() and isinstance(answers[-1].exception(0), InputError)


def test_the_covariance_is_carried_as_samples_would_be():
    estimate, now = estimate_at(105, (5, 0, 0)), OdometryReading(110, 10.0, 0.0, 0.0)
    pose, covariance = driven().locate(now, estimate)
    keyframes = np.random.default_rng(0).multivariate_normal(
        estimate.pose, estimate.covariance, 100_000
    )
    samples = compose(keyframes, np.array([5.0, 0.0, 0.0]))
    assert pose == pytest.approx(samples.mean(0), abs=0.005)
    assert covariance == pytest.approx(np.cov(samples.T), abs=5e-4)


def test_a_restart_is_bridged_until_the_solver_has_seen_it():
    follower, old = driven(), estimate_at(109, (9, 0, 0))
    assert not follower.follow(OdometryReading(110.1, 0.0, 0.0, 0.0))
    after = OdometryReading(110.2, 0.1, 0.0, 0.0)
    assert follower.follow(after)
    pose, _ = follower.locate(after, old)
    assert between(MAP_TO_ODOM, pose) == pytest.approx([10.1, 0, 0])
    found = estimate_at(110.1, (0, 0, 0), map_to_odom=np.array([1.0, 2.0, 0.0]))
    assert follower.locate(after, found)[0] == pytest.approx([1.1, 2, 0])


@pytest.mark.parametrize(("x", "expected"), [(10.2, (10.1, 0, 0)), (15.0, (15, 0.1, np.pi / 2))])
def test_an_ambiguous_pose_after_a_restart_is_followed_only_if_it_lies_elsewhere(x, expected):
    follower, after = driven(), OdometryReading(110.2, 0.1, 0.0, 0.0)
    follower.map_to_odom(estimate_at(109, (9, 0, 0), map_to_odom=np.zeros(3)))
    follower.follow(OdometryReading(110.1, 0.0, 0.0, 0.0))
    follower.follow(after)
    turned = estimate_at(110.1, (0, 0, 0), np.array([x, 0, np.pi / 2]))._replace(localized=False)
    assert follower.locate(after, turned)[0] == pytest.approx(expected)


@pytest.mark.parametrize("wrong", [(500.0, 0.0, 0.0), (10.1, 0.0, np.nan), (np.inf, 0.0, 0.0)])
def test_one_wrong_pose_is_not_followed_and_leaves_no_trace(wrong):
    follower = driven()
    assert not follower.follow(OdometryReading(110.1, *wrong))
    assert follower.follow(OdometryReading(110.2, 10.2, 0.0, 0.0))
    assert follower.map_to_odom(estimate_at(109, (9, 0, 0))) == pytest.approx(MAP_TO_ODOM)


def test_an_estimate_from_before_a_bag_looped_is_not_used():
    follower = driven()
    follower.follow(OdometryReading(100.0, 0.0, 0.0, 0.0))
    assert follower.map_to_odom(estimate_at(109, (9, 0, 0))) is None
    assert follower.map_to_odom(estimate_at(100, (0, 0, 0))) is not None


def at(stamp, pose, received=None):
    return OdometryReading(stamp, *pose, received)


def circling(time):
    return np.array([5 * np.sin(time / 5), 5 - 5 * np.cos(time / 5), time / 5])


@pytest.mark.parametrize("ahead", [-0.83, 0.0, 0.27])
def test_tf_and_the_topic_are_compared_at_one_time(ahead):
    alignment = Alignment()
    assert alignment.offset().tolist() == [0, 0, 0, 0]
    for time in 100 + np.arange(200) / 10:
        alignment.add_topic(at(time, circling(time)))
        alignment.add_tf(at(time + ahead, between(MAP_TO_ODOM, circling(time + ahead))))
    assert alignment.offset() == pytest.approx([*MAP_TO_ODOM, 0], abs=1e-3)
    for time in 120 + np.arange(200) / 10:  # TF has stopped.
        alignment.add_topic(at(time, circling(time), time))
        assert alignment.offset() == pytest.approx([*MAP_TO_ODOM, 0], abs=1e-3)


def test_tf_on_another_clock_is_compared_by_arrival():
    alignment = Alignment()
    alignment.add_topic(at(100, circling(3), 50.0))
    alignment.add_tf(at(9000, between(MAP_TO_ODOM, circling(3)), 50.01))
    assert alignment.offset() == pytest.approx([*MAP_TO_ODOM, 0])


def test_a_restart_of_the_topic_alone_leaves_map_to_odom_on_tf_as_it_was():
    follower, estimate = driven(), estimate_at(109, (9, 0, 0))
    follower.alignment.add_tf(at(110, (0, 7, 1)))
    before = compose(follower.map_to_odom(estimate), follower.alignment.offset())
    expected = estimate_at(0, (10, 0, 0)).pose
    assert compose(before, np.array([0, 7, 1])) == pytest.approx([*expected, 0])
    follower.follow(OdometryReading(110.1, 0.0, 0.0, 0.0))
    follower.follow(OdometryReading(110.2, 0.1, 0.0, 0.0))
    after = compose(follower.map_to_odom(estimate), follower.alignment.offset())
    assert after == pytest.approx(before)


def test_with_no_ros_the_demo_replays_offline_and_says_so(tmp_path):
    (tmp_path / "odometry.csv").write_text("time,x,y,yaw\n0,0,0,0\n1,1,0,0\n2,2,0,0\n")
    (tmp_path / "ranges.csv").write_text("time,beacon,range\n0.5,a,4\n")
    program = "import sys; sys.modules['rclpy'] = None; from nfisam_ros.node import demo; "
    command = [sys.executable, "-c", f"{program}sys.exit(demo.main())", "."]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=240)
    assert run.returncode == 0 and "replayed offline" in run.stdout, run.stderr
    assert (tmp_path / "out/demo/posterior.png").read_bytes().startswith(b"\x89PNG")


def test_a_flat_parameter_file_reaches_ros_in_a_section_with_its_lists_as_text(tmp_path):
    path = tmp_path / "mine.yaml"
    path.write_text("radios: [007, 0x1A]\nantenna_offset: [0.2, 0]\nantennas: []\nothers: [1, 2]\n")
    (copy,) = tolerant_copies(["node", "--params-file", str(path)], tmp_path).values()
    assert yaml.safe_load(Path(copy).read_text())["/**"]["ros__parameters"] == {
        "radios": ["007", "0x1A"],
        "antenna_offset": ["0.2", "0"],
        "antennas": [""],
        "others": [1, 2],
    }
    (path := tmp_path / "bad.yaml").write_text("seed: 1\n  samples: 2\n")
    with pytest.raises(InputError, match=r"bad\.yaml:2: not valid YAML"):
        tolerant_copies(["node", "--params-file", str(path)], tmp_path)


def test_the_node_explains_its_options():
    command = [sys.executable, "-m", "nfisam_ros.node", "--help"]
    assert "--params-file" in subprocess.check_output(command, text=True, timeout=60)


def test_the_manual_lists_the_parameters_as_they_are():
    script = ROOT / "docs/parameters.py"
    table = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True)
    assert (ROOT / "docs/parameters.md").read_text() == table.stdout, "run `make parameters`"
    assert all(f"| `{field.name}` |" in table.stdout for field in fields(Settings))


def test_the_robot_file_shows_the_defaults_and_its_examples_are_valid(tmp_path):
    path = ROOT / "config/robot.yaml"
    assert make_settings(read_params(path)) == Settings()
    lines = (line.strip().removeprefix("# ") for line in path.read_text().splitlines())
    examples = [yaml.safe_load(line) for line in lines if line.split(": ")[0].isidentifier()]
    examples = [each for each in examples if next(iter(each)).islower()]
    assert len(examples) > 15
    for example in examples:
        make_settings(example)


def test_the_plaza_file_states_nothing_about_the_sensors():
    assert set(read_params(ROOT / "config/plaza.yaml")) <= {"path_poses", "input_timeout"}


def test_colcon_and_pip_agree_on_the_version():
    assert f"<version>{__version__}</version>" in (ROOT / "package.xml").read_text()
