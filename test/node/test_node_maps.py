"""The map outlives the node, however that ends."""

import os
import re
import signal
from dataclasses import replace
from pathlib import Path

import pytest
from ros_rig import BEACONS, LOOP, Rig

from nfisam_ros.frontend.readings import OdometryReading
from nfisam_ros.io.maps.saved_map import read_map

READINGS = list(LOOP.readings())
GOOD = (Path(__file__).parents[1] / "data" / "released_map_2.json").read_bytes()


def named_maps(rig):
    """The files that the log says it has saved, in order."""
    return list(dict.fromkeys(re.findall(r"saved \d+ beacons to (\S+?\.json)", rig.log)))


def count_resolved(path):
    return sum(beacon.resolved for beacon in read_map(path).beacons.values())


@pytest.fixture
def path(tmp_path):
    (tmp_path / "hall.json").write_bytes(GOOD)
    return tmp_path / "hall.json"


def test_a_restart_a_loop_and_a_reset_each_save_beside_a_good_map(path):
    with Rig(path.parent, save_file=str(path)) as rig:
        rig.with_player().play([*READINGS, *READINGS[:130]])
        rig.finish()
        rig.succeed("reset")
        rig.play(READINGS[:60])
        rig.finish()
        assert rig.interrupt() == 0
        assert [count_resolved(each) for each in named_maps(rig)] == [3, 0, 0]
        assert "holds a map that this run did not start from" in rig.log
    assert path.read_bytes() == GOOD


def test_the_log_tells_of_a_map_from_a_log_that_starts_at_zero(tmp_path):
    files = dict.fromkeys(["map_file", "save_file"], str(tmp_path / "hall.json"))
    with Rig(tmp_path, **files) as rig:
        first = READINGS[0].stamp
        rig.with_player().play([r._replace(stamp=r.stamp - first) for r in READINGS])
        rig.finish()
        rig.wait_for_log(" beacons resolved")
    assert "hall.json does not exist yet" in rig.log and "set back" not in rig.log


def test_two_nodes_share_a_file_and_the_terminal_closes(path):
    files = {"map_file": str(path), "save_file": str(path), "save_period": 0}
    drive = replace(LOOP, beacons={**BEACONS, "new": (3.0, 9.0)}, range_rate=12)
    with Rig(path.parent, **files) as idle, Rig(path.parent, **files) as busy:
        busy.with_player().play(drive.readings())
        busy.finish()
        idle.with_player().play(r for r in READINGS[:60] if isinstance(r, OdometryReading))
        idle.finish()
        assert path.read_bytes() == GOOD
        busy.process.send_signal(signal.SIGHUP)
        assert busy.process.wait(5) == idle.interrupt() == 0
        assert named_maps(busy) == [str(path)] and not named_maps(idle)
    assert read_map(path).beacons["new"].resolved
    assert [file.read_bytes() for file in path.with_suffix(".json.history").iterdir()] == [GOOD]


def test_with_no_setting_the_map_survives_a_set_clock_a_restart_and_a_kill(tmp_path):
    drive = replace(LOOP, duration=LOOP.duration + 5)
    after = [
        r._replace(
            stamp=r.stamp - 10, **({"x": 0.0, "y": 0.0, "yaw": 0.0} if hasattr(r, "yaw") else {})
        )
        for r in drive.readings()
        if r.stamp > READINGS[-1].stamp
    ]
    with Rig(tmp_path, env={**os.environ, "ROS_HOME": str(tmp_path / "home")}) as rig:
        rig.with_player().play([*READINGS, *after])
        rig.wait_for_log("the odometry jumped")
        rig.finish()
        rig.wait_for_value("beacons", "resolved", lambda count: count == 3)
        assert "the clock was set back by 10.0 s" in rig.log and "afresh" not in rig.log
        (file,) = named_maps(rig)
    assert file.startswith(str(tmp_path / "home" / "nfisam")) and count_resolved(file) == 3
