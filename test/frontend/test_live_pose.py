"""The pose as it is published: its frame, its covariance and its trust."""

import math
from dataclasses import replace

import numpy as np
import pytest
from mapping import BEACONS, START, during, laps, run

from nfisam_ros.core import datum
from nfisam_ros.core import geometry as se2
from nfisam_ros.core.variables import Point, Pose
from nfisam_ros.frontend.live import frame, trust
from nfisam_ros.frontend.readings import OdometryReading, RangeReading
from nfisam_ros.simulator import Faults, Route

# While it stands, a gyro's drift turns the solver's frame about the first pose, unseen.
ROUTE = (
    Route(1.0)
    .forward(8)
    .arc(3.5, math.pi)
    .forward(8)
    .arc(3.5, math.pi)
    .forward(8)
    .arc(3.5, math.pi)
)
DRIVE = replace(laps(ROUTE.duration, faults=Faults(heading_drift=0.008)), route=ROUTE)


def published(readings, mapper):
    """Each estimate, at its last reason."""
    found = {}
    for reading in readings:
        if estimate := run([reading], mapper).pose():
            found[estimate.stamp] = estimate
    return list(found.values())


@pytest.mark.parametrize("settled", [300, 5], ids=["held by poses", "by beacons"])
def test_the_frame_stays_put_and_the_covariances_are_in_it(monkeypatch, settled):
    monkeypatch.setattr(frame, "_SETTLED", settled)
    mapper = run([])
    estimates = published(DRIVE.readings(), mapper)
    mapper.finish()
    snapshot, fixed = mapper.snapshot(500), mapper.pose().frame_fixed
    path = snapshot.trajectory
    into_map = se2.align(DRIVE.poses(path.stamps)[:, :2], path.poses[:, :2])
    early = [each for each in estimates if each.frame_fixed is None]
    assert 0 < fixed - estimates[len(early)].stamp < 1.5  # When that keyframe could be published.
    assert len(early) > 10 and all(each.distrust for each in early)
    assert all(np.abs(each.map_to_odom).max() < 1e-6 for each in early[:10])
    for each in estimates[len(early) + 2 :]:
        miss = each.pose[:2] - se2.compose(into_map, DRIVE.poses(each.stamp))[:2]
        assert not each.distrust and np.hypot(*miss) < 0.25
    assert estimates[-1].covariance[:2, :2].trace() < 0.15**2
    last = snapshot.samples[path.names[-1]][:, :2]
    ratio = snapshot.pose.covariance[:2, :2].trace() / last.var(0).sum()
    assert ratio > 0.7 and (ratio < 1.3 or settled < 300)  # Beacons add their own doubt.
    for name, saved in mapper.saved_map().beacons.items():
        mode = snapshot.beacons[name].modes[0]
        assert math.dist(mode.mean, se2.transform(into_map, np.array(BEACONS[name]))) < 0.2
        np.testing.assert_allclose(saved.position, mode.mean, atol=1e-9)
        assert saved.tolerance == pytest.approx(mode.sigma, rel=0.01)
        cloud = snapshot.samples["L" + name]
        assert math.sqrt(cloud.var(0).mean()) == pytest.approx(mode.sigma, rel=0.2)


def test_the_projection_is_the_slope_of_the_fit():
    rng, datum_points = np.random.default_rng(0), [Pose("a"), Pose("b"), Point("c")]
    values = {v: rng.normal(0, 3, v.dim) for v in (Point("p"), *datum_points)}
    targets = {v: datum.as_pose(v, values[v]) for v in datum_points}
    nudges = {v: rng.normal(0, 1e-5, v.dim) for v in values}
    moved = {v: values[v] + nudges[v] for v in values}
    change = se2.transform(datum.fit(moved, targets), moved["p"]) - values["p"]
    rows = datum.projection([Point("p")], datum_points, np.concatenate(list(values.values())))
    np.testing.assert_allclose(rows @ np.concatenate(list(nudges.values())), change, atol=1e-7)


def test_trust_falls_when_a_parked_robot_is_carried_and_when_the_ranges_stop():
    survey = tuple(f"{name} {x} {y}" for name, (x, y) in BEACONS.items())
    drive = replace(laps(30), route=Route(1.0).forward(6).arc(3, 2.0).pause(20))
    mapper = run(during(drive, 0, 22), surveyed_beacons=survey, initial_pose=(0, 0, 0))
    assert mapper.pose().distrust == "" and mapper.snapshot().ranges.dropped["standing still"]
    elsewhere = replace(drive, beacons={name: (x + 5, y - 6) for name, (x, y) in BEACONS.items()})
    assert run(during(elsewhere, 22, 24), mapper).pose().distrust == trust.MISFIT
    fit = mapper.snapshot().fits["c"]
    assert abs(fit.residual) > 1 and START + 23 < fit.last_heard < START + 24
    assert run(during(drive, 24, 28), mapper).pose().distrust == ""
    last = next(r for r in during(drive, 28) if not isinstance(r, RangeReading))
    still = [OdometryReading(last.stamp + step / 10, *last[1:4]) for step in range(90)]
    assert run(still, mapper).pose().distrust == trust.SILENT


def test_paper_mode_checks_its_pose_too():
    survey = tuple(f"{name} {x} {y}" for name, (x, y) in BEACONS.items())
    mapper = run(during(DRIVE, 0, 3), mode="paper", surveyed_beacons=survey, initial_pose=(0, 0, 0))
    assert mapper.pose().distrust == ""
    elsewhere = replace(DRIVE, beacons={name: (x + 9, y - 9) for name, (x, y) in BEACONS.items()})
    assert run(during(elsewhere, 3, 5), mapper).pose().distrust == trust.MISFIT
