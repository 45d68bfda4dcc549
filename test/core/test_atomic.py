"""A failure loses nothing, factors never change, and any can be removed or made robust."""

import copy
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from traceback import walk_stack

import gtsam
import numpy as np
import pytest
from graph_tools import BEACONS, ODOMETRY, drive, flat, path, solved
from mapping import finish, laps, resolved, run
from numpy.testing import assert_allclose, assert_equal

from nfisam_ros import (
    Cauchy,
    Factor,
    Huber,
    InputError,
    Point,
    PointPrior,
    Pose,
    PosePrior,
    Range,
    RelativePose,
    Solver,
    robust,
)
from nfisam_ros.core.auto.linearized import LinearizedGraph
from nfisam_ros.core.auto.policy import AutoPolicy
from nfisam_ros.core.gaussian.smoother import Smoother

X0, X1, A = Pose("X0"), Pose("X1"), Point("A")
STEPS = drive(path([0.3] * 9, 1.5), {name: BEACONS[name] for name in "AB"})[0]


def failing(monkeypatch, owner, name, at):
    """Make a method raise at one of its calls. Returns the counter of those."""
    calls, method = count(), getattr(owner, name)

    def patched(*args, **options):
        if next(calls) == at:
            raise np.linalg.LinAlgError("on purpose")
        return method(*args, **options)

    monkeypatch.setattr(owner, name, patched)
    return calls


@pytest.mark.parametrize(("owner", "name"), [(LinearizedGraph, "place"), (Smoother, "_fit_all")])
def test_a_failure_at_any_step_loses_no_factor(owner, name, monkeypatch):
    def finished(at):
        with monkeypatch.context() as patch:
            policy = AutoPolicy(0)
            policy.update(STEPS[0], fit=False)
            calls = failing(patch, owner, name, at)
            warnings = [w for s in STEPS[1:] for w in policy.update(s, fit=False).update.warnings]
        policy.finish()
        return policy.linearized.smoother, warnings, next(calls)

    clean, _, total = finished(None)
    assert set(clean.factors()) == set(flat(STEPS)) and total > 1
    for at in range(total):
        smoother, warnings, _ = finished(at)
        assert len(warnings) == 1 and "on purpose" in warnings[0]
        assert set(smoother.factors()) == set(flat(STEPS))
        assert_allclose(smoother.state[A], clean.state[A], atol=1e-3)


def test_a_mapper_with_a_window_outlives_a_failure_at_each_place_that_fits(monkeypatch):
    readings, fit, places, chosen = list(laps(28).readings()), Smoother._fit, {}, None

    def patched(*args):
        frames = (frame for frame, _ in walk_stack(None))
        place = tuple((f.f_code, f.f_lineno) for f in frames if "core/auto" in f.f_code.co_filename)
        places[place] = places.get(place, 0) + 1
        if (place, places[place]) == chosen:
            raise np.linalg.LinAlgError("on purpose")
        return fit(*args)

    monkeypatch.setattr(Smoother, "_fit", patched)
    clean = finish(readings, window=24).snapshot()
    counts = dict(places)
    assert resolved(clean) and "shrink" in {code.co_name for place in counts for code, _ in place}
    for place, calls in counts.items():
        chosen, places = (place, calls // 2 + 1), {}
        found = finish(readings, window=24).snapshot()
        assert places[place] >= chosen[1] and resolved(found) == resolved(clean)
        assert found.trajectory.names == clean.trajectory.names
        assert_allclose(found.trajectory.poses, clean.trajectory.poses, atol=0.05)


class Brittle(Factor):
    """It passes the checks of a batch, and raises once the solver uses it."""

    def __init__(self, pose):
        self.variables, self.parameters = (pose,), np.zeros(1)

    @staticmethod
    def errors(parameters, values):
        if len(values) != 4:
            raise KeyError("on purpose")
        return values[:, :1]


def test_an_update_that_raises_changes_nothing():
    solver = Solver()
    for i, step in enumerate(STEPS):
        with pytest.raises(KeyError):
            solver.update([*step, Brittle(Pose(f"X{i}"))] if i % 4 == 1 else {}[0])
        solver.update(step)
    solver.finish()
    assert_equal(solver.sample(20), solved(STEPS).sample(20))


def test_a_removed_factor_leaves_no_trace():
    wrong = RelativePose(X0, Pose("X6"), (1, 1, 1), ODOMETRY), Range(X1, Point("C"), 3.0, 0.1)
    solver = solved([*STEPS[:6], [*STEPS[6], *wrong], *STEPS[7:]])
    solver.remove(wrong)
    assert_equal(solver.sample(20), solved(STEPS).sample(20))
    with pytest.raises(InputError, match="the Range on X1 C is not in the solver"):
        solver.remove(wrong[1:])


def test_threads_take_turns_and_a_solver_can_be_copied():
    solver = solved(STEPS[:1])
    with ThreadPoolExecutor(3) as pool:
        queries = [pool.submit(solver.beacons) for _ in range(6)]
        pool.submit(lambda: [solver.update(step) for step in STEPS[1:]]).result()
    assert all(query.result().keys() == {"A", "B"} for query in queries)
    quiet = solved(STEPS[:1])
    for step in STEPS[1:]:
        quiet.update(step)
    assert_equal(copy.deepcopy(solver).sample(20), quiet.sample(20))


def test_no_factor_changes_when_the_noise_is_learnt(monkeypatch):
    given, update = {}, AutoPolicy.update

    def noting(self, factors, **options):
        given.update({factor: factor.parameters.copy() for factor in factors})
        return update(self, factors, **options)

    monkeypatch.setattr(AutoPolicy, "update", noting)
    held = run(laps(30).readings())._segment.policy.linearized_factors()
    assert sum(factor not in given for factor in held) > 100
    assert all((factor.parameters == before).all() for factor, before in given.items())


@pytest.mark.parametrize("loss", [Huber(1.5), Cauchy(2.0)])
def test_the_losses_are_gtsams(loss):
    theirs = getattr(gtsam.noiseModel.mEstimator, type(loss).__name__).Create(loss.k)
    for error in 0.0, 0.7, 2.0, 30.0:
        assert loss.loss(np.array(error)) == pytest.approx(theirs.loss(error))
        assert loss.weight(np.array(error)) == pytest.approx(theirs.weight(error))


@pytest.mark.parametrize("mode", ["auto", "paper"])
def test_a_robust_factor_gives_the_exact_posterior(mode):
    far = robust(PointPrior(A, (3.0, 0.0), 0.3**2 * np.eye(2)), Cauchy(2.0))
    solver = Solver(mode)
    solver.update([PosePrior(X0, (0, 0, 0), ODOMETRY), PointPrior(A, (0, 0), np.eye(2)), far])
    x, y = np.meshgrid(*[np.linspace(-6, 6, 301)] * 2)
    density = np.exp(-(x**2 + y**2) / 2) / (1 + ((x - 3) ** 2 + y**2) / 0.6**2) ** 2
    found = solver.sample(4000)["A"][:, 0]
    for edge in 0.9, 1.9, 2.7:
        assert np.mean(found < edge) == pytest.approx(
            density[x < edge].sum() / density.sum(), abs=0.04
        )


def test_a_false_loop_closure_with_a_robust_loss_does_not_bend_the_path():
    false = RelativePose(X0, Pose("X9"), (1, 1, 1), ODOMETRY)
    clean, found = solved(STEPS), solved([*STEPS, [robust(false, Cauchy())]])
    assert_allclose(found.trajectory()["X9"], clean.trajectory()["X9"], atol=0.03)


def test_robust_steps_and_ranges_place_their_variables():
    steps = [
        [f if i == 0 == j else robust(f, Huber()) for j, f in enumerate(s)]
        for i, s in enumerate(STEPS[:6])
    ]
    found, clean = solved(steps), solved(STEPS[:6])
    assert_allclose(found.trajectory()["X5"], clean.trajectory()["X5"], atol=0.1)
    assert_allclose(found.beacons()["A"].position, clean.beacons()["A"].position, atol=0.3)


@pytest.mark.parametrize("arguments", [(None, Huber()), (STEPS[0][0], 2), (STEPS[0][0], Cauchy(0))])
def test_a_loss_that_cannot_be_used_is_refused(arguments):
    with pytest.raises(InputError):
        robust(*arguments)
