"""One real node, driven from this process over DDS and reset between the tests."""

from dataclasses import fields

import numpy as np
import pytest
from ros_rig import BEACONS, LOOP, STRAIGHT, Rig, assert_mapped, assert_near, pose_of

# isort: split
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry, Path
from rcl_interfaces.srv import DescribeParameters, GetParameters, SetParameters
from rclpy.parameter import Parameter
from sensor_msgs.msg import PointCloud2, PointField
from std_msgs.msg import Header, String
from visualization_msgs.msg import Marker, MarkerArray

from nfisam_ros.core.geometry import align, between, transform
from nfisam_ros.frontend.readings import OdometryReading, RangeReading
from nfisam_ros.frontend.robot.mapper import Mapper
from nfisam_ros.io.maps.saved_map import read_map
from nfisam_ros.io.messages.readings import stamp_of
from nfisam_ros.node.outputs.messages import MESSAGES
from nfisam_ros.settings import Settings

READINGS = list(LOOP.readings())
END = READINGS[-1].stamp


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    lists = {"antenna_offset": [0.0, 0, 0.0], "antennas": [], "ignored_beacons": [7, "x"]}
    with Rig(tmp_path_factory.mktemp("node"), publish_rate=5, sample_rate=5, **lists) as rig:
        yield rig.with_player()
        assert "Traceback" not in rig.log


@pytest.fixture
def rig(running):
    return running.start_afresh()


@pytest.fixture(scope="module")
def offline():
    mapper = Mapper(Settings(antenna_offset=(0.0, 0.0, 0.0)))  # As the node has it.
    for reading in READINGS:
        mapper.add(reading)
        mapper.update()
    mapper.finish()
    return mapper.snapshot()


def set_parameter(rig, name, value):
    parameters = [Parameter(name, value=value).to_parameter_msg()]
    return rig.call("set_parameters", SetParameters, parameters=parameters).results[0].successful


def points_of(cloud):
    assert [(f.name, f.offset, f.datatype) for f in cloud.fields] == [
        (name, 4 * index, PointField.FLOAT32) for index, name in enumerate(["x", "y", "z", "rgb"])
    ]
    assert cloud.header.frame_id == "map"
    assert len(cloud.data) == cloud.row_step == cloud.width * cloud.point_step
    points = np.frombuffer(cloud.data, "<f4").reshape(-1, 4)
    assert np.isfinite(points).all()
    return points[:, :2], points[:, 3].copy().view("<u4")


@pytest.mark.parametrize("rate", [8, 200])
def test_a_log_gives_the_same_keyframes_and_map_live_as_offline(rig, offline, rate):
    rig.play(READINGS, rate)
    live = rig.outcome()
    assert live.stamps == pytest.approx(offline.trajectory.stamps, abs=1e-6)
    assert np.abs(between(live.poses, offline.trajectory.poses)).max() < 0.03
    assert_mapped(live.beacons)
    assert_mapped(live.beacons, {name: b.position for name, b in offline.beacons.items()}, 0.03)
    for name, counts in [("odometry", offline.odometry), ("ranges", offline.ranges)]:
        assert int(rig.values(name)["received"]) == counts.received
        assert int(rig.values(name)["used"]) == counts.used


def test_the_topics_hold_the_map_and_the_pose(rig):
    rig.play(READINGS[:-40])
    rig.finish()
    poses = rig.listen("nfisam/pose", PoseWithCovarianceStamped)
    rig.play(READINGS[-40:], rate=5)
    stamps = [each.stamp for each in READINGS[-40:] if isinstance(each, OdometryReading)]
    rig.wait(lambda: len(poses) == len(stamps), "a pose for each odometry message")
    assert [stamp_of(each) for each in poses] == pytest.approx(stamps, abs=1e-6)
    for message in poses:
        assert message.header.frame_id == "map"
        assert_near(pose_of(message), LOOP.poses(stamp_of(message)))
        planar = np.reshape(message.pose.covariance, (6, 6))[np.ix_([0, 1, 5], [0, 1, 5])]
        assert 0 < np.linalg.eigvalsh(planar).min() < np.linalg.eigvalsh(planar).max() < 1

    rig.wait_for_tracking()
    assert np.diag(np.reshape(poses[-1].pose.covariance, (6, 6))).all()

    rig.finish()
    points, colours = points_of(rig.fetch("beacon_cloud", PointCloud2))
    centres = sorted(points[colours == colour].mean(0).tolist() for colour in set(colours))
    assert np.array(centres) == pytest.approx(np.array(sorted(BEACONS.values())), abs=0.5)
    assert len(points) == 3000
    points, _ = points_of(rig.fetch("pose_cloud", PointCloud2))
    assert points.mean(0) == pytest.approx(LOOP.poses(END)[:2], abs=0.5)

    wipe, *markers = rig.fetch("markers", MarkerArray).markers
    assert wipe.action == Marker.DELETEALL
    assert [each.text for each in markers if each.ns == "names"] == list(BEACONS)
    assert len({(each.ns, each.id) for each in markers}) == len(markers) == 9

    rig.refresh()
    values = rig.values("beacons")
    assert (values.pop("resolved"), values.pop("unresolved")) == ("3", "0") and len(values) == 6
    assert abs(float(values["residual (m): a"])) < 0.2 and END - float(values["last heard: a"]) < 1
    assert float(rig.values("calibration")["range_scale"].split()[0]) == pytest.approx(1, abs=0.05)


def test_a_straight_drive_shows_both_mirrors_and_asks_for_a_turn(rig):
    rig.play(STRAIGHT.readings())
    outcome = rig.outcome()
    assert not any(beacon.resolved for beacon in outcome.beacons.values())
    assert 0.2 < (outcome.samples["La"][:, 1] > 0).mean() < 0.8
    assert "turn" in rig.values("beacons")["unresolved: a"].lower()


def test_bad_messages_are_counted_by_cause_and_leave_the_map_whole(rig):
    readings = []
    for index, reading in enumerate(READINGS):
        readings.append(reading)
        if index in (100, 101, 102, 103):
            metres = [0.0, -1.0, np.nan, np.inf][index - 100]
            readings.append(RangeReading(reading.stamp, "a", metres))
    spike = next(index for index, each in enumerate(readings) if isinstance(each, RangeReading))
    readings[spike] = readings[spike]._replace(metres=300.0)
    twice = next(each for each in readings[200:] if isinstance(each, RangeReading))
    readings.insert(readings.index(twice), twice)
    readings.insert(500, RangeReading(READINGS[0].stamp + 1, "b", 9.0))
    readings[300], readings[304] = readings[304], readings[300]
    second = rig.publisher(Odometry, "odom")
    rig.play(readings)
    no_heading = Odometry(header=Header(stamp=MESSAGES.time(END + 0.05)))
    no_heading.pose.pose.orientation.w = 0.0
    rig.send("odometry", second, no_heading)
    assert_mapped(rig.outcome().beacons)
    rig.node.destroy_publisher(second)
    counts = {key: float(value) for key, value in rig.values("ranges").items()}
    assert [counts[f"dropped: {cause}"] for cause in ("invalid", "duplicate", "late")] == [4, 1, 1]
    dropped = sum(count for key, count in counts.items() if key.startswith("dropped"))
    sent = sum(isinstance(each, RangeReading) for each in readings)
    assert counts["received"] == sent == counts["used"] + dropped
    assert rig.values("odometry")["dropped: invalid"] == "1"
    assert "ranges dropped as 'invalid'" in rig.log


@pytest.mark.parametrize(
    ("stamp", "warning"),
    [(lambda _: 0.0, "no usable stamps"), (lambda stamp: stamp + 48 * 86400, "apart")],
    ids=["zero", "days apart"],
)
def test_useless_range_stamps_give_way_to_the_receive_time(rig, stamp, warning):
    rig.play(
        (
            each._replace(stamp=stamp(each.stamp), received=each.stamp)
            if isinstance(each, RangeReading)
            else each
            for each in READINGS
        ),
        rate=10,
    )
    assert_mapped(rig.outcome().beacons, metres=0.8)
    assert any(warning in line and "receive time" in line for line in rig.log.splitlines())


def test_the_pose_stays_put_when_the_odometry_restarts(rig):
    middle = next(i for i in range(400, 500) if isinstance(READINGS[i], OdometryReading))
    origin = np.array(READINGS[middle][1:4])
    restarted = [
        OdometryReading(each.stamp, *between(origin, np.array(each[1:4])))
        if isinstance(each, OdometryReading)
        else each
        for each in READINGS[middle:]
    ]
    rig.play(READINGS[:middle])
    rig.finish()
    poses = rig.listen("nfisam/pose", PoseWithCovarianceStamped)
    rig.play(restarted, rate=10)
    outcome = rig.outcome()
    assert len(poses) > 100
    for message in poses:
        assert np.linalg.norm(pose_of(message)[:2] - LOOP.poses(stamp_of(message))[:2]) < 1.0
    assert_near(outcome.poses[-1], LOOP.poses(outcome.stamps[-1]))
    assert_mapped(outcome.beacons)
    assert "odometry jumped" in rig.log


def test_a_looping_bag_restarts_cleanly_with_one_log_line(rig):
    rig.play([*STRAIGHT.readings(), *READINGS])
    outcome = rig.outcome()
    assert (outcome.stamps[0], outcome.stamps[-1]) == pytest.approx(
        (READINGS[0].stamp, END), abs=0.2
    )
    assert (np.diff(outcome.stamps) > 0).all()
    # Ranges that overtake the odometry across the loop are dropped, so the whole map may turn.
    frame = align(LOOP.poses(outcome.stamps)[:, :2], outcome.poses[:, :2])
    assert_mapped(outcome.beacons, {n: transform(frame, np.array(at)) for n, at in BEACONS.items()})
    assert rig.log.count("time jumped back") == 1


def test_a_clock_that_is_set_back_keeps_the_map_and_the_poses_keep_their_stamps(rig):
    # So few that the odometry stays near the truth, however far the solver lags.
    late = [each._replace(stamp=each.stamp - 10) for each in READINGS[-70:]]
    rig.play(READINGS[:-70])
    rig.finish()
    poses = rig.listen("nfisam/pose", PoseWithCovarianceStamped)
    rig.play(late, rate=10)
    outcome = rig.outcome()
    assert_mapped(outcome.beacons)
    assert outcome.stamps[0] == pytest.approx(READINGS[0].stamp)
    assert_near(outcome.poses[-1], LOOP.poses(END))
    last = [each for each in late if isinstance(each, OdometryReading)][-1].stamp
    rig.wait(lambda: poses and abs(stamp_of(poses[-1]) - last) < 1e-5, "the last pose")
    for message in poses:
        assert_near(pose_of(message), LOOP.poses(stamp_of(message) + 10))
    assert rig.values("odometry")["used"] == rig.values("odometry")["received"]
    assert rig.log.count("the clock was set back by 10.0 s") == 1


def test_a_map_is_saved_reset_loaded_and_localised_in(rig):
    path = rig.folder / "map.json"
    assert "save_file is empty" in rig.call("save_map").message
    assert set_parameter(rig, "save_file", str(path)) and set_parameter(rig, "map_file", str(path))
    assert "no beacon yet" in rig.call("save_map").message
    rig.play(READINGS)
    rig.finish()
    assert str(path) in rig.succeed("save_map")
    assert set(read_map(path).beacons) == set(BEACONS)

    rig.succeed("reset")
    assert rig.fetch("path", Path).poses == []
    assert len(rig.fetch("markers", MarkerArray).markers) == 1

    assert rig.succeed("load_map") == "loaded 3 beacons"
    initial = rig.publisher(PoseWithCovarianceStamped, "initialpose")
    still = [OdometryReading(5000 + step / 10, 20.0, 30.0, 1.0) for step in range(40)]
    rig.play(still)
    rig.settle()
    initial.publish(MESSAGES.estimate(Header(frame_id="odom"), np.ones(3), np.eye(3)))
    rig.wait_for_log("ignored an initial pose in frame 'odom'")
    initial.publish(
        MESSAGES.estimate(Header(frame_id="map"), np.array([2, 1, 0.5]), np.zeros((3, 3)))
    )
    rig.wait_for_log("took the pose")
    poses = rig.listen("nfisam/pose", PoseWithCovarianceStamped)
    rig.play([still[-1]._replace(stamp=5004.0)])
    assert_near(pose_of(rig.wait(lambda: poses, "a pose")[0]), np.array([2, 1, 0.5]), 0.05)

    rig.publisher(String, "nfisam/forget_beacon").publish(String(data="b"))
    rig.wait_for_log("forgot beacon 'b'")
    markers = rig.fetch("markers", MarkerArray).markers
    assert [each.text for each in markers if each.ns == "names"] == ["a", "c"]

    newer = path.read_text().replace('"version": 5', '"version": 99')
    path.write_text(newer)
    for service in ("load_map", "save_map"):
        answer = rig.call(service)
        assert not answer.success and str(path) in answer.message
    assert path.read_text() == newer and "save under another name" in answer.message
    assert set_parameter(rig, "save_file", str(rig.folder / "other.json"))
    rig.succeed("save_map")
    assert set_parameter(rig, "save_file", "")


def test_every_setting_is_a_described_parameter(rig):
    names = [field.name for field in fields(Settings)]
    described = rig.call("describe_parameters", DescribeParameters, names=names).descriptors
    values = rig.call("get_parameters", GetParameters, names=names).values
    for field, descriptor, value in zip(fields(Settings), described, values, strict=True):
        spec = field.metadata["spec"]
        assert descriptor.description.startswith(spec.description)
        assert descriptor.type == value.type != 0
        if field.type in (int, float) and spec.low is not None:
            (limits,) = [*descriptor.integer_range, *descriptor.floating_point_range]
            assert (limits.from_value, limits.to_value) == (spec.low, spec.high)
    assert values[names.index("publish_rate")].double_value == 5.0  # The file says `5`.
    assert values[names.index("initial_pose")].type == Parameter.Type.DOUBLE_ARRAY.value
    assert list(values[names.index("antenna_offset")].double_array_value) == [0.0, 0.0, 0.0]
    assert list(values[names.index("ignored_beacons")].string_array_value) == ["7", "x"]
    assert not set_parameter(rig, "seed", 3)
