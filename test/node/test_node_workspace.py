"""TF and the package's own messages, which exist only after a colcon build."""

import os
import time
from dataclasses import replace
from glob import glob

import numpy as np
import pytest
from flying import flight
from ros_rig import (
    BEACONS,
    LOOP,
    STRAIGHT,
    Rig,
    assert_mapped,
    assert_near,
    need_workspace,
    odometry_message,
)

# isort: split
from nav_msgs.msg import Odometry
from sensor_msgs.msg import Range
from std_msgs.msg import Header

from nfisam_ros.core.geometry import align, between, compose
from nfisam_ros.frontend.readings import OdometryReading, RangeReading
from nfisam_ros.io.attitude import angles_of
from nfisam_ros.io.messages.readings import stamp_of
from nfisam_ros.node import optional
from nfisam_ros.node.inputs.intake import LATCHED as STATIC_TF
from nfisam_ros.node.outputs.map import LATCHED
from nfisam_ros.node.outputs.messages import MESSAGES
from nfisam_ros.node.playing.outcome import collect
from nfisam_ros.node.playing.player import paced
from nfisam_ros.publishing.solution import Phase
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
    return np.array([shift.x, shift.y, angles_of(turn.x, turn.y, turn.z, turn.w)[0]])


def in_map(rig, truth):
    """A true pose of the loop in the map frame, which the whole path holds."""
    outcome = rig.outcome()
    return compose(align(LOOP.poses(outcome.stamps)[:, :2], outcome.poses[:, :2]), truth)


def test_tf_carries_the_odometry_into_the_map_and_is_dated_ahead(rig):
    transforms = rig.listen("/tf", optional.TFMessage)
    rig.pause(0.3)
    assert transforms == []
    drifting = list(replace(LOOP, faults=Faults(heading_drift=0.008)).readings())
    rig.play(drifting)
    rig.finish()
    rig.stop_listening()
    asked = rig.node.get_clock().now().nanoseconds / 1e9
    transforms = rig.listen("/tf", optional.TFMessage)
    rig.wait(lambda: len(transforms) >= 10, "TF while no odometry comes")
    links = [link for message in transforms for link in message.transforms]
    assert {(link.header.frame_id, link.child_frame_id) for link in links} == {("world", "odom")}
    stamps = [stamp_of(link) for link in links]
    assert stamps == sorted(set(stamps)) and stamps[-1] > asked + 0.5
    last = [each for each in drifting if isinstance(each, OdometryReading)][-1]
    odometry, truth = np.array(last[1:4]), LOOP.poses(last.stamp)
    assert np.linalg.norm(odometry[:2] - truth[:2]) > 1.0
    assert_near(compose(planar(links[-1]), odometry), in_map(rig, truth))


def test_the_clouds_of_a_survey_in_utm_have_a_static_frame_near_it(tmp_path):
    utm = np.array([500_321.0, 5_400_876.0])
    survey = [f"{name} {utm[0] + x} {utm[1] + y} 0.02" for name, (x, y) in BEACONS.items()]
    with Rig(tmp_path, surveyed_beacons=survey, initial_pose=[*utm.tolist(), 0.0]) as rig:
        rig.with_player().play(STRAIGHT.readings())
        samples = rig.outcome().samples
        static = rig.listen("/tf_static", optional.TFMessage, LATCHED)
        rig.wait(lambda: static, "the clouds' frame")
    (link,) = static[0].transforms
    assert link.child_frame_id == "map_local" and planar(link).tolist() == [500_000, 5_401_000, 0]
    for name, at in BEACONS.items():
        assert samples[f"L{name}"].mean(0) == pytest.approx(utm + at, abs=0.05, rel=0)


def test_the_beacon_map_is_latched_and_holds_the_modes(rig):
    rig.play(STRAIGHT.readings())
    rig.finish()
    final = rig.node.get_clock().now().nanoseconds / 1e9
    rig.succeed("finish")
    maps = rig.listen("nfisam/beacon_map", optional.BeaconMap, LATCHED)
    rig.wait(lambda: maps and stamp_of(maps[-1]) > final, "the final map")
    rig.stop_listening()
    beacon_map = rig.fetch("beacon_map", optional.BeaconMap, LATCHED)
    assert beacon_map.header.frame_id == "world"
    assert [beacon.id for beacon in beacon_map.beacons] == list(BEACONS)
    first = beacon_map.beacons[0]
    assert not first.resolved and first.advice
    assert sum(mode.weight for mode in first.modes) == pytest.approx(1)
    assert 0.2 < sum(mode.weight for mode in first.modes if mode.position.y > 0) < 0.8
    assert all(np.linalg.eigvalsh(m.covariance.reshape(2, 2)).min() > 0 for m in first.modes)


def test_a_flight_puts_z_into_tf_and_the_spatial_map_and_ranges_between_beacons_count(rig):
    drive = flight(odometry_rate=10)
    readings = [
        each._replace(z=each.z + 0.02 * (each.stamp - 1000)) if hasattr(each, "z") else each
        for each in drive.readings()
    ]
    last = [each for each in readings if isinstance(each, OdometryReading)][-1]
    rig.play(readings[:100])
    between = rig.publisher(optional.BeaconRange, "beacon_ranges")
    for _ in range(5):
        between.publish(optional.BeaconRange(first="a", second="unheard", range=3.0))
    rig.play(readings[100:])
    rig.finish()
    maps = rig.listen("nfisam/spatial_beacon_map", optional.SpatialBeaconMap, LATCHED)
    rig.wait(lambda: maps and sum(b.resolved for b in maps[-1].beacons) == 4, "the final map")
    beacons = {beacon.id: beacon for beacon in maps[-1].beacons}
    assert not beacons["unheard"].resolved
    for name in drive.beacons:
        mode = beacons[name].modes[0]
        assert mode.position.z == pytest.approx(drive.place(name)[2], abs=0.8)
        assert np.linalg.eigvalsh(mode.covariance.reshape(3, 3)).min() > 0
    z = rig.outcome().poses[-1, 3]  # Before TF, since it finishes again and may retune the noise.
    transforms = rig.listen("/tf", optional.TFMessage)
    rig.wait(lambda: transforms, "TF")
    lift = transforms[-1].transforms[0].transform.translation.z
    assert lift < -0.1 and last.z + lift == pytest.approx(z, abs=0.02)


def test_the_status_counts_and_a_service_forgets_a_beacon(rig):
    readings = list(LOOP.readings())
    rig.play(readings)
    assert_mapped(rig.outcome().beacons)
    rig.wait_for_trouble("solver", "no odometry has come lately")
    status = rig.fetch("status", optional.Status)
    assert (status.state, status.beacons, status.resolved_beacons) == (status.LOCALIZING, 3, 3)
    assert status.odometry_received + status.ranges_received == len(readings)
    assert status.ranges_used + status.ranges_dropped == status.ranges_received
    assert all(getattr(status, phase.name) == phase for phase in Phase)
    assert not rig.call("forget_beacon", optional.ForgetBeacon, beacon="nobody").success
    rig.succeed("forget_beacon", optional.ForgetBeacon, beacon="b")
    maps = rig.listen("nfisam/beacon_map", optional.BeaconMap, LATCHED)
    rig.wait(
        lambda: maps and [each.id for each in maps[-1].beacons] == ["a", "c"], "a map without b"
    )


def test_the_antenna_is_taken_from_tf(rig):
    static = rig.publisher(optional.TFMessage, "/tf_static", STATIC_TF)
    known = int(rig.values("odometry")["static transforms"])
    static.publish(MESSAGES.transform(Header(frame_id="base_link"), "mast", (1.0, 0.0, np.pi / 2)))
    static.publish(MESSAGES.transform(Header(frame_id="mast"), "uwb", (0.8, 0.0, 0.0)))
    rig.wait_for_value("odometry", "static transforms", lambda count: count == known + 2)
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
            header = Header(stamp=MESSAGES.time(reading.stamp), frame_id="wheels")
            if isinstance(reading, OdometryReading):
                rig.send("odometry", tf, MESSAGES.transform(header, "body", reading[1:4]))
                tf.publish(MESSAGES.transform(header, "another_robot", (9.0, 9.0, 0.0)))
            else:
                header.frame_id = reading.beacon
                rig.send("ranges", ranges, Range(header=header, range=reading.metres))
        assert_mapped(rig.outcome().beacons)
        assert rig.node.count_publishers(tf.topic_name) == 1


def latest_link(rig, parent):
    """The next transform that the node sends."""
    rig.stop_listening()
    heard = rig.listen("/tf", optional.TFMessage)

    def own():
        return [each for m in heard for each in m.transforms if each.header.frame_id == parent]

    rig.wait(lambda: len(own()) > 2, "TF")
    return own()[-1]


def test_map_to_odom_is_taken_against_the_transform_of_an_ekf(tmp_path):
    """The topic has the raw wheels. TF starts elsewhere, drifts otherwise, and has other stamps."""
    readings = list(replace(LOOP, faults=Faults(heading_drift=0.008)).readings())

    def of_the_ekf(stamp):
        seconds = stamp - readings[0].stamp
        return compose(np.array([3 + 0.05 * seconds, -2.0, 1 - 0.01 * seconds]), LOOP.poses(stamp))

    with Rig(tmp_path) as rig:
        odometry = rig.with_player().publisher(Odometry, "odom")
        tf = rig.publisher(optional.TFMessage, "/tf")
        for part in readings[:500], readings[500:]:
            for reading in paced(part, rate=20):
                if isinstance(reading, RangeReading):
                    rig.player.send(reading)
                    continue
                stamp = reading.stamp + 0.04
                header = Header(stamp=MESSAGES.time(stamp), frame_id="odom")
                tf.publish(MESSAGES.transform(header, "base_link", of_the_ekf(stamp)))
                wheels = odometry_message(reading.stamp, reading[1:4], "wheels")
                rig.send("odometry", odometry, wheels)
            rig.finish()
            map_to_base = compose(planar(latest_link(rig, "map")), of_the_ekf(stamp))
            assert_near(map_to_base, in_map(rig, LOOP.poses(stamp)))
        assert "will not reach the robot" not in rig.log


def test_a_cameras_odometry_waits_for_its_static_transform(tmp_path):
    camera = np.array([0.9, 0.4, np.pi / 2])
    with Rig(tmp_path) as rig:
        odometry = rig.with_player().publisher(Odometry, "odom")
        static = rig.publisher(optional.TFMessage, "/tf_static", STATIC_TF)
        for index, reading in enumerate(paced(LOOP.readings(), rate=20)):
            if index == 6:
                static.publish(MESSAGES.transform(Header(frame_id="base_link"), "camera", camera))
                rig.wait_for_value("odometry", "static transforms", bool)
            if isinstance(reading, RangeReading):
                rig.player.send(reading)
            else:
                pose = compose(np.array(reading[1:4]), camera)
                rig.send(
                    "odometry", odometry, odometry_message(reading.stamp, pose, "vo", "camera")
                )
        outcome = rig.outcome()
        assert_mapped(outcome.beacons)
        first, true = outcome.poses[:2], LOOP.poses(outcome.stamps[:2])
        assert np.abs(between(*first) - between(*true)).max() < 0.05
        assert_near(first[0], true[0])
        assert_near(outcome.poses[-1], LOOP.poses(outcome.stamps[-1]))
        assert "no static transform" not in rig.log
        rig.wait_for_log("will not reach the robot; publish one, or set odom_frame to vo")
    with Rig(tmp_path, odom_frame="vo") as rig:
        odometry = rig.publisher(Odometry, "odom")
        for stamp in range(1, 10):
            odometry.publish(odometry_message(stamp, (0, 0, 0), "vo"))
        rig.wait_until_ready()
        assert latest_link(rig, "map").child_frame_id == "vo"


def test_the_map_and_tf_outlast_a_step_of_the_wall_clock(tmp_path):
    """libfaketime sets the clock of the node's process back by an hour."""
    library = glob("/usr/lib/*/faketime/libfaketimeMT.so.1")
    need_workspace(library, "needs libfaketime")
    offset = tmp_path / "offset"
    offset.write_text("+0")
    faked = {"LD_PRELOAD": library[0], "FAKETIME_TIMESTAMP_FILE": str(offset)}
    faked |= {"FAKETIME_CACHE_DURATION": "1", "DONT_FAKE_MONOTONIC": "1"}
    readings = list(LOOP.readings())
    with Rig(tmp_path, env=os.environ | faked) as rig:
        rig.with_player().play(readings[:-100])
        rig.finish()
        (tmp_path / "new").write_text("-3600")
        (tmp_path / "new").replace(offset)
        rig.wait(lambda: stamp_of(latest_link(rig, "map")) < time.time() - 3000, "TF in the past")
        rig.play(each._replace(stamp=each.stamp - 600) for each in readings[-100:])
        # Under libfaketime Fast DDS itself loses some messages after a step, so none are counted.
        rig.wait_for_log("the map stays")
        assert_mapped(collect(rig).beacons)
        last = [each for each in readings if isinstance(each, OdometryReading)][-1]
        map_to_base = compose(planar(latest_link(rig, "map")), np.array(last[1:4]))
        assert_near(map_to_base, LOOP.poses(last.stamp))
        assert "afresh" not in rig.log
