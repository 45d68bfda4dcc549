"""Bearings, time differences and fixes beside odometry."""

import math

import numpy as np
import pytest
import yaml
from graph_tools import slopes
from mapping import BEACONS, START, alignment, during, finish, laps, resolved
from numpy.testing import assert_allclose
from pymap3d import enu2geodetic
from sensing import bearings, differences, fixes, level_error, odometry_of, surveyed, together

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.factors.sensed import Sensed
from nfisam_ros.core.variables import Point, Pose, SpatialPose
from nfisam_ros.frontend.calibration.model import WHEELS
from nfisam_ros.io.maps.saved_map import map_bytes
from nfisam_ros.io.maps.store import MapStore
from nfisam_ros.io.maps.survey_file import survey_text
from nfisam_ros.sensors.base import Term
from nfisam_ros.sensors.bearings import Azimuth
from nfisam_ros.sensors.fixes import Fix
from nfisam_ros.simulator import Faults

TERMS = [Term(name) for name in "xyz"]
AHEAD = Azimuth(Pose("X"), Point("L"), TERMS[0], 0.3, 0.1, (0.0, 0.0), 3.0)


@pytest.mark.parametrize(
    "factor",
    [
        Azimuth(Pose("X"), Point("L"), TERMS[0], 0.3, 0.1, (0.2, -0.1), 3.0),
        Fix(Pose("X"), (1.0, 2.0, math.nan), (0.1,) * 4, (0.3, 0.1, 0.0), TERMS[:2]),
        Fix(SpatialPose("X"), (1.0, 2.0, 0.2, 0.5), (0.1,) * 4, (0.0, 0.0, 0.0), TERMS),
        Sensed(AHEAD, np.array([0.4, 0.1, 0.2]), 0.1, 0.0, wheels=WHEELS),
        Sensed(
            Fix(SpatialPose("X"), (1.0, 2.0, 0.2, 0.5), (0.1,) * 4, (0.0, 0.0, 0.0), TERMS),
            *(np.array([0.4, 0.1, 0.2, 0.3]), 0.1, 0.0, 1.0, WHEELS),
        ),
    ],
)
def test_slopes_are_those_of_the_errors(factor):
    at = np.random.default_rng(0).normal(size=sum(v.dim for v in factor.variables))
    parameters = factor.parameters[None]
    expected = slopes(lambda x: factor.errors(parameters, x[None])[0], at)
    assert_allclose(factor.linearize(parameters, at[None])[1][0], expected, atol=1e-5)


def test_a_bearing_between_keyframes_says_nothing_of_the_maps_size():
    factor = Sensed(AHEAD, np.array([0.4, 0.1, 0.2]), 0.1, 0.0, wheels=WHEELS)
    values = np.array([[1, 2, 0.3, 5, 4, 0.01, 1, 1, 0]]) * [[1] * 9, [2, 2, 1, 2, 2, 1, 0.5, 1, 1]]
    small, large = factor.errors(np.tile(factor.parameters, (2, 1)), values)
    assert_allclose(small, large)


def test_a_bearing_resolves_a_beacon_beside_a_straight_drive():
    drive = laps(7)
    assert not resolved(finish(drive.readings()).snapshot())
    snapshot = finish(together(drive.readings(), bearings(drive))).snapshot()
    assert resolved(snapshot) == set(BEACONS) and alignment(snapshot)[1].max() < 0.5


def test_bearings_alone_map_and_their_offset_is_estimated():
    drive = laps(36)
    snapshot = finish(together(odometry_of(drive), bearings(drive, offset=0.06))).snapshot()
    assert resolved(snapshot) == set(BEACONS) and alignment(snapshot)[1].max() < 0.5
    assert snapshot.calibration["bearing_offset"].value == pytest.approx(0.06, abs=0.02)


def test_time_differences_place_a_robot_among_known_beacons():
    drive = laps(20, faults=Faults(heading_drift=0.01))
    readings = together(odometry_of(drive), differences(drive))
    mapper = finish(readings, surveyed_beacons=surveyed())
    snapshot = mapper.snapshot()
    assert level_error(snapshot, drive) < 0.08 and snapshot.sensors["tdoa"].used > 80
    assert not mapper.pose().distrust and not mapper.warnings


def test_fixes_in_utm_give_a_local_frame_despite_outliers_and_may_stop(tmp_path):
    drive, site = laps(50), (500_321.0, 5_400_876.0, 2.0)
    own = [f for f in fixes(drive, site, (0.5, 0.2), outliers=0.1) if f.stamp < START + 36]
    mapper = finish(together(drive.readings(), own))
    snapshot = mapper.snapshot()
    assert snapshot.site.origin == (500_000.0, 5_401_000.0)
    assert level_error(snapshot, drive, (321.0, -124.0, 2.0)) < 0.15
    assert snapshot.calibration["fix_antenna_x"].value == pytest.approx(0.5, abs=0.15)

    (tmp_path / "map.json").write_bytes(map_bytes(mapper.saved_map()))
    saved = MapStore().read(tmp_path / "map.json")
    assert saved.site == snapshot.site
    for entry in yaml.safe_load(survey_text(saved))["/**"]["ros__parameters"]["surveyed_beacons"]:
        name, x, y, _ = entry.split()
        truth = se2.transform(np.array(site), np.array(BEACONS[name]))
        assert math.dist((float(x), float(y)), truth) < 0.4


def test_latitudes_give_a_datum_and_the_survey_lists_them():
    drive, datum, site, own = laps(36), (48.1, 11.6, 500.0), (20.0, -30.0, -1.0), []
    for fix in fixes(drive, site):
        (row,) = fix.rows
        where = zip(
            ("latitude", "longitude"), enu2geodetic(row["x"], row["y"], 0, *datum), strict=False
        )
        own.append(fix._replace(rows=({**row, **dict(where), "x": math.nan, "y": math.nan},)))
    mapper = finish(together(drive.readings(), own), sensor_mounts=("fixes 0 0",))
    line = next(n for n in survey_text(mapper.saved_map()).splitlines() if n.startswith("# c "))
    truth = enu2geodetic(*se2.transform(np.array(site), np.array(BEACONS["c"])), 0, *datum)
    assert_allclose([float(word) for word in line.split()[2:]], truth[:2], atol=4e-6, rtol=0)


def test_paper_mode_names_what_it_leaves_out():
    drive = laps(1)
    mapper = finish(together(odometry_of(drive), bearings(drive)), mode="paper")
    assert mapper.snapshot().sensors["bearings"].dropped.keys() == {"mode paper"}
    assert any("bearings" in line and "use mode auto" in line for line in mapper.warnings)


def test_a_robot_that_stands_uses_no_more_of_them():
    drive = laps(4)
    moving = together(during(drive, 0), bearings(drive))
    last = {getattr(r, "rows", [{}])[0].get("beacon", type(r)): r for r in moving}.values()
    used = []
    for seconds in 30, 60:
        still = [r._replace(stamp=START + 4 + t / 2) for t in range(2 * seconds) for r in last]
        used.append(finish([*moving, *still]).snapshot().sensors["bearings"].used)
    assert used[0] == used[1]
