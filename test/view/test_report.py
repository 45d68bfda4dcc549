"""The result files and the HTML report, from made-up outcomes with awkward names and numbers."""

import csv
import json
import re
import zipfile
from dataclasses import replace

import numpy as np
import pytest
from browser import browse_all
from matplotlib.image import imread

from nfisam_ros.core.results import Association, Beacon, Mode, Update
from nfisam_ros.frontend.calibration.model import TERMS
from nfisam_ros.frontend.snapshot import Counts, Estimate, Snapshot, Trajectory
from nfisam_ros.io.results import files
from nfisam_ros.runs import outputs
from nfisam_ros.runs.console import Console
from nfisam_ros.runs.outcome import Online, Outcome, UpdateLog
from nfisam_ros.view import history as limits
from nfisam_ros.view.history import History
from nfisam_ros.view.residuals import RESIDUALS
from nfisam_ros.view.timeline import DROP_BINS, Timeline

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


def outcome(keyframes, names=NAMES, resolved=True):
    history, updates, final = History(), UpdateLog(), snapshot(keyframes, names, resolved)
    for count in range(1, keyframes + 1):
        history.add_frame(snapshot(count, names, resolved=resolved and count > 3))
        updates.add(START + count - 1, Update(0.01 * count, int(count < 4), 2))
        for name in names:
            history.residuals.add(START + count - 1, name, np.sin(count))
    poses = final.trajectory.poses
    spreads = np.tile([0.01, 0.0, 0.01, 1.0], (len(poses), 1))
    online = Online(np.c_[final.trajectory.stamps, poses], spreads, [(START, "")])
    return Outcome(final, updates, 1.0, {"": poses}, history, {"": online})


def write(folder, made, warnings=("<b>warned</b>",)):
    console = Console()
    for warning in warnings:
        console.warn(warning)
    request = outputs.Request("replay", "<b>log", {"seed": 0}, folder)
    outputs.write_results(request, made, console)
    return folder


def strict_json(path):
    return json.loads(path.read_text(), parse_constant=pytest.fail)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write(tmp_path_factory.mktemp("results"), outcome(20))


def test_the_folder_holds_the_results_and_nothing_else(folder):
    assert {path.name for path in folder.iterdir()} == {
        *outputs.FILES,
        "online.tum",
        "online.csv",
        "report.html",
    }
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


def troubled():
    """A warning at 9 s, drops at 12 s, and two bad ranges. It estimates every term."""
    made = outcome(20, ["a", "b"])
    terms = {name: Estimate(0.5, 0.1) for names in TERMS.values() for name in names}
    for second, warnings, late in (0, 1, 0), (9, 2, 0), (12, 2, 3):
        made.history.timeline.note(START + second, warnings, ranges=Counts(dropped={"late": late}))
    made.history.residuals.add(START + 4, "b", -40.0)
    made.history.residuals.add(START + 15, "b", 7.5)
    return replace(made, final=replace(made.final, calibration=terms))


@pytest.fixture(scope="module")
def pages(folder, tmp_path_factory):
    """What a browser shows of each kind of run."""
    root = tmp_path_factory.mktemp("pages")
    write(root / "empty", outcome(0, []))
    write(root / "one", outcome(1, []), ())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(outputs, "draw_posterior", lambda *_, **__: None)  # It takes the time.
        write(root / "troubled", troubled(), ("at the opening", "slipped"))
        write(root / "unresolved", outcome(5, ["a", "b"], resolved=False), ())
        write(root / "hundred", outcome(5, [str(n) for n in range(100)]), ())
    shown = {each.name: (each / "report.html", 500, 800) for each in root.iterdir()}
    return root, browse_all(shown | {"names": (folder / "report.html", 1200, 900)}, root)


def test_the_page_works_offline_and_names_stay_text(folder, pages):
    assert not re.search("https?:|@import|src=", (folder / "report.html").read_text("utf-8"))
    seen = pages[1]["names"]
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


@pytest.mark.parametrize(("name", "keyframes"), [("empty", 0), ("one", 1)])
def test_a_run_with_next_to_nothing_in_it(pages, name, keyframes):
    out, seen = pages[0] / name, pages[1][name]
    assert strict_json(out / "report.json")["keyframes"] == keyframes
    assert len((out / "trajectory.tum").read_text().splitlines()) == keyframes
    assert len(np.load(out / "samples.npz").files) == keyframes
    assert seen["errors"] == [] and seen["#tiles dd"][:2] == ["0 of 0", str(keyframes)]


@pytest.mark.parametrize(
    ("name", "kind", "text"),
    [
        ("empty", "troubled", "No map · 1 warning"),
        ("troubled", "troubled", "2 warnings · 2 outliers"),
        ("unresolved", "troubled", "No warnings · 2 beacons unresolved"),
        ("hundred", "clean", "No warnings"),
    ],
)
def test_the_first_screen_gives_the_state(pages, name, kind, text):
    seen = pages[1][name]
    assert seen["status"] == {"kind": kind, "text": f"{text} · 3 messages dropped", "first": True}
    assert seen["errors"] == [] and not seen["overflows"]


def test_the_timeline_has_warnings_outliers_drops_and_each_beacons_state(pages):
    seen = pages[1]["troubled"]
    lanes = {label: dict(marks) for label, marks in seen["lanes"]}
    seconds = {
        "Trust": {"0.0 s: trusted": 0},
        "Warnings": {"9.0 s: slipped": 9},
        "Outliers": {"4.0 s: b read 40.00 m short": 4, "15.0 s: b read 7.50 m long": 15},
        "Ranges dropped: late": {"12.0 s: 3 dropped": 12},
        **{n: {f"{n}: unresolved from 0.0 s": 0, f"{n}: resolved from 3.0 s": 3} for n in "ab"},
    }
    assert lanes == {
        label: pytest.approx({title: 100 * s / 19 for title, s in marks.items()}, abs=1)
        for label, marks in seconds.items()
    }
    assert seen["#warnings li"] == ["at the opening", "9.0 s slipped"]
    assert seen["sought"] == ["9.0 s"]
    assert seen["#beacons tr:nth-child(2) td"][:3] == ["a", "resolved", "3.0 s"]
    assert pages[1]["unresolved"]["lanes"][1] == ["a", [["a: unresolved from 0.0 s", 0]]]


def test_each_outlier_has_its_time_and_size(pages):
    seen = pages[1]["troubled"]
    assert seen["#outliers td"] == ["4.0 s", "b", "40.00 m short", "15.0 s", "b", "7.50 m long"]
    clean, spoilt = seen["#residuals small"]
    assert clean.endswith(" 0 outliers")
    assert spoilt.endswith(" 2 outliers, the worst 40.00 m short at 4.0 s")
    assert any("-40.0" in texts for texts in seen["written"])


def test_each_axis_and_term_has_its_meaning_and_unit(pages):
    seen = pages[1]["troubled"]
    assert len(set(seen["#calibration .meaning"])) == sum(map(len, TERMS.values()))
    *plots, updates = seen["written"]
    assert len(plots) > 15 and any(text.endswith(" ms") for text in updates)
    assert all(re.fullmatch(r".+ \(.+\)", title) for texts in plots for title in texts[:2])


@pytest.mark.parametrize("name", ["troubled", "hundred", "names"])
def test_the_map_is_steered_by_keys_and_pointer_beside_its_controls(pages, name):
    seen = pages[1][name]
    right, up, closer = seen["keys"]
    assert right == pytest.approx([-60, 0, 1], abs=1) and up == pytest.approx([0, 60, 1], abs=1)
    assert closer[2] == pytest.approx(1 / 1.6)
    assert seen["wheel"][:2] == pytest.approx([0, 0], abs=0.3) and seen["wheel"][2] < 0.9
    assert seen["offCentre"] < 1e-9 and seen["together"] and seen["side"] == 0


def test_hovering_over_a_beacon_gives_one_sigma(pages):
    beacon = strict_json(pages[0] / "troubled" / "report.json")["beacons"]["a"]
    nothing, (state, place, sigma) = pages[1]["troubled"]["hover"]
    assert nothing is None and state == "a resolved" and place.startswith("x 5.00 m, y ")
    assert float(sigma.split()[-2]) == pytest.approx(beacon["sigma"], abs=0.005)


def test_a_hundred_beacons_are_all_shown(pages):
    seen, names = pages[1]["hundred"], [str(n) for n in range(100)]
    assert seen["#beacons .name"] == seen["#residuals .name"] == names
    assert [label for label, _ in seen["lanes"]] == ["Trust", *names]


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
    for count in range(3 * RESIDUALS):
        history.residuals.add(count, "ab"[count % 2], -4.0 if count in (1, 2, 3) else 0.1)
        if count < 2000 and history.wants_frame(count, Update(0.0, 1, 1, resolved=("a",))):
            history.add_frame(frame)
    assert limits.FRAMES / 2 < len(history.frames) <= limits.FRAMES
    assert sum(map(len, history.frames[-1].clouds.values())) <= limits.FRAME_POINTS
    for name in "ab":
        stamps = [stamp for stamp, beacon, _ in history.residuals.rows if beacon == name]
        assert len(stamps) <= RESIDUALS / 2
        assert np.histogram(stamps, 10)[0].min() > len(stamps) / 12
    assert sorted(history.residuals.outliers()[1]) == [(1, "b", -4), (2, "a", -4), (3, "b", -4)]


def test_the_timeline_is_bounded_and_loses_no_drop():
    timeline = Timeline()
    for count in range(3 * DROP_BINS + 1):
        timeline.note(START + count, 0, ranges=Counts(dropped={"late": count}))
    assert len(timeline.drops) <= DROP_BINS and timeline.drops.total() == 3 * DROP_BINS


def test_frames_without_beacons_are_kept_until_the_first_ring():
    history = History()
    for count in 1, 2, 3:
        history.add_frame(snapshot(count, names=[]))
    assert [frame.keyframes for frame in history.frames] == [1, 2, 3]
    history.add_frame(snapshot(4, ["a"]))
    assert [frame.keyframes for frame in history.frames] == [4]
