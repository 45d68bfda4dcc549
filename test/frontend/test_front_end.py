"""Keyframes, odometry noise and the placing of ranges, against the simulator's truth."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from front_end_helpers import circle, run, straight

from nfisam_ros.core import geometry as se2
from nfisam_ros.errors import InputError
from nfisam_ros.frontend.intake.front_end import FrontEnd
from nfisam_ros.frontend.readings import OdometryReading, RangeReading
from nfisam_ros.frontend.tally import Cause
from nfisam_ros.settings.frontend import FrontEndSettings
from nfisam_ros.simulator import PATTERNS, Drive, Faults, Noise, Route, arena_drive

EXACT = Noise(1e-6, 0.0, 0.0, 0.0)


@pytest.mark.parametrize("pattern", PATTERNS)
def test_motions_and_antennas_match_the_truth(pattern):
    mount = (0.4, -0.2, 0.3)
    drive = replace(arena_drive(pattern, 20, 60), noise=EXACT, faults=Faults(antenna=mount))
    result = run(drive.readings(), antenna_offset=mount)
    poses = drive.poses([keyframe.stamp for keyframe in result.keyframes])
    motions = [keyframe.motion for keyframe in result.keyframes[1:]]
    np.testing.assert_allclose(motions, se2.between(poses[:-1], poses[1:]), atol=1e-9)
    assert set(result.dropped) <= {"standing still"} and len(result.ranges) > 300
    for one in result.ranges:
        antenna = se2.transform(poses[one.keyframe], np.array(one.antenna))
        distance = math.hypot(*(antenna - drive.beacons[one.beacon]), one.mount[2])
        assert distance == pytest.approx(one.metres, abs=0.02)


def test_a_range_goes_to_the_nearest_keyframe():
    result = run(straight(), keyframe_distance=1.0)
    assert max(abs(one.antenna[0]) for one in result.ranges) < 0.56
    nearest, farthest = (f(result.ranges, key=lambda r: abs(r.antenna[0])) for f in (min, max))
    assert nearest.antenna_sigma < 0.01
    assert farthest.antenna_sigma == pytest.approx(0.03 * math.sqrt(0.5), rel=0.1)


@pytest.mark.parametrize(("metres", "spacing"), [(1, 0.1), (20, 1.0), (60, 3.0), (900, 5.0)])
def test_spacing_scales_with_the_ranges(metres, spacing):
    route = Route(spacing / 2).forward(30 * spacing)
    readings = [
        r._replace(metres=metres + r.stamp % 0.01) if isinstance(r, RangeReading) else r
        for r in Drive(route, {"a": (0, 5)}, 60, noise=EXACT).readings()
    ]
    steps = [keyframe.motion[0] for keyframe in run(readings).keyframes[1:]]
    assert np.median(steps) == pytest.approx(spacing, rel=0.05)


def test_a_fast_robot_makes_only_a_few_keyframes_a_second():
    drive = Drive(Route(5.0).arc(2, 50), {"a": (0, 1)}, 20, odometry_rate=100)
    assert 60 < len(run(drive.readings()).keyframes) <= 82


def test_a_turn_on_the_spot_makes_keyframes():
    drive = Drive(Route().spin(3.0), {"a": (0, 5)}, 5, noise=EXACT)
    turns = [keyframe.motion[2] for keyframe in run(drive.readings()).keyframes[1:]]
    assert sum(turns) == pytest.approx(3.0, abs=0.02) and max(turns) < 0.34


def test_ranges_alone_come_at_most_once_a_second():
    drive = Drive(Route(0.2).forward(12), {"a": (0, 5)}, 60)
    front_end, times = FrontEnd(FrontEndSettings(keyframe_distance=100.0)), []
    for reading in drive.readings():
        front_end.add(reading)
        times += [reading.stamp for batch in front_end.take() if not batch.keyframes]
    assert len(times) > 50 and min(np.diff(times)) > 0.85


def test_flush_makes_a_keyframe_only_after_motion_and_reading_goes_on():
    front_end = FrontEnd(FrontEndSettings(keyframe_distance=100.0))
    assert front_end.flush() == [] and front_end.latest_odometry() is None
    for step, (x, expected) in enumerate([(0.0, [0]), (0.001, []), (0.1, [1]), (0.2, [2])]):
        front_end.add(OdometryReading(1.0 + step, x, 0.0, 0.0))
        assert front_end.latest_odometry().x == x and front_end.latest_stamp() == 1.0 + step
        assert [k.number for batch in front_end.flush() for k in batch.keyframes] == expected


def chain(keyframes):
    """The end pose of a chain of motions, and its covariance with the noise on the right."""
    pose, covariance = np.zeros(3), np.zeros((3, 3))
    for keyframe in keyframes[1:]:
        x, y, heading = se2.inverse(keyframe.motion)
        adjoint = np.eye(3)
        adjoint[:2, :2], adjoint[:2, 2] = se2.rotation(heading), (y, -x)
        pose = se2.compose(pose, keyframe.motion)
        covariance = adjoint @ covariance @ adjoint.T + keyframe.covariance
    return pose, covariance


def test_odometry_noise_does_not_depend_on_the_spacing():
    readings = list(replace(arena_drive("lawn_mowing", 20, 40), noise=EXACT).readings())
    fine = chain(run(readings, keyframe_distance=0.5).keyframes)[1]
    coarse = chain(run(readings, keyframe_distance=50.0, keyframe_turn=3.0).keyframes)[1]
    np.testing.assert_allclose(fine, coarse, rtol=0.02, atol=1e-4)


def test_odometry_covariance_matches_the_scatter_of_many_drives():
    route = Route(3.0).forward(12).arc(3, 1.5).forward(9)
    drive = Drive(route, {"a": (0, 5)}, route.duration, noise=Noise(0.1, 0.01, 0.01, 0.02))
    settings = {**vars(drive.noise), "keyframe_distance": 100.0, "keyframe_turn": 3.0}
    del settings["range_sigma"]
    whitened = []
    for seed in range(300):
        _, end = run(replace(drive, seed=seed, range_rate=0.0).readings(), **settings).keyframes
        error = se2.log(se2.between(end.motion, drive.poses(end.stamp)))
        whitened.append(np.linalg.solve(np.linalg.cholesky(end.covariance), error))
    np.testing.assert_allclose(np.cov(np.transpose(whitened)), np.eye(3), atol=0.2)


def test_drift_seconds_count_only_while_the_odometry_changes():
    drive = Drive(Route().forward(5).pause(20).forward(5), {"a": (0, 5)}, 30)
    seconds = sum(keyframe.drift_seconds for keyframe in run(drive.readings()).keyframes)
    assert seconds == pytest.approx(10, abs=0.1)


def test_a_gyro_that_drifts_during_a_stop_turns_nothing_but_real_turns_stay():
    route = Route(turn_rate=0.1).forward(3).pause(600).spin(1.0).pause(20).forward(3)
    drive = Drive(route, {"a": (0, 5)}, route.duration, 0, EXACT, Faults(heading_drift=0.01))
    keyframes = run(drive.readings(), keyframe_distance=1.0).keyframes
    seconds = sum(keyframe.drift_seconds for keyframe in keyframes)
    assert len(keyframes) < 16 and seconds < 35
    assert sum(k.motion[2] for k in keyframes[1:]) - 0.01 * seconds == pytest.approx(1.0, abs=1e-6)
    assert max(abs(keyframe.motion[1]) for keyframe in keyframes[1:]) < 0.25


def test_an_antenna_is_placed_by_its_name_then_the_common_offset_then_tf():
    readings = [OdometryReading(1.0, 5.0, 5.0, 2.0), OdometryReading(2.0, 5.0, 5.0, 2.0)]
    for i, antenna in enumerate(["left", "mast", "lost"]):
        mount = (math.nan, 0.0, 0.0) if antenna == "lost" else (1.0, 2.0, 3.0)
        readings.append(RangeReading(1.5, "a", 4.0 + i, antenna=antenna, mount=mount))

    def places(**settings):
        result = run(readings, antennas=("left 0 0.5",), **settings)
        return {r.metres: np.round([*r.antenna, r.mount[2]], 9).tolist() for r in result.ranges}

    assert places() == {4: [0, 0.5, 0], 5: [1, 2, 3], 6: [0, 0, 0]}
    assert places(antenna_offset=(0.25, 0.0)) == {4: [0, 0.5, 0], 5: [0.25, 0, 0], 6: [0.25, 0, 0]}


def test_an_antenna_that_nothing_places_is_named():
    result = run(straight(), antennas=("left 0 0.5",))
    assert result.ranges and "add it to antennas" in result.warnings[0]


@pytest.mark.parametrize(
    "settings",
    [
        {"antenna_offset": (1.0,)},
        {"antenna_offset": (1.0, math.nan)},
        {"antennas": ("left 1",)},
        {"antennas": ("left one two",)},
        {"antennas": ("",)},
        {"antennas": ("left 0 1", "left 1 0")},
    ],
)
def test_a_malformed_antenna_setting_is_named(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        FrontEnd(FrontEndSettings(**settings))


def test_drops_by_others_keep_the_counts_whole():
    front_end = run(circle()).front_end
    before = front_end.range_counts()
    front_end.discard(Cause.NOT_IN_MAP)
    front_end.drop_unread("queue full", 5)
    front_end.drop_unread("queue full", 2, kind="odometry")
    after = front_end.range_counts()
    assert (after.received, after.used) == (before.received + 5, before.used - 1)
    assert after.dropped == {"beacon not in the map": 1, "queue full": 5}
    assert front_end.odometry_counts().dropped == {"queue full": 2}
    assert len(front_end.take_warnings()) == 3


def test_keyframes_carry_the_raw_odometry():
    keyframes = run(circle()).keyframes
    for a, b in pairwise(keyframes):
        np.testing.assert_allclose(se2.between(a.odometry, b.odometry), b.motion, atol=1e-9)
