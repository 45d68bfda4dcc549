"""Graphs in frames of their own, tied together, against GTSAM's one graph."""

import numpy as np
from graph_tools import covariance_error, optimum, sigmas_apart
from numpy.testing import assert_allclose

from nfisam_ros import Point, Pose, PosePrior, Range, RelativePose
from nfisam_ros.core import geometry as se2
from nfisam_ros.core.batch.graph import Graph, Prior
from nfisam_ros.core.team.graph import Part, TeamGraph, Tie

NOTHING = Prior([], np.zeros(0), np.zeros((1, 1)), {})
BEACONS = {Point("a"): np.array([6.0, 1.0]), Point("b"): np.array([-2.0, 7.0])}
STARTS = {"A": np.zeros(3), "B": np.array([4.0, 5.0, 2.0])}


def two_robots():
    """Each has mapped both beacons from its own origin. Also gives all in the first one's frame."""
    rng, parts, factors, truth = np.random.default_rng(0), {}, [], dict(BEACONS)
    for name, start in STARTS.items():
        poses, step, own = [Pose(f"{name}{i}") for i in range(6)], np.array([1.5, 0, 0.7]), []
        for i, pose in enumerate(poses):
            truth[pose] = se2.compose(truth[poses[i - 1]], step) if i else start
            noisy = step + rng.normal(0, 0.01, 3)
            own += [RelativePose(poses[i - 1], pose, noisy, 1e-4 * np.eye(3))] * bool(i)
            for beacon, at in BEACONS.items():
                own.append(
                    Range(
                        pose, beacon, np.hypot(*(at - truth[pose][:2])) + rng.normal(0, 0.03), 0.03
                    )
                )
        origin = PosePrior(poses[0], np.zeros(3), 1e-8 * np.eye(3))
        values = {pose: se2.between(start, truth[pose]) for pose in poses}
        values |= {beacon: se2.untransform(start, at) for beacon, at in BEACONS.items()}
        guess = np.append(start + 0.2 * (name == "B"), 0.0)
        parts[name] = Part(Graph([origin, *own], NOTHING), values, guess, np.ones(2), name == "A")
        factors += [origin] * (name == "A") + own
    return parts, factors, truth


def test_tied_graphs_give_the_optimum_and_the_covariance_of_one_graph():
    parts, factors, truth = two_robots()
    graph = TeamGraph(parts, [Tie(("B", beacon), ("A", beacon)) for beacon in BEACONS])
    solution, (means, covariances) = graph.solve(graph.start()), optimum(factors, truth)
    for key in ("B", Pose("B5")), ("A", Pose("A5")), ("B", Point("a")):
        mean, covariance = means[key[1]], covariances[key[1]]
        assert sigmas_apart(solution.in_map(key[0], [key[1]])[0], mean, covariance) < 0.3
        assert covariance_error(solution.covariance([key]), covariance) < 0.05


def test_the_slopes_of_a_tie_to_an_antenna_are_its_differences():
    terms = [(("A", Point("b")), 0, 0.3 - 0.8j), (("B", Point("b")), 1, 0.5j)]
    ties = [Tie(("B", Point("a")), ("A", Pose("A3")), lever=(0.4, -0.2, 0), terms=terms)]
    parts = {name: part._replace(is_fixed=False) for name, part in two_robots()[0].items()}
    graph = TeamGraph(parts, [*ties, Tie(("A", Pose("A0")), ("B", Pose("B2")))])
    x, steps = graph.start(), 1e-6 * np.eye(graph.size)[graph.free]
    differences = [(graph.tied(x + step) - graph.tied(x - step)) / 2e-6 for step in steps]
    assert_allclose(graph.slopes(x).toarray(), np.transpose(differences), atol=1e-6)
