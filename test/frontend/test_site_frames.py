"""Which frame a map is in, once fixes, a datum and control points meet."""

import math
from dataclasses import replace

import numpy as np
import pytest
from mapping import BEACONS, START, finish, laps, resolved
from pymap3d import enu2geodetic
from sensing import fixes, level_error, ranges_of, surveyed, tag, together

from nfisam_ros.core import geometry as se2
from nfisam_ros.errors import InputError
from nfisam_ros.frontend.maps import known
from nfisam_ros.frontend.maps.site import Site
from nfisam_ros.settings import Settings

DATUM, XY, UTM = (48.1, 11.6, 500.0), (20.0, -30.0, -1.0), (500_321.0, 5_400_876.0, 2.0)
LEVEL = {"beacon_height_sigma": 0.0}


def seen_from(site):
    return {name: se2.transform(np.array(site), np.array(at)) for name, at in BEACONS.items()}


def made(site=None):
    """As a robot would have saved it."""
    given = known.given(Settings(surveyed_beacons=surveyed(tolerance=0.05)), None)
    return replace(given, survey={}, site=site)


def geodetic(fix):
    latitude, longitude, _ = enu2geodetic(fix.rows[0]["x"], fix.rows[0]["y"], 0, *DATUM)
    own = {"latitude": latitude, "longitude": longitude, "x": math.nan, "y": math.nan}
    return fix._replace(rows=({**fix.rows[0], **own},))


def test_control_points_in_utm_count_from_the_maps_origin():
    site = Site((500_000.0, 5_401_000.0))
    settings = Settings(surveyed_beacons=surveyed(seen_from((500_005.0, 5_401_000.0, 0.0))))
    moved = known.given(settings, made(site))
    assert moved.site == site and moved.placed["a"] == pytest.approx([2.0, -4.0], abs=0.01)
    assert known.given(settings, moved).placed["a"].tolist() == moved.placed["a"].tolist()


@pytest.mark.parametrize("datum", [(), (48.2, 11.5)])
@pytest.mark.parametrize("site", [Site(datum=DATUM), Site((500_000.0, 5_401_000.0))])
def test_a_map_that_is_moved_into_another_frame_takes_that_frames_datum_or_none(site, datum):
    moved = known.given(Settings(surveyed_beacons=surveyed(seen_from(XY)), datum=datum), made(site))
    assert moved.site == Site.stated(datum)
    assert moved.placed["a"] == pytest.approx(seen_from(XY)["a"], abs=0.01)


def test_a_datum_is_kept_beside_a_survey_and_refused_against_a_maps_own():
    assert known.given(Settings(surveyed_beacons=surveyed(), datum=DATUM), None).site.datum == DATUM
    assert known.given(Settings(datum=DATUM[:2]), made(Site(datum=DATUM))).site.datum == DATUM
    with pytest.raises(InputError, match=r"latitude 48\.1.*remove datum"):
        known.given(Settings(datum=(48.2, 11.6)), made(Site(datum=DATUM)))


def test_fixes_go_on_correcting_a_loaded_map_that_they_have_moved():
    drive = laps(45, 1)
    mapper = finish(together(drive.readings(), fixes(drive, XY, (0.8, 0.2))), saved=made())
    assert not mapper.warnings and not mapper.pose().distrust
    for name, beacon in mapper.saved_map().beacons.items():
        assert math.dist(beacon.position, seen_from(XY)[name]) < min(0.2, 4 * beacon.tolerance)


def test_a_wrong_first_fix_does_not_choose_the_origin():
    own = fixes(drive := laps(3), UTM)
    own[0] = own[0]._replace(rows=({**own[0].rows[0], "x": 0.0, "y": 0.0},))
    mapper = finish(together(drive.readings(), own))
    assert mapper.front_end.measurements.site == Site((500_000.0, 5_401_000.0))


@pytest.mark.parametrize("is_tag", [False, True])
def test_fixes_of_another_site_are_named(is_tag):
    drive, own = laps(16), {"surveyed_beacons": surveyed(), **LEVEL}
    wrong = fixes(drive, (300.0, 0.0, 0.0))
    if is_tag:
        mapper = finish(together(ranges_of(drive), wrong), tag(**own))
    else:
        mapper = finish(together(drive.readings(), wrong), initial_pose=(0.0, 0.0, 0.0), **own)
    assert any("the latest fixes are" in line for line in mapper.warnings)
    assert level_error(mapper.snapshot(), drive) < 0.2


def test_a_tag_maps_in_the_frame_of_its_fixes_and_saves_the_datum():
    drive = laps(30)
    own = tag(dimensions="2d", datum=DATUM, **LEVEL)
    mapper = finish(together(ranges_of(drive), map(geodetic, fixes(drive, XY))), own)
    saved = mapper.saved_map()
    assert saved.site.datum == DATUM and resolved(saved) == set(BEACONS) and not mapper.warnings
    assert max(math.dist(saved.placed[name], at) for name, at in seen_from(XY).items()) < 0.5


def test_a_tag_goes_on_by_its_fixes_alone():
    drive = laps(20)
    ranges = [each for each in ranges_of(drive) if each.stamp < START + 8]
    own = [fix for fix in fixes(drive, (0.0, 0.0, 0.0)) if not 8 < fix.stamp - START < 14]
    mapper = finish(together(ranges, own), tag(surveyed_beacons=surveyed(), **LEVEL))
    assert math.dist(mapper.pose().pose[:2], drive.poses(mapper.pose().stamp)[:2]) < 0.3


def test_fixes_take_no_tag_out_of_a_map_that_was_made_without_them():
    drive = laps(8)
    own = map(geodetic, fixes(drive, XY))
    snapshot = finish(together(ranges_of(drive), own), tag(made(), **LEVEL)).snapshot()
    assert not snapshot.sensors["fixes"].used and "other frame" in snapshot.sensors["fixes"].dropped
    assert level_error(snapshot, drive) < 0.2 and snapshot.site is None
