"""Joint samples of small planar graphs against exact ones, which are drawn by rejection."""

import numpy as np
import pytest
from graph_tools import c2st

from nfisam_ros import AmbiguousRange, Point, Pose, PosePrior, Range, RelativePose, Solver
from nfisam_ros.core import geometry as se2

ROWS, SIGMA, NOISE = 1000, 0.3, np.array([0.15, 0.15, 0.03])
TRUTH = {Point("A"): np.array([3.0, 4.0]), Point("B"): np.array([7.0, -3.0])}
# Each step's motion, and its ranges. Two letters are a range with no id, which the first answered.
GRAPHS = {
    "ring": [((4, 0, 0), [])],
    "mirror pair": [((4, 0, 0), ["A"]), ((4, 0, 0), ["A"])],
    "unequal pair": [((4, 0, 0.08), ["A"]), ((4, 0, 0), ["A"])],
    "one mode": [((4, 0, 1.2), ["A"]), ((4, 0, 0), ["A"])],
    "no id": [((4, 0, 0), ["AB"]), ((4, 0, 0), ["B"])],
}


def graph(steps):
    """The factors without noise. The first pose hears every beacon."""
    pose, place = Pose("X0"), np.zeros(3)
    factors = [PosePrior(pose, place, 1e-8 * np.eye(3))]
    heard = sorted({"A", *(name for _, ranges in steps for names in ranges for name in names)})
    factors += [Range(pose, Point(name), np.hypot(*TRUTH[name]), SIGMA) for name in heard]
    for i, (motion, ranges) in enumerate(steps, 1):
        factors.append(RelativePose(pose, Pose(f"X{i}"), motion, np.diag(NOISE**2)))
        pose, place = Pose(f"X{i}"), se2.compose(place, np.array(motion, float))
        for names in ranges:
            metres, beacons = np.hypot(*(TRUTH[names[0]] - place[:2])), [*map(Point, names)]
            plain = Range(pose, beacons[0], metres, SIGMA)
            factors.append(AmbiguousRange(pose, beacons, metres, SIGMA) if names[1:] else plain)
    return factors


def proposals(factors, n, rng):
    """Poses from the odometry and beacons from their first rings, with each row's chance."""
    rows, chances = {"X0": np.zeros((n, 3))}, np.ones(n)
    for factor in factors[1:]:
        first, second = factor.variables[:2]
        if isinstance(factor, RelativePose):
            noise = se2.exp(NOISE * rng.standard_normal((n, 3)))
            rows[second] = se2.compose(rows[first], se2.compose(factor.measurement, noise))
        elif second not in rows:
            radii, angles = rng.normal(factor.metres, SIGMA, n), rng.uniform(0, 2 * np.pi, n)
            rows[second] = radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
            chances *= radii / (factor.metres + 6 * SIGMA)  # A ring's area grows with its radius.
        else:
            metres = np.array([np.hypot(*(rows[b] - rows[first][:, :2]).T) for b in factor.beacons])
            chances *= np.exp(-(((metres - factor.metres) / SIGMA) ** 2) / 2).mean(0)
    return rows, chances


def joined(rows):
    """The last pose beside all beacons, so that their correlations count too."""
    last = max(name for name in rows if name.startswith("X"))
    return np.hstack([rows[name] for name in (last, *TRUTH) if name in rows])


def exact_samples(factors, rng):
    kept = []
    while sum(map(len, kept)) < ROWS:
        rows, chances = proposals(factors, 100_000, rng)
        kept.append(joined(rows)[rng.random(len(chances)) < chances])
    return np.vstack(kept)[:ROWS]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", GRAPHS)
def test_joint_samples_are_as_good_as_exact_ones(name, seed):
    factors, solver = graph(GRAPHS[name]), Solver(seed=seed)
    solver.update(factors)
    solver.finish()
    exact = exact_samples(factors, np.random.default_rng(seed))
    for refine in True, False:
        found = joined(solver.sample(ROWS, refine=refine))
        assert c2st(exact, found) <= 0.55
        assert np.mean(found[:, 4] > 0) == pytest.approx(np.mean(exact[:, 4] > 0), abs=0.06)


def test_the_limit_notices_samples_that_have_lost_their_correlations():
    factors, rng = graph(GRAPHS["mirror pair"]), np.random.default_rng(0)
    exact, other = exact_samples(factors, rng), exact_samples(factors, rng)
    assert c2st(exact, other) <= 0.55
    other[:, 3:] = rng.permutation(other[:, 3:])
    assert c2st(exact, other) > 0.55
