"""What is wrong with the node's inputs, in words that name the cure. Empty if nothing is."""

import re
import time
from difflib import SequenceMatcher

from rclpy.node import Node

from nfisam_ros.frontend.snapshot import Counts
from nfisam_ros.node.inputs import Feed
from nfisam_ros.settings import Settings

ODOMETRY_LIKE = re.compile(r"/Odometry$")
RANGE_LIKE = re.compile(r"(?i)rang|uwb|dist|beacon|anchor|linktrack")
MAX_LISTED = 5


def odometry_trouble(node: Node, settings: Settings, feed: Feed) -> str:
    if settings.odom_from_tf:
        what = f"transform from {settings.odom_frame} to {settings.base_frame}"
        return _silence(node, settings, feed, what, ODOMETRY_LIKE, "odom_frame and base_frame")
    return _silence(node, settings, feed, "odometry", ODOMETRY_LIKE, "odom_topic")


def range_trouble(node: Node, settings: Settings, feed: Feed) -> str:
    return _silence(node, settings, feed, "range", RANGE_LIKE, "range_topics and range_type")


def unused_trouble(node: Node, feed: Feed, counts: Counts) -> str:
    """Ranges arrive, and every one that has been judged was dropped."""
    if counts.used or not feed.messages or (counts.received and not counts.dropped):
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
    """Others' topics whose name or type looks right, the nearest names first."""
    own = node.get_fully_qualified_name() + "/"
    scored = []
    for topic, types in node.get_topic_names_and_types():
        nearness = max(SequenceMatcher(None, topic, name).ratio() for name in feed.topics)
        fits = nearness > 0.7 or like.search(f"{topic} {types[0]}")
        if fits and not topic.startswith(own) and node.count_publishers(topic):
            scored.append((-nearness, f"{topic} ({', '.join(types)})"))
    listed = ", ".join(text for _, text in sorted(scored)[:MAX_LISTED])
    return f"; similar topics: {listed}" if listed else ""
