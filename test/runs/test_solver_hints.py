"""The hints of the solver, the graph files and the command line, each followed as a user would."""

import re

import numpy as np
import pytest

from nfisam_ros import (
    Distance,
    InputError,
    Point,
    PointPrior,
    Pose,
    PosePrior,
    Range,
    RelativePose,
    Solver,
)
from nfisam_ros.cli import main
from nfisam_ros.core.variables import Calibration
from nfisam_ros.io.graphs.graph import read_graph

X0, X1, X2, A, B = Pose("X0"), Pose("X1"), Pose("X2"), Point("a"), Point("b")
NOISE, RADIO = 1e-4 * np.eye(3), Calibration("radio")
START = [PosePrior(X0, (0, 0, 0), NOISE), RelativePose(X0, X1, (6, 0, 0), NOISE)]
RING = Range(X0, A, 5.0, 0.1)
CALIBRATED = Range(X0, A, 5.0, 0.1, calibration=RADIO)
MESH, APART = Distance(A, B, 1.0, 0.1), Range(X2, A, 5.0, 0.1)


@pytest.mark.parametrize(
    ("mode", "faulty", "hint", "cured"),
    [
        ("auto", [CALIBRATED], "add a PointPrior on it", [PointPrior(RADIO, (1, 0, 0), NOISE)]),
        ("auto", [MESH], "nothing ties it to a pose or a prior; add a factor", [RING]),
        ("paper", [RING, APART], "a known pose; add one", [RelativePose(X1, X2, (0, 0, 0), NOISE)]),
        ("paper", [MESH], "a prior or an earlier measurement of its own", [RING]),
        ("paper", [MESH], "a prior or an earlier", [PointPrior(A, (3, 4), 0.01 * np.eye(2))]),
        ("paper", [RING, APART], "or use auto mode", []),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_factor_that_a_hint_asks_for_gives_a_posterior(mode, faulty, hint, cured):
    with pytest.raises(InputError, match=hint):
        solver = Solver(mode)
        solver.update([*START, *faulty])
        solver.beacons()
    solver = Solver(mode if cured else "auto")
    solver.update([*START, *cured, *faulty])
    radii = np.hypot(*solver.sample(200, refine=False)[A].T)
    assert radii.mean() == pytest.approx(5.0, abs=0.1)


@pytest.mark.parametrize(
    ("faulty", "hint", "cured"),
    [
        (lambda: [[RING]], "pass a list of factors", [RING]),
        (lambda: [RING, PosePrior(Pose("a"), (0, 0, 0), NOISE)], "rename one", [RING]),
        (lambda: [Range(X0, A, np.nan, 0.1)], "give finite numbers", [RING]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_solver_takes_the_mended_batch_after_a_refusal(faulty, hint, cured):
    solver = Solver()
    with pytest.raises(InputError, match=hint):
        solver.update([*START, *faulty()])
    solver.update([*START, *cured])
    assert "ring" in solver.beacons()[A].advice


def test_each_advice_on_a_beacon_leads_to_the_next_and_then_resolves_it():
    solver, truth, pose = Solver(), np.array([3.0, 40.0]), np.zeros(3)
    solver.update([START[0], Range(X0, A, np.hypot(*truth), 0.1)])
    poses = [X0]

    def drive(*motion):
        poses.append(Pose(f"X{len(poses)}"))
        pose[:] += motion
        solver.update(
            [
                RelativePose(*poses[-2:], motion, NOISE / 100),
                Range(poses[-1], A, np.hypot(*(truth - pose[:2])), 0.1),
            ]
        )
        return solver.beacons()[A]

    assert "drive on" in solver.beacons()[A].advice
    assert "turn, or pass it on another line" in drive(0.9, 0, 0).advice
    assert "drive closer, or around it" in drive(0, 0.9, 0).advice
    drive(0, 30, 0)
    beacon = drive(8, 0, 0)
    assert beacon.resolved and beacon.position == pytest.approx(truth, abs=0.1)


COVARIANCE = "covariance 1e-4 0 0 0 1e-4 0 0 0 1e-4"
STEP = f"SE2RelativeGaussianLikelihoodFactor X0 X1 6 0 0 {COVARIANCE}"
FG = f"Variable Pose SE2 X0\nVariable Pose SE2 X1\nFactor {STEP}\n"
PYFG = "VERTEX_SE2 0 X0\nVERTEX_SE2 1 X1\nEDGE_SE2 1 X0 X1 6 0 0 1e-4 0 0 1e-4 0 1e-4\n"
BEACONS = "Factor R2RangeGaussianLikelihoodFactor L0 L1 2 0.1\n"
PLACED = "Factor SE2R2RangeGaussianLikelihoodFactor X0 L0 2 0.1\n"
FAR = "Factor SE2R2RangeGaussianLikelihoodFactor X0 L0 1,500 0.1\n"

# The file's name, its text, the hint, and the edit that it asks for.
GRAPHS = [
    ("g.fg", FG + "Variable Pose SE2 X2\n", "add a factor on it, or remove it", (".*X2", "")),
    ("g.fg", BEACONS, "the graph has no pose; add a factor on one", ("^", FG + PLACED)),
    ("g.fg", FG.replace("SE2 X1", "SE2 X2"), "add one or fix the name", ("X2", "X1")),
    ("g.fg", FG.replace("X1", "X00"), "give each its own", ("X00", "X1")),
    ("g.fg", FG.replace("Relative", "Relativ"), "nearest is SE2RelativeG", ("tivG", "tiveG")),
    ("g.fg", FG.replace("SE2 X1", "SE2 X1 6 0 0 7"), "end of the item; remove it", (" 7", "")),
    ("g.fg", FG + FAR + BEACONS.replace("2 0.1", "2,500.5 0.1"), "for thousands", (",", "")),
    (
        "g.fg",
        f"Factor Mixture 1 {STEP} | 1 Mixture 1 {STEP}\n",
        "list all their factors in one",
        (r"\| 1 Mixture", "|"),
    ),
    ("g.pyfg", PYFG.replace("1 X1\n", "1 X2\n"), "add one or fix the name", ("X2", "X1")),
    ("g.pyfg", PYFG.replace("EDGE", "EGDE"), "the nearest is EDGE_SE2,", ("EGDE", "EDGE")),
    ("g.pyfg", "two poses\n" + PYFG, "a comment starts with '#'", ("^", "# ")),
    ("g.pyfg", PYFG + "VERTEX_XYZ L0 1 2 3\n", "give a planar one", ("VERTEX_XYZ.*", "")),
]


@pytest.mark.parametrize(("name", "text", "hint", "edit"), GRAPHS, ids=[g[2] for g in GRAPHS])
def test_the_edit_that_a_hint_asks_for_reads_the_graph(tmp_path, name, text, hint, edit):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=hint):
        read_graph(tmp_path / name)
    (tmp_path / name).write_text(re.sub(*edit, text))
    assert read_graph(tmp_path / name).poses == (X0, X1)


# The first options, the hint, and the options that it asks for.
COMMANDS = [
    ("g.txt", "one whose name ends in .pyfg", "g.pyfg"),
    ("absent.fg", "check the path", "g.fg"),
    ("g.fg --until X7", "give one from X0 to X1", "g.fg --until X1"),
    ("g.fg --until X0", "give a later pose", "g.fg --until X1"),
    ("g.fg --out g.txt", "give a folder that you can write to", "g.fg --out out"),
    ("g.fg --truth trajectory.tum --out .", "give another --out", "g.fg --truth trajectory.tum"),
    ("g.fg --truth absent", "give --truth a CSV, TUM or graph file", "g.fg --truth true.tum"),
    ("g.fg --truth late.tum", "give both on the same clock", "g.fg --truth true.tum"),
]


@pytest.mark.parametrize(("first", "hint", "second"), COMMANDS, ids=[c[1] for c in COMMANDS])
def test_the_option_that_a_hint_asks_for_solves(tmp_path, monkeypatch, capsys, first, hint, second):
    monkeypatch.chdir(tmp_path)
    files = {"g.fg": FG, "g.txt": PYFG, "g.pyfg": PYFG}
    for name, start in {"true.tum": 0, "trajectory.tum": 0, "late.tum": 50}.items():
        files[name] = f"{start} 0 0 0 0 0 0 1\n{start + 1} 6 0 0 0 0 0 1\n"
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    main(["solve", "--out", "out", *first.split()])
    assert hint in capsys.readouterr().err
    assert main(["solve", "--out", "out", *second.split()]) == 0
    assert hint not in capsys.readouterr().err
    assert np.loadtxt("out/trajectory.tum")[-1, 1] == pytest.approx(6.0, abs=0.01)
