"""The result files and the HTML report, from made-up outcomes with awkward names and numbers."""

import csv
import json
import re
import zipfile

import numpy as np
import pytest
from browser import browse
from matplotlib.image import imread

from nfisam_ros.core.results import Association, Beacon, Mode, Update
from nfisam_ros.frontend.snapshot import Counts, Estimate, Snapshot, Trajectory
from nfisam_ros.io.results import files
from nfisam_ros.runs import outputs
from nfisam_ros.runs.console import Console
from nfisam_ros.runs.outcome import Outcome, UpdateLog
from nfisam_ros.view import history as limits
from nfisam_ros.view.history import History

NAMES = ["<b>", "=1+1", "$x$", r"$\nope{$", "../a", "file", "__proto__", 'a,"b"\n', "锚", "-1"]
NAMES += ["</script><script>document.title='run'</script><!--", "$data", "a;=1+1"]
START = 1.7e9


def snapshot(keyframes, names=NAMES, resolved=True):
    rng = np.random.default_rng(keyframes)
    steps = np.arange(keyframes, dtype=float)
    poses = np.column_stack([np.sin(steps / 9), np.cos(steps / 9), -steps / 9]) * (4, 3, 1)
    trajectory = Trajectory(tuple(f"X{n}" for n in range(keyframes)), START + steps, poses)
    samples = {name: poses[-1] + rng.normal(0, 0.1, (600, 3)) for name in trajectory.names[-1:]}
    beacons = {}
    for index, name in enumerate(names):
        angles = index + rng.normal(0, 0.001 if resolved else 9, 600)
        cloud = samples[f"L{name}"] = (5 + index) * np.column_stack(
            [np.cos(angles), np.sin(angles)]
        )
        beacons[name] = Beacon(resolved, (Mode(1.0, cloud[0], np.eye(2)),))
    calibration = {"range_scale": Estimate(1.07, 0.01), "range_offset": Estimate(0.0, np.nan)}
    associations = (Association("X0", 3.0, dict.fromkeys(names, np.float32(0.5))),)
    ranges = Counts(10, 7, 0, {"<i>late": 3})
    return Snapshot(None, trajectory, beacons, samples, calibration, associations, Counts(), ranges)


def outcome(keyframes, names=NAMES):
    history, updates, final = History(), UpdateLog(), snapshot(keyframes, names)
    for count in range(1, keyframes + 1):
        history.add_frame(snapshot(count, names, resolved=count > 3))
        updates.add(START + count - 1, Update(0.01 * count, int(count < 4), 2))
        for name in names:
            history.add_residual(START + count - 1, name, np.sin(count))
    poses = final.trajectory.poses
    return Outcome(final, updates, 1.0, poses, history, np.c_[final.trajectory.stamps, poses])


def write(folder, made):
    console = Console()
    console.warn("<b>warned</b>")
    request = outputs.Request("replay", "<b>log", {"seed": 0}, folder)
    outputs.write_results(request, made, console)
    return folder


def strict_json(path):
    return json.loads(path.read_text(), parse_constant=pytest.fail)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write(tmp_path_factory.mktemp("results"), outcome(20))


def test_the_folder_holds_the_results_and_nothing_else(folder):
    assert {path.name for path in folder.iterdir()} == {*outputs.FILES, "online.tum", "report.html"}
    assert imread(folder / "posterior.png").std() > 0.05


def test_the_report_is_strict_json_with_exact_names(folder):
    report = strict_json(folder / "report.json")
    assert set(report["beacons"]) == set(report["associations"][0]["probabilities"]) == set(NAMES)
    assert report["calibration"]["range_offset"] == {"value": 0.0, "sigma": None}
    assert report["counts"]["ranges"]["dropped"] == {"<i>late": 3}
    first = {"time": START, "seconds": 0.01, "flow_cliques": 1, "affine_cliques": 2}
    assert report["updates"][0] == first and len(report["updates"]) == 20


def test_names_stay_text_in_the_spreadsheet(folder):
    with (folder / "beacons.csv").open(newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    assert header[:4] == ["beacon", "x", "y", "resolved"]
    assert {row[0] for row in rows} == set(NAMES) - {"=1+1"} | {"'=1+1"}
    with (folder / "beacons.csv").open(newline="", encoding="utf-8") as file:
        assert not any(cell[0] == "=" for row in csv.reader(file, delimiter=";") for cell in row)


def test_names_stay_text_in_the_archive(tmp_path):
    kept = ["file", "allow_pickle", "<b>", "$x$", "L../a", "Luwb/1", "100%"]
    escaped = {"../a": "..%2Fa", "/etc/a": "%2Fetc%2Fa", "L/../../a": "L%2F..%2F..%2Fa"}
    samples = {name: np.full((3, 2), float(n)) for n, name in enumerate([*kept, *escaped])}
    files.write_samples(tmp_path / "samples.npz", samples)
    with np.load(tmp_path / "samples.npz") as loaded:
        for name, rows in samples.items():
            np.testing.assert_array_equal(loaded[escaped.get(name, name)], rows)
    for entry in zipfile.ZipFile(tmp_path / "samples.npz").namelist():
        assert (tmp_path / entry).resolve().is_relative_to(tmp_path.resolve())


def test_an_interrupted_write_leaves_the_earlier_results(folder, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    before = {path.name: path.read_bytes() for path in folder.iterdir()}
    monkeypatch.setattr(outputs, "draw_posterior", interrupt)
    with pytest.raises(KeyboardInterrupt):
        write(folder, outcome(5))
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == before


def test_the_page_works_offline_and_names_stay_text(folder, tmp_path):
    assert not re.search("https?:|@import|src=", (folder / "report.html").read_text("utf-8"))
    seen = browse(folder / "report.html", tmp_path)
    assert seen["errors"] == [] and seen["requests"] == 0
    assert seen["title"].startswith("<b>log")
    assert sorted(seen["#beacons .name"]) == sorted(seen["#residuals .name"]) == sorted(NAMES)
    assert seen["b"] == ["Range scale", "Range offset"]
    assert seen["#warnings li"] == ["<b>warned</b>"] and "Dropped: <i>late" in seen["#counts td"]
    assert seen["unchanged"] == [False, True, False] and seen["playing"] == ["0", "Pause"]
    ring, point = seen["frames"]
    assert (ring["clock"], point["clock"]) == ("0.0 s", "19.0 s")
    assert (set(ring["states"]), set(point["states"])) == ({"unresolved"}, {"resolved"})
    assert ring["painted"] > 2 * point["painted"] > 0


@pytest.mark.parametrize("keyframes", [0, 1])
def test_a_run_with_next_to_nothing_in_it(keyframes, tmp_path):
    out = write(tmp_path / "out", outcome(keyframes, names=[]))
    assert strict_json(out / "report.json")["keyframes"] == keyframes
    assert len((out / "trajectory.tum").read_text().splitlines()) == keyframes
    assert len(np.load(out / "samples.npz").files) == keyframes
    seen = browse(out / "report.html", tmp_path)
    assert seen["errors"] == [] and seen["dd"][:2] == ["0 of 0", str(keyframes)]


def test_frames_are_dense_while_a_beacon_is_unresolved_and_sparse_later():
    history, framed = History(), []
    for count in range(1, 3001):
        unresolved = count <= 40 or 2000 <= count < 2010
        if history.wants_frame(count, Update(0.0, int(unresolved), 1)):
            history.add_frame(snapshot(1, ["a"], not unresolved))
            framed.append(count)
    assert framed[:12] == [1, 2, 3, 4, 5, 7, 9, 12, 15, 19, 24, 30]
    assert {*range(2000, 2005), 2006, 2008} <= set(framed)
    assert 5 < sum(1000 < count < 2000 for count in framed) < 15
    assert not any(history.wants_frame(3000, Update(0.0, 0, 1)) for _ in range(1000))


def test_the_history_is_bounded_and_loses_no_beacon():
    history, frame = History(), snapshot(2000, map(str, range(100)), resolved=False)
    for count in range(3 * limits.RESIDUALS):
        history.add_residual(count, "ab"[count % 2], 0.1)
        if count < 2000 and history.wants_frame(count, Update(0.0, 1, 1, resolved=("a",))):
            history.add_frame(frame)
    assert limits.FRAMES / 2 < len(history.frames) <= limits.FRAMES
    assert sum(map(len, history.frames[-1].clouds.values())) <= limits.FRAME_POINTS
    for name in "ab":
        stamps = [stamp for stamp, beacon, _ in history.residuals if beacon == name]
        assert len(stamps) <= limits.RESIDUALS / 2
        assert np.histogram(stamps, 10)[0].min() > len(stamps) / 12


def test_frames_without_beacons_are_kept_until_the_first_ring():
    history = History()
    for count in 1, 2, 3:
        history.add_frame(snapshot(count, names=[]))
    assert [frame.keyframes for frame in history.frames] == [1, 2, 3]
    history.add_frame(snapshot(4, ["a"]))
    assert [frame.keyframes for frame in history.frames] == [4]
