"""Where `paper` mode's flows disagree with the raw factors, it corrects them or warns."""

import numpy as np
import pytest
from scipy import stats

from nfisam_ros import (
    Distance,
    Mixture,
    Point,
    PointPrior,
    Pose,
    PosePrior,
    Range,
    RelativePose,
    Solver,
)
from nfisam_ros.core.paper import clique, correction
from nfisam_ros.core.paper.particles import ParticleSampler
from nfisam_ros.core.policy import Effort
from nfisam_ros.core.variables import Calibration
from nfisam_ros.io.graphs.graph import read_graph
from nfisam_ros.library.solver import PosteriorWarning
from nfisam_ros.runs.console import Console
from nfisam_ros.runs.solve import solve
from nfisam_ros.settings import Settings

X0, X1, A, B = Pose("X0"), Pose("X1"), Point("A"), Point("B")
NOISE = 1e-4 * np.eye(3)
START = PosePrior(X0, (0, 0, 0), NOISE)

pytestmark = pytest.mark.filterwarnings("error::nfisam_ros.library.solver.PosteriorWarning")


@pytest.fixture(autouse=True)
def closed_form(monkeypatch):
    monkeypatch.setattr(clique, "TRAINING_STEPS", 0)


def solved(factors):
    solver = Solver("paper")
    solver.update(factors)
    return solver


def is_rayleigh(rows):
    return stats.kstest(np.hypot(*rows.T), stats.rayleigh.cdf).statistic < 0.06


def test_wrong_flows_are_corrected_in_samples_and_summaries():
    # Half the published draws of this ring fall on its centre, where the posterior has no room.
    solver = solved([START, Range(X0, A, 0.0, 1.0)])
    assert not is_rayleigh(solver._policy.posterior(Effort.LIVE).sample(1000, refine=False)[A])
    assert is_rayleigh(solver.sample()[A]) and is_rayleigh(solver.sample(refine=False)[A])
    (mode,) = solver.beacons()[A].modes
    assert mode.covariance == pytest.approx(np.eye(2), abs=0.15)


def test_flows_that_agree_are_weighted_and_not_replaced(monkeypatch):
    monkeypatch.delattr(ParticleSampler, "run")
    monkeypatch.delattr(clique.CliqueSampler, "refitted")
    solver = solved(
        [START, RelativePose(X0, X1, (1, 0, 0), NOISE), PosePrior(X1, (1, 0, 0), NOISE)]
    )
    for refine in (True, False):
        sigma = solver.sample(refine=refine)[X1][:, 0].std()
        assert sigma == pytest.approx(0.01 * (2 / 3) ** 0.5, rel=0.1)


def test_particles_estimate_a_calibration():
    radio, rng = Calibration("radio"), np.random.default_rng(0)
    factors = [
        START,
        PointPrior(A, (10, 0), 1e-6 * np.eye(2)),
        PointPrior(radio, (1, 0, 0), np.diag([1e-4, 0.3, 0.01]) ** 2),
        Range(X0, A, 10.5, 0.3, calibration=radio),
    ]
    sampler = ParticleSampler(factors, {radio: factors[2].sample(radio, {}, 100, rng)}, rng)
    offsets = sampler.values(sampler.run(1000))[radio][:, 1]
    assert (offsets.mean(), offsets.std()) == pytest.approx((0.25, 0.3 / 2**0.5), abs=0.03)


def test_flows_that_cannot_be_trained_to_agree_warn_and_refined_samples_do_not():
    rings = [START, Range(X0, A, 5.0, 0.1), Range(X0, B, 5.0, 0.1)]
    solver = solved([*rings, Distance(A, B, 7.0, 0.01)])
    with pytest.warns(PosteriorWarning, match="do not fit the raw factors.*refine them"):
        solver.sample(refine=False)
    samples = solver.sample()
    assert np.hypot(*(samples[A] - samples[B]).T).std() == pytest.approx(0.01, rel=0.15)


def test_runs_of_tempering_that_disagree_warn(monkeypatch):
    def lopsided(sampler, n):
        """Each run keeps to another half of the ring."""
        states, sides[:] = run(sampler, n), sides[::-1]
        states[:, 3] = sides[0] * np.abs(states[:, 3])
        return states

    run, sides = ParticleSampler.run, [1, -1]
    monkeypatch.setattr(ParticleSampler, "run", lopsided)
    with pytest.warns(PosteriorWarning, match="posterior of A may be wrong"):
        solved([START, Mixture([Range(X0, A, m, 0.1) for m in (5, 6)])]).beacons()


def test_a_failed_correction_leaves_the_flows_and_reaches_the_console(monkeypatch, tmp_path):
    def fail(sampler, n):
        raise FloatingPointError("on purpose")

    monkeypatch.setattr(ParticleSampler, "run", fail)
    (tmp_path / "rings.fg").write_text(
        "Variable Pose SE2 X0 0 0 0\nVariable Landmark R2 L0 0 0\n"
        "Factor Mixture 1 SE2R2RangeGaussianLikelihoodFactor X0 L0 5 0.1 | "
        "1 SE2R2RangeGaussianLikelihoodFactor X0 L0 6 0.1\n"
    )
    graph, console = read_graph(tmp_path / "rings.fg"), Console()
    outcome = solve(graph, graph.steps(), Solver("paper"), Settings(), console, history=False)
    (warning,) = console.warnings
    assert "correction failed" in warning and "on purpose" in warning
    assert "L0" in outcome.final.samples


def test_a_graph_too_large_to_correct_warns_only_if_its_flows_are_wrong(monkeypatch):
    monkeypatch.setattr(correction, "MOST_FACTORS", 1)
    solved([START, Range(X0, A, 5.0, 0.1)]).sample(10)
    rings = [START, Range(X0, A, 5.0, 0.1), Range(X0, B, 5.0, 0.1)]
    solver = solved([*rings, Distance(A, B, 7.0, 0.01)])
    flows = solver._policy.posterior(Effort.LIVE)
    assert "disagrees with its factors" in flows.take_warnings()[0]
    with pytest.warns(PosteriorWarning) as caught:
        solver.sample(10)
    assert any("uncorrected" in str(each.message) for each in caught)
