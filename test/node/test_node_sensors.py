"""A tag, and the manual's own kind of sensor, through the live node."""

import math
import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from ros_rig import BEACONS, LOOP, Rig, pose_of
from sensing import ranges_of, surveyed

# isort: split
from geometry_msgs.msg import PoseWithCovarianceStamped, Vector3, Vector3Stamped
from sensor_msgs.msg import PointCloud2, Range
from std_msgs.msg import Header

from nfisam_ros.io.messages.readings import stamp_of
from nfisam_ros.node.outputs.messages import MESSAGES

PAGE = (Path(__file__).parents[2] / "docs" / "more_sensors.md").read_text()


def test_a_tag_is_tracked_and_trusted(tmp_path):
    drive = replace(LOOP, duration=8, range_rate=15)
    known = {"surveyed_beacons": list(surveyed(BEACONS)), "beacon_height_sigma": 0.0}
    with Rig(tmp_path, use_odometry=False, **known) as rig:
        rig.wait_until_ready()
        publisher, readings = rig.publisher(Range, "ranges"), ranges_of(drive)
        poses = rig.listen("nfisam/pose", PoseWithCovarianceStamped)
        for stamp, beacon, metres, *_ in readings:
            header = Header(stamp=MESSAGES.time(stamp), frame_id=beacon)
            publisher.publish(Range(header=header, range=metres, max_range=100.0))
        rig.wait(lambda: poses and stamp_of(poses[-1]) > readings[-3].stamp, "the last pose")
        assert math.dist(pose_of(poses[-1])[:2], drive.poses(stamp_of(poses[-1]))[:2]) < 0.3
        rig.wait_for_state("tracking")
        assert rig.fetch("beacon_cloud", PointCloud2).width
        assert "Traceback" not in rig.log and "no odometry" not in rig.log


def test_the_manuals_compass_is_found_and_calibrated(tmp_path):
    (code,), (setup,) = (
        re.findall(f"```{kind}\n(.*?)```", PAGE, re.S) for kind in ("python", "ini")
    )
    assert len(code.splitlines()) < 50
    (tmp_path / "my_compass.py").write_text(code)
    (info := tmp_path / "my_compass-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: my_compass\nVersion: 1\n")
    group, entry = (line.strip(" =") for line in setup.splitlines()[1:])
    (info / "entry_points.txt").write_text(f"[{group}]\n{entry}\n")
    paths = os.pathsep.join([str(tmp_path), *filter(None, [os.environ.get("PYTHONPATH")])])
    settings = {"sensor_topics": ["compass heading"], "surveyed_beacons": list(surveyed(BEACONS))}
    with Rig(tmp_path, env={**os.environ, "PYTHONPATH": paths}, **settings) as rig:
        publisher, rng = (
            rig.with_player().publisher(Vector3Stamped, "heading"),
            np.random.default_rng(0),
        )
        readings = list(LOOP.readings())
        for start in range(0, len(readings), 10):
            rig.play(some := readings[start : start + 10])
            heading = Vector3(z=LOOP.poses(some[-1].stamp)[2] + rng.normal(0.4, 0.02))
            publisher.publish(
                Vector3Stamped(header=Header(stamp=MESSAGES.time(some[-1].stamp)), vector=heading)
            )
        rig.finish()
        rig.wait_for_value("compass", "used", lambda count: count > 40)
        offset = float(rig.values("calibration")["compass_offset"].split()[0])
        assert offset == pytest.approx(0.4, abs=0.08)
