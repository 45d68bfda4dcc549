"""A team's folders and bag through `nfisam`, and the bag of what the node would have published."""

import csv
import json
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
import yaml
from browser import browse
from mapping import MEASURED
from rosbags.rosbag2 import Reader
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from teaming import BEACONS, team

from nfisam_ros.cli import main
from nfisam_ros.io.bags.definitions import own_types
from nfisam_ros.io.logs.teams import open_any, with_tracks
from nfisam_ros.io.maps.saved_map import parse_map
from nfisam_ros.settings import Settings

CREW = team(20, peer_rate=1, tags=1)


def write_folders(root):
    for name, member in CREW.members.items():
        own = [reading for track, reading in CREW.readings() if track == name]
        stamps = np.array([reading.stamp for reading in own[::4]])
        tables = {
            "odometry": ["time,x,y,yaw", *(r[:4] for r in own if r.kind == "odometry")],
            "ranges": ["time,beacon,range", *(r[:3] for r in own if r.kind == "ranges")],
            "truth": ["time,x,y", *np.c_[stamps, member.poses(stamps)[:, :2]]],
        }
        (root / name).mkdir(parents=True)
        for table, (header, *rows) in tables.items():
            if rows:
                with (root / name / f"{table}.csv").open("w", newline="") as file:
                    csv.writer(file).writerows([header.split(","), *rows])


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder = tmp_path_factory.mktemp("team")
    write_folders(log := folder / "log")
    (folder / "params.yaml").write_text(yaml.safe_dump(MEASURED | {"samples": 100}))
    words = [f"--out={folder / 'out'}", f"--params={folder / 'params.yaml'}", f"--truth={log}"]
    assert main(["replay", str(log), *words, "--report", "--mcap"]) == 0
    return folder


@pytest.fixture(scope="module")
def published(home):
    return messages_in(home / "out" / "published.mcap")


def messages_in(bag):
    """Each topic's messages, read by the definitions in the file."""
    store, found = get_typestore(Stores.EMPTY), defaultdict(list)
    with Reader(bag) as reader:
        for each in reader.connections:
            store.register(get_types_from_msg(each.msgdef.data, each.msgtype))
        for connection, _, data in reader.messages():
            found[connection.topic].append(store.deserialize_cdr(data, connection.msgtype))
    return found


def test_each_track_gets_its_files_and_its_score(home):
    report = json.loads((home / "out" / "report.json").read_text())
    assert set(report["robots"]) == set(CREW.members) and set(report["beacons"]) == set(BEACONS)
    assert report["trajectory_error"] < 0.15
    for name, own in report["robots"].items():
        assert own["trajectory_error"] < 0.2 and own["trust"]["changes"][-1]["trusted"]
        assert len(np.loadtxt(home / "out" / own["file"])) == own["keyframes"]
        trust = (home / "out" / f"online_{name}.csv").read_text().splitlines()
        assert len(np.loadtxt(home / "out" / f"online_{name}.tum")) == len(trust) - 1


def test_the_page_shows_each_track_and_its_trust(home, tmp_path):
    seen = browse(home / "out" / "report.html", tmp_path)
    assert seen["errors"] == [] and seen["#robots .name"] == list(CREW.members)
    assert any("r2" in name and "not joined" in str(marks) for name, marks in seen["lanes"])


def test_a_bag_with_namespaces_holds_the_same_team(home):
    assert main(["export", str(home / "log"), f"--out={home / 'bag'}"]) == 0
    logs = []
    for source in str(home / "log"), str(home / "bag"):
        settings = with_tracks(source, Settings())
        assert (settings.robots, settings.tags) == (CREW.robots, CREW.tags)
        readings = open_any(source, settings, pytest.fail)
        logs.append(sorted((name, round(r.stamp, 3), r.ids) for name, r in readings))
    assert logs[0] == logs[1]


def test_a_track_that_the_log_lacks_is_named(home, capsys):
    assert main(["replay", str(home / "log"), f"--out={home / 'x'}", "--set=robots=r1,r9"]) == 1
    assert "has no track 'r9', but r1, r2, r3" in capsys.readouterr().err


def test_the_published_bag_has_the_nodes_topics(published):
    common = "markers beacon_map spatial_beacon_map beacon_cloud pose_cloud saved_map status"
    own = [f"/{n}/nfisam/{t}" for n in CREW.members for t in ("pose", "odometry", "trust", "path")]
    assert set(published) == {
        "/tf",
        "/diagnostics",
        *own,
        *(f"/nfisam/{t}" for t in common.split()),
    }
    links = {(t.header.frame_id, t.child_frame_id) for m in published["/tf"] for t in m.transforms}
    assert {("map", "r1/odom"), ("r1/odom", "r1/base_link"), ("map", "r3/base_link")} < links
    trust = [each.message for each in published["/r2/nfisam/trust"]]
    assert trust[0] != "tracking" == trust[-1]


def test_the_published_poses_and_map_are_those_of_the_files(home, published):
    for name in CREW.robots:
        online, last = (
            np.loadtxt(home / "out" / f"online_{name}.tum"),
            published[f"/{name}/nfisam/pose"],
        )
        places = [(m.pose.pose.position.x, m.pose.pose.position.y) for m in last[-30:]]
        np.testing.assert_allclose(places, online[-30:, 1:3], atol=1e-4)
    beacons = json.loads((home / "out" / "report.json").read_text())["beacons"]
    for beacon in published["/nfisam/beacon_map"][-1].beacons:
        assert beacon.resolved and beacon.modes[0].position.x == beacons[beacon.id]["x"]
    assert set(parse_map(published["/nfisam/saved_map"][-1].data, "").placed) == set(BEACONS)
    assert published["/nfisam/beacon_cloud"][-1].width == 100 * len(BEACONS)


def test_rclpy_reads_the_published_bag(home):
    serialization = pytest.importorskip("rclpy.serialization")
    from nfisam_ros.node.optional import find_type

    with Reader(home / "out" / "published.mcap") as reader:
        latest = {each.msgtype: bytes(data) for each, _, data in reader.messages()}
    kinds = {name: kind for name in latest if (kind := find_type(name))}
    read = {n: serialization.deserialize_message(latest[n], kind) for n, kind in kinds.items()}
    names = {each.text for each in read["visualization_msgs/msg/MarkerArray"].markers}
    assert len(read) >= 8 and names == {"", *BEACONS, *CREW.members}


def test_the_own_types_are_those_that_colcon_builds():
    files = {f"nfisam_ros/msg/{p.stem}": p for p in Path(__file__).parents[2].glob("msg/*.msg")}
    built = {name: get_types_from_msg(p.read_text(), name)[name][1] for name, p in files.items()}
    assert built == {name: fields for name, (_, fields) in own_types().items()}


def test_clouds_among_beacons_surveyed_in_utm_stay_sharp_in_a_frame_of_their_own(home, tmp_path):
    utm = np.array([500_321.0, 5_400_876.0])
    survey = ",".join(f"{n} {utm[0] + x} {utm[1] + y} 0.02" for n, (x, y) in BEACONS.items())
    words = [f"--set=surveyed_beacons={survey}", "--samples=100", f"--out={tmp_path}", "--mcap"]
    assert main(["replay", str(home / "log" / CREW.tags[0]), *words]) == 0
    found = messages_in(tmp_path / "published.mcap")
    cloud, (link,) = found["/nfisam/beacon_cloud"][-1], found["/tf_static"][-1].transforms
    assert (link.header.frame_id, link.child_frame_id) == ("map", cloud.header.frame_id)
    origin = link.transform.translation.x, link.transform.translation.y
    points = np.frombuffer(cloud.data, "<f4").reshape(len(BEACONS), 100, 4)[..., :2] + origin
    assert points.mean(1) == pytest.approx(utm + list(BEACONS.values()), abs=0.05, rel=0)
    assert points.std(1) == pytest.approx(0.02, rel=0.4)
