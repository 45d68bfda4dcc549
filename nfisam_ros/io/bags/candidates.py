"""The topics of a bag that may hold ranges, and the options that would read them."""

import re
import shlex
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from numbers import Number

import numpy as np

from nfisam_ros.errors import InputError
from nfisam_ros.io.bags.records import Topic
from nfisam_ros.io.bags.survey import Survey, listed, names_of
from nfisam_ros.io.messages.fields import full_type, getter, plain
from nfisam_ros.io.messages.hints import Hint, with_hint
from nfisam_ros.io.messages.layouts import known_layout
from nfisam_ros.io.messages.readings import RangeExtractor
from nfisam_ros.io.messages.topics import absolute, is_pair, varying_parts
from nfisam_ros.settings import Settings

_RANGE_WORDS = re.compile(r"rang|dist|uwb|anchor|beacon|tof|^dis$", re.IGNORECASE)
_MOST_OPTIONS, _MOST_GUESSES = 8, 3  # More would not fit a one-line message.


def discover(survey: Survey, settings: Settings) -> list[str]:
    """The topics of ranges, if there is one choice."""
    candidates = _candidates(survey, settings)
    own = [topic for topic in candidates if set(topic.name.split("/")) & set(settings.radios)]
    families = _families(own or candidates)
    if len(families) == 1:
        names = names_of(families[0])
        if len(names) == 1 or own or _one_for_each_beacon(survey, families[0], settings):
            return names
    raise InputError(advice(survey, settings))


def advice(survey: Survey, settings: Settings, *, instead: bool = False) -> str:
    """The options that would read each candidate, to add or to give `instead` of a wrong one."""
    add = "replace that setting by" if instead else "add"
    families = _families(_candidates(survey, settings))
    if options := [each for f in families for each in _topic_options(survey, f, settings)]:
        return f"for the ranges, {add} {' or '.join(options[:_MOST_OPTIONS])}"
    likely = _families(t for t in survey.topics if _RANGE_WORDS.search(f"{t.name} {t.type}"))
    if guesses := [_guess(survey, family, settings) for family in likely[:_MOST_GUESSES]]:
        options = [f"{topic} {hint.options()}" for topics, hint in guesses for topic in topics]
        check = next((h for _, h in guesses if h.typical is not None), guesses[0][1]).check()
        return f"no known range message; {check}, and {add} {' or '.join(options[:_MOST_GUESSES])}"
    topics = listed([f"{topic.name} ({topic.type})" for topic in sorted(survey.topics)])
    return f"no range message among {topics}; {add} --range-topic TOPIC --set range_field=FIELD"


def radio_option(names: list[str]) -> str:
    """The option that names the robot's radio among topics of pairs."""
    columns = zip(*(name.split("/") for name in names), strict=False)
    radios = sorted({part for parts in columns if len(set(parts)) > 1 for part in parts})
    return f"--radio RADIO (the robot's own, one of {listed(radios)})"


def _candidates(survey: Survey, settings: Settings) -> list[Topic]:
    """Topics that the settings can read. A bare number counts only if its name speaks of ranges."""
    wanted = RangeExtractor(settings).message_type
    if wanted:
        name = plain(wanted.rpartition("/")[2])
        exact = [topic for topic in survey.topics if topic.type == full_type(wanted)]
        return exact or [t for t in survey.topics if plain(t.type).endswith(f"/{name}")]
    if settings.range_pattern:
        return [topic for topic in survey.topics if _holds_ranges(survey, topic, settings)]
    if path := settings.range_list_field or settings.range_field:
        return [topic for topic in survey.topics if getter(survey.example(topic), path)]
    known = [topic for topic in survey.topics if known_layout(topic.type)]
    bare = [topic for topic in known if topic.type.startswith("std_msgs/")]
    return [topic for topic in known if topic not in bare or _RANGE_WORDS.search(topic.name)]


def _holds_ranges(survey: Survey, topic: Topic, settings: Settings) -> bool:
    """Whether the topic has text, and `range_pattern` finds a range in it."""
    read = getter(
        survey.example(topic), settings.range_field or settings.range_list_field or "data"
    )
    if read is None or isinstance(read(survey.example(topic)), np.ndarray | Number):
        return False
    return any(re.search(settings.range_pattern, str(read(m))) for m in survey.first([topic]))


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


def _one_for_each_beacon(survey: Survey, family: list[Topic], settings: Settings) -> bool:
    """Whether the topics are one robot's. Topics that each name several beacons may not be."""
    names = names_of(family)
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


def _topic_options(survey: Survey, family: list[Topic], settings: Settings) -> list[str]:
    """Each way to take one robot's ranges from a family of topics."""
    names = names_of(family)
    columns = zip(*(name.split("/") for name in names), strict=True)
    pattern = "/".join(parts[0] if len(set(parts)) == 1 else "*" for parts in columns)
    if any(is_pair(name, [pattern]) for name in names):
        return [f"--range-topic {shlex.quote(pattern)} {radio_option(names)}"]
    if len(names) > 1 and _one_for_each_beacon(survey, family, settings):
        return [f"--range-topic {shlex.quote(pattern)}"]
    return [f"--range-topic {shlex.quote(name)}" for name in names]


def _guess(survey: Survey, family: list[Topic], settings: Settings) -> tuple[list[str], Hint]:
    """The options for the topics of an unknown type, and the settings for its fields."""
    if survey.example(family[0]) is None:
        hint = Hint({"range_definition": f"{family[0].type.rpartition('/')[2]}.msg"})
    else:
        hint = survey.hint(family[0], settings) or Hint({"range_field": "FIELD"})
    return _topic_options(survey, family, with_hint(settings, hint.settings)), hint
