"""The default mode against the reference posteriors. benchmarks/fidelity.py has the full table."""

import numpy as np
import pytest
from numpy.testing import assert_equal

from benchmarks import scoring
from benchmarks.fidelity import TABLE, solvers_at
from nfisam_ros import Solver
from nfisam_ros.core import geometry as se2

pytestmark = pytest.mark.usefixtures("shared")


def test_six_poses_has_a_ring_then_two_modes_then_one():
    solvers = dict(solvers_at("six_poses", ["X0", "X1", "X5"]))

    def seen(pose, beacon):
        samples = solvers[pose].sample()
        return se2.untransform(samples["X0"], samples[beacon])

    x, y = seen("X0", "L1").T
    assert np.hypot(x, y).mean() == pytest.approx(7.32, abs=0.05)
    assert np.histogram(np.arctan2(y, x), 8, (-np.pi, np.pi))[0].min() > 90
    sides = seen("X1", "L1")[:, 1]
    assert np.mean(sides > 2) == pytest.approx(0.5, abs=0.07)
    assert np.mean(sides < -2) == pytest.approx(0.5, abs=0.07)
    assert len(solvers["X1"].beacons()["L1"].modes) == 2
    for name, place in {"L1": (5, 5), "L2": (12.07, 12.07)}.items():
        assert np.mean(np.hypot(*(seen("X5", name) - place).T) < 4) > 0.99
        assert solvers["X5"].beacons()[name].modes[0].weight > 0.99


@pytest.mark.parametrize(
    ("graph", "poses"),
    [
        ("six_poses", ["X1", "X3", "X5"]),
        ("six_poses_ambiguous", ["X4"]),
        ("grid_3", ["X10"]),
        ("plaza1", ["X19"]),
    ],
)
def test_samples_are_close_to_the_exact_posterior(graph, poses):
    rows = [r for r in TABLE.values() if r.mode == "auto" and graph in (r.graphs or [graph])]
    for pose, solver in solvers_at(graph, poses):
        for row in rows:
            score = scoring.score(graph, pose, solver.sample(refine=row.refine))
            assert row.accepts(score), (pose, row, score)


def test_real_ranges_with_no_id_count_in_final_samples_while_their_beacons_are_rings():
    ((pose, solver),) = solvers_at("six_poses_ambiguous", ["X4"], is_real=True)
    score = scoring.score("six_poses_ambiguous", pose, solver.sample())
    assert TABLE["real sensors"].accepts(score), score


def test_a_finished_copy_equals_a_solve_that_stops_there():
    direct = Solver()
    for _, factors in scoring.graph_steps("six_poses", "X4"):
        direct.update(factors)
    direct.finish()
    copies = dict(solvers_at("six_poses", ["X2", "X4", "X5"]))
    assert_equal(copies["X4"].sample(20), direct.sample(20))
