"""Which of a bag's topics to read. Where that is not plain, the error gives the options to add."""

import re
import shlex
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from difflib import get_close_matches

from nfisam_ros.errors import InputError
from nfisam_ros.io.bags.candidates import advice, discover, radio_option
from nfisam_ros.io.bags.records import Topic
from nfisam_ros.io.bags.survey import Survey, listed, names_of
from nfisam_ros.io.messages.layouts import Unmatched, WrongLayout
from nfisam_ros.io.messages.odometry import ODOMETRY, ODOMETRY_TYPES, POSES
from nfisam_ros.io.messages.readings import RangeExtractor
from nfisam_ros.io.messages.topics import absolute, is_pair, is_pattern, matches
from nfisam_ros.settings import Settings

# Topics with the type of odometry that hold goals, commands or the output of a localiser.
_NO_ODOMETRY = re.compile(r"(?i)goal|initial|cmd|command|setpoint|target|amcl|nfisam/|truth")
_TF_MESSAGES = 5000  # Enough to meet the odometry among the joints of a busy TF.


def odometry_topics(survey: Survey, settings: Settings, warn: Callable[[str], None]) -> list[Topic]:
    """One topic of odometry, or the topics of TF if odometry comes from there.

    Unless one is named, nav_msgs/Odometry goes first, then TF, then poses, and twists last.
    """
    given = settings.odom_topic != Settings.odom_topic
    names_tf = given and matching(survey.transform_topics("tf"), settings.odom_topic)
    if settings.odom_from_tf or names_tf:
        return _transform_topics(survey, settings)
    candidates = [topic for topic in survey.topics if topic.type == ODOMETRY]
    readable = [topic for topic in survey.topics if topic.type in ODOMETRY_TYPES]
    found = matching(readable if given else candidates, settings.odom_topic)
    if not (found or candidates):
        candidates = [] if _with_odometry(survey, settings) else _stand_ins(readable)
        if not candidates:
            on_tf = _transform_topics(survey, settings)
            if given:
                cure = "to use TF, add --set odom_from_tf=true"
                raise InputError(f"no odometry on {settings.odom_topic}; {cure}")
            return on_tf
    found = found or ([] if given else matching(candidates, settings.odom_topic) or candidates)
    if len(names_of(found)) == 1:
        if found[0].type != ODOMETRY and not matching(found, settings.odom_topic):
            warn(f"taking {found[0].name} ({found[0].type}) as odometry; --odom-topic chooses")
        return found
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
    named = settings.range_topics != Settings.range_topics
    if named or matching(survey.topics, "/ranges"):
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
                raise _hinted(topic, error, survey, settings) from None
            errors.append((topic, error))  # A wildcard may catch other things as well.
    if errors and not usable:
        raise _hinted(*errors[0], survey, settings)
    if not usable:
        radios = f" for the radio {', '.join(settings.radios)}" if settings.radios else ""
        cure = advice(survey, settings, instead=named)
        unignoring = RangeExtractor(replace(settings, ignored_beacons=()))
        if any(unignoring.wants(topic.name) for topic in survey.topics):
            cure = "ignored_beacons names every beacon, so shorten it"
        raise InputError(f"no ranges on {listed(patterns)}{radios}; {cure}")
    if errors:
        warn(f"left out {len(errors)} of the topics that match, such as: {errors[0][1]}")
    for topic in survey.topics:
        if extractor.wants(topic.name, between=True):
            with suppress(InputError):
                _check(survey, topic, extractor)
                usable.append(topic)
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
        others = names_of(t for t in survey.topics if t.type not in ODOMETRY_TYPES)
        nearest = get_close_matches(absolute(name), others or names_of(survey.topics), 1, 0.0)[0]
        warn(f"the bag has no message on {name}; the nearest topic is {nearest}")
    return found or [absolute(name)]


def _stand_ins(topics: Sequence[Topic]) -> list[Topic]:
    likely = [topic for topic in topics if not _NO_ODOMETRY.search(topic.name)]
    return matching(likely, Settings.odom_topic) or [t for t in likely if t.type in POSES] or likely


def _with_odometry(survey: Survey, settings: Settings) -> list[Topic]:
    """The topics of TF that lead from the odometry's frame to the base."""
    topics, found = survey.transform_topics("tf"), []
    for topic in matching(topics, settings.odom_topic) or topics:
        frames = survey.frames(settings, topic)
        if any(frames.odometry(message, None) for message in survey.first([topic], _TF_MESSAGES)):
            found.append(topic)
    return found


def _transform_topics(survey: Survey, settings: Settings) -> list[Topic]:
    found = _with_odometry(survey, settings)
    if len(names := names_of(found)) > 1:
        raise InputError(f"odometry is on {listed(names)}: add --odom-topic {names[0]}")
    if found:
        return found
    problem = f"no {settings.odom_frame} to {settings.base_frame} on TF"
    if not settings.odom_from_tf:
        problem = f"no topic of odometry and {problem}"
    links = {
        f"{link.header.frame_id} to {link.child_frame_id}"
        for topic in survey.transform_topics("tf")
        for message in survey.first([topic], _TF_MESSAGES)
        for link in message.transforms
    }
    if not links:
        others = names_of(topic for topic in survey.topics if topic.type in ODOMETRY_TYPES)
        cure = "record the robot's odometry"
        if others and not settings.odom_from_tf:
            cure += f", or if it is among {listed(others)}, add --odom-topic {others[0]}"
        elif others:
            cure = f"add --set odom_from_tf=false --odom-topic {others[0]}"
        raise InputError(f"{problem}; {cure}")
    problem = f"use_odometry is true, but there is {problem}, which has {listed(sorted(links))}"
    raise InputError(f"{problem}: add --set odom_frame=FRAME --set base_frame=FRAME")


def _hinted(topic: Topic, error: InputError, survey: Survey, settings: Settings) -> InputError:
    if isinstance(error, WrongLayout) and (hint := survey.hint(topic, settings)):
        return InputError(f"{error.fault}; {hint.check()}, and add {hint.options()}")
    return error


def _check(survey: Survey, topic: Topic, extractor: RangeExtractor) -> None:
    """Read the first messages, so that a wrong setting shows before the run."""
    messages = survey.first([topic])
    if not messages:
        cure = "add --set range_definition=FILE.msg with the recorded version"
        raise InputError(f"{topic.name} does not fit the definition of {topic.type}; {cure}")
    unmatched = []
    for message in messages:
        try:
            extractor.readings(topic.name, message, None)
        except Unmatched as error:
            unmatched.append(error)
    if len(unmatched) == len(messages):
        raise unmatched[-1]
