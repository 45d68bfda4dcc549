"""The `nfisam` command, end to end on a small graph and a small log."""

import csv
import json
import os
import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from nfisam_ros import __version__
from nfisam_ros.cli import main
from nfisam_ros.core import geometry as se2
from nfisam_ros.frontend.robot.mapper import Mapper
from nfisam_ros.io.logs.opening import open_log
from nfisam_ros.runs import commands, outputs
from nfisam_ros.runs.console import Console
from nfisam_ros.runs.replay import WINDOW, replay
from nfisam_ros.settings import Settings

ROOT = Path(__file__).parents[2]
MANUAL = (ROOT / "docs" / "cli.md").read_text(encoding="utf-8")
BEACONS = {"<b>": (6.0, 1.0), "=1+1": (-5.0, 7.0), "7": (1.0, -6.0)}
SEEDED_FILES = ("samples.npz", "trajectory.tum", "beacons.csv")


def write_csv(path, header, rows):
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([header.split(","), *rows])


def write_log(folder, steps=300):
    """A drive round a circle, with odometry that drifts and with one range that is zero."""
    rng = np.random.default_rng(1)
    stamps, twist = 1000 + 0.1 * np.arange(steps), np.array([0.08, 0.0, 0.025])
    true, odometry = [np.zeros(3)], [np.array([50.0, -20.0, 1.0])]
    for _ in stamps[1:]:
        true.append(se2.compose(true[-1], se2.exp(twist)))
        odometry.append(se2.compose(odometry[-1], se2.exp(twist + rng.normal(0, 0.003, 3))))
    ranges = [(stamps[0], "7", 0.0)]
    for step, stamp in enumerate(stamps):
        name, place = list(BEACONS.items())[step % len(BEACONS)]
        ranges.append((stamp, name, np.linalg.norm(true[step][:2] - place) + rng.normal(0, 0.05)))
    folder.mkdir()
    write_csv(folder / "odometry.csv", "time,x,y,yaw", np.c_[stamps, odometry])
    write_csv(folder / "ranges.csv", "time,beacon,range", ranges)
    write_csv(folder / "truth.csv", "time,x,y", np.c_[stamps, true][:, :3])


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """The manual's inputs, and the results of each of its commands."""
    folder = tmp_path_factory.mktemp("cli")
    (folder / "graph.fg").write_text(re.search("```text\n(.*?)```", MANUAL, re.S)[1])
    write_log(folder / "my_log")
    lines = "".join(re.findall("```sh\n(.*?)```", MANUAL, re.S)).splitlines()
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        for line in lines:
            assert main(shlex.split(line)[1:]) == 0, line
    return folder


@pytest.fixture
def nfisam(home, monkeypatch, capsys):
    def run(line):
        capsys.readouterr()
        try:
            code = main(shlex.split(line))
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    monkeypatch.chdir(home)
    return run


def report(folder):
    return json.loads((folder / "report.json").read_text(), parse_constant=pytest.fail)


def test_solve_gives_mirror_modes_and_then_a_point(home):
    mirror = np.load(home / "out/mirror/samples.npz")
    shapes = {"X0": (1000, 3), "X1": (1000, 3), "L1": (1000, 2)}
    assert {name: rows.shape for name, rows in mirror.items()} == shapes
    assert 0.4 < (mirror["L1"][:, 1] > 0).mean() < 0.6
    for name, resolved in ("mirror", "false"), ("graph", "true"):
        with (home / "out" / name / "beacons.csv").open() as file:
            (row,) = csv.DictReader(file)
        assert (row["beacon"], row["resolved"]) == ("L1", resolved)
        assert (float(row["x"]), abs(float(row["y"]))) == pytest.approx((3, 4), abs=0.1)
    trajectory = np.loadtxt(home / "out/graph/trajectory.tum")
    np.testing.assert_allclose(trajectory[:, :3], [[0, 0, 0], [1, 6, 0], [2, 6, 8]], atol=0.05)
    updates = report(home / "out/graph")["updates"]
    assert [update["time"] for update in updates] == [0, 1, 2]
    assert updates[1]["flow_cliques"] > 0 and updates[1]["seconds"] > 0


def test_replay_maps_scores_and_counts(home):
    result = report(home / "out/log")
    assert result["trajectory_error"] < 0.1 and result["online_error"] < 0.3
    beacons = [result["beacons"][name] for name in BEACONS]
    found, true = np.array([(b["x"], b["y"]) for b in beacons]), np.array([*BEACONS.values()])
    assert all(beacon["resolved"] for beacon in beacons)
    np.testing.assert_allclose(se2.transform(se2.align(found, true), found), true, atol=0.3)
    ranges = result["counts"]["ranges"]
    assert ranges["received"] == 301 == ranges["used"] + sum(ranges["dropped"].values())
    assert ranges["dropped"] and ranges["used"] > 280
    assert abs(result["calibration"]["range_scale"]["value"] - 1) < 0.03
    names = np.load(home / "out/log/samples.npz").files
    assert {f"L{name}" for name in BEACONS} | {f"X{n}" for n in range(result["keyframes"])} == {
        *names
    }


@pytest.mark.parametrize("name", ["trajectory", "online"])
def test_the_reported_errors_are_evos(home, name):
    from evo.core import metrics, sync
    from evo.core.trajectory import PoseTrajectory3D
    from evo.main_ape import ape
    from evo.tools.file_interface import read_tum_trajectory_file

    rows = np.loadtxt(home / "my_log/truth.csv", delimiter=",", skiprows=1)
    level = np.tile([1.0, 0, 0, 0], (len(rows), 1))
    true = PoseTrajectory3D(np.c_[rows[:, 1:], 0 * rows[:, 0]], level, rows[:, 0])
    pair = sync.associate_trajectories(true, read_tum_trajectory_file(home / f"out/log/{name}.tum"))
    expected = ape(*pair, metrics.PoseRelation.translation_part, align=True).stats["rmse"]
    assert report(home / "out/log")[f"{name}_error"] == pytest.approx(expected, abs=1e-5)


def test_online_poses_use_nothing_from_their_future(nfisam, home):
    write_log(home / "short_log", steps=300)
    for name in "odometry.csv", "ranges.csv":
        path = home / "short_log" / name
        path.write_text("".join(path.read_text().splitlines(keepends=True)[:121]))
    assert nfisam("replay short_log --out out/short")[0] == 0
    short, whole = (np.loadtxt(home / f"out/{name}/online.tum") for name in ("short", "log"))
    assert len(short) > 100
    np.testing.assert_array_equal(short[:-2], whole[: len(short) - 2])


def test_a_log_that_loops_leaves_only_its_last_pass(home):
    settings = Settings(refine=False)
    readings = list(open_log(str(home / "my_log"), settings, print))[:200]
    outcome = replay(readings * 2, Mapper(settings), 10, Console(), history=True)
    stamps = outcome.final.trajectory.stamps
    assert (
        np.all(np.diff(outcome.online[""].poses[:, 0]) > 0)
        and outcome.online[""].poses[-1, 0] == stamps[-1]
    )
    assert len(outcome.online[""].poses) > 70
    frames = [frame.stamp for frame in outcome.history.frames]
    for times in frames, [update["time"] for update in outcome.updates]:
        assert times == sorted(times) and times[-1] == stamps[-1]


def test_the_summary_says_what_would_resolve_a_beacon(nfisam, home):
    _, out, _ = nfisam("solve graph.fg --out out/advised --until X1")
    advice = report(home / "out/advised")["beacons"]["L1"]["advice"]
    assert "turn" in advice and advice in out


def test_a_log_with_no_usable_range_says_so(nfisam, home):
    write_log(home / "mute_log", steps=30)
    write_csv(home / "mute_log/ranges.csv", "time,beacon,range", [(1001, "a", -1)])
    good = (home / "out/map.json").read_bytes()
    code, out, err = nfisam("replay mute_log --out out/mute --save-map out/map.json")
    assert (home / "out/map.json").read_bytes() == good and "was not written" in err
    assert code == 0 and "0 of 1 used" in out and "no range could be used" in err
    assert "no range could be used" in report(home / "out/mute")["warnings"][-1]


def test_a_pose_that_is_never_found_is_warned_of(nfisam, home):
    write_log(home / "lost_log", steps=4)
    code, _, err = nfisam("replay lost_log --out out/lost --load-map out/map.json --samples 10")
    assert code == 0 and "still ambiguous" in err
    assert not [line for line in report(home / "out/again")["warnings"] if "ambiguous" in line]


def test_a_saved_map_localises_the_exported_bag(home):
    first, again = (np.loadtxt(home / f"out/{name}/trajectory.tum") for name in ("log", "again"))
    np.testing.assert_allclose(again[-1, :3], first[-1, :3], atol=0.15, rtol=0)


@pytest.mark.parametrize(("line", "out"), [("solve graph.fg", "graph"), ("replay my_log", "log")])
def test_the_seed_alone_decides_the_result(nfisam, home, line, out):
    """The manual's runs had --report, and one of them --truth."""
    assert nfisam(f"{line} --out out/same_{out}")[0] == 0
    assert nfisam(f"{line} --out out/other_{out} --seed 1")[0] == 0
    first, same, other = (
        [(home / "out" / folder / name).read_bytes() for name in SEEDED_FILES]
        for folder in (out, f"same_{out}", f"other_{out}")
    )
    assert first == same and first[0] != other[0]


def test_a_report_changes_no_result_on_real_data():
    """Real ranges have robust weights, which show it if a frame nudges the estimate."""
    settings = Settings(refine=False)
    readings = list(open_log("plaza2", settings, print))[:850]
    plain, framed = (
        replay(readings, Mapper(settings), 10, Console(), history=kept) for kept in (False, True)
    )
    np.testing.assert_array_equal(plain.online[""].poses, framed.online[""].poses)
    np.testing.assert_array_equal(plain.final.samples["L0"], framed.final.samples["L0"])


def test_options_override_assignments_and_those_the_file(nfisam, home):
    write_log(home / "tiny_log", steps=2)
    (home / "params.yaml").write_text("seed: 1\nsamples: 20\nflow_period: 3\n")
    line = "replay tiny_log --out out/tiny --params params.yaml --set seed=2 --set samples=30"
    assert nfisam(f"{line} --seed 3 --no-refine --radio a --radio b --report")[0] == 0
    expected = {"seed": 3, "samples": 30, "flow_period": 3, "refine": False, "radios": ["a", "b"]}
    settings = report(home / "out/tiny")["settings"]
    assert {name: settings[name] for name in expected} == expected and settings["window"] == WINDOW


@pytest.mark.parametrize(
    ("line", "code", "words"),
    [
        ("solve absent.fg --out out/bad", 1, "absent.fg"),
        ("solve my_log/truth.csv --out out/bad", 1, "truth.csv:1"),
        ("solve graph.fg --out out/bad --until X9", 1, "X9"),
        ("solve graph.fg --out out/bad --samples many", 1, "samples"),
        ("solve graph.fg --out out/bad --seed -1", 1, "seed"),
        ("solve graph.fg --out out/bad --truth absent.csv", 1, "absent.csv"),
        ("solve graph.fg --out graph.fg", 1, "it is a file"),
        ("solve graph.fg --out graph.fg/below", 1, "cannot write"),
        ("solve graph.fg --out out/graph --truth out/graph/trajectory.tum", 1, "overwrite"),
        ("solve graph.fg --out ''", 2, "empty"),
        ("solve graph.fg", 2, "--out"),
        ("replay absent --out out/bad", 1, "absent"),
        ("replay 'two\nlines' --out out/bad", 1, "lines"),
        ("replay my_log --out out/bad --set range_sigm=1", 1, "range_sigma"),
        ("replay my_log --out out/bad --params absent.yaml", 1, "absent.yaml"),
        ("replay my_log --out out/bad --load-map graph.fg", 1, "graph.fg"),
        ("replay my_log --out out/bad --save-map my_log", 1, "not a file"),
        ("replay my_log --out out/bad --save-map graph.fg", 1, "left untouched"),
        ("replay my_log --out out/bad --save-map graph.fg/map.json", 1, "cannot write"),
        ("replay my_log --out out/bad --preset nonesuch", 1, "nonesuch"),
        ("export my_log --out out/my_bag", 1, "out/my_bag"),
        ("", 2, "command"),
    ],
)
def test_bad_input_gets_one_line_before_the_run(nfisam, monkeypatch, line, code, words):
    monkeypatch.setattr(commands, "warm_up", lambda: pytest.fail("the run began"))
    got, out, err = nfisam(line)
    assert (got, out, len(err.splitlines())) == (code, "", 1) and words in err


def test_an_unusable_truth_costs_no_result(nfisam, home):
    code, _, err = nfisam("solve graph.fg --out out/unscored --truth my_log/truth.csv")
    assert code == 1 and "same clock" in err.splitlines()[-1]
    assert set(outputs.FILES) <= {path.name for path in (home / "out/unscored").iterdir()}
    assert "trajectory_error" not in report(home / "out/unscored")


def test_the_manual_lists_every_option_and_key(nfisam, home):
    helps = "".join(
        nfisam(f"{command} --help")[1] for command in ("", *commands.COMMANDS, "map move")
    )
    listed = set(re.findall(r"^\| `(--[a-z-]+)`", MANUAL, re.M))
    assert listed == set(re.findall(r"^  (--[a-z-]+)", helps, re.M))
    keys = re.findall(r"^\| (`.*?`) \|", MANUAL.split("### report.json")[1], re.M)
    assert set(re.findall(r"\w+", " ".join(keys))) == set(report(home / "out/log"))
    assert f"keeps {WINDOW} keyframes" in MANUAL
    assert nfisam("--version")[:2] == (0, f"nfisam {__version__}\n")


def test_ctrl_c_during_a_run_leaves_no_traceback_and_no_files(tmp_path):
    write_log(tmp_path / "log", steps=3000)
    command = [
        sys.executable,
        "-m",
        "nfisam_ros",
        "replay",
        tmp_path / "log",
        "--out",
        tmp_path / "out",
    ]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        cwd=ROOT,
        # A shell that runs the tests in the background has told them to ignore the signal.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        next(line for line in process.stderr if "into the log" in line)
        process.send_signal(signal.SIGINT)
        rest = process.stderr.read()
    assert process.returncode == 130
    assert rest.endswith("nfisam: interrupted\n") and "Traceback" not in rest
    assert os.listdir(tmp_path / "out") == []


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_is_tidy(terminal, monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    console = Console()
    console.progress("a long line of progress")
    console.progress("short")
    console.warn("beacon \x1b[31m")
    err = capsys.readouterr().err
    screen = []
    for line in err.split("\n")[:-1]:
        shown = ""
        for stroke in line.split("\r"):
            shown = stroke + shown[len(stroke) :]
        screen.append(shown.rstrip())
    progress = [] if terminal else ["a long line of progress", "short"]
    assert screen == [*progress, r"warning: beacon \x1b[31m"] and ("\r" in err) == terminal
