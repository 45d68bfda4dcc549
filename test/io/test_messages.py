"""Readings from each shape of message."""

import math

import pytest
from bag_tools import Types, header
from scipy.spatial.transform import Rotation

from nfisam_ros.errors import InputError
from nfisam_ros.frontend.readings import RangeReading
from nfisam_ros.io.messages.frames import Frames
from nfisam_ros.io.messages.readings import RangeExtractor, odometry_reading
from nfisam_ros.settings.load import make_settings

NEW = Types(
    definitions={
        "lab/msg/Radio": "string name",
        "lab/msg/Item": "Radio peer; int32 cm; float32 var",
        "lab/msg/Items": "uint8 tag; Item[] items",
        "lab/msg/Arrays": "uint16[] ids; float32[] metres",
        "lab/msg/Pair": "uint8 source; uint8 target; float64 metres",
        "port/msg/LinktrackNode2": "uint8 role; uint8 id; float32 dis",
        "port/msg/LinktrackNodeframe3": "uint8 role; uint8 id; LinktrackNode2[] nodes",
    }
)


def extract(message, topic="/ranges", mount=None, **values):
    return RangeExtractor(make_settings(values), mount).readings(topic, message, 9.0)


def brief(readings):
    return [(reading.beacon, reading.metres, reading.antenna) for reading in readings]


@pytest.mark.parametrize("length", [1.0, 0.2, 30.0])
def test_the_heading_of_a_tilted_quaternion_of_any_length(length):
    turn = dict(
        zip("xyzw", length * Rotation.from_euler("ZYX", [2.5, 0.2, -0.1]).as_quat(), strict=True)
    )
    pose = {
        "pose": {"position": {"x": 1, "y": 2}, "orientation": turn},
        "covariance": list(range(36)),
    }
    reading = odometry_reading(NEW("nav_msgs/Odometry", header=header(3.5), pose=pose), 4.0)
    assert reading[:5] == pytest.approx((3.5, 1, 2, 2.5, 4))
    assert reading.variances == (0, 7, 35)


def test_a_quaternion_of_zeros_gives_no_heading():
    assert math.isnan(odometry_reading(NEW("nav_msgs/Odometry"), 1.0).yaw)


def test_one_topic_with_the_beacon_in_frame_id():
    message = NEW(
        "sensor_msgs/Range", header=header(2, "A"), range=300, max_range=900, variance=100
    )
    assert extract(message, mount=pytest.fail, range_unit="cm") == [
        RangeReading(2, "A", 3, 9, 0.01, 0, 9)
    ]


def test_rclpy_messages_read_the_same():
    messages = pytest.importorskip("sensor_msgs.msg")
    message = messages.Range(range=2.5)
    message.header.frame_id, message.header.stamp.sec = "A", 2
    assert extract(message) == extract(NEW.range(2, "A", 2.5)) == [RangeReading(2, "A", 2.5, 9)]
    with pytest.raises(InputError, match=r"sensor_msgs/msg/Range has no field 'id'.*header, "):
        extract(message, range_id_field="id")


@pytest.mark.parametrize("topics", ["/uwb/*/range", "/uwb/a1/range,/uwb/a2/range", "uwb/a?/range"])
def test_one_topic_for_each_beacon(topics):
    mount = {"tag": (1, 2, 3)}.get
    (reading,) = extract(NEW.range(2, "tag", 2.5), "/uwb/a2/range", mount, range_topics=topics)
    assert reading == RangeReading(2, "a2", 2.5, 9, antenna="tag", mount=(1, 2, 3))
    bare = extract(NEW("std_msgs/Float64", data=2.5), "/uwb/a1/range", range_topics=topics)
    assert bare == [RangeReading(0, "a1", 2.5, 9)]


def test_topics_that_each_carry_several_frames_are_not_guessed():
    extractor = RangeExtractor(make_settings({"range_topics": "left,right"}))
    extractor.readings("left", NEW.range(1, "A", 1), None)
    with pytest.raises(InputError, match="range_id_from"):
        extractor.readings("left", NEW.range(1, "B", 1), None)
    told = extract(NEW.range(1, "B", 1), "left", range_topics="left,right", range_id_from="message")
    assert brief(told) == [("B", 1, "")]


@pytest.mark.parametrize("pattern", ["/tof/*/*/distance", "/tof/*", "/tof/n_*/n_*/distance"])
def test_topics_of_pairs(pattern):
    values = {"range_topics": pattern, "radios": "n_7", "ignored_beacons": "n_3"}
    extractor = RangeExtractor(make_settings(values))
    expected = {"n_1/n_7": "n_1", "n_7/n_5": "n_5", "n_1/n_2": None, "n_3/n_7": None}
    for pair, beacon in expected.items():
        topic = f"/tof/{pair}/distance"
        readings = extractor.readings(topic, NEW.range(1, "", 2), None)
        assert brief(r for r in readings if not r.source) == (
            [(beacon, 2, "n_7")] if beacon else []
        )
        others = [(r.source, r.beacon) for r in readings if r.source]
        assert others == [("n_1", "n_2")] * (pair == "n_1/n_2")
        assert extractor.wants(topic) == bool(beacon)
    with pytest.raises(InputError, match="set radios"):
        extract(NEW.range(1, "", 2), "/tof/n_1/n_7/distance", range_topics=pattern)


def test_relative_patterns_stay_in_their_namespace():
    extractor = RangeExtractor(make_settings({"range_topics": "uwb/*"}), namespace="/robot1")
    assert extractor.wants("/robot1/uwb/a") and not extractor.wants("/robot2/uwb/a")


def test_a_list_with_no_header():
    items = [{"peer": {"name": n}, "cm": cm, "var": 400} for n, cm in (("A", 150), ("B", 250))]
    readings = extract(
        NEW("lab/Items", tag=4, items=items),
        range_list_field="items",
        range_field="cm",
        range_id_field="peer.name",
        range_variance_field="var",
        range_antenna_field="tag",
        range_unit="cm",
    )
    assert readings == [
        RangeReading(0, "A", 1.5, 9, 0.04, antenna="4"),
        RangeReading(0, "B", 2.5, 9, 0.04, antenna="4"),
    ]


def test_lists_side_by_side():
    message = NEW("lab/Arrays", ids=[5, 6], metres=[1.5, 2.5, 3.5])
    first, second, spare = extract(message, range_list_field="metres", range_id_field="ids")
    assert brief([first, second]) == [("5", 1.5, ""), ("6", 2.5, "")] and math.isnan(spare.metres)
    assert [r.beacon for r in extract(message, range_list_field="metres")] == ["0", "1", "2"]
    assert brief(extract(message, range_field="metres[2]", range_id_field="ids.0")) == [
        ("5", 3.5, "")
    ]


def test_pairs_within_messages():
    fields = {"range_field": "metres", "range_id_field": "target", "range_antenna_field": "source"}
    ends = {(7, 1): ("", "1", "7"), (2, 7): ("", "2", "7"), (1, 2): ("1", "2", "")}
    for (source, target), expected in ends.items():
        readings = extract(NEW("lab/Pair", source=source, target=target), radios="7", **fields)
        assert [(r.source, r.beacon, r.antenna) for r in readings] == [expected]


NODE, ANCHOR, TAG, CONSOLE = range(4)


@pytest.mark.parametrize(
    ("sender", "heard", "radios", "expected"),
    [
        ((TAG, 1), [(ANCHOR, 1), (TAG, 2), (CONSOLE, 1)], "", [">1", ">T2", ">role3_1"]),
        ((ANCHOR, 0), [(ANCHOR, 1), (TAG, 1)], "", [">1", ">T1"]),
        ((TAG, 1), [(ANCHOR, 1), (TAG, 2)], "1,T2", ["T1>1"]),
        ((TAG, 2), [(ANCHOR, 1)], "1", ["T2 and 1"]),
        ((ANCHOR, 1), [(TAG, 1), (ANCHOR, 2)], "1", ["T1>1", "1 and 2"]),
        ((ANCHOR, 1), [(TAG, 1)], "A1", ["1>T1"]),
        ((NODE, 1), [(NODE, 2), (NODE, 3)], "1,2", ["1>3"]),
    ],
)
def test_linktracks_ids_count_in_each_role(sender, heard, radios, expected):
    nodes = [{"role": role, "id": id, "dis": 2.5} for role, id in heard]
    message = NEW("port/LinktrackNodeframe3", role=sender[0], id=sender[1], nodes=nodes)
    readings = extract(message, radios=radios)
    assert expected == [
        f"{r.source} and {r.beacon}" if r.source else f"{r.antenna}>{r.beacon}" for r in readings
    ]


def test_ranges_with_no_id():
    assert brief(extract(NEW.range(1, "tag", 2), range_id_from="none")) == [("", 2, "tag")]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (
            {},
            "lab/msg/Arrays is not a known .* set range_field to one of: ids, metres",
        ),
        ({"range_field": "dist"}, "no field 'dist'; set range_field to one of: ids, metres"),
        ({"range_field": "metres"}, "range_list_field"),
        ({"range_list_field": "metres.0"}, "must name a list"),
    ],
)
def test_a_wrong_field_names_its_setting(values, message):
    with pytest.raises(InputError, match=message):
        extract(NEW("lab/Arrays", metres=[1.0]), **values)


def test_mounts_and_odometry_follow_static_links():
    frames = Frames(make_settings({}))
    assert frames.mount("antenna") is None
    frames.add_static(NEW.transform(0, "base_footprint", "base_link", (0.5, 0, 0.25)))
    frames.add_static(NEW.transform(0, "/base_footprint", "mast", (1, 0, 1), math.pi / 2))
    frames.add_static(NEW.transform(0, "mast", "antenna", (0.25, 0, 0)))
    frames.add_static(NEW.transform(0, "loop", "loop", (1, 0, 0)))
    assert frames.mount("antenna") == pytest.approx((0.5, 0.25, 0.75))
    assert frames.mount("loop") is None
    (pose,) = frames.odometry(NEW.transform(2, "odom", "base_footprint", (1, 1, 0), math.pi / 2), 3)
    assert pose[:5] == pytest.approx((2, 1, 1.5, math.pi / 2, 3))
    assert frames.odometry(NEW.transform(2, "map", "odom", (1, 1, 0)), 3) == []
