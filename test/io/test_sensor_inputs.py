"""The further sensors, and frames with z down, from CSV files and from bags."""

import math

import pytest
from bag_tools import Types, header

from nfisam_ros.errors import InputError
from nfisam_ros.frontend.readings import OdometryReading, RangeReading
from nfisam_ros.io.logs.opening import lacks_odometry, open_log
from nfisam_ros.sensors.base import Measurement
from nfisam_ros.settings import Settings

TYPES = Types(
    definitions={
        "lab/msg/Pair": "uint8 anchor; uint8 master; int32 delta",
        "lab/msg/Pairs": "std_msgs/Header header; Pair[] pairs",
        "px4_msgs/msg/VehicleOdometry": "uint64 timestamp; uint64 timestamp_sample; "
        "float32[3] position; float32[4] q",
        "lab/msg/Marker": "uint16 marker_id; geometry_msgs/Pose pose",
        "lab/msg/ArucoDetection": "std_msgs/Header header; Marker[] markers",
    }
)


def read(source, kind=Measurement, **settings):
    readings = open_log(str(source), Settings(**settings), lambda _: None)
    return [reading for reading in readings if isinstance(reading, kind)]


def bag(folder, message):
    messages = [("/odom", 9.0, TYPES.odometry(9.0)), ("/more", 10.0, message)]
    return TYPES.write(folder / "bag", messages)


def test_a_folder_with_no_odometry_gives_each_sensors_rows(tmp_path):
    (tmp_path / "ranges.csv").write_text(
        "time,beacon,range,bearing\n1,a,2.0,0.5\n2,b,,0.25\n3,c,4,\n"
    )
    (tmp_path / "tdoa.csv").write_text("time,beacon,reference,difference\n1,b,a,0.1\n1,c,a,0.2\n")
    (tmp_path / "fixes.csv").write_text("time,latitude,longitude\n2,48.1,11.6\n")
    assert lacks_odometry(str(tmp_path), Settings())
    found = {}
    for each in read(tmp_path, use_odometry=False):
        found.setdefault(each.sensor.name, []).append(each.rows)
    assert [rows[0]["bearing"] for rows in found["bearings"]] == [0.5, 0.25]
    assert [[row["beacon"] for row in rows] for rows in found["tdoa"]] == [["b", "c"]]
    assert found["fixes"][0][0]["longitude"] == 11.6
    assert [r.metres for r in read(tmp_path, RangeReading, use_odometry=False)] == [2.0, 4.0]


@pytest.mark.parametrize(("status", "cause"), [(0, ""), (-1, "no fix")])
def test_a_nav_sat_fix_gives_its_place_and_sigma(tmp_path, status, cause):
    message = TYPES(
        "sensor_msgs/NavSatFix",
        header=header(10.0),
        status={"status": status},
        latitude=48.1,
        longitude=11.6,
        position_covariance=[4.0, 0, 0, 0, 4.0, 0, 0, 0, 9.0],
        position_covariance_type=2,
    )
    (fix,) = read(bag(tmp_path, message), sensor_topics=("fixes /more",))
    assert fix.sensor.check(row := fix.rows[0]) == cause
    assert cause or (row["latitude"], row["sigma"]) == (48.1, 2.0)


def test_fields_are_named_with_their_units_and_missing_ones_are_asked_for(tmp_path):
    pairs = [{"anchor": 2, "master": 1, "delta": 1500}, {"anchor": 3, "master": 1, "delta": -250}]
    source = bag(tmp_path, TYPES("lab/Pairs", header=header(10.0), pairs=pairs))
    fields = ("tdoa list=pairs beacon=anchor reference=master difference=-delta:mm",)
    (found,) = read(source, sensor_topics=("tdoa /more",), sensor_fields=fields)
    assert found.sensor.lengths(found.rows) == {"1": 0.0, "2": -1.5, "3": 0.25}
    said = []
    list(open_log(str(source), Settings(sensor_topics=("tdoa /more",)), said.append))
    assert "set sensor_fields to `tdoa beacon=FIELD" in said[0]
    with pytest.raises(InputError, match="choose from bearings"):
        read(source, sensor_topics=("angles /more",))


def test_a_marker_to_the_right_of_a_camera_gives_a_negative_bearing_and_a_range(tmp_path):
    markers = [{"marker_id": 7, "pose": {"position": {"x": 3.0, "z": 4.0}}}]
    source = bag(tmp_path, TYPES("lab/ArucoDetection", header=header(10.0), markers=markers))
    metres, seen = read(source, (RangeReading, Measurement), sensor_topics=("bearings /more",))
    assert (metres.beacon, metres.metres) == ("7", 5.0)
    assert seen.rows[0]["bearing"] == pytest.approx(math.atan2(-3, 4))


@pytest.mark.parametrize("is_px4", [False, True])
def test_north_east_down_becomes_east_north_up(tmp_path, is_px4):
    pose = {"pose": {"position": {"x": 1.0, "y": 2.0, "z": -3.0}, "orientation": {"w": 1.0}}}
    frames = {"header": header(9.0, "odom_ned"), "child_frame_id": "base_link_frd"}
    px4 = TYPES(
        "px4_msgs/VehicleOdometry", timestamp=9 * 10**6, position=[1, 2, -3], q=[1, 0, 0, 0]
    )
    messages = [
        ("/odom", 9.0, px4 if is_px4 else TYPES("nav_msgs/Odometry", pose=pose, **frames)),
        ("/ranges", 9.1, TYPES.range(9.1, "a", 2.0)),
    ]
    (found,) = read(TYPES.write(tmp_path / "bag", messages), OdometryReading)
    assert found.stamp == 9.0
    assert (*found.place, found.yaw, found.roll) == pytest.approx((2, 1, 3, math.pi / 2, 0))
