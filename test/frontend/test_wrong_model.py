"""Faults that the model lacks: the hypotheses compete, and the sigmas stay honest."""

import math
from dataclasses import replace

import numpy as np
import pytest
from mapping import START, alignment, during, from_zero, path_error, resolved
from test_sensor_model import ROOM, mapped, sigmas_off, tour

from benchmarks.drive_truth import wrong_beacons
from nfisam_ros.core import geometry as se2
from nfisam_ros.frontend.readings import RangeReading
from nfisam_ros.io.logs.opening import open_log
from nfisam_ros.settings import Settings
from nfisam_ros.simulator import Noise, field_drive

DRIVE = tour(70)


def with_ranges(drive, change):
    """`change` takes a range and its true pose."""
    return [
        r._replace(metres=change(r, drive.poses(r.stamp))) if isinstance(r, RangeReading) else r
        for r in drive.readings()
    ]


def with_steps(drive, change):
    """`change` takes the seconds and each step of the odometry."""
    read = pose = np.zeros(3)
    for reading in drive.readings():
        if not isinstance(reading, RangeReading):
            step, read = se2.between(read, np.array(reading[1:4])), np.array(reading[1:4])
            pose = se2.compose(pose, change(reading.stamp - START, step))
            reading = reading._replace(x=pose[0], y=pose[1], yaw=pose[2])
        yield reading


def assert_right(mapper, *warnings, drive=DRIVE, metres=0.08):
    snapshot = mapper.snapshot(200)
    assert len(mapper.warnings) == len(warnings), mapper.warnings
    assert all(part in line for part, line in zip(warnings, mapper.warnings, strict=True))
    assert resolved(snapshot) == set(ROOM)
    assert path_error(snapshot, drive) < metres and sigmas_off(snapshot, drive) < 5


def test_one_wheel_that_slips_before_any_beacon_resolves_is_named_and_mended():
    seconds = 1 / DRIVE.odometry_rate
    readings = with_steps(
        DRIVE, lambda t, step: step + (3 < t <= 4.5) * seconds * np.array([0.5, 0, -0.4])
    )
    mapper = mapped(readings)
    assert_right(mapper, "the wheels slipped by 0.")
    assert abs(float(mapper.warnings[0].split("stamp ")[1].split(";")[0]) - START - 3) < 1


def test_odometry_that_jumps_is_mended_without_a_restart():
    jump = np.array([0.0, 0.8, 0.0])
    mapper = mapped(with_steps(DRIVE, lambda t, step: step + jump * (abs(t - 40) < 1e-6)))
    assert_right(mapper, "one step was far longer")
    assert "X1" in mapper.snapshot(10).samples


@pytest.mark.parametrize("outliers", [0.1, 0.0])
def test_a_healthy_drive_draws_no_hypothesis(outliers):
    mapper = mapped(tour(45).readings(), range_outliers=outliers)
    assert_right(mapper)
    factors = mapper._segment.policy.linearized_factors()
    assert not any(getattr(factor, "slipping", False) for factor in factors)
    assert sum(factor.has_ring() for factor in factors) == mapper.snapshot().ranges.used


def test_a_beacon_that_reads_long_in_half_the_room_keeps_honest_sigmas():
    mapper = mapped(
        with_ranges(DRIVE, lambda r, at: r.metres + 0.5 * (r.beacon == "b" and at[1] > 1.5))
    )
    assert_right(mapper)


@pytest.mark.parametrize("side", [1, -1])
def test_an_echo_in_part_of_the_room_is_no_move(side):
    def read(reading, at):
        is_echo = reading.beacon == "c" and side * (at[1] - 1.5) > 0
        return reading.metres + is_echo * (
            math.dist(at[:2], (14, 7)) - math.dist(at[:2], ROOM["c"])
        )

    mapper = mapped(with_ranges(tour(100), read))
    assert not [line for line in mapper.warnings if "moved" in line]
    snapshot = mapper.snapshot()
    assert resolved(snapshot) >= set("abd")
    assert alignment(snapshot, {n: ROOM[n] for n in resolved(snapshot)})[1].max() < 0.3


def test_sideways_motion_that_reads_long_is_found():
    """The robot keeps its heading, as one on mecanum wheels may."""
    readings, last, place = [], np.zeros(2), np.zeros(2)
    for r in replace(DRIVE, noise=Noise(0.05, 0.02, 0.0, 0.0)).readings():
        if not isinstance(r, RangeReading):
            place, last = place + (np.array(r[1:3]) - last) * [1.0, 1.2], np.array(r[1:3])
            r = r._replace(x=place[0], y=place[1], yaw=0.0)
        readings.append(r)
    mapper = mapped(readings)
    assert_right(mapper, "times its sideways motion", metres=0.1)
    assert float(mapper.warnings[0].split()[4]) == pytest.approx(1.2, abs=0.06)


@pytest.mark.parametrize("window", [0, 60])
def test_a_delay_that_grows_is_followed(window):
    def read(reading, at):
        then = DRIVE.poses(reading.stamp - 0.02 * (reading.stamp - START))
        place = ROOM[reading.beacon]
        return reading.metres + math.dist(then[:2], place) - math.dist(at[:2], place)

    mapper = mapped(with_ranges(DRIVE, read), window=window)
    assert_right(mapper, "delay keeps changing", metres=0.1)
    assert mapper.snapshot().calibration["range_delay"].value == pytest.approx(1.4, abs=0.15)
    epochs = [v for v in mapper._segment.policy.linearized.smoother.state.columns if "until" in v]
    assert len(epochs) < 15 if window else len(epochs) > 20


def test_an_offset_that_drifts_is_followed_and_saved_as_it_is_now():
    mapper = mapped(with_ranges(DRIVE, lambda r, _: r.metres + 0.01 * (r.stamp - START)))
    assert_right(mapper, "offset keeps changing")
    value, sigma = mapper.saved_map().calibration["range_offset"]
    assert abs(value - 0.7) < 3 * sigma < 0.6


def test_offsets_far_beyond_their_prior_widen_the_sigmas():
    drive = tour(70, noise=Noise(0.35), offsets={"a": 0.2, "b": 1.5, "c": 4.0, "d": 1.5})
    mapper = mapped(drive.readings())
    snapshot = mapper.snapshot(200)
    assert snapshot.beacon_terms["c"]["range_offset"].sigma > 0.3
    assert sigmas_off(snapshot, drive) < 5


@pytest.fixture(scope="module")
def first_map():
    return mapped(DRIVE.readings()).saved_map()


@pytest.mark.parametrize("fault", ["remounted", "blocked"])
def test_a_remounted_beacon_of_a_saved_map_is_mapped_again_and_a_blocked_one_is_not(
    fault, first_map
):
    saved, after = first_map, {**ROOM, "b": (9.4, -0.5)}
    day = replace(DRIVE, seed=1, beacons=after)
    if fault == "blocked":
        after, day = ROOM, replace(tour(70, offsets={"b": 0.3}), seed=1)
    mapper = mapped(from_zero(during(day, 5, 60)), saved)
    moved = [name for record in mapper.records for name in record.moved]
    assert moved == ["b"] * (fault == "remounted")
    assert resolved(mapper.snapshot()) == set(ROOM)
    assert alignment(mapper.snapshot(), after)[1].max() < 0.2


@pytest.mark.parametrize(("seed", "seconds"), [(30651, 80), (30561, 112)])
def test_a_path_is_not_bent_forth_and_back_to_fit_a_blocked_beacon(seed, seconds):
    """While the beacons lie abeam their ranges hardly change, as if the wheels were spinning."""
    drive = field_drive(seed)
    mapper = mapped(during(drive, 0, seconds))
    assert not drive.faults.spins and not [line for line in mapper.warnings if "slipped" in line]
    assert resolved(mapper.snapshot()) == set(drive.beacons)
    assert not wrong_beacons(drive, mapper.snapshot())


def test_three_blocked_beacons_on_one_side_are_no_slip(shared):
    def readings(run):
        return open_log(str(shared / "data/hall" / run), Settings(), pytest.fail)

    mapper = mapped(
        readings("blocked"), mapped(readings("first_day")).saved_map(), localize_only=True
    )
    factors = mapper._segment.policy.linearized_factors()
    assert len(factors) > 700 and not any(getattr(f, "slipping", False) for f in factors)
