"""`nfisam map`, and what a replay may replace."""

import json
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest

from nfisam_ros.cli import main
from nfisam_ros.io.maps.saved_map import map_bytes, read_map
from nfisam_ros.io.maps.survey_file import survey_text

DATA = Path(__file__).parents[1] / "data"
# The beacons of the released maps, a quarter turn and 100 m away.
POINTS = "beacon,x,y,sigma\na,95,6,0.01\nb,93,-5,0.01\n"


@pytest.fixture
def nfisam(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copy(DATA / "released_map_2.json", "map.json")
    Path("points.csv").write_text(POINTS)
    Path("log").mkdir()
    Path("log/odometry.csv").write_text("time,x,y,yaw\n1,0,0,0\n2,1,0,0\n3,2,0,0\n")
    Path("log/ranges.csv").write_text("time,beacon,range\n1,a,5\n2,a,4.5\n")

    def run(line, code=0):
        assert main(shlex.split(line)) == code
        return " ".join("".join(capsys.readouterr()).split())

    return run


def test_show(nfisam):
    text = nfisam("map show map.json")
    assert "3 of 4 beacons resolved" in text and "a resolved 5.984 5.030" in text
    assert "far unresolved - - - -" in text


def test_move_onto_a_table_or_a_survey_and_compare(nfisam):
    nfisam("map move map.json --onto points.csv --out moved.json")
    moved = read_map("moved.json")
    np.testing.assert_allclose(moved.placed["c"], [104, 1], atol=0.1)
    assert all(abs(each.x - 100) < 25 for each in moved.beacons["far"].ranges)
    text = nfisam("map compare moved.json map.json")
    assert "at x 100.0" in text and "yaw 1.569" in text and "differs" not in text
    Path("survey.yaml").write_text('surveyed_beacons: ["a 95 6 0.01", "b 93 -5 0.01"]')
    nfisam("map move map.json --onto survey.yaml --out again.json")
    assert Path("again.json").read_text() == Path("moved.json").read_text()


@pytest.mark.parametrize("version", [2, 3])
def test_a_maps_own_survey_moves_it_and_makes_it_no_surer(nfisam, version):
    source = DATA / f"released_map_{version}.json"
    saved = read_map(source)
    Path("own.yaml").write_text(survey_text(saved, ["b", "a"]))
    nfisam(f"map move {source} --onto own.yaml --out moved.json")
    moved = read_map("moved.json")
    np.testing.assert_allclose(moved.placed["b"], 0, atol=0.002)
    assert moved.sigmas() == pytest.approx(saved.sigmas())


def test_a_map_in_3d_is_lifted_too(nfisam):
    Path("points.csv").write_text("id,x,y,z\na,95,6,32\nb,93,-5,34\n")
    nfisam(f"map move {DATA / 'released_map_3.json'} --onto points.csv --out moved.json")
    moved = read_map("moved.json")
    np.testing.assert_allclose([*moved.placed["c"], moved.floor], [104, 1, 29, 30], atol=0.1)


def test_merge_and_a_beacon_that_differs(nfisam):
    Path("part.json").write_bytes(map_bytes(read_map("map.json").without(["c", "far"])))
    nfisam("map move map.json --onto points.csv --out moved.json")
    assert "3 of 4 beacons" in nfisam("map merge part.json moved.json --out both.json")
    np.testing.assert_allclose(read_map("both.json").placed["c"], [1, -4], atol=0.1)
    document = json.loads(Path("map.json").read_text())
    document["beacons"]["c"]["modes"][0]["mean"][1] -= 2
    Path("other.json").write_text(json.dumps(document))
    assert nfisam("map compare map.json other.json").endswith(
        "differs far unresolved unresolved - -"
    )
    assert "most at 'c'" in nfisam("map merge map.json other.json --out no.json", 1)
    assert not Path("no.json").exists()


def test_a_tiny_log_costs_no_map(nfisam):
    before = Path("map.json").read_bytes()
    text = nfisam("replay log --out out --save-map map.json --samples 10 --no-refine")
    assert list(read_map("map.json").beacons) == ["a"]
    assert Path(text.partition("kept as ")[2].split()[0]).read_bytes() == before


def test_out_replaces_only_an_earlier_runs_files(nfisam):
    line, own = "replay log --out out --samples 10 --no-refine", Path("out/beacons.csv")
    own.parent.mkdir()
    for _ in range(2):  # In a folder of the user's, and then among an earlier run's files.
        own.write_text("mine")
        assert "would replace out/beacons.csv" in nfisam(line, 1) and own.read_text() == "mine"
        own.unlink()
        nfisam(line)
    report = json.loads(Path("out/report.json").read_text())
    del report["files"]  # As the first releases left the folder.
    Path("out/online.csv").unlink()
    Path("out/report.json").write_text(json.dumps(report))
    nfisam(line)
