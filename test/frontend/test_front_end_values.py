"""Field cases in which the values are wrong, or there are too many of them."""

import math
import pickle
from heapq import merge
from random import Random

import numpy as np
import pytest
from front_end_helpers import BEACONS, change, circle, content, only, run, straight

from nfisam_ros.core import geometry as se2
from nfisam_ros.frontend.intake.front_end import FrontEnd
from nfisam_ros.frontend.readings import OdometryReading, RangeReading
from nfisam_ros.settings.frontend import FrontEndSettings
from nfisam_ros.simulator import Drive, Faults, Noise, Route, corrupt, random_drive


def mixed(*logs):
    return list(merge(*logs, key=lambda reading: reading.stamp))


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        *[({"metres": m}, "invalid") for m in (0.0, -1.0, math.nan, math.inf, -math.inf)],
        ({"metres": 65535.0}, "too long"),
        ({"min_range": 0.1, "max_range": 4.0}, "outside limits"),
        ({"min_range": 6.0, "max_range": 40.0}, "outside limits"),
        ({"beacon": "x" * 65}, "bad id"),
        ({"beacon": "a\0"}, "bad id"),
    ],
)
def test_a_bad_range_is_counted_and_leaves_no_trace(fields, cause):
    bad = [RangeReading(1001 + i / 10, "a", 5.0)._replace(**fields) for i in range(200)]
    result = run(mixed(circle(), bad))
    assert result.dropped == {cause: 200}
    assert content(result.batches) == content(run(circle()).batches)
    assert len(result.warnings) == 3 and cause in result.warnings[0]


@pytest.mark.parametrize("limits", [(0, 0), (5, 5), (9, 1), (math.nan, 1), (0, math.inf)])
def test_limits_that_are_unset_drop_nothing(limits):
    fields = {"min_range": limits[0], "max_range": limits[1]}
    assert run(change(circle(), RangeReading, lambda r: fields)).dropped == {}


@pytest.mark.parametrize("variance", [0.0, -1.0, math.nan, math.inf, 1e6, 0.04])
def test_only_a_meaningful_range_variance_is_passed_on(variance):
    result = run(change(circle(), RangeReading, lambda r: {"variance": variance}))
    assert {one.sigma for one in result.ranges} == {0.2 if variance == 0.04 else None}


@pytest.mark.parametrize("variance", [0.0, -1.0, math.nan, 1e6, 0.01])
def test_an_odometry_covariance_that_does_not_grow_is_ignored(variance):
    readings = change(circle(), OdometryReading, lambda r: {"variances": (variance,) * 3})
    result = run(readings, use_odometry_covariance=True)
    assert content(result.batches) == content(run(circle()).batches)


def test_an_odometry_covariance_is_cumulative():
    readings = change(straight(), OdometryReading, lambda r: {"variances": (r.stamp / 100,) * 3})
    a, b = run(readings, use_odometry_covariance=True).keyframes[10:12]
    np.testing.assert_allclose(np.diag(b.covariance), (b.stamp - a.stamp) / 100, rtol=1e-3)
    assert content(run(readings).batches) == content(run(straight()).batches)


@pytest.mark.parametrize("fields", [{"yaw": math.nan}, {"x": math.inf}, {"y": 1e300}])
def test_an_unusable_pose_is_dropped(fields):
    result = run(mixed(circle(), [OdometryReading(1010.01, 0, 0, 0)._replace(**fields)]))
    assert result.dropped_odometry == {"invalid": 1}
    assert content(result.batches) == content(run(circle()).batches)


def test_a_repeated_range_is_stale_once_the_robot_has_moved():
    readings = straight()
    frozen = [r for r in only(readings, RangeReading) if r.beacon == "b" and 1010 < r.stamp < 1020]
    value = frozen[0].metres
    result = run(change(readings, RangeReading, lambda r: {"metres": value} if r in frozen else {}))
    passed = sum(one.metres == value for one in result.ranges)
    assert passed <= 4 and result.dropped == {"stale": len(frozen) - passed}


@pytest.mark.parametrize(
    ("resolution", "sigma"), [(0.01, 0.02), (0.1, 0.03), (0.1, 0.1), (0.3, 0.1)]
)
def test_rounding_is_not_staleness(resolution, sigma):
    drive = Drive(Route(0.5).forward(30), BEACONS, 60, noise=Noise(sigma), range_rate=30)
    rounded = change(
        drive.readings(),
        RangeReading,
        lambda r: {"metres": resolution * round(r.metres / resolution)},
    )
    assert run(rounded).dropped.get("stale", 0) <= 0.01 * len(only(rounded, RangeReading))


@pytest.mark.parametrize("shrink", [1, 10])
def test_millimetres_get_a_warning_that_names_the_unit(shrink):
    beacons = {name: (x / shrink, y / shrink) for name, (x, y) in BEACONS.items()}
    drive = Drive(Route(0.3).arc(0.3, 20), beacons, 20, noise=Noise(0.03))
    readings = change(drive.readings(), RangeReading, lambda r: {"metres": 1000 * r.metres})
    assert "range_unit" in run(readings).warnings[0]


@pytest.mark.parametrize("factor", [0.1, 0.001])
def test_ranges_that_are_read_too_short_get_a_warning_that_names_the_unit(factor):
    drive = Drive(Route().forward(20), BEACONS, 20)
    readings = change(drive.readings(), RangeReading, lambda r: {"metres": factor * r.metres})
    assert "range_unit" in run(readings).warnings[0]


def test_beacons_that_return_after_a_long_drift_say_nothing_of_the_unit():
    route = Route(2.0).forward(200).spin(math.pi).forward(200)
    beacons = {str(i): (5.0 * i, 3.0) for i in range(10)}
    faults = Faults(heading_drift=0.005)
    drive = Drive(route, beacons, route.duration, 0, Noise(), faults, 10.0, 10.0, reach=10.0)
    assert run(drive.readings()).warnings == []


def test_honest_drives_with_outliers_raise_no_alarm():
    for seed in range(24):
        result = run(corrupt(random_drive(seed, faults=True).readings(), seed))
        assert not result.restarts and not result.dropped_odometry
        assert set(result.dropped) <= {"standing still", "invalid", "too long"}
        assert not any(
            "range_unit and" in line or "change far more" in line for line in result.warnings
        )


@pytest.mark.parametrize(("jitter", "drift"), [(0.0, 0.0), (0.002, 0.0), (0.0, 0.005), (0.02, 0.0)])
def test_an_hour_of_standing_adds_nothing(jitter, drift):
    drive = Drive(Route(), BEACONS, 3600, 0, Noise(), Faults(heading_drift=drift), 5.0, 3.0)
    rng = Random(0)
    readings = change(
        drive.readings(),
        OdometryReading,
        lambda r: {axis: rng.gauss(getattr(r, axis), jitter) for axis in ("x", "y", "yaw")},
    )
    result = run(readings)
    assert len(result.keyframes) <= (2 if jitter < 0.01 else 5) and not result.restarts
    for keyframe in result.keyframes[1:]:
        sigmas = np.sqrt(np.diag(keyframe.covariance))
        assert np.all(np.abs(keyframe.motion) < 3 * sigmas + 5 * jitter + 5 * drift)
    assert {one.beacon for one in result.ranges} == set(BEACONS)
    assert len(result.ranges) <= (24 if jitter < 0.01 else 250)
    assert list(result.dropped) == ["standing still"] and len(result.warnings) <= 2


def test_ranges_come_out_before_the_robot_has_moved():
    front_end = FrontEnd(FrontEndSettings())
    for reading in Drive(Route(), BEACONS, 2).readings():
        front_end.add(reading)
    assert {one.beacon for batch in front_end.take() for one in batch.ranges} == set(BEACONS)


def restarted(readings, stamp, gap=0.0):
    """The odometry falls silent at `stamp`, and counts from zero after the gap."""
    kept = [r for r in readings if isinstance(r, RangeReading) or not 0 <= r.stamp - stamp < gap]
    origin = np.array(next(r for r in only(kept, OdometryReading) if r.stamp >= stamp)[1:4])

    def from_origin(r):
        x, y, yaw = se2.between(origin, np.array(r[1:4])).tolist()
        return {"x": x, "y": y, "yaw": yaw} if r.stamp >= stamp else {}

    return change(kept, OdometryReading, from_origin)


@pytest.mark.parametrize(("radius", "speed"), [(0.3, 0.05), (6, 1), (300, 10)])
@pytest.mark.parametrize("gap", [0.0, 3.0, 20.0])
def test_an_odometry_restart_is_detected(radius, speed, gap):
    drive = Drive(Route(speed).arc(radius, 20), BEACONS, 50)
    result = run(restarted(list(drive.readings()), 1015, gap))
    assert result.restarts == ["odometry"] and not result.dropped_odometry
    assert sum("jumped" in line for line in result.warnings) == 1
    for a, b in zip(result.keyframes, result.keyframes[1:], strict=False):
        if b.motion is not None:
            assert np.hypot(*b.motion[:2]) < 1.2 * speed * (b.stamp - a.stamp) + 0.1


def test_a_jump_to_anywhere_is_a_restart():
    readings = change(circle(), OdometryReading, lambda r: {"x": r.x + 3 * (r.stamp > 1015)})
    assert run(readings).restarts == ["odometry"]


@pytest.mark.parametrize("rate", [0.5, 5.0, 100.0])
def test_fast_laps_through_the_origin_are_no_restart(rate):
    route = Route(15.0).pause(4).arc(300 / math.tau, 3 * math.tau)
    drive = Drive(route, BEACONS, 64, noise=Noise(0.1, 0, 0, 0), odometry_rate=rate)
    result = run(drive.readings())
    assert not result.restarts and not result.dropped_odometry


def test_one_wild_pose_is_no_restart():
    result = run(mixed(circle(), [OdometryReading(1010.01, 0.0, 0.0, 0.0)]))
    assert result.dropped_odometry == {"glitch": 1}
    assert content(result.batches) == content(run(circle()).batches)


def test_an_id_heard_once_is_passed_on():
    result = run(mixed(circle(), [RangeReading(1010.0, "rare", 4.0)]))
    assert [one.metres for one in result.ranges if one.beacon == "rare"] == [4.0]


@pytest.mark.parametrize("repeats", [1, 5])
def test_a_flood_of_ids_does_not_lock_out_real_beacons(repeats):
    flood = [RangeReading(1000 + i / 1000, f"junk{i // repeats}", 5 + i % 7) for i in range(30_000)]
    late = [RangeReading(1015 + i / 5, "late", 5 + i / 10) for i in range(70)]
    result = run(mixed(circle(), flood, late))
    heard = [one.beacon for one in result.ranges]
    assert len(set(heard)) < 50 and heard.count("late") > 60
    assert sum(beacon in BEACONS for beacon in heard) >= 300 - len(BEACONS) * (repeats + 1)
    assert len(result.warnings) < 8


def test_the_beacon_limit_is_named_and_forgetting_frees_a_place():
    result = run(circle(), beacon_limit=2)
    assert result.dropped == {"beacon limit": 100} and "beacon_limit" in result.warnings[0]
    result.front_end.forget("a")
    result.front_end.add(RangeReading(1030.1, "c", 4.0))
    assert [one.beacon for batch in result.front_end.flush() for one in batch.ranges] == ["c"]


def test_overload_is_thinned_evenly_and_spares_a_quiet_beacon():
    drive = Drive(Route(2.0).forward(40), BEACONS, 20, range_rate=600)
    quiet = [RangeReading(1000.5 + i, "quiet", 5.0 + i) for i in range(19)]
    result = run(mixed(drive.readings(), quiet), range_rate_limit=60.0)
    assert "range_rate_limit" in result.warnings[0]
    assert sum(one.beacon == "quiet" for one in result.ranges) == 19
    for beacon in BEACONS:
        gaps = np.diff([r.stamp for r in result.ranges if r.beacon == beacon and r.stamp > 1002])
        assert gaps.mean() > 3 / 60 and gaps.max() < 0.11


@pytest.mark.parametrize("case", ["driving", "standing", "new ids", "no odometry", "one stamp"])
def test_memory_is_bounded(case):
    front_end, sizes = FrontEnd(FrontEndSettings()), []
    for i in range(1, 50_001):
        stamp = 1.0 if case == "one stamp" else i / 50
        if case != "no odometry":
            front_end.add(OdometryReading(stamp, 0.0 if case == "standing" else stamp, 0.0, 0.0))
        front_end.add(
            RangeReading(stamp, f"{i if case == 'new ids' else i % 4:06}", 5 + i % 9 / 50)
        )
        front_end.take()
        if i % 25_000 == 0:
            sizes.append(len(pickle.dumps(front_end)))
    assert sizes[1] < 1.05 * sizes[0] + 5000
