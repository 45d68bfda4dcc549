"""Graphs with several robots, mixtures and no priors: how they are read and fed."""

import random
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

from nfisam_ros import Bearing, Distance, InputError, Mixture, Point, Pose, Range
from nfisam_ros.io.graphs.graph import read_graph
from nfisam_ros.io.graphs.order import alternatives
from nfisam_ros.io.logs.truth import read_truth

NOISE = "covariance 0.04 0 0 0 0.09 0 0 0 0.25"
MOTION = "SE2RelativeGaussianLikelihoodFactor"
PRIOR = "UnarySE2ApproximateGaussianPriorFactor"
FG = f"""\
Factor SE2SE2RangeGaussianLikelihoodFactor A0 B0 5 0.25
Factor {MOTION} A0 A1 1 0 0 {NOISE}
Factor {MOTION} A1 A2 1 0 0 {NOISE}
Factor Mixture 1 {MOTION} B0 B1 1 0 0 {NOISE} | 3 {MOTION} B0 B1 2 0 0 {NOISE}
Factor Mixture 1 {MOTION} B0 B1 1 0 0 {NOISE} | 3 {MOTION} B0 B1 2.5 0 0 {NOISE}
Factor {MOTION} B1 B2 1 0 0 {NOISE}
Factor SE2BearingLikelihoodFactor A1 L0 -0.5 0.125
Factor SE2BearingLikelihoodFactor A1 B1 1.5 0.125
Factor R2RangeGaussianLikelihoodFactor L1 L0 7 0.5
Factor R2RangeGaussianLikelihoodFactor L1 L2 8 0.5
Factor R2RangeGaussianLikelihoodFactor M0 M1 9 0.5
Factor Mixture 0.5 SE2R2RangeGaussianLikelihoodFactor A0 L2 3 1 | 0.5 {PRIOR} B2 0 0 0 {NOISE}
"""
PYFG = """\
VERTEX_SE2 10.0 A7 0 0 0
VERTEX_SE2 11.0 A8 6 0 0
VERTEX_SE2 10.5 B0 6 8 0
VERTEX_SE2 11.0 B1 7 8 0
VERTEX_XY L0 3 4
VERTEX_XY L1 3 9
VERTEX_SE2:PRIOR 10.0 A7 1 2 0.5 4 0.1 0.2 5 0.3 6
VERTEX_XY:PRIOR 10.0 L0 3 4.5 2 0.5 3
EDGE_SE2 11.0 A7 A8 6 0 0.25 0.01 0 0 0.02 0 0.0001
EDGE_SE2 11.0 B0 B1 1 0 0 0.01 0 0 0.02 0 0.0001
EDGE_SE2_XY 11.0 A8 L0 -3 4 0.04 0 0.25
EDGE_RANGE 10.5 A7 B0 10 0.25
EDGE_RANGE 10.5 L0 B0 5 0.0625
EDGE_RANGE 10.5 L0 L1 5.5 4
"""


def read(tmp_path, text, name=None):
    path = tmp_path / (name or ("g.fg" if "factor" in text.lower() else "g.pyfg"))
    path.write_text(text)
    return read_graph(path)


def outline(steps):
    return [
        (pose, [" ".join([type(f).__name__, *f.variables]) for f in factors])
        for pose, factors in steps
    ]


def contents(graph):
    numbers = [
        (one.parameters.tolist(), [type(variable) for variable in one.variables])
        for _, factors in graph.steps()
        for factor in factors
        for one in (factor, *alternatives(factor))
    ]
    return outline(graph.steps()), numbers, graph.times


def test_robots_are_fed_in_step_and_each_factor_when_it_is_complete(tmp_path):
    steps = read(tmp_path, FG).steps()
    assert outline(steps) == [
        ("B0", ["Distance A0 B0"]),
        (
            "B1",
            [
                *("RelativePose A0 A1", "Mixture B0 B1", "Mixture B0 B1"),
                *("Bearing A1 B1", "Bearing A1 L0", "Distance L1 L0", "Distance L1 L2"),
            ],
        ),
        ("B2", ["RelativePose A1 A2", "RelativePose B1 B2", "Distance M0 M1", "Mixture A0 L2 B2"]),
    ]
    (between,), (_, slip, _, to_pose, to_beacon, mesh, _), _ = (factors for _, factors in steps)
    assert (between.metres, between.sigma, mesh.metres, mesh.sigma) == (5, 0.25, 7, 0.5)
    assert isinstance(slip, Mixture) and slip.priors.tolist() == [0.25, 0.75]
    assert [factor.measurement[0] for factor in slip.factors] == [1, 2]
    assert isinstance(to_beacon, Bearing) and to_beacon.parameters.tolist() == [-0.5, 0.125]
    assert (type(to_pose.variables[1]), type(to_beacon.variables[1])) == (Pose, Point)


def test_until_takes_the_whole_step(tmp_path):
    assert [pose for pose, _ in read(tmp_path, FG).steps("A1")] == ["B0", "B1"]


def test_a_first_pose_with_no_factor_of_its_own_comes_with_the_second(tmp_path):
    graph = read(tmp_path, f"Factor {MOTION} X0 X1 1 0 0 {NOISE}")
    assert outline(graph.steps()) == [("X1", ["RelativePose X0 X1"])]
    with pytest.raises(InputError, match="no factor is complete at X0; give a later pose"):
        graph.steps("X0")


def test_a_late_prior_holds_back_a_lone_robot_but_not_one_of_a_team(tmp_path):
    lone = f"Factor {MOTION} B0 B1 1 0 0 {NOISE}\nFactor {PRIOR} B1 0 0 0 {NOISE}\n"
    assert read(tmp_path, lone).poses == ("B1", "B0")
    team = read(tmp_path, f"{lone}Factor {MOTION} A0 A1 1 0 0 {NOISE}")
    assert team.poses == ("A0", "B0", "A1", "B1")


def test_a_pyfg_file_is_fed_by_time_and_holds_the_file_values(tmp_path):
    steps = read(tmp_path, PYFG).steps()
    assert outline(steps) == [
        ("A7", ["PosePrior A7"]),
        ("B0", ["PointPrior L0", "Distance A7 B0", "Range B0 L0", "Distance L0 L1"]),
        ("A8", ["RelativePose B0 B1", "RelativePose A7 A8", "RelativePoint A8 L0"]),
    ]
    (prior,), (survey, between, heard, mesh), (_, motion, _) = (factors for _, factors in steps)
    assert prior.measurement.tolist() == [1, 2, 0.5] and motion.measurement.tolist() == [6, 0, 0.25]
    assert prior.covariance.tolist() == [[4, 0.1, 0.2], [0.1, 5, 0.3], [0.2, 0.3, 6]]
    assert survey.covariance.tolist() == [[2, 0.5], [0.5, 3]]
    assert [(f.metres, f.sigma) for f in (between, heard, mesh)] == [(10, 0.5), (5, 0.25), (5.5, 2)]
    assert isinstance(heard, Range) and isinstance(between, Distance)


def test_a_beacon_seen_from_a_pose(tmp_path):
    seen = read(tmp_path, PYFG).steps()[-1][1][-1]
    values = {"A8": np.array([[1.0, 1.0, np.pi / 2]]), "L0": np.array([[-3.5, -2.0]])}
    np.testing.assert_allclose(seen.errors(*seen.rows(values)), [[0, 1]], atol=1e-12)
    for target in seen.variables:
        rows = {name: value.repeat(4000, 0) for name, value in values.items()}
        rows[target] = seen.sample(target, rows, 4000, np.random.default_rng(0))
        errors = seen.errors(*seen.rows(rows))
        np.testing.assert_allclose(errors.T @ errors / 4000, np.eye(2), atol=0.1)


def test_a_clock_that_stands_still_gives_way_to_the_numbers(tmp_path):
    stopped = PYFG.replace(" 11.0 ", " 10.0 ").replace(" 10.5 ", " 10.0 ")
    assert read(tmp_path, stopped).times == {"A7": 7, "A8": 8, "B0": 0, "B1": 1}


@pytest.mark.parametrize("text", [FG, PYFG], ids=["fg", "pyfg"])
def test_the_order_and_the_spelling_of_lines_change_nothing(tmp_path, text):
    lines = text.splitlines()
    forms = ["\n".join(random.Random(seed).sample(lines, len(lines))) for seed in range(10)]
    forms += [text.replace(" ", ","), text.replace(" ", ";").replace(".", ",")]
    forms += [text.replace(" | ", "|").replace("Mixture", "MIXTURE").replace("EDGE", "edge")]
    expected = contents(read(tmp_path, text))
    assert all(contents(read(tmp_path, form)) == expected for form in forms)


def test_the_vertices_values_are_truth_only(tmp_path):
    other = PYFG.replace("A8 6 0 0\n", "A8 nan 1 2\n").replace("L0 3 4\n", "L0\n")
    assert contents(read(tmp_path, other)) == contents(read(tmp_path, PYFG))
    truth = read_truth(str(tmp_path / "g.pyfg"))
    assert truth.names == ("A7", "B0", "A8", "B1") and truth.stamps.tolist() == [10, 10.5, 11, 11]
    assert [path.tolist() for path in truth.paths] == [[[0, 0], [6, 0]], [[6, 8], [7, 8]]]
    assert truth.beacons["L1"].tolist() == [3, 9]


@pytest.mark.parametrize(
    ("text", "old", "new", "message"),
    [
        (FG, "| 3", "3", r"fg:4: expected '\|' but found '3'"),
        (FG, "| 3", "| -3", "fg:4: a factor's weight must be positive"),
        (FG, "| 3", "|", "fg:4: 'SE2Rel.*' is not a number"),
        (FG, "| 3", "| 3 Mixture 1", "fg:4: a mixture holds another"),
        (FG, "Mixture 1", "Mixtur 1", "fg:4: unknown factor 'Mixtur'; the nearest is Mixture"),
        (FG, f"{PRIOR} B2", f"{PRIOR} L2", "fg:12: L2 is both a pose and a beacon"),
        (FG, "A0 B0 5", "A0 A0 5", "fg:1: .*names A0 twice"),
        (FG, "A1 A2", "A1 A01", "fg:3: A01 has the same number as A1"),
        (FG, FG, "Factor R2RangeGaussianLikelihoodFactor L1 L2 8 1", "fg:1: the graph has no pose"),
        (PYFG, "VERTEX_SE2 10.0", "VERTEX_SE3:QUAT 10.0", "pyfg:1: 'VERTEX_SE3:QUAT' is .* 3D"),
        (PYFG, "VERTEX_XY L1", "VERTEX_XYZ L1", "pyfg:6: 'VERTEX_XYZ' is .* 3D"),
        (PYFG, "VERTEX_SE2 10.0", "FIX A7\nVERTEX_SE2 10.0", "pyfg:1: unknown item 'FIX'"),
        (PYFG, "A7 B0 10", "A7 B9 10", "pyfg:12: B9 has no VERTEX_SE2 or VERTEX_XY line"),
        (PYFG, "A7 A8 6", "A7 L1 6", "pyfg:9: L1 is both a pose and a beacon"),
        (PYFG, "10 0.25", "10 0", "pyfg:12: the variance must be positive"),
        (PYFG, "SE2 10.5 B0", "SE2 B0", "pyfg:3: 'B0' is not a number"),
        (PYFG, "2 0.5 3", "2 0.5 0.5 3", "pyfg:8: .*positive definite|follows the end"),
        (PYFG, PYFG, "# Nothing.", "pyfg:1: no line is an edge or a prior"),
    ],
    ids=lambda value: ascii(value[:12]),
)
def test_a_fault_names_file_line_and_cause(tmp_path, text, old, new, message):
    with pytest.raises(InputError, match=rf"g\.{message}"):
        read(tmp_path, text.replace(old, new))


def loses_no_factor(path):
    fed = sum(len(factors) for _, factors in read_graph(path).steps())
    return fed == sum(line.startswith(("Factor", "EDGE")) for line in path.read_text().splitlines())


@pytest.mark.parametrize("name", ["goats_15.pyfg", "goats_16.pyfg"])
def test_gtsams_files_lose_no_factor(name):
    path = Path(find_spec("gtsam").origin).parent / "Data" / name
    if sys.version_info < (3, 11) and not path.exists():
        pytest.skip("the gtsam wheel for Python 3.10 lacks this graph")
    assert loses_no_factor(path)


def test_the_reference_graphs_lose_no_factor(shared):
    large = [shared / "data" / "graphs" / name for name in ("tiers.pyfg", "city_2000.fg")]
    assert all(map(loses_no_factor, [*(shared / "data" / "general").glob("*.fg"), *large]))


@pytest.mark.parametrize(
    ("whole", "until", "part"), [("mesh_3", "X0", "mesh_0"), ("team0_5", "A3", "team0_3")]
)
def test_until_cuts_as_the_reference_graphs_are_cut(shared, whole, until, part):
    graphs = (read_graph(shared / "data" / "general" / f"{name}.fg") for name in (whole, part))
    assert outline(next(graphs).steps(until)) == outline(next(graphs).steps())
