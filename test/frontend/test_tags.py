"""Tracks with no odometry."""

import math
from dataclasses import replace

import numpy as np
import pytest
from graph_tools import c2st
from mapping import BEACONS, START, finish, laps, pose_error, resolved, run
from sensing import differences, level_error, ranges_of, surveyed, tag

from nfisam_ros.core import geometry as se2
from nfisam_ros.errors import InputError
from nfisam_ros.frontend.readings import RangeReading
from nfisam_ros.frontend.tags.mapper import AMBIGUOUS
from nfisam_ros.simulator import Faults, Noise

LEVEL = {"beacon_height_sigma": 0.0}
EXACT = {**LEVEL, "range_scale_sigma": 0.0, "range_offset_sigma": 0.0, "range_outliers": 0.0}


def walk(seconds, **changes):
    return laps(seconds, **{"noise": Noise(0.05), "range_rate": 20, **changes})


def test_it_is_tracked_from_nothing_through_outliers_and_its_offset_is_calibrated():
    drive = walk(30, faults=Faults(range_offset=0.3, outliers=0.05))
    mapper = run(ranges_of(drive), tag(surveyed_beacons=surveyed(), **LEVEL))
    assert pose_error(mapper, drive) < 0.2 and not mapper.pose().distrust
    snapshot = finish([], mapper).snapshot()
    assert level_error(snapshot, drive) < 0.08
    scale, offset = (snapshot.calibration[name].value for name in ("range_scale", "range_offset"))
    assert 10 * scale + offset == pytest.approx(10.3, abs=0.08)
    assert snapshot.noise["range_sigma"] == pytest.approx(0.05, rel=0.3)


@pytest.mark.parametrize("heard", ["a", "ab", "abc"])
def test_its_cloud_is_the_ring_or_the_images_that_a_grid_gives(heard):
    """Three beacons in a line leave a mirror image too."""
    places, sigma = {"a": (0.0, 0.0), "b": (4.0, 0.0), "c": (7.0, 0.0)}, 0.2
    metres = {name: math.dist((1.5, 2.0), places[name]) for name in heard}
    mapper = tag(surveyed_beacons=surveyed(places, 0.001), range_sigma=sigma, **EXACT)
    finish([RangeReading(START, name, own) for name, own in metres.items()], mapper)
    snapshot, rng = mapper.snapshot(1000, 1), np.random.default_rng(0)
    grid = np.mgrid[-4:4:0.01, -4:4:0.01].reshape(2, -1).T
    errors = [(np.linalg.norm(grid - places[n], axis=1) - own) / sigma for n, own in metres.items()]
    weights = np.exp(-np.sum(np.square(errors), 0) / 2)
    exact = rng.choice(grid, 1000, p=weights / weights.sum())
    assert c2st(exact, snapshot.samples[snapshot.trajectory.names[-1]][:, :2]) < 0.58
    assert mapper.pose().distrust == AMBIGUOUS


def test_it_is_found_again_after_a_leap():
    drive = walk(24)
    readings = [r for r in ranges_of(drive) if not 6 < r.stamp - START < 20]
    readings = [r._replace(stamp=r.stamp - 14 * (r.stamp > START + 10)) for r in readings]
    mapper = run(readings, tag(surveyed_beacons=surveyed(), **LEVEL))
    assert pose_error(mapper, drive, shift=14) < 0.2


def test_two_antennas_give_a_heading_and_one_gives_none():
    drive, readings = walk(12), []
    for name, y in ("left", 0.4), ("right", -0.4):
        own = replace(drive, faults=Faults(antenna=(0.0, y, 0.0)), seed=len(name))
        readings += [reading._replace(antenna=name) for reading in ranges_of(own)]
    known = {"surveyed_beacons": surveyed(), **LEVEL}
    readings.sort(key=lambda reading: reading.stamp)
    pose = run(readings, tag(antennas=("left 0 0.4", "right 0 -0.4"), **known)).pose()
    assert abs(se2.wrap(pose.pose[2] - drive.poses(pose.stamp)[2])) < 0.25
    assert run(ranges_of(walk(2)), tag(**known)).pose().covariance[2, 2] > 3


def test_time_differences_track_it():
    drive = walk(15)
    mapper = finish(differences(drive), tag(surveyed_beacons=surveyed(), **LEVEL))
    assert level_error(mapper.snapshot(), drive) < 0.08 and pose_error(mapper, drive) < 0.15


def test_a_walk_gives_the_map_in_the_named_frame_and_the_next_run_tracks_on_it():
    drive = walk(40)
    mapper = finish(ranges_of(drive), tag(dimensions="2d", survey_frame=("a", "b", "c"), **LEVEL))
    snapshot, (a, b) = mapper.snapshot(), (np.array(BEACONS[name]) for name in "ab")
    frame = np.array([*a, math.atan2(*(b - a)[::-1])])
    assert resolved(snapshot) == set(BEACONS)
    for name, at in BEACONS.items():
        beacon = snapshot.beacons[name]
        miss = math.dist(se2.transform(frame, beacon.position), at)
        assert miss < min(0.6, 4 * beacon.modes[0].covariance.trace() ** 0.5), name
    later = walk(3, seed=1)
    assert pose_error(run(ranges_of(later), tag(mapper.saved_map(), **LEVEL)), later, frame) < 0.6


@pytest.mark.parametrize("seed", [4, 5])
def test_a_beacon_beside_a_straight_start_is_not_resolved_at_its_mirror_image(seed):
    mapper = tag(surveyed_beacons=surveyed({name: BEACONS[name] for name in "abc"}, 0.02))
    for reading in ranges_of(laps(25, seed)):
        found = run([reading], mapper).saved_map().placed
        assert math.dist(found.get("d", BEACONS["d"]), BEACONS["d"]) < 2
    assert "d" in finish([], mapper).saved_map().placed


def test_a_beacon_that_it_has_found_is_found_again_once_it_is_moved():
    mapper = tag(surveyed_beacons=surveyed({name: BEACONS[name] for name in "abc"}), **LEVEL)
    before, after = (laps(110, beacons={**BEACONS, "d": at}) for at in (BEACONS["d"], (3.0, 16.0)))
    readings = [r for r in ranges_of(before) if r.stamp < START + 25]
    finish(readings + [r for r in ranges_of(after) if r.stamp >= START + 25], mapper)
    assert [name for record in mapper.records for name in record.reopened] == ["d"]
    assert math.dist(mapper.saved_map().placed["d"], (3.0, 16.0)) < 0.5


def test_a_straight_walk_resolves_nothing():
    mapper = finish(ranges_of(walk(7)), tag(dimensions="2d", **LEVEL))
    assert not resolved(mapper.snapshot()) and not mapper.has_learnt


def test_a_tag_that_stands_keeps_no_more():
    mapper, rng = tag(surveyed_beacons=surveyed(), tag_rate=1.0, **LEVEL), np.random.default_rng(0)
    kept = []
    for start in 0, 40:
        run(
            [
                RangeReading(START + start + t, name, math.hypot(*at) + rng.normal(0, 0.05))
                for t in range(40)
                for name, at in BEACONS.items()
            ],
            mapper,
        )
        kept.append(len(mapper._model.solver.history.observations))
    assert 0 < kept[1] <= 1.25 * kept[0]


def test_paper_mode_and_an_initial_pose_are_refused_by_name():
    with pytest.raises(InputError, match="mode paper needs odometry"):
        tag(mode="paper")
    with pytest.raises(InputError, match="no initial pose"):
        tag().set_pose(np.zeros(3), np.eye(3))
