"""Bags of each kind, whole and damaged, and their export."""

import math
import os
import shlex
import shutil
import sqlite3
import tracemalloc
from collections import Counter
from contextlib import closing
from itertools import pairwise
from struct import pack

import numpy as np
import pytest
import yaml
from bag_tools import Types, header
from rosbags.highlevel import AnyReader
from rosbags.typesys import Stores

from nfisam_ros.errors import InputError
from nfisam_ros.frontend.readings import OdometryReading, RangeReading
from nfisam_ros.io.bags.export import STORAGES, export_bag
from nfisam_ros.io.bags.salvage import MCAP_MAGIC
from nfisam_ros.io.logs.opening import open_log
from nfisam_ros.settings.load import make_settings
from nfisam_ros.settings.presets import PRESETS

NEW, HUMBLE, NOETIC = Types(), Types(Stores.ROS2_HUMBLE), Types(Stores.ROS1_NOETIC)
TYPES = {"sqlite3": NEW, "mcap": NEW, "humble": HUMBLE, "ros1": NOETIC}


def read(path, **values):
    warnings = []
    return list(open_log(str(path), make_settings(values), warnings.append)), warnings


def ranges_of(readings):
    return [reading for reading in readings if isinstance(reading, RangeReading)]


def drive(new, steps=3, odometry="/odom", ranges="/ranges", start=1):
    for time in range(start, start + steps):
        yield odometry, time, new.odometry(time, time / 8)
        yield ranges, time + 0.5, new.range(time + 0.25, "AB"[time % 2], time / 4)


def expected(steps=3):
    readings = []
    for time in range(1, 1 + steps):
        readings.append(OdometryReading(time, time / 8, 0, 0, time, (0, 0, 0)))
        readings.append(RangeReading(time + 0.25, "AB"[time % 2], time / 4, time + 0.5))
    return readings


def file_of(bag):
    return bag if bag.is_file() else next(p for p in bag.iterdir() if p.name != "metadata.yaml")


KINDS = [
    *((storage, None) for storage in TYPES),
    ("sqlite3", "FILE"),
    ("sqlite3", "MESSAGE"),
    ("mcap", "STORAGE"),
    ("ros1", "LZ4"),
    ("ros1", "BZ2"),
]


@pytest.mark.parametrize(("storage", "compression"), KINDS)
def test_each_kind_of_bag_finds_its_only_topics(tmp_path, storage, compression):
    new = TYPES[storage]
    messages = drive(new, 3, "/robot/wheels", "/uwb")
    bag = new.write(tmp_path / "bag", messages, storage, compression)
    moved = bag.rename(tmp_path / "run #1? 100%")
    assert read(moved) == (expected(), [])


@pytest.mark.parametrize(("storage", "compression"), KINDS[:-1])
def test_a_bag_that_is_cut_short_gives_what_is_whole(tmp_path, storage, compression):
    new = TYPES[storage]
    bag = new.write(tmp_path / "bag", drive(new, 1000), storage, compression)
    share = 0.3 if compression in ("STORAGE", "LZ4") else 0.7  # Their index is the larger part.
    os.truncate(file_of(bag), int(share * file_of(bag).stat().st_size))
    readings, warnings = read(bag)
    assert 600 < len(readings) < 2000 and readings == expected(1000)[: len(readings)]
    assert len(warnings) == 1 and "cut short" in warnings[0]


def test_a_cut_database_in_which_sqlite_finds_nothing(tmp_path):
    """The cut takes the inner pages of the table, and rows run over several pages."""
    name = "x" * 6000
    messages = [*drive(NEW, 2), *(("/ranges", 9, NEW.range(9, name, i)) for i in range(1200))]
    file = file_of(NEW.write(tmp_path / "bag", messages))
    os.truncate(file, 1_000_000)
    with closing(sqlite3.connect(file)) as database, pytest.raises(sqlite3.DatabaseError):
        database.executescript("PRAGMA writable_schema=ON; SELECT data FROM messages LIMIT 1")
    long = read(file)[0][4:]
    assert len(long) > 100 and [r[1:3] for r in long] == [(name, i) for i in range(len(long))]


def test_the_write_ahead_log_of_a_killed_recorder_is_read(tmp_path):
    file = file_of(NEW.write(tmp_path / "bag", drive(NEW)))
    with closing(sqlite3.connect(file)) as database:
        database.executescript(
            "PRAGMA journal_mode=WAL; INSERT INTO messages SELECT 7, topic_id, 9e9, data "
            "FROM messages WHERE id = 1"
        )
        shutil.copytree(tmp_path / "bag", tmp_path / "killed")
    assert len(read(tmp_path / "killed")[0]) == 7


@pytest.mark.parametrize("storage", STORAGES)
def test_damage_in_the_middle_loses_only_its_part(tmp_path, storage):
    new = TYPES[storage]
    bag = new.write(tmp_path / "bag", drive(new, 2500), storage)
    with open(file_of(bag), "r+b") as file:
        file.seek(4096 * 100)
        file.write(b"\xff" * 4096)
    readings, warnings = read(bag)
    # With no checksum, the message in which the damage starts may keep its form.
    assert len(set(readings) - set(expected(2500))) <= 1 and readings[-1] == expected(2500)[-1]
    assert 3000 < len(set(readings)) == len(readings) < 5000 and "damaged" in warnings[0]


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("back", [3, 3600])
def test_a_recorder_whose_clock_was_set_back_gives_one_unbroken_drive(tmp_path, storage, back):
    new, messages = TYPES[storage], []
    for step in range(1500):
        time = 5000 + step / 8 - back * (step >= 700)
        messages += [("/odom", time, new.odometry(time, step / 16))]
        messages += [("/ranges", time + 1 / 16, new.range(time + 1 / 16, "A", 1 + step))]
    readings, warnings = read(new.write(tmp_path / "bag", messages, storage))
    assert [each.stamp for each in readings] == [5000 + step / 16 for step in range(3000)]
    assert [each.metres for each in ranges_of(readings)] == list(range(1, 1501))
    assert warnings == [f"the clock was set back by {back}.0 s; the map stays"]


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("written", ["by beacon", "shuffled"])
def test_a_bag_that_a_script_wrote_in_another_order_is_sorted(tmp_path, storage, written):
    new = TYPES[storage]
    messages = sorted(drive(new, 200), key=lambda each: each[2].header.frame_id)
    if written == "shuffled":
        np.random.default_rng(0).shuffle(messages)
    assert read(new.write(tmp_path / "bag", messages, storage)) == (expected(200), [])


def test_a_ros1_bag_whose_recorder_was_killed(tmp_path):
    """It has no index, and its last chunk states no size."""
    data = bytearray(NOETIC.write(tmp_path / "a.bag", drive(NOETIC), "ros1").read_bytes())
    index = data.index(b"index_pos=") + len(b"index_pos=")
    data[index : index + 8] = bytes(8)
    chunk = data.index(b"    \x29\0\0\0") + 4  # Behind the padding of the bag's header.
    length = chunk + 4 + data[chunk]
    end = length + 4 + int.from_bytes(data[length : length + 4], "little")
    data[length : length + 4] = bytes(4)
    (tmp_path / "a.bag.active").write_bytes(data[:end])
    readings, warnings = read(tmp_path / "a.bag.active")
    assert readings == expected() and "cut short" in warnings[0]


def test_split_files_with_no_metadata_go_in_numeric_order(tmp_path):
    for start, name in enumerate(["b_9.mcap", "b_10.mcap", "b_11.mcap"], 1):
        part = NEW.write(tmp_path / f"part{start}", drive(NEW, 1, start=start), "mcap")
        file_of(part).rename(tmp_path / name)
    (tmp_path / "b_12.mcap").touch()
    readings, warnings = read(tmp_path)
    assert readings == expected()
    assert "no readable metadata.yaml" in warnings[0] and "b_12.mcap" in warnings[1]


def test_a_definition_that_the_recorder_did_not_find(tmp_path):
    """Jazzy then writes the encoding `unknown`, on which rosbags fails."""
    file = file_of(NEW.write(tmp_path / "bag", drive(NEW), "mcap"))
    file.write_bytes(file.read_bytes().replace(b"ros2msg", b"unknown"))
    assert read(file) == (expected(), [])


def mcap_without(omitted, messages):
    """A file of one chunk, by the specification at mcap.dev, less the parts that are optional."""

    def sized(data):
        return pack("<I", len(data)) + data

    def record(code, *parts):
        return pack("<BQ", code, sum(map(len, parts))) + b"".join(parts)

    kinds = {topic: message.__msgtype__ for topic, _, message in messages}
    keys, schemas, channels = {topic: key for key, topic in enumerate(kinds, 1)}, b"", b""
    for topic, key in keys.items():
        texts = kinds[topic], "ros2msg", NEW.store.generate_msgdef(kinds[topic], ros_version=2)[0]
        schemas += record(3, pack("<H", key), *(sized(text.encode()) for text in texts))
        channels += record(4, pack("<HH", key, key), *map(sized, (topic.encode(), b"cdr", b"")))
    inner, entries = schemas + channels, dict.fromkeys(keys.values(), b"")
    for topic, time, message in messages:
        entries[keys[topic]] += pack("<QQ", stamp := round(time * 1e9), len(inner))
        payload = bytes(NEW.store.serialize_cdr(message, kinds[topic]))
        inner += record(5, pack("<HIQQ", keys[topic], 0, stamp, stamp), payload)
    start, size = MCAP_MAGIC + record(1, sized(b"ros2"), sized(b"")), len(inner)
    chunk = record(6, pack("<QQQIIQ", 0, 10**10, size, 0, 0, size), inner)
    data, offsets = start + (inner if "chunks" in omitted else chunk), b""
    for key in () if {"chunks", "message index"} & omitted else entries:
        offsets += pack("<HQ", key, len(data))
        data += record(7, pack("<H", key), sized(entries[key]))
    place, indexes = (
        pack("<QQQQ", 0, 10**10, len(start), len(chunk)),
        len(data) - len(start + chunk),
    )
    counts = b"".join(pack("<HQ", key, len(each) // 16) for key, each in entries.items())
    totals = pack("<QHIIIIQQ", len(messages), len(keys), len(keys), 0, 0, 1, 0, 10**10)
    summary = {
        "schemas": schemas,
        "channels": channels,
        "statistics": record(11, totals, sized(counts)),
        "chunks": record(8, place, sized(offsets), pack("<qIQQ", indexes, 0, size, size)),
    }
    data += record(15, bytes(4))
    kept = b"".join(part for name, part in summary.items() if name not in omitted)
    return data + kept + record(2, pack("<QQI", len(data) if kept else 0, 0, 0)) + MCAP_MAGIC


@pytest.mark.parametrize(
    "omitted",
    [
        "",
        "message index",
        "chunks",
        "channels",
        "schemas",
        "message index,statistics",
        "chunks,schemas,channels,statistics",
    ],
)
def test_an_mcap_file_needs_none_of_its_optional_parts(tmp_path, omitted):
    messages = list(drive(NEW))
    messages[2:4] = messages[3], messages[2]  # A recorder's threads overtake each other.
    (tmp_path / "a.mcap").write_bytes(mcap_without(set(omitted.split(",")), messages))
    readings, warnings = read(tmp_path / "a.mcap")
    assert (sorted(readings, key=lambda reading: reading.stamp), warnings) == (expected(), [])


def test_a_damaged_message_is_left_for_the_front_end_to_count(tmp_path):
    messages = [*drive(NEW), ("/ranges", 5, b"\0\1\0\0junk"), ("/odom", 6, b"")]
    readings, warnings = read(NEW.write(tmp_path / "bag", messages))
    assert readings[:6] == expected() and len(warnings) == 2
    assert math.isnan(readings[6].metres) and math.isnan(readings[7].yaw)


def test_what_is_no_bag(tmp_path):
    (tmp_path / "notes.bag").write_text("my notes")
    with pytest.raises(InputError, match="is no SQLite, MCAP or ROS 1 bag"):
        read(tmp_path / "notes.bag")


@pytest.mark.parametrize("storage", STORAGES)
def test_a_bag_is_streamed(tmp_path, storage):
    new = TYPES[storage]
    image = new("sensor_msgs/Image", data=[1] * 200_000)
    messages = [m for each in drive(new, 100) for m in (each, ("/camera", each[1], image))]
    log = open_log(str(new.write(tmp_path / "bag", messages, storage)), make_settings({}), print)
    tracemalloc.start()
    count = sum(1 for _ in log)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 200 and peak < 10e6 < file_of(tmp_path / "bag").stat().st_size / 3


LINKTRACK = "uint8 role; uint8 id; uint32 local_time; uint32 system_time; float32 voltage; "
PLACE = "float32[3] pos_3d; float32[3] eop_3d; float32[3] vel_3d; "
IMU = "float32[3] angle_3d; float32[4] quaternion; float32[3] imu_gyro_3d; float32[3] imu_acc_3d"
DRIVERS = {
    "gtec_msgs/msg/Ranging": "int16 anchor_id; int16 tag_id; int32 range; int32 seq; float64 rss; "
    "float64 error_estimation",
    "gtec_msgs/msg/PozyxRanging": "int32 origin_id; int16 origin_type; int32 destination_id; "
    "int16 destination_type; int32 range; int32 ts; int32 seq; float64 rx_power; float64 channel; "
    "float64 datarate; int32 prf; int32 preamble_length; float64 tx_gain; float64 angle",
    "nlink_parser/msg/LinktrackNode5": "uint8 role; uint32 id; float32 dis; float32 fp_rssi; "
    "float32 rx_rssi",
    "nlink_parser/msg/LinktrackNodeframe5": LINKTRACK.replace("uint8 id", "uint32 id")
    + "LinktrackNode5[] nodes",
    "nlink_parser/msg/LinktrackAoaNode0": "uint8 role; uint8 id; float32 dis; float32 angle; "
    "float32 fp_rssi; float32 rx_rssi",
    "nlink_parser/msg/LinktrackAoaNodeframe0": f"{LINKTRACK}LinktrackAoaNode0[] nodes",
    "marvelmind_ros2_msgs/msg/BeaconDistance": "uint8 address_hedge; uint8 address_beacon; "
    "float64 distance_m",
    "nlink_parser/msg/LinktrackNode2": "uint8 role; uint8 id; float32 dis; float32 fp_rssi; "
    "float32 rx_rssi",
    "nlink_parser/msg/LinktrackNodeframe2": f"{LINKTRACK}{PLACE}{IMU}; LinktrackNode2[] nodes",
    "nlink_parser/msg/LinktrackNodeframe3": f"{LINKTRACK}LinktrackNode2[] nodes",
    "nlink_parser/msg/LinktrackTagframe0": f"{LINKTRACK}{PLACE}float32[8] dis_arr; {IMU}",
    "mrpt_msgs/msg/SingleRangeBeaconObservation": "float64 range; int32 id",
    "mrpt_msgs/msg/ObservationRangeBeacon": "std_msgs/Header header; geometry_msgs/Pose "
    "sensor_pose_on_robot; float64 min_sensor_distance; float64 max_sensor_distance; "
    "float64 sensor_std_range; SingleRangeBeaconObservation[] sensed_data",
}
NODES = {"id": 9, "nodes": [{"id": 3, "dis": 2.5}, {"id": 0, "dis": 1.5}]}
HEARD = [RangeReading(0, "3", 2.5, 2), RangeReading(0, "0", 1.5, 2)]
EXAMPLES = {
    "gtec": ({"anchor_id": 3, "tag_id": 9, "range": 2500}, [HEARD[0]._replace(antenna="9")]),
    "gtec_pozyx": (
        {"origin_id": 9, "destination_id": 3, "range": 2500},
        [HEARD[0]._replace(antenna="9")],
    ),
    "marvelmind": (
        {"address_hedge": 9, "address_beacon": 3, "distance_m": 2.5},
        [HEARD[0]._replace(antenna="9")],
    ),
    "linktrack_nodeframe2": (NODES, HEARD),
    "linktrack_nodeframe3": (NODES, HEARD),
    "linktrack_nodeframe5": (NODES, HEARD),
    "linktrack_aoa_nodeframe0": (NODES, HEARD),
    "linktrack_tagframe0": (
        {"dis_arr": list(range(8))},
        [RangeReading(0, str(i), i, 2) for i in range(8)],
    ),
    "mrpt": (
        {
            "header": header(1),
            "sensor_pose_on_robot": {"position": {"x": 0.5}},
            "max_sensor_distance": 30,
            "sensor_std_range": 0.5,
            "sensed_data": [{"id": 3, "range": 2.5}, {"id": -1, "range": 2.5}],
        },
        [RangeReading(1, beacon, 2.5, 2, 0.25, 0, 30, "", (0.5, 0, 0)) for beacon in ("3", "")],
    ),
}


@pytest.mark.parametrize("preset", PRESETS)
def test_a_driver_is_read_from_a_bag_with_no_definitions(tmp_path, preset):
    new, (fields, heard) = Types(Stores.ROS2_HUMBLE, DRIVERS), EXAMPLES[preset]
    messages = [("/odom", 1, new.odometry(1)), ("/data", 2, new(PRESETS[preset].type, **fields))]
    bag = new.write(tmp_path / "bag", messages, "humble")
    assert read(bag)[0][1:] == read(bag, range_preset=preset)[0][1:] == heard


def test_a_port_of_linktrack_with_a_header_is_read_from_a_bag_with_no_definitions(tmp_path):
    ported = {
        name.replace("nlink_parser", "port"): "std_msgs/Header header; " * ("frame" in name) + text
        for name, text in DRIVERS.items()
    }
    new, presets = Types(Stores.ROS2_HUMBLE, ported), [n for n in PRESETS if "linktrack" in n]
    kinds = [PRESETS[name].type.replace("nlink_parser", "port") for name in presets]
    messages, heard = [("/odom", 1, new.odometry(1))], []
    for name, kind in zip(presets, kinds, strict=True):
        messages.append((f"/uwb/{name}", 2, new(kind, header=header(1.5), **EXAMPLES[name][0])))
        heard += [reading._replace(stamp=1.5) for reading in EXAMPLES[name][1]]
    # Its bytes also fit the form with no header.
    short = new(kinds[1], header=header(1.5, "uwb"), role=2, nodes=NODES["nodes"][:1])
    bag = new.write(tmp_path / "bag", [*messages, ("/uwb/short", 3, short)], "humble")
    readings, warnings = read(bag, range_topics="/uwb/l*")
    assert (readings[1:], warnings) == (heard, [])
    assert read(bag, range_topics="/uwb/short")[0][1:] == [
        RangeReading(1.5, "3", 2.5, 3, antenna="uwb")
    ]


def test_a_driver_in_its_ros1_spelling(tmp_path):
    new = Types(
        Stores.ROS1_NOETIC, {"gtec_msgs/msg/Ranging": "int16 anchorId; int16 tagId; int32 range"}
    )
    messages = [
        ("/odom", 1, new.odometry(1)),
        ("/toa", 2, new("gtec_msgs/Ranging", anchorId=3, range=2500)),
    ]
    assert read(new.write(tmp_path / "a.bag", messages, "ros1"))[0][1][1:3] == ("3", 2.5)


def options_in(error):
    """The settings that the options of an error message stand for."""
    words = shlex.split(str(error).replace(";", " "))
    values = {}
    for option, value in pairwise(words):
        names = {"--odom-topic": "odom_topic", "--range-topic": "range_topics"}
        if option in names:
            values.setdefault(names[option], value)
        elif option == "--set":
            values.update([value.split("=")])
    return values


def test_an_unknown_type_leads_to_the_options_that_read_it(tmp_path, monkeypatch):
    definitions = {"lab/msg/One": "string anchor_id\nfloat32 distance", "lab/msg/Uwb": "One[] all"}
    new = Types(definitions=definitions)
    message = new("lab/Uwb", all=[{"anchor_id": "A", "distance": 2.5}])
    bag = new.write(tmp_path / "bag", [("/odom", 1, new.odometry(1)), ("/u", 2, message)], "humble")
    for name, text in definitions.items():
        (tmp_path / f"{name.split('/')[-1]}.msg").write_text(text)
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=r"range_definition=Uwb\.msg"):
        read(bag)
    with pytest.raises(InputError) as error:
        read(bag, range_definition="Uwb.msg")
    readings, _ = read(bag, range_definition="Uwb.msg", **options_in(error.value))
    assert readings[1] == RangeReading(0, "A", 2.5, 2)


def test_a_type_from_idl_or_from_a_sourced_workspace(tmp_path, monkeypatch):
    new = Types(definitions={"lab/msg/Uwb": "float32 metres"})
    messages = [("/odom", 1, new.odometry(1)), ("/u", 2, new("lab/Uwb", metres=2.5))]
    idl = "module lab { module msg { struct Uwb { float metres; }; }; };"
    with closing(sqlite3.connect(file_of(new.write(tmp_path / "idl", messages)))) as database:
        database.execute(
            "UPDATE message_definitions SET encoded_message_definition = ? WHERE id = 2",
            [f"{'=' * 80}\nIDL: lab/msg/Uwb\n{idl}\n"],
        )
        database.commit()
    assert read(tmp_path / "idl", range_field="metres")[0][1].metres == 2.5
    (tmp_path / "share/lab/msg").mkdir(parents=True)
    (tmp_path / "share/lab/msg/Uwb.msg").write_text("float32 metres")
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(tmp_path))
    bag = new.write(tmp_path / "bag", messages, "humble")
    assert read(bag, range_field="metres")[0][1].metres == 2.5


def test_two_robots_lead_to_the_options_for_one(tmp_path):
    messages = [m for n in "12" for m in drive(NEW, 3, f"/r{n}/odom", f"/r{n}/ranges")]
    bag = NEW.write(tmp_path / "bag", messages)
    with pytest.raises(
        InputError, match=r"/r1/odom, /r2/odom.*/r1/ranges or .*/r2/ranges"
    ) as error:
        read(bag)
    assert read(bag, **options_in(error.value)) == (expected(), [])
    with pytest.raises(InputError, match=r"no odometry on /r3/odom.*no ranges on /r3/ranges"):
        read(bag, odom_topic="/r3/odom", range_topics="/r3/ranges")


def test_one_topic_for_each_beacon_is_one_choice(tmp_path):
    names = ["/battery", "/uwb/door/range", "/uwb/wall/range"]
    messages = [(name, 2, NEW("std_msgs/Float64", data=2.5)) for name in names]
    readings, warnings = read(
        NEW.write(tmp_path / "bag", [("/odom", 1, NEW.odometry(1)), *messages])
    )
    assert [reading.beacon for reading in ranges_of(readings)] == ["door", "wall"]
    assert "/uwb/door/range, /uwb/wall/range" in warnings[0]


def test_odometry_and_the_antenna_from_tf(tmp_path):
    messages = [
        ("/tf", 1, NEW.transform(1, "map", "odom", (9, 9, 0))),
        ("/tf", 1, NEW.transform(1, "odom", "base", (1, 2, 0), 0.5)),
        ("/uwb/a", 2, NEW.range(2, "tag", 2.5)),
        ("/tf_static", 3, NEW.transform(0, "base", "tag", (0.25, 0, 1))),
    ]
    bag = NEW.write(tmp_path / "bag", messages)
    with pytest.raises(InputError, match=r"map to odom, odom to base: add .*base_frame"):
        read(bag)
    (pose, heard), _ = read(bag, base_frame="base", range_topics="/uwb/*")
    assert pose[:5] == pytest.approx((1, 1, 2, 0.5, 1))
    assert heard == RangeReading(2, "a", 2.5, 2, antenna="tag", mount=(0.25, 0, 1))


def test_robots_with_their_own_tf_topics_are_kept_apart(tmp_path):
    messages = [("/uwb/a", 2, NEW.range(2, "tag", 2.5))]
    for n in (1, 2):
        messages.append((f"/r{n}/tf", 1, NEW.transform(1, "odom", "base_link", (n, 0, 0))))
        messages.append((f"/r{n}/tf_static", 1, NEW.transform(0, "base_link", "tag", (0, 0, n))))
    bag = NEW.write(tmp_path / "bag", messages)
    with pytest.raises(InputError, match="/r1/tf, /r2/tf") as error:
        read(bag, range_topics="/uwb/*")
    (pose, heard), _ = read(bag, range_topics="/uwb/*", **options_in(error.value))
    assert (pose.x, heard.mount) == (1, (0, 0, 1))


def test_ignoring_every_beacon_is_named_as_the_cause(tmp_path):
    bag = NEW.write(tmp_path / "bag", drive(NEW, 3, "/odom", "/uwb/a"))
    with pytest.raises(InputError, match="ignored_beacons names every beacon"):
        read(bag, range_topics="/uwb/*", ignored_beacons="a")


def test_the_turtlebots_bag(shared):
    bag = shared / "data" / "bags" / "turtlebots_uwb"
    with pytest.raises(InputError, match=r"--odom-topic /cali/turtle01/odom.*--radio .*n_7"):
        read(bag)
    readings, _ = read(bag, odom_topic="/cali/turtle01/odom", radios="n_7", ignored_beacons="n_3")
    counts = Counter(getattr(reading, "beacon", "odometry") for reading in readings)
    beacons = {"n_1": 126, "n_2": 126, "n_4": 125, "n_5": 125, "n_6": 251, "n_8": 126}
    assert counts == {"odometry": 338, **beacons}


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize(
    "extras", [{}, {"variance": 0.25}, {"antenna": "left", "mount": (1, 2, 3)}]
)
def test_an_export_reads_back(tmp_path, storage, extras):
    log = [r._replace(**extras) if isinstance(r, RangeReading) else r for r in expected()]
    path = tmp_path / ("out.bag" if storage == "ros1" else "out")
    assert export_bag(log, path, storage) == 6
    assert read(path) == (log, [])
    with AnyReader([path]) as reader:  # It checks each type's hash as well.
        assert reader.topics["/odom"].msgcount == reader.topics["/ranges"].msgcount == 3


def test_ros_itself_decodes_an_export_and_passes_over_a_last_field(tmp_path):
    deserialize = pytest.importorskip("rclpy.serialization").deserialize_message
    from nav_msgs.msg import Odometry
    from sensor_msgs.msg import Range

    export_bag(expected(), tmp_path / "out")
    with AnyReader([tmp_path / "out"]) as reader:
        odometry, heard, *_ = (bytes(data) for _, _, data in reader.messages())
    assert deserialize(odometry, Odometry).pose.pose.position.x == 0.125
    for data in (heard, heard + bytes(4)):  # To Humble, the variance is such a field.
        assert deserialize(data, Range).range == 0.25


def test_an_export_has_metadata_that_humble_parses(tmp_path):
    export_bag(expected(), tmp_path / "out")
    metadata = yaml.safe_load((tmp_path / "out" / "metadata.yaml").read_text())
    metadata = metadata["rosbag2_bagfile_information"]
    assert (metadata["storage_identifier"], metadata["relative_file_paths"]) == (
        "sqlite3",
        ["out.db3"],
    )
    topics = [each["topic_metadata"] for each in metadata["topics_with_message_count"]]
    assert [topic["offered_qos_profiles"] for topic in topics] == ["", ""]


def test_an_export_overwrites_nothing_and_leaves_no_half(tmp_path):
    (tmp_path / "mine").write_text("mine")
    with pytest.raises(InputError, match="exists already"):
        export_bag(expected(), tmp_path / "mine")
    with pytest.raises(InputError, match="cannot hold the time -1 s"):
        export_bag([*expected(), OdometryReading(-1, 0, np.nan, 0)], tmp_path / "out")
    assert os.listdir(tmp_path) == ["mine"] and (tmp_path / "mine").read_text() == "mine"
