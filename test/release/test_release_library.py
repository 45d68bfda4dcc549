"""Every public name and argument of the released library."""

import inspect
import re

import numpy as np
import pytest

import nfisam_ros
from nfisam_ros import (
    AmbiguousRange,
    Factor,
    InputError,
    Point,
    PointPrior,
    Pose,
    PosePrior,
    Range,
    RelativePose,
    Solver,
)

X0, X1, X2, A, B = Pose("X0"), Pose("X1"), Pose("X2"), Point("A"), Point("B")
NOISE = 1e-4 * np.eye(3)
# A `?` marks a default. Those after the `*` go by keyword only.
ARGUMENTS = {
    Solver: "mode? seed?",
    Solver.update: "self factors",
    Solver.finish: "self",
    Solver.sample: "self n? * refine?",
    Solver.trajectory: "self",
    Solver.beacons: "self",
    Solver.associations: "self",
    Solver.mixtures: "self",
    nfisam_ros.Bearing: "pose target radians sigma",
    nfisam_ros.Distance: "first second metres sigma",
    nfisam_ros.Mixture: "factors weights?",
    PosePrior: "pose mean covariance",
    PointPrior: "point mean covariance",
    RelativePose: "first second motion covariance * calibration? seconds?",
    Range: "pose beacon metres sigma * antenna? height? outliers? calibration?",
    AmbiguousRange: "pose beacons metres sigma weights? * antenna? heights? outliers? calibration?",
    Factor.errors: "parameters values",
    Factor.linearize: "parameters values",
    Factor.energy: "parameters errors",
    Factor.weights: "parameters errors",
    Factor.log_density: "self values",
    Factor.can_sample: "self target",
    Factor.sample: "self target values n rng",
    Factor.forecast: "self values rng",
    Factor.renamed: "self old new",
}


class Offset(Factor):
    """A user's factor with every override that the manual names: the beacon less the position."""

    length = 100.0

    def __init__(self, pose, beacon, offset, sigma):
        self.variables, self.measurement = (pose, beacon), np.array(offset, float)
        self.parameters = np.array([*offset, sigma])

    @staticmethod
    def errors(parameters, values):
        return (values[:, 3:] - values[:, :2] - parameters[:, :2]) / parameters[:, 2:]

    @classmethod
    def linearize(cls, parameters, values):
        slopes = np.array([[-1, 0, 0, 1, 0], [0, -1, 0, 0, 1]]) / parameters[:, 2:, None]
        return cls.errors(parameters, values), slopes

    @staticmethod
    def energy(parameters, errors):
        return 2 * (errors**2).sum(-1)

    @staticmethod
    def weights(parameters, errors):
        return np.full_like(errors, 4.0)

    def can_sample(self, target):
        return target == self.variables[1]

    def sample(self, target, values, n, rng):
        offsets = rng.normal(self.measurement, self.parameters[2] / 2, (n, 2))
        return values[self.variables[0]][:, :2] + offsets


def test_the_names():
    names = "AmbiguousRange Factor InputError Point PointPrior Pose PosePrior Range RelativePose"
    names += " Solver Bearing Distance Mixture SpatialPoint SpatialPose"
    assert set(names.split()) <= set(nfisam_ros.__all__)
    assert re.match(r"\d+\.\d+\.\d+", nfisam_ros.__version__)
    assert (X0, X0.dim, A, A.dim) == ("X0", 3, "A", 2)


@pytest.mark.parametrize("function", ARGUMENTS, ids=lambda function: function.__qualname__)
def test_every_way_to_call(function):
    signature, words = inspect.signature(function), ARGUMENTS[function]
    in_order = words.replace("?", "").partition("*")[0].split()
    assert list(signature.bind(*in_order).arguments.items()) == [(name, name) for name in in_order]
    signature.bind(**dict.fromkeys(re.findall(r"\w+", words)))
    signature.bind(**dict.fromkeys(word for word in words.split() if word.isidentifier()))


def test_a_ring_becomes_mirrors_and_then_a_point():
    solver = Solver(mode="auto", seed=1)
    update = solver.update(factors=[PosePrior(X0, (0, 0, 0), NOISE), Range(X0, A, 5.0, 0.1)])
    assert update.seconds > 0 and update.flow_cliques + update.affine_cliques > 0
    assert (update.resolved, update.reopened, update.moved) == ((), (), ())
    assert np.hypot(*solver.sample()[A].T).mean() == pytest.approx(5, abs=0.05)

    solver.update(iter([RelativePose(X0, X1, (6, 0, 0), NOISE), Range(X1, A, 5.0, 0.1)]))
    beacon = solver.beacons()["A"]
    assert not beacon.resolved and beacon.advice
    assert sorted(mode.mean.round().tolist() for mode in beacon.modes) == [[3, -4], [3, 4]]
    weight, mean, covariance = beacon.modes[0]
    assert weight == beacon.modes[0].weight == pytest.approx(0.5, abs=0.1)
    assert np.array_equal(mean, beacon.position) and covariance is beacon.modes[0].covariance
    samples = solver.sample(n=200, refine=False)
    shapes = {name: rows.shape for name, rows in samples.items()}
    assert shapes == {"X0": (200, 3), "X1": (200, 3), "A": (200, 2)}

    update = solver.update([RelativePose(X1, X2, (0, 8, 1), NOISE), Range(X2, A, 5.0, 0.1)])
    solver.finish()
    assert update.resolved == ("A",) and solver.beacons()["A"].resolved
    assert solver.beacons()["A"].position == pytest.approx((3, 4), abs=0.05)
    assert solver.trajectory()["X2"] == pytest.approx((6, 8, 1), abs=0.05)


def test_paper_mode():
    solver = Solver("paper", 0)
    assert solver.update([PosePrior(X0, (1, 0, 0), NOISE), Range(X0, A, 5.0, 0.1)]).flow_cliques
    solver.finish()
    offsets = solver.sample(500)["A"] - solver.trajectory()["X0"][:2]
    assert np.hypot(*offsets.T).mean() == pytest.approx(5, abs=0.1) and offsets.std(0).min() > 3
    assert not solver.beacons()["A"].resolved


def test_the_options_of_the_factors():
    radio = {"antenna": (1.0, 0.0), "outliers": 0.05, "calibration": None}
    plain = Range(pose=X1, beacon=A, metres=5.0, sigma=0.1, height=3.0, **radio)
    unnamed = AmbiguousRange(
        pose=X1, beacons=[A, B], metres=5.0, sigma=0.1, weights=[1, 3], heights=[3, 0], **radio
    )
    solver = Solver()
    solver.update(
        [
            PosePrior(pose=X0, mean=(0, 0, 0), covariance=NOISE),
            RelativePose(X0, X1, motion=(2, 0, 0), covariance=NOISE, calibration=None, seconds=1),
            PointPrior(point=A, mean=(7.3, 0), covariance=np.diag([0.25, 1e-4])),
            PointPrior(B, (3, 20), 1e-4 * np.eye(2)),
            plain,
            unnamed,
        ]
    )
    solver.finish()
    assert solver.beacons()["A"].position == pytest.approx((7, 0), abs=0.1)
    (found,) = solver.associations()
    assert (found.pose, found.metres) == ("X1", 5.0)
    assert found.probabilities == pytest.approx({"A": 1, "B": 0}, abs=0.05)
    assert (plain.pose, plain.beacon, plain.metres, plain.sigma) == (X1, A, 5.0, 0.1)
    assert (unnamed.beacons, unnamed.priors.tolist()) == ((A, B), [0.25, 0.75])
    assert (unnamed.antenna.tolist(), unnamed.heights.tolist()) == ([1, 0], [3, 0])
    assert isinstance(plain, AmbiguousRange) and plain.outliers == 0.05


def test_a_users_factor():
    solver, factor = Solver(), Offset(X0, A, (3, 4), 0.2)
    solver.update([PosePrior(X0, (1, 1, 0), NOISE), PointPrior(A, (0, 0), 1e4 * np.eye(2)), factor])
    solver.finish()
    rows = solver.sample(2000)["A"]
    assert rows.mean(0) == pytest.approx((4, 5), abs=0.02)
    assert rows.std(0) == pytest.approx((0.1, 0.1), rel=0.1)
    values = {X0: np.zeros((1, 3)), B: np.array([[3.2, 4.0]])}
    assert factor.renamed(A, B).log_density(values) == pytest.approx([-2])


@pytest.mark.parametrize(
    "mistake",
    [
        lambda: Solver("fast"),
        lambda: Solver(seed=-1),
        lambda: Solver().update(["X0"]),
        lambda: Solver().sample(0),
        lambda: Range(X0, A, 5.0, 0.0),
        lambda: Range(A, X0, 5.0, 0.1),
        lambda: PosePrior(X0, (0, 0, 0), -NOISE),
    ],
)
def test_bad_input_raises_input_error(mistake):
    with pytest.raises(InputError, match=r"\w"):
        mistake()
