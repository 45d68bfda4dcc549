"""The benchmarks give the peers the same problem that the solver gets."""

import numpy as np
import pytest

from benchmarks import nested
from benchmarks.hybrid import hybrid_samples, obstacle
from benchmarks.paper_plaza import batches
from nfisam_ros import (
    Bearing,
    Distance,
    Mixture,
    Point,
    PointPrior,
    Pose,
    PosePrior,
    Range,
    RelativePose,
)
from nfisam_ros.frontend.readings import OdometryReading, RangeReading

X0, X1, X2, A = Pose("X0"), Pose("X1"), Pose("X2"), Point("A")
NOISE = np.array([[0.04, 0.01, 0], [0.01, 0.09, 0.002], [0, 0.002, 0.01]])
FACTORS = [
    PosePrior(X0, (1, 2, 3), NOISE),
    PointPrior(A, (3, 4), NOISE[:2, :2]),
    RelativePose(X0, X1, (2, -1, 0.5), NOISE),
    Range(X0, A, 3.0, 0.5),
    Distance(X1, X0, 2.0, 0.7),
    Bearing(X1, A, 0.4, 0.9),
]


@pytest.mark.parametrize(
    "factor", [*FACTORS, Mixture(FACTORS[3:], [1, 2, 3])], ids=lambda f: type(f).__name__
)
def test_dynestys_densities_are_the_factors(factor):
    rng = np.random.default_rng(0)
    values = {variable: rng.normal(0, 2, variable.dim) for variable in (X0, X1, A)}
    found = nested._log_density(factor)({v: value.tolist() for v, value in values.items()})
    assert found == pytest.approx(factor.log_density(values)[0])


def test_hybrid_smoother_weighs_alternatives_on_different_poses():
    tight = 1e-4 * np.eye(3)
    places = [RelativePose(X0, X2, (0, 5, 0), tight), RelativePose(X1, X2, (0, 5, 0), tight)]
    wide = PosePrior(X2, (0, 5, 0), np.diag([1e4, 1e4, 1]))
    steps = [
        [PosePrior(X0, (0, 0, 0), 1e-8 * np.eye(3))],
        [RelativePose(X0, X1, (4, 0, 0), 1e-8 * np.eye(3))],
        [wide, Mixture(places, [1, 3])],
    ]
    x = hybrid_samples(steps, 2000, seed=0)[X2][:, 0]
    assert (x > 2).mean() == pytest.approx(0.75, abs=0.04)
    assert (x[x > 2].mean(), x[x > 2].std()) == pytest.approx((4, 0.01), abs=0.002)
    assert obstacle(FACTORS[:4]) is None and "rings" in obstacle([FACTORS[0], FACTORS[3]])


def test_the_papers_batches_skip_small_steps_and_keep_only_their_last_ranges():
    driven = np.cumsum([0, *[1] * 5, 0.005, *[1] * 5, 0.005, *[1] * 12])
    readings = [
        reading
        for stamp, x in enumerate(driven)
        for reading in (
            OdometryReading(stamp, x, 0, 0),
            RangeReading(stamp + 0.5, "1", 100 + stamp),
        )
    ]
    found = list(batches(readings))
    assert [(batch.pose, batch.stamp) for batch in found] == [("X0", 0), ("X1", 11), ("X2", 22)]
    assert [[f.metres for f in batch.factors[1:]] for batch in found] == [[100], [111, 112], [122]]
    assert found[1].factors[0].measurement == pytest.approx((10, 0, 0))
