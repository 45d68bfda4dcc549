"""`nfisam solve` on graphs with several robots, mixtures and no priors."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from browser import browse

from nfisam_ros.cli import main
from nfisam_ros.core import geometry as se2
from nfisam_ros.frontend.snapshot import Trajectory
from nfisam_ros.io.logs.truth import Truth
from nfisam_ros.io.results.files import robot_file
from nfisam_ros.runs import score

MANUAL = (Path(__file__).parents[2] / "docs" / "files.md").read_text()
MOTION, PRIOR = "SE2RelativeGaussianLikelihoodFactor", "UnarySE2ApproximateGaussianPriorFactor"
NOISE = "covariance 1e-4 0 0 0 1e-4 0 0 0 1e-6"
ODD = "../<b>$"
PATHS = {
    "A": np.array([[0, 0, 0], [4, 0, 1], [6, 4, 2], [3, 7, 3], [-1, 6, -2]], float),
    ODD: np.array([[10, -3, 2], [9, 2, 1], [12, 6, 0], [15, 3, -1], [18, 8, 1]], float),
}
BEACON = np.array([5.0, -4.0])


def team(priors):
    """A .pyfg file whose truth is in another frame. The second robot's clock is half a step on."""
    elsewhere, noise = np.array([30.0, -9.0, 2.0]), "1e-4 0 0 1e-4 0 1e-6"
    rows = [("VERTEX_XY L0", *se2.transform(elsewhere, BEACON))]
    for start, (robot, path) in zip((100, 100.5), PATHS.items(), strict=True):
        if robot in priors:
            rows.append((f"VERTEX_SE2:PRIOR 0 {robot}0", *path[0], noise))
        for n, pose in enumerate(path):
            rows.append((f"VERTEX_SE2 {start + n} {robot}{n}", *se2.compose(elsewhere, pose)))
            rows.append((f"EDGE_RANGE 0 {robot}{n} L0", np.hypot(*(pose[:2] - BEACON)), 0.0025))
            if n:
                motion = se2.between(path[n - 1], pose)
                rows.append((f"EDGE_SE2 0 {robot}{n - 1} {robot}{n}", *motion, noise))
    if len(priors) < 2:
        apart = np.hypot(*(PATHS["A"] - PATHS[ODD])[:, :2].T)
        rows += [(f"EDGE_RANGE 0 A{n} {ODD}{n}", metres, 0.0025) for n, metres in enumerate(apart)]
    return "\n".join(" ".join(map(str, row)) for row in rows)


def solve(folder, name, text, *flags, code=0):
    (folder / name).write_text(text)
    assert main(["solve", str(folder / name), "--out", str(folder / "out"), *flags]) == code
    return json.loads((folder / "out" / "report.json").read_text())


def positions(folder, robot):
    return np.loadtxt(folder / "out" / robot_file(robot), ndmin=2)[:, 1:3]


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("team")
    truth = str(folder / "team.pyfg")
    return folder, solve(folder, "team.pyfg", team(PATHS), "--truth", truth, "--report")


def test_each_robot_gets_a_trajectory_and_an_error(solved):
    folder, report = solved
    files = {"A": "trajectory_A.tum", ODD: "trajectory_..%2F%3Cb%3E%24.tum"}
    assert {robot: entry["file"] for robot, entry in report["robots"].items()} == files
    for robot, path in PATHS.items():
        np.testing.assert_allclose(positions(folder, robot), path[:, :2], atol=0.02)
        assert report["robots"][robot]["keyframes"] == 5
        assert report["robots"][robot]["trajectory_error"] < 0.02
    stamps = (100 + np.arange(10) / 2).tolist()
    assert np.loadtxt(folder / "out" / "trajectory.tum")[:, 0].tolist() == stamps
    assert [update["time"] for update in report["updates"]] == stamps
    assert report["trajectory_error"] < 0.02 and report["beacons"]["L0"]["error"] < 0.05


def test_the_page_shows_each_robot(solved, tmp_path):
    seen = browse(solved[0] / "out" / "report.html", tmp_path)
    assert seen["errors"] == [] and seen["b"] == [] and seen["#robots .name"] == [ODD, "A"]
    assert [frame["clock"] for frame in seen["frames"]] == ["0.0 s", "4.5 s"]


def test_until_and_a_truth_that_names_no_poses(tmp_path, capsys):
    (tmp_path / "truth.csv").write_text("time,x,y\n100,0,0\n101,4,0\n102,6,4\n")
    flags = "--until", "A2", "--truth", str(tmp_path / "truth.csv")
    report = solve(tmp_path, "team.pyfg", team(PATHS), *flags, code=1)
    assert "several robots are scored by their poses' names" in capsys.readouterr().err
    assert [len(positions(tmp_path, robot)) for robot in PATHS] == [3, 2]
    assert "trajectory_error" not in report


def test_a_lone_robot_gets_no_file_of_its_own_and_old_ones_are_pointed_out(tmp_path, capsys):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "trajectory_B.tum").touch()
    report = solve(tmp_path, "g.fg", f"Factor {PRIOR} X0 0 0 0 {NOISE}")
    assert report["robots"] == {} and not (tmp_path / "out" / "trajectory_X.tum").exists()
    assert "trajectory_B.tum is from an earlier run" in capsys.readouterr().err


def test_a_robots_file_name_is_its_own_and_stays_in_the_folder(tmp_path):
    names = ["", "a/b", "a%2Fb", "..", "a\\b", "锚" * 300, "锚" * 301, "/" * 300]
    for name in names:
        (tmp_path / robot_file(name)).touch()
    assert len(list(tmp_path.iterdir())) == len(names)


def test_robots_are_aligned_as_one():
    names = ("A0", "B0", "A1", "B1")
    true = np.array([[0.0, 0], [0, 4], [6, 0], [6, 4]])
    poses = np.column_stack([true * (1, 1.5), np.zeros(4)])  # Each is right, but 2 m too far apart.
    truth = Truth(np.zeros(5), np.vstack([true[::-1], [9, 9]]), {}, (*names[::-1], "C0"))
    paired = score.paired(names, np.array([0, 0, 1, 1]), poses, truth)
    assert score.trajectory_error(*paired) == pytest.approx(1)
    path, team = Trajectory(names, np.zeros(4), poses), {"A": [0, 2], "B": [1, 3]}
    errors = score.robot_errors(path, team, score.truth_in_map(*paired))
    assert errors == pytest.approx({"A": 1, "B": 1})


@pytest.mark.parametrize("priors", [["A"], []], ids=["one prior", "none"])
def test_ranges_place_a_robot_that_has_no_prior(tmp_path, priors):
    report = solve(tmp_path, "team.pyfg", team(priors), "--report")
    for robot, path in PATHS.items():
        np.testing.assert_allclose(positions(tmp_path, robot), path[:, :2], atol=0.2)
    assert report["counts"]["ranges"]["used"] == 15


def test_the_report_has_each_mixtures_weights(tmp_path):
    lines = [
        f"Mixture 3 {PRIOR} X0 0 0 0 {NOISE} | 1 {PRIOR} X0 0 9 0 {NOISE}",
        f"Mixture 1 {MOTION} X0 X1 1 0 0 {NOISE} | 1 {MOTION} X0 X1 4 0 0 {NOISE}",
        f"{MOTION} X1 X2 1 0 0 {NOISE}",
        f"{MOTION} X0 X2 5 0 0 {NOISE}",
    ]
    report = solve(tmp_path, "g.fg", "\n".join(f"Factor {line}" for line in lines), "--report")
    doors, slip = report["mixtures"]
    assert doors == {"variables": ["X0"], "weights": pytest.approx([0.75, 0.25], abs=0.07)}
    assert slip == {"variables": ["X0", "X1"], "weights": pytest.approx([0, 1], abs=1e-3)}
    assert report["counts"]["odometry"]["used"] == 3


def test_the_manuals_pyfg_file_solves(tmp_path):
    report = solve(tmp_path, "g.pyfg", re.search("```pyfg\n(.*?)```", MANUAL, re.S)[1])
    beacon = report["beacons"]["L0"]
    assert (beacon["x"], beacon["y"]) == pytest.approx((3, 4), abs=0.1)
    assert np.hypot(*np.load(tmp_path / "out/samples.npz")["B0"][:, :2].T) == pytest.approx(
        10, abs=0.6
    )
