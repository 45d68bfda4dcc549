"""A robot with no prior that has joined in the wrong mode is placed again."""

import pickle

import numpy as np
from graph_tools import flat, solved
from numpy.testing import assert_equal

from nfisam_ros import Distance, Point, PointPrior, Pose, PosePrior, Range, RelativePose
from nfisam_ros.core import geometry as se2

TURN, END, SIGMA = 20, 45, 0.1
NOISE = np.diag([0.03, 0.03, 0.003]) ** 2
LAST = Pose(f"B{END - 1}")


def team():
    """B drives beside A. Until A turns, the ranges happen to fit B's mirror image better."""
    rng, paths = np.random.default_rng(0), {"A": [np.zeros(3)], "B": [np.array([3.0, 8, 0])]}
    steps = [[PosePrior(Pose("A0"), (0, 0, 0), 1e-6 * np.eye(3))]]
    for k in range(1, END):
        turn = 0.025 * np.cos(k / 2) if k < TURN else 0.05
        motions = {"A": [1 + 0.9 * np.sin(k / 2), 0, turn], "B": [1 + 0.9 * np.cos(k / 3), 0, 0]}
        steps.append([])
        for name, motion in motions.items():
            paths[name].append(se2.compose(paths[name][-1], np.array(motion)))
            read = rng.normal(motion, np.sqrt(NOISE.diagonal()))
            steps[-1].append(RelativePose(Pose(f"{name}{k - 1}"), Pose(f"{name}{k}"), read, NOISE))
        seen = paths["B"][-1][:2] * [1, -1 if k < TURN else 1]
        metres = rng.normal(np.linalg.norm(paths["A"][-1][:2] - seen), SIGMA)
        steps[-1].append(Distance(Pose(f"A{k}"), Pose(f"B{k}"), metres, SIGMA))
    return steps, paths["B"][-1]


def assert_at_the_truth(solver, truth):
    assert np.linalg.norm(solver.trajectory()[LAST][:2] - truth[:2]) < 1.0
    assert sum(solver.errors().values()) < 2 * END


def test_a_turn_refutes_the_mirror_image_in_which_a_robot_has_joined():
    steps, truth = team()
    before = solved(steps[: TURN + 2]).marginal("B0")
    assert before.mean[1] < -7 and not before.sampled
    assert_at_the_truth(solved(steps), truth)


def test_so_it_does_within_one_update():
    steps, truth = team()
    assert_at_the_truth(solved([flat(steps)]), truth)


def test_the_result_still_depends_on_the_seed_and_the_factors_alone():
    steps, _ = team()
    stray = PointPrior(Point("stray"), (0, 0), np.eye(2))
    solver = pickle.loads(pickle.dumps(solved([*steps[:-1], [*steps[-1], stray]])))
    solver.remove([factor for factor in solver.errors() if "stray" in factor.variables])
    assert_equal(solver.sample(10), solved(steps).sample(10))


def test_a_beacon_off_the_line_of_the_others_refutes_it():
    beacons = {Point("L0"): (0, 0), Point("L1"): (12, 0.4), Point("L2"): (25, 0)}
    late, steps = {Point("L3"): (30, 15)}, []
    steps.append([PointPrior(b, at, 1e-6 * np.eye(2)) for b, at in (beacons | late).items()])
    for k in range(1, END):
        pose, truth = Pose(f"B{k}"), np.array([0.6 * k, 8.0])
        steps.append([RelativePose(Pose(f"B{k - 1}"), pose, (0.6, 0, 0), NOISE)])
        for beacon, at in (beacons | late if k >= TURN else beacons).items():
            at = (at[0], -0.05) if beacon == "L1" and k < TURN else at  # It reads as if from there.
            steps[-1].append(Range(pose, beacon, np.linalg.norm(truth - at), SIGMA, outliers=0.05))
    assert solved(steps[:TURN]).trajectory()["B0"][1] < -7
    assert np.linalg.norm(solved(steps).trajectory()[LAST][:2] - truth) < 0.3
