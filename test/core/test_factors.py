"""Each factor against differences and its own density."""

import numpy as np
import pytest
from graph_tools import difference, slopes
from numpy.testing import assert_allclose
from scipy import integrate, stats

from nfisam_ros import (
    AmbiguousRange,
    Bearing,
    Distance,
    InputError,
    Mixture,
    Point,
    PointPrior,
    Pose,
    PosePrior,
    Range,
    RelativePose,
)
from nfisam_ros.core import geometry as se2
from nfisam_ros.core.factors.noise import LearntNoise, range_noise
from nfisam_ros.core.factors.odometry import Odometry, ScaleRatio
from nfisam_ros.core.factors.ranges import RadioModel
from nfisam_ros.core.variables import (
    AntennaCalibration,
    AntennaPattern,
    BeaconVariable,
    Calibration,
    OdometryCalibration,
)

X, Y, A, B, C = Pose("X"), Pose("Y"), Point("A"), Point("B"), Calibration("C")
R, S, W = BeaconVariable("R"), BeaconVariable("S"), OdometryCalibration("W")
OF_A_RADIO = AntennaCalibration("T"), W, AntennaPattern("P")
VALUES = {
    R: np.array([4.0, 2.0, 3.0, 0.1]),
    S: np.array([-3.0, -1.0, -2.0, -0.2]),
    **dict(
        zip(
            OF_A_RADIO,
            map(np.array, ([0.3, -0.1, 0.75], [1.03, 0.8, 0.02], [0.2, -0.1])),
            strict=True,
        )
    ),
    X: np.array([1.0, -2.0, 3.0]),
    Y: np.array([-1.0, -2.5, -2.6]),
    A: np.array([4.0, 2.0]),
    B: np.array([-4.0, -1.0]),
    C: np.array([1.05, 0.2, 0.01]),
}
NOISE = np.array([[4.0, 1.0, 0.3], [1.0, 2.0, -0.2], [0.3, -0.2, 0.5]]) / 100
RADIO = {"antenna": (0.4, -0.2), "outliers": 0.2, "calibration": C}


def heard(factor):
    track = np.random.default_rng(0).normal(0, 0.5, (8, 4))
    model = RadioModel(OF_A_RADIO, track, gap=1.0, own_sigma=0.3, learnt=False)
    options = {name: getattr(factor, name) for name in ("antenna", "outliers", "calibration")}
    reading = factor.pose, factor.beacons, factor.metres, factor.sigma, factor.priors
    whole = AmbiguousRange(*reading, heights=factor.heights, radio_model=model, **options)
    return whole.to(0) if isinstance(factor, Range) else whole


FACTORS = {
    "real odometry": Odometry(X, Y, np.array([2.0, 0.6, 0.6]), NOISE, (C, W), 9.0),
    "ratio of scales": ScaleRatio(C, W, 1.0, 0.05),
    "surveyed radio": PointPrior(R, (4.2, 1.9), NOISE[:2, :2]),
    "radio's range": heard(Range(X, R, 6.5, 0.3, height=1.5, **RADIO)),
    "radio's ambiguous": heard(AmbiguousRange(X, [R, S], 5.3, 0.3, **RADIO)),
    "point prior": PointPrior(A, (4.2, 1.9), NOISE[:2, :2]),
    "calibration prior": PointPrior(C, (1, 0, 0), NOISE),
    "pose prior": PosePrior(X, (1.2, -1.7, -3.1), NOISE),
    "odometry": RelativePose(X, Y, (2.0, 0.6, 0.6), NOISE),
    "drifting odometry": RelativePose(X, Y, (2.0, 0.6, 0.6), NOISE, calibration=C, seconds=9.0),
    "range": Range(X, A, 5.3, 0.3),
    "real range": Range(X, A, 6.5, 0.3, height=1.5, **RADIO),
    "ambiguous": AmbiguousRange(X, [A, B], 5.3, 0.3, [1, 3]),
    "real ambiguous": AmbiguousRange(X, [A, B], 5.3, 0.3, heights=[1.5, -1], **RADIO),
    "beacon to beacon": Distance(A, B, 8.2, 0.3),
    "beacon to pose": Distance(A, X, 5.2, 0.3),
    "pose to pose": Distance(X, Y, 2.2, 0.3),
    "bearing": Bearing(X, A, -2.0, 0.1),
    "bearing to a pose": Bearing(X, Y, 0.3, 0.1),
}
FACTORS["mixture"] = Mixture([FACTORS["range"], FACTORS["beacon to beacon"]], [1, 3])
FACTORS["nested"] = Mixture([FACTORS["ambiguous"], FACTORS["bearing"]])
each_factor = pytest.mark.parametrize("factor", FACTORS.values(), ids=FACTORS)


def rows(n):
    return {variable: np.tile(value, (n, 1)) for variable, value in VALUES.items()}


def scattered(factor):
    joined = np.concatenate([VALUES[variable] for variable in factor.variables])
    values = joined + np.random.default_rng(0).normal(0, 0.05, (20, len(joined)))
    return np.tile(factor.parameters, (20, 1)), values


@each_factor
def test_the_jacobian_equals_differences(factor):
    parameters, values = scattered(factor)
    errors, jacobian = factor.linearize(parameters, values)
    assert_allclose(errors, factor.errors(parameters, values), atol=1e-12)
    assert_allclose(jacobian, slopes(lambda x: factor.errors(parameters, x), values), atol=1e-6)


@each_factor
def test_the_weights_give_the_gradient_of_the_energy(factor):
    parameters, values = scattered(factor)
    errors = factor.errors(parameters, values)
    exact = slopes(lambda x: factor.energy(parameters, x), errors)
    assert_allclose(factor.weights(parameters, errors) * errors, exact, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "target"),
    [
        ("point prior", A),
        ("pose prior", X),
        ("odometry", X),
        ("odometry", Y),
        ("drifting odometry", X),
        ("drifting odometry", Y),
    ],
)
def test_gaussian_samples_follow_the_density(name, target):
    factor, n = FACTORS[name], 5000
    values = rows(n) | {target: factor.sample(target, rows(n), n, np.random.default_rng(0))}
    peak = stats.multivariate_normal(cov=factor.covariance).logpdf(np.zeros(target.dim))
    squares = 2 * (peak - factor.log_density(values))
    assert stats.kstest(squares, stats.chi2(target.dim).cdf).pvalue > 0.001


@pytest.mark.parametrize("target", [X, A])
@pytest.mark.parametrize("outliers", [0.0, 0.3])
def test_range_samples_follow_the_density_on_a_uniform_ring(target, outliers):
    factor, n = Range(X, A, 500.0, 0.01, height=90.0, **RADIO | {"outliers": outliers}), 20_000
    values = rows(n) | {target: factor.sample(target, rows(n), n, np.random.default_rng(0))}
    excess = -factor.errors(factor.parameters[None], np.hstack([values[v] for v in (X, A, C)]))
    for limit in (-5, -1, 0, 1, 3, 20):
        exact = integrate.quad(lambda x: np.exp(-range_noise(-x, outliers)[0]), limit, np.inf)[0]
        assert np.mean(excess > limit) == pytest.approx(exact, abs=0.012)
    bearings = np.arctan2(*(values[A] - values[X][:, :2]).T)
    assert stats.kstest(bearings, stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > 0.001


@pytest.mark.parametrize("outliers", [0.0, 0.1, 0.5])
def test_a_range_density_integrates_to_one_over_its_readings(outliers):
    def density(metres):
        factor = AmbiguousRange(X, [A, B], metres, 0.3, [1, 3], outliers=outliers)
        return np.exp(factor.log_density(VALUES)[0])

    halves = [integrate.quad(density, *ends)[0] for ends in ((-np.inf, 5), (5, np.inf))]
    assert sum(halves) == pytest.approx(1, abs=1e-5)


def test_a_long_reading_is_likelier_than_a_short_one():
    long, short = (Range(X, A, 5 + e, 0.1, outliers=0.1).log_density(VALUES) for e in (2, -2))
    assert long > short + 2


@pytest.mark.parametrize(
    ("name", "target"),
    [
        ("range", A),
        ("real range", A),
        ("real range", X),
        ("beacon to pose", A),
        ("beacon to pose", X),
        ("bearing", A),
        ("bearing to a pose", Y),
        ("mixture", A),
    ],
)
def test_weighted_proposals_integrate_the_factor(name, target):
    """Against plain Monte Carlo, under a Gaussian that makes every factor integrable."""
    factor, n, rng = FACTORS[name], 200_000, np.random.default_rng(0)
    window = stats.multivariate_normal(VALUES[target][:2], 4.0)
    draws, log_weights = factor.propose(target, rows(n), n, rng, 8.0)
    found = np.mean(np.exp(log_weights) * window.pdf(draws[:, :2]))
    plain = np.column_stack([window.rvs(n, rng), rng.uniform(-np.pi, np.pi, n)])[:, : target.dim]
    exact = np.exp(factor.log_density(rows(n) | {target: plain})).mean()
    assert found == pytest.approx(exact * (2 * np.pi) ** (target.dim - 2), rel=0.03)


def test_a_mixture_is_the_weighted_sum_of_its_densities():
    mixture = FACTORS["mixture"]
    own = np.exp([factor.log_density(VALUES)[0] for factor in mixture.factors]) * [0.25, 0.75]
    assert mixture.log_density(VALUES)[0] == pytest.approx(np.log(own.sum()))
    assert_allclose(mixture.probabilities(VALUES)[0], own / own.sum())
    assert_allclose([w for w, _ in FACTORS["nested"].components()], [0.125, 0.375, 0.5])


class Longer(Range):
    @staticmethod
    def errors(parameters, values):
        return 2 * Range.errors(parameters, values) + 3


class Shifted(Range):
    @staticmethod
    def energy(parameters, errors):
        return 2 * (errors[:, 0] - 5) ** 2


class Named(Range):
    pass


def test_a_subclass_with_another_model_inherits_no_shortcut():
    longer, shifted, named = (kind(X, A, 5.3, 0.3) for kind in (Longer, Shifted, Named))
    at = scattered(named)
    assert_allclose(longer.linearize(*at)[1], 2 * named.linearize(*at)[1], atol=1e-6)
    assert longer.kernel is None and named.kernel is Range.kernel
    for factor in longer, shifted:
        assert not factor.can_sample(A) and factor.ring(A, {}) is None
    assert named.can_sample(A) and named.ring(A, {}).radius == 5.3
    weights, centres = shifted.least_squares(at[0], np.linspace(3, 8, 20)[:, None])
    assert_allclose(weights, 4, rtol=1e-4)
    assert_allclose(centres, 5, rtol=1e-4)


def test_a_drift_is_taken_out_of_the_heading():
    factor = RelativePose(X, Y, (0, 0, 0.5), NOISE, calibration=C, seconds=10.0)
    assert_allclose(difference(factor.motion(VALUES), (0, 0, 0.4)), 0, atol=1e-12)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: PosePrior(A, (0, 0, 0), NOISE), "must be a Pose"),
        (lambda: PosePrior(X, (0, 0), NOISE), "3 values"),
        (lambda: PosePrior(X, (0, np.nan, 0), NOISE), "NaN"),
        (lambda: PointPrior(A, (0, 0), np.zeros((2, 2))), "positive definite"),
        (lambda: RelativePose(X, X, (0, 0, 0), NOISE), "twice"),
        (lambda: Range(X, Y, 1.0, 0.1), "must be a Point"),
        (lambda: Range(X, A, np.inf, 0.1), "infinity"),
        (lambda: Range(X, A, 1.0, 0.0), "positive sigma"),
        (lambda: AmbiguousRange(X, [A, A], 1.0, 0.1), "distinct"),
        (lambda: AmbiguousRange(X, [A, B], 1.0, 0.1, [1, -1]), "positive weights"),
        (lambda: Distance(A, A, 1.0, 0.1), "twice"),
        (lambda: Distance(A, C, 1.0, 0.1), "must be a Pose or a Point"),
        (lambda: Bearing(X, A, 1.0, -0.1), "positive sigma"),
        (lambda: Mixture([]), "one factor or more"),
        (lambda: Mixture([FACTORS["range"]], [1, 1]), "weight for each"),
    ],
)
def test_a_bad_factor_is_refused_with_its_cause(make, cause):
    with pytest.raises(InputError, match=cause):
        make()


def test_a_range_that_is_carried_to_another_pose_has_the_same_errors():
    factor = FACTORS["radio's range"]
    twin = factor.from_pose(X, Y, se2.between(VALUES[Y], VALUES[X]), 0.0)
    assert_allclose(twin.errors(*twin.rows(VALUES)), factor.errors(*factor.rows(VALUES)))


def test_a_range_whose_error_persists_counts_for_its_share():
    whole = heard(Range(X, R, 6.5, 0.3, **RADIO))
    shared = whole.tuned(LearntNoise(range_sigma=9.0, persistence=3.0))
    energies = [f.log_normalizer - f.log_density(VALUES) for f in (whole, shared)]
    assert shared.sigma == 0.3 and energies[1] == pytest.approx(energies[0] / 4)


def test_a_larger_map_with_smaller_scales_explains_the_readings_as_well():
    exponents = {v: (*v.scale_exponents, *[0] * v.dim)[: v.dim] for v in VALUES}
    larger = {v: x * np.power(1.2, exponents[v]) for v, x in VALUES.items()}
    larger[W] = VALUES[W] / [1.2, 1, 1]  # The odometry's scale is what the others count in.
    radio = heard(Range(X, R, 6.5, 1e-3, calibration=C, antenna=(0.0, 0.0)))
    radio.parameters[3:5] = radio.radio_model.track[-1, :2]  # The antenna is at the robot's centre.
    for factor in radio, FACTORS["real odometry"], FACTORS["ratio of scales"]:
        errors = [factor.errors(*factor.rows(values)) for values in (VALUES, larger)]
        assert_allclose(*errors, atol=1e-3)
