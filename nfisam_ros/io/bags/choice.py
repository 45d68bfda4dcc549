"""Which of a bag's topics to read. Where that is not plain, the error gives the options to add."""

import shlex
from collections.abc import Callable, Sequence
from dataclasses import replace
from difflib import get_close_matches

from nfisam_ros.errors import InputError
from nfisam_ros.io.bags.candidates import advice, discover, radio_option
from nfisam_ros.io.bags.records import Topic
from nfisam_ros.io.bags.survey import Survey, listed, names_of
from nfisam_ros.io.messages import RangeExtractor
from nfisam_ros.io.topics import absolute, is_pair, is_pattern, matches
from nfisam_ros.settings import Settings

ODOMETRY = "nav_msgs/msg/Odometry"


def odometry_topics(survey: Survey, settings: Settings) -> list[Topic]:
    """One Odometry topic, or the topics of TF if odometry comes from there."""
    candidates = [topic for topic in survey.topics if topic.type == ODOMETRY]
    given = settings.odom_topic != Settings.odom_topic
    names_tf = given and matching(survey.transform_topics("tf"), settings.odom_topic)
    if settings.odom_from_tf or names_tf or not (candidates or given):
        return _transform_topics(survey, settings)
    found = matching(candidates, settings.odom_topic) or ([] if given else candidates)
    if len(names_of(found)) == 1:
        return found
    if not candidates:
        raise InputError(f"no {ODOMETRY} on any topic; to use TF, add --set odom_from_tf=true")
    problem = (
        "several odometry topics"
        if found
        else f"no odometry on {settings.odom_topic}, but on other topics"
    )
    names = names_of(found or candidates)
    raise InputError(f"{problem} ({listed(names)}): add --odom-topic {shlex.quote(names[0])}")


def range_topics(
    survey: Survey, settings: Settings, warn: Callable[[str], None]
) -> tuple[list[Topic], Settings]:
    """The topics of ranges, and settings whose `range_topics` name them."""
    if settings.range_topics != Settings.range_topics or matching(survey.topics, "/ranges"):
        patterns = [
            name for each in settings.range_topics for name in _resolved(survey, each, warn)
        ]
    else:
        patterns = discover(survey, settings)
    settings = replace(settings, range_topics=tuple(patterns))
    extractor = RangeExtractor(settings)
    topics = [topic for topic in survey.topics if extractor.wants(topic.name)]
    if not settings.radios and any(is_pair(absolute(t.name), patterns) for t in topics):
        raise InputError(f"the topics name pairs of radios: add {radio_option(names_of(topics))}")
    usable, errors = [], []
    for topic in topics:
        try:
            _check(survey, topic, extractor)
            usable.append(topic)
        except InputError as error:
            if absolute(topic.name) in patterns:
                raise
            errors.append(error)  # A wildcard may catch other things as well.
    if errors and not usable:
        raise errors[0]
    if not usable:
        radios = f" for the radio {', '.join(settings.radios)}" if settings.radios else ""
        raise InputError(f"no ranges on {listed(patterns)}{radios}; {advice(survey, settings)}")
    if errors:
        warn(f"left out {len(errors)} of the topics that match, such as: {errors[0]}")
    return usable, settings


def matching(topics: Sequence[Topic], name: str) -> list[Topic]:
    """A relative name stands at the root or, failing that, in any namespace."""
    for pattern in (absolute(name), *([] if name.startswith("/") else [f"*/{name}"])):
        if found := [topic for topic in topics if matches(absolute(topic.name), [pattern])]:
            return found
    return []


def _resolved(survey: Survey, name: str, warn: Callable[[str], None]) -> list[str]:
    found = names_of(matching(survey.topics, name))
    if is_pattern(name):
        return [absolute(name) if not found or matches(found[0], [absolute(name)]) else f"*/{name}"]
    if len(found) > 1:
        raise InputError(f"{name} may be {listed(found)}: give --range-topic the full name")
    if not found:
        nearest = get_close_matches(absolute(name), names_of(survey.topics), 1, 0.0)[0]
        warn(f"the bag has no message on {name}; the nearest topic is {nearest}")
    return found or [absolute(name)]


def _transform_topics(survey: Survey, settings: Settings) -> list[Topic]:
    topics = survey.transform_topics("tf")
    found, links = [], set()
    for topic in matching(topics, settings.odom_topic) or topics:
        frames, messages = survey.frames(settings, topic), survey.first([topic], 5000)
        if any(frames.odometry(message, None) for message in messages):
            found.append(topic)
        links |= {
            f"{t.header.frame_id} to {t.child_frame_id}" for m in messages for t in m.transforms
        }
    if len(names := names_of(found)) > 1:
        raise InputError(f"odometry is on {listed(names)}: add --odom-topic {names[0]}")
    if found:
        return found
    problem = f"no {settings.odom_frame} to {settings.base_frame} on TF"
    if not settings.odom_from_tf:
        problem = f"no {ODOMETRY} on any topic and {problem}"
    if not links:
        raise InputError(f"{problem}; record the robot's odometry")
    options = "--set odom_frame=FRAME --set base_frame=FRAME"
    raise InputError(f"{problem}, which has {listed(sorted(links))}: add {options}")


def _check(survey: Survey, topic: Topic, extractor: RangeExtractor) -> None:
    """Read the first messages, so that a wrong setting shows before the run."""
    messages = survey.first([topic])
    if not messages:
        cure = "add --set range_definition=FILE.msg with the recorded version"
        raise InputError(f"{topic.name} does not fit the definition of {topic.type}; {cure}")
    for message in messages:
        extractor.readings(topic.name, message, None)
