"""Raw readings become the right map, whatever is wrong with the radios."""

import math
from dataclasses import replace
from random import Random

import numpy as np
import pytest
from mapping import (
    BEACONS,
    MEASURED,
    START,
    STRAIGHT,
    alignment,
    during,
    finish,
    laps,
    path_error,
    resolved,
    run,
)

from nfisam_ros import InputError
from nfisam_ros.core import geometry as se2
from nfisam_ros.core.policy import Effort
from nfisam_ros.frontend.readings import RangeReading
from nfisam_ros.frontend.robot.mapper import Mapper
from nfisam_ros.settings import Settings
from nfisam_ros.simulator import Drive, Faults, Noise, Route, random_drive


def changed(drive, change):
    return [change(r) if isinstance(r, RangeReading) else r for r in drive.readings()]


def test_calibration_is_estimated_with_its_uncertainty():
    truth = {"range_scale": 1.08, "range_offset": 0.15, "heading_drift": -0.006}
    snapshot = finish(laps(110, faults=Faults(**truth)).readings()).snapshot()
    for name in truth:
        value, sigma = snapshot.calibration[name]
        assert abs(value - truth[name]) < 3 * sigma
        assert sigma < getattr(Settings(**MEASURED), name + "_sigma") * 0.7
    assert alignment(snapshot)[1].max() < 0.2


def test_calibration_is_estimated_while_all_beacons_are_ambiguous():
    beacons = {"a": (8.0, 5.0), "b": (22.0, -4.0)}
    drive = Drive(Route().forward(30), beacons, 30, noise=STRAIGHT, faults=Faults(range_scale=1.08))
    snapshot = finish(drive.readings()).snapshot(500)
    value, sigma = snapshot.calibration["range_scale"]
    assert not resolved(snapshot) and sigma < 0.02 and abs(value - 1.08) < 3 * sigma


def test_the_pose_path_modes_and_calibration_agree_with_the_samples_while_all_is_ambiguous():
    beacons = {"a": (8.0, 5.0), "b": (22.0, -4.0), "c": (33.0, 7.0)}
    faults = Faults(range_scale=1.05, heading_drift=0.006)  # That bends the drive by 0.24 rad.
    drive = Drive(Route().forward(40), beacons, 40, noise=STRAIGHT, faults=faults)
    mapper = finish(drive.readings(), flow_period=5.0)
    snapshot = mapper.snapshot(1000)
    assert not resolved(snapshot)
    last = snapshot.samples[snapshot.trajectory.names[-1]]
    # The cloud curves about the start, and is straight in distance and bearing from there.
    rows = np.vstack([snapshot.trajectory.poses[-1], last])
    polar = np.column_stack([np.hypot(*rows.T[:2]), np.arctan2(*rows.T[1::-1]), rows[:, 2]])
    assert (abs(polar[0] - polar[1:].mean(0)) < 0.3 * polar[1:].std(0)).all()
    live = mapper.pose()  # It follows the odometry, and its covariance covers what that leaves out.
    assert np.abs(live.map_to_odom).max() < 1e-6
    assert (abs(live.pose - last.mean(0)) < 2 * np.sqrt(live.covariance.diagonal())).all()
    for name, pose in zip(snapshot.trajectory.names, snapshot.trajectory.poses, strict=True):
        rows = snapshot.samples[name]
        assert (abs(pose - rows.mean(0)) < 0.5 * rows.std(0) + 0.01).all()
    for name, beacon in snapshot.beacons.items():
        rows, means = snapshot.samples["L" + name], [mode.mean for mode in beacon.modes]
        nearest = np.argmin([np.hypot(*(rows - mean).T) for mean in means], 0)
        for i, mode in enumerate(beacon.modes):
            assert np.mean(nearest == i) == pytest.approx(mode.weight, abs=0.1)
            assert mode.weight < 0.1 or math.dist(rows[nearest == i].mean(0), mode.mean) < 0.3
    drift = snapshot.calibration["heading_drift"]
    assert (
        abs(drift.value - 0.006) < 3 * drift.sigma
        and drift.sigma < 0.7 * Settings().heading_drift_sigma
    )
    assert abs(last[:, 1].mean()) < 3 * last[:, 1].std()  # By its odometry it is 4.8 m aside.


def test_a_fixed_term_stays_and_an_unseen_one_keeps_its_prior():
    drive = Drive(Route().pause(20), BEACONS, 20)
    calibration = (
        finish(drive.readings(), range_offset=0.3, range_offset_sigma=0.0).snapshot().calibration
    )
    assert calibration["range_offset"] == (0.3, 0.0)
    assert calibration["range_scale"] == pytest.approx((1.0, 0.05), rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_spikes_and_walls_do_not_harm_the_map_even_as_first_ranges(seed):
    drive = laps(80, seed, faults=Faults(outliers=0.1, bursts=0.1))
    spikes = [
        RangeReading(START + 0.01, name, 150.0 * (i + 0.01)) for i, name in enumerate(BEACONS)
    ]
    first, *rest = drive.readings()
    snapshot = finish([first, *spikes, *rest]).snapshot()
    assert resolved(snapshot) == set(BEACONS)
    assert path_error(snapshot, drive) < 0.1


def test_outliers_after_a_long_straight_do_not_hide_the_true_mirror_image():
    drive = random_drive(198, faults=True)  # 400 m straight on, with huge outliers.
    mapper = run([], **drive.settings())
    for second in range(0, 90, 5):
        beacon = run(during(drive, second, second + 5), mapper).snapshot().beacons["4"]
        assert not beacon.resolved or math.dist(beacon.position, drive.beacons["4"]) < 15
    assert beacon.resolved


def test_a_mirror_image_that_only_the_path_shows_is_not_overlooked():
    drive = random_drive(139, faults=False)  # Out and back, with a turn that is nearly a half.
    mapper = finish(drive.readings(), stated=drive.settings())
    for name, beacon in mapper.snapshot().beacons.items():
        assert beacon.resolved and math.dist(beacon.position, drive.beacons[name]) < 3


def test_a_wall_before_all_beacons_is_no_kidnapping():
    drive = laps(90)
    blocked = changed(
        drive, lambda r: r._replace(metres=r.metres + 3 * (50 < r.stamp - START < 58))
    )
    mapper = finish(blocked)
    assert not [line for line in mapper.warnings if "carried" in line or "moved" in line]
    assert path_error(mapper.snapshot(), drive) < 0.1


def test_slant_ranges_from_two_antennas():
    heights = dict(zip(BEACONS, (2.0, 3.0, 6.0, 4.0), strict=True))
    mounts = {"left": (0.4, 0.5, 0.3), "right": (-0.6, -0.5, 1.0)}
    drives = {
        name: laps(60, faults=Faults(heights=heights, antenna=mounts[name])) for name in mounts
    }
    pairs = zip(
        *(changed(d, lambda r, n=n: r._replace(antenna=n)) for n, d in drives.items()), strict=True
    )
    rng = Random(0)
    snapshot = finish(
        [rng.choice(pair) for pair in pairs],
        beacon_heights=tuple(f"{name} {height}" for name, height in heights.items()),
        antennas=tuple(f"{name} {x} {y} {z}" for name, (x, y, z) in mounts.items()),
        range_scale_sigma=0.0,
        range_offset_sigma=0.0,
    ).snapshot()
    assert alignment(snapshot)[1].max() < 0.08
    assert path_error(snapshot, drives["left"]) < 0.08


def test_a_messages_own_variance_is_used():
    def spread(variance):
        readings = changed(laps(40), lambda r: r._replace(variance=variance))
        return finish(readings, range_sigma=0.1).snapshot().pose.covariance[0, 0]

    assert spread(0.01) == pytest.approx(spread(0.0))
    assert spread(0.25) > 2 * spread(0.0)


def test_a_straight_drive_leaves_mirror_images_and_one_range_a_ring():
    drive = Drive(Route().forward(20), {"a": (8.0, 5.0)}, 20, noise=STRAIGHT)
    once = RangeReading(START + 20, "once", 6.0)
    snapshot = finish([*drive.readings(), once]).snapshot(1000)
    assert not resolved(snapshot)
    assert "turn" in snapshot.beacons["a"].advice and "ring" in snapshot.beacons["once"].advice
    assert 0.3 < np.mean(snapshot.samples["La"][:, 1] > 0) < 0.7
    offsets = snapshot.samples["Lonce"] - snapshot.samples[snapshot.trajectory.names[-1]][:, :2]
    assert np.median(np.hypot(*offsets.T)) == pytest.approx(6.0, abs=0.2)
    assert np.histogram(np.arctan2(*offsets.T), 8)[0].min() > 70


def test_ranges_with_no_id_are_associated():
    drive, rng, truth = laps(70), Random(0), {}

    def unnamed(reading):
        truth[reading.metres] = reading.beacon
        return reading._replace(beacon="") if rng.random() < 0.5 else reading

    snapshot = finish(changed(drive, unnamed)).snapshot(100)
    assert path_error(snapshot, drive) < 0.1
    assert len(snapshot.associations) > 250
    chances = [a.probabilities.get(truth[a.metres], 0.0) for a in snapshot.associations]
    assert np.mean(chances) > 0.9


@pytest.mark.parametrize("sigma", [0.02, 0.8])
def test_the_range_noise_is_learnt(sigma):
    drive = laps(80, noise=Noise(range_sigma=sigma))
    mapper = finish(drive.readings())
    errors = np.array([residual.error for residual in mapper.take_residuals()])
    assert resolved(mapper.snapshot()) == set(BEACONS)
    assert mapper.snapshot().noise["range_sigma"] == pytest.approx(sigma, rel=0.4)
    assert np.nanstd(errors) < 2 * sigma + 0.03


@pytest.mark.parametrize("stated", [0.03, 0.5])
def test_a_range_sigma_that_is_far_off_is_named_and_the_advice_helps(stated):
    drive = laps(80)
    before = finish(drive.readings(), range_sigma=stated)
    advised = float(before.warnings[-1].split("range_sigma to ")[1])
    after = finish(drive.readings(), range_sigma=advised)
    assert 0.1 / 1.6 < advised < 0.1 * 1.6 and not after.warnings
    assert path_error(after.snapshot(), drive) < path_error(before.snapshot(), drive)


def test_the_true_noise_draws_no_warning():
    drive = laps(160)
    assert finish(drive.readings(), **drive.settings()).warnings == []


def test_ranges_that_never_have_an_id_are_counted_with_advice():
    mapper = finish(changed(laps(5), lambda r: r._replace(beacon="")))
    counts = mapper.snapshot().ranges
    assert counts.dropped == {"no id and no known beacon": counts.received}
    assert "frame_id" in mapper.warnings[0]


def test_standing_brings_no_false_certainty():
    def spread(seconds):
        drive = Drive(Route().forward(3).arc(3, 5).pause(seconds), BEACONS, 18 + seconds)
        snapshot = finish(drive.readings(), range_sigma=0.1).snapshot()
        return len(snapshot.trajectory.names), snapshot.beacons["c"].modes[0].covariance.trace()

    assert spread(600) == pytest.approx(spread(20), rel=0.05)


def test_beacons_that_appear_together_are_mapped_and_a_corrupt_id_costs_no_refit():
    late = {"e": (4.0, 14.0), "f": (6.0, -8.0), "g": (20.0, 3.0)}
    drive = laps(100, beacons={**BEACONS, **late})
    early = [r for r in during(drive, 0, 40) if getattr(r, "beacon", "") not in late]
    mapper = run([*early, RangeReading(START + 40, "corrupt", 7.0)], flow_period=5.0)
    run(during(drive, 40, 85), mapper).records.clear()
    snapshot = finish(during(drive, 85), mapper).snapshot()
    assert resolved(snapshot) == set(drive.beacons) == set(snapshot.beacons) - {"corrupt"}
    assert alignment(snapshot, drive.beacons)[1].max() < 0.25
    assert mapper.records and not any(record.flow_cliques for record in mapper.records)


def test_the_map_does_not_depend_on_when_it_is_updated_or_looked_at():
    drive = laps(40)
    watched, late = run([], flow_period=5.0), Mapper(Settings(**MEASURED))
    for second in range(0, 45, 5):
        run(during(drive, second, second + 5), watched).snapshot(50, recent=1)
        watched.saved_map()
    for reading in drive.readings():
        late.add(reading)
    watched.finish(), late.finish()
    np.testing.assert_array_equal(
        watched.snapshot().trajectory.poses, late.snapshot().trajectory.poses
    )


def test_paper_mode_maps_a_drive_and_forgets_a_beacon(monkeypatch):
    monkeypatch.setattr("nfisam_ros.core.paper.clique.TRAINING_STEPS", 5)
    drive = laps(16)
    mapper = finish(drive.readings(), mode="paper", flow_period=2.0, range_sigma=0.1)
    assert sum(r.flow_cliques for r in mapper.records) > 4
    assert not any(record.affine_cliques for record in mapper.records)
    snapshot = mapper.snapshot(50, recent=2)
    assert path_error(snapshot, drive) < 0.15 and len(snapshot.samples) == 6
    assert alignment(snapshot)[1].max() < 1.0
    assert mapper.forget("c") and set(mapper.saved_map().beacons) == set("abd")


def test_marginalisation_bounds_the_tree_and_keeps_the_trajectory():
    drive = laps(150)
    once = [RangeReading(START + 0.01, "once", 5.0)]
    first, *rest = drive.readings()
    whole, bounded = (finish([first, *once, *rest], window=window) for window in (0, 40))
    assert (
        len(bounded._segment.policy.linearized.poses)
        <= 51
        < len(whole._segment.policy.linearized.poses) / 4
    )
    snapshot = bounded.snapshot(200)
    assert snapshot.trajectory.names == whole.snapshot().trajectory.names
    assert path_error(snapshot, drive) < 1.2 * path_error(whole.snapshot(), drive)
    assert set(snapshot.trajectory.names) < set(snapshot.samples)
    assert np.median(np.hypot(*snapshot.samples["Lonce"].T)) == pytest.approx(5.0, abs=0.5)
    np.testing.assert_allclose(
        bounded.pose().covariance, whole.pose().covariance, rtol=0.2, atol=1e-3
    )


@pytest.mark.parametrize(("seed", "window"), [(0, 0), (1, 100)])
def test_a_loop_closes_after_a_long_drift(seed, window):
    route = Route(1.5).forward(4).arc(3, math.tau).arc(3, math.tau).forward(60).arc(20, math.pi)
    route.forward(64).arc(20, math.pi).forward(4).arc(3, math.tau)
    near = {"a": (0.0, -4.0), "b": (10.0, -2.0), "c": (9.0, 9.0), "d": (-2.0, 8.0)}
    noise = Noise(odometry_heading_sigma=0.01)
    drive = Drive(route, near, route.duration, seed, noise, Faults(outliers=0.05), reach=14.0)
    mapper = run(during(drive, 0, 170), window=window, **drive.settings())
    truth = drive.poses(mapper.pose().stamp)
    assert math.dist(mapper.pose().pose[:2], truth[:2]) > 1.0
    finish(during(drive, 170), mapper)
    motion, errors = alignment(mapper.snapshot(), near)
    truth = drive.poses(mapper.pose().stamp)
    assert math.dist(se2.transform(motion, mapper.pose().pose[:2]), truth[:2]) < 0.25
    assert errors.max() < 0.2
    assert not [line for line in mapper.warnings if "carried" in line or "moved" in line]


@pytest.mark.parametrize(
    ("window", "stated"), [(0, {**MEASURED, "range_outliers": 0.0}), (40, MEASURED), (80, {})]
)
def test_a_moved_beacon_is_reported_and_mapped_again(window, stated):
    drive, after = laps(150), {**BEACONS, "b": (11.0, -7.0)}
    readings = during(drive, 0, 70) + during(replace(drive, beacons=after), 70)
    mapper = finish(readings, window=window, stated=stated)
    assert [name for record in mapper.records for name in record.moved] == ["b"]
    assert any("'b' has been moved" in line for line in mapper.warnings)
    snapshot = mapper.snapshot(20)
    assert resolved(snapshot) == set(after)
    assert alignment(snapshot, after)[1].max() < (0.2 if stated else 0.5)
    assert {name for name in snapshot.samples if name[0] == "L"} == {"La", "Lb", "Lc", "Ld"}


def test_a_forgotten_beacon_goes_and_starts_afresh():
    drive = laps(90)
    mapper = run(during(drive, 0, 50), window=40)
    assert mapper.forget("c") and not mapper.forget("c")
    assert set(mapper.snapshot(20).beacons) == set(mapper.saved_map().beacons) == set("abd")
    assert alignment(finish(during(drive, 50), mapper).snapshot())[1].max() < 0.2


@pytest.mark.parametrize(
    "settings",
    [
        {"surveyed_beacons": ("a 1",)},
        {"surveyed_beacons": ("a 1 2", "a 3 4")},
        {"surveyed_beacons": ("a 1 nan",)},
        {"beacon_heights": ("a tall",)},
        {"initial_pose": (1.0, 2.0)},
        {"localize_only": True},
        {"window": 1},
        {"mode": "paper", "surveyed_beacons": ("a 1 2",)},
    ],
)
def test_a_bad_setting_is_named(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        Mapper(Settings(**settings))


def test_beacons_lie_where_the_path_passed_them_while_the_heading_is_open():
    beacons = {str(i): (12.0 * i, (0.5, 7.0, -6.0)[i % 3]) for i in range(1, 22)}
    route = Route(2.0).forward(250).spin(math.pi / 2).forward(12).spin(math.pi / 2).forward(70)
    drive = Drive(route, beacons, route.duration, 0, reach=20.0)
    mapper = run(drive.readings(), stated={"beacon_height_sigma": 0.0})
    snapshot, segment = mapper.snapshot(), mapper._segment
    from_the_start = segment.policy.posterior(Effort.LIVE).pose(segment.here).covariance
    resolved = {name: b for name, b in snapshot.beacons.items() if b.resolved}
    assert len(resolved) > 2 and from_the_start[2, 2] > 0.1**2
    path = snapshot.trajectory
    for name, beacon in resolved.items():
        seen = se2.untransform(drive.poses(path.stamps), np.array(beacons[name]))
        nearest = np.hypot(*seen.T).argmin()
        assert math.dist(se2.untransform(path.poses[nearest], beacon.position), seen[nearest]) < 0.4
