import subprocess
import sys

import numpy as np
import pytest
import torch
from nflows.transforms.splines import (
    rational_quadratic_spline,
    unconstrained_rational_quadratic_spline,
)
from scipy import stats

from nfisam_ros.core.flow import network as flow_network
from nfisam_ros.core.flow.flow import Flow
from nfisam_ros.core.flow.spline import fit_quantiles
from nfisam_ros.core.flow.states import SplitFlow, StateFlow
from nfisam_ros.core.geometry import wrap

KINDS = ["spline", "spline", "circular", "affine", "affine"]


def forked(n, rng):
    """Column 1 forks in two as column 0 grows, which no regression describes."""
    a, b, c, d, e = rng.standard_normal((5, n))
    fork = rng.choice([-1, 1], n) * np.logaddexp(0, 2 * a) + 0.2 * b
    bearing = wrap(np.where(rng.random(n) < 0.3, 3.1, -1.0) + 0.2 * c + 0.1 * a)
    radius = 10 + 2 * np.cos(bearing) + 0.1 * d
    return np.column_stack([a, fork, bearing, radius, radius + e])


@pytest.fixture(scope="module")
def flows():
    samples = forked(3000, np.random.default_rng(0))
    return {n: Flow.fit(samples, KINDS, np.random.default_rng(1), steps=n) for n in (0, 150)}


@pytest.fixture(params=[0, 150], ids=["closed form", "trained"])
def flow(request, flows):
    return flows[request.param]


@pytest.fixture
def rng():
    return np.random.default_rng(2)


def test_the_inverse_undoes_the_forward(flow, rng):
    z = rng.standard_normal((2000, 5))
    x = flow.inverse(z)
    assert np.allclose(flow.forward(x), z, atol=1e-5)
    for known in range(1, 5):
        assert np.allclose(flow.inverse(z[:, known:], x[:, :known]), x, atol=1e-5)


@pytest.mark.parametrize(
    ("column", "low", "high"),
    [(0, -12, 12), (1, -40, 40), (2, -np.pi, np.pi), (3, 0, 20), (4, -5, 25)],
)
def test_each_conditional_integrates_to_one(flow, rng, column, low, high):
    grid, step = np.linspace(low, high, 20_000, endpoint=False, retstep=True)
    for row in forked(3, rng):
        x = np.column_stack([np.tile(row[:column], (len(grid), 1)), grid])
        assert np.exp(flow.log_density(x, column)).sum() * step == pytest.approx(1, abs=2e-3)


def test_the_map_is_triangular_and_its_jacobian_gives_the_density(flow, rng):
    x = flow.sample(50, rng)
    slopes = [(flow.forward(x + h) - flow.forward(x - h)) / 2e-7 for h in 1e-7 * np.eye(5)]
    jacobian = np.stack(slopes, -1)
    assert np.abs(np.triu(jacobian, 1)).max() < 1e-6
    assert np.abs(np.tril(jacobian, -1)).max() > 1
    diagonal = np.diagonal(jacobian, axis1=1, axis2=2)
    expected = stats.norm.logpdf(flow.forward(x)) + np.log(diagonal)
    assert np.allclose(flow.log_density(x), expected.sum(1), atol=1e-3)
    assert np.allclose(flow.log_density(x[:, :4], 2), expected[:, 2:4].sum(1), atol=1e-3)


def test_fixing_the_observation_gives_the_posterior(rng):
    separator = rng.standard_normal(4000)
    observation, frontal = separator + rng.standard_normal((2, 4000)) * [[0.5], [0.1]]
    samples = np.column_stack([observation, separator, frontal])
    flow = Flow.fit(samples, ["spline"] * 3, rng, steps=20)
    x = flow.sample(5000, rng, np.ones((5000, 1)))
    assert (x[:, 0] == 1).all()
    assert (x[:, 1].mean(), x[:, 1].std()) == pytest.approx((0.8, 0.2**0.5), abs=0.03)
    assert np.std(x[:, 2] - x[:, 1]) == pytest.approx(0.1, abs=0.01)
    assert flow.sample(7, rng, np.ones((7, 1)), stop=2).shape == (7, 2)


def test_training_learns_what_the_closed_form_cannot(flows, rng):
    x = forked(3000, rng)
    assert flows[150].log_density(x).mean() > flows[0].log_density(x).mean() + 0.2


def test_training_on_repeated_rows_does_not_memorise_them(rng):
    samples = np.repeat(rng.standard_normal((200, 4)), 10, axis=0)
    fresh = rng.standard_normal((2000, 4))
    start, trained = (
        Flow.fit(samples, ["spline"] * 4, np.random.default_rng(0), steps=n).log_density(fresh)
        for n in (0, 200)
    )
    assert trained.mean() > start.mean() - 0.05


def test_the_quantile_spline_agrees_with_nflows(rng):
    spline, _ = fit_quantiles(rng.beta(2, 5, 1000), circular=True)
    x = rng.random(500)
    knots = np.log(np.diff(spline.x)), np.log(np.diff(spline.y)), np.log(np.expm1(spline.slopes))
    expected = rational_quadratic_spline(
        torch.tensor(x),
        *(torch.tensor(k).expand(len(x), -1) for k in knots),
        min_bin_width=0,
        min_bin_height=0,
        min_derivative=0,
    )
    assert np.allclose(spline.forward(x), [e.numpy() for e in expected], atol=1e-7)
    assert spline.slopes[0] == spline.slopes[-1]


def test_the_trained_spline_starts_at_the_identity_and_has_the_tails_of_nflows(rng):
    bins = flow_network.BINS
    z = torch.tensor(rng.uniform(-8, 8, 500))
    outputs = torch.tensor(rng.standard_normal((500, 3 * bins - 1)))
    assert torch.allclose(torch.stack(flow_network.bend(z, 0 * outputs)), torch.stack([z, 0 * z]))
    widths, heights, slopes = outputs.split([bins, bins, bins - 1], -1)
    expected = unconstrained_rational_quadratic_spline(
        z,
        widths + flow_network.LOG_BINS,
        heights + flow_network.LOG_BINS,
        slopes + flow_network.UNIT_SLOPE,
        tail_bound=flow_network.BOUND,
    )
    assert torch.allclose(torch.stack(flow_network.bend(z, outputs)), torch.stack(expected))


@pytest.mark.parametrize("seed", range(5))
def test_a_narrow_mode_of_one_percent_keeps_its_mass_and_its_radius(seed):
    rng = np.random.default_rng(seed)
    rare, (a, b) = np.arange(2000) < 20, rng.standard_normal((2, 2000))
    bearing = wrap(np.where(rare, 1.0, np.pi) + 0.003 * a)
    radius = np.where(rare, 20 - 0.5 * a, 30 + a) + 0.05 * b
    flow = Flow.fit(np.column_stack([bearing, radius]), ["circular", "affine"], rng, steps=0)
    x = flow.sample(50_000, rng)
    found, common = np.abs(x[:, 0] - 1) < 0.015, np.abs(x[:, 0]) > np.pi - 0.015
    assert found.mean() == pytest.approx(0.01, abs=0.002)
    assert (found | common).mean() > 0.999
    assert np.median(np.abs(x[found, 1] - 20 + 0.5 * (x[found, 0] - 1) / 0.003)) < 0.1


def test_beacons_that_mirror_together_stay_together(rng):
    side, turn = rng.choice([-1, 1], 3000, p=[0.3, 0.7]), 0.05 * rng.standard_normal(3000)
    first, second = side + turn, 2 * side + turn + 0.01 * rng.standard_normal(3000)
    flow = Flow.fit(np.column_stack([first, second]), ["circular"] * 2, rng, steps=0)
    first, second = flow.sample(10_000, rng).T
    assert np.mean(first > 0) == pytest.approx(0.7, abs=0.03)
    assert np.mean(np.abs(second - first - np.sign(first)) < 0.03) > 0.98


def test_the_radius_follows_a_ring_whose_centre_is_offset(rng):
    angle, radius = rng.uniform(-np.pi, np.pi, 3000), 10 + 0.1 * rng.standard_normal(3000)
    ring = 4 + radius * np.exp(1j * angle)
    polar = np.column_stack([np.angle(ring), np.abs(ring)])
    bearing, reach = Flow.fit(polar, ["circular", "affine"], rng, steps=0).sample(5000, rng).T
    drawn = reach * np.exp(1j * bearing) - 4
    assert np.abs(drawn).std() == pytest.approx(0.1, rel=0.1)
    assert stats.kstest(np.angle(drawn), "uniform", (-np.pi, 2 * np.pi)).statistic < 0.04


@pytest.mark.parametrize("kind", ["circular", "spline", "affine"])
@pytest.mark.parametrize("distinct", [1, 2, 5, 30, 500])
def test_degenerate_columns_stay_finite(rng, kind, distinct):
    a = rng.standard_normal(distinct)[np.arange(500) % distinct]
    samples = np.column_stack([0 * a, a, a, 1e6 + 1e-9 * a, np.sign(a), 0 * a + np.pi])
    flow = Flow.fit(samples, [kind] * 6, rng, steps=10)
    drawn = flow.sample(1000, rng)
    assert np.abs(np.median(drawn[:, 0])) < 1e-5
    for x in (samples, drawn, 100 * rng.standard_normal((100, 6))):
        assert np.isfinite(flow.log_density(x)).all()
        assert np.isfinite(flow.forward(x)).all()


def test_samples_with_nan_are_refused(rng):
    with pytest.raises(ValueError, match="finite samples"):
        Flow.fit(np.array([[0.0], [np.nan]]), ["spline"], rng, steps=0)


def test_a_seed_decides_the_flow_and_torch_is_left_as_it_was(rng):
    samples, state, threads = forked(500, rng), torch.get_rng_state(), torch.get_num_threads()
    first, second = (
        Flow.fit(samples, KINDS, np.random.default_rng(3), steps=60).log_density(samples)
        for _ in range(2)
    )
    assert (first == second).all()
    assert torch.equal(state, torch.get_rng_state())
    assert torch.get_num_threads() == threads


def test_a_rare_kind_keeps_its_weight_and_no_draw_strays_from_a_short_arc(rng):
    kinds = np.repeat([0, 1], [900, 100])
    rows = rng.normal(0, 0.01, (1000, 6)) + np.where(kinds, 1.0, np.pi)[:, None]
    angles, none = np.arange(1), np.arange(0)
    flow = SplitFlow(rows, kinds, lambda own: StateFlow(own, angles, none, rng, arcs=True))
    drawn = flow.sample(100_000, rng)
    rare = drawn[:, 1] < 2
    assert rare.mean() == pytest.approx(0.1, abs=0.005)
    assert np.cos(drawn[:, 0] - np.where(rare, 1.0, np.pi)).min() > np.cos(0.2)


def test_the_closed_form_does_not_load_torch():
    script = (
        "import sys, numpy; from nfisam_ros.core.flow.flow import Flow;"
        "rng = numpy.random.default_rng(0);"
        "Flow.fit(rng.random((99, 1)), ['circular'], rng, steps=0).sample(5, rng);"
        "sys.exit('torch' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], timeout=60).returncode == 0
