"""The library in three dimensions, against exact samples."""

import numpy as np
import pytest
from graph_tools import c2st, slopes
from numpy.testing import assert_allclose

from nfisam_ros import (
    AmbiguousRange,
    Bearing,
    Distance,
    InputError,
    Point,
    PointPrior,
    PosePrior,
    Range,
    RelativePose,
    Solver,
    SpatialPoint,
    SpatialPose,
)
from nfisam_ros.core.auto.skew import Skew

BEACON, SIGMA, ROWS = SpatialPoint("L"), 0.1, 1000
TRUTH, EXACT = np.array([3.0, 4.0, -2.0]), 1e-8 * np.eye(4)
PLACES = np.array([[0, 0, 0], [6, 0, 0], [6, 7, 0], [2, 5, 3.0]])
POSES = [SpatialPose(f"X{i}") for i in range(len(PLACES))]


def solved(count, seed=0):
    solver = Solver(seed=seed)
    for i, (pose, place) in enumerate(zip(POSES[:count], PLACES, strict=False)):
        motion = np.insert(place - PLACES[max(i - 1, 0)], 2, 0.0)
        step = (
            RelativePose(POSES[i - 1], pose, motion, EXACT) if i else PosePrior(pose, motion, EXACT)
        )
        solver.update([step, Range(pose, BEACON, np.linalg.norm(TRUTH - place), SIGMA)])
    return solver


def exact_samples(count, rng):
    """By rejection from the first range's shell, whose volume grows with the radius squared."""
    metres, kept = np.linalg.norm(TRUTH - PLACES[:count], axis=1), np.empty((0, 3))
    while len(kept) < ROWS:
        radii, rows = rng.normal(metres[0], SIGMA, 200_000), rng.normal(size=(200_000, 3))
        rows *= (radii / np.linalg.norm(rows, axis=1))[:, None]
        errors = (np.linalg.norm(rows[:, None] - PLACES[1:count], axis=2) - metres[1:]) / SIGMA
        chances = (radii / (metres[0] + 6 * SIGMA)) ** 2 * np.exp(-(errors**2).sum(1) / 2)
        kept = np.vstack([kept, rows[rng.random(len(rows)) < chances]])
    return kept[:ROWS]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("count", [1, 2, 3, 4], ids=["sphere", "circle", "mirror pair", "point"])
def test_samples_are_as_good_as_exact_ones(count, seed):
    solver, exact = solved(count, seed), exact_samples(count, np.random.default_rng(seed))
    samples = solver.sample(ROWS)
    assert samples[POSES[0]].shape == (ROWS, 4)
    assert c2st(exact, samples[BEACON]) <= 0.58
    assert solver.beacons()[BEACON].resolved == (count == 4)


def test_the_classifier_notices_a_lost_image():
    rng = np.random.default_rng(0)
    exact, other = exact_samples(3, rng), exact_samples(3, rng)
    other[:, 2] = -np.abs(other[:, 2])
    assert c2st(exact, other) > 0.65


@pytest.mark.parametrize(("count", "word"), [(1, "sphere"), (2, "circle"), (3, "above or below")])
def test_the_advice_names_the_shape(count, word):
    assert word in solved(count).beacons()[BEACON].advice


def test_a_robot_finds_itself_among_surveyed_beacons():
    beacons, pose = [SpatialPoint(f"L{i}") for i in range(4)], POSES[0]
    solver, antenna = Solver(), (0.0, 0.0, 0.5)
    solver.update(
        PointPrior(b, at, 1e-6 * np.eye(3)) for b, at in zip(beacons, PLACES, strict=True)
    )
    metres = np.linalg.norm(PLACES - TRUTH - antenna, axis=1)
    solver.update(
        Range(pose, b, each, 0.02, antenna=antenna) for b, each in zip(beacons, metres, strict=True)
    )
    samples = solver.sample(ROWS)[pose]
    assert_allclose(samples[:, [0, 1, 3]].mean(0), TRUTH, atol=0.05)
    assert samples[:, 2].std() == pytest.approx(np.pi / 3**0.5, rel=0.1)


def test_a_distance_between_beacons_is_a_sphere():
    solver, other = solved(4), SpatialPoint("M")
    solver.update([Distance(BEACON, other, 2.0, 0.05)])
    samples = solver.sample(ROWS)
    apart = samples[other] - samples[BEACON]
    assert np.linalg.norm(apart, axis=1).mean() == pytest.approx(2.0, abs=0.02)
    assert_allclose(apart.std(0), 2 / 3**0.5, rtol=0.1)


SPATIAL_FACTORS = [
    PosePrior(POSES[0], (1, 2, 0.5, 3), np.diag([1, 2, 3, 4.0])),
    PointPrior(BEACON, (1, 2, 3), np.diag([1, 2, 3.0])),
    RelativePose(*POSES[:2], (1, 2, 0.5, 3), np.diag([1, 2, 3, 4.0])),
    Range(POSES[0], BEACON, 3.0, 0.1, antenna=(0.3, -0.2, 0.4)),
    AmbiguousRange(POSES[0], [BEACON, SpatialPoint("M")], 3.0, 0.1),
    Distance(POSES[0], BEACON, 3.0, 0.1),
    Distance(*POSES[:2], 3.0, 0.1),
]


@pytest.mark.parametrize("factor", SPATIAL_FACTORS, ids=lambda factor: type(factor).__name__)
def test_the_fast_path_equals_the_errors_and_their_slopes(factor):
    at = np.random.default_rng(0).normal(size=sum(v.dim for v in factor.variables))
    parameters = factor.parameters[None]
    errors, jacobian = factor.linearize(parameters, at[None])
    assert_allclose(errors, factor.errors(parameters, at[None]), atol=1e-9)
    numeric = slopes(lambda values: factor.errors(parameters, values[None])[0], at)
    assert_allclose(jacobian[0], numeric, atol=1e-5)


def test_what_has_no_meaning_in_space_is_refused_by_name():
    with pytest.raises(InputError, match="mixes planar and spatial"):
        Solver().update([Range(POSES[0], Point("P"), 1.0, 0.1)])
    with pytest.raises(InputError, match="a bearing is planar"):
        Bearing(POSES[0], BEACON, 0.0, 0.1)
    with pytest.raises(InputError, match="X0"):
        Solver("paper").update([PosePrior(POSES[0], np.zeros(4), EXACT)])


@pytest.mark.parametrize("height", [-2.0, 3.0])
def test_three_sigmas_of_a_height_cover_three_of_its_square(height):
    rng = np.random.default_rng(0)
    skew = Skew(rng.normal(size=(200, 3)) * [5, 5, 0])
    mean, covariance = np.array([1.0, 2.0, height]), np.diag([0.1, 0.1, 0.3]) ** 2
    lowest = np.sqrt(height**2 - 3 * 2 * abs(height) * 0.3)
    widened = np.diag([0.1, 0.1, (abs(height) - lowest) / 3]) ** 2
    assert_allclose(skew.covariance(mean, covariance), widened, atol=1e-9)
    samples = skew.samples(rng.multivariate_normal(mean, covariance, 20_000))
    assert_allclose(samples.std(0), np.sqrt(widened.diagonal()), rtol=0.05)
