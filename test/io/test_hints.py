"""Each hint on bad input is followed, as a user would, and must lead to the right readings."""

import gzip
import math
import re
import shlex
from itertools import pairwise

import numpy as np
import pytest
from bag_tools import Types, header
from front_end_helpers import arriving, change, circle, only, run
from rosbags.typesys import Stores

from nfisam_ros.cli import main
from nfisam_ros.errors import InputError
from nfisam_ros.frontend.readings import OdometryReading, RangeReading
from nfisam_ros.io.logs.opening import open_log
from nfisam_ros.io.params import read_params
from nfisam_ros.settings import Settings
from nfisam_ros.settings.load import make_settings

DEFINITIONS = {
    "lab/msg/Arrays": "builtin_interfaces/Time[] stamp; uint16[] destination_id; "
    "float64[] distance",
    "lab/msg/One": "uint8 tag_id; uint8 anchor_id; float32 max_range; int32 range_cm; float32 rssi",
    "lab/msg/List": "uint8 id; One[] all",
    "lab/msg/Line": "std_msgs/Header header; string line",
    "lab/msg/Bare": "float32 dist",
    "lab/msg/Odd": "float32 left; float32 right",
    "lab/msg/Ranging": "string anchor_id; float32 range",
}
NEW = Types(Stores.ROS2_HUMBLE, DEFINITIONS)
HEARD = {"7": 2.44, "8": 10.05}
ONES = [{"tag_id": 1, "anchor_id": int(id), "range_cm": round(100 * m)} for id, m in HEARD.items()]
ODOMETRY = [("/odom", NEW.odometry(1, 5.0))]
RANGES = [("/ranges", NEW.range(2, id, metres)) for id, metres in HEARD.items()]
ARRAYS = NEW("lab/Arrays", stamp=[{}], destination_id=[7, 8], distance=[2440, 10050])
POSE = NEW(
    "geometry_msgs/PoseStamped",
    header=header(1),
    pose={"position": {"x": 5.0}, "orientation": {"w": 1.0}},
)


def text(*lines, topic="/uwb"):
    return [*ODOMETRY, *((topic, NEW("std_msgs/String", data=line)) for line in lines)]


def on(topic, messages):
    return [(topic, message) for _, message in messages]


def each_beacon(pattern, make=lambda metres: NEW.range(2, "", metres)):
    return [(pattern.format(id), make(metres)) for id, metres in HEARD.items()]


def options_in(hint):
    """The options that a hint spells out. The first choice."""
    first = re.sub(r" \(the robot's own[^)]*\)| or --[^;]*", "", hint).replace("robot's", "")
    words = shlex.split(re.sub(r"; (?=[a-z])", " ", first[first.index(" --") :]))
    return [word for pair in pairwise(words) if pair[0].startswith("--") for word in pair]


# The messages, the first options, and what a user would put for the hints' placeholders.
BAGS = {
    "arrays side by side": ([*ODOMETRY, ("/uwb", ARRAYS)], "", ["mm"]),
    "arrays on a named topic": ([*ODOMETRY, ("/a", ARRAYS)], "--range-topic /a", ["mm"]),
    "arrays taken for a number": (
        [*ODOMETRY, ("/a", ARRAYS)],
        "--set range_field=distance",
        ["mm"],
    ),
    "arrays with no telling name": ([*ODOMETRY, ("/a", ARRAYS)], "", ["/a", "distance", "mm"]),
    "a list in a wrong field": (
        [*ODOMETRY, ("/a", ARRAYS)],
        "--range-topic /a --set range_field=destination_id --set range_unit=mm",
        [],
    ),
    "a topic for each beacon": (
        [*ODOMETRY, *each_beacon("/uwb/{}", lambda metres: NEW("lab/Bare", dist=metres))],
        "",
        [],
    ),
    "one range": ([*ODOMETRY, *(("/uwb", NEW("lab/One", **one)) for one in ONES)], "", []),
    "a list that starts empty": (
        [*ODOMETRY, ("/uwb", NEW("lab/List")), ("/uwb", NEW("lab/List", all=ONES))],
        "",
        [],
    ),
    "text": (text("7:2.44,8:10.05"), "", []),
    "text on the default topic": (text("7:2.44,8:10.05", topic="/ranges"), "", []),
    "text after a banner": (text("starting up", "7 = 2440 mm", "8 = 10050 mm"), "", []),
    "text with places": (text("7[5.00,8.00,2.25]=2.44 8[0.00,8.00,2.25]=10.05 us=2576"), "", []),
    "text in columns": (text("DIST,2,AN0,7,5.0,8.0,2.2,2.44,AN1,8,0.0,8.0,2.2,10.05"), "", []),
    "text in words": (text("from: 7 Range: 2.44 m RX: -80", "from: 8 Range: 10.05 m"), "", []),
    "text as JSON": (text('[{"id": 7, "distance": 2.44}, {"id": "8", "distance": 10.05}]'), "", []),
    "text as a mapping": (text('{"7": 2.44, "8": 10.05}'), "", []),
    "text with spaces": (text("7 2.44", "8,10.05"), "", []),
    "text in a field": ([*ODOMETRY, ("/uwb", NEW("lab/Line", line="7:2.44 8:10.05"))], "", []),
    "a wrong pattern": (
        text("7:2.44,8:10.05"),
        "--range-topic /uwb --set 'range_pattern=r=(?P<range>.*)'",
        [],
    ),
    "fields that tell nothing": (
        [*ODOMETRY, *each_beacon("/uwb/{}", lambda metres: NEW("lab/Odd", right=metres))],
        "--range-topic '/uwb/*'",
        ["range_field=right"],
    ),
    "several topics of ranges": ([*ODOMETRY, *on("/a", RANGES), *on("/b", RANGES[:1])], "", []),
    "a wrong topic of ranges": ([*ODOMETRY, *on("/uwb", RANGES)], "--range-topic /ubw", []),
    "a wrong pattern of topics": ([*ODOMETRY, *each_beacon("/uwb/{}")], "--range-topic '/x/*'", []),
    "pairs of radios": ([*ODOMETRY, *each_beacon("/t/1/{}"), ("/t/7/8", RANGES[0][1])], "", ["1"]),
    "several odometry topics": ([*on("/a", ODOMETRY), ("/b", NEW.odometry(1)), *RANGES], "", []),
    "several poses": ([("/a", POSE), ("/b", NEW("geometry_msgs/PoseStamped")), *RANGES], "", []),
    "a wrong odometry topic": ([*ODOMETRY, *RANGES], "--odom-topic /wheels", []),
    "a wrong topic beside a pose": ([("/vo", POSE), *RANGES], "--odom-topic /wheels", []),
    "a pose with the name of a goal": ([("/target", POSE), *RANGES], "", []),
    "TF that is not there": ([*ODOMETRY, *RANGES], "--set odom_from_tf=true", []),
    "a wrong topic beside TF": (
        [("/tf", NEW.transform(1, "odom", "base_link", (5, 0, 0))), *RANGES],
        "--odom-topic /wheels",
        [],
    ),
    "other frames on TF": (
        [("/tf", NEW.transform(1, "world", "body", (5, 0, 0))), *RANGES],
        "",
        ["world", "body"],
    ),
}


@pytest.mark.parametrize("case", BAGS)
def test_the_options_of_a_hint_read_the_bag(tmp_path, capsys, case):
    messages, first, answers = BAGS[case]
    bag = NEW.write(tmp_path / "bag", [(topic, 2, message) for topic, message in messages])
    command = ["export", str(bag), "--out", str(tmp_path / "out"), *shlex.split(first)]
    answers, hints = list(answers), 0
    while main(command):
        hint = capsys.readouterr().err.splitlines()[-1]
        hints += 1
        assert hints <= 1 + ("no telling" in case), hint
        if "replace that setting" in hint:
            del command[-2:]
        if "to one of" in hint:
            assert answers[0].split("=")[1] in hint
            command += ["--set", answers.pop()]
        else:
            blanks = r"\b(TOPIC|FIELD|FRAME|RADIO|UNIT)\b"
            command += [re.sub(blanks, lambda _: answers.pop(0), w) for w in options_in(hint)]
    readings = list(open_log(str(tmp_path / "out"), Settings(), pytest.fail))
    assert hints and [each.x for each in only(readings, OdometryReading)] == [5]
    heard = {r.beacon: r.metres for r in only(readings, RangeReading) if not math.isnan(r.metres)}
    assert heard == pytest.approx(HEARD)


@pytest.mark.parametrize(
    ("per_metre", "speed", "on_tf", "unit"),
    [(1, 1, False, "m"), (100, 1, True, "cm"), (1000, 1, False, "mm"), (100, 0, False, "UNIT")],
)
def test_the_unit_is_told_by_the_driven_path_or_asked_for(tmp_path, per_metre, speed, on_tf, unit):
    messages = []
    for time in range(1, 41):
        x = speed * (time - 1.0)
        pose = NEW.transform(time, "odom", "base_link", (x, 0, 0))
        messages.append(("/tf", time, pose) if on_tf else ("/odom", time, NEW.odometry(time, x)))
        reads = [round(per_metre * math.hypot(x - ahead, 7.5)) for ahead in (10, -10)]
        messages.append(("/uwb", time, NEW("lab/Arrays", destination_id=[7, 8], distance=reads)))
    with pytest.raises(InputError) as error:
        heard_in(NEW.write(tmp_path / "bag", messages), {})
    assert str(error.value).endswith(f" --set range_unit={unit}")
    assert (f"UNIT (ranges read about {12.5 * per_metre:.0f})" in str(error.value)) == (not speed)


# The messages, the settings, the words of the hint, and the settings that it asks for.
IN_WORDS = {
    "several frames": (
        each_beacon("/a", lambda m: NEW.range(2, "7" if m < 5 else "8", m)),
        {"range_topics": "/a,/b"},
        "set range_id_from to message",
        {"range_id_from": "message"},
    ),
    "no header": (
        [("/a", NEW("lab/One", **one)) for one in ONES],
        {"range_field": "range_cm", "range_unit": "cm", "range_id_from": "message"},
        "set range_id_field",
        {"range_id_field": "anchor_id"},
    ),
    "a name in two namespaces": (
        [*on("/a/uwb", RANGES), *on("/b/uwb", RANGES[:1])],
        {"range_topics": "uwb"},
        "may be /a/uwb, /b/uwb: give --range-topic the full name",
        {"range_topics": "/a/uwb"},
    ),
    "no topic": (RANGES, {"range_topics": ""}, "name at least one", {"range_topics": "ranges"}),
    "a broken pattern": (
        text("7:2.44,8:10.05")[1:],
        {"range_pattern": "(", "range_topics": "/uwb"},
        re.escape(r"write it like '(?P<id>\w+):(?P<range>[\d.]+)'"),
        {"range_pattern": r"(?P<id>\w+):(?P<range>[\d.]+)"},
    ),
    "a pattern with no group": (
        text("7:2.44,8:10.05")[1:],
        {"range_pattern": r"\d+"},
        "has no group named range",
        {"range_pattern": r"(?P<id>\w+):(?P<range>[\d.]+)"},
    ),
}


def heard_in(bag, values):
    readings = open_log(str(bag), make_settings(values), print)
    return {each.beacon: each.metres for each in only(readings, RangeReading)}


@pytest.mark.parametrize("case", IN_WORDS)
def test_the_setting_that_a_hint_names_reads_the_bag(tmp_path, case):
    messages, values, hint, cure = IN_WORDS[case]
    bag = NEW.write(tmp_path / "bag", [(topic, 2, each) for topic, each in ODOMETRY + messages])
    with pytest.raises(InputError, match=hint):
        heard_in(bag, values)
    assert heard_in(bag, values | cure) == pytest.approx(HEARD)


def test_the_recorded_definition_reads_a_drivers_namesake(tmp_path):
    ranges = [("/ranges", 2, NEW("lab/Ranging", anchor_id=id, range=m)) for id, m in HEARD.items()]
    bag = NEW.write(tmp_path / "bag", [("/odom", 1, NEW.odometry(1)), *ranges], "humble")
    with pytest.raises(InputError, match=r"add --set range_definition=FILE\.msg"):
        heard_in(bag, {})
    (tmp_path / "Ranging.msg").write_text(DEFINITIONS["lab/msg/Ranging"].replace("; ", "\n"))
    values = {"range_definition": str(tmp_path / "Ranging.msg")}
    with pytest.raises(InputError, match="check the fields") as error:
        heard_in(bag, values)
    values |= dict(word.split("=") for word in options_in(str(error.value))[1::2])
    assert heard_in(bag, values) == pytest.approx(HEARD)


SECONDS = np.arange(40) / 2


def table(heading, row):
    return "\n".join([heading, *map(row, SECONDS.tolist())])


def circling(turn=1.0, time=lambda t: t):
    return lambda t: f"{time(t)},{2 * math.sin(t / 2)},{2 - 2 * math.cos(t / 2)},{turn * t / 2}"


POSES = table("time,x,y,yaw", circling())
ROWS = "time,beacon,range\n0.5,7,2.44\n1.5,8,10.05\n"
DEGREES = 180 / math.pi
# A faulty file, its hint, and the edit that the hint asks for.
FILES = [
    (table("time,x,y,yaw", circling(DEGREES)), "name it yaw_deg", ("yaw", "yaw_deg")),
    (
        table("time,v,w", lambda t: f"{t},1,{DEGREES / 2}"),
        "name it yaw_rate_deg_s",
        ("w", "yaw_rate_deg_s"),
    ),
    (
        table("time,v,yaw", lambda t: f"{t},1,{DEGREES * t / 2}"),
        "name it yaw_deg",
        ("yaw", "yaw_deg"),
    ),
    (table("time,v,yaw", lambda t: f"{t},1,{t / 2}"), "or yaw_rad", ("yaw", "yaw_rad")),
    (
        table("time,a,b", lambda t: f"{t},1,0.5"),
        "must name time,x,y,yaw or time,speed,yaw_rate",
        ("a,b", "speed,yaw_rate"),
    ),
    (
        table("time,x,y,yaw", circling(time=lambda t: round(1000 * t))),
        "name the column time_s, time_ms",
        ("time", "time_ms"),
    ),
    (
        table("time,x,y,yaw", circling(time=lambda t: f"{t}|{t // 10}")),
        "save times with all their digits",
        None,
    ),
    (ROWS.replace("range", "rssi"), "must name time,beacon,range", ("rssi", "range")),
    (ROWS.replace("range", "range,range"), "keep one", ("range,range", "range")),
    (ROWS.replace("range", "range [yd]"), "use one of m, cm", ("yd", "m")),
    (ROWS.replace("2.44", '"2,440"'), r"write 2440 or 2\.440", ('"2,440"', "2.440")),
    (ROWS.replace("10.05", "1005 cm"), "use one unit", ("1005 cm", "10.05")),
    (ROWS.replace("2.44", "2,44"), "separate the cells by ';'", (r",(?!44)", ";")),
    (ROWS.replace("\n1.5", "\n,9,1\n1.5"), "remove the row", (",9,1\n", "")),
    (ROWS.replace("\n1.5", "\nlunch\n1.5"), "fix or remove it", ("lunch\n", "")),
    (ROWS.replace(",7", ',"7'), "a quote that is not closed", ('"7', '"7"')),
    (ROWS.replace("0.5,", "00:00:00.5,"), "use one of them", ("00:00:0", "")),
    (re.sub(r"\n(\d)", r"\n00:0\1", ROWS), "as seconds or in full", ("\n00:", "\n00:00:")),
    (re.sub(r"\n(\d)", r"\n50\1", ROWS), "give both files one clock", ("\n50", "\n")),
    (
        re.sub(r"\n(\d)", r"\n01/02/1970 00:00:0\1", ROWS),
        "write it as YYYY-MM-DD",
        ("01/02/1970", "1970-01-01"),
    ),
    (
        re.sub(r"\n(\d)", r"\nday one 00:00:0\1", ROWS),
        "write it like 2024-05-31",
        ("day one", "1970-01-01"),
    ),
    (
        ROWS.replace("0.5,", "23:59:59.5,").replace("1.5,", "00:00:01.5,"),
        "add their dates",
        ("\n(23.*\n)", r"\n1969-12-31 \g<1>1970-01-01 "),
    ),
    (ROWS.replace(",7", ",#REF!").replace(",8", ",#REF!"), "mend its formulas", None),
]


@pytest.mark.parametrize(("faulty", "hint", "edit"), FILES, ids=[each[1] for each in FILES])
def test_the_edit_that_a_hint_asks_for_reads_the_file(tmp_path, faulty, hint, edit):
    name = "ranges.csv" if "beacon" in faulty else "odometry.csv"
    files = {"odometry.csv": POSES, "ranges.csv": ROWS}

    def read(content):
        for each, written in (files | {name: content}).items():
            (tmp_path / each).write_text(written)
        return list(open_log(str(tmp_path), Settings(), pytest.fail))

    with pytest.raises(InputError, match=hint):
        read(re.sub(r"[\d.]+\|", "", faulty))
    readings = read(re.sub(*edit, faulty) if edit else files[name])
    assert {each.beacon: each.metres for each in only(readings, RangeReading)} == HEARD
    last = only(readings, OdometryReading)[-1]
    assert last[:3] == pytest.approx((19.5, 2 * math.sin(9.75), 2 - 2 * math.cos(9.75)))


@pytest.mark.parametrize(
    ("faulty", "hint", "cure"),
    [
        (
            ROWS.replace(",7", ",T\u00fcr").encode("cp1252"),
            "as UTF-8",
            lambda data: data.decode("cp1252").encode(),
        ),
        (gzip.compress(ROWS.encode(), mtime=0), "unpack it", gzip.decompress),
    ],
    ids=["code page", "gzip"],
)
def test_saving_a_file_as_a_hint_asks_reads_it(tmp_path, faulty, hint, cure):
    (tmp_path / "odometry.csv").write_text(POSES)
    (tmp_path / "ranges.csv").write_bytes(faulty)
    with pytest.raises(InputError, match="give the folder that holds"):
        heard_in(tmp_path / "ranges.csv", {})
    with pytest.raises(InputError, match=hint):
        heard_in(tmp_path, {})
    (tmp_path / "ranges.csv").write_bytes(cure(faulty))
    assert list(heard_in(tmp_path, {}).values()) == list(HEARD.values())


@pytest.mark.parametrize(
    ("faulty", "hint", "edit"),
    [
        ("sede: 3", "the nearest is 'seed'", ("sede", "seed")),
        ("seed:3", "with a space after the colon", (":", ": ")),
        ("seed: 3\n  samples: 50", "evenly indented", ("\n +", "\n")),
        ("seed: 3\nseed: 4", "keep one", ("\nseed: 4", "")),
        ("seed: 3\x07", "remove it", ("\x07", "")),
        ("seed: 3\nsamples: 1,000", "without a comma", (",", "")),
        ("nfisam:\n  seed: 3", "under a line `ros__parameters:`", ("\n", "\n ros__parameters:\n")),
        ("/**:\n  ros__parameters:\n  seed: 3", "indent it", ("  seed", "    seed")),
        (
            "a:\n ros__parameters:\n  seed: 3\nb:\n ros__parameters:\n  seed: 4",
            r"give it one, named /\*\*",
            (r"(?s)a(:.*)\nb:.*", r"/**\1"),
        ),
    ],
)
def test_the_edit_that_a_hint_asks_for_reads_the_parameters(tmp_path, faulty, hint, edit):
    path = tmp_path / "params.yaml"
    path.write_text(faulty)
    with pytest.raises(InputError, match=hint):
        read_params(path)
    path.write_text(re.sub(*edit, faulty))
    assert read_params(path)["seed"] == 3


DRIVE = arriving(circle())
LATE = sorted(DRIVE, key=lambda r: r.stamp + 3.5 * (1005 < r.stamp < 1005.5))
NAMED = change(DRIVE, RangeReading, lambda r: {"antenna": "left"})


@pytest.mark.parametrize(
    ("readings", "settings", "hint", "cure"),
    [
        (LATE, {}, "raise reorder_window", {"reorder_window": 4.0}),
        (DRIVE, {"range_limit": 10.0}, "longer than range_limit", {"range_limit": 100.0}),
        (DRIVE, {"beacon_limit": 2}, "than beacon_limit", {"beacon_limit": 3}),
        (DRIVE, {"range_rate_limit": 3.0}, "than range_rate_limit", {"range_rate_limit": 20.0}),
        (
            NAMED,
            {"antennas": ("a 1 0",)},
            "add it to antennas",
            {"antennas": ("a 1 0", "left 0 0")},
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_setting_that_a_warning_names_ends_it(readings, settings, hint, cure):
    assert any(hint in line for line in run(readings, **settings).warnings)
    cured = run(readings, **settings | cure)
    assert not cured.warnings and len(cured.ranges) == len(only(DRIVE, RangeReading))


@pytest.mark.parametrize(("unit", "per_metre"), [("mm", 1000), ("cm", 100)])
def test_range_unit_ends_the_warning_that_names_it(tmp_path, unit, per_metre):
    rows = [",".join(map(str, each[:4])) for each in only(DRIVE, OdometryReading)]
    (tmp_path / "odometry.csv").write_text("\n".join(["time,x,y,yaw", *rows]))
    rows = [f"{r.stamp},{r.beacon},{per_metre * r.metres:.0f}" for r in only(DRIVE, RangeReading)]
    (tmp_path / "ranges.csv").write_text("\n".join(["time,beacon,range", *rows]))

    def warnings(**settings):
        return run(open_log(str(tmp_path), Settings(**settings), pytest.fail)).warnings

    assert any("set range_unit" in line for line in warnings()) and not warnings(range_unit=unit)


@pytest.mark.parametrize(
    ("rows", "out", "hint"),
    [
        (ROWS, "log", "remove it or choose another name"),
        (ROWS, "a#b", "choose another"),
        (ROWS.replace("0.5,", "-0.5,"), "bag", "shift the log's times"),
    ],
    ids=lambda value: value if " " in value else "",
)
def test_the_change_that_a_hint_asks_for_writes_the_bag(tmp_path, capsys, rows, out, hint):
    (log := tmp_path / "log").mkdir()
    (log / "odometry.csv").write_text(POSES)

    def export(rows, out):
        (log / "ranges.csv").write_text(rows)
        return main(["export", str(log), "--out", str(tmp_path / out), "--storage", "sqlite3"])

    assert export(rows, out) and hint in capsys.readouterr().err
    assert not export(ROWS, "bag") and heard_in(tmp_path / "bag", {}) == pytest.approx(HEARD)
