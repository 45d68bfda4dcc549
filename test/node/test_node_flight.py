"""The live node in three dimensions."""

import math

import numpy as np
import pytest
from flying import assert_flown, flight
from numpy.testing import assert_allclose
from ros_rig import Rig

# isort: split
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry, Path
from sensor_msgs.msg import PointCloud2

from nfisam_ros.frontend.readings import OdometryReading
from nfisam_ros.io.messages.readings import odometry_reading, stamp_of
from nfisam_ros.publishing.messages import POINT
from nfisam_ros.simulator.drive import START

DRIVE = flight(44, odometry_rate=10)
READINGS = list(DRIVE.readings())


def assert_true_pose(message):
    found = odometry_reading(message, None)
    x, y, yaw, z = DRIVE.poses(found.stamp)
    assert math.dist(found.place[:2], (x, y)) < 0.6 and abs(found.z - z) < 0.25
    assert abs(math.remainder(found.yaw - yaw, math.tau)) < 0.1
    assert_allclose((found.roll, found.pitch), DRIVE.flight.at(found.stamp - START)[1:], atol=1e-5)


def test_all_that_it_publishes_carries_z_and_the_attitude(tmp_path):
    with Rig(tmp_path) as rig:
        rig.with_player().play(r for r in READINGS if r.stamp < START + 40)
        outcome = rig.outcome()
        assert_flown(outcome.beacons, DRIVE)
        for name, beacon in outcome.beacons.items():
            assert_allclose(outcome.samples[f"L{name}"].mean(0), beacon.position, atol=0.1)
        for pose in rig.fetch("path", Path).poses:
            assert_true_pose(pose)
        cloud = np.frombuffer(rig.fetch("pose_cloud", PointCloud2).data, POINT)
        assert DRIVE.poses(START + 39)[3] == pytest.approx(cloud["z"].mean(), abs=1.0)

        poses = rig.listen("nfisam/pose", PoseWithCovarianceStamped)
        odometry = rig.listen("nfisam/odometry", Odometry)
        rig.play((r for r in READINGS if r.stamp >= START + 40), rate=4)
        end = [r for r in READINGS if isinstance(r, OdometryReading)][-1].stamp
        for heard in (poses, odometry):
            rig.wait(lambda h=heard: h and stamp_of(h[-1]) > end - 0.01, "the last pose")
            for message in heard:
                assert_true_pose(message)
        last = odometry[-1]
        assert (last.header.frame_id, last.child_frame_id) == ("map", "base_link")
        assert np.linalg.eigvalsh(np.reshape(last.pose.covariance, (6, 6)))[0] > 0
        speed = last.twist.twist.linear
        assert math.hypot(speed.x, speed.y, speed.z) == pytest.approx(1.0, abs=0.2)


def test_before_take_off_the_odometry_topic_has_the_z_and_tilt_that_tf_has(tmp_path):
    with Rig(tmp_path) as rig:
        heard = rig.with_player().listen("nfisam/odometry", Odometry)
        taxi = (OdometryReading(START + t / 10, t / 20, 0, 0, z=30.0, roll=0.1) for t in range(60))
        rig.play(taxi, rate=3)
        rig.wait(lambda: heard, "a pose")
        found = odometry_reading(heard[-1], None)
        assert (found.z, found.roll) == pytest.approx((30.0, 0.1))
        assert np.linalg.eigvalsh(np.reshape(heard[-1].pose.covariance, (6, 6)))[0] > 0
