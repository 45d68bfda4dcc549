"""The mapper in three dimensions."""

import math
from dataclasses import replace

import numpy as np
import pytest
from flying import HEIGHTS, assert_flown, beacon_errors, finish, flight, place_error, run, survey
from mapping import BEACONS, START, during, laps, resolved
from scipy.spatial.transform import Rotation

from nfisam_ros.errors import InputError
from nfisam_ros.frontend.readings import OdometryReading, RangeReading
from nfisam_ros.frontend.robot import past
from nfisam_ros.frontend.robot.mapper import Mapper
from nfisam_ros.io.attitude import angles_of
from nfisam_ros.io.maps.saved_map import read_map
from nfisam_ros.io.maps.store import MapStore
from nfisam_ros.settings import Settings
from nfisam_ros.simulator import Flight, field_flight

DRIVE = flight(60)
BELOW = dict.fromkeys(BEACONS, -2.0)
# Odometry whose z wiggles would favour one image by chance.
LEVEL = flight(80, session=Flight(((45, 0.0), (55, 3.0)), noise=0.0), heights=BELOW)


def edited(readings, edit):
    return [r._replace(**edit(r)) if isinstance(r, OdometryReading) else r for r in readings]


def elsewhere(readings):
    """As an odometry gives them that started at another place, heading and height."""
    return edited(
        readings, lambda r: {"x": 7 - r.y, "y": r.x, "yaw": r.yaw + np.pi / 2, "z": r.z + 9}
    )


def above(beacon):
    return sum(mode.weight for mode in beacon.modes if mode.mean[2] > 0)


def saved_and_read(mapper, folder):
    MapStore().save(folder / "map.json", mapper.saved_map())
    return read_map(folder / "map.json")


@pytest.fixture(scope="module")
def flown():
    return finish(during(DRIVE, 0, 40))


def test_a_flight_is_mapped_in_space_with_no_setting():
    mapper = finish(DRIVE.readings(), stated={})
    snapshot = mapper.snapshot(200)
    assert_flown(snapshot.beacons, DRIVE)
    assert mapper.warnings == []
    path = snapshot.trajectory
    assert path.stamps[0] == START
    assert np.abs(path.poses[:, 3] - DRIVE.poses(path.stamps)[:, 3]).max() < 0.2
    tilts = [DRIVE.flight.at(stamp - START)[1:] for stamp in path.stamps]
    np.testing.assert_allclose(path.tilts, tilts, atol=1e-6)
    assert {name[0]: rows.shape[1] for name, rows in snapshot.samples.items()} == {"X": 4, "L": 3}


def test_a_slow_drift_of_z_is_no_flight():
    readings = list(laps(30).readings())
    drifting = finish(edited(readings, lambda r: {"z": 0.015 * (r.stamp - START)})).snapshot()
    level = finish(readings).snapshot()
    np.testing.assert_allclose(drifting.trajectory.poses[-1], level.trajectory.poses[-1], atol=0.05)


@pytest.mark.parametrize(("dimensions", "drive", "dim"), [("2d", DRIVE, 2), ("3d", laps(10), 3)])
def test_a_parameter_forces_either_way(dimensions, drive, dim):
    snapshot = finish(during(drive, 0, 8), dimensions=dimensions).snapshot()
    assert snapshot.trajectory.poses.shape[1] == dim + 1
    assert {len(beacon.position) for beacon in snapshot.beacons.values()} == {dim}


@pytest.mark.parametrize("young", [True, False])
@pytest.mark.parametrize("ramp", [6, 40], ids=["unresolved", "resolved"])
def test_a_late_ramp_loses_nothing(monkeypatch, young, ramp):
    if not young:
        monkeypatch.setattr(past, "_MOST_KEYFRAMES", 3)
    session = Flight(((ramp, 0.0), (ramp + 10, 4.0), (ramp + 22, 0.5), (ramp + 32, 3.0)), noise=0.0)
    drive, stated = flight(ramp + 36, session=session), {"range_delay_sigma": 0.0}
    mapper = run(during(drive, 0, ramp), stated=stated)
    before = mapper.snapshot()
    assert before.trajectory.poses.shape[1] == 3
    assert resolved(before) == (set(BEACONS) if ramp > 10 else set())
    after = finish(during(drive, ramp), mapper).snapshot()
    assert after.trajectory.names[: len(before.trajectory.names)] == before.trajectory.names
    assert after.ranges.used == after.ranges.received
    assert_flown(after.beacons, drive, 0.7)
    assert mapper.warnings == []


def test_a_level_flight_keeps_both_images_and_corrects_the_pose_and_a_climb_decides():
    drive = replace(LEVEL, faults=replace(LEVEL.faults, heading_drift=0.008))
    level = during(drive, 0, 45)
    mapper = run(level, dimensions="3d")
    snapshot = mapper.snapshot(1000)
    for name, beacon in snapshot.beacons.items():
        assert not beacon.resolved and "beacon_heights_are" in beacon.advice
        assert above(beacon) == pytest.approx(0.5, abs=0.01)
        z = snapshot.samples[f"L{name}"][:, 2]
        assert np.mean(z > 0) == pytest.approx(0.5, abs=0.06)
        assert np.median(np.abs(z)) == pytest.approx(2.0, abs=0.4)
    last = [r for r in level if isinstance(r, OdometryReading)][-1]
    assert math.dist(last.place[:2], drive.poses(last.stamp)[:2]) > 1.0
    assert place_error(snapshot.pose, drive) < 0.3
    assert not any(record.flow_cliques for record in mapper.records[-10:])
    assert_flown(finish(during(drive, 45), mapper).snapshot().beacons, drive)


@pytest.mark.parametrize("said", ["below", "-3 to -1"])
def test_following_the_advice_resolves_a_level_flight(said):
    mapper = finish(during(LEVEL, 0, 40), dimensions="3d", beacon_heights_are=said)
    assert_flown(mapper.snapshot().beacons, LEVEL)


def test_a_level_map_is_saved_and_localised_against(tmp_path):
    saved = saved_and_read(finish(during(LEVEL, 0, 40), dimensions="3d"), tmp_path)
    assert all(beacon.is_placed and not beacon.resolved for beacon in saved.beacons.values())
    mapper = finish(elsewhere(during(LEVEL, 10, 35)), saved=saved, localize_only=True)
    estimate = mapper.pose()
    assert math.dist(estimate.pose[:2], LEVEL.poses(estimate.stamp)[:2]) < 0.4
    assert estimate.localized


def test_a_saved_map_gives_the_pose_from_nothing(flown, tmp_path):
    saved = saved_and_read(flown, tmp_path)
    assert '"floor": ' in (tmp_path / "map.json").read_text()
    for name, beacon in flown.snapshot().beacons.items():
        np.testing.assert_allclose(saved.beacons[name].modes[0].mean, beacon.position, atol=1e-3)
    estimate = finish(elsewhere(during(DRIVE, 30, 55)), saved=saved).pose()
    assert estimate.localized and place_error(estimate, DRIVE) < 0.4


def test_unresolved_beacons_of_a_saved_map_are_taken_up(tmp_path):
    early = [r for r in during(DRIVE, 0, 40) if r[1] != "d" or r.stamp < START + 6]
    saved = saved_and_read(finish(early), tmp_path)
    assert saved.beacons["d"].ranges and not saved.beacons["d"].is_placed
    assert_flown(finish(elsewhere(during(DRIVE, 30)), saved=saved).snapshot().beacons, DRIVE)


@pytest.mark.parametrize("start", [(), (0.0, 0.0, 0.0, 0.0)], ids=["unknown", "stated"])
def test_surveyed_beacons_set_the_frame(start):
    readings = elsewhere(during(DRIVE, 0, 20))
    mapper = finish(readings, surveyed_beacons=survey(DRIVE), initial_pose=start)
    assert mapper.pose().localized and place_error(mapper.pose(), DRIVE) < 0.15
    assert mapper.warnings == []


def test_a_stated_pose_without_a_z_keeps_the_present_one():
    mapper = run(during(DRIVE, 0, 12), surveyed_beacons=survey(DRIVE), initial_pose=(0, 0, 0))
    mapper.set_pose(DRIVE.poses(START + 12)[:3], 0.1 * np.eye(3))
    assert place_error(mapper.pose(), DRIVE) < 0.3


def test_the_pose_is_found_again_after_the_odometry_restarts():
    mapper = finish(during(DRIVE, 0, 40) + elsewhere(during(DRIVE, 40)))
    assert mapper.pose().localized and place_error(mapper.pose(), DRIVE) < 0.4


def test_an_antenna_is_placed_by_the_whole_attitude():
    mast = 0.3, 0.0, 1.5
    drive = flight(session=DRIVE.flight._replace(tilt=0.5), antenna=mast)
    errors = [
        beacon_errors(finish(readings, antenna_offset=mast).snapshot().beacons, drive).max()
        for readings in (
            drive.readings(),
            edited(drive.readings(), lambda r: {"roll": 0, "pitch": 0}),
        )
    ]
    assert errors[0] < 0.2 < errors[1]


def test_a_beacon_that_is_moved_up_is_reported_and_mapped_again():
    session = Flight(tuple((12.0 * i, 4.0 * (i % 2)) for i in range(1, 9)))
    before, after = (flight(90, session=session, heights=HEIGHTS | {"a": z}) for z in (0.5, 7.0))
    mapper = finish(during(before, 0, 40) + during(after, 40))
    assert [name for record in mapper.records for name in record.moved] == ["a"]
    assert_flown(mapper.snapshot().beacons, after)


def test_marginalising_changes_little():
    kept, whole = (finish(DRIVE.readings(), window=window).snapshot(50) for window in (20, 0))
    assert_flown(kept.beacons, DRIVE)
    assert np.abs(kept.trajectory.poses - whole.trajectory.poses)[:, [0, 1, 3]].max() < 0.2


def optical(reading, down=0.0):
    """As a camera gives it that looks down by some radians."""
    axes = Rotation.from_euler("y", down) * Rotation.from_matrix(
        [[0, 0, 1], [-1, 0, 0], [0, -1, 0]]
    )
    turn = axes.inv() * Rotation.from_euler("z", reading.yaw) * axes
    yaw, roll, pitch = angles_of(*turn.as_quat())
    x, y, z = axes.inv().apply(reading.place)
    return {"x": x, "y": y, "z": z, "yaw": yaw, "roll": roll, "pitch": pitch}


@pytest.mark.parametrize("down", [0.0, 0.26])
@pytest.mark.parametrize("dimensions", ["auto", "3d"])
def test_optical_axes_are_warned_of_and_are_no_flight(down, dimensions):
    readings = edited(during(laps(15), 0, 15), lambda r: optical(r, down))
    mapper = finish((r for r in readings if isinstance(r, OdometryReading)), dimensions=dimensions)
    assert len(mapper.pose().pose) == {"auto": 3, "3d": 4}[dimensions]
    assert sum("z does not point up" in text for text in mapper.warnings) == 1


def test_a_steep_dive_is_not_taken_for_optical_axes():
    way = np.arange(100) / 10
    dive = [OdometryReading(START + s, s * 0.6, 0, 0, z=-s * 0.8, pitch=0.93) for s in way]
    mapper = finish(dive)
    assert mapper.pose().pose[3] < -7 and mapper.warnings == []


def test_jitter_of_z_is_no_flight_and_a_small_hop_is_one():
    rng, odometry = np.random.default_rng(0), [r for r in laps(60).readings() if hasattr(r, "z")]
    assert len(finish(edited(odometry, lambda r: {"z": rng.normal(0, 0.02)})).pose().pose) == 3
    hop = [OdometryReading(START + t / 10, 0, 0, 0, z=min(t / 100, 0.11)) for t in range(30)]
    assert len(finish(hop).pose().pose) == 4
    carried = edited(odometry[:400], lambda r: {"z": 0.08 * math.sin(r.stamp)})
    assert len(finish(carried).pose().pose) == 4


def test_a_z_that_is_stated_before_take_off_is_kept():
    session = Flight(((4, 0.0), (10, 2.0)), noise=0.0)
    drive = flight(12, session=session)
    mapper = run(during(drive, 0, 3))
    mapper.set_pose(np.append(drive.poses(START + 3)[:3], 5.0), 0.01 * np.eye(4))
    assert finish(during(drive, 3), mapper).pose().pose[3] == pytest.approx(7.0, abs=0.2)


def test_an_antenna_that_nothing_places_leaves_its_height_in_doubt():
    drive, stated = flight(antenna=(0.0, 0.0, 0.4), session=DRIVE.flight._replace(tilt=0.0)), {}
    snapshot = finish(drive.readings(), stated=stated).snapshot(500)
    for name, beacon in snapshot.beacons.items():
        sigma = beacon.modes[0].covariance[2, 2] ** 0.5
        assert 0.2 < drive.place(name)[2] - beacon.position[2] < 2.5 * sigma
        assert snapshot.samples[f"L{name}"][:, 2].std() == pytest.approx(sigma, rel=0.2)
    found = finish(during(drive, 0, 20), stated=stated, surveyed_beacons=survey(drive)).pose()
    assert 0.2 < found.pose[3] - drive.poses(found.stamp)[3] < 2.5 * found.covariance[3, 3] ** 0.5
    placed = finish(drive.readings(), stated=stated, antenna_offset=(0, 0, 0.4)).snapshot()
    assert placed.beacons["a"].modes[0].covariance[2, 2] < 0.25**2


def test_a_pattern_in_the_elevation_passes_for_a_lift_and_is_within_the_sigmas():
    gains = {"a": 0.2, "b": -0.2, "c": 0.0, "d": 0.1}

    def patterned(reading):
        up = DRIVE.place(reading.beacon)[2] - DRIVE.poses(reading.stamp)[3]
        return reading._replace(metres=reading.metres + gains[reading.beacon] * up / reading.metres)

    readings = [patterned(r) if isinstance(r, RangeReading) else r for r in during(DRIVE, 0, 40)]
    plain = finish(during(DRIVE, 0, 40), antenna_pattern_sigma=0.1).snapshot()
    mapper = finish(readings, antenna_pattern_sigma=0.1)
    snapshot, saved = mapper.snapshot(2000), mapper.saved_map()
    for name, beacon in snapshot.beacons.items():
        lift = beacon.position[2] - plain.beacons[name].position[2]
        assert lift == pytest.approx(gains[name], abs=0.02)
        sigma = beacon.modes[0].covariance[2, 2] ** 0.5
        assert abs(beacon.position[2] - DRIVE.place(name)[2]) < 2.5 * sigma
        assert sigma**2 - saved.beacons[name].modes[0].covariance[2, 2] == pytest.approx(0.1**2)
        assert snapshot.samples[f"L{name}"][:, 2].std() == pytest.approx(sigma, rel=0.05)


def test_spheres_that_agree_on_no_path_still_have_clouds():
    mapper = finish(during(field_flight(3), 0, 45), stated={})
    assert all(np.isfinite(rows).all() for rows in mapper.snapshot(100).samples.values())
    assert not [line for line in mapper.warnings + mapper.take_warnings() if "failed" in line]


def test_paper_mode_says_that_it_is_planar():
    with pytest.raises(InputError, match="mode paper is planar"):
        Mapper(Settings(mode="paper", dimensions="3d"))
    readings = (r for r in during(DRIVE, 0, 4) if isinstance(r, OdometryReading))
    assert any("mode paper is planar" in text for text in finish(readings, mode="paper").warnings)


def between(places, seconds, pairs):
    return [
        RangeReading(START + t, b, math.dist(places(a, t), places(b, t)), source=a, stated=(a, b))
        for t in np.arange(0.1, seconds, 0.5)
        for a, b in pairs
    ]


@pytest.mark.parametrize("drive", [flight(), laps(40)], ids=["3d", "2d"])
def test_ranges_between_beacons_place_one_that_the_robot_never_hears(drive):
    far = np.array([30.0, 6.0, 9.0])[: len(drive.place("a"))]
    extra = between(
        lambda n, t: far if n == "far" else drive.place(n), 40, [("far", n) for n in BEACONS]
    )
    mapper = finish(sorted([*drive.readings(), *extra], key=lambda r: r.stamp))
    snapshot = mapper.snapshot(200)
    assert snapshot.between.used == len(extra) and mapper.warnings == []
    for name in BEACONS:
        apart = np.linalg.norm(snapshot.samples["Lfar"] - snapshot.samples[f"L{name}"], axis=1)
        read = np.median(apart) * snapshot.calibration["range_scale"].value
        assert read == pytest.approx(math.dist(far, drive.place(name)), abs=0.25)
    assert math.dist(snapshot.beacons["far"].position[:2], far[:2]) < 1.5


def test_a_forgotten_beacon_comes_back_by_its_ranges_to_the_others():
    drive, pairs = laps(50), [("far", n) for n in BEACONS]
    extra = between(lambda n, t: (30.0, 6.0) if n == "far" else drive.place(n), 50, pairs)
    readings = sorted([*drive.readings(), *extra], key=lambda r: r.stamp)
    mapper = run(r for r in readings if r.stamp < START + 35)
    assert mapper.forget("far")
    beacons = finish((r for r in readings if r.stamp >= START + 35), mapper).snapshot().beacons
    assert math.dist(beacons["far"].position, (30.0, 6.0)) < 1.5


def test_ranges_to_another_robot_are_not_between_beacons():
    drive = laps(40)
    pairs = [("rover", name) for name in BEACONS]
    extra = between(lambda n, t: (t / 2, 3.0) if n == "rover" else drive.place(n), 40, pairs)
    snapshot = finish(sorted([*drive.readings(), *extra], key=lambda r: r.stamp)).snapshot()
    assert set(snapshot.beacons) == resolved(snapshot) == set(BEACONS)
    alone = finish(drive.readings()).snapshot()
    for name, beacon in alone.beacons.items():
        assert math.dist(beacon.position, snapshot.beacons[name].position) < 0.1


@pytest.mark.parametrize("said", ["up", "3 to 1", "1", "nan to 2"])
def test_unreadable_heights_are_refused(said):
    with pytest.raises(InputError, match="write above, below, or a band"):
        Mapper(Settings(beacon_heights_are=said))
