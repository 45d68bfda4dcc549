"""Odometry that is wrong outright."""

import math
from dataclasses import replace

import numpy as np
import pytest
from mapping import BEACONS, START, during, finish, laps, path_error, resolved, run
from sensing import odometry_of, ranges_of, surveyed, together

from nfisam_ros.core import geometry as se2
from nfisam_ros.frontend.readings import OdometryReading, RangeReading

DRIVE = laps(36)


def lost_tracking(readings):
    """Silent for 2 s, after which it goes on from where it was."""
    before = [r for r in readings if r.stamp < START + 20]
    after = [r for r in readings if r.stamp >= START + 22]
    poses = np.array([r[1:4] for r in after])
    poses = se2.compose(np.array(before[-1][1:4]), se2.between(poses[0], poses)).tolist()
    return before + [OdometryReading(r.stamp, *pose) for r, pose in zip(after, poses, strict=True)]


def hopping(readings):
    return [r._replace(y=r.y + 0.6 * ((r.stamp - START) // 10)) for r in readings]


@pytest.mark.parametrize(
    ("fault", "named"), [(lost_tracking, "silent for 2"), (hopping, "far longer")]
)
def test_it_is_named_and_mended(fault, named):
    mapper = finish(together(fault(odometry_of(DRIVE)), ranges_of(DRIVE)))
    snapshot = mapper.snapshot()
    assert any(named in line for line in mapper.warnings), mapper.warnings
    assert resolved(snapshot) == set(BEACONS) and path_error(snapshot, DRIVE) < 0.12


def test_a_driver_that_falls_silent_at_a_stop_has_lost_nothing():
    speeds = np.append(np.ones(20), np.linspace(1.0, 0.2, 10))
    readings = [
        OdometryReading(START + i / 10, x, 0, 0) for i, x in enumerate(speeds.cumsum() / 10)
    ]
    later = [readings[-1]._replace(stamp=START + 10 + i / 10) for i in range(5)]
    assert not any("silent" in line for line in finish(readings + later).warnings)
    later = [readings[19]._replace(stamp=START + 10 + i / 10) for i in range(5)]
    assert any("silent" in line for line in finish(readings[:20] + later).warnings)


def test_a_dash_over_several_steps_is_no_hop():
    steps = np.array([0.05] * 20 + [0.27, 0.54, 0.61, 0.17] + [0.05] * 5)
    readings = [OdometryReading(START + i / 10, x, 0, 0) for i, x in enumerate(steps.cumsum())]
    assert not finish(readings).snapshot().odometry.dropped


def test_stamps_in_clumps_are_spread_out():
    drive = replace(DRIVE, range_rate=20)
    clumped = [
        r._replace(stamp=math.floor(r.stamp) + 1 + r.stamp % 1 / 100) for r in drive.readings()
    ]
    mapper = finish(clumped)
    assert sum("clumps" in line for line in mapper.warnings) == 2
    assert path_error(mapper.snapshot(), drive) < 0.25


def test_a_robot_that_is_carried_while_it_stands_is_found_where_it_stands():
    drive, place = laps(15), (2.0, 6.0)
    last = odometry_of(drive)[-1]
    mapper = run(during(drive, 0), surveyed_beacons=surveyed())
    for start, at in (0, drive.poses(last.stamp)[:2]), (10, place):
        for step in range(100):
            stamp, name = last.stamp + start + (step + 1) / 10, "abcd"[step % 4]
            metres = math.dist(at, BEACONS[name]) + 0.05 * math.sin(step)
            run([last._replace(stamp=stamp), RangeReading(stamp, name, metres)], mapper)
    assert math.dist(se2.transform(mapper.pose().map_to_odom, np.array(last[1:3])), place) < 0.3
    assert any("while it stood" in line for line in mapper.warnings)
