"""Logs of several robots and tags: a folder for each, one bag with namespaces, or the simulator."""

import heapq
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from nfisam_ros.errors import InputError
from nfisam_ros.frontend.readings import Addressed, Reading
from nfisam_ros.frontend.team.roster import Roster, is_pattern, is_team
from nfisam_ros.io.logs.csv_log import is_csv_log
from nfisam_ros.io.logs.names import PLAZA, SITE
from nfisam_ros.io.logs.opening import lacks_odometry, open_log
from nfisam_ros.io.messages.topics import namespaces
from nfisam_ros.settings import Settings
from nfisam_ros.simulator.teams import site


def with_tracks(source: str, settings: Settings) -> Settings:
    """With each of a log's robots and tags spelt out. They stay empty for one robot's or tag's."""
    robots, tags = _tracks(source, settings)
    if odd := next(filter(is_pattern, (*robots, *tags)), None):
        raise InputError(f"{source}: the name {odd!r} reads as a pattern; rename it without * ? [")
    if not is_team(settings):
        return replace(settings, robots=robots, tags=tags) if robots or tags else settings
    roster, found = Roster(settings), (*robots, *tags)
    missing = [repr(name[:40]) for name in roster.named if name not in found]
    if missing or not any(map(roster.has, found)):
        wanted, others = missing[0] if missing else "that matches", ", ".join(found[:12]) or "none"
        raise InputError(f"{source} has no track {wanted}, but {others}; check robots and tags")
    chosen = [name for name in found if roster.has(name) and name not in roster.named]
    return replace(
        settings,
        robots=(*settings.robots, *(name for name in chosen if not roster.is_tag(name))),
        tags=(*settings.tags, *filter(roster.is_tag, chosen)),
        ignored_beacons=(*settings.ignored_beacons, *(n for n in found if not roster.has(n))),
    )


def open_any(
    source: str, settings: Settings, warn: Callable[[str], None]
) -> Iterator[Reading | Addressed]:
    """The readings of the tracks that the settings spell out, or else of a lone robot or tag."""
    if not is_team(settings):
        return open_log(source, settings, warn)
    roster = Roster(settings)
    if source == SITE:
        return (each for each in site().readings() if roster.has(each.track))
    streams = []
    for name in roster.named:
        own = str(Path(source, name)) if name in _folders(Path(source)) else source
        try:
            readings = open_log(own, roster.settings_of(name), warn)
        except InputError as error:
            cure = "to leave it out, name the others in robots and tags"
            raise InputError(f"{name}: {error} ({cure})") from None
        streams.append(_addressed(name, readings))
    return heapq.merge(*streams, key=lambda each: each.reading.received or each.reading.stamp)


def check_namespaces(settings: Settings) -> None:
    """Refuse tracks whose names no topic can have."""
    for name in Roster(settings).named if is_team(settings) else ():
        if not re.fullmatch(r"[A-Za-z_]\w*(/[A-Za-z_]\w*)*", name, re.ASCII):
            raise InputError(
                f"{name!r} cannot be a namespace; rename it to a letter and then letters, digits "
                "and underscores"
            )


def _addressed(name: str, readings: Iterator[Reading]) -> Iterator[Addressed]:
    return (Addressed(name, reading) for reading in readings)


def _folders(path: Path) -> list[str]:
    """Beside odometry of its own, they are no tracks. A stray file of ranges does not hide them."""
    if not path.is_dir() or (is_csv_log(path) and not lacks_odometry(str(path), Settings())):
        return []
    own = (each for each in path.iterdir() if each.is_dir() and not each.name.startswith("."))
    names = sorted(each.name for each in own if is_csv_log(each))
    return names if len(names) > 1 or not is_csv_log(path) else []


def _tracks(source: str, settings: Settings) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The robots and the tags that a log holds."""
    if source == SITE:
        return site().robots, site().tags
    path, names, tags = Path(source), list[str](), list[str]()
    with suppress(OSError, InputError):  # Opening the log tells of those.
        if source in PLAZA or not path.exists() or path.suffix.lower() == ".csv":
            return (), ()
        if names := _folders(path):
            tags = [name for name in names if lacks_odometry(str(path / name), Settings())]
        elif not (path.is_dir() and is_csv_log(path)):
            names, tags = _namespaces(path, settings)
    return tuple(name for name in names if name not in tags), tuple(tags)


def _namespaces(path: Path, settings: Settings) -> tuple[list[str], list[str]]:
    """Unless the settings say so, a bag is a team's if several namespaces have `ranges`."""
    from nfisam_ros.io.bags.log import topic_names  # Only bags pay for loading rosbags.

    if is_team(settings):
        return sorted(namespaces(topic_names(path), Roster(settings))), []
    if (settings.odom_topic, settings.range_topics) != (Settings.odom_topic, Settings.range_topics):
        return [], []
    topics = topic_names(path)
    names = [t[1:].removesuffix("/ranges") for t in topics if t[1:].endswith("/ranges")]
    names = names if len(names) > 1 else []
    return names, [name for name in names if f"/{name}/odom" not in topics]
