"""Every flag of the released command, its result files, and the maps that releases saved."""

import csv
import json
import shlex
from typing import get_origin

import numpy as np
import pytest
import yaml
from release_tools import (
    BEACONS,
    HEIGHTS,
    PARAMETERS,
    RESOLVED,
    SAVED_MAP,
    SAVED_MAPS,
    STAMPS,
    write_log,
)

from nfisam_ros import __version__
from nfisam_ros.cli import main

NOISE = "covariance 1e-4 0 0 0 1e-4 0 0 0 1e-6"
RANGE = "SE2R2RangeGaussianLikelihoodFactor"
GRAPH = f"""\
Variable Pose SE2 X0 0 0 0
Variable Pose SE2 X1 6 0 0
Variable Pose SE2 X2 6 8 0
Variable Landmark R2 L1 3 4
Variable Landmark R2 L2 6 -2
Factor UnarySE2ApproximateGaussianPriorFactor X0 0 0 0 {NOISE}
Factor UnaryR2GaussianPriorFactor L2 6 -2 covariance 0.01 0 0 0.01
Factor SE2RelativeGaussianLikelihoodFactor X0 X1 6 0 0 {NOISE}
Factor SE2RelativeGaussianLikelihoodFactor X1 X2 0 8 0 {NOISE}
Factor {RANGE} X0 L1 5 0.1
Factor {RANGE} X1 L1 5 0.1
Factor {RANGE} X2 L1 5 0.1
Factor AmbiguousDataAssociationFactor Observer X2 Observed L1 L2 Weights 0.5 0.5 Binary {RANGE} \
Observation 10 Sigma 0.1
"""
FILES = {"samples.npz", "trajectory.tum", "beacons.csv", "posterior.png", "report.json"}
COUNTS = {"received": int, "used": int, "waiting": int, "dropped": dict}
BEACON = {
    **dict.fromkeys(["x", "y", "sigma_x", "sigma_y", "covariance_xy", "error"], float),
    "resolved": bool,
    "advice": str,
    "modes": [{"weight": float, "mean": [float], "covariance": [[float]]}],
}
REPORT = {
    **dict.fromkeys(["format_version", "keyframes"], int),
    **dict.fromkeys(["nfisam_version", "command", "source"], str),
    **dict.fromkeys(["trajectory_error", "start", "end", "run_seconds", "update_seconds"], float),
    **dict.fromkeys(["warnings", "associations"], list),
    **dict.fromkeys(["calibration", "settings"], dict),
    "counts": {"odometry": COUNTS, "ranges": COUNTS},
    "updates": [{"time": float, "seconds": float, "flow_cliques": int, "affine_cliques": int}],
}
CALIBRATION = {
    name: {"value": float, "sigma": float}
    for name in ("range_scale", "range_offset", "heading_drift")
}


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    (tmp_path / "graph.fg").write_text(GRAPH)
    monkeypatch.chdir(tmp_path)


def run(line):
    """The report of a command that writes into `out`."""
    assert main(shlex.split(f"{line} --out out")) == 0
    with open("out/report.json") as file:
        return json.load(file)


def assert_holds(value, layout, where="report"):
    """It has all of the layout's keys, with their types. It may have more."""
    if isinstance(layout, dict):
        for key, inner in layout.items():
            assert key in value, f"{where} lacks {key}"
            assert_holds(value[key], inner, f"{where}.{key}")
    elif isinstance(layout, list):
        assert isinstance(value, list) and value, where
        for item in value:
            assert_holds(item, layout[0], where)
    else:
        assert type(value) is (get_origin(layout) or layout), where


def test_solve_and_its_files(tmp_path):
    report = run("solve graph.fg --truth graph.fg --report --mode auto --seed 2 --samples 50")
    association = {"pose": str, "metres": float, "probabilities": {"L1": float, "L2": float}}
    assert_holds(report, {**REPORT, "beacons": {"L1": BEACON}, "associations": [association]})
    assert report["format_version"] == 1 and report["trajectory_error"] < 0.05
    assert {"mode": "auto", "seed": 2, "samples": 50}.items() <= report["settings"].items()
    assert [update["time"] for update in report["updates"]] == [0, 1, 2]
    assert "L1" in report["updates"][2]["resolved"]
    assert {path.name for path in (tmp_path / "out").iterdir()} >= {*FILES, "report.html"}
    assert np.load("out/samples.npz")["X2"].shape == (50, 3)
    assert np.loadtxt("out/trajectory.tum")[2] == pytest.approx([2, 6, 8, 0, 0, 0, 0, 1], abs=0.05)
    with open("out/beacons.csv") as file:
        header, first, _ = csv.reader(file)
    assert ",".join(header).startswith("beacon,x,y,resolved,sigma_x,sigma_y,covariance_xy,modes")
    assert (first[0], first[3], first[7]) == ("L1", "true", "1")
    assert np.array(first[1:3], float) == pytest.approx((3, 4), abs=0.1)


def test_solve_a_part_as_the_paper_does():
    report = run("solve graph.fg --until X0 --mode paper --no-refine")
    assert {"mode": "paper", "refine": False}.items() <= report["settings"].items()
    assert report["keyframes"] == 1 and not report["beacons"]["L1"]["resolved"]


def test_replay_goes_on_from_the_releases_map(tmp_path):
    true = write_log(tmp_path / "log", BEACONS)
    saved = shlex.quote(str(SAVED_MAP))
    report = run(f"replay log --load-map {saved} --truth log/truth.csv --report --seed 1")
    beacons, settings = dict.fromkeys(BEACONS, BEACON), {}
    for kind, names in PARAMETERS.items():
        settings |= dict.fromkeys(names.split(), kind)
    more = {"online_error": float, "calibration": CALIBRATION, "settings": settings}
    assert_holds(report, {**REPORT, **more, "beacons": beacons})
    for name, place in BEACONS.items():
        beacon = report["beacons"][name]
        assert beacon["resolved"] and (beacon["x"], beacon["y"]) == pytest.approx(place, abs=0.7)
    for name in "trajectory.tum", "online.tum":
        assert np.loadtxt(f"out/{name}")[-1, :3] == pytest.approx([STAMPS[-1], *true[-1]], abs=0.3)
    assert {"X0", "La", "Lfar"} <= set(np.load("out/samples.npz"))
    assert {path.name for path in (tmp_path / "out").iterdir()} >= {*FILES, "report.html"}


@pytest.mark.parametrize("version", [2, 3])
def test_a_later_map_places_the_robot_and_is_saved_again_whole(tmp_path, version):
    true = write_log(tmp_path / "log", RESOLVED, HEIGHTS if version == 3 else None)
    saved = shlex.quote(str(SAVED_MAPS[version]))
    report = run(f"replay log --load-map {saved} --save-map map.json --samples 20 --mode auto")
    assert np.loadtxt("out/trajectory.tum")[-1, 1:3] == pytest.approx(true[-1], abs=0.3)
    beacon = {"relative_sigma": float, "relative_sigma_x": float, "calibration": dict}
    assert_holds(report, {"noise": dict, "mixtures": list, "beacons": {"a": beacon}})
    old, new = (json.loads(p.read_text()) for p in (SAVED_MAPS[version], tmp_path / "map.json"))
    assert old["version"] == version and old["calibration"].keys() == new["calibration"].keys()
    assert old["beacons"].keys() == new["beacons"].keys() and old.get("floor") == new.get("floor")
    for name, was in old["beacons"].items():
        now = new["beacons"][name]
        assert was.keys() <= now.keys() and was["resolved"] == now["resolved"]
        if was["resolved"]:
            assert now["modes"][0]["mean"] == pytest.approx(was["modes"][0]["mean"], abs=0.2)


@pytest.mark.parametrize("version", SAVED_MAPS)
def test_the_survey_of_each_version(capsys, version):
    assert main(["survey", str(SAVED_MAPS[version]), "--frame", "c", "a"]) == 0
    entries = yaml.safe_load(capsys.readouterr().out)["/**"]["ros__parameters"]["surveyed_beacons"]
    places = {name: list(map(float, rest)) for name, *rest in map(str.split, entries)}
    assert places.keys() == RESOLVED.keys() and len(places["a"]) == 3 + (version == 3)
    assert places["a"][:2] == pytest.approx([np.hypot(5, 9), 0], abs=0.2)


def test_a_bag_is_replayed_and_an_unheard_beacon_keeps_its_mirrors(tmp_path):
    true = write_log(tmp_path / "log", RESOLVED)
    (tmp_path / "params.yaml").write_text("/**:\n  ros__parameters:\n    range_sigma: 0.05\n")
    assert main(["export", "log", "--out", "bag"]) == 0
    report = run(
        f"replay bag --load-map {shlex.quote(str(SAVED_MAP))} --save-map map.json --samples 20 "
        "--no-refine --params params.yaml --set window=0 --odom-topic /odom --range-topic /ranges"
    )
    given = {"samples": 20, "refine": False, "range_sigma": 0.05, "window": 0}
    given |= {"odom_topic": "/odom", "range_topics": ["/ranges"]}
    assert given.items() <= report["settings"].items()
    assert np.loadtxt("out/trajectory.tum")[-1, 1:3] == pytest.approx(true[-1], abs=0.3)
    old, new = (json.loads(path.read_text()) for path in (SAVED_MAP, tmp_path / "map.json"))
    assert new["format"] == old["format"] and set(new["beacons"]) == set(BEACONS)
    assert [new["beacons"][name]["resolved"] for name in BEACONS] == [True, True, True, False]
    across = [mode["mean"][0] for mode in new["beacons"]["far"]["modes"]]
    assert min(across) < -5 and max(across) > -4  # The straight ran along x = -4.5.


@pytest.mark.parametrize(
    ("storage", "start"), [("sqlite3", b"SQLite"), ("mcap", b"\x89MCAP"), ("ros1", b"#ROSBAG")]
)
def test_export(tmp_path, storage, start):
    write_log(tmp_path / "log", RESOLVED)
    (tmp_path / "params.yaml").write_text("range_unit: m\n")
    flags = "--params params.yaml --set seed=1 --odom-topic a --range-topic b --radio c"
    assert main(f"export log --out out/bag --storage {storage} --preset gtec {flags}".split()) == 0
    files = [path for path in (tmp_path / "out").rglob("bag*") if path.is_file()]
    assert [path.read_bytes()[: len(start)] for path in files] == [start]


def test_the_radio_and_the_presets(tmp_path, capsys):
    presets = "gtec marvelmind linktrack_nodeframe2 linktrack_nodeframe3 linktrack_tagframe0 mrpt"
    for preset in presets.split():
        assert main(f"replay absent --out out --preset {preset} --radio 1 --radio 2".split()) == 1
        assert "absent" in capsys.readouterr().err  # The options passed, and so the log was sought.


def test_the_version_and_bad_usage(capsys):
    for words, code in (["--version"], 0), (["solve", "graph.fg", "--nonesuch"], 2):
        with pytest.raises(SystemExit) as stop:
            main(words)
        assert stop.value.code == code
    assert capsys.readouterr().out == f"nfisam {__version__}\n"
