"""Field cases in which the clocks or the order are wrong, and random mixes of all cases."""

import math
from random import Random

import numpy as np
import pytest
from front_end_helpers import arriving, change, circle, content, only, run

from nfisam_ros.frontend.batch import Batch
from nfisam_ros.frontend.readings import OdometryReading, RangeReading

DAY = 86400.0


def assert_same_places(result, clean, tolerance=1e-3):
    """The same ranges at the same places on the path, whatever their stamps."""

    def places(one):
        odometry = {keyframe.number: keyframe.odometry for keyframe in one.keyframes}
        for attached in one.ranges:
            x, y, yaw = odometry[attached.keyframe]
            yield attached.metres, complex(x, y) + complex(*attached.antenna) * np.exp(1j * yaw)

    found, expected = dict(places(result)), dict(places(clean))
    assert len(found) >= len(expected) - 2
    assert max(abs(place - expected[metres]) for metres, place in found.items()) < tolerance


@pytest.mark.parametrize("rate", [0.2, 1.0, 20.0])
def test_the_playback_rate_changes_nothing(rate):
    result = run(arriving(circle(), rate))
    assert content(result.batches) == content(run(circle()).batches) and not result.warnings


def test_when_batches_are_taken_changes_nothing():
    assert content(run(circle(), take_every=10**6).batches) == content(run(circle()).batches)


@pytest.mark.parametrize("rate", [1.0, 20.0])
@pytest.mark.parametrize("skew", [None, math.nan, 48 * DAY, -900.0, 10.0, -4.0])
def test_ranges_on_a_useless_clock_go_by_receive_time(skew, rate):
    readings = change(
        arriving(circle(), rate), RangeReading, lambda r: {"stamp": r.stamp + skew if skew else 0.0}
    )
    result = run(readings)
    assert_same_places(result, run(circle()), 0.05 if rate > 1 else 1e-3)
    assert "receive time" in result.warnings[0]
    assert len(result.warnings) <= (3 if skew and math.isfinite(skew) else 1)


@pytest.mark.parametrize("kinds", [OdometryReading, (OdometryReading, RangeReading)])
def test_odometry_with_zero_stamps_goes_by_receive_time(kinds):
    result = run(change(arriving(circle()), kinds, lambda r: {"stamp": 0.0}))
    assert_same_places(result, run(circle()))
    assert "receive time" in result.warnings[0]


def test_a_clock_that_steps_in_the_middle_is_noticed():
    readings = change(
        arriving(circle(60)), RangeReading, lambda r: {"stamp": r.stamp - 40 * (r.stamp > 1020)}
    )
    result = run(readings)
    assert result.dropped["late"] < 55 and any("apart" in line for line in result.warnings)
    assert result.ranges[-1].stamp > 1059


@pytest.mark.parametrize("live", [False, True])
def test_time_may_start_at_zero(live):
    readings = arriving(circle()) if live else circle()
    result = run(r._replace(stamp=r.stamp - 1000) for r in readings)
    assert not result.restarts and result.keyframes[0].stamp < 0.1
    assert_same_places(result, run(circle()), 0.05)
    assert not any("receive time" in line or "afresh" in line for line in result.warnings)


def test_disorder_within_the_window_leaves_no_trace():
    rng = Random(0)
    shuffled = sorted(circle(), key=lambda r: r.stamp + rng.uniform(0, 0.29))
    assert content(run(shuffled).batches) == content(run(circle()).batches)


@pytest.mark.parametrize("lag", [-20.0, 2.0])
def test_one_topic_running_ahead_of_the_other_leaves_no_trace(lag):
    readings = sorted(circle(), key=lambda r: r.stamp + lag * isinstance(r, RangeReading))
    assert content(run(readings).batches) == content(run(circle()).batches)


def test_duplicates_are_counted():
    result = run(reading for reading in circle() for _ in range(2))
    assert content(result.batches) == content(run(circle()).batches)
    assert (result.dropped, result.dropped_odometry) == ({"duplicate": 300}, {"duplicate": 601})


@pytest.mark.parametrize("delay", [3.5, 15.0])
def test_late_messages_are_counted_and_restart_nothing(delay):
    readings = arriving(circle())
    late = [r for r in readings if 1005 < r.stamp < 1005.5]
    delayed = [r._replace(received=r.received + delay * (r in late)) for r in readings]
    result = run(sorted(delayed, key=lambda r: r.received))
    assert result.dropped == {"late": len(only(late, RangeReading))}
    assert result.dropped_odometry == {"late": len(only(late, OdometryReading))}
    assert not result.restarts


@pytest.mark.parametrize("error", [4.02, 1e6, -500.0, math.nan])
def test_one_wrong_odometry_stamp_costs_one_message(error):
    readings = change(
        circle(), OdometryReading, lambda r: {"stamp": r.stamp + error} if r.stamp == 1010 else {}
    )
    result = run(readings)
    assert sum(result.dropped_odometry.values()) == 1 and not result.restarts
    assert_same_places(result, run(circle()), 0.02)


def test_a_few_stamps_from_the_future_restart_nothing():
    readings = change(
        circle(), OdometryReading, lambda r: {"stamp": r.stamp + DAY * (1010 < r.stamp < 1010.52)}
    )
    result = run(readings)
    assert result.dropped_odometry == {"bad stamp": 10} and not result.restarts


@pytest.mark.parametrize("when", [1010.02, 1029.82])
def test_a_clock_that_is_set_forwards_loses_nothing_and_adds_little_drift(when):
    result = run(r._replace(stamp=r.stamp + DAY * (r.stamp > when)) for r in circle())
    assert not result.restarts and not result.dropped_odometry and len(result.ranges) >= 299
    assert sum(keyframe.drift_seconds for keyframe in result.keyframes) < 91


@pytest.mark.parametrize("live", [False, True])
def test_a_looping_bag_restarts_cleanly_with_one_line(live):
    first = arriving(circle()) if live else circle()
    second = [r._replace(received=r.received + 30.1) for r in first] if live else first
    result, once = run(first + second), run(first)
    assert result.restarts == ["time"] and len(result.warnings) == 1
    assert not result.dropped and not result.dropped_odometry
    count = len(once.keyframes)
    again = [one._replace(keyframe=one.keyframe - count) for one in result.ranges[300:]]
    for ranges in again, result.ranges[:300]:
        assert content([Batch([], ranges)]) == content([Batch([], once.ranges)])


def without(readings, kind, start, end):
    return [r for r in readings if not (isinstance(r, kind) and start < r.stamp < end)]


def test_keyframes_go_on_while_the_ranges_stop():
    front_end = run([]).front_end
    for reading in without(circle(), RangeReading, 1005, math.inf):
        front_end.add(reading)
    assert max(k.stamp for batch in front_end.take() for k in batch.keyframes) > 1026


@pytest.mark.parametrize("seconds", [8, 50])
def test_ranges_are_dropped_while_the_odometry_stops_and_used_after(seconds):
    result = run(arriving(without(circle(70), OdometryReading, 1010, 1010 + seconds)))
    assert result.dropped == {"no odometry": 10 * seconds} and not result.restarts
    assert all("no odometry" in line for line in result.warnings) and result.warnings


def test_a_gap_in_the_odometry_makes_the_motion_across_it_uncertain():
    readings = circle(70)
    result = run(without(readings, OdometryReading, 1010, 1045))
    across = next(keyframe for keyframe in result.keyframes if keyframe.stamp == 1045)
    assert across.covariance[0, 0] > 0.8 * 0.03**2 * 35  # It drove 35 m, almost in a circle.


def test_ranges_in_a_short_gap_are_used_with_more_noise():
    result = run(without(circle(), OdometryReading, 1010, 1013))
    assert not result.dropped and max(one.antenna_sigma for one in result.ranges) > 0.3


def test_ranges_with_no_odometry_at_all_are_counted():
    assert run(only(circle(), RangeReading)).dropped == {"no odometry": 300}


ODD = [0.0, -1.0, math.nan, math.inf, -math.inf, 1e-300, 1e6, 9e7, 1e300, 5e-324]


def spoil_field(part, rng):
    def spoiled(r):
        floats = [name for name, value in r._asdict().items() if isinstance(value, float)]
        return r._replace(**{rng.choice(floats): rng.choice(ODD)})

    share = rng.choice([0.05, 0.5])
    return [spoiled(r) if rng.random() < share else r for r in part]


def shift_clock(part, rng):
    kind = rng.choice([OdometryReading, RangeReading, tuple])
    seconds = rng.choice([-1, 1]) * rng.choice([0.5, 3, 8, 100, 48 * DAY])
    return change(part, kind, lambda r: {"stamp": r.stamp + seconds})


def either(rng):
    return rng.choice([OdometryReading, RangeReading])


SPOILERS = [
    spoil_field,
    shift_clock,
    lambda part, rng: rng.sample(part, len(part)),
    lambda part, rng: part + part,
    lambda part, rng: [r for r in part for _ in range(rng.randint(0, 3))],
    lambda part, rng: only(part, either(rng)),
    lambda part, rng: change(part, either(rng), lambda r: {"stamp": 0.0}),
    lambda part, rng: change(part, either(rng), lambda r: {"received": None}),
    lambda part, rng: change(part, RangeReading, lambda r: {"metres": 7.0}),
    lambda part, rng: change(part, RangeReading, lambda r: {"metres": 1000 * r.metres}),
    lambda part, rng: change(part, RangeReading, lambda r: {"beacon": "?" * rng.randrange(80)}),
    lambda part, rng: change(part, RangeReading, lambda r: {"mount": tuple(rng.sample(ODD, 3))}),
    lambda part, rng: change(part, OdometryReading, lambda r: {"x": 0.0, "y": 0.0, "yaw": 0.0}),
    lambda part, rng: change(part, OdometryReading, lambda r: {"x": r.x + 50}),
    lambda part, rng: change(part, OdometryReading, lambda r: {"variances": rng.sample(ODD, 3)}),
]


@pytest.mark.parametrize("seed", range(30, 80))
def test_any_mix_of_the_cases_raises_nothing_and_the_counts_add_up(seed):
    rng = Random(seed)
    readings = arriving(circle(30, seed), rng.choice([1, 20]))
    for spoil in rng.choices(SPOILERS, k=rng.randint(1, 8)):
        start, end = sorted(rng.randrange(len(readings) + 1) for _ in range(2))
        readings[start:end] = spoil(readings[start:end], rng)
    settings = {
        "reorder_window": rng.choice([0.0, 0.3, 4.0]),
        "keyframe_distance": rng.choice([0.0, 0.05, 5.0]),
        "use_odometry_covariance": rng.random() < 0.5,
    }
    # `run` checks the counts and the batches. A clean log afterwards must get through again.
    after = [r._replace(stamp=r.stamp + 100 * DAY) for r in circle(20, seed + 1)]
    result = run(readings + after, **settings)
    assert sum(one.stamp > 100 * DAY for one in result.ranges) > 150
    assert len(result.warnings) < 50
    assert content(run(readings + after, 500, **settings).batches) == content(result.batches)
