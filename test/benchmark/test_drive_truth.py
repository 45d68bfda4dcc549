"""The benchmarks' judges must be able to fail."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.drive_truth import (
    aligned_error,
    has_mirror_image,
    in_modes,
    in_samples,
    pinned_beacons,
    wrong_beacons,
)
from nfisam_ros.core.results import Beacon, Mode
from nfisam_ros.frontend.snapshot import Counts, Snapshot, Trajectory
from nfisam_ros.settings import Settings
from nfisam_ros.simulator import Drive, Route, arena_drive, warehouse

BEACONS = {"a": (5.0, 8.0), "b": (22.0, -6.0), "c": (-4.0, 12.0), "far": (900.0, 900.0)}
CORNER = Drive(Route().forward(20).spin(1.5).forward(20), BEACONS, 42)


def test_a_corner_pins_the_near_beacons_and_a_line_pins_none():
    assert pinned_beacons(CORNER) >= {"a", "b", "c"}
    assert pinned_beacons(replace(CORNER, duration=20)) == set()
    assert pinned_beacons(arena_drive("straight", 5.0)) == set()
    assert pinned_beacons(replace(CORNER, route=Route(0.02).arc(0.1, 9))) == set()


def test_only_a_curve_that_drift_could_make_up_has_a_mirror_image():
    def circle(radius):
        return replace(CORNER, route=Route(radius / 6).arc(radius, 7))

    assert has_mirror_image(circle(100)) and not has_mirror_image(circle(10))
    assert not has_mirror_image(CORNER)


@pytest.mark.parametrize("variance", [0.01, 1e4])
def test_only_a_resolved_mirror_is_wrong(variance):
    stamps = 1000 + np.arange(40.0)

    def beacon(resolved, x, y):
        return Beacon(resolved, (Mode(1.0, np.array([x, y]), variance * np.eye(2)),))

    beacons = {"a": beacon(True, 5, -8), "b": beacon(True, 22.2, -6), "c": beacon(False, -4, -12)}
    path = Trajectory((), stamps, CORNER.poses(stamps))
    snapshot = Snapshot(None, path, beacons, {}, {}, (), Counts(), Counts())
    assert wrong_beacons(CORNER, snapshot) == {"a": 16.0}


def test_the_regions_hold_their_own_draws_95_times_in_100():
    rng = np.random.default_rng(0)
    modes = Mode(0.7, np.zeros(2), np.eye(2)), Mode(0.3, np.array([20.0, 0.0]), np.eye(2))

    def draw(n):
        return rng.standard_normal((n, 2)) + np.outer(rng.random(n) < 0.3, modes[1].mean)

    by_modes = np.mean([in_modes(Beacon(False, modes), truth, rng) for truth in draw(400)])
    by_samples = np.mean([in_samples(draw(300), truth) for truth in draw(400)])
    assert (by_modes, by_samples) == pytest.approx((0.95, 0.95), abs=0.03)


def test_the_optimum_is_nearer_the_truth_than_one_range():
    pytest.importorskip("gtsam")
    from benchmarks.drive_optimum import optimum

    drive = warehouse(40, 20, 6, 25, 120)
    assert 0.005 < aligned_error(drive, *optimum(drive, Settings(**drive.settings()))) < 0.06
