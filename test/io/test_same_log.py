"""One log gives the same keyframes and the same map as CSV and as each kind of bag."""

import numpy as np
import pytest

from nfisam_ros.frontend.intake.front_end import FrontEnd
from nfisam_ros.frontend.readings import OdometryReading
from nfisam_ros.frontend.robot.mapper import Mapper
from nfisam_ros.io.bags.export import STORAGES, export_bag
from nfisam_ros.io.logs.opening import open_log
from nfisam_ros.settings import Settings
from nfisam_ros.simulator import arena_drive

SETTINGS = Settings()
START = 1.7e9  # At times since 1970 a float holds less than the bag's nanoseconds.


@pytest.fixture(scope="module")
def logs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("log")
    odometry, ranges = ["time,x,y,yaw"], ["time,beacon,range"]
    for each in arena_drive("circling", 20.0, 40.0, beacons=3, seed=2).readings():
        if isinstance(each, OdometryReading):
            odometry.append(f"{START + each.stamp:.6f},{each.x:.5f},{each.y:.5f},{each.yaw:.5f}")
        else:
            ranges.append(f"{START + each.stamp:.6f},{each.beacon},{each.metres:.3f}")
    (folder / "odometry.csv").write_text("\n".join(odometry))
    (folder / "ranges.csv").write_text("\n".join(ranges))
    for storage in STORAGES:
        export_bag(open_log(str(folder), SETTINGS, pytest.fail), folder / storage, storage)
    return {"csv": folder} | {storage: folder / storage for storage in STORAGES}


def keyframes_and_ranges(log):
    front_end = FrontEnd(SETTINGS)
    for reading in open_log(str(log), SETTINGS, pytest.fail):
        front_end.add(reading)
    batches = front_end.flush()
    return [k for b in batches for k in b.keyframes], [r for b in batches for r in b.ranges]


def beacons(log):
    mapper = Mapper(SETTINGS)
    for reading in open_log(str(log), SETTINGS, pytest.fail):
        mapper.add(reading)
        mapper.update()
    mapper.finish()
    return mapper.snapshot().beacons


@pytest.fixture(scope="module")
def csv_beacons(logs):
    return beacons(logs["csv"])


@pytest.mark.parametrize("storage", STORAGES)
def test_the_same_keyframes(logs, storage):
    keyframes, ranges = keyframes_and_ranges(logs["csv"])
    others, other_ranges = keyframes_and_ranges(logs[storage])
    assert len(keyframes) > 20 and [k.stamp for k in others] == [k.stamp for k in keyframes]
    np.testing.assert_allclose(
        [k.odometry for k in others], [k.odometry for k in keyframes], atol=1e-9
    )
    assert len(ranges) > 100 and [r[:3] for r in other_ranges] == [r[:3] for r in ranges]
    # sensor_msgs/Range holds a float32.
    np.testing.assert_allclose([r.metres for r in other_ranges], [r.metres for r in ranges], 1e-7)


@pytest.mark.parametrize("storage", STORAGES)
def test_the_same_map(logs, csv_beacons, storage):
    others = beacons(logs[storage])
    assert sorted(others) == sorted(csv_beacons) == ["0", "1", "2"]
    for name, beacon in csv_beacons.items():
        assert beacon.resolved and others[name].resolved
        sigma = np.sqrt(beacon.modes[0].covariance.trace())
        assert np.linalg.norm(others[name].position - beacon.position) < 0.2 * sigma
