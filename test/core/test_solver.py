"""The default mode against GTSAM and against closed forms."""

import numpy as np
import pytest
from graph_tools import (
    BEACONS,
    ODOMETRY,
    covariance_error,
    difference,
    drive,
    flat,
    loop,
    optimum,
    path,
    sigmas_apart,
    solved,
)
from numpy.testing import assert_allclose, assert_equal
from scipy import stats

from nfisam_ros import (
    AmbiguousRange,
    Factor,
    InputError,
    Mixture,
    Point,
    PointPrior,
    Pose,
    PosePrior,
    Range,
    RelativePose,
    Solver,
)
from nfisam_ros.core import geometry as se2
from nfisam_ros.core.auto.policy import AutoPolicy
from nfisam_ros.core.variables import Calibration

X0, X1, X2, A, B = Pose("X0"), Pose("X1"), Pose("X2"), Point("A"), Point("B")
AT_ORIGIN = PosePrior(X0, (0, 0, 0), 1e-8 * np.eye(3))


def estimates(solver):
    return solver.trajectory() | {name: b.position for name, b in solver.beacons().items()}


@pytest.mark.parametrize("incremental", [True, False])
@pytest.mark.parametrize("seed", range(2))
def test_means_and_covariances_agree_with_gtsam(seed, incremental):
    steps, truth = loop(seed)
    means, covariances = optimum(flat(steps), truth)
    solver = solved(steps if incremental else [flat(steps)[::-1]])
    found, samples = estimates(solver), solver.sample(10_000)
    for name, exact in covariances.items():
        apart = difference(samples[name], means[name])
        assert sigmas_apart(found[name], means[name], exact) < 0.05
        assert sigmas_apart(apart.mean(0), 0, exact) < 0.07
        assert covariance_error(np.cov(apart.T), exact) < 0.08
    for name, beacon in solver.beacons().items():
        assert beacon.resolved
        assert covariance_error(beacon.modes[0].covariance, covariances[name]) < 0.01


@pytest.mark.parametrize("refine", [True, False])
@pytest.mark.parametrize("sigma", [0.1, 1.5])
def test_one_range_gives_a_ring(sigma, refine):
    solver = solved([[AT_ORIGIN, Range(X0, A, 8.0, sigma)]])
    x, y = solver.sample(4000, refine=refine)["A"].T
    # In the plane the radius has the density r N(r; 8, sigma).
    mean, variance = 8 + sigma**2 / 8, sigma**2 - sigma**4 / 64
    assert np.hypot(x, y).mean() == pytest.approx(mean, abs=0.07 * sigma)
    assert np.hypot(x, y).var() == pytest.approx(variance, rel=0.12)
    assert stats.kstest(np.arctan2(y, x), stats.uniform(-np.pi, 2 * np.pi).cdf).statistic < 0.04
    assert not solver.beacons()["A"].resolved


@pytest.mark.parametrize("outliers", [0.0, 0.1])
def test_a_straight_drive_leaves_two_equal_mirror_modes(outliers):
    steps, _ = drive(path([0] * 24), {"A": (12, 6)}, noise=0.0, outliers=outliers)
    solver = solved([flat(steps)])
    beacon, samples = solver.beacons()["A"], solver.sample(2000)["A"]
    assert not beacon.resolved
    assert "mirror" in beacon.advice
    assert_allclose([mode.weight for mode in beacon.modes], [0.5, 0.5], atol=0.01)
    means = sorted((mode.mean for mode in beacon.modes), key=lambda mean: mean[1])
    assert_allclose(means, [(12, -6), (12, 6)], atol=0.05)
    assert np.mean(samples[:, 1] > 0) == pytest.approx(0.5, abs=0.05)
    assert_allclose(np.abs(samples).mean(0), (12, 6), atol=0.05)


def test_a_wide_point_prior_tilts_a_ring_and_does_not_resolve_it():
    solver = solved([[AT_ORIGIN, PointPrior(A, (10, 0), 100 * np.eye(2)), Range(X0, A, 10, 0.1)]])
    x, y = solver.sample(4000)["A"].T
    assert stats.kstest(np.arctan2(y, x), stats.vonmises(1.0).cdf).statistic < 0.04
    assert not solver.beacons()["A"].resolved


def test_a_wide_point_prior_on_the_wrong_side_yields_to_the_ranges():
    steps, truth = loop()
    prior = PointPrior(A, (1, -9), 30**2 * np.eye(2))
    means, covariances = optimum([prior, *flat(steps)], truth)
    beacon = solved([[prior], flat(steps)]).beacons()["A"]
    assert beacon.resolved
    assert sigmas_apart(beacon.position, means["A"], covariances["A"]) < 0.05


def test_one_range_brings_back_a_mode_that_a_prior_had_ruled_out():
    solver = Solver()
    solver.update([AT_ORIGIN, Range(X0, A, 5.0, 0.1), PointPrior(A, (3, -1), 0.8 * np.eye(2))])
    solver.update([RelativePose(X0, X1, (6, 0, 0), ODOMETRY), Range(X1, A, 5.0, 0.1)])
    assert solver.beacons()["A"].position[1] < -3
    solver.update([RelativePose(X1, X2, (0, 4, 0), ODOMETRY), Range(X2, A, 3.0, 0.3)])
    assert_allclose(solver.beacons()["A"].position, (3, 4), atol=0.1)


def test_a_survey_that_comes_late_resolves_a_ring():
    solver = solved([[AT_ORIGIN, Range(X0, A, 5, 0.1)], [PointPrior(A, (0, 5.2), np.eye(2) / 100)]])
    assert solver.beacons()["A"].resolved
    assert_allclose(solver.beacons()["A"].position, (0, 5.1), atol=0.01)


@pytest.mark.parametrize(("surveys", "apart"), [(1, False), (2, False), (1, True)])
def test_point_priors_alone_place_the_drive(surveys, apart):
    frame = np.array([300.0, -200.0, 2.0])
    places = {name: se2.transform(frame, np.array(at)) for name, at in BEACONS.items()}
    steps, truth = drive(se2.compose(frame, np.array(path([0.2] * 20))), places)
    factors = [
        PointPrior(Point(b), at, np.eye(2) / 100)
        for b, at in places.items()
        for _ in range(surveys)
    ]
    batches = [list(factors), flat(steps)[1:]]
    factors += batches[1]
    means, covariances = optimum(factors, truth)
    solver = solved(batches if apart else [factors])
    for name, found in estimates(solver).items():
        assert sigmas_apart(found, means[name], covariances[name]) < 0.05
    assert covariance_error(solver.beacons()["A"].modes[0].covariance, covariances["A"]) < 0.01


@pytest.mark.parametrize("prior_first", [True, False])
def test_a_pose_prior_that_comes_late_places_the_earlier_poses(prior_first):
    late = [RelativePose(X1, X2, (1, 0, 0), ODOMETRY), PosePrior(X2, (50, 9, 0), ODOMETRY)]
    solver = solved(
        [[RelativePose(X0, X1, (1, 0, 0), ODOMETRY)], late[:: -1 if prior_first else 1]]
    )
    assert_allclose(solver.trajectory()["X0"], (48, 9, 0), atol=0.01)


def test_association_probabilities_equal_the_closed_form():
    priors = [PointPrior(v, at, 1e-6 * np.eye(2)) for v, at in ((A, (10, 0)), (B, (0, 10.5)))]
    solver = solved([[AT_ORIGIN, *priors, AmbiguousRange(X0, [A, B], 10.1, 0.3, [1, 3])]])
    exact = np.array([1, 3]) * stats.norm.pdf(10.1, [10, 10.5], 0.3)
    (found,) = solver.associations()
    assert (found.pose, found.metres) == ("X0", 10.1)
    assert_allclose([found.probabilities[b] for b in "AB"], exact / exact.sum(), atol=0.005)


def test_an_unclear_range_splits_the_pose_by_its_probabilities():
    priors = [PointPrior(v, (x, 0), 1e-6 * np.eye(2)) for v, x in ((A, 101.0), (B, 99.5))]
    pose = PosePrior(X0, (0, 0, 0), np.diag([1, 1e-6, 1e-8]))
    solver = solved([[pose, *priors, AmbiguousRange(X0, [A, B], 100.0, 0.1)]])
    exact = stats.norm.pdf([1.0, -0.5], 0, np.hypot(1, 0.1))
    share = exact[0] / exact.sum()
    assert solver.associations()[0].probabilities["A"] == pytest.approx(share, abs=0.05)
    assert np.mean(solver.sample(4000)["X0"][:, 0] > 0.25) == pytest.approx(share, abs=0.04)


def test_a_clear_association_ends_as_a_plain_range():
    steps, truth = loop()
    policy, last = AutoPolicy(0), Pose("X44")
    policy.update(flat(steps), fit=False)
    before = set(policy.linearized.smoother.factors())
    metres = np.hypot(*(truth[B] - truth[last][:2]))
    record = policy.update([AmbiguousRange(last, [A, B], metres, 0.1)]).update
    (added,) = set(policy.linearized.smoother.factors()) - before
    assert type(added) is Range
    assert (added.pose, added.beacon, added.metres) == (last, B, metres)
    assert not list(policy.clusters)
    assert record.flow_cliques == 0


@pytest.mark.parametrize(
    ("outliers", "window", "prior"),
    [
        (0.0, 0, None),
        (0.1, 0, None),
        (0.0, 12, None),
        (0.1, 12, None),
        (0.0, 0, 1e3),
        (0.1, 0, 1e3),
    ],
)
@pytest.mark.parametrize("seed", range(2))
def test_a_beacon_forced_into_its_mirror_mode_is_reopened(
    seed, outliers, window, prior, monkeypatch
):
    poses = path([0] * 30 + [0.15] * 21 + [0] * 25)
    steps, truth = drive(poses, {"A": (12, 6)}, seed=seed, outliers=outliers)
    policy = AutoPolicy(seed, window=window)
    linearized, state = policy.linearized, policy.linearized.smoother.state
    priors = [PointPrior(A, (0, 0), prior**2 * np.eye(2))] if prior else []
    policy.update([*priors, *flat(steps[:10])], fit=False)
    linearized.place(A, truth[A] * (1, -1), X0)
    linearized.add(policy.clusters.release(policy.clusters.of(A)))
    with monkeypatch.context() as patch:  # Or the routine audit would find the other mode at once.
        patch.setattr(policy._alternatives, "has_alternative", lambda beacon: False)
        policy.update(flat(steps[10:30]), fit=False)
    assert state[A][1] < -5
    assert (X0 in linearized.poses) == (window == 0)
    records = [policy.update(step, fit=False).update for step in steps[30:]]
    policy.finish()
    assert any(record.reopened == (A,) for record in records)
    assert np.hypot(*(state[A] - truth[A])) < 1.0
    assert np.hypot(*(state[Pose("X76")] - truth["X76"])[:2]) < 2.0


def test_the_seed_alone_decides_the_result_and_queries_change_nothing():
    steps, _ = drive(path([0.25] * 12), BEACONS, reach=13.5)
    steps[-1].append(Range(Pose("X12"), Point("ring"), 4.0, 0.1))
    steps[3].append(AmbiguousRange(Pose("X3"), [A, B], 9.5, 0.5))
    asked = Solver()
    for i, step in enumerate(steps):
        asked.update(step)
        if i % 4 == 1:
            asked.sample(10), asked.trajectory(), asked.beacons(), asked.associations()
    asked.finish()
    quiet = solved(steps)
    assert_equal(estimates(asked), estimates(quiet))
    assert_equal(asked.sample(50), quiet.sample(50))
    assert not np.allclose(solved(steps, seed=1).sample(50)["ring"], quiet.sample(50)["ring"])


class Flat(Factor):
    def __init__(self, pose):
        self.variables, self.parameters = (pose,), np.zeros(1)

    @staticmethod
    def errors(parameters, values):
        return values[:, 0]


class Position(Factor):
    """A fix of x and y, as from GPS, of a pose or a beacon."""

    def __init__(self, variable, place, sigma):
        self.variables, self.parameters = (variable,), np.array([*place, sigma])

    @staticmethod
    def errors(parameters, values):
        return (values[:, :2] - parameters[:, :2]) / parameters[:, 2:]


ONWARDS = RelativePose(X0, X1, (1, 0, 0), ODOMETRY)
BAD_BATCHES = {
    "a pose's name for a beacon": [Range(X0, Point("X0"), 5.0, 0.1)],
    "a beacon's name for a pose": [RelativePose(X0, Pose("A"), (1, 0, 0), ODOMETRY)],
    "a calibration with no prior": [Range(X0, B, 5.0, 0.1, calibration=Calibration("C"))],
    "no factor": [None],
    "errors of the wrong shape": [Flat(X0)],
    "a step too long": [RelativePose(X1, Pose("X2"), (1e200, 0, 0), ODOMETRY)],
    "a covariance too small": [PosePrior(X1, (1, 0, 0), 1e-200 * np.eye(3))],
    "a sigma too small": [Range(X1, A, 5.0, 1e-200)],
    "a sigma too large": [Range(X1, A, 5.0, 1e200)],
    "a mixture's range too long": [Mixture([Range(X1, A, m, 0.1) for m in (5.0, 1e200)])],
    "a sigma too small in a factor of one's own": [Position(X1, (5.0, 5.0), 1e-200)],
}


@pytest.mark.parametrize("bad", BAD_BATCHES.values(), ids=BAD_BATCHES)
def test_a_bad_batch_is_refused_whole_and_the_solver_goes_on(bad):
    first, solver = [AT_ORIGIN, Range(X0, A, 5.0, 0.1)], Solver()
    solver.update(first)
    with pytest.raises(InputError, match=r"\A[^\n]+\Z"):
        solver.update([ONWARDS, *bad])
    solver.update([ONWARDS])
    solver.finish()
    assert_equal(solver.sample(20), solved([first, [ONWARDS]]).sample(20))


@pytest.mark.parametrize(
    "call", [lambda: Solver("fast"), lambda: Solver(seed=-1), lambda: Solver().sample(0)]
)
def test_bad_options_are_refused(call):
    with pytest.raises(InputError):
        call()


def test_an_empty_solver_has_empty_answers():
    solver = solved([[]])
    assert solver.sample(5) == solver.trajectory() == solver.beacons() == {}
    assert solver.associations() == []


@pytest.mark.parametrize(("mode", "metres"), [("auto", 1e-3), ("paper", 0.06)])
def test_a_new_kind_of_factor_needs_only_its_errors(mode, metres):
    """In `paper` mode a mean is that of samples, with a standard error of 0.02 m."""
    prior = PosePrior(X0, (0, 0, 0), np.diag([1.0, 1.0, 1e-6]))
    solver = solved([[prior], [Position(X0, (2.0, -1.0), 1.0)]], mode=mode)
    assert_allclose(solver.trajectory()["X0"], (1.0, -0.5, 0.0), atol=metres)
    assert_allclose(np.cov(solver.sample(10_000)["X0"][:, :2].T), np.eye(2) / 2, atol=0.03)


def test_a_new_kind_of_factor_on_an_ambiguous_beacon_counts_in_the_end():
    steps, truth = loop()
    place = truth[A] + 0.1
    means, covariances = optimum([*flat(steps), PointPrior(A, place, 0.05**2 * np.eye(2))], truth)
    solver = solved([steps[0], [Position(A, place, 0.05)], flat(steps[1:])])
    assert sigmas_apart(solver.beacons()["A"].position, means["A"], covariances["A"]) < 0.05
