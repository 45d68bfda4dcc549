"""The Gaussian cliques against GTSAM, and what marginalising keeps."""

from itertools import pairwise

import numpy as np
import pytest
from graph_tools import BEACONS, covariance_error, drive, flat, loop, optimum, path, sigmas_apart
from numpy.testing import assert_allclose
from scipy import stats

from nfisam_ros import Point, PointPrior, Pose, PosePrior, Range
from nfisam_ros.core import geometry as se2
from nfisam_ros.core.auto.policy import AutoPolicy
from nfisam_ros.core.factors import Factor
from nfisam_ros.core.factors.odometry import Odometry
from nfisam_ros.core.gaussian.clique import eliminate
from nfisam_ros.core.gaussian.marginal import Marginal, marginalize
from nfisam_ros.core.gaussian.smoother import Smoother
from nfisam_ros.core.tree import Draw
from nfisam_ros.core.variables import Calibration, OdometryCalibration


def smooth(batches, truth):
    """Each variable starts a little off its true value."""
    smoother, rng = Smoother(), np.random.default_rng(1)
    for batch in batches:
        for variable in (v for factor in batch for v in factor.variables):
            if variable not in smoother.state:
                smoother.state.add(variable, truth[variable] + rng.normal(0, 0.05, variable.dim))
        smoother.update(batch)
    smoother.converge(share=1e-6)
    return smoother


def assert_agrees(smoother, means, covariances, tolerance):
    for variable in smoother.state.columns:
        exact = covariances[variable]
        assert sigmas_apart(smoother.state[variable], means[variable], exact) < tolerance
        assert covariance_error(smoother.covariance([variable]), exact) < tolerance


@pytest.mark.parametrize("incremental", [False, True])
def test_means_and_covariances_agree_with_gtsam(incremental):
    steps, truth = loop()
    batches = [flat(steps[:12]), *steps[12:]] if incremental else [flat(steps)]
    assert_agrees(smooth(batches, truth), *optimum(flat(steps), truth), 0.005)


def test_incremental_updates_agree_with_one_batch_jointly():
    steps, truth = loop(seed=1)
    batch, parts = smooth([flat(steps)], truth), smooth([flat(steps[:12]), *steps[12:]], truth)
    assert_allclose(parts.state.values(truth), batch.state.values(truth), atol=1e-6)
    assert covariance_error(parts.covariance(list(truth)), batch.covariance(list(truth))) < 1e-4


def test_removed_factors_leave_no_trace():
    steps, truth = loop()
    smoother = smooth([flat(steps)], truth)
    gone = [f for f in flat(steps) if "C" in f.variables or f.variables == ("X10", "X20")]
    smoother.update([], gone)
    smoother.converge(share=1e-6)
    del truth["C"]
    assert set(smoother.state.columns) == set(truth)
    assert_agrees(smoother, *optimum([f for f in flat(steps) if f not in gone], truth), 0.005)


def test_the_downward_pass_has_the_joint_covariance():
    steps, truth = loop()
    smoother = smooth([flat(steps)], truth)
    noise = np.eye(len(smoother.state.origin))
    smoother.tree.sample(Draw(len(noise), np.random.default_rng(0), noise))
    root = noise[smoother.state.joined(truth)]
    assert covariance_error(root @ root.T, smoother.covariance(list(truth))) < 1e-8


def test_the_cliques_log_densities_add_up_to_the_joint_one():
    steps, truth = loop()
    smoother, rng = smooth([flat(steps)], truth), np.random.default_rng(0)
    draw = Draw(5, rng, rng.standard_normal((len(smoother.state.origin), 5)))
    smoother.tree.sample(draw)
    total = sum(clique.density.log_density(draw) for clique in smoother.tree.top_down())
    joint = stats.multivariate_normal(cov=smoother.covariance(list(truth)))
    assert_allclose(total, joint.logpdf(draw.noise[smoother.state.joined(truth)].T), atol=1e-5)


def test_marginalising_leaves_the_remaining_means_and_covariances():
    steps, truth = loop()
    smoother, poses = smooth([flat(steps)], truth), [v for v in truth if isinstance(v, Pose)]
    kept = [variable for variable in truth if variable not in poses[:30]]
    mean, covariance = smoother.state.values(kept), smoother.covariance(kept)
    for start in (0, 15):
        marginalize(smoother, poses[start : start + 15], poses[start + 15])
        smoother.converge(share=1e-6)
        assert_allclose(smoother.state.values(kept), mean, atol=1e-6)
        assert covariance_error(smoother.covariance(kept), covariance) < 1e-4
    assert set(smoother.state.columns) == set(kept)
    (marginal,) = (factor for factor in smoother.factors() if isinstance(factor, Marginal))
    at = marginal.parameters[None], smoother.state.values(marginal.variables)[None] + 0.1
    exact = Factor.linearize.__func__(Marginal, *at)[1]
    assert_allclose(marginal.linearize(*at)[1], exact, atol=1e-4)


def test_a_marginal_is_blind_to_a_larger_map_with_smaller_scales():
    radio, wheels = Calibration("radio"), OdometryCalibration("wheels")
    truth = {radio: np.array([1.0, 0, 0]), wheels: np.array([1.0, 1, 0])}
    priors = [PointPrior(v, mean, 1e-4 * np.eye(3)) for v, mean in truth.items()]
    poses, beacons = [Pose(f"X{i}") for i in range(20)], [Point("A"), Point("B")]
    truth |= dict(zip(beacons, np.array([[1.0, 9], [12, -3]]), strict=True))
    truth[poses[0]], step = np.zeros(3), np.array([1.5, 0, 0.2])
    factors = [PosePrior(poses[0], np.zeros(3), 1e-8 * np.eye(3))]
    for before, pose in pairwise(poses):
        truth[pose] = se2.compose(truth[before], step)
        factors.append(Odometry(before, pose, step, 1e-4 * np.eye(3), (radio, wheels), 1.0))
        for beacon in beacons:
            metres = np.hypot(*(truth[beacon] - truth[pose][:2]))
            factors.append(Range(pose, beacon, metres, 0.01, calibration=radio))
    smoother = smooth([priors + factors], truth)
    marginalize(smoother, poses[:-1], poses[-1])
    (marginal,) = (factor for factor in smoother.factors() if isinstance(factor, Marginal))
    scales = {radio: [1 / 1.05, 1, 1], wheels: [1 / 1.05, 1, 1], poses[-1]: [1.05, 1.05, 1]}
    at = marginal.rows({v: truth[v] * scales.get(v, 1.05) for v in marginal.variables})
    assert_allclose(marginal.errors(*at), 0, atol=1e-3)
    exact = Factor.linearize.__func__(Marginal, *at)[1]
    assert_allclose(marginal.linearize(*at)[1], exact, atol=1e-3)


def test_later_factors_meet_a_marginal_as_they_would_the_poses():
    steps, truth = drive(path([0.17] * 44, 1.5), {"A": (1, 9), "B": (12, -3)})
    smoother = smooth([flat(steps[:30])], truth)
    marginalize(smoother, [Pose(f"X{i}") for i in range(20)], Pose("X20"))
    for step in steps[30:]:
        pose = step[0].variables[1]
        smoother.state.add(pose, truth[pose])
        smoother.update(step)
    smoother.converge()
    assert_agrees(smoother, *optimum(flat(steps), truth), 0.05)


def test_an_update_leaves_unaffected_cliques_untouched():
    steps, _ = drive(path([0.1] * 125), {"A": (1, 9), "B": (12, -3)}, noise=0.1)
    solver = AutoPolicy(0)
    solver.update(flat(steps[:-1]), fit=False)
    solver.finish()
    tree = solver.linearized.smoother.tree
    before = {clique: clique.density for clique in tree.top_down()}
    affected = set(tree.top_down([Pose("X124"), Point("A"), Point("B")]))
    record = solver.update(steps[-1]).update
    after = {clique: clique.density for clique in tree.top_down()}
    assert len(before) - len(affected) > 8
    assert all(after[clique] is before[clique] for clique in before.keys() - affected)
    assert record.flow_cliques == 0
    assert 0 < record.affine_cliques <= len(affected) + 2


def test_separators_stay_small_with_many_beacons():
    poses = path(0.15 * np.cos(np.arange(200) / 4))
    places = [se2.transform(p, np.array([0, 3.0 * (-1) ** i])) for i, p in enumerate(poses[3::4])]
    steps, _ = drive(poses, {f"L{i}": at for i, at in enumerate(places)}, sigma=0.03, reach=9.0)
    solver = AutoPolicy(0)
    solver.update(flat(steps), fit=False)
    smoother = solver.linearized.smoother
    assert len({f.beacon for f in smoother.factors() if isinstance(f, Range)}) > 40
    assert max(len(clique.separator) for clique in smoother.tree.top_down()) < 16


def test_a_large_map_is_marginalised_into_submaps_that_lose_nothing(monkeypatch):
    monkeypatch.setattr("nfisam_ros.core.gaussian.marginal._SUBMAP_COLUMNS", 10)
    beacons = {f"L{i}": (3.0 * i, 4.0 * (-1) ** i) for i in range(30)}
    steps, truth = drive(path([0.0] * 90), beacons, noise=0.1, reach=7.0)
    surveyed = [PointPrior(Point(name), place, np.eye(2) / 100) for name, place in beacons.items()]
    policies = AutoPolicy(0), AutoPolicy(0, window=16)
    for policy in policies:
        for step in [surveyed, *steps]:
            policy.update(step)
        policy.finish()
    whole, parted = (policy.linearized.smoother for policy in policies)
    sizes = [len(f.measurement) for f in parted.factors() if isinstance(f, Marginal)]
    assert len(sizes) > 5 and max(sizes) < 24 and len(policies[1].linearized.poses) < 40
    kept = [variable for variable in truth if variable in parted.state]
    assert_allclose(parted.state.values(kept), whole.state.values(kept), atol=1e-3)
    assert covariance_error(parted.covariance(kept), whole.covariance(kept)) < 0.02


def test_submaps_merge_once_the_robot_keeps_coming_by(monkeypatch):
    monkeypatch.setattr("nfisam_ros.core.gaussian.marginal._SUBMAP_COLUMNS", 8)
    steps, _ = drive(path([np.pi / 18] * 200, 1.5), BEACONS, noise=0.1)
    policy = AutoPolicy(0, window=16)
    for step in steps:
        policy.update(step)
    assert len(policy.linearized.poses) < 30
    assert sum(isinstance(factor, Marginal) for factor in policy.linearized.smoother.factors()) < 5


@pytest.mark.parametrize(("n", "m"), [(3, 0), (5, 9), (150, 0), (1, 150), (70, 110)])
def test_a_clique_of_any_size_gives_the_conditional_and_the_schur_complement(n, m):
    rows = np.random.default_rng(n).standard_normal((2 * (n + m) + 5, n + m + 1))
    form = rows.T @ rows
    flow = eliminate(form.copy(), np.arange(n), n + np.arange(m))
    covariance = np.linalg.inv(form[:n, :n])
    solved = -covariance @ form[:n, n:]
    assert flow.root @ flow.root.T == pytest.approx(covariance)
    assert np.column_stack([flow.gain, flow.offset]) == pytest.approx(solved)
    assert flow.message == pytest.approx(form[n:, n:] + form[n:, :n] @ solved)
    assert flow.gain.flags.c_contiguous  # Or the kernels would compile again.
    assert flow.message.flags.c_contiguous
