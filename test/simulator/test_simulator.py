import math
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from nfisam_ros.core import geometry as se2
from nfisam_ros.errors import InputError
from nfisam_ros.frontend.readings import OdometryReading, RangeReading
from nfisam_ros.settings import Settings
from nfisam_ros.simulator import (
    PATTERNS,
    Faults,
    Noise,
    Route,
    arena_drive,
    corrupt,
    random_drive,
    shift,
    warehouse,
)


def ranges_of(readings):
    return [reading for reading in readings if isinstance(reading, RangeReading)]


def test_a_route_ends_where_geometry_says():
    route = Route(2.0, 0.5).forward(4).arc(1, math.pi).pause(3).spin(-math.pi / 2).forward(1)
    assert route.duration == pytest.approx(2 + math.pi / 2 + 3 + math.pi + 0.5)
    assert route.pose(2 + math.pi / 4) == pytest.approx((5, 1, math.pi / 2))
    assert route.pose(1e9) == pytest.approx((4, 3, math.pi / 2))
    assert route.pose(-1) == (0, 0, 0)


def test_a_seed_fixes_the_drive():
    first, again, other = (list(random_drive(seed, True).readings()) for seed in (1, 1, 5))
    assert first == again != other
    assert first == sorted(first, key=lambda reading: reading.stamp)


def test_random_drives_cover_the_arenas_and_give_settings():
    drives = [random_drive(seed, True) for seed in range(100)]
    extents = [np.ptp(list(drive.beacons.values()), axis=0).max() for drive in drives]
    assert min(extents) < 4 and 500 < max(extents) < 1000
    assert all(60 <= drive.duration <= 180 for drive in drives)
    assert Settings(**drives[0].settings()).range_sigma == drives[0].noise.range_sigma


@pytest.mark.parametrize("pattern", PATTERNS)
def test_ranges_have_the_stated_noise_and_faults(pattern):
    heights = {"0": 4.0, "1": 0.0, "2": 2.0, "3": 7.0}
    faults = Faults(1.07, 0.3, heights=heights, antenna=(0.5, -0.3, 1.0))
    drive = replace(arena_drive(pattern), faults=faults, noise=Noise(0.05))
    ranges = ranges_of(drive.readings())
    antennas = se2.transform(drive.poses([r.stamp for r in ranges]), np.array([0.5, -0.3]))
    flat = np.hypot(*(antennas - [drive.beacons[r.beacon] for r in ranges]).T)
    slant = np.hypot(flat, [heights[r.beacon] - 1.0 for r in ranges])
    errors = [r.metres for r in ranges] - (1.07 * slant + 0.3)
    assert abs(errors.mean()) < 0.005 and errors.std() == pytest.approx(0.05, rel=0.07)


def test_the_heading_drifts_at_the_stated_rate():
    exact = Noise(0.1, 0.0, 0.0, 0.0)
    drive = replace(arena_drive("stop_and_go"), noise=exact, faults=Faults(heading_drift=0.01))
    last = [r for r in drive.readings() if isinstance(r, OdometryReading)][-1]
    assert se2.wrap(last.yaw - drive.poses(last.stamp)[2]) == pytest.approx(1.2)


def test_a_warehouse_lap_hears_every_beacon_and_only_within_reach():
    drive = replace(warehouse(80, 40, 17, 15, 600, outliers=0), odometry_rate=1.0)
    ranges = ranges_of(drive.readings())
    assert len({r.beacon for r in ranges}) == len(drive.beacons) == 17
    assert 14 < max(r.metres for r in ranges) < 16
    poses = drive.poses(np.array([r.stamp for r in ranges]))
    assert np.all(np.ptp(poses[:, :2], axis=0) < (80, 40))
    assert np.hypot(*poses[2000:, :2].T).min() < 1e-6


def test_a_shift_streams():
    drive = shift()
    first = list(islice(drive.readings(), 700))
    assert drive.route.duration >= 8 * 3600 and len(ranges_of(first)) == 200


def test_corruption_has_the_stated_shares():
    clean = [RangeReading(i / 10, "ab"[i % 2], 200.0) for i in range(100_000)]
    metres = np.array([reading.metres for reading in corrupt(clean)])
    long = metres[metres > 200] - 200
    assert np.mean(metres <= 100) == pytest.approx(0.1, abs=0.005)
    assert len(long) / np.sum(metres >= 200) == pytest.approx(0.05, abs=0.01)
    assert long.min() >= 2 and long.max() <= 10 and len(long) > 10 * len(set(long))


def test_an_unknown_pattern_lists_the_choices():
    with pytest.raises(InputError, match="lawn_mowing"):
        arena_drive("zigzag")
