"""TF and the package's own messages, which exist only after a colcon build."""

from dataclasses import replace

import numpy as np
import pytest
from ros_rig import BEACONS, LOOP, STRAIGHT, Rig, assert_mapped, assert_near, need_workspace

# isort: split
from sensor_msgs.msg import Range
from std_msgs.msg import Header

from nfisam_ros.core.geometry import compose
from nfisam_ros.frontend.readings import OdometryReading, RangeReading
from nfisam_ros.io.messages import stamp_of, yaw_of
from nfisam_ros.node import optional
from nfisam_ros.node.inputs import STATIC_TF
from nfisam_ros.node.map_output import LATCHED
from nfisam_ros.node.messages import tf_message, to_time
from nfisam_ros.node.player import paced
from nfisam_ros.node.state import Phase
from nfisam_ros.simulator import Faults

need_workspace(optional.TFMessage and optional.Range, "needs a colcon build and tf2_msgs")


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    frames = {"map_frame": "world", "publish_rate": 5, "transform_tolerance": 0.5}
    with Rig(tmp_path_factory.mktemp("workspace"), **frames) as rig:
        yield rig.with_player()


@pytest.fixture
def rig(running):
    return running.start_afresh()


def planar(link):
    shift, turn = link.transform.translation, link.transform.rotation
    return np.array([shift.x, shift.y, yaw_of(turn.x, turn.y, turn.z, turn.w)])


def test_tf_carries_the_odometry_into_the_map_and_is_dated_ahead(rig):
    transforms = rig.listen("/tf", optional.TFMessage)
    transforms.clear()
    rig.pause(0.3)
    assert transforms == []
    drifting = list(replace(LOOP, faults=Faults(heading_drift=0.008)).readings())
    rig.play(drifting)
    rig.finish()
    rig.pause(0.3)
    transforms.clear()
    asked = rig.node.get_clock().now().nanoseconds / 1e9
    rig.wait(lambda: len(transforms) >= 10, "TF while no odometry comes")
    links = [link for message in transforms for link in message.transforms]
    assert {(link.header.frame_id, link.child_frame_id) for link in links} == {("world", "odom")}
    stamps = [stamp_of(link) for link in links]
    assert stamps == sorted(set(stamps)) and stamps[0] > asked + 0.3
    last = [each for each in drifting if isinstance(each, OdometryReading)][-1]
    odometry, truth = np.array(last[1:4]), LOOP.poses(last.stamp)
    assert np.linalg.norm(odometry[:2] - truth[:2]) > 1.0
    assert_near(compose(planar(links[-1]), odometry), truth)


def test_the_beacon_map_is_latched_and_holds_the_modes(rig):
    rig.play(STRAIGHT.readings())
    rig.finish()
    rig.pause(0.3)
    beacon_map = rig.fetch("beacon_map", optional.BeaconMap, LATCHED)
    assert beacon_map.header.frame_id == "world"
    assert [beacon.id for beacon in beacon_map.beacons] == list(BEACONS)
    first = beacon_map.beacons[0]
    assert not first.resolved and first.advice
    assert sum(mode.weight for mode in first.modes) == pytest.approx(1)
    assert 0.2 < sum(mode.weight for mode in first.modes if mode.position.y > 0) < 0.8
    assert all(np.linalg.eigvalsh(m.covariance.reshape(2, 2)).min() > 0 for m in first.modes)


def test_the_status_counts_and_a_service_forgets_a_beacon(rig):
    readings = list(LOOP.readings())
    rig.play(readings)
    assert_mapped(rig.outcome().beacons)
    status = rig.fetch("status", optional.Status)
    assert (status.state, status.beacons, status.resolved_beacons) == (status.TRACKING, 3, 3)
    assert status.odometry_received + status.ranges_received == len(readings)
    assert status.ranges_used + status.ranges_dropped == status.ranges_received
    assert all(getattr(status, phase.name) == phase for phase in Phase)
    assert not rig.call("forget_beacon", optional.ForgetBeacon, beacon="nobody").success
    rig.succeed("forget_beacon", optional.ForgetBeacon, beacon="b")
    rig.pause(0.3)
    beacons = rig.fetch("beacon_map", optional.BeaconMap, LATCHED).beacons
    assert [beacon.id for beacon in beacons] == ["a", "c"]


def test_the_antenna_is_taken_from_tf(rig):
    static = rig.publisher(optional.TFMessage, "/tf_static", STATIC_TF)
    static.publish(tf_message(Header(frame_id="base_link"), "mast", (1.0, 0.0, np.pi / 2)))
    static.publish(tf_message(Header(frame_id="mast"), "uwb", (0.8, 0.0, 0.0)))
    rig.pause(0.3)
    drive = replace(LOOP, faults=Faults(antenna=(1.0, 0.8, 0.0)))
    rig.play(
        each._replace(antenna="uwb") if isinstance(each, RangeReading) else each
        for each in drive.readings()
    )
    assert_mapped(rig.outcome().beacons)


def test_odometry_comes_from_tf_alone_and_tf_output_can_be_switched_off(tmp_path):
    frames = {"odom_frame": "wheels", "base_frame": "body"}
    with Rig(tmp_path, odom_from_tf=True, publish_tf=False, **frames) as rig:
        tf, ranges = rig.publisher(optional.TFMessage, "/tf"), rig.publisher(Range, "ranges")
        rig.wait_until_ready()
        for reading in paced(LOOP.readings(), rate=20):
            header = Header(stamp=to_time(reading.stamp), frame_id="wheels")
            if isinstance(reading, OdometryReading):
                tf.publish(tf_message(header, "body", reading[1:4]))
                tf.publish(tf_message(header, "another_robot", (9.0, 9.0, 0.0)))
            else:
                header.frame_id = reading.beacon
                ranges.publish(Range(header=header, range=reading.metres))
        assert_mapped(rig.outcome().beacons)
        assert rig.node.count_publishers(tf.topic_name) == 1
