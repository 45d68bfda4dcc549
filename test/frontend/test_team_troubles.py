"""One track's trouble harms neither the others nor the map."""

import math
from dataclasses import replace
from heapq import merge

import numpy as np
import pytest
from mapping import START, finish, run
from pymap3d import enu2geodetic
from sensing import sensed, surveyed
from teaming import BEACONS, during, live_misses, mapper_of, team

from nfisam_ros.core import geometry as se2
from nfisam_ros.errors import InputError
from nfisam_ros.frontend.maps import known
from nfisam_ros.frontend.readings import Addressed, OdometryReading
from nfisam_ros.frontend.team.mapper import TeamMapper
from nfisam_ros.frontend.team.robot import UNJOINED
from nfisam_ros.frontend.team.roster import Roster
from nfisam_ros.settings import Settings

GIVEN = replace(known.given(Settings(surveyed_beacons=surveyed(BEACONS, 0.02)), None), survey={})


def with_gnss(crew):
    def fixes(name):
        def rows(own, _):
            x, y, _ = se2.compose(np.array(crew.members[name].start), own)
            latitude, longitude, _ = enu2geodetic(x, y, 0.0, 48.0, 11.0, 0.0)
            return [{"latitude": latitude, "longitude": longitude, "sigma": 0.03}]

        own = sensed(crew.members[name].drive, "fixes", 2, rows)
        return [Addressed(name, each._replace(mount=(0.0, 0.0, 0.0))) for each in own]

    return merge(crew.readings(), *map(fixes, crew.robots), key=lambda each: each.reading.stamp)


def test_all_robots_count_their_fixes_from_one_origin():
    crew = team(12, beacons={})
    mapper = run(with_gnss(crew), mapper_of(crew))
    assert all(mapper.pose(name).localized for name in crew.robots)
    assert live_misses(crew, mapper)["r2"] < 0.5 and mapper.saved_map().site.datum


def test_fixes_take_no_robot_out_of_a_given_maps_frame():
    crew = team(8)
    mapper = run(with_gnss(crew), mapper_of(crew, GIVEN))
    assert set(mapper.snapshot().sensors["fixes"].dropped) == {"other frame"}
    assert mapper.saved_map().site is None and live_misses(crew, mapper)["r2"] < 0.4


def test_a_pose_may_be_stated_before_the_first_keyframe():
    mapper = mapper_of(team(1, robots=1), GIVEN)
    run([Addressed("r1", OdometryReading(START + i / 10, 0.0, 0.0, 0.0)) for i in range(3)], mapper)
    mapper.set_pose("r1", np.array([1.0, 2.0, 0.0]), 0.1 * np.eye(3))
    assert mapper.snapshot().tracks["r1"].pose.pose[:2] == pytest.approx([1, 2])


def test_a_forgotten_beacon_of_a_given_map_is_mapped_again():
    crew = team(22, robots=1)
    mapper = run(during(crew, 0, 5), mapper_of(crew, GIVEN))
    assert mapper.forget("c") and "c" not in mapper.saved_map().beacons
    assert math.dist(finish(during(crew, 5), mapper).saved_map().placed["c"], BEACONS["c"]) < 0.3


def test_one_robot_cannot_move_a_beacon_that_another_hears_in_its_place():
    crew, other = team(70), team(70, beacons=BEACONS | {"c": (5.0, -1.0)})
    late = [
        [e for e in during(own, 25) if e.track == n] for own, n in ((other, "r1"), (crew, "r2"))
    ]
    mapper = run(during(crew, 0, 25), mapper_of(crew, GIVEN))
    finish(merge(*late, key=lambda each: each.reading.stamp), mapper)
    assert any("r1: beacon 'c' has been moved" in line for line in mapper.warnings)
    assert set(mapper.saved_map().placed) == set("abd") and live_misses(crew, mapper)["r2"] < 0.3


def fail(*_):
    raise ArithmeticError("injected")


def test_a_robot_whose_solver_fails_starts_afresh_alone():
    crew = team(14)
    mapper = run(during(crew, 0, 6), mapper_of(crew, GIVEN))
    mapper.track("r2").mapper.update = fail
    assert run(during(crew, 6, 6.5), mapper).pose("r1").distrust == ""
    assert run(during(crew, 6.5), mapper).pose("r2").distrust == ""
    assert "r2: its solver failed (ArithmeticError: injected), and starts afresh" in mapper.warnings


def test_no_robot_is_trusted_in_its_own_frame_when_the_teams_solve_fails(monkeypatch):
    monkeypatch.setattr("nfisam_ros.core.team.solver.TeamSolver.follow", fail)
    crew = team(20)
    mapper = run(crew.readings(), mapper_of(crew))
    assert mapper.track("r2").has_joined and mapper.pose("r2").distrust == UNJOINED


def test_robots_join_again_when_the_log_loops():
    crew = team(19)
    mapper = run([*crew.readings(), *crew.readings()], mapper_of(crew))
    assert not any(mapper.pose(name).distrust for name in crew.robots)
    assert live_misses(crew, mapper)["r2"] < 0.4


def test_a_map_goes_on_when_its_robot_starts_to_climb():
    crew = team(34, robots=1)
    mapper = run(during(crew, 0, 20), mapper_of(crew))
    for name, own in during(crew, 20):
        z = {"z": min(0.1 * (own.stamp - START - 20), 0.5)} if own.kind == "odometry" else {}
        run([Addressed(name, own._replace(**z))], mapper)
    saved = finish([], mapper).saved_map()
    assert saved.floor is not None and set(saved.placed) == set(BEACONS)
    assert not any("failed" in line for line in mapper.warnings)
    assert all(b.modes[0].covariance[2, 2] < 1 for b in saved.beacons.values())


def test_the_settings_of_tracks_that_a_pattern_finds_count_from_the_start():
    with pytest.raises(InputError, match="robot7: antenna_offset"):
        TeamMapper(Settings(robots=("robot*",), track_settings=("robot7 antenna_offset=0.2",)))
    own = Settings(robots=("robot*",), track_settings=("robot1 radios=n7", "rbot2 range_unit=mm"))
    assert Roster(own).owner("n7") == "robot1"
    assert TeamMapper(own).take_warnings() == [
        "track_settings names 'rbot2', which is no robot or tag"
    ]
