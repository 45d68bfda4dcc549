"""The mapper's hints and warnings. What each asks for must end it, and give the right map."""

import pytest
from mapping import BEACONS, alignment, finish, laps, pose_error, resolved

from nfisam_ros.errors import InputError
from nfisam_ros.frontend.readings import OdometryReading, RangeReading
from nfisam_ros.frontend.robot.mapper import Mapper
from nfisam_ros.settings import Settings

SURVEY = tuple(f"{name} {x} {y}" for name, (x, y) in BEACONS.items())
DRIVE = laps(30)
READINGS = list(DRIVE.readings())


def edited(kind, edit):
    return [r._replace(**edit(r)) if isinstance(r, kind) else r for r in READINGS]


@pytest.mark.parametrize(
    ("values", "hint", "cure"),
    [
        ({"window": 1}, "give at least 2, or 0", {"window": 2}),
        ({"localize_only": True}, "set surveyed_beacons", {"surveyed_beacons": SURVEY}),
        ({"mode": "paper", "surveyed_beacons": SURVEY}, "give initial", {"initial_pose": (0,) * 3}),
        ({"initial_pose": (1, 2)}, "three numbers", {"initial_pose": (1, 2, 0)}),
        ({"surveyed_beacons": ("a 1",)}, "as 'id x y'", {"surveyed_beacons": ("a 1 2",)}),
        ({"surveyed_beacons": SURVEY * 2}, "give 'a' once", {"surveyed_beacons": SURVEY}),
        ({"beacon_heights": ("2",)}, "as 'id height'", {"beacon_heights": ("a 2",)}),
        ({"antenna_offset": (1,)}, "give x, y or x, y, z", {"antenna_offset": (1, 0)}),
        ({"antennas": ("1 0",)}, "write `name x y`", {"antennas": ("left 1 0",)}),
        ({"antennas": ("a 1 0",) * 2}, "keep one entry", {"antennas": ("a 1 0",)}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_setting_that_a_refusal_asks_for_starts_the_mapper(values, hint, cure):
    with pytest.raises(InputError, match=hint):
        Mapper(Settings(**values))
    odometry = [reading for reading in READINGS[:20] if isinstance(reading, OdometryReading)]
    assert finish(odometry, **values | cure).pose().pose == pytest.approx((0, 0, 0), abs=2.0)


@pytest.fixture(scope="module")
def mended():
    """The run once a fault of the robot itself is mended, without and with a survey."""
    return finish(READINGS), finish(READINGS, surveyed_beacons=SURVEY)


# The faulty readings, the settings, and the words of the warning.
FAULTS = {
    "no id": (edited(RangeReading, lambda r: {"beacon": ""}), {}, "check frame_id"),
    "an id for each range": (
        edited(RangeReading, lambda r: {"beacon": str(r.stamp)}),
        {},
        "check the id field",
    ),
    "ranges on another clock": (
        edited(RangeReading, lambda r: {"stamp": r.stamp - 500}),
        {},
        "check its topic and clock",
    ),
    "clocks apart": (
        [
            r._replace(received=r.stamp, stamp=r.stamp + 5e3 * isinstance(r, RangeReading))
            for r in READINGS[:100]
        ],
        {},
        "synchronise them",
    ),
    "a second publisher": (
        edited(OdometryReading, lambda r: {"x": r.x + 50 * (round(r.stamp, 2) == 1002)})[:200],
        {},
        "check for a second publisher",
    ),
    "ids that are mixed up": (
        edited(RangeReading, lambda r: {"beacon": "abcd"[int(r.metres * 1e4) % 4]}),
        {"keyframe_distance": 0.09, "range_sigma": 0.1},
        "no place fits their ranges: check range_unit, the ids",
    ),
    "other ids than the survey's": (
        edited(RangeReading, lambda r: {"beacon": r.beacon.upper()}),
        {"surveyed_beacons": SURVEY},
        "check their ids, or give initial_pose",
    ),
}


@pytest.mark.parametrize("case", FAULTS)
def test_mending_what_a_warning_names_ends_it(mended, case):
    readings, settings, hint = FAULTS[case]
    assert any(hint in line for line in finish(readings, **settings).warnings)
    after = mended["surveyed_beacons" in settings]
    assert not after.warnings and resolved(after.snapshot()) == set(BEACONS)
    assert alignment(after.snapshot())[1].max() < 0.3


def test_a_start_pose_places_a_robot_that_hears_one_known_beacon():
    lost = finish(READINGS, surveyed_beacons=SURVEY[:1])
    assert any("or give initial_pose" in line for line in lost.warnings)
    found = finish(READINGS, surveyed_beacons=SURVEY[:1], initial_pose=(0, 0, 0))
    assert not found.warnings and found.pose().localized and pose_error(found, DRIVE) < 1.0
