"""Finding the pose among known beacons: surveyed, saved, or mapped before the robot got lost."""

import math

import numpy as np
import pytest
from mapping import (
    BEACONS,
    MEASURED,
    STRAIGHT,
    alignment,
    during,
    finish,
    from_zero,
    laps,
    pose_error,
    resolved,
    run,
)

from nfisam_ros.core import geometry as se2
from nfisam_ros.frontend.readings import RangeReading
from nfisam_ros.simulator import Drive, Faults, Route


def survey(names, tolerance=""):
    return tuple(f"{name} {BEACONS[name][0]} {BEACONS[name][1]} {tolerance}" for name in names)


@pytest.fixture(scope="module")
def saved():
    return finish(laps(80, seed=5).readings()).saved_map()


@pytest.mark.parametrize("start", [3, 12, 25])
@pytest.mark.parametrize(("names", "tolerance"), [("abcd", ""), ("abc", 0.1), ("ac", "")])
def test_surveyed_beacons_set_the_frame_and_mix_with_unknown_ones(start, names, tolerance):
    drive = laps(start + 45, faults=Faults(outliers=0.05))
    mapper = finish(from_zero(during(drive, start)), surveyed_beacons=survey(names, tolerance))
    assert mapper.pose().localized and pose_error(mapper, drive) < 0.3
    snapshot = mapper.snapshot(50)
    for name, place in BEACONS.items():
        assert math.dist(snapshot.beacons[name].position, place) < 0.4
        assert math.dist(snapshot.samples["L" + name].mean(0), place) < 0.4
    first = drive.poses(snapshot.trajectory.stamps[0])
    assert math.dist(snapshot.trajectory.poses[0, :2], first[:2]) < 0.4


def test_an_ambiguous_pose_follows_one_mode_and_says_so():
    beacons = {"a": (0.0, -5.0), "b": (12.0, -5.0)}
    drive = Drive(Route().forward(12), beacons, 12, noise=STRAIGHT)
    mapper = finish(drive.readings(), surveyed_beacons=("a 0 -5", "b 12 -5"))
    assert not mapper.pose().localized
    assert abs(mapper.pose().pose[1] + 5) == pytest.approx(5, abs=0.7)
    snapshot = mapper.snapshot(1000)
    sides = snapshot.samples[snapshot.trajectory.names[-1]][:, 1] + 5
    assert 0.35 < np.mean(sides > 0) < 0.65 and np.quantile(np.abs(sides), 0.02) > 3.5
    turning = Drive(Route().forward(12).arc(3, math.pi), beacons, 20, noise=STRAIGHT)
    finish(during(turning, 12.05), mapper)  # As the diagnostics advise: drive on and turn.
    assert mapper.pose().localized and pose_error(mapper, turning) < 0.4


def test_one_known_beacon_fixes_no_heading_until_a_second_is_heard():
    drive = laps(70)
    readings = from_zero(during(drive, 12))
    early = [r for r in readings if r.stamp < 1050 and getattr(r, "beacon", "") != "c"]
    mapper = run(early, surveyed_beacons=survey("ac"))
    assert not mapper.pose().localized and resolved(mapper.snapshot()) == {"a", "c"}
    finish([r for r in readings if r.stamp >= 1050], mapper)
    assert mapper.pose().localized and pose_error(mapper, drive) < 0.3


def test_a_restart_does_not_make_a_guess_into_a_known_pose():
    drive = laps(12)
    mapper = finish(during(drive, 0, 6) + from_zero(during(drive, 6)), surveyed_beacons=("z 1 2",))
    assert any("odometry jumped" in line for line in mapper.warnings)
    assert not mapper.pose().localized


def test_known_beacons_that_are_never_heard_are_named():
    mapper = finish(laps(25).readings(), surveyed_beacons=("A -3 -4", "C 15 12"))
    assert not mapper.pose().localized
    assert sum("'A', 'C', have been heard" in line for line in mapper.warnings) == 1


def test_a_robot_that_stands_knows_its_place_but_not_its_heading():
    drive = Drive(Route().pause(10), BEACONS, 10)
    mapper = finish(drive.readings(), surveyed_beacons=survey("abcd"))
    assert not mapper.pose().localized and pose_error(mapper, drive) < 0.4
    headings = mapper.snapshot(1000).samples["X0"][:, 2]
    assert np.histogram(headings, 6, (-np.pi, np.pi))[0].min() > 80


@pytest.mark.parametrize("localize_only", [False, True])
@pytest.mark.parametrize("stated", [False, True])
def test_a_saved_map_is_used_with_or_without_a_stated_pose(saved, stated, localize_only):
    drive = laps(55, beacons={**BEACONS, "new": (5.0, 14.0)})
    start = tuple(drive.poses(1015.0) + np.array([0.3, -0.3, 0.1])) if stated else ()
    mapper = finish(
        from_zero(during(drive, 15)), None, saved, initial_pose=start, localize_only=localize_only
    )
    snapshot = mapper.snapshot()
    assert pose_error(mapper, drive, alignment(snapshot)[0]) < 0.25
    assert ("new" in resolved(snapshot)) != localize_only
    assert ("beacon not in the map" in snapshot.ranges.dropped) == localize_only
    for name, beacon in saved.beacons.items():
        shift = math.dist(snapshot.beacons[name].position, beacon.modes[0].mean)
        assert shift < (0.003 if localize_only else 0.2)
    if localize_only:
        assert mapper.saved_map().beacons == saved.beacons


def test_saving_before_the_pose_is_found_loses_nothing(saved):
    again = finish(from_zero(during(laps(16), 15)), None, saved).saved_map()
    assert again.beacons == saved.beacons


def test_an_unresolved_beacon_of_a_saved_map_resolves_with_its_old_ranges():
    drive = laps(120, beacons={**BEACONS, "e": (4.0, 3.0)})

    def heard(readings, start, stop):
        def keep(r):
            return (
                not isinstance(r, RangeReading) or r.beacon != "e" or start < r.stamp - 1000 < stop
            )

        return list(filter(keep, readings))

    first = finish(heard(during(drive, 0, 60), 39, 45)).saved_map()
    assert not first.beacons["e"].resolved and len(first.beacons["e"].modes) > 1
    # Another straight piece: alone it would leave a mirror image too.
    second = from_zero(heard(during(drive, 60), 96, 102))
    assert "e" not in resolved(finish(second).snapshot())
    snapshot = finish(second, None, first).snapshot(20)
    assert "e" in resolved(snapshot) and alignment(snapshot, drive.beacons)[1].max() < 0.3


def test_saved_ranges_do_not_pass_into_a_map_with_another_frame():
    straight = Drive(Route().forward(8), {"e": (4.0, 3.0)}, 8, noise=STRAIGHT)
    first = finish(straight.readings()).saved_map()
    second = finish(from_zero(during(laps(45), 15)), None, first).saved_map()
    assert first.beacons["e"].ranges and second.beacons["a"].resolved
    assert second.beacons["e"].modes and not second.beacons["e"].ranges


def test_the_map_stays_when_the_odometry_restarts():
    drive = laps(90)
    mapper = run(during(drive, 0, 50))
    before = mapper.snapshot()
    snapshot = finish(from_zero(during(drive, 50)), mapper).snapshot(20)
    assert any("odometry jumped" in line for line in mapper.warnings)
    assert mapper.pose().localized and pose_error(mapper, drive, alignment(snapshot)[0]) < 0.25
    assert math.dist(snapshot.beacons["c"].position, before.beacons["c"].position) < 0.3
    assert snapshot.trajectory.names[: len(before.trajectory.names)] == before.trajectory.names


@pytest.mark.parametrize(("skipped", "stated"), [(7, MEASURED), (15, {}), (22, MEASURED)])
def test_a_robot_that_is_carried_away_finds_itself_again(skipped, stated):
    drive = laps(100 + skipped)
    later = [r._replace(stamp=r.stamp - skipped) for r in during(drive, 57 + skipped)]
    # Its wheels know nothing of it: the odometry goes on from where it stopped.
    earlier = during(drive, 0, 57)
    last = np.array([r for r in earlier if not isinstance(r, RangeReading)][-1][1:4])
    later = [
        r if isinstance(r, RangeReading) else type(r)(r.stamp, *se2.compose(last, np.array(r[1:4])))
        for r in from_zero(later)
    ]
    mapper = finish(earlier + later, stated=stated)
    motion, errors = alignment(mapper.snapshot())
    assert any("carried away" in line for line in mapper.warnings)
    assert errors.max() < (0.25 if stated else 0.5)
    assert pose_error(mapper, drive, motion, skipped) < 0.25


def test_a_stated_pose_takes_effect_at_once_and_a_wrong_one_is_overruled(saved):
    drive = laps(70)
    mapper = run(from_zero(during(drive, 15, 16)), None, saved)
    mapper.set_pose(np.array([2.0, 1.0, 0.5]), np.diag([0.1, 0.1, 0.01]))
    np.testing.assert_allclose(mapper.pose().pose, [2.0, 1.0, 0.5], atol=1e-6)
    finish([r for r in from_zero(during(drive, 15)) if r.stamp >= 1016], mapper)
    motion, errors = alignment(mapper.snapshot())
    assert errors.max() < 0.25 and pose_error(mapper, drive, motion) < 0.25


def test_a_looping_bag_starts_afresh():
    drive = laps(40)
    once, twice = finish(drive.readings()), finish([*drive.readings(), *drive.readings()])
    np.testing.assert_allclose(
        twice.snapshot().trajectory.poses, once.snapshot().trajectory.poses, atol=0.02
    )
