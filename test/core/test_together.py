"""Beacons that are heard together are judged together, and no answer by chance closes them."""

import math
from dataclasses import replace

import numpy as np
import pytest
from mapping import BEACONS, START, alignment, during, finish, laps, path_error, resolved, run

from benchmarks.drive_truth import in_modes, into_map, squared_sigmas, true_place, wrong_beacons
from nfisam_ros.core.sampling import joint
from nfisam_ros.frontend.readings import RangeReading
from nfisam_ros.simulator import Drive, Noise, Route, field_drive, field_flight


def watched(drive, seconds):
    """Map a drive's start with no settings, and see that no beacon ever resolves wrongly."""
    mapper = run([], stated={})
    for reading in during(drive, 0, seconds):
        before = len(mapper.records)
        run([reading], mapper)
        if any(record.resolved for record in mapper.records[before:]):
            assert not wrong_beacons(drive, mapper.snapshot()), reading.stamp - START
    snapshot = finish([], mapper).snapshot()
    assert not wrong_beacons(drive, snapshot)
    assert not [line for line in mapper.warnings if "moved" in line or "carried" in line]
    return snapshot


@pytest.mark.parametrize(
    ("seed", "seconds"),
    [
        pytest.param(171, 70, id="alone, a beacon fits the wrong turn that the odometry claims"),
        pytest.param(94, 45, id="a wall blocks a beacon just as the first turn ends"),
        pytest.param(303, 70, id="an unknown height lets a beacon slide across the path"),
        pytest.param(698, 40, id="blocked ranges pull an inflated start out of the true place"),
        pytest.param(702, 40, id="only the mirror image of a mirror image finds the true path"),
        pytest.param(31838, 69, id="the first beacon alone would let the path bend by 49 m"),
    ],
)
def test_all_beacons_resolve_and_none_wrongly(seed, seconds):
    drive = field_drive(seed)
    assert resolved(watched(drive, seconds)) == set(drive.beacons)


@pytest.mark.parametrize("seed", [91, 183])
def test_a_beacon_near_the_plane_of_a_flight_waits_until_its_height_is_clear(seed):
    drive = field_flight(seed)
    assert resolved(watched(drive, drive.duration))


@pytest.mark.parametrize(("seed", "seconds"), [(20391, 42), (20410, 35)])
def test_a_beacon_whose_one_mode_reaches_across_the_path_waits(seed, seconds):
    drive = field_drive(seed)
    assert resolved(watched(drive, seconds)) == set(drive.beacons)


@pytest.mark.parametrize(("seed", "seconds"), [(21035, 75), (20182, 60)])
def test_no_blocked_stretch_takes_the_ranges_that_hold_a_beacon(seed, seconds):
    drive = field_drive(seed)
    beacons = watched(drive, seconds).beacons.values()
    assert all(beacon.resolved and beacon.modes[0].sigma < 0.2 for beacon in beacons)


def test_a_place_across_the_path_competes_though_its_own_ring_hides_it():
    drive = field_drive(11015)
    assert resolved(watched(drive, drive.duration))


def test_a_beacon_that_only_this_flight_has_placed_cannot_have_been_moved():
    drive = field_flight(11055)
    beacons = watched(drive, drive.duration).beacons.values()
    assert sum(beacon.resolved or beacon.level is not None for beacon in beacons) >= 4


def test_the_modes_of_spheres_that_agree_on_no_path_hold_the_truth():
    drive, rng = field_flight(308), np.random.default_rng(0)
    beacons = watched(drive, drive.duration).beacons
    assert sum(in_modes(beacons[name], drive.place(name), rng) for name in beacons) >= 5


def test_a_straight_drive_that_ranges_could_bend_leaves_a_near_beacon_two_sides():
    assert not resolved(watched(field_drive(564), 60))


def test_a_drive_whose_mirror_image_has_odds_of_one_in_a_hundred_keeps_both():
    beacons = watched(field_drive(151), 60).beacons.values()
    assert all(not b.resolved and "turn more sharply" in b.advice for b in beacons)


@pytest.mark.parametrize(("turns", "metres"), [(1, 25), (1, 8), (2, 14), (3, 10), (5, 8)])
def test_turns_that_read_as_their_mirror_image_the_long_way_round_resolve_nothing(turns, metres):
    route, turn = Route(2.0).forward(metres), 2.6
    for _ in range(turns):
        route.spin(turn).forward(metres)
    beacons = {"a": (20.0, 12.0), "b": (5.0, -9.0), "c": (32.0, -4.0), "d": (-3.0, 14.0)}
    drive = Drive(route, beacons, route.duration, noise=Noise(0.05))
    faults = replace(drive.faults, odometry_turn_scale=2 * math.pi / turn - 1)
    assert not resolved(watched(replace(drive, faults=faults), drive.duration))


def test_a_turn_on_the_spot_before_the_first_leg_does_not_hide_that_mirror_image():
    assert not resolved(watched(field_drive(30803), 105))


def test_heights_are_not_negative_in_a_small_room_and_the_sigmas_hold_the_truth():
    drive = field_drive(73)
    snapshot = watched(drive, drive.duration)
    for name, beacon in snapshot.beacons.items():
        mode, truth = beacon.modes[0], true_place(drive, name, into_map(drive, snapshot.trajectory))
        assert squared_sigmas(mode.mean - truth, mode.covariance) < 3**2


@pytest.mark.parametrize("placed", [False, True])
def test_a_small_circle_resolves_nothing_until_the_antenna_is_placed(placed):
    """The offset and the heights are stated, since they would leave each beacon 0.5 m loose."""
    beacons = {"a": (3.0, 1.0), "b": (-2.0, 4.0), "c": (0.5, -1.5)}
    drive = Drive(Route(0.4).arc(1.5, 4 * math.pi), beacons, 45, noise=Noise(0.03, 0.01))
    stated = {"range_offset_sigma": 0.0, "beacon_height_sigma": 0.0}
    stated |= {"antenna_offset_sigma": 0.0} if placed else {}
    assert resolved(finish(drive.readings(), stated=stated).snapshot()) == set(
        beacons if placed else ()
    )


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_joint_search_whose_optimisations_all_fail_clears_no_beacon(monkeypatch):
    def failing(*args, **kwargs):
        cells = optimize(*args, **kwargs)
        cells.costs[:] = np.inf
        return cells

    readings, optimize = list(laps(30).readings()), joint.optimize
    assert resolved(run(readings, stated={}).snapshot())
    monkeypatch.setattr(joint, "optimize", failing)
    assert not resolved(run(readings, stated={}).snapshot())


def test_a_gentle_circle_is_named_and_a_sharp_turn_resolves_it():
    beacons = {"a": (40.0, 20.0), "b": (-70.0, 90.0), "c": (30.0, 150.0)}
    route = Route(5.0).arc(60, 1.3 * math.pi)
    seconds = route.duration
    drive = Drive(route.spin(-2.0).forward(120), beacons, route.duration, noise=Noise(0.3))
    mapper = run(during(drive, 0, seconds), stated={})
    assert all("turn more sharply" in b.advice for b in mapper.snapshot().beacons.values())
    snapshot = finish(during(drive, seconds), mapper).snapshot()
    assert resolved(snapshot) == set(beacons) and not wrong_beacons(drive, snapshot)


def test_an_image_of_the_path_with_no_cell_of_its_own_takes_those_of_the_other():
    drive = field_drive(30077)
    mapper = finish(during(drive, 0, drive.duration), run([], stated={}))
    assert not [line for line in mapper.warnings if "failed" in line]


def test_a_beacon_that_repeats_anothers_range_at_first_does_not_bend_the_path():
    drive, readings, latest = laps(70), [], 10.0
    for reading in drive.readings():
        if isinstance(reading, RangeReading):
            latest = reading.metres if reading.beacon == "b" else latest
            if reading.beacon == "c" and reading.stamp < START + 10:
                reading = reading._replace(metres=latest)
        readings.append(reading)
    mapper = finish(readings, stated={})
    snapshot = mapper.snapshot()
    assert resolved(snapshot) == set(BEACONS) and path_error(snapshot, drive) < 0.1
    assert not wrong_beacons(drive, snapshot) and not any("moved" in w for w in mapper.warnings)


def test_a_beacon_that_flips_while_out_of_reach_is_found_again():
    drive = laps(60)
    mapper = run(during(drive, 0, 30))
    segment = mapper._segment
    smoother, beacon = segment.policy.linearized.smoother, segment.sensors.beacon("a")
    smoother.state.origin[smoother.state.columns[beacon][:2]] = np.array([-30.0, 40.0])
    segment.policy._audit.review_drift()
    later = [r for r in during(drive, 30) if getattr(r, "beacon", "") != "a"]
    snapshot = finish(later, mapper).snapshot()
    assert any("'a' is unresolved again" in line for line in mapper.warnings)
    assert resolved(snapshot) == set(BEACONS) and alignment(snapshot)[1].max() < 0.3


def test_a_beacon_overhead_is_not_reopened_for_a_shift_that_is_small_beside_its_range():
    drive = laps(60)
    faults = replace(drive.faults, heights={"over": 8.0})
    drive = replace(drive, beacons={**BEACONS, "over": (0.3, 0.2)}, faults=faults)
    segment = run(drive.readings(), stated={})._segment
    state, beacon = segment.policy.linearized.smoother.state, segment.sensors.beacon("over")
    segment.policy._audit.review_drift()
    level = math.dist(state[beacon][:2], state[state.linked(beacon)][:2])
    state.origin[state.columns[beacon][0]] += 0.55 * level
    segment.policy._audit.review_drift()
    assert beacon in state


def test_a_stated_noise_that_is_far_too_small_widens():
    drive = replace(laps(90), noise=Noise(0.03, 0.03, 0.005, 0.02))
    snapshot = finish(drive.readings(), odometry_position_sigma=0.003).snapshot()
    assert snapshot.noise["odometry_position_sigma"] > 2 * 0.003
    assert resolved(snapshot) == set(BEACONS) and path_error(snapshot, drive) < 0.07
