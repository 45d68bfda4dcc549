"""A flight through the command: its inputs, its results and its survey."""

import csv
import json

import numpy as np
import pytest
import yaml
from flying import MEASURED, flight
from mapping import laps
from numpy.testing import assert_allclose
from PIL import Image
from scipy.spatial.transform import Rotation

from nfisam_ros.cli import main
from nfisam_ros.core.results import Mode
from nfisam_ros.errors import InputError
from nfisam_ros.frontend.maps.saved import SavedBeacon, SavedMap
from nfisam_ros.frontend.readings import OdometryReading
from nfisam_ros.io.attitude import angles_of, quaternion_of
from nfisam_ros.io.bags.export import export_bag
from nfisam_ros.io.logs.opening import open_log
from nfisam_ros.io.maps.survey_file import survey_text
from nfisam_ros.settings import Settings

DRIVE = flight()
QUICK = [f"--set={name}={value}" for name, value in MEASURED.items()] + ["--samples=300"]


def write_csv(path, header, rows):
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([header.split(","), *rows])


def write_log(folder, drive, columns="qx,qy,qz,qw"):
    readings = list(drive.readings())
    poses = [r for r in readings if isinstance(r, OdometryReading)]
    turns = {
        "qx,qy,qz,qw": lambda r: quaternion_of(r.yaw, r.roll, r.pitch),
        "roll,pitch,yaw": lambda r: (r.roll, r.pitch, r.yaw),
        "yaw": lambda r: (r.yaw,),
    }
    folder.mkdir()
    rows = [(r.stamp, *r.place, *turns[columns](r)) for r in poses]
    write_csv(folder / "odometry.csv", f"time,x,y,z,{columns}", rows)
    ranges = [r[:3] for r in readings if not isinstance(r, OdometryReading)]
    write_csv(folder / "ranges.csv", "time,beacon,range", ranges)
    axes = "x,y,z" if drive.flight else "x,y"
    truth = [(r.stamp, *np.delete(drive.poses(r.stamp), 2)) for r in poses]
    write_csv(folder / "truth.csv", f"time,{axes}", truth)
    places = [(name, *drive.place(name)) for name in drive.beacons]
    write_csv(folder / "true_beacons.csv", f"beacon,{axes}", places)
    return folder


def replayed(log, out, *words):
    assert main(["replay", str(log), "--out", str(out), *QUICK, *map(str, words)]) == 0
    return json.loads((out / "report.json").read_text())


def odometry_of(source):
    readings = open_log(str(source), Settings(), pytest.fail)
    return np.array([(*r.pose(), r.roll, r.pitch) for r in readings if hasattr(r, "yaw")])


def surveyed(text):
    entries = yaml.safe_load(text)["/**"]["ros__parameters"]["surveyed_beacons"]
    return {name: np.array(rest, float) for name, *rest in map(str.split, entries)}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("flight")
    log = write_log(folder / "log", DRIVE)
    words = "--truth", log, "--report", "--save-map", folder / "map.json", "--set=survey_frame=a,b"
    replayed(log, folder / "out", *words)
    return folder


def test_the_angles_are_those_of_ros():
    for yaw, roll, pitch in np.random.default_rng(0).uniform(-1.5, 1.5, (50, 3)) * [2, 2, 1]:
        turn = Rotation.from_euler("xyz", [roll, pitch, yaw])
        assert_allclose(angles_of(*3 * turn.as_quat()), (yaw, roll, pitch), atol=1e-9)
        assert abs(turn.as_quat() @ quaternion_of(yaw, roll, pitch)) == pytest.approx(1)


@pytest.mark.parametrize("columns", ["qx,qy,qz,qw", "roll,pitch,yaw", "yaw"])
def test_a_log_and_its_bag_keep_z_and_the_attitude(tmp_path, columns):
    drive = flight(5)
    log = write_log(tmp_path / "log", drive, columns)
    wanted = np.array([(*r.pose(), r.roll, r.pitch) for r in drive.readings() if hasattr(r, "yaw")])
    wanted[:, 4:] *= columns != "yaw"
    export_bag(open_log(str(log), Settings(), pytest.fail), tmp_path / "bag")
    for source in (log, tmp_path / "bag"):
        assert_allclose(odometry_of(source), wanted, atol=1e-9)


def test_the_results_have_z(folder):
    out = folder / "out"
    samples = np.load(out / "samples.npz")
    assert {name[0]: samples[name].shape[1] for name in samples} == {"X": 4, "L": 3}
    for name in ("trajectory.tum", "online.tum"):
        rows = np.loadtxt(out / name)
        vertical = np.array([DRIVE.flight.at(stamp - 1000) for stamp in rows[:, 0]])
        assert_allclose(rows[:, 3], vertical[:, 0], atol=0.3)
        assert_allclose([angles_of(*row)[1:] for row in rows[:, 4:]], vertical[:, 1:], atol=1e-4)
    with (out / "beacons.csv").open() as file:
        beacons = list(csv.DictReader(file))
    assert list(beacons[0])[-3:] == ["modes", "z", "sigma_z"]
    for row in beacons:
        assert abs(float(row["z"]) - DRIVE.place(row["beacon"])[2]) < 4 * float(row["sigma_z"]) < 1
    with Image.open(out / "posterior.png") as picture:
        assert picture.height > picture.width
    assert '"side"' in (out / "report.html").read_text()


def test_the_truth_scores_in_space_if_it_has_z(folder, tmp_path):
    report = json.loads((folder / "out/report.json").read_text())
    assert report["trajectory_error"] < 0.08
    assert max(beacon["error"] for beacon in report["beacons"].values()) < 0.3
    rows = np.loadtxt(folder / "log/truth.csv", delimiter=",", skiprows=1)
    write_csv(tmp_path / "bent.csv", "time,x,y,z", rows * [1, 1, 1, 2])
    bent = replayed(folder / "log", tmp_path, "--truth", tmp_path / "bent.csv")
    assert bent["trajectory_error"] > 0.5


def test_the_survey_is_in_the_named_frame_and_serves_as_a_parameter_file(folder, tmp_path, capsys):
    text = (folder / "out/survey.yaml").read_text()
    capsys.readouterr()
    assert main(["survey", str(folder / "map.json"), "--frame", "a", "b"]) == 0
    assert capsys.readouterr().out == text
    found, origin = surveyed(text), DRIVE.place("a")
    x, y, _ = DRIVE.place("b") - origin
    into_frame = Rotation.from_euler("z", -np.arctan2(y, x))
    assert not found["a"][:3].any() and found["b"][1] == 0 < found["b"][0]
    for name, numbers in found.items():
        assert_allclose(numbers[:3], into_frame.apply(DRIVE.place(name) - origin), atol=0.3)
    assert (
        replayed(folder / "log", tmp_path, "--params", folder / "out/survey.yaml")["warnings"] == []
    )
    start = np.loadtxt(tmp_path / "trajectory.tum")[0, 1:4]
    assert_allclose(start, into_frame.apply(-origin), atol=0.3)


@pytest.mark.parametrize(("frame", "cause"), [("a e", "not resolved"), ("a a", "too close")])
def test_a_frame_that_cannot_be_used_is_named(folder, capsys, frame, cause):
    assert main(["survey", str(folder / "map.json"), "--frame", *frame.split()]) == 1
    assert cause in capsys.readouterr().err


def test_the_doubt_in_the_first_heading_is_no_part_of_any_sigma(tmp_path):
    drive = laps(50)
    log = write_log(tmp_path / "log", drive, "yaw")
    rows = [r[:3] for r in drive.readings() if not hasattr(r, "yaw") and r.stamp > 1012]
    write_csv(log / "ranges.csv", "time,beacon,range", rows)
    report = replayed(log, tmp_path, "--truth", log, "--set=odometry_heading_sigma=0.03")
    for beacon in report["beacons"].values():
        assert beacon["error"] < 4 * beacon["relative_sigma"]
    far = report["beacons"]["c"]
    assert far["relative_sigma"] == pytest.approx(
        np.hypot(far["sigma_x"], far["sigma_y"]), rel=0.15
    )
    assert far["sigma"] < 0.2
    for name, (*place, tolerance) in surveyed((tmp_path / "survey.yaml").read_text()).items():
        assert len(place) == 2 and tolerance == pytest.approx(
            report["beacons"][name]["sigma"], abs=0.002
        )


ROWS = {
    "empty for the robot": ("1,a,5,\n2,b,7,a\n", {}),
    "the robot's radio is named": ("1,a,5,tag\n2,b,7,a\n", {"radios": ("tag",)}),
    "a beacon asks the robot": ("1,tag,5,a\n2,b,7,a\n", {"radios": ("tag",)}),
    "the robot is no beacon": ("1,a,5,tag\n2,b,7,a\n", {}),
}


def ranges_with_from(folder, rows, **settings):
    (folder / "odometry.csv").write_text("time,x,y,yaw\n0,0,0,0\n3,1,0,0\n")
    (folder / "ranges.csv").write_text("time,beacon,range,from\n" + rows)
    return [r for r in open_log(str(folder), Settings(**settings), print) if hasattr(r, "metres")]


@pytest.mark.parametrize("case", ROWS)
def test_the_from_column_tells_the_robots_ranges_from_the_others(tmp_path, case):
    rows, settings = ROWS[case]
    readings = ranges_with_from(tmp_path, rows, **settings)
    assert [(r.source, r.beacon, r.metres) for r in readings] == [("", "a", 5), ("a", "b", 7)]
    export_bag(open_log(str(tmp_path), Settings(**settings), print), tmp_path / "bag")
    again = [r for r in open_log(str(tmp_path / "bag"), Settings(), print) if hasattr(r, "metres")]
    assert [(r.source, r.beacon, r.metres) for r in again] == [("", "a", 5), ("a", "b", 7)]


def test_one_empty_cell_does_not_make_the_robot_a_beacon(tmp_path):
    rows = "".join(f"{1 + i / 100},a,{5 + i / 20},tag\n" for i in range(99)) + "2,a,9,\n"
    assert not any(reading.source for reading in ranges_with_from(tmp_path, rows))


@pytest.mark.parametrize(
    ("columns", "cells"), [("qx,qy,qz,qw", ",,,"), ("qx,qy,qz,qw", "0,0,0,0"), ("pitch", "4")]
)
def test_columns_that_a_planar_log_leaves_unused_are_ignored(tmp_path, columns, cells):
    ranges_with_from(tmp_path, "1,a,5,\n")
    rows = "".join(f"{t},{t},0,0.25,{cells}\n" for t in range(3))
    (tmp_path / "odometry.csv").write_text(f"time,x,y,yaw,{columns}\n{rows}")
    assert odometry_of(tmp_path)[-1].tolist() == [2, 0, 0.25, 0, 0, 0]


def test_the_survey_lists_beacons_that_are_above_or_below_beside_resolved_ones():
    def beacon(x, y, z, level=None):
        return SavedBeacon(
            level is None, (Mode(1.0, np.array([x, y, z]), 1e-4 * np.eye(3)),), 0.01, level=level
        )

    saved = SavedMap({"a": beacon(1, 1, 2), "b": beacon(1, 6, 3, 0.0)}, {}, 0.0)
    found = surveyed(survey_text(saved, ("a", "b")))
    assert found["a"][:-1].tolist() == [0, 0, 0] and found["b"][:-1].tolist() == [5, 0]


def test_two_robots_in_the_from_column_need_an_option(tmp_path):
    rows = "1,a,5,r1\n2,a,7,r2\n"
    with pytest.raises(InputError, match="add --radio ID"):
        ranges_with_from(tmp_path, rows)
    assert [r.source for r in ranges_with_from(tmp_path, rows, radios=("r2",))] == ["r1", ""]
