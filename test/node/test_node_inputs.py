"""Other kinds of odometry and of ranges over DDS, set up by following the node's own hints."""

import re
import shlex

import pytest
from ros_rig import (
    LOOP,
    Rig,
    assert_mapped,
    assert_near,
    new_namespace,
    rclpy,
)

# isort: split
from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped, TwistStamped
from nav_msgs.msg import Odometry
from rclpy.parameter import Parameter
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import Range
from std_msgs.msg import Header, String

from nfisam_ros.core.geometry import between
from nfisam_ros.frontend.readings import RangeReading
from nfisam_ros.node.demo import isolated
from nfisam_ros.node.inputs.troubles import clock_trouble
from nfisam_ros.node.outputs.messages import MESSAGES
from nfisam_ros.node.playing.player import paced
from nfisam_ros.node.playing.remote import Remote

READINGS = list(LOOP.readings())


def test_hints_lead_from_the_defaults_to_a_map_from_poses_and_text(tmp_path):
    kinds = {"odometry": (PoseStamped, "vo/local"), "ranges": (String, "uwb")}
    values = {"input_timeout": 1}
    with Rig(tmp_path, **values) as rig:
        space = rig.node.get_namespace()
        rig.node.create_publisher(PoseStamped, f"{space}b/odom", 1)  # Another robot's.
        for (part, (kind, topic)), name in zip(
            kinds.items(), ["odom_topic", "range_topics"], strict=True
        ):
            rig.node.create_publisher(kind, topic, 1)
            hint = rig.wait_for_trouble(part, f"similar topics: {space}/{topic}")
            assert f"check {name}" in hint
            values[name] = re.search(rf"similar topics: {space}/(\S+)", hint)[1]
    with Rig(tmp_path, **values) as rig:
        rig.publisher(*kinds["ranges"]).publish(String(data="a=7810, b=8602"))
        asked = r"UNIT \(ranges read about 8206\), and add (.*)\n"
        pasted = rig.wait(lambda: re.search(asked, rig.log), "a guess")[1].replace("UNIT", "mm")
    with Rig(tmp_path, ("-m", "nfisam_ros.node", *shlex.split(pasted)), **values) as rig:
        poses, texts = (rig.publisher(*each) for each in kinds.values())
        rig.wait_until_ready()
        for reading in paced(READINGS, rate=10):
            if isinstance(reading, RangeReading):
                text = f"{reading.beacon}={1000 * reading.metres:.0f}"
                rig.send("ranges", texts, String(data=text))
            else:
                header = Header(stamp=MESSAGES.time(reading.stamp), frame_id="odom")
                rig.send(
                    "odometry", poses, PoseStamped(header=header, pose=MESSAGES.pose(reading[1:4]))
                )
        assert_mapped(rig.outcome().beacons, metres=0.8)


@pytest.mark.parametrize("kind", [Odometry, TwistStamped, PoseWithCovarianceStamped])
def test_each_kind_of_odometry_maps_and_a_twist_gets_one_log_line(tmp_path, kind):
    with Rig(tmp_path) as rig:
        odometry, ranges = rig.publisher(kind, "odom"), rig.publisher(Range, "ranges")
        rig.wait_until_ready()
        for reading in paced(READINGS, rate=30):
            header = Header(stamp=MESSAGES.time(reading.stamp))
            if isinstance(reading, RangeReading):
                header.frame_id = reading.beacon
                rig.send("ranges", ranges, Range(header=header, range=reading.metres))
                continue
            message = kind(header=header)
            if kind is PoseWithCovarianceStamped:
                message.pose.pose = MESSAGES.pose(reading[1:4])
            else:
                twist = message.twist.twist if kind is Odometry else message.twist
                step = between(LOOP.poses(reading.stamp), LOOP.poses(reading.stamp + 1e-3)) / 1e-3
                twist.linear.x, twist.linear.y, twist.angular.z = step.tolist()
            rig.send("odometry", odometry, message)
        outcome = rig.outcome()
        assert_mapped(outcome.beacons)
        assert_near(outcome.poses[-1], LOOP.poses(outcome.stamps[-1]))
        assert rig.log.count("is integrated") == (kind is not PoseWithCovarianceStamped)


def test_each_cure_for_the_clock_ends_its_trouble():
    if not rclpy.ok():
        rclpy.init()
    node = rclpy.create_node("clocked", cli_args=isolated(new_namespace()))
    spinner = Remote(node, timeout=40)

    def trouble_with(simulated):
        node.set_parameters([Parameter("use_sim_time", value=simulated)])
        return clock_trouble(node)

    assert "play the bag with --clock, or unset it" in trouble_with(True)
    assert trouble_with(False) == ""
    clock = node.create_publisher(Clock, "/clock", 10)
    spinner.wait(lambda: "use_sim_time is false; set it" in trouble_with(False), "the trouble")
    assert "no /clock has come" in trouble_with(True)
    tick = Clock(clock=MESSAGES.time(5.0))
    spinner.insist(lambda: clock.publish(tick), lambda: not clock_trouble(node), "its end")
    node.destroy_node()
