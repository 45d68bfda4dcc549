"""Several robots and tags through the live node."""

import math

import numpy as np
from mapping import MEASURED, START
from ros_rig import Rig, pose_of
from sensing import surveyed
from teaming import BEACONS, during, misses, team

# isort: split
from geometry_msgs.msg import PoseWithCovarianceStamped

from nfisam_ros.core import geometry as se2
from nfisam_ros.frontend.readings import OdometryReading
from nfisam_ros.io.messages.readings import stamp_of
from nfisam_ros.node.playing.player import TeamPlayer
from nfisam_ros.settings import Settings


def connected(rig, **tracks):
    player = TeamPlayer(rig.node, Settings(**tracks))
    rig.wait_until_ready()
    rig.wait(player.is_heard, "its subscriptions")
    rig.handshake()
    return player


def play(rig, readings, players):
    """A second at a time, so that no robot's topics run far ahead of another's."""
    for second in range(int(readings[0].reading.stamp), int(readings[-1].reading.stamp) + 1):
        own = [each for each in readings if second <= each.reading.stamp < second + 1]
        for name, reading in own:
            players[name].send(reading._replace(received=None))
        rig.pause(0.05)
    rig.pause(0.2)
    rig.succeed("finish")


def latest(poses):
    return {name: (stamp_of(heard[-1]), pose_of(heard[-1])) for name, heard in poses.items()}


def test_three_robots_end_in_one_frame_and_one_restarts_without_moving_the_others(tmp_path):
    crew = team(38, robots=3, peer_rate=2, parked=15)
    with Rig(tmp_path, robots=["r*"], **MEASURED) as rig:
        driver = rig.another_node("r3_driver")
        third = TeamPlayer(driver, Settings(robots=("r3",)))
        players = connected(rig, robots=("r1", "r2")).players | third.players
        rig.wait(third.is_heard, "the third robot's subscriptions")
        poses = {n: rig.listen(f"{n}/nfisam/pose", PoseWithCovarianceStamped) for n in crew.robots}

        def play_and_check(readings):
            play(rig, readings, players)
            last = {n: r for n, r in readings if isinstance(r, OdometryReading)}
            for name, reading in last.items():  # A pose goes out with each odometry message.
                players[name].send(reading._replace(stamp=reading.stamp + 0.01, received=None))
            rig.wait(
                lambda: all(stamp_of(poses[n][-1]) > r.stamp for n, r in last.items()), "poses"
            )
            assert max(misses(crew, latest(poses)).values()) < 0.4

        play_and_check(during(crew, 0, 22))
        parked = {name: len(poses[name]) - 1 for name in ("r1", "r2")}
        driver.destroy_node()
        again = TeamPlayer(rig.another_node("r3_driver"), Settings(robots=("r3",)))
        rig.wait(again.is_heard, "the third robot's new publishers")
        rig.handshake()
        players |= again.players
        play_and_check(restarted(during(crew, 22.1), "r3", 24))
        for name, first in parked.items():
            places = np.array([pose_of(each)[:2] for each in poses[name][first:]])
            assert len(places) > 50 and np.linalg.norm(places - places[0], axis=1).max() < 0.05
        assert "r3: the odometry jumped" in rig.log
        assert "Traceback" not in rig.log


def restarted(readings, name, second):
    """One robot is silent until that second, and its odometry then counts from zero again."""
    origin, found = None, []
    for item in readings:
        if item.track == name and isinstance(item.reading, OdometryReading):
            if item.reading.stamp < START + second:
                continue
            pose = np.array(item.reading[1:4])
            origin = pose if origin is None else origin
            item = item._replace(
                reading=OdometryReading(item.reading.stamp, *se2.between(origin, pose))
            )
        found += [item] * (item.track != name or item.reading.stamp >= START + second)
    return found


def test_two_nodes_share_the_tags_and_one_takes_the_map_of_the_other(tmp_path):
    crew, shared = team(5, robots=0, tags=2), {"tags": ["r*"], "shares": 2, "localize_only": True}
    known = {"surveyed_beacons": list(surveyed(BEACONS)), **MEASURED}
    with (
        Rig(tmp_path, **shared, **known) as rig,
        rig.beside("second", map_topic="nfisam/saved_map", share=2, **shared, **MEASURED) as second,
    ):
        second.wait_for_log("took a map of 4 beacons")
        player = connected(rig, tags=crew.tags)
        poses = {n: rig.listen(f"{n}/nfisam/pose", PoseWithCovarianceStamped) for n in crew.tags}
        second.handshake()
        player.play(crew.readings(), 10)
        rig.wait(
            lambda: all(own and stamp_of(own[-1]) > START + 4.7 for own in poses.values()), "poses"
        )
        for name, (stamp, pose) in latest(poses).items():
            assert math.dist(pose[:2], crew.members[name].poses(stamp)[:2]) < 0.3
        assert "tag r1" in rig.log and "tag r2" not in rig.log
        assert "tag r2" in second.log and "tag r1" not in second.log
