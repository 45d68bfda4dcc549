"""Topic patterns, and the beacon that a topic's name stands for."""

import re
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

from nfisam_ros.frontend.team.roster import Roster
from nfisam_ros.frontend.team.roster import is_pattern as is_pattern


class TopicEnds(NamedTuple):
    """The two ends that a topic names. `radio` is the robot's own, or empty."""

    beacon: str
    radio: str
    source: str = ""  # The other end, if neither is the robot's.


def absolute(name: str, namespace: str = "/") -> str:
    """A topic or pattern with its namespace in front, as ROS resolves it."""
    return name if name.startswith(("/", "*")) else f"{namespace.rstrip('/')}/{name}"


def matches(topic: str, patterns: Sequence[str]) -> bool:
    """Whether a pattern matches. `*` also matches slashes."""
    return any(fnmatchcase(topic, pattern) for pattern in patterns)


def namespaces(topics: Iterable[str], roster: Roster, namespace: str = "/") -> set[str]:
    """The robots and tags under a namespace of which these topics hold an input."""
    found, root = set[str](), absolute("", namespace)
    for topic in (topic for topic in topics if topic.startswith(root)):
        parts = topic.removeprefix(root).split("/")
        for name in ("/".join(parts[:end]) for end in range(1, len(parts))):
            if name not in found and roster.has(name):
                own = roster.settings_of(name)
                further = (entry.split()[-1] for entry in own.sensor_topics if entry)
                inputs = [*[own.odom_topic] * own.use_odometry, *own.range_topics, *further]
                if matches(topic, [absolute(each, namespace) for each in inputs]):
                    found.add(name)
    return found


def varying_parts(topic: str, patterns: Sequence[str]) -> list[str]:
    """The parts of the name, between slashes, that are not spelt out in every pattern."""
    shared = set.intersection(*(set(pattern.split("/")) for pattern in patterns))
    return [part for part in topic.split("/") if part and part not in shared]


def link_of(topic: str, patterns: Sequence[str], radios: Sequence[str]) -> TopicEnds | None:
    """The beacon is the part of the name that varies, leaving the robot's own radio aside.

    Among several such parts, it is the one that is spelt like the radio, as `n_5` is like `n_7`.
    None means that the topic joins two of the robot's radios, or others that are not two.
    """
    parts = [part for part in topic.split("/") if part]
    own = [part for part in parts if part in radios]
    names = [part for part in varying_parts(topic, patterns) if part not in radios]
    shapes = {_shape(radio) for radio in radios}
    alike = [part for part in parts if _shape(part) in shapes and part not in radios]
    if len(own) > 1:
        return None
    if radios and not own and len(pair := alike if len(alike) > 1 else names) > 1:
        return TopicEnds(pair[1], "", pair[0]) if len(pair) == 2 else None
    if own and len(names) != 1 and len(alike) == 1:
        names = alike
    return TopicEnds("/".join(names or parts), own[0] if own else "")


def is_pair(topic: str, patterns: Sequence[str]) -> bool:
    """Whether the name varies in two parts that are spelt alike, so that it names two radios."""
    shapes = [_shape(part) for part in varying_parts(topic, patterns)]
    return len(set(shapes)) < len(shapes)


def _shape(name: str) -> str:
    return re.sub(r"\d+", "#", name)
