"""Several robots and tags on one map."""

import math
from dataclasses import replace

import numpy as np
import pytest
from mapping import START, alignment, finish, resolved, run
from sensing import surveyed, tag
from teaming import BEACONS, changed, during, live_misses, mapper_of, team

from nfisam_ros.errors import InputError
from nfisam_ros.frontend.readings import Addressed, OdometryReading, RangeReading
from nfisam_ros.frontend.team.backlog import Backlog
from nfisam_ros.frontend.team.robot import UNJOINED
from nfisam_ros.frontend.team.roster import Roster
from nfisam_ros.settings import Settings
from nfisam_ros.simulator.teams import placed


def assert_together(crew, mapper, metres=0.4):
    assert {name: mapper.pose(name).distrust for name in crew.members} == dict.fromkeys(
        crew.members, ""
    )
    assert max(live_misses(crew, mapper).values()) < metres


def test_robots_join_through_beacons_and_a_tag_is_tracked_on_their_map():
    crew = team(22, tags=1)
    mapper = run(during(crew, 0, 2), mapper_of(crew))
    assert {mapper.pose(name).distrust for name in crew.robots} == {UNJOINED}
    assert mapper.pose("r3") is None
    assert_together(crew, run(during(crew, 2), mapper))
    final = finish([], mapper).snapshot(50)
    assert resolved(final) == set(BEACONS) == set(mapper.saved_map().placed)
    errors = alignment(final, BEACONS)[1]
    assert (errors < [5 * final.beacons[name].modes[0].sigma for name in BEACONS]).all()
    assert errors.max() < 0.15 and not mapper.warnings


def test_robots_join_through_ranges_to_each_other_and_none_becomes_a_beacon():
    crew = team(30, beacons={}, peer_rate=4)
    mapper = run(crew.readings(), mapper_of(crew))
    assert_together(crew, mapper)
    assert not mapper.snapshot().beacons


def test_one_common_beacon_joins_nothing():
    crew = team(20, beacons={"a": BEACONS["a"]})
    mapper = finish(crew.readings(), mapper_of(crew))
    assert not all(mapper.pose(name).localized for name in crew.robots)
    assert mapper.pose("r2").distrust == UNJOINED


def test_a_wrong_clock_and_an_outage_harm_nobody_and_late_readings_count():
    crew = changed(changed(team(28, 3, peer_rate=2), "r2", clock=4000.0), "r3", outage=(6, 20))
    mapper = run(crew.readings(), mapper_of(crew))
    assert_together(crew, mapper)
    for track in finish([], mapper).snapshot().tracks.values():
        assert track.ranges.used > 0.95 * track.ranges.received


def test_a_robot_whose_radio_hisses_is_never_trusted():
    crew = team(22)
    drive = crew.members["r2"].drive
    crew = changed(crew, "r2", drive=replace(drive, faults=replace(drive.faults, outliers=1.0)))
    mapper = mapper_of(crew)
    for item in crew.readings():
        assert not (pose := run([item], mapper).pose("r2")) or pose.distrust
    assert not mapper.pose("r1").distrust and resolved(mapper.snapshot()) == set(BEACONS)


def test_a_wrong_join_is_undone():
    """At first its ranges come from a twin that drives the same path 6 m away."""
    crew = team(50)
    twin = placed(crew.members["r2"].drive, (0.0, 7.0, -0.5), BEACONS)
    wrong = replace(crew, members=crew.members | {"r2": twin})
    mapper = run(during(wrong, 0, 18), mapper_of(crew))
    assert not mapper.pose("r2").distrust and live_misses(crew, mapper)["r2"] > 3
    before = mapper.saved_map().placed
    assert run(during(crew, 18, 21), mapper).pose("r2").distrust
    assert_together(crew, run(during(crew, 21), mapper))
    assert all(math.dist(before[n], at) < 0.15 for n, at in mapper.saved_map().placed.items())


def test_a_tag_of_a_team_is_as_it_is_alone():
    crew, known = team(6, robots=0, tags=2), {"surveyed_beacons": surveyed(BEACONS)}
    known |= {"localize_only": True}
    together = run(crew.readings(), mapper_of(crew, **known))
    own = replace(together.settings, tags=(), use_odometry=False)
    alone = tag(**{name: value for name, value in vars(own).items() if name != "use_odometry"})
    run([reading for name, reading in crew.readings() if name == "r2"], alone)
    assert np.allclose(alone.pose().pose, together.pose("r2").pose, atol=1e-3)


def test_topics_that_catch_up_in_turn_are_sorted_again():
    backlog, out = Backlog(), []
    odometry = [OdometryReading(START + t, t, 0, 0, received=START + t) for t in range(40)]
    ranges = [RangeReading(START + t + 0.5, "a", 5.0, received=START + 30) for t in range(5, 29)]
    late = [each._replace(received=START + 30) for each in odometry[5:30]]
    for reading in *odometry[:5], *late, *ranges, *odometry[30:]:
        out += backlog.add(reading)
    assert [each.stamp for each in out] == sorted(each.stamp for each in odometry + ranges)


def test_names_patterns_and_own_settings():
    own = ("tag* range_sigma=0.3", "r1 odom_topic=/wheels", "r1 radios=0x1A")
    roster = Roster(Settings(robots=("/r1",), tags=("tag*",), track_settings=own))
    assert roster.named == ["r1"] and roster.is_tag("tag7") and not roster.has("r2")
    robot, tag7 = roster.settings_of("r1"), roster.settings_of("tag7")
    assert (robot.odom_topic, robot.range_topics) == ("/wheels", ("r1/ranges",))
    assert (robot.odom_frame, robot.range_sigma, tag7.range_sigma) == ("r1/odom", 0.0, 0.3)
    assert not tag7.use_odometry and roster.owner("0x1A") == "r1" and not roster.owner("a")


def test_shares_take_each_track_once_and_a_series_evenly():
    names = [f"tag{i}" for i in range(30)] + ["forklift", "cart"]
    shared = Settings(tags=("*",), localize_only=True, shares=3)
    shares = [list(filter(Roster(replace(shared, share=i)).has, names)) for i in (1, 2, 3)]
    assert sorted(name for own in shares for name in own) == sorted(names)
    assert min(map(len, shares)) >= 10


@pytest.mark.parametrize(
    ("settings", "text"),
    [
        ({"tags": ("r1",)}, "both robots and tags"),
        ({"mode": "paper"}, "mode paper takes one robot"),
        ({"shares": 2}, "shares needs localize_only"),
        ({"track_settings": ("r1 range_sigma",)}, "write `name parameter=value`"),
        ({"track_settings": ("r1 map_frame=x",)}, "the same for all"),
        ({"track_settings": ("r1 range_sigma=-1",)}, "track_settings: range_sigma"),
    ],
)
def test_bad_settings_are_named(settings, text):
    with pytest.raises(InputError, match=text):
        Roster(Settings(robots=("r1",), **settings))


def test_a_range_to_a_tag_is_counted_and_not_mapped():
    mapper = mapper_of(team(1, robots=1, tags=1))
    run([Addressed("r1", RangeReading(START, "r2", 3.0))], mapper)
    assert mapper.snapshot().ranges.dropped == {"moving target": 1}
