"""One map over many runs."""

import math
from dataclasses import replace

import numpy as np
import pytest
from mapping import BEACONS, START, during, finish, from_zero, laps, pose_error, resolved, run

from nfisam_ros.core import geometry as se2
from nfisam_ros.errors import InputError
from nfisam_ros.frontend.maps import alignment
from nfisam_ros.frontend.maps.joint import marginals
from nfisam_ros.frontend.readings import OdometryReading, RangeReading
from nfisam_ros.frontend.robot.mapper import Mapper
from nfisam_ros.io.maps.saved_map import map_bytes, read_map
from nfisam_ros.settings import Settings
from nfisam_ros.simulator import Faults

FAULTS = Faults(heights=dict.fromkeys(BEACONS, 2.5), odometry_scale=1.008, range_offset=0.1)
DRIVE = laps(85, seed=3, faults=FAULTS)
VISIT = from_zero(during(DRIVE, 62, 76))
BUILDING = np.array([100.0, 50.0, 2.0])  # The pose of the drive's frame in the building's.


def mapped(readings, saved=None, **settings):
    return finish(readings, None, saved, stated={}, **settings)


def reloaded(saved, folder):
    (folder / "map.json").write_bytes(map_bytes(saved))
    return read_map(folder / "map.json")


def tolerances(saved):
    return np.array([saved.beacons[name].tolerance for name in BEACONS])


def errors(saved):
    found, truth = np.array([saved.placed[n] for n in BEACONS]), np.array(list(BEACONS.values()))
    return np.linalg.norm(se2.transform(se2.align(found, truth), found) - truth, axis=1)


def in_building(name, shift=0.0):
    x, y = se2.transform(BUILDING, np.add(BEACONS[name], shift))
    return f"{name} {x} {y}"


@pytest.fixture(scope="module")
def saved():
    return mapped(during(DRIVE, 0, 55)).saved_map()


@pytest.fixture(scope="module")
def visited(saved):
    return mapped(VISIT, saved)


def test_a_drive_in_two_runs_maps_as_in_one(saved, tmp_path):
    whole = mapped(DRIVE.readings()).saved_map()
    cut = mapped(from_zero(during(DRIVE, 55)), reloaded(saved, tmp_path)).saved_map()
    assert max(each.sigmas for each in alignment.differences(whole, cut).values()) < 1
    np.testing.assert_allclose(tolerances(cut), tolerances(whole), rtol=0.15)
    heights = [[m.beacons[n].terms["height"].sigma for n in BEACONS] for m in (saved, cut, whole)]
    assert np.less(heights[1], heights[0]).all()
    np.testing.assert_allclose(heights[1], heights[2], rtol=0.3)


def test_loading_and_stating_the_pose_add_no_certainty(saved, tmp_path):
    again = saved
    still = [OdometryReading(START + step / 10, 0.0, 0.0, 0.0) for step in range(40)]
    for _ in range(12):
        mapper = mapped(still, reloaded(again, tmp_path))
        mapper.set_pose(np.zeros(3), 0.01 * np.eye(3))
        again = mapper.saved_map()
    assert map_bytes(again) == map_bytes(saved) and not mapper.has_learnt


def test_stating_the_pose_between_ranges_adds_only_their_evidence(saved, visited):
    mapper = run([], None, saved, stated={}, initial_pose=tuple(DRIVE.poses(START + 62)))
    for second in range(62, 74):
        run([r for r in VISIT if second <= r.stamp - START < second + 1], mapper)
        mapper.set_pose(DRIVE.poses(START + second + 0.95), 0.1 * np.eye(3))
    assert mapper.has_learnt
    unbroken = tolerances(visited.saved_map())
    np.testing.assert_allclose(tolerances(mapper.saved_map()), unbroken, rtol=0.1)


def test_the_same_errors_again_and_again_do_not_average_away(saved, tmp_path):
    def visited(times):
        beacons = {
            name: replace(b, heard=tuple(place._replace(visits=times) for place in b.heard))
            for name, b in saved.beacons.items()
        }
        return replace(saved, beacons=beacons)

    def information(saved):
        return np.array([marginals(saved.joint)[name][2, 2] ** -1 for name in BEACONS])

    first, late = (mapped(VISIT, visited(times)).saved_map() for times in (0, 90))
    gains = [information(each) - information(saved) for each in (first, late)]
    assert 0 < gains[1].sum() < gains[0].sum() / 20
    assert max(place.visits for place in late.beacons["a"].heard) == 91
    # Nor do the same wheels tell more of the map's size.
    assert first.calibration["range_scale"].sigma > 0.0098


def test_another_robots_wheels_do_not_bend_the_map(saved):
    other = laps(30, seed=4, faults=replace(FAULTS, odometry_scale=0.97, antenna=(0.3, 0, 0)))
    again = mapped(other.readings(), saved).saved_map()
    assert errors(again).max() < errors(saved).max() + 0.03
    assert again.calibration["odometry_scale"].value == pytest.approx(0.965, abs=0.012)


@pytest.mark.parametrize("fault", ["displaced", "blocked"])
def test_localize_only_changes_nothing_and_leaves_out_what_does_not_fit(saved, fault):
    drive = laps(42, seed=5, faults=FAULTS)
    faulty = replace(drive, beacons={**BEACONS, "c": (16.0, 13.0)})
    if fault == "blocked":
        faulty = replace(drive, faults=replace(FAULTS, offsets={"c": 0.8}))
    mapper = mapped(during(drive, 0, 15) + during(faulty, 15), saved, localize_only=True)
    assert map_bytes(mapper.saved_map()) == map_bytes(saved) and not mapper.has_learnt
    assert any("'c' no longer fits" in line for line in mapper.warnings)
    assert not any("moved" in line for line in mapper.warnings)
    snapshot = mapper.snapshot(500)
    assert snapshot.ranges.dropped["beacon does not fit"] > 40 and pose_error(mapper, drive) < 0.25
    for name, beacon in saved.beacons.items():
        assert (snapshot.beacons[name].position == beacon.position).all()
        cloud = snapshot.samples["L" + name]
        np.testing.assert_allclose(cloud.mean(0), beacon.position)
        np.testing.assert_allclose(np.cov(cloud.T), beacon.modes[0].covariance, atol=1e-9)


def test_the_maps_own_doubt_counts_in_the_pose(saved):
    vague = saved.rescaled({name: [3.0, 3.0, 1.0, 1.0] for name in BEACONS})
    stated = {"range_delay_sigma": 0.0, "antenna_offset_sigma": 0.0, "localize_only": True}
    sure, unsure = (mapped(VISIT, each, **stated).pose() for each in (saved, vague))
    assert unsure.covariance[:2, :2].trace() > 2 * sure.covariance[:2, :2].trace()


def test_a_beacon_that_has_gone_is_stale_until_it_is_heard_again(tmp_path):
    drive = laps(150, beacons={**BEACONS, "parked": (4.0, 3.0)})
    gone = [r for r in drive.readings() if r[1] != "parked" or r.stamp < START + 50]
    mapper = run([r for r in gone if r.stamp < START + 52])
    assert "parked" in resolved(mapper.snapshot())
    finish([r for r in gone if START + 52 <= r.stamp < START + 110], mapper)
    assert resolved(mapper.snapshot()) == set(BEACONS)
    assert sum("stale" in line for line in mapper.warnings) == 1
    saved = reloaded(mapper.saved_map(), tmp_path)
    assert [name for name, beacon in saved.beacons.items() if beacon.stale] == ["parked"]
    assert (tmp_path / "map.json").read_text().count('"resolved": true') == len(BEACONS)
    back = finish(from_zero(during(drive, 110, 125)), None, saved)
    assert "parked" in resolved(back.snapshot()) and not back.saved_map().beacons["parked"].stale


def test_a_survey_of_two_moves_the_whole_map_and_counts_once(saved, visited, tmp_path):
    survey = tuple(f"{in_building(name)} 0.02" for name in "ac")
    mapper = mapped(VISIT, saved, surveyed_beacons=survey)
    for name, place in BEACONS.items():
        assert (
            math.dist(mapper.saved_map().placed[name], se2.transform(BUILDING, np.array(place)))
            < 0.15
        )
    assert math.dist(mapper.pose().pose[:2], se2.compose(BUILDING, visited.pose().pose)[:2]) < 0.2
    once = reloaded(mapper.saved_map(), tmp_path)
    assert map_bytes(Mapper(Settings(surveyed_beacons=survey), once).saved_map()) == map_bytes(once)


def test_a_beacon_that_is_surveyed_again_moves_alone(saved):
    survey = [in_building(name) for name in "abc"]
    once = Mapper(Settings(surveyed_beacons=tuple(survey)), saved).saved_map()
    again = Mapper(Settings(surveyed_beacons=(*survey[:2], "c 1 2")), once).saved_map()
    assert again.placed["c"].tolist() == [1, 2] and (again.placed["d"] == once.placed["d"]).all()


@pytest.mark.parametrize(
    ("survey", "message"),
    [
        ([*map(in_building, "abd"), in_building("c", 1.0)], "differ in shape, most at 'c'"),
        ([f"{name} {x} {-y}" for name, (x, y) in BEACONS.items()], "differ in shape"),
        ([in_building("a"), in_building("c", 3.0)], "differ in shape"),
        ([in_building("a")], "differ in shape, most at 'a'"),
        (["y 0 0", "z 5 0"], "nothing joins their frames"),
    ],
    ids=["one is off", "mirrored", "too far apart", "one in another frame", "other ids"],
)
def test_a_survey_that_does_not_fit_the_map_is_refused(saved, survey, message):
    with pytest.raises(InputError, match=message):
        Mapper(Settings(surveyed_beacons=tuple(survey)), saved)


@pytest.mark.parametrize(
    ("metres", "seconds"), [(0.15, 0.01), (0.15, 3.0), (-0.2, 0.5), (0.6, 0.01)]
)
def test_a_lone_step_in_z_leaves_the_map_planar(saved, metres, seconds):
    readings = [
        r
        if isinstance(r, RangeReading)
        else r._replace(z=metres * float(np.clip((r.stamp - START - 66) / seconds, 0, 1)))
        for r in VISIT
    ]
    again = mapped(readings, saved).saved_map()
    assert again.floor is None and all(beacon.resolved for beacon in again.beacons.values())
