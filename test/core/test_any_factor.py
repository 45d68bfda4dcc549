"""Ambiguity of any kind gets its whole posterior, against closed forms and quadrature."""

import numpy as np
import pytest
from graph_tools import BEACONS, ODOMETRY, drive, flat, path
from numpy.testing import assert_allclose
from scipy import stats

from benchmarks.flows import team_step
from nfisam_ros import (
    Bearing,
    Distance,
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
from nfisam_ros.core.auto.clique import Crowned
from nfisam_ros.core.auto.policy import AutoPolicy
from nfisam_ros.core.journal import Journal
from nfisam_ros.core.policy import Effort
from nfisam_ros.core.sampling.moves import Mover
from nfisam_ros.core.tree import Draw
from nfisam_ros.core.variables import Calibration

X0, X1, X2, A, B = Pose("X0"), Pose("X1"), Pose("X2"), Point("A"), Point("B")
EXACT = 1e-8 * np.eye(3)
AT_ORIGIN = PosePrior(X0, (0, 0, 0), EXACT)
CORRIDOR = PosePrior(X0, (0, 0, 0), np.diag([10.0, 0.1, 0.01]) ** 2)


@pytest.fixture(autouse=True)
def little_training(monkeypatch):
    """In `paper` mode the closed form fits these graphs."""
    monkeypatch.setattr("nfisam_ros.core.paper.clique.TRAINING_STEPS", 5)


def solved(*batches, mode="auto"):
    solver = Solver(mode)
    for batch in batches:
        solver.update(batch)
    solver.finish()
    return solver


def radii(samples):
    return np.hypot(*samples[:, :2].T)


def doors(pose, places):
    return Mixture([PosePrior(pose, (x, 0, 0), np.diag([0.3, 5, 1]) ** 2) for x in places])


class Doors(Factor):
    """The same, by its energy alone."""

    def __init__(self, pose, places):
        self.variables, self.parameters = (pose,), np.array(places, float)

    @staticmethod
    def errors(parameters, values):
        return values[:, :1]

    @staticmethod
    def energy(parameters, errors):
        return -np.logaddexp.reduce(-(((errors - parameters) / 0.3) ** 2) / 2, axis=1)


@pytest.mark.parametrize("mode", ["auto", "paper"])
@pytest.mark.parametrize("kind", [doors, Doors])
def test_a_robot_at_one_of_two_doors_has_two_modes(kind, mode):
    solver = solved([CORRIDOR, kind(X0, (-4, 12))], mode=mode)
    exact = stats.norm.pdf([-4, 12], 0, 10)
    for refine in (True, False):
        x = solver.sample(2000, refine=refine)[X0][:, 0]
        assert np.mean(abs(x + 4) < 1.2) == pytest.approx(exact[0] / exact.sum(), abs=0.05)
        assert np.mean(abs(x - 12) < 1.2) == pytest.approx(exact[1] / exact.sum(), abs=0.05)


def test_a_mixtures_weights_are_reported_and_a_later_door_decides():
    solver = solved([CORRIDOR, doors(X0, (-4, 12))])
    exact = stats.norm.pdf([-4, 12], 0, 10)
    assert_allclose(solver.mixtures()[0].weights, exact / exact.sum(), atol=0.04)
    solver.update([RelativePose(X0, X1, (5, 0, 0), ODOMETRY), doors(X1, (17, 30))])
    assert_allclose([m.weights for m in solver.mixtures()], [(0, 1), (1, 0)], atol=1e-6)
    assert solver.update([RelativePose(X1, X2, (1, 0, 0), ODOMETRY)]).flow_cliques == 0
    assert solver.trajectory()[X2][0] == pytest.approx(18, abs=0.05)


def test_a_beacon_that_hangs_on_an_ambiguous_pose_is_not_resolved():
    steps, _ = drive(path([0.3] * 20), {"A": (1, 6)})
    beacon = solved([CORRIDOR, doors(X0, (-8, 8)), *flat(steps)[1:]]).beacons()[A]
    assert not beacon.resolved
    assert_allclose(sorted(mode.mean[0] for mode in beacon.modes), (-7, 9), atol=0.3)


def test_a_narrow_component_keeps_its_weight_beside_a_wide_one():
    step = RelativePose(X0, X1, (5, 0, 0), np.diag([2.0, 2.0, 1e-3]) ** 2)
    sigmas = np.array([0.02, 6.0])
    closures = [RelativePose(X0, X1, (6, 0, 0), np.diag([s, s, 1.0]) ** 2) for s in sigmas]
    solver = solved([AT_ORIGIN, step, Mixture(closures, [1, 4])])
    exact = [1, 4] * np.exp(-0.5 / (4 + sigmas**2)) / (4 + sigmas**2)
    assert_allclose(solver.mixtures()[0].weights, exact / exact.sum(), atol=0.05)


def test_a_loop_decides_the_odometry_mixtures_on_it_and_no_other():
    def step(i, turn):
        ends = Pose(f"X{i}"), Pose(f"X{i + 1}")
        options = [RelativePose(*ends, (2, 0, t), ODOMETRY) for t in (turn + 0.4 + i / 7, turn)]
        return Mixture(options)

    closure = RelativePose(Pose("X4"), X0, (0, 0, 0), ODOMETRY)
    solver = solved([AT_ORIGIN], *([step(i, np.pi / 2)] for i in range(5)), [closure])
    assert_allclose([m.weights[1] for m in solver.mixtures()], [1, 1, 1, 1, 0.5], atol=0.05)
    assert [len(cluster.factors) for cluster in solver._policy.clusters] == [1]


def test_a_mixture_that_was_decided_wrongly_is_decided_again():
    x0, x1, tight = Pose("X0"), Pose("X1"), 0.05**2 * np.eye(3)
    steps = Mixture([RelativePose(x0, x1, (metres, 0, 0), tight) for metres in (1, 3)])
    solver = Solver()
    solver.update([PosePrior(x0, (0, 0, 0), 1e-6 * np.eye(3)), steps])
    solver.update([PosePrior(x1, (1, 0, 0), 0.2**2 * np.eye(3))])
    assert solver.mixtures()[0].weights[0] > 0.9999
    solver.update([PosePrior(x1, (3, 0, 0), tight)])
    solver.finish()
    assert solver.mixtures()[0].weights[1] > 0.9999
    exact = (2 * 3 / 0.05**2 + 1 / 0.2**2) / (2 / 0.05**2 + 1 / 0.2**2)
    assert_allclose(solver.trajectory()["X1"], (exact, 0, 0), atol=0.01)


def test_a_range_between_two_rings_holds_them_together():
    rings = [AT_ORIGIN, Range(X0, A, 5.0, 0.1), Range(X0, B, 5.0, 0.1)]
    solver = solved(rings, [Distance(A, B, 1.0, 0.05)])
    for refine in (True, False):
        samples = solver.sample(2000, refine=refine)
        apart = radii(samples[A] - samples[B])
        assert (apart.mean(), apart.std()) == pytest.approx((1.0, 0.05), abs=0.012)
        assert np.histogram(np.arctan2(*samples[A].T), 4, (-np.pi, np.pi))[0].min() > 400


def test_two_bearings_place_a_landmark_and_one_leaves_a_ray():
    solver = solved([AT_ORIGIN, Bearing(X0, A, np.arctan2(4, 3), 0.01)])
    assert not solver.beacons()[A].resolved
    bearings = np.arctan2(*solver.sample()[A].T[::-1])
    assert (bearings.mean(), bearings.std()) == pytest.approx((np.arctan2(4, 3), 0.01), abs=0.002)
    solver.update([RelativePose(X0, X1, (6, 0, 0), EXACT), Bearing(X1, A, np.arctan2(4, -3), 0.01)])
    assert solver.beacons()[A].resolved
    assert_allclose(solver.beacons()[A].position, (3, 4), atol=0.02)


class Longer(Range):
    @staticmethod
    def errors(parameters, values):
        return Range.errors(parameters, values) + 3 / parameters[:, 1:2]


@pytest.mark.parametrize("mode", ["auto", "paper"])
def test_a_subclass_of_range_is_believed_by_its_errors(mode):
    ring = solved([AT_ORIGIN, Longer(X0, A, 10.0, 0.1)], mode=mode).sample(2000, refine=False)[A]
    assert (radii(ring).mean(), radii(ring).std()) == pytest.approx((7.0, 0.1), abs=0.015)
    assert np.histogram(np.arctan2(*ring.T), 4, (-np.pi, np.pi))[0].min() > 400


def test_a_subclass_of_range_resolves_its_beacon():
    steps, truth = drive(path([0.3] * 16), {"A": (1, 9)})
    for step in steps:
        step[1] = Longer(step[1].pose, A, step[1].metres + 3, 0.1)
    solver = solved(flat(steps))
    assert solver.beacons()[A].resolved
    assert_allclose(solver.beacons()[A].position, truth[A], atol=0.4)


def test_each_beacon_may_have_a_calibration_of_its_own():
    factors = [AT_ORIGIN]
    for beacon, offset in ((A, 0.0), (B, 3.0)):
        own = Calibration(f"of {beacon}")
        factors += [
            PointPrior(own, (1, offset, 0), EXACT),
            Range(X0, beacon, 10, 0.1, calibration=own),
        ]
    samples = solved(factors).sample()
    assert_allclose([radii(samples[A]).mean(), radii(samples[B]).mean()], (10, 7), atol=0.02)


def test_every_one_of_many_ranges_from_one_place_counts():
    metres = np.random.default_rng(0).normal(10, 0.48, 800)
    ring = radii(solved([AT_ORIGIN, *(Range(X0, A, m, 0.48) for m in metres)]).sample()[A])
    assert ring.mean() == pytest.approx(metres.mean(), abs=0.003)
    assert ring.std() == pytest.approx(0.48 / 800**0.5, rel=0.1)


def test_a_robot_with_no_prior_lies_on_a_ring_and_ranges_then_place_it():
    ours, theirs = (
        path([0.25] * 30),
        se2.compose(np.array([6.0, -3.0, 2.0]), np.array(path([-0.1] * 30))),
    )
    steps, _ = drive(ours, {}, noise=0.0)
    names = [Pose(f"Y{i}") for i in range(len(theirs))]
    for i, step in enumerate(steps):
        step.append(Distance(Pose(f"X{i}"), names[i], np.hypot(*(ours[i] - theirs[i])[:2]), 0.05))
        if i:
            step.append(
                RelativePose(names[i - 1], names[i], se2.between(*theirs[i - 1 : i + 1]), ODOMETRY)
            )
    first = solved(steps[0]).sample(2000)[names[0]]
    assert radii(first).mean() == pytest.approx(np.hypot(6, 3), abs=0.02)
    assert stats.kstest(first[:, 2], stats.uniform(-np.pi, 2 * np.pi).cdf).statistic < 0.05
    solver = solved(flat(steps))
    assert not list(solver._policy.clusters)
    assert_allclose(solver.trajectory()[names[-1]][:2], theirs[-1][:2], atol=0.1)


def test_each_graph_with_no_prior_starts_at_the_origin():
    lone = solved([RelativePose(X0, X1, (1, 0, 0), ODOMETRY)]).sample()
    assert lone[X0].std(0).max() < 1e-3 and lone[X1][:, 0].std() == pytest.approx(0.02, rel=0.1)
    other = RelativePose(Pose("Y0"), Pose("Y1"), (0, 2, 0), ODOMETRY)
    poses = solved([RelativePose(X0, X1, (1, 0, 0), ODOMETRY)], [other]).trajectory()
    assert_allclose(
        [poses[p][:2] for p in ("X0", "X1", "Y0", "Y1")],
        [(0, 0), (1, 0), (0, 0), (0, 2)],
        atol=0.01,
    )


class Position(Factor):
    def __init__(self, pose, place):
        self.variables, self.parameters = (pose,), np.array(place, float)

    @staticmethod
    def errors(parameters, values):
        return (values[:, :2] - parameters) / 0.1


@pytest.mark.parametrize("mode", ["auto", "paper"])
def test_position_fixes_far_away_place_a_robot_with_no_prior(mode):
    far = np.array([4e5, 5e6])
    solver = solved(
        [Position(X0, far)],
        [RelativePose(X0, X1, (9, 0, 0), ODOMETRY), Position(X1, np.add(far, (0, 9)))],
        mode=mode,
    )
    assert_allclose(solver.trajectory()[X1] - (*far, 0), (0, 9, np.pi / 2), atol=0.02)


def test_beacons_that_nothing_places_are_named_until_something_does():
    solver = solved([AT_ORIGIN, Distance(A, B, 3.0, 0.1)])
    with pytest.raises(InputError, match="A has no posterior: nothing ties it"):
        solver.sample()
    solver.update([Range(X0, A, 5.0, 0.1)])
    samples = solver.sample()
    assert radii(samples[A] - samples[B]).mean() == pytest.approx(3.0, abs=0.02)


def test_a_flow_clique_lasts_until_it_is_affected():
    policy = AutoPolicy(0)
    assert policy.update([AT_ORIGIN, Range(X0, A, 5.0, 0.1)]).update.flow_cliques == 1
    (first,) = policy.cliques.kept()
    assert (first.frontals, first.separator) == ([A], [X0])
    step = RelativePose(X0, X1, (6, 0, 0), ODOMETRY)
    assert policy.update([step, Range(X1, B, 4.0, 0.1)]).update.flow_cliques == 1
    assert first in policy.cliques.kept()
    assert policy.update([RelativePose(X1, X2, (1, 0, 0), ODOMETRY)]).update.flow_cliques == 0
    assert policy.update([Range(X1, A, 5.0, 0.1)]).update.flow_cliques == 1
    assert first not in policy.cliques.kept() and len(policy.cliques.kept()) == 2


def test_no_clique_trains_a_network(monkeypatch):
    monkeypatch.setattr("nfisam_ros.core.flow.flow._train", lambda *_: pytest.fail("it trained"))
    wide = RelativePose(X0, X1, (6, 0, 0), np.diag([2.0, 2.0, 0.3]) ** 2)
    rings = [AT_ORIGIN, wide, Range(X0, A, 5.0, 0.05), Range(X1, A, 5.0, 0.05)]
    for factors in rings, [*rings, Range(X1, B, 4.0, 0.05), Distance(A, B, 3.0, 0.05)]:
        policy = AutoPolicy(0)
        policy.update(factors)
        kept, final = *policy.cliques.kept(), *policy.cliques.final(Journal())
        for clique in kept, final:
            draw = Draw(50, np.random.default_rng(0))
            Crowned(clique, None).sample(draw)
            assert np.isfinite(Crowned(clique, None).log_density(draw)).all()


def test_each_mirror_image_of_a_team_that_drives_straight_keeps_half_the_mass():
    policy, rng = AutoPolicy(0), np.random.default_rng(0)
    for step in range(192):
        policy.update(team_step(step, rng), fit=step == 191)
    samples = policy.posterior(Effort.KEPT).sample(4000, refine=False, recent=3)
    assert np.mean(samples[Pose("B191")][:, 1] > 0) == pytest.approx(0.5, abs=0.07)


@pytest.mark.parametrize("kind", [doors, Doors])
def test_a_mode_with_almost_no_states_gets_its_weight_back(kind):
    policy, rng = AutoPolicy(0), np.random.default_rng(0)
    policy.update([CORRIDOR, kind(X0, (-4, 12))])
    (clique,) = policy.cliques.kept()

    def is_far(states):
        return clique.problem.pose(clique.problem.values(states), X0)[:, 0] > 4

    far = is_far(clique.particles)
    states = np.vstack([clique.particles[far][:2], rng.choice(clique.particles[~far], 3998)])
    Mover(clique.problem, rng).balance(states)
    exact = stats.norm.pdf([-4, 12], 0, 10)
    assert is_far(states).mean() == pytest.approx(exact[1] / exact.sum(), abs=0.025)


def test_an_ambiguous_beacon_corrects_the_pose():
    """A straight drive past a beacon says how long a doubtful step was."""
    steps, truth = drive(path([0] * 20), {"A": (10, 4)}, noise=0.0, sigma=0.02)
    steps[15][0] = RelativePose(
        Pose("X14"), Pose("X15"), (1.5, 0, 0), np.diag([1, 0.02, 0.004]) ** 2
    )
    solver = solved(flat(steps))
    assert not solver.beacons()[A].resolved
    assert solver.trajectory()["X20"][0] == pytest.approx(truth["X20"][0], abs=0.05)


@pytest.mark.parametrize("mode", ["auto", "paper"])
def test_a_fit_that_fails_keeps_the_last_posterior_and_is_tried_again(mode, monkeypatch):
    def fail(*arguments, **options):
        raise FloatingPointError("on purpose")

    steps, _ = drive(path([0] * 2, 3.0), {"A": BEACONS["A"]})
    solver = Solver(mode)
    solver.update(steps[0])
    with monkeypatch.context() as patch:
        patch.setattr("nfisam_ros.core.auto.particles.finish", fail)
        patch.setattr("nfisam_ros.core.paper.policy.draw_training_samples", fail)
        record = solver.update(steps[1])
        assert record.flow_cliques == 0 and "on purpose" in record.warnings[0]
        assert len(solver.beacons()[A].modes) > 3 and X1 in solver.sample(refine=False)
    record = solver.update(steps[2])
    assert record.flow_cliques and not record.warnings
    assert np.median(abs(solver.sample()[A][:, 0] - 1)) < 0.5
