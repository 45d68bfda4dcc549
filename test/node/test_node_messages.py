"""The geometry and the bounds of what the node publishes."""

import numpy as np
import pytest

pytest.importorskip("rclpy")

from std_msgs.msg import Header

from nfisam_ros.core.results import Beacon, Mode
from nfisam_ros.frontend.snapshot import Residual, Trajectory
from nfisam_ros.node.outputs.messages import MESSAGES
from nfisam_ros.publishing import messages
from nfisam_ros.publishing.markers import marker_message

HEADER = Header(frame_id="map")


def test_markers_draw_the_95_percent_ellipse_and_the_measured_length():
    mode = Mode(1.0, np.array([3.0, 4.0]), np.array([[2.0, 1.2], [1.2, 1.0]]))
    beacons = {"fixed": Beacon(True, (mode,)), "ring": Beacon(False, (mode,))}
    residuals = [Residual(1.0, name, 10.0, 0.0, (0.0, 0.0)) for name in beacons]
    lines = {
        (marker.ns, marker.id): np.array([(point.x, point.y) for point in marker.points])
        for marker in marker_message(MESSAGES, HEADER, beacons, residuals).markers
    }
    offsets = lines["modes", 0] - mode.mean
    squared = (offsets @ np.linalg.inv(mode.covariance) * offsets).sum(1)
    assert 1 - np.exp(-squared / 2) == pytest.approx(0.95, abs=1e-3)
    assert lines["ranges", 0] == pytest.approx(np.array([[0, 0], [6, 8]]))
    assert np.hypot(*lines["ranges", 1].T) == pytest.approx(10)


def test_a_long_path_is_thinned_and_keeps_its_ends():
    stamps = 1.0 + np.arange(50_000)
    trajectory = Trajectory((), stamps, np.stack([stamps, 0 * stamps, 0 * stamps], -1))
    xs = [each.pose.position.x for each in MESSAGES.path(HEADER, trajectory, 100).poses]
    assert xs == pytest.approx(np.linspace(1, 50_000, 100), abs=0.5)


def test_a_cloud_is_bounded_and_holds_no_nan():
    samples = np.ones((messages.MAX_POINTS, 2))
    samples[0, 1] = np.nan
    cloud = MESSAGES.cloud(HEADER, [(samples, "#0072b2"), (samples, "#ffffff")])
    assert cloud.width == messages.MAX_POINTS - 2
    assert np.isfinite(np.frombuffer(cloud.data, "<f4")).all()
    assert set(np.frombuffer(cloud.data, messages.POINT)["rgb"]) == {0x0072B2, 0xFFFFFF}
