"""Residuals of the ranges that came before their beacon was resolved."""

import math

import numpy as np
import pytest
from mapping import BEACONS, MEASURED, START, laps

from nfisam_ros.core.results import Beacon, Mode, Update
from nfisam_ros.frontend.batch import AttachedRange
from nfisam_ros.frontend.readings import RangeReading
from nfisam_ros.frontend.robot.mapper import Mapper
from nfisam_ros.frontend.snapshot import Counts, Estimate, Residual, Snapshot, Trajectory
from nfisam_ros.runs.console import Console
from nfisam_ros.runs.replay import replay
from nfisam_ros.settings import Settings
from nfisam_ros.view.history import History

TERMS = {
    "range_scale": 1.1,
    "range_offset": 0.2,
    "range_delay": 0.5,
    "antenna_x": 0.25,
    "antenna_y": 0.0,
    "antenna_pattern_cos": 0.1,
    "antenna_pattern_sin": 0.3,
}


def northwards(**places):
    """The robot drives up the y axis at 1 m/s. A place with a z makes it 3D."""
    dim, steps = 1 + len(places["a"]), np.arange(5.0)
    poses = np.column_stack([0 * steps, steps, 0 * steps + math.pi / 2, 0 * steps + 1])[:, :dim]
    path = Trajectory(tuple(f"X{n}" for n in range(7, 12)), steps, poses)
    beacons = {
        name: Beacon(name != "ring", (Mode(1.0, np.array(place), np.eye(dim - 1)),))
        for name, place in places.items()
    }
    own = {name: {"height": Estimate(2.5, 1), "range_offset": Estimate(0.05, 1)} for name in places}
    terms = {name: Estimate(value, 0.1) for name, value in TERMS.items()}
    return Snapshot(None, path, beacons, {}, terms, (), Counts(), Counts(), own)


def waiting(stamp, beacon, metres):
    """From 0.5 m up, and on keyframe 9, which is at 2 s."""
    zero = (0.0, 0.0, 0.0)
    at = AttachedRange(9, stamp, beacon, metres, None, (stamp - 2, 0), zero, False, 0, (), 0.5, ())
    return Residual(stamp, beacon, metres, math.nan, zero, at)


# At 2.25 s the antenna measured from (0, 2). The beacon is 4 m ahead, 4 m to the left and 2 m up.
READS = 1.1 * 6 + 0.2 + 0.05 + 0.3


@pytest.mark.parametrize("place", [(-4, 6), (-4, 6, 3.5)])
def test_a_range_that_waited_is_judged_by_the_whole_sensor_model(place):
    residuals = History().residuals
    for name in "a", "ring", "forgotten", "":
        residuals.add_range(waiting(2.25, name, READS - 4))
    thinned = waiting(2.25, "a", READS)
    residuals.add_range(thinned._replace(attached=thinned.attached._replace(keyframe=3)))
    residuals.settle(northwards(a=place, ring=place))
    assert residuals.rows == [(2.25, "a", pytest.approx(-4))]


def test_a_range_from_before_a_move_is_judged_by_the_earlier_place():
    history = History()
    history.residuals.add_range(waiting(2.25, "a", READS))
    history.add_frame(northwards(a=(-4, 6)))
    history.wants_frame(3.0, Update(0.0, 1, 1, moved=("a",)))
    history.residuals.add_range(waiting(3.25, "a", READS))
    history.residuals.settle(northwards(a=(4, -1)))
    assert [error for *_, error in history.residuals.rows] == pytest.approx([0, 0], abs=1e-9)
    assert history.timeline.states["a"][-1] == (3.0, False)


def test_a_replay_records_an_early_bad_range_a_drop_and_its_warning():
    readings = list(laps(24).readings())
    ranges = [i for i, r in enumerate(readings) if isinstance(r, RangeReading)]
    bad, lost = (next(i for i in ranges if readings[i].stamp > START + s) for s in (2, 10))
    readings[bad] = readings[bad]._replace(metres=readings[bad].metres + 4)
    readings[lost] = readings[lost]._replace(metres=0.0)
    mapper = Mapper(Settings(flow_period=3600.0, refine=False, **MEASURED))
    outcome = replay(readings, mapper, 10, Console(), history=True)
    residuals, timeline = outcome.history.residuals, outcome.history.timeline
    assert residuals.count == outcome.final.ranges.used
    assert residuals.outliers()[1] == [(*readings[bad][:2], pytest.approx(4, abs=0.3))]
    assert timeline.warnings == {0: pytest.approx(START + 10, abs=0.5)}
    (start,) = (i * timeline.bin_seconds for _, cause, i in timeline.drops if cause == "invalid")
    assert start == pytest.approx(START + 10, abs=0.5)
    resolved = {n: each["time"] for each in outcome.updates for n in each.get("resolved", ())}
    assert {n: timeline.states[n][-1] for n in BEACONS} == {n: (resolved[n], True) for n in BEACONS}
