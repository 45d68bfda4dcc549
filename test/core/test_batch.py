"""The solve from raw factors, against GTSAM and closed forms."""

import numpy as np
import pytest
from graph_tools import covariance_error, flat, loop, optimum, sigmas_apart
from numpy.testing import assert_allclose
from scipy import stats

from nfisam_ros import Point, PointPrior, Pose, PosePrior, Range
from nfisam_ros.core.auto.policy import AutoPolicy
from nfisam_ros.core.batch.graph import Graph, Prior, log_odds

A, NOTHING = Point("A"), Prior([], np.zeros(0), np.zeros((1, 1)), {})


def covariance_of(solution, variable):
    columns = solution.graph.columns[variable]
    return solution.hessian.solve(np.eye(solution.graph.size)[:, columns])[columns]


def test_the_optimum_and_its_covariances_are_gtsams():
    steps, truth = loop()
    means, covariances = optimum(flat(steps), truth)
    rng = np.random.default_rng(0)
    start = {v: x + rng.normal(0, 0.1, len(x)) for v, x in truth.items()}
    solution = Graph(flat(steps), NOTHING).solve(start)
    for variable, mean in means.items():
        assert sigmas_apart(solution.values[variable], mean, covariances[variable]) < 0.3
        assert covariance_error(covariance_of(solution, variable), covariances[variable]) < 0.03


def test_the_top_of_the_tree_and_its_messages_stand_for_the_whole_graph():
    steps, truth = loop()
    policy = AutoPolicy(0)
    for step in steps:
        policy.update(step, fit=False)
    policy.finish()
    smoother, last = policy.linearized.smoother, Pose("X44")
    graph = Graph(*smoother.top([last]))
    assert len(graph.factors) < len(flat(steps)) / 2
    solution = graph.solve({v: smoother.state[v] + 0.05 for v in graph.variables})
    means, covariances = optimum(flat(steps), truth)
    for variable in last, A:
        assert sigmas_apart(solution.values[variable], means[variable], covariances[variable]) < 0.3
        assert covariance_error(covariance_of(solution, variable), covariances[variable]) < 0.03


@pytest.mark.parametrize("scale", [1.0, 3.0])
def test_the_evidence_is_exact_where_the_model_is_linear(scale):
    factors = [PointPrior(A, (0, 0), 4 * np.eye(2)), PointPrior(A, (1, 3), np.eye(2))]
    graph = Graph(factors, NOTHING)
    scales = np.ones(4)
    scales[graph.rows[factors[1]] + np.arange(2)] = scale
    found = graph.with_noise(scales).solve({A: np.array([5.0, 5.0])})
    exact = stats.norm.logpdf([1, 3], 0, np.hypot(2, scale)).sum()
    assert found.log_evidence == pytest.approx(exact)


def test_the_score_of_a_further_term_gives_its_bayes_factor_from_any_start():
    factors = [PointPrior(A, (0, 0), 4 * np.eye(2)), PointPrior(A, (1, 9), np.eye(2))]
    graph, effects = Graph(factors, NOTHING), np.zeros((4, 1))
    effects[graph.rows[factors[1]] + 1] = 1.0  # A bias of the second one's y.
    odds = log_odds(graph.at({A: np.array([5.0, 5.0])}).score(effects), np.array([[16.0]]))
    assert odds == pytest.approx(stats.norm.logpdf(9, 0, 21**0.5) - stats.norm.logpdf(9, 0, 5**0.5))


def test_a_loss_that_narrows_finds_the_mode_that_a_sharp_one_misses():
    places = {Pose(f"X{i}"): np.array([3.0 * (i % 3), 3.0 * (i // 3), 0.0]) for i in range(6)}
    factors = [PosePrior(pose, at, 1e-6 * np.eye(3)) for pose, at in places.items()]
    factors.append(PointPrior(A, (6, 6), np.eye(2)))
    for pose, at in places.items():
        factors.append(Range(pose, A, np.hypot(*(at[:2] - (8, 9))), 0.01, outliers=0.1))
    for pose in list(places)[2:4]:  # Fewer outliers agree on the start.
        factors.append(Range(pose, A, np.hypot(*(places[pose][:2] - 6)), 0.01, outliers=0.1))
    graph, start = Graph(factors, NOTHING), places | {A: np.array([6.0, 6.0])}
    assert_allclose(graph.solve(start, width=729).values[A], (8, 9), atol=0.02)
    assert graph.solve(start).energy > graph.solve(start, width=729).energy + 10


def test_a_condensed_prior_gives_the_same_optimum_and_covariance():
    rng, points = np.random.default_rng(0), [A, *(Point(f"B{i}") for i in range(70))]
    rows = rng.normal(size=(200, 2 * len(points) + 1))
    independent = {points[1]: np.array([[3.0, 2.0], [-1.0, 5.0]])}
    prior = Prior(points, rng.normal(size=2 * len(points)), rows.T @ rows, independent)
    factors, start = [PointPrior(A, (1, 3), np.eye(2))], dict.fromkeys(points, np.zeros(2))
    whole, small = (Graph(factors, p).solve(start) for p in (prior, prior.condensed(factors)))
    assert small.graph.size == 2
    assert_allclose(covariance_of(small, A), covariance_of(whole, A), atol=1e-9)
    completed = small.graph.prior.completed(small.values)
    assert_allclose([completed[p] for p in points], [whole.values[p] for p in points], atol=1e-6)
