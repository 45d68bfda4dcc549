"""With no settings, each fault of a real robot is found, or else it is named."""

import math
from dataclasses import replace

import numpy as np
import pytest
from mapping import MEASURED, START, alignment, during, finish, from_zero, path_error, resolved, run

from nfisam_ros.core import geometry as se2
from nfisam_ros.frontend.readings import RangeReading
from nfisam_ros.io.logs.opening import open_log
from nfisam_ros.io.logs.truth import read_truth
from nfisam_ros.io.maps.saved_map import read_map
from nfisam_ros.io.maps.store import MapStore
from nfisam_ros.settings import Settings
from nfisam_ros.simulator import Drive, Faults, Noise, Route

ROOM = {"a": (-2.0, -2.0), "b": (9.0, -1.0), "c": (10.0, 7.0), "d": (-1.0, 6.0)}
SURVEY = tuple(f"{name} {x} {y}" for name, (x, y) in ROOM.items())
HEIGHTS = {"a": 1.5, "b": 3.0, "c": 6.0, "d": 2.5}
OFFSETS = {"a": 0.1, "b": -0.1, "c": 0.05, "d": -0.05}
TERMS = {
    "range_scale": 1.06,
    "range_offset": -0.5,
    "range_delay": 0.8,
    "heading_drift": 0.004,
    "heading_drift_per_metre": -0.015,
    "odometry_turn_scale": 1.3,
}


def tour(seconds=70, pause=None, noise=None, **faults):
    """Turns both ways and stops, at 1 m/s. It may pause for 5 s after its first or second lap."""
    route = Route(1.0)
    for lap in range(4):
        route.forward(6).arc(1.2, math.pi).forward(2).pause(1).forward(1).arc(1.0, -math.pi)
        route.forward(3).spin(-math.pi / 2).forward(4.4).spin(-math.pi / 2).forward(6)
        route.pause(5 * (pause == lap)).spin(-math.pi)
    return Drive(route, ROOM, seconds, 0, noise or Noise(0.05), Faults(**faults), range_rate=16)


def mapped(readings, saved=None, **settings):
    return finish(readings, None, saved, stated={}, **settings)


def sigmas_off(snapshot, drive):
    """The worst beacon's, once the trajectory is aligned with the truth."""
    path, names = snapshot.trajectory, list(snapshot.trajectory.names)
    to_map = se2.align(drive.poses(path.stamps)[:, :2], path.poses[:, :2])
    rows = np.stack([snapshot.samples[name][:, :2] for name in names], 1)
    motions = np.array([se2.align(row, path.poses[:, :2]) for row in rows])
    worst = 0.0
    for name, place in drive.beacons.items():
        cloud = se2.transform(motions, snapshot.samples["L" + name])
        miss = cloud.mean(0) - se2.transform(to_map, np.array(place))
        worst = max(worst, miss @ np.linalg.solve(np.cov(cloud.T), miss))
    return math.sqrt(worst)


@pytest.fixture(scope="module")
def faulty():
    drive = tour(
        100, heights=HEIGHTS, offsets=OFFSETS, antenna=(0.4, -0.1, 0.0), pattern=0.06, **TERMS
    )
    return drive, mapped(drive.readings())


def test_all_terms_are_found_at_once_and_nothing_is_blamed(faulty):
    drive, mapper = faulty
    snapshot = mapper.snapshot(200)
    truth = {**TERMS, "antenna_x": 0.4, "antenna_y": -0.1, "antenna_pattern_cos": 0.06}
    for name, true in truth.items():
        value, sigma = snapshot.calibration[name]
        # The way back to a delayed range is the raw odometry's, whose turns are 30% too long.
        assert abs(value - true) < 3.5 * sigma + 0.03 * (name == "range_delay"), name
    for name, most in {"range_delay": 0.03, "antenna_x": 0.03, "odometry_turn_scale": 0.02}.items():
        assert snapshot.calibration[name].sigma < most
    for name, terms in snapshot.beacon_terms.items():
        assert abs(terms["height"].value - HEIGHTS[name]) < min(4 * terms["height"].sigma, 0.6)
        assert abs(terms["range_offset"].value - OFFSETS[name]) < 3 * terms["range_offset"].sigma
    assert resolved(snapshot) == set(ROOM) and mapper.warnings == []
    assert path_error(snapshot, drive) < 0.06 and sigmas_off(snapshot, drive) < 4


def test_the_odometry_sets_the_scale_and_its_doubt_stays(faulty):
    value, sigma = faulty[1].snapshot().calibration["odometry_scale"]
    # Only the priors of other lengths, such as the heights and the antenna, pull at it.
    assert sigma == pytest.approx(0.01, rel=0.01) and abs(value - 1) < sigma / 5


def test_a_saved_map_holds_every_term_and_serves_the_next_run(faulty, tmp_path):
    drive, mapper = faulty
    MapStore().save(tmp_path / "map", mapper.saved_map())
    saved, before = read_map(tmp_path / "map"), mapper.snapshot()
    pairs = [(beacon.terms, before.beacon_terms[name]) for name, beacon in saved.beacons.items()]
    for terms, shown in [(saved.calibration, before.calibration), *pairs]:
        assert terms == {name: pytest.approx(tuple(term)) for name, term in shown.items()}
    again = mapped(from_zero(during(drive, 40, 60)), saved)
    here = se2.transform(alignment(before, ROOM)[0], again.pose().pose[:2])
    assert again.pose().localized and math.dist(here, drive.poses(again.pose().stamp)[:2]) < 0.2
    assert again.snapshot().beacon_terms["c"]["height"].value == pytest.approx(6.0, abs=0.3)


def test_what_is_stated_is_trusted_and_a_sigma_of_zero_fixes():
    snapshot = mapped(
        tour(25, heights=HEIGHTS).readings(),
        antenna_offset=(0.2, 0.1),
        beacon_heights=("a 0.0", "b 2.0"),
        range_offset_sigma=0.0,
        range_delay=0.1,
        range_delay_sigma=0.0,
        odometry_turn_scale=1.25,
        odometry_turn_scale_sigma=0.0,
    ).snapshot()
    fixed = {"antenna_x": 0.2, "antenna_y": 0.1, "range_delay": 0.1, "odometry_turn_scale": 1.25}
    assert {name: snapshot.calibration[name] for name in fixed} == {
        name: (value, 0.0) for name, value in fixed.items()
    }
    terms = snapshot.beacon_terms
    assert (terms["a"]["height"], terms["b"]["height"]) == ((0.0, 0.0), (2.0, 0.0))
    assert terms["c"]["height"].sigma > 0 and terms["c"]["range_offset"] == (0.0, 0.0)


def test_one_range_to_a_beacon_of_unknown_height_is_a_sphere_seen_from_above():
    drive = Drive(Route().pause(1), {"a": (3.0, 0.0)}, 1, noise=Noise(1e-3), range_rate=1)
    settings = {**MEASURED, "range_scale_sigma": 0.0, "range_offset_sigma": 0.0}
    settings.update(beacon_height_sigma=100.0, range_sigma=0.01, range_outliers=0.0)
    rows = mapped(drive.readings(), **settings).snapshot(4000).samples["La"]
    shares = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
    exact = 3 * np.sqrt(1 - (1 - shares) ** 2)  # The height is uniform, by Archimedes.
    np.testing.assert_allclose(np.quantile(np.hypot(*rows.T), shares), exact, atol=0.12)


def test_a_fixed_range_scale_frees_the_odometrys():
    drive = tour(50, odometry_scale=0.95)
    mapper = mapped(drive.readings(), range_scale_sigma=0.0)
    value, sigma = mapper.snapshot().calibration["odometry_scale"]
    assert abs(value - 0.95) < 3 * sigma < 0.025
    assert path_error(mapper.snapshot(), drive) < 0.06 and mapper.warnings == []


def test_errors_that_persist_are_learnt_and_the_sigmas_stay_honest():
    drive = tour(100, persisting=0.8, persistence=2.0, noise=Noise(0.1))
    snapshot = mapped(drive.readings()).snapshot(200)
    assert snapshot.noise["range_persistence"] > 3.2 / 2  # The truth is twice 0.8 times 2 s.
    assert resolved(snapshot) == set(ROOM) and sigmas_off(snapshot, drive) < 4


def test_odometry_far_worse_than_stated_is_learnt_before_any_beacon_resolves():
    drive = tour(noise=Noise(0.05, 0.08, 0.05, 0.2))
    mapper = mapped(drive.readings())
    snapshot = mapper.snapshot(200)
    assert snapshot.noise["odometry_heading_sigma"] > 0.015 and resolved(snapshot) == set(ROOM)
    assert path_error(snapshot, drive) < 0.15 and sigmas_off(snapshot, drive) < 4
    assert not [line for line in mapper.warnings if "carried" in line or "moved" in line]


def test_a_wider_stated_noise_only_delays_the_map():
    drive = tour()
    snapshot = mapped(
        drive.readings(), odometry_heading_sigma=0.06, odometry_turn_sigma=0.25
    ).snapshot()
    assert resolved(snapshot) == set(ROOM) and path_error(snapshot, drive) < 0.06
    assert snapshot.noise["odometry_heading_sigma"] < 0.03
    assert snapshot.noise["range_persistence"] < 0.2  # These errors are white.


@pytest.mark.parametrize("early", [True, False])
def test_wheels_that_spin_are_named_and_leave_the_map_unharmed(early):
    drive = tour(pause=0)
    start = next(
        t for t in np.arange(20, 60, 0.1) if drive.route.pose(t) == drive.route.pose(t + 4)
    )
    if early:
        route = Route(1.0).forward(1).pause(5).forward(5).arc(1.5, math.pi).forward(5)
        drive, start = replace(drive, route=route.arc(1, -math.pi).forward(6), duration=30), 1.0
    drive = replace(drive, faults=Faults(spins=((start + 0.2, start + 4.2, 0.8),)))
    mapper = mapped(drive.readings())
    snapshot = mapper.snapshot(200)
    (warning,) = mapper.warnings
    assert "the wheels slipped by" in warning and 2 < float(warning.split()[4]) < 4
    assert abs(float(warning.split("stamp ")[1].split(";")[0]) - START - start) < 2
    assert resolved(snapshot) == set(ROOM)
    assert path_error(snapshot, drive) < 0.1 and sigmas_off(snapshot, drive) < 4


def test_a_review_of_the_noise_that_fails_is_a_warning(monkeypatch):
    def fail(*_):
        raise np.linalg.LinAlgError("singular")

    monkeypatch.setattr("nfisam_ros.frontend.calibration.learner.odometry_evidence", fail)
    mapper = finish(tour(25).readings())
    assert "the review of the noise failed" in mapper.warnings[0]
    assert resolved(mapper.snapshot()) == set(ROOM)


def test_distances_that_are_doubled_are_named_and_that_factor_mends_the_map():
    drive = tour(50, odometry_scale=2.0)
    (warning,) = mapped(drive.readings()).warnings
    assert "disagree by a factor of 2:" in warning and "odometry reads longer" in warning
    after = mapped(drive.readings(), odometry_scale=2.0)
    assert not after.warnings and path_error(after.snapshot(), drive) < 0.06


def test_odometry_beyond_what_adapts_is_named_and_a_wider_noise_helps(monkeypatch):
    for module in "calibration.learner", "robot.monitor":
        monkeypatch.setattr(f"nfisam_ros.frontend.{module}.WIDEST", 2.0)
    drive = tour(noise=Noise(0.05, 0.08, 0.05, 0.2))
    before = finish(drive.readings(), **vars(Noise(0.05, 0.02, 0.005, 0.02)))
    assert any("or raise odometry_position_sigma" in line for line in before.warnings)
    after = finish(drive.readings(), **vars(Noise(0.05, 0.08, 0.025, 0.1)))
    assert not after.warnings and resolved(after.snapshot()) == set(ROOM)
    assert path_error(after.snapshot(), drive) < min(0.15, path_error(before.snapshot(), drive))


def test_an_id_that_two_beacons_share_is_named_and_not_resolved():
    readings = tour().readings()
    mapper = mapped(
        r._replace(beacon="a") if getattr(r, "beacon", "") == "c" else r for r in readings
    )
    assert any("'a' is in two places" in line for line in mapper.warnings)
    assert resolved(mapper.snapshot()) == {"b", "d"}
    assert not mapper.saved_map().beacons["a"].resolved


def assert_the_survey_stays(mapper, survey):
    assert not [line for line in mapper.warnings if "carried" in line or "moved" in line]
    beacons = mapper.saved_map().beacons
    for name, x, y in map(str.split, survey):
        assert math.dist(beacons[name].modes[0].mean, (float(x), float(y))) < 0.01


@pytest.mark.parametrize("stated", [MEASURED, {}])
def test_mirrored_odometry_is_named_and_the_survey_stays(stated):
    readings = [
        r if isinstance(r, RangeReading) else r._replace(y=-r.y, yaw=-r.yaw)
        for r in tour(45).readings()
    ]
    mapper = finish(readings, stated=stated, surveyed_beacons=SURVEY)
    assert any("mirrored" in line for line in mapper.warnings)
    assert_the_survey_stays(mapper, SURVEY)


def test_surveyed_ids_that_are_exchanged_are_named():
    survey = (*SURVEY[:2], "d 10 7", "c -1 6")
    mapper = finish(tour(45).readings(), surveyed_beacons=survey)
    assert any("'c' and 'd' do not fit" in line for line in mapper.warnings)
    assert not mapper.pose().localized
    assert_the_survey_stays(mapper, survey)
    exchanged = finish(tour(25).readings(), surveyed_beacons=SURVEY)
    assert exchanged.pose().localized and not exchanged.warnings


def test_a_beacon_that_the_estimate_slides_upwards_is_reopened_and_not_called_moved(shared):
    folder = str(shared / "data/logs/woods")
    readings = list(open_log(folder, Settings(), pytest.fail))
    mapper = mapped(r for r in readings if r.stamp < readings[0].stamp + 170)
    assert not any(record.moved for record in mapper.records)
    snapshot, truth = mapper.snapshot(), read_truth(folder).beacons
    assert len(resolved(snapshot)) >= 15
    assert alignment(snapshot, {name: truth[name] for name in resolved(snapshot)})[1].max() < 0.3


@pytest.mark.parametrize(("height", "reopened"), [(15.0, False), (1.0, True)])
def test_drift_in_height_counts_from_the_middle_of_a_stated_band(height, reopened):
    drive = tour(40, heights=dict.fromkeys(ROOM, 12.0))
    policy = mapped(drive.readings(), beacon_heights_are="11.9 to 12.1")._segment.policy
    state = policy.linearized.smoother.state
    policy._audit.review_drift()
    state.origin[state.columns["La"][2]] += height**2 - 12.0**2
    policy._audit.review_drift()
    assert bool(policy.clusters.of("La")) == reopened


def test_rings_do_not_shake_a_pose_that_resolved_beacons_hold():
    drive = replace(tour(48), beacons={**ROOM, "e": (3.0, -6.0), "f": (1.0, 9.0)})
    early = (r for r in drive.readings() if r[1] not in ("e", "f") or r.stamp < START + 5)
    mapper = run(early, stated={})
    snapshot, kept = mapper.snapshot(), mapper.pose()
    assert resolved(snapshot) == set(ROOM) and len(snapshot.beacons) == 6
    np.testing.assert_allclose(kept.pose, snapshot.pose.pose, atol=1e-9)
    np.testing.assert_allclose(kept.covariance, snapshot.pose.covariance, atol=1e-9)


@pytest.mark.parametrize("mode", ["auto", "paper"])
def test_a_misspelt_id_among_the_ignored_is_named(mode):
    (warning,) = finish(tour(2).readings(), ignored_beacons=("A_", "e"), mode=mode).warnings
    assert "'a' is mapped" in warning and "'A_'" in warning


def test_a_drive_that_resolves_nothing_says_why():
    drive = Drive(Route().forward(16), {"a": (8.0, 3.0)}, 16, noise=Noise(0.05, 0, 0, 0))
    (warning,) = finish(drive.readings(), keyframe_distance=0.09).warnings
    assert "no beacon is resolved" in warning and "turn" in warning


def test_a_beacon_close_to_a_straight_drives_line_keeps_both_sides():
    beacons = {"a": (30.0, 7.0), "b": (370.0, -18.0)}
    faults = Faults(heading_drift=0.01)
    drive = Drive(Route(3.0).forward(120), beacons, 40, 0, Noise(0.4), faults, range_rate=4)
    assert not resolved(mapped(drive.readings()).snapshot())
