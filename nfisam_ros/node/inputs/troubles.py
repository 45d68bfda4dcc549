"""What is wrong with the node's inputs, in words that name the cure. Empty if nothing is."""

import re
import time
from collections.abc import Iterable
from difflib import SequenceMatcher
from posixpath import basename

from rclpy.node import Node

from nfisam_ros.frontend.snapshot import Counts
from nfisam_ros.frontend.tally import Cause
from nfisam_ros.node.inputs.intake import Feed
from nfisam_ros.settings import Settings

ODOMETRY_LIKE = re.compile(r"(?i)odom|/PoseStamped\b")
RANGE_LIKE = re.compile(r"(?i)rang|uwb|dist|beacon|anchor|linktrack")
OUTPUTS = {"sensor_msgs/msg/PointCloud2", "nfisam_ros/msg/BeaconMap"}  # They have such names too.
MAX_LISTED = 5  # More would not fit a line of the log.


def odometry_trouble(node: Node, settings: Settings, feed: Feed) -> str:
    if settings.odom_from_tf:
        what = f"transform from {settings.odom_frame} to {settings.base_frame}"
        return _silence(node, settings, feed, what, ODOMETRY_LIKE, "odom_frame and base_frame")
    return _silence(node, settings, feed, "odometry", ODOMETRY_LIKE, "odom_topic")


def range_trouble(node: Node, settings: Settings, feed: Feed) -> str:
    return _silence(node, settings, feed, "range", RANGE_LIKE, "range_topics and range_type")


def sensor_trouble(node: Node, settings: Settings, name: str, feed: Feed) -> str:
    return _silence(node, settings, feed, name, re.compile(re.escape(name[:3])), "sensor_topics")


def unused_trouble(node: Node, feed: Feed, counts: Counts) -> str:
    """Ranges arrive, and every one that has been judged was dropped."""
    is_waiting = counts.received and counts.dropped.keys() <= {Cause.NO_MAP.label}
    if counts.used or not feed.messages or is_waiting:
        return ""
    causes = ", ".join(f"{count} {cause}" for cause, count in counts.dropped.items())
    why = f"dropped: {causes}" if causes else "check radios, ignored_beacons and range_list_field"
    similar = _similar(node, feed, RANGE_LIKE)
    return f"no range on {', '.join(feed.topics)} has been used ({why}){similar}"


def clock_trouble(node: Node) -> str:
    if not node.get_parameter("use_sim_time").value:
        if node.count_publishers(node.resolve_topic_name("/clock")):
            return "/clock is published but use_sim_time is false; set it for a bag or a simulator"
    elif not node.get_clock().now().nanoseconds:
        return "use_sim_time is true but no /clock has come; play the bag with --clock, or unset it"
    return ""


def _silence(
    node: Node, settings: Settings, feed: Feed, what: str, like: re.Pattern[str], parameters: str
) -> str:
    seconds = time.monotonic() - feed.last_heard
    if seconds < settings.input_timeout:
        return ""
    text = f"no {what} on {', '.join(feed.topics)} for {seconds:.0f} s"
    return text if feed.messages else f"{text}; check {parameters}{_similar(node, feed, like)}"


def _similar(node: Node, feed: Feed, like: re.Pattern[str]) -> str:
    """Who publishes the topic itself, and others whose name or type looks right, nearest first.

    Those in the node's own namespace lead, since another robot's topics look the most alike.
    """
    text, scored, own = "", [], node.get_namespace().rstrip("/") + "/"
    for topic in (
        name for name, _ in node.get_topic_names_and_types() if name.startswith(feed.within)
    ):
        types = {each.topic_type for each in node.get_publishers_info_by_topic(topic)}
        if not types or types & OUTPUTS or topic.startswith(f"{node.get_fully_qualified_name()}/"):
            continue
        described = f"{topic} ({', '.join(sorted(types))})"
        if topic in feed.topics:
            text = f"; a publisher exists for {described}"
        elif like.search(described) or _nearness(basename(topic), map(basename, feed.topics)) > 0.7:
            scored.append((not topic.startswith(own), -_nearness(topic, feed.topics), described))
    listed = ", ".join(described for *_, described in sorted(scored)[:MAX_LISTED])
    return f"{text}; similar topics: {listed}" if listed else text


def _nearness(name: str, others: Iterable[str]) -> float:
    return max(SequenceMatcher(None, name, other).ratio() for other in others)
