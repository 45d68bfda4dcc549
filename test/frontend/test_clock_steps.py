"""A clock that is set back, beside all else that makes time go backwards."""

import pytest
from front_end_helpers import arriving, change, circle, only, run

from nfisam_ros.frontend.intake.clock_steps import ClockSteps
from nfisam_ros.frontend.readings import OdometryReading, RangeReading
from nfisam_ros.io.bags.export import export_bag
from nfisam_ros.io.logs.opening import open_log
from nfisam_ros.settings import Settings

DRIVE = arriving(circle())
WHEN = 1015.0  # The stamp of an odometry message.
BOTH = OdometryReading, RangeReading


def steadied(readings):
    warnings = []
    steps = ClockSteps(warnings.append)
    passed = [each for reading in readings for each in steps.add(reading)]
    return passed + steps.flush(), warnings


def set_back(readings, seconds, kinds=BOTH, when=WHEN):
    return change(
        readings, kinds, lambda r: {"stamp": r.stamp - seconds * (r.received >= 5e6 + when)}
    )


def stamps(readings):
    return [reading.stamp for reading in readings]


@pytest.mark.parametrize("kinds", [BOTH, OdometryReading], ids=["both", "ranges elsewhere"])
@pytest.mark.parametrize("seconds", [0.8, 2.0, 10.0, 15.0, 900.0])
def test_a_step_back_is_taken_out(seconds, kinds):
    readings, warnings = steadied(set_back(DRIVE, seconds, kinds))
    assert stamps(readings) == pytest.approx(stamps(DRIVE), abs=1e-6)
    assert warnings == [f"the clock was set back by {seconds:.1f} s; the map stays"]


@pytest.mark.parametrize("seconds", [10.0, 900.0])
def test_a_step_back_just_as_the_odometry_restarts_keeps_the_map(seconds):
    restarted = change(DRIVE, OdometryReading, lambda r: {"x": r.x + 50 * (r.stamp >= WHEN)})
    readings, _ = steadied(set_back(restarted, seconds))
    assert run(readings).restarts == ["odometry"]


def test_steps_add_up():
    readings, warnings = steadied(set_back(set_back(DRIVE, 10, when=1005), 7, when=1020))
    assert stamps(readings) == pytest.approx(stamps(DRIVE), abs=1e-6) and len(warnings) == 2


def test_without_stamps_it_is_taken_out_of_the_receive_times():
    stepped = [r._replace(stamp=0.0, received=r.received - 10 * (r.stamp >= WHEN)) for r in DRIVE]
    readings, _ = steadied(stepped)
    assert [r.received for r in readings] == pytest.approx([r.received for r in DRIVE], abs=1e-6)
    assert not run(readings).restarts


def test_a_bag_with_a_step_keeps_its_map(tmp_path):
    export_bag(set_back(DRIVE, 10), tmp_path / "bag")
    result = run(open_log(str(tmp_path / "bag"), Settings(), print))
    assert not result.restarts and len(result.ranges) == len(only(DRIVE, RangeReading))


STANDING = change(DRIVE, OdometryReading, lambda r: {"x": 1.0, "y": 2.0, "yaw": 0.0})
LATE = sorted(DRIVE, key=lambda r: r.stamp + 3.5 * (1005 < r.stamp < 1007))
NO_STEPS = {
    "a loop": DRIVE + DRIVE,
    "a loop that was joined late": DRIVE[400:] + DRIVE,
    "a loop that ends where it starts": STANDING + STANDING,
    "late messages": LATE,
    "late messages at rest": change(LATE, OdometryReading, lambda r: {"x": 0, "y": 0, "yaw": 0}),
    "one stamp from the past": set_back(set_back(DRIVE, 500), -500, when=WHEN + 0.01),
    "one stamp from the future": set_back(set_back(DRIVE, -4), 4, when=WHEN + 0.01),
    "ten stamps from the future": set_back(set_back(DRIVE, -9e4), 9e4, when=WHEN + 0.5),
    "a step forwards": set_back(DRIVE, -100),
}


@pytest.mark.parametrize("case", NO_STEPS)
def test_all_else_passes_unchanged(case):
    assert steadied(NO_STEPS[case]) == (NO_STEPS[case], [])
