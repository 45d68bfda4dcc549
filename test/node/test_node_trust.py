"""What a robot needs of the live pose, over DDS."""

import math
from dataclasses import replace

import numpy as np
from ros_rig import BEACONS, LOOP, Rig, pose_of

# isort: split
from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import PoseWithCovarianceStamped

from nfisam_ros.core import geometry as se2
from nfisam_ros.frontend.readings import OdometryReading
from nfisam_ros.io.messages.readings import stamp_of
from nfisam_ros.simulator import Route

ROUTE = (
    Route().forward(3).arc(3, 4.7).forward(6).arc(2, -5).forward(4).arc(3, -4).forward(4).pause(9)
)
DRIVE = replace(LOOP, route=ROUTE, duration=ROUTE.duration)
PARKED = 1000 + ROUTE.duration - 9


def visit(rig, readings, stops):
    """The pose that is published at each of these stamps, with the solver up to date."""
    poses, found = rig.with_player().listen("nfisam/pose", PoseWithCovarianceStamped), []
    for start, stop in zip([0, *stops], stops, strict=False):
        *part, last = (r for r in readings if start < r.stamp <= stop + 1e-6)
        rig.play(part)
        rig.settle()
        rig.wait_for_value("solver", "lag (s)", lambda lag: lag == 0)
        rig.play([last])
        rig.wait(lambda stop=stop: poses and stamp_of(poses[-1]) > stop - 1e-3, "the pose")
        found.append(pose_of(poses[-1]))
    return found


def test_places_are_found_again_on_the_saved_map_and_a_carry_costs_the_trust(tmp_path):
    files, stops = (
        dict.fromkeys(["map_file", "save_file"], str(tmp_path / "map")),
        [1036, 1044, 1052],
    )
    with Rig(tmp_path, **files) as rig:
        stored = visit(rig, list(DRIVE.readings()), stops)
        assert "the map frame is fixed" in rig.log and rig.interrupt() == 0
    frame = np.array([20.0, -5.0, 2.0])  # The next day's odometry starts elsewhere.
    again = [
        OdometryReading(r.stamp, *se2.compose(frame, np.array(r[1:4])).tolist())
        if hasattr(r, "yaw")
        else r
        for r in replace(DRIVE, seed=2).readings()
    ]
    with Rig(tmp_path, **files) as rig:
        trust = rig.listen("nfisam/trust", DiagnosticStatus)
        for there, back in zip(stored, visit(rig, again, stops), strict=True):
            assert math.dist(there[:2], back[:2]) < 0.15
        rig.play((r for r in again if stops[-1] < r.stamp < PARKED + 5), rate=10)
        rig.wait_for_tracking()
        assert any(each.level == DiagnosticStatus.OK for each in trust)
        carried = replace(DRIVE, beacons={name: (x + 6, y + 5) for name, (x, y) in BEACONS.items()})
        ranges = [r for r in carried.readings() if not hasattr(r, "yaw")]
        mixed = sorted([*ranges, *(r for r in again if hasattr(r, "yaw"))], key=lambda r: r.stamp)
        rig.play((r for r in mixed if PARKED + 5 <= r.stamp < PARKED + 8), rate=5)
        rig.wait(lambda: "do not fit" in trust[-1].message, "the trust to fall")
        assert trust[-1].level == DiagnosticStatus.WARN
        rig.wait_for_state("localizing")
