"""Each factor against differences, its own density and the compiled energy."""

import numpy as np
import pytest
from graph_tools import difference, drive, flat, path, slopes
from numpy.testing import assert_allclose
from scipy import integrate, stats

from nfisam_ros import AmbiguousRange, InputError, Point, PointPrior, Pose, PosePrior, Range
from nfisam_ros.core import geometry as se2
from nfisam_ros.core.affine.smoother import Smoother
from nfisam_ros.core.ambiguous import energy
from nfisam_ros.core.ambiguous.body import Body
from nfisam_ros.core.ambiguous.staging import stage
from nfisam_ros.core.factors import RelativePose
from nfisam_ros.core.ranges import noise_terms
from nfisam_ros.core.variables import Calibration

X, Y, A, B, C = Pose("X"), Pose("Y"), Point("A"), Point("B"), Calibration("C")
VALUES = {
    X: np.array([1.0, -2.0, 3.0]),
    Y: np.array([-1.0, -2.5, -2.6]),
    A: np.array([4.0, 2.0]),
    B: np.array([-4.0, -1.0]),
    C: np.array([1.05, 0.2, 0.01]),
}
NOISE = np.array([[4.0, 1.0, 0.3], [1.0, 2.0, -0.2], [0.3, -0.2, 0.5]]) / 100
RADIO = {"antenna": (0.4, -0.2), "outliers": 0.2, "calibration": C}
FACTORS = {
    "point prior": PointPrior(A, (4.2, 1.9), NOISE[:2, :2]),
    "calibration prior": PointPrior(C, (1, 0, 0), NOISE),
    "pose prior": PosePrior(X, (1.2, -1.7, -3.1), NOISE),
    "odometry": RelativePose(X, Y, (2.0, 0.6, 0.6), NOISE),
    "drifting odometry": RelativePose(X, Y, (2.0, 0.6, 0.6), NOISE, calibration=C, seconds=9.0),
    "range": Range(X, A, 5.3, 0.3),
    "real range": Range(X, A, 6.5, 0.3, height=1.5, **RADIO),
    "ambiguous": AmbiguousRange(X, [A, B], 5.3, 0.3, [1, 3]),
    "real ambiguous": AmbiguousRange(X, [A, B], 5.3, 0.3, heights=[1.5, -1], **RADIO),
}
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
        exact = integrate.quad(lambda x: np.exp(noise_terms(x, outliers)[0]), limit, np.inf)[0]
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


@pytest.mark.parametrize("outliers", [0.0, 0.1, 0.5])
def test_the_compiled_noise_model_equals_the_plain_one(outliers):
    errors = np.array([-300, -12, -4, -0.5, 0, 1, 4, 12, 300.0])
    shifts = np.zeros_like(errors) if outliers else errors**2 / 2
    compiled = [energy.noise_terms(e, outliers, s) for e, s in zip(errors, shifts, strict=True)]
    densities, weights = np.transpose(compiled)
    assert_allclose([np.log(densities) - shifts, weights], noise_terms(-errors, outliers))


def staged_ranges(outliers, spins):
    """A scene with a body of one or two beacons, a resolved one and a loose range, and a state."""
    options = RADIO | {"outliers": outliers}
    places = {A: (3, 5), B: (6, -4)} if spins else {A: (3, 5)}
    steps, truth = drive(path([0.2] * 5), places, height=1.0, **options)
    smoother, known = Smoother(), Point("K")
    for variable, value in (truth | {known: np.array([5.0, 5.5]), C: VALUES[C]}).items():
        if variable not in places:
            smoother.state.add(variable, value)
    priors = [PointPrior(v, smoother.state[v], 1e-3 * np.eye(v.dim)) for v in (known, C)]
    smoother.update([step[0] for step in steps] + priors)
    ranges = flat(step[1:] for step in steps)
    loose = AmbiguousRange(Pose("X4"), [A, known], 4.1, 0.3, [2, 1], **options)
    body = Body({point: truth[point] - truth[A] for point in places}, ranges, spins=spins)
    scene = stage(smoother, [body], [loose], latents=8).scene
    scene.priors[:] = 0.0  # The gradient leaves them out.
    dx, dy = truth[A] - scene.sites[scene.anchors[0]]
    state = np.append(np.zeros(scene.loads.shape[2]), [np.arctan2(dy, dx), np.hypot(dx, dy), 0])
    return scene, state, [*ranges, loose], {v: smoother.state[v] for v in smoother.state.columns}


def plane_energy(scene, state):
    """Without the factor r of a polar density."""
    return energy.energies(scene, state[None], 1.0)[0] + np.log(state[-2])


@pytest.mark.parametrize("spins", [False, True])
@pytest.mark.parametrize("outliers", [0.0, 0.2])
def test_the_compiled_gradient_equals_differences(outliers, spins):
    scene, state, _, _ = staged_ranges(outliers, spins)
    assert scene.loads.shape[2] > 0
    state += np.append(np.random.default_rng(0).normal(size=len(state) - 3), [0.02, -0.1, 0.01])
    gradient = np.zeros_like(state)
    energy.energy(scene, state, 1.0, energy.layout(scene), gradient)
    exact = slopes(lambda x: plane_energy(scene, x), state)
    # The slope along a site's arc is right to first order in its turn.
    assert_allclose(gradient, exact, rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize("outliers", [0.0, 0.2])
def test_the_compiled_energy_is_that_of_the_factors(outliers):
    scene, state, factors, values = staged_ranges(outliers, spins=False)
    scene.readings[:, 1] = [factor.sigma for factor in factors]
    gaps = []
    for change in np.random.default_rng(0).normal(0, 0.2, (5, 2)):
        moved = state.copy()
        moved[-3:-1] += change
        place = scene.sites[scene.anchors[0]] + se2.rotate(moved[-3], np.array([moved[-2], 0]))
        exact = -sum(factor.log_density(values | {A: place})[0] for factor in factors)
        gaps.append(plane_energy(scene, moved) - exact)
    assert np.ptp(gaps) < 1e-8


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
    ],
)
def test_a_bad_factor_is_refused_with_its_cause(make, cause):
    with pytest.raises(InputError, match=cause):
        make()
