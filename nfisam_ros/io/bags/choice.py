"""Which of a bag's topics to read. Where that is not plain, the error gives the options to add."""

import re
import shlex
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from difflib import get_close_matches

from nfisam_ros.errors import InputError
from nfisam_ros.io.bags.records import Topic
from nfisam_ros.io.bags.survey import Survey
from nfisam_ros.io.fields import field_names, full_type, getter, is_list, plain
from nfisam_ros.io.layouts import known_layout
from nfisam_ros.io.messages import RangeExtractor
from nfisam_ros.io.topics import absolute, is_pair, is_pattern, matches, varying_parts
from nfisam_ros.settings import Settings

ODOMETRY = "nav_msgs/msg/Odometry"
_RANGE_WORDS = re.compile(r"rang|dist|uwb|anchor|beacon|tof|^dis$", re.IGNORECASE)
_MOST_LISTED = 12


def odometry_topics(survey: Survey, settings: Settings) -> list[Topic]:
    """One Odometry topic, or the topics of TF if odometry comes from there."""
    candidates = [topic for topic in survey.topics if topic.type == ODOMETRY]
    given = settings.odom_topic != Settings.odom_topic
    if settings.odom_from_tf or not (candidates or given):
        return _transform_topics(survey, settings)
    found = _matching(candidates, settings.odom_topic) or ([] if given else candidates)
    if len(_names(found)) == 1:
        return found
    if not candidates:
        raise InputError(f"no {ODOMETRY} on any topic; to use TF, add --set odom_from_tf=true")
    problem = (
        "several odometry topics"
        if found
        else f"no odometry on {settings.odom_topic}, but on other topics"
    )
    names = _names(found or candidates)
    raise InputError(f"{problem} ({_listed(names)}): add --odom-topic {shlex.quote(names[0])}")


def range_topics(
    survey: Survey, settings: Settings, warn: Callable[[str], None]
) -> tuple[list[Topic], Settings]:
    """The topics of ranges, and settings whose `range_topics` name them."""
    if settings.range_topics != Settings.range_topics or _matching(survey.topics, "/ranges"):
        patterns = [
            name for each in settings.range_topics for name in _resolved(survey, each, warn)
        ]
    else:
        patterns = _discover(survey, settings)
    settings = replace(settings, range_topics=tuple(patterns))
    extractor = RangeExtractor(settings)
    topics = [topic for topic in survey.topics if extractor.wants(topic.name)]
    if not settings.radios and any(is_pair(absolute(t.name), patterns) for t in topics):
        raise InputError(f"the topics name pairs of radios: add {_radio_option(_names(topics))}")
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
        raise InputError(f"no ranges on {_listed(patterns)}{radios}; {_advice(survey, settings)}")
    if errors:
        warn(f"left out {len(errors)} of the topics that match, such as: {errors[0]}")
    return usable, settings


def _names(topics: Iterable[Topic]) -> list[str]:
    return sorted({absolute(topic.name) for topic in topics})


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(names[:_MOST_LISTED]) + more


def _matching(topics: Sequence[Topic], name: str) -> list[Topic]:
    """A relative name stands at the root or, failing that, in any namespace."""
    for pattern in (absolute(name), *([] if name.startswith("/") else [f"*/{name}"])):
        if found := [topic for topic in topics if matches(absolute(topic.name), [pattern])]:
            return found
    return []


def _resolved(survey: Survey, name: str, warn: Callable[[str], None]) -> list[str]:
    found = _names(_matching(survey.topics, name))
    if is_pattern(name):
        return [absolute(name) if not found or matches(found[0], [absolute(name)]) else f"*/{name}"]
    if len(found) > 1:
        raise InputError(f"{name} may be {_listed(found)}: give --range-topic the full name")
    if not found:
        nearest = get_close_matches(absolute(name), _names(survey.topics), 1, 0.0)[0]
        warn(f"the bag has no message on {name}; the nearest topic is {nearest}")
    return found or [absolute(name)]


def _transform_topics(survey: Survey, settings: Settings) -> list[Topic]:
    topics = survey.transform_topics("tf")
    frames = survey.frames(settings)
    links = set()
    for message in survey.first(topics, 5000):
        if frames.odometry(message, None):
            return topics
        links |= {f"{each.header.frame_id} to {each.child_frame_id}" for each in message.transforms}
    problem = f"no {settings.odom_frame} to {settings.base_frame} on TF"
    if not settings.odom_from_tf:
        problem = f"no {ODOMETRY} on any topic and {problem}"
    if not links:
        raise InputError(f"{problem}; record the robot's odometry")
    options = "--set odom_frame=FRAME --set base_frame=FRAME"
    raise InputError(f"{problem}, which has {_listed(sorted(links))}: add {options}")


def _check(survey: Survey, topic: Topic, extractor: RangeExtractor) -> None:
    """Read the first messages, so that a wrong setting shows before the run."""
    messages = survey.first([topic])
    if not messages:
        cure = "add --set range_definition=FILE.msg with the recorded version"
        raise InputError(f"{topic.name} does not fit the definition of {topic.type}; {cure}")
    for message in messages:
        extractor.readings(topic.name, message, None)


def _candidates(survey: Survey, settings: Settings) -> list[Topic]:
    """Topics that the settings can read. A bare number counts only if its name speaks of ranges."""
    wanted = RangeExtractor(settings).message_type
    if wanted:
        name = plain(wanted.rpartition("/")[2])
        exact = [topic for topic in survey.topics if topic.type == full_type(wanted)]
        return exact or [t for t in survey.topics if plain(t.type).endswith(f"/{name}")]
    if path := settings.range_list_field or settings.range_field:
        return [topic for topic in survey.topics if getter(survey.example(topic), path)]
    known = [topic for topic in survey.topics if known_layout(topic.type)]
    bare = [topic for topic in known if topic.type.startswith("std_msgs/")]
    return [topic for topic in known if topic not in bare or _RANGE_WORDS.search(topic.name)]


def _families(topics: Iterable[Topic]) -> list[list[Topic]]:
    """Topics of one type whose names are of one length and share their first or their last part."""
    families: dict[tuple[str, int], list[list[Topic]]] = defaultdict(list)
    for topic in sorted(topics):
        parts = absolute(topic.name).split("/")
        for family in families[topic.type, len(parts)]:
            other = absolute(family[0].name).split("/")
            differing = [(a, b) for a, b in zip(parts, other, strict=True) if a != b]
            numbered = all(re.search(r"\d", a) and re.search(r"\d", b) for a, b in differing)
            if numbered or (len(differing) == 1 and len(parts) > 2 and parts[1] == other[1]):
                family.append(topic)
                break
        else:
            families[topic.type, len(parts)].append([topic])
    return [family for group in families.values() for family in group]


def _discover(survey: Survey, settings: Settings) -> list[str]:
    candidates = _candidates(survey, settings)
    own = [topic for topic in candidates if set(topic.name.split("/")) & set(settings.radios)]
    families = _families(own or candidates)
    if len(families) == 1:
        names = _names(families[0])
        if len(names) == 1 or own or _one_for_each_beacon(survey, families[0], settings):
            return names
    raise InputError(_advice(survey, settings))


def _one_for_each_beacon(survey: Survey, family: list[Topic], settings: Settings) -> bool:
    """Whether the topics are one robot's. Topics that each name several beacons may not be."""
    names = _names(family)
    if any(len(varying_parts(name, names)) != 1 for name in names):
        return False
    extractor = RangeExtractor(replace(settings, range_topics=tuple(names)))
    try:
        return all(
            len({r.beacon for m in survey.first([t]) for r in extractor.readings(t.name, m, None)})
            < 2
            for t in family
        )
    except InputError:
        return False


def _advice(survey: Survey, settings: Settings) -> str:
    """The options that would read each candidate."""
    options = []
    for family in _families(_candidates(survey, settings)):
        names = _names(family)
        columns = zip(*(name.split("/") for name in names), strict=True)
        pattern = "/".join(parts[0] if len(set(parts)) == 1 else "*" for parts in columns)
        if any(is_pair(name, [pattern]) for name in names):
            options.append(f"--range-topic {shlex.quote(pattern)} {_radio_option(names)}")
        elif len(names) > 1 and _one_for_each_beacon(survey, family, settings):
            options.append(f"--range-topic {shlex.quote(pattern)}")
        else:
            options += [f"--range-topic {shlex.quote(name)}" for name in names]
    if options:
        return f"for the ranges, add {' or '.join(options[:_MOST_LISTED])}"
    likely = [t for t in survey.topics if _RANGE_WORDS.search(f"{t.name} {t.type}")]
    if likely:
        options = [_field_options(survey, topic) for topic in likely[:3]]
        return (
            f"no known range message; check the fields and the unit, and add {' or '.join(options)}"
        )
    topics = _listed([f"{topic.name} ({topic.type})" for topic in sorted(survey.topics)])
    return f"no range message among {topics}; add --range-topic TOPIC --set range_field=FIELD"


def _radio_option(names: list[str]) -> str:
    columns = zip(*(name.split("/") for name in names), strict=False)
    radios = sorted({part for parts in columns if len(set(parts)) > 1 for part in parts})
    return f"--radio RADIO (the robot's own, one of {_listed(radios)})"


def _field_options(survey: Survey, topic: Topic) -> str:
    """A first guess at the settings for an unknown type, from its fields' names."""
    options, item = f"--range-topic {shlex.quote(topic.name)}", survey.example(topic)
    if item is None:
        return f"{options} --set range_definition={topic.type.rpartition('/')[2]}.msg"
    for name in field_names(item):
        value = getattr(item, name)
        if is_list(value) and len(value) and field_names(value[0]):
            options, item = f"{options} --set range_list_field={name}", value[0]
            break
    names = field_names(item)
    field = next(filter(_RANGE_WORDS.search, (n for n in names if not _is_id(n))), "FIELD")
    listed = is_list(getattr(item, field, None))
    options += f" --set {'range_list_field' if listed else 'range_field'}={field}"
    ids = sorted(filter(_is_id, names), key=lambda name: not _RANGE_WORDS.search(name))
    return options + (f" --set range_id_field={ids[0]}" if ids else "")


def _is_id(name: str) -> bool:
    return bool(re.search(r"(ids?|address|mac|anchors?|beacons?)$", name.lower()))
