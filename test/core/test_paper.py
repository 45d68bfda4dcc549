import numpy as np
import pytest

from benchmarks import scoring
from nfisam_ros.core import geometry as se2
from nfisam_ros.core.factors import (
    AmbiguousRange,
    Bearing,
    Factor,
    PointPrior,
    PosePrior,
    Range,
    RelativePose,
)
from nfisam_ros.core.paper import clique as paper_clique
from nfisam_ros.core.paper.order import PaperOrder
from nfisam_ros.core.policy import Effort
from nfisam_ros.core.sampling.refine import refine_samples
from nfisam_ros.core.tree import Draw
from nfisam_ros.core.variables import Calibration, Point, Pose
from nfisam_ros.errors import InputError
from nfisam_ros.library.solver import Solver

X = [Pose(f"X{i}") for i in range(8)]
A, B, C = Point("A"), Point("B"), Calibration("C")
NOISE = np.diag([0.1, 0.1, 0.02]) ** 2
START = PosePrior(X[0], [0, 0, 0], NOISE)


@pytest.fixture
def solver(monkeypatch):
    """With little training: these graphs test the algorithms, and the closed form fits them."""
    monkeypatch.setattr(paper_clique, "TRAINING_STEPS", 5)
    return Solver("paper")


def flows(solver):
    """The posterior with no correction, which would hide a fault of the published algorithms."""
    return solver._policy.posterior(Effort.LIVE)


def drive(i, motion=(2, 0, 0), **options):
    return RelativePose(X[i - 1], X[i], motion, NOISE, **options)


def assert_matches_importance_sampling(solver, steps, proposal):
    """The oracle draws each variable from its factor in `proposal`, and weights by the others."""
    for factors in steps:
        solver.update(factors)
    rng, exact = np.random.default_rng(1), {}
    for variable, factor in proposal.items():
        exact[variable] = factor.sample(variable, exact, 200_000, rng)
    others = [f for factors in steps for f in factors if f not in proposal.values()]
    weights = np.exp(sum(factor.log_density(exact) for factor in others))
    assert weights.sum() ** 2 / (weights**2).sum() > 500
    for refine in (False, True):
        samples = flows(solver).sample(1000, refine=refine)
        assert samples.keys() == exact.keys()
        for variable, rows in exact.items():
            mean = np.average(rows, 0, weights)
            spread = np.sqrt(np.average((rows - mean) ** 2, 0, weights))
            assert (np.abs(samples[variable].mean(0) - mean) < 0.25 * spread).all(), variable
            assert samples[variable].std(0) == pytest.approx(spread, rel=0.15), variable


def test_a_ring_becomes_two_mirror_modes_and_then_one(solver):
    solver.update([PosePrior(X[0], [0, 0, 0], NOISE / 100), Range(X[0], A, 5.0, 0.1)])
    ring = flows(solver).sample(2000, refine=False)[A]
    assert np.hypot(*ring.T).mean() == pytest.approx(5, abs=0.02)
    assert np.histogram(np.arctan2(*ring.T), 8, (-np.pi, np.pi))[0].min() > 180
    solver.update([drive(1, (6, 0, np.pi / 2)), Range(X[1], A, 5.0, 0.1)])
    mirrored = flows(solver).sample(2000, refine=False)[A]
    for side in (4, -4):
        assert np.mean(np.hypot(*(mirrored - [3, side]).T) < 0.7) == pytest.approx(0.5, abs=0.07)
    solver.update([drive(2, (4, 0, 0)), Range(X[2], A, 3.0, 0.1)])
    assert np.mean(np.hypot(*(flows(solver).sample(2000, refine=False)[A] - [3, 4]).T) < 0.7) > 0.99


def test_an_update_leaves_unaffected_cliques_untouched(solver):
    solver.update([START, Range(X[0], A, 5.0, 0.3)])
    for i in range(1, 6):
        solver.update([drive(i)])
    before = {pose: solver._policy.graph.tree.clique_of[pose] for pose in X[:4]}
    densities = {pose: clique.density for pose, clique in before.items()}
    update = solver.update([drive(6), Range(X[6], A, 9.0, 0.3)])
    assert (update.flow_cliques, update.affine_cliques) == (2, 0)
    for pose, clique in before.items():
        assert solver._policy.graph.tree.clique_of[pose] is clique
        assert clique.density is densities[pose]


def test_a_flow_is_triangular_in_observations_separator_and_frontals(solver):
    solver.update([START, Range(X[0], A, 5.0, 0.3), Range(X[0], A, 5.2, 0.3), drive(1), drive(2)])
    sampler = solver._policy.graph.tree.clique_of[X[0]].density
    assert (sampler.separator, sampler.frontals) == ((X[1], A), (X[0],))
    x = sampler.flow.sample(20, np.random.default_rng(0))
    assert x.shape[1] == 1 + 5 + 3
    for first in (1, 6):
        moved = sampler.flow.forward(x + 0.01 * (np.arange(9) >= first)) - sampler.flow.forward(x)
        assert not moved[:, :first].any()
        assert moved[:, first:].all()


def test_the_cliques_log_densities_add_up_to_the_factors(solver):
    factors = [START, drive(1), drive(2), drive(3)]
    solver.update(factors)
    tree, draw = solver._policy.graph.tree, Draw(500, np.random.default_rng(0))
    tree.sample(draw)
    total = sum(clique.density.log_density(draw) for clique in tree.top_down())
    gaps = total - sum(factor.log_density(draw.values) for factor in factors)
    assert abs(gaps.mean()) < 0.3 and gaps.std() < 0.8


def test_a_loop_closure_pulls_the_whole_chain(solver):
    chain = {X[0]: START} | {X[i]: drive(i, (2, 0, 0.5)) for i in range(1, 5)}
    end = np.zeros(3)
    for _ in range(4):
        end = se2.compose(end, np.array([2.05, 0, 0.51]))
    closure = RelativePose(X[4], X[0], se2.inverse(end), NOISE)
    assert_matches_importance_sampling(solver, [*([f] for f in chain.values()), [closure]], chain)


def test_several_priors_on_one_variable_multiply(solver):
    survey, odometry = PointPrior(A, [3, 4], 0.04 * np.eye(2)), drive(1)
    steps = [
        [START, PosePrior(X[0], [0.1, 0, 0], NOISE), survey],
        [odometry, PosePrior(X[1], [2, 0.2, 0], NOISE), Range(X[1], A, 4.3, 0.2)],
        [PointPrior(A, [3.2, 4], 0.04 * np.eye(2))],
    ]
    assert_matches_importance_sampling(solver, steps, {X[0]: START, X[1]: odometry, A: survey})


def test_the_priors_of_the_calibration_and_a_survey_count_once(solver):
    proposal = {
        C: PointPrior(C, [1, 0, 0], np.diag([0.05, 0.1, 0.01]) ** 2),
        A: PointPrior(A, [8, 3], 0.01 * np.eye(2)),
        X[0]: START,
    }
    steps = [list(proposal.values())]
    for i in range(1, 5):
        proposal[X[i]] = drive(i, calibration=C, seconds=1.0)
        metres = 1.06 * np.hypot(8 - 2 * i, 3)
        steps.append([proposal[X[i]], Range(X[i], A, metres, 0.2, calibration=C, outliers=0.02)])
    assert_matches_importance_sampling(solver, steps, proposal)


def test_two_drives_that_share_only_a_beacon_both_inform_it(solver):
    proposal = {X[0]: START, X[1]: drive(1), X[2]: PosePrior(X[2], [9, 4, 0], NOISE)}
    proposal |= {X[3]: drive(3), X[4]: drive(4), A: PointPrior(A, [2, 4], np.eye(2))}
    steps = [[factor] for factor in proposal.values()]
    steps += [[Range(X[1], A, 4.5, 0.2)], [Range(X[2], A, 6.5, 0.2)]]
    assert_matches_importance_sampling(solver, steps, proposal)
    assert max(len(clique.children) for clique in solver._policy.graph.tree.top_down()) > 1


class Tape(Factor):
    """A user's own factor: the distance between two beacons."""

    def __init__(self, first, second, metres):
        self.variables = (first, second)
        self.parameters = self.measurement = np.array([metres])

    @staticmethod
    def errors(parameters, values):
        return (np.hypot(*(values[:, :2] - values[:, 2:]).T)[:, None] - parameters) / 0.1


def test_a_new_kind_of_factor_may_join_a_beacon_that_no_pose_has_heard(solver):
    proposal = {
        B: PointPrior(B, [9, 5], 0.04 * np.eye(2)),
        A: PointPrior(A, [2, 5], 0.04 * np.eye(2)),
        X[0]: START,
        X[1]: drive(1),
        X[2]: drive(2),
    }
    steps = [[proposal[B], proposal[A], START], [Tape(B, A, 7.3)], [Range(X[0], A, 5.5, 0.2)]]
    assert_matches_importance_sampling(solver, [*steps, [proposal[X[1]], proposal[X[2]]]], proposal)


class Compass(Factor):
    """A user's own factor that leaves the position free."""

    def __init__(self, pose, heading, sigma):
        self.variables, self.parameters = (pose,), np.array([heading, sigma])

    @staticmethod
    def errors(parameters, values):
        return se2.wrap(values[:, 2:3] - parameters[:, :1]) / parameters[:, 1:]


@pytest.mark.parametrize(
    "loose",
    [Compass(X[1], 0.0, 0.1), PosePrior(X[1], (0, 0, 0), np.diag([1e3, 1e3, 0.1]) ** 2)],
    ids=["compass", "wide prior"],
)
def test_a_factor_that_leaves_a_pose_loose_does_not_draw_it(solver, loose):
    noise = 1e-4 * np.eye(3)
    solver.update([PosePrior(X[0], (0, 0, 0), noise), Range(X[0], A, 5.0, 0.1)])
    solver.update([loose, RelativePose(X[0], X[1], (6, 0, 0), noise), Range(X[1], A, 5.0, 0.1)])
    rows = flows(solver).sample(2000, refine=False)[A]
    for side in (4, -4):
        assert np.mean(np.hypot(*(rows - [3, side]).T) < 0.5) == pytest.approx(0.5, abs=0.06)
    assert len(flows(solver).beacons()[A].modes) == 2


def test_one_bearing_resolves_no_beacon(solver):
    solver.update(
        [START, Bearing(X[0], A, 1.0, 0.01), PointPrior(B, [9, 0], np.diag([0.1, 0.001]))]
    )
    assert [beacon.resolved for beacon in map(flows(solver).beacons().get, (A, B))] == [False, True]


def test_poses_are_ordered_by_their_steps_and_not_by_a_compass():
    factors = [Compass(X[2], 0.0, 0.1), drive(2), Compass(X[1], 0.0, 0.1), drive(1), START]
    assert PaperOrder().admit(factors) == X[:3]


def test_asking_for_samples_does_not_change_later_ones(solver):
    results = []
    for each in (Solver("paper"), solver):
        each.update([START])
        if each is solver:
            each.sample(10, refine=True)
        each.update([drive(1)])
        results.append(each.sample(10, refine=True)[X[1]])
    assert np.array_equal(*results)


def test_an_ambiguous_range_moves_the_beacon_that_fits(solver):
    proposal = {
        X[0]: START,
        X[1]: drive(1),
        A: PointPrior(A, [2, 5], 0.25 * np.eye(2)),
        B: PointPrior(B, [2, -12], 0.25 * np.eye(2)),
    }
    steps = [list(proposal.values()), [AmbiguousRange(X[1], [A, B], 5.5, 0.1)]]
    assert_matches_importance_sampling(solver, steps, proposal)


@pytest.mark.parametrize(
    ("factors", "cause"),
    [
        ([drive(1), AmbiguousRange(X[1], [A, B], 5.0, 0.1)], "cannot draw B"),
        ([drive(1, calibration=C, seconds=1.0)], "cannot draw C"),
        ([drive(1), Range(X[2], A, 5.0, 0.1)], "X2 needs a prior"),
        ([drive(3)], "X2 needs a prior"),
    ],
)
def test_what_cannot_be_drawn_is_refused_in_one_line_and_changes_nothing(solver, factors, cause):
    solver.update([START, Range(X[0], A, 5.0, 0.1)])
    with pytest.raises(InputError, match=cause) as error:
        solver.update(factors)
    assert "\n" not in str(error.value)
    solver.update([drive(1)])
    assert set(solver.sample(5, refine=True)) == {X[0], X[1], A}


def test_factors_may_come_in_any_order(solver):
    solver.update([Range(X[2], A, 5.0, 0.1), drive(2), drive(1), START])
    samples = flows(solver).sample(500, refine=False)
    assert set(samples) == {X[0], X[1], X[2], A}
    assert samples[X[2]].mean(0) == pytest.approx([4, 0, 0], abs=0.05)


def test_refining_brings_wrong_samples_to_the_posterior():
    rng = np.random.default_rng(0)
    values = {X[0]: np.tile([0.3, 0.0, 0.05], (2000, 1)), A: np.tile([5.8, 0.0], (2000, 1))}
    refine_samples(values, [START, Range(X[0], A, 5.0, 0.2)], rng, 20, jumps=True)
    reach = np.hypot(*(values[A] - values[X[0]][:, :2]).T)
    assert (reach.mean(), reach.std()) == pytest.approx((5.008, 0.2), abs=0.02)
    assert values[X[0]].std(0) == pytest.approx([0.1, 0.1, 0.02], rel=0.1)
    assert np.mean(values[A][:, 0] < 0) == pytest.approx(0.5, abs=0.05)


def test_six_poses_is_close_to_the_exact_posterior(shared):
    solver = Solver("paper")
    for pose, factors in scoring.graph_steps("six_poses"):
        solver.update(factors)
        if pose != "X0":
            score = scoring.score("six_poses", pose, flows(solver).sample(1000, refine=False))
            assert score["c2st_worst"] <= 0.72, pose
            assert score["lost"] <= 0.03, pose
            assert score["excess"] <= 6, pose
    assert (
        abs(scoring.score("six_poses", "X5", flows(solver).sample(1000, refine=True))["excess"])
        < 0.1
    )
