"""The commands, examples and tables of docs/replay.md and docs/files.md."""

import json
import re
import shlex
from pathlib import Path

import pytest
from bag_tools import Types

from nfisam_ros.cli import main
from nfisam_ros.io import params, text
from nfisam_ros.io.graphs import words as graph_words
from nfisam_ros.io.graphs.graph import read_graph
from nfisam_ros.io.logs.opening import open_log
from nfisam_ros.io.maps import saved_map
from nfisam_ros.io.tables import table
from nfisam_ros.settings import Settings
from nfisam_ros.settings.presets import PRESETS

DOCS = Path(__file__).parents[2] / "docs"
REPLAY, FILES = (DOCS / "replay.md").read_text(), (DOCS / "files.md").read_text()
BEACONS = {"mine": {"A"}, "fleet": {"n_1", "n_2"}, "lab": {"B"}}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page, re.DOTALL)


@pytest.fixture
def bags(tmp_path, monkeypatch):
    """The bags that the page speaks of, three seconds long."""
    monkeypatch.chdir(tmp_path)
    definitions = {}
    for block in blocks(REPLAY, "text"):
        name = block.split()[1]
        Path(name).write_text(block)
        definitions[f"lab/msg/{name.removesuffix('.msg')}"] = block
    new = Types(definitions=definitions)
    pairs = ("n_1/n_2", "n_1/n_7", "n_7/n_2", "n_3/n_7")
    makers = {
        "my_bag": lambda t: {"/wheels": new.odometry(t, t), "/uwb": new.range(t, "A", 5 + t)},
        "fleet_bag": lambda t: (
            {f"/r{n}/odom": new.odometry(t, t) for n in (1, 2)}
            | {f"/tof/{pair}/distance": new.range(t, "", 5 + t) for pair in pairs}
        ),
        "lab_bag": lambda t: {
            "/odom": new.odometry(t, t),
            "/scan": new("lab/Scan", echoes=[{"anchor": "B", "distance": round(500 + 100 * t)}]),
        },
    }
    for name, make in makers.items():
        times = [1 + step / 4 for step in range(12)]
        new.write(
            Path(name), [(topic, t, m) for t in times for topic, m in make(t).items()], "humble"
        )


@pytest.mark.parametrize("command", blocks(REPLAY, "sh"), ids=lambda command: command.split()[2])
def test_a_command_does_what_the_page_says(bags, command):
    words = shlex.split(command.replace("\\\n", " "))
    assert main(words[1:]) == 0
    out = Path(words[words.index("--out") + 1])
    if words[1] == "export":
        assert sum(1 for _ in open_log(str(out), Settings(), pytest.fail)) == 4091 + 1816
    else:
        rows = (out / "beacons.csv").read_text().splitlines()[1:]
        assert {row.split(",")[0].removeprefix("L") for row in rows} == BEACONS[out.name]


def test_the_refusal_is_quoted_exactly(bags, capsys):
    command, message = blocks(REPLAY, "console")[0].splitlines()
    assert main(shlex.split(command)[2:]) == 1
    assert capsys.readouterr().err.strip() == message


def test_the_table_of_presets():
    rows = [[cell.strip(" `") for cell in line.split("|")[1:-1]] for line in REPLAY.splitlines()]
    for name, p in PRESETS.items():
        assert [name, p.type, p.list_field, p.field, p.id_field, p.antenna_field, p.unit] in rows


def test_both_forms_of_the_csv_log_agree(tmp_path):
    odometry, *forms = blocks(FILES, "csv")
    (tmp_path / "odometry.csv").write_text(odometry)
    logs = []
    for form in forms:
        (tmp_path / "ranges.csv").write_text(form)
        logs.append(list(open_log(str(tmp_path), Settings(), pytest.fail)))
    assert len(logs[0]) == 5 and logs[0] == logs[1]


def test_the_graph_solves(tmp_path):
    path = tmp_path / "graph.fg"
    path.write_text(blocks(FILES, "fg")[0])
    assert len({type(factor) for factor in read_graph(path).factors}) == 5
    assert main(["solve", str(path), "--out", str(tmp_path / "out")]) == 0
    assert len(json.loads((tmp_path / "out" / "report.json").read_text())["updates"]) == 2


def test_the_parameters_and_the_map_load(tmp_path):
    (tmp_path / "params").write_text(blocks(FILES, "yaml")[0])
    (tmp_path / "map").write_text(blocks(FILES, "json")[0])
    assert params.read_params(tmp_path / "params")["range_topics"] == ("/uwb/*/range",)
    assert len(saved_map.read_map(tmp_path / "map").beacons["7"].modes) == 2


def test_the_table_of_limits():
    stated = [int(number) * text.MEBIBYTE for number in re.findall(r"\| (\d+) MiB \|", FILES)]
    assert stated == [module.MAX_BYTES for module in (table, graph_words, saved_map, params)]
    assert f"{text.MAX_LINE:,} characters" in FILES
