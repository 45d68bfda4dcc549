"""Marginals, errors, the tree and its flows, against GTSAM and closed forms."""

import pickle

import gtsam
import numpy as np
import pytest
from graph_tools import covariance_error, flat, loop, optimum, sigmas_apart
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal, norm

from benchmarks.peers import gtsam_factor
from nfisam_ros import (
    AmbiguousRange,
    Bearing,
    Cauchy,
    Distance,
    Huber,
    InputError,
    Mixture,
    Point,
    PointPrior,
    Pose,
    PosePrior,
    Range,
    RelativePose,
    Solver,
    SpatialPoint,
    SpatialPose,
    robust,
)
from nfisam_ros.core import geometry as se2

X0, X1, X2, X3 = (Pose(f"X{i}") for i in range(4))
A, B = Point("A"), Point("B")
NOISE = np.diag([0.1, 0.05, 0.01]) ** 2
START, STEP = PosePrior(X0, (0, 0, 0), NOISE), RelativePose(X0, X1, (6, 0, 0), NOISE)
RING = Range(X0, A, 5.0, 0.1)


def solved(*steps, mode="auto"):
    solver = Solver(mode)
    for step in steps:
        solver.update(step)
    return solver


def flows(solver):
    return [clique for clique in solver.tree() if clique.kind == "flow"]


@pytest.fixture(scope="module")
def lap():
    steps, truth = loop()
    solver = solved(*steps)
    solver.finish()
    means, covariances = optimum(flat(steps), truth)
    keys = {variable: i for i, variable in enumerate(means)}
    graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    for factor in flat(steps):
        graph.add(gtsam_factor(factor, keys))
    for variable, mean in means.items():
        values.insert(keys[variable], gtsam.Pose2(*mean) if isinstance(variable, Pose) else mean)
    return solver, means, covariances, keys, graph, values


@pytest.fixture(scope="module")
def chain():
    """In paper mode. X1's heading straddles pi."""
    turn = RelativePose(X0, X1, (6, 0, np.pi), NOISE)
    later = RelativePose(X1, X2, (2, 0, 0), NOISE), RelativePose(X2, X3, (2, 0, 0), NOISE)
    return solved([START, turn], later[:1], later[1:], mode="paper")


def test_marginals_are_gtsams(lap):
    solver, means, covariances, keys, graph, values = lap
    for variable, mean in means.items():
        found = solver.marginal(str(variable))
        assert not found.sampled and sigmas_apart(found.mean, mean, covariances[variable]) < 0.01
        assert covariance_error(found.covariance, covariances[variable]) < 0.01
    pose, order = Pose("X30"), [keys["X30"], keys["B"]]
    joint = gtsam.Marginals(graph, values).jointMarginalCovariance(gtsam.KeyVector(order))
    axes = block_diag(se2.rotation(means[pose][2]), np.eye(3))
    exact = axes @ np.block([[joint.at(a, b) for b in order] for a in order]) @ axes.T
    found = solver.marginal(pose, B)
    assert covariance_error(found.covariance, exact) < 0.01
    assert found.block("B", "X30") == pytest.approx(exact[3:, :3], abs=1e-4)


def test_errors_are_gtsams(lap):
    solver, means, _, _, graph, values = lap
    exact = [graph.at(i).error(values) for i in range(graph.size())]
    assert list(solver.errors(means).values()) == pytest.approx(exact, abs=1e-6)
    assert list(solver.errors().values()) == pytest.approx(exact, abs=0.01)


def test_errors_of_robust_factors_and_rings():
    far = robust(PosePrior(X0, (1, 0, 0), NOISE), Huber(2.0))
    solver = solved([START, far])
    assert solver.errors({X0: (0, 0, 0)}) == pytest.approx({START: 0, far: 2 * (10 - 1)})
    solver = solved([START, RING])
    assert solver.errors() == pytest.approx({START: 0, RING: 0.5}, abs=0.1)
    ring = solver.marginal(A)
    assert ring.sampled and covariance_error(ring.covariance, 12.5 * np.eye(2)) < 0.15


def test_sampled_marginals_are_circular(chain):
    found = chain.marginal(X0, X1)
    assert found.sampled and abs(found.mean[5]) == pytest.approx(np.pi, abs=0.01)
    assert covariance_error(found.block(X0, X0), NOISE) < 0.25
    assert found.block(X1, X1)[2, 2] == pytest.approx(2e-4, rel=0.2)
    assert list(chain.errors().values()) == pytest.approx([1.5] * 4, abs=0.25)


def test_the_tree_is_a_bayes_tree(lap, chain):
    for solver in lap[0], chain:
        cliques = solver.tree()
        assert sorted(v for c in cliques for v in c.frontals) == sorted(solver.sample(1))
        assert len(cliques) > 1 and cliques[0].parent is None
        for i, clique in enumerate(cliques[1:], 1):
            parent = cliques[clique.parent]
            assert clique.parent < i
            assert set() < set(clique.separator) <= {*parent.frontals, *parent.separator}
    assert [{c.kind for c in s.tree()} for s in (lap[0], chain)] == [{"gaussian"}, {"flow"}]


def test_only_the_top_is_retrained(chain):
    assert [c.retrained for c in chain.tree() if X0 in c.frontals or X3 in c.frontals] == [1, 0]
    solver, partly = Solver(), 0
    for step in loop()[0]:
        update, cliques = solver.update(step), solver.tree()
        new = [clique.kind for clique in cliques if clique.retrained]
        assert 0 < new.count("gaussian") <= update.affine_cliques
        assert new.count("flow") == update.flow_cliques
        partly += len(new) < len(cliques)
    assert partly > 10
    solver.update([])
    assert not any(clique.retrained for clique in pickle.loads(pickle.dumps(solver)).tree())


def test_a_papers_flow_is_the_conditional(chain):
    """p(X0 | X1) of a prior and a step is the product of the two factors, normalised."""
    (clique,) = (c for c in chain.tree() if X0 in c.frontals)
    assert (clique.frontals, clique.separator) == ((X0,), (X1,))
    values, latents = clique.sample(2000, {"X1": (6, 0, np.pi)})
    lever = np.array([[1, 0, 0], [0, 1, 6], [0, 0, 1]])
    exact = np.linalg.inv(np.linalg.inv(NOISE) + lever.T @ np.linalg.inv(NOISE) @ lever)
    assert latents.shape == (2000, 0) and covariance_error(np.cov(values[X0].T), exact) < 0.25
    gap = clique.log_density(values, latents) - multivariate_normal(cov=exact).logpdf(values[X0])
    assert abs(gap.mean()) < 0.1 and gap.std() < 0.4


@pytest.mark.parametrize("kind", ["beacon", "robot", "sphere", "bearing"])
def test_an_auto_flow_is_the_joint_density_of_frontals_and_latents(kind):
    start, other, room = START, A, 2 * np.pi * 5
    if kind == "robot":
        other, room = Pose("B0"), room * 2 * np.pi
    if kind == "sphere":
        start = PosePrior(SpatialPose("X0"), (0, 0, 0, 1), 1e-2 * np.eye(4))
        other, room = SpatialPoint("A"), 4 * np.pi * 25
    pose = start.variables[0]
    factors = [start, Distance(pose, other, 5.0, 0.1)]
    if kind == "bearing":  # Either side, so that the latents and the frontal stay in a flow.
        factors.append(Mixture([Bearing(pose, other, side, 0.05) for side in (1.0, -1.0)]))
    (clique,) = flows(solved(factors))
    assert clique.frontals == (other,) and pose in clique.separator and clique.retrained
    values, latents = clique.sample(2000)
    metres = np.linalg.norm(values[other][:, other.axes] - values[pose][:, pose.axes], axis=1)
    exact = norm(5, 0.1).logpdf(metres) - np.log(room) + norm.logpdf(latents).sum(1)
    if kind == "bearing":
        exact += factors[-1].log_density(values) + np.log(2 * np.pi)
    gap = clique.log_density(values, latents) - exact
    assert abs(np.median(gap)) < 0.2 and np.median(abs(gap)) < 0.4


def test_a_flow_with_latents_and_one_with_no_frontals():
    (mirrors,) = flows(solved([START, STEP, RING, Range(X1, A, 5.0, 0.1)]))
    values, latents = mirrors.sample()
    assert latents.shape[1] and np.median(abs(values[A]), 0) == pytest.approx((3, 4), abs=0.1)
    there, nowhere = mirrors.log_density({A: [(3, 4), (-5, 0)]}, 0 * latents[0])
    assert there > nowhere + 5
    doors = Mixture([PosePrior(X1, (x, 0, 0), NOISE / 100) for x in (5.9, 6.1)])
    (clique,) = flows(solved([START, STEP, doors]))
    values, latents = clique.sample()
    assert not clique.frontals and np.isfinite(clique.log_density(values, latents)).all()
    assert np.median(abs(values[X1][:, 0] - 6)) == pytest.approx(0.1, abs=0.02)


def test_a_component_placed_by_its_beacon_has_its_heading_as_a_latent():
    b0, b1, b2 = (Pose(f"B{i}") for i in range(3))
    drive = [
        RelativePose(b0, b1, (6, 0, 0), NOISE / 10),
        RelativePose(b1, b2, (0, 8, 0), NOISE / 10),
    ]
    solver = solved([START], [*drive, *(Range(b, A, 5, 0.05) for b in (b0, b1, b2))], [RING])
    (clique,) = flows(solver)
    assert clique.frontals == (A,) and A not in clique.separator
    values, latents = clique.sample(2000)
    exact = RING.log_density(values) + norm.logpdf(latents[:, :-1]).sum(1)
    gap = clique.log_density(values, latents) - exact + np.log(2 * np.pi * 5 * 2 * np.pi)
    assert abs(np.median(gap)) < 0.2 and np.median(abs(gap)) < 0.4
    assert solver.marginal(b0).sampled


def test_a_waiting_ring_is_listed():
    solver = solved([START, Range(X0, A, 5.0, 0.1, outliers=0.05)])
    assert [(clique.frontals, clique.retrained) for clique in flows(solver)] == [((A,), False)]


@pytest.mark.parametrize("mode", ["auto", "paper"])
def test_reading_changes_nothing(mode):
    steps = loop()[0][:14] if mode == "auto" else [[START, RING], [STEP, Range(X1, A, 5.0, 0.1)]]
    read, kept = Solver(mode), []
    for i, step in enumerate(steps):
        read.update(step)
        for clique in flows(read):
            given = read.sample(20) if mode == "paper" and clique.separator else None
            drawn = clique.sample(20, given)
            kept.append((clique, drawn, clique.log_density(*drawn)))
        if i in (0, 4):
            read.errors(), read.marginal(X0)
    plain = solved(*steps, mode=mode)
    np.testing.assert_equal(read.sample(50), plain.sample(50))
    assert kept
    for clique, drawn, densities in kept:
        assert np.array_equal(clique.log_density(*drawn), densities)


def test_reprs():
    solver = solved([START, STEP, PointPrior(A, (3, 4), [[1, 0.5], [0.5, 1]])])
    expected = {
        "<Solver mode='auto' seed=0 poses=2 beacons=1 factors=3>": solver,
        "RelativePose('X0', 'X1', [6, 0, 0], sigmas=[0.1, 0.05, 0.01])": STEP,
        "Range('X0', 'A', metres=5, sigma=0.1, height=2)": Range(X0, A, 5, 0.1, height=2),
        "AmbiguousRange('X0', ['A', 'B'], metres=5, sigma=1, weights=[0.25, 0.75])": AmbiguousRange(
            X0, [A, B], 5, 1, [1, 3]
        ),
        "Mixture([Bearing('X0', 'A', radians=1, sigma=2)], weights=[1])": Mixture(
            [Bearing(X0, A, 1, 2)]
        ),
        "robust(Distance('A', 'B', metres=1, sigma=2), Cauchy(k=3))": robust(
            Distance(A, B, 1, 2), Cauchy(3)
        ),
        "Marginal('A', mean=[3, 4], sigmas=[1, 1], sampled=False)": solver.marginal(A),
        "Beacon(resolved=True, modes=[Mode(weight=1, mean=[3, 4], sigmas=[1, 1])])": (
            solver.beacons()[A]
        ),
        "'X0'": X0,
    }
    assert list(map(repr, expected.values())) == list(expected)


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda s: s.marginal(), "needs names"),
        (lambda s: s.marginal([X0, A]), "one by one"),
        (lambda s: s.marginal("B"), "'B' is not in the solver"),
        (lambda s: s.marginal(X0, X0), "twice"),
        (lambda s: s.marginal(X0).block(X0, A), "'A' is not in this marginal"),
        (lambda s: s.errors({X0: (0, 0, 0)}), "has no value"),
        (lambda s: s.errors({X0: (0, 0), X1: 0, A: 0}), "X0 has unusable values"),
        (lambda s: s.errors(s.sample(3) | {A: np.ones((2, 2))}), "A has 2 rows"),
        (lambda s: s.tree()[-1].sample(), "is Gaussian"),
        (lambda s: s.tree()[0].sample(0), "cannot draw 0"),
        (lambda s: s.tree()[0].sample(seed=-1), "seed"),
        (lambda s: s.tree()[0].sample(5, {}), "leave `given` out"),
        (lambda s: s.tree()[0].log_density({A: (3, 4)}), "latents; pass them"),
    ],
)
def test_a_mistake_gets_one_line(mistake, words):
    with pytest.raises(InputError, match=words) as caught:
        mistake(solved([START, STEP, RING, Range(X1, A, 5.0, 0.1)]))
    assert "\n" not in str(caught.value)
