"""A problem's compiled energy and derivatives, against the factors' own and against differences."""

import numpy as np
import pytest
from graph_tools import ODOMETRY, drive, flat, path, slopes
from numpy.testing import assert_allclose

from nfisam_ros import (
    AmbiguousRange,
    Bearing,
    Distance,
    Mixture,
    Point,
    PointPrior,
    Pose,
    Range,
    RelativePose,
)
from nfisam_ros.core.auto.policy import AutoPolicy
from nfisam_ros.core.auto.subgraph import component_parts, subgraph_of
from nfisam_ros.core.sampling import proposals
from nfisam_ros.core.sampling.joint import JointModeSearch
from nfisam_ros.core.sampling.layout import place
from nfisam_ros.core.variables import BeaconVariable, Calibration, ExtraPrior

A, B, K, C = Point("A"), Point("B"), Point("K"), Calibration("C")
X, Y = [Pose(f"X{i}") for i in range(6)], [Pose(f"Y{i}") for i in range(3)]
SLANTED = BeaconVariable("L", ExtraPrior((0.0, 0.1), (9.0, 0.2), free_height=True))
KNOWN = BeaconVariable("N", ExtraPrior((0.0, 0.0), (2.0, 0.1)))
RADIO = {"antenna": (0.4, -0.2), "outliers": 0.2, "calibration": C}


class Quartic(Distance):
    @staticmethod
    def energy(parameters, errors):
        return (errors[:, 0] / 9) ** 4


NON_GAUSSIAN = [
    *(Range(pose, A, 5.0 + i / 3, 0.3, height=1.0, **RADIO) for i, pose in enumerate(X)),
    *(Range(pose, SLANTED, 6.0, 0.3, **RADIO) for pose in X[::2]),
    Range(Y[0], KNOWN, 4.0, 0.3, **RADIO),
    Range(Y[2], K, 6.0, 0.3, **RADIO),
    Distance(X[4], Y[0], 3.0, 0.5),
    Quartic(A, Y[1], 4.0, 0.5),
    Bearing(Y[1], B, 0.3, 0.5),
    AmbiguousRange(X[3], [A, K], 4.1, 0.3, [2, 1], **RADIO),
    Mixture([Distance(A, B, 2.0, 1.0), RelativePose(X[1], Y[1], (1, 2, 0), np.eye(3))]),
]


@pytest.fixture(scope="module")
def staged():
    policy = AutoPolicy(0)
    priors = [PointPrior(K, (5, 5), 0.01 * np.eye(2)), PointPrior(C, (1, 0, 0), 1e-3 * np.eye(3))]
    priors.append(PointPrior(KNOWN, (-3, 4), 0.01 * np.eye(2)))
    others = [RelativePose(a, b, (1, 0, 0.3), ODOMETRY) for a, b in (Y[:2], Y[1:])]
    policy.update([*priors, *flat(drive(path([0.2] * 5), {})[0]), *others], fit=False)
    for point in A, B, SLANTED:
        policy.linearized.add_isolated(point)
    subgraph = subgraph_of(
        policy.linearized,
        NON_GAUSSIAN,
        component_parts(policy.linearized, policy.linearized.map),
        64,
    )
    rng = np.random.default_rng(0)
    states = rng.standard_normal((6, subgraph.problem.size))
    proposals.draw(subgraph.problem, states, subgraph.problem.blocks, rng)
    states[:, subgraph.problem.radii] = rng.uniform(3, 6, (6, len(subgraph.problem.radii)))
    subgraph.problem.terms.variances[:] = 1.0
    return policy, subgraph, states


def test_the_compiled_energy_is_that_of_the_factors(staged):
    problem, states = staged[1].problem, staged[2]
    values = np.empty((len(states), problem.width))
    priors = place(problem.layout, states, values, np.empty((0, 0, 6)))
    named = {v: values[:, at] for v, at in problem.places.items()}
    exact = -sum(factor.log_density(named) for factor in NON_GAUSSIAN)
    assert_allclose(problem.energy(states, problem.terms.heat()) - priors, exact, atol=1e-6)


def test_the_gradients_equal_differences(staged):
    problem, states = staged[1].problem, staged[2]
    heat = problem.terms.heat()
    exact = slopes(lambda x: problem.energy(x, heat), states)
    # The slope along a step's arc is right to first order in its turn.
    assert_allclose(problem.gradient(states, heat)[1], exact, rtol=2e-3, atol=2e-3)
    assert_allclose(problem.curvature(states, heat)[1], exact, rtol=2e-3, atol=2e-3)
    exact = slopes(lambda x: problem.errors(x).errors, states)
    assert_allclose(problem.jacobians(states), exact, rtol=2e-3, atol=2e-3)


def test_a_bodys_coordinates_give_its_pose_and_back(staged):
    problem, states = staged[1].problem, staged[2]
    values = problem.values(states)
    for block, at in problem.columns.items():
        reference = problem.pose(values, block.reference)
        pose = block.pose(states[:, at], reference)
        assert_allclose(pose[:, :2], problem.pose(values, block.pivot)[:, :2], atol=1e-6)
        assert_allclose(
            block.coordinates(pose, reference, block.extras(states[:, at])),
            states[:, at],
            atol=1e-9,
        )


def test_the_latents_are_standard_normal_under_the_gaussian_cliques(staged):
    policy, subgraph, _ = staged
    _, loads, mean = subgraph.coupling(policy.linearized.smoother)
    assert len(mean) > 10
    assert_allclose(loads @ loads.T, np.eye(len(mean)), atol=1e-4)
    assert_allclose(mean, 0, atol=1e-9)


def test_a_turn_that_only_another_beacon_saw_leaves_a_beacons_own_stretch_straight():
    places = path([0.0] * 6 + [np.pi / 2] + [0.0] * 6)
    poses, policy = [Pose(f"X{i}") for i in range(len(places))], AutoPolicy(0)
    policy.update(flat(drive(places, {})[0]), fit=False)
    ranges = [
        Range(poses[i], beacon, float(np.linalg.norm(places[i][:2] - at)), 0.1)
        for beacon, at, count in [(A, (4.0, 3.0), len(poses)), (B, (2.0, -3.0), 6)]
        for i in range(count)
    ]
    for beacon in A, B:
        policy.linearized.add_isolated(beacon)
    parts = component_parts(policy.linearized, policy.linearized.map)
    mode = JointModeSearch(subgraph_of(policy.linearized, ranges, parts, 16).problem).best
    along_line = {block.pivot: mode.is_heard_along_line(block) for block in mode.problem.blocks}
    assert mode.is_curved and along_line == {A: False, B: True}
