"""Reading .fg graphs."""

import random

import numpy as np
import pytest

from nfisam_ros.core.factors import AmbiguousRange, PointPrior, PosePrior, Range, RelativePose
from nfisam_ros.errors import InputError
from nfisam_ros.io.graphs import words as graph_words
from nfisam_ros.io.graphs.graph import read_graph
from nfisam_ros.io.logs.truth import read_truth

NOISE = "covariance 0.04 0.01 0 0.01 0.09 0 0 0 0.25"
PRIOR = "Factor UnarySE2ApproximateGaussianPriorFactor"
MOTION = "Factor SE2RelativeGaussianLikelihoodFactor"
RANGE = "SE2R2RangeGaussianLikelihoodFactor"
GRAPH = f"""\
Variable Pose SE2 X0 0 0 0
Variable Pose SE2 X2 1.5 0 0
Variable Pose SE2 X10 3 0 0
Variable Landmark R2 L1 0 4
Variable Landmark R2 L2 3 4
{PRIOR} X0 0 0 0.5 {NOISE}
{MOTION} X0 X2 1.5 0 0 {NOISE}
{MOTION} X2 X10 1.5 0 0 {NOISE}
{MOTION} X10 X0 -3 0 0 {NOISE}
Factor {RANGE} X0 L1 4.125 0.5
Factor UnaryR2GaussianPriorFactor L2 3 4 covariance 1 0 0 2
Factor AmbiguousDataAssociationFactor Observer X2 Observed L1 L2 Weights 1 3 Binary {RANGE} \
Observation 4.25 Sigma 0.5
"""


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "g.fg").write_bytes(text.encode(encoding))
    return read_graph(tmp_path / "g.fg")


def contents(graph):
    return [
        (pose, [(type(f), f.variables, f.parameters.tolist()) for f in factors])
        for pose, factors in graph.steps()
    ]


def test_steps_go_by_number_and_hold_the_file_values(tmp_path):
    steps = read(tmp_path, GRAPH).steps()
    assert [(pose, [type(f) for f in factors]) for pose, factors in steps] == [
        ("X0", [PosePrior, Range]),
        ("X2", [RelativePose, PointPrior, AmbiguousRange]),
        ("X10", [RelativePose, RelativePose]),
    ]
    (prior, heard), (_, survey, ambiguous), (odometry, loop) = (factors for _, factors in steps)
    assert prior.measurement.tolist() == [0, 0, 0.5]
    assert prior.covariance.tolist() == [[0.04, 0.01, 0], [0.01, 0.09, 0], [0, 0, 0.25]]
    assert (heard.beacon, heard.metres, heard.sigma) == ("L1", 4.125, 0.5)
    assert survey.covariance.tolist() == [[1, 0], [0, 2]]
    assert (ambiguous.beacons, ambiguous.priors.tolist()) == (("L1", "L2"), [0.25, 0.75])
    assert (odometry.variables, loop.variables) == (("X2", "X10"), ("X10", "X0"))


def test_until(tmp_path):
    graph = read(tmp_path, GRAPH)
    assert [pose for pose, _ in graph.steps("X2")] == ["X0", "X2"]
    with pytest.raises(InputError, match=r"g\.fg: no pose is named 'X3'.*X0 to X10"):
        graph.steps("X3")


def test_a_pose_waits_until_it_is_tied_in(tmp_path):
    graph = read(tmp_path, GRAPH.replace(f"{MOTION} X0 X2 1.5 0 0 {NOISE}\n", ""))
    assert graph.poses == ("X0", "X10", "X2")


@pytest.mark.parametrize(
    "text",
    [
        "\n".join(random.Random(0).sample(GRAPH.splitlines(), 12)),
        GRAPH.replace("X2 1.5 0 0\n", "X2 nan 77 1\n").replace("L1 0 4", "L1"),
        GRAPH[GRAPH.index("Factor") :],
        GRAPH.replace(" ", "\t").replace("\n", "  # a remark\r\n\r\n"),
        GRAPH.replace(".", ","),
        GRAPH.replace(" ", ","),
        GRAPH.replace(" ", ";").replace(".", ",").replace("\n", ";;\n"),
        GRAPH.replace("Factor ", "FACTOR ").replace("covariance", "Covariance"),
        GRAPH.replace("-3", "\u22123").replace(" 4.25", "\u00a0+4.25e0"),
        "Factor graph of the hall, May 2024\n\n" + GRAPH,
    ],
    ids=range(10),
)
def test_other_forms_and_other_truths_give_the_same_factors(tmp_path, text):
    assert contents(read(tmp_path, text, "utf-16")) == contents(read(tmp_path, GRAPH))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("4.125", "far", "10: 'far' is not a number"),
        ("4.125", "nan", "10: the range must be finite"),
        ("4.125", "-4", "10: the range must be positive"),
        ("4.125", "4,125", "10: '4,125' may mark thousands or decimals"),
        ("4.125 0.5", "4,125 1,234.5", "10: 4.125 may mark thousands or decimals"),
        ("4.125 0.5", "4.125 0", "10: the sigma must be positive"),
        ("4.125 0.5", "4.125", "10: the line ends where the sigma"),
        ("4.125 0.5", "4.125 0.5 7", "10: '7' follows the end"),
        ("X0 L1", "X0 L9", "10: L9 has no Variable line"),
        ("X0 L1", "X0 X2", "10: X2 is both a pose and a beacon"),
        ("1 0 0 2", "1 5 5 2", "11: .*positive definite"),
        ("1 0 0 2", "1 0.5 0 2", "11: .*symmetric"),
        ("Weights 1 3", "Weights 1", "12: .*one weight for each"),
        ("UnaryR2", "UnaryR3", "11: unknown factor.*UnaryR2GaussianPriorFactor"),
        ("Variable Pose SE2 X0", "Varible Pose SE2 X0", "1: a line starts with"),
        ("SE2 X10", "SE2 X2", "3: X2 is already declared on line 2"),
        ("X10", "X02", "3: X02 has the same number as X2"),
        ("X10", "end", "3: .*ends in its number"),
        ("L2 3 4\n", "L2 3 4\nVariable Pose SE2 X5\n", "6: X5 is not connected"),
        (GRAPH, "time,x,y\n1,2,3\n", "1: no line starts with 'Factor'"),
        ("4.125", "4" * 2**20, "10: the line is longer than the limit"),
        ("4.125", "\0", "10: holds zero bytes"),
    ],
    ids=lambda value: ascii(value[:20]),
)
def test_a_fault_names_file_line_and_cause(tmp_path, old, new, message):
    with pytest.raises(InputError, match=rf"g\.fg:{message}") as error:
        read(tmp_path, GRAPH.replace(old, new))
    assert "\n" not in str(error.value)


def test_a_missing_or_oversized_file(tmp_path, monkeypatch):
    with pytest.raises(InputError, match=r"none\.fg: cannot be read: no such file"):
        read_graph(tmp_path / "none.fg")
    monkeypatch.setattr(graph_words, "MAX_BYTES", 2**20)
    with pytest.raises(InputError, match="limit of 1 MiB"):
        read(tmp_path, GRAPH + "\n" * 2**20)


def test_the_truth_is_read_apart(tmp_path):
    read(tmp_path, GRAPH)
    truth = read_truth(str(tmp_path / "g.fg"))
    assert truth.stamps.tolist() == [0, 2, 10]
    assert truth.positions[:, 0].tolist() == [0, 1.5, 3]
    np.testing.assert_array_equal(truth.beacons["L2"], [3, 4])


def test_the_published_graphs_lose_no_factor(shared):
    for name, poses in {"six_poses": 6, "grid_long": 136, "plaza1_ambiguous_40": 778}.items():
        path = shared / "data" / "graphs" / f"{name}.fg"
        steps = read_graph(path).steps()
        assert [pose for pose, _ in steps] == [f"X{i}" for i in range(poses)]
        lines = sum(line.startswith("Factor") for line in path.read_text().splitlines())
        assert sum(len(factors) for _, factors in steps) == lines
