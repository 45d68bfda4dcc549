"""Which robots and tags there are, and the settings of each."""

import re
import zlib
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Any

from nfisam_ros.errors import InputError
from nfisam_ros.settings import Settings
from nfisam_ros.settings.load import checked

MOST_TRACKS = 500  # A loose pattern must not fill the memory.
_COMMON = (
    "robots",
    "tags",
    "track_settings",
    "map_frame",
    "surveyed_beacons",
    "localize_only",
    "mode",
)


def is_team(settings: Settings) -> bool:
    return bool(settings.robots or settings.tags)


def is_pattern(name: str) -> bool:
    """Whether the name holds a wildcard."""
    return any(sign in name for sign in "*?[")


class Roster:
    """A track's name is its namespace or its folder. `robots` and `tags` may hold patterns."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._robots, self._tags = (
            [n.strip("/") for n in each] for each in (settings.robots, settings.tags)
        )
        if both := set(self._robots) & set(self._tags):
            raise InputError(f"{min(both)!r} is in both robots and tags; keep it in one")
        if settings.mode != "auto":
            raise InputError(f"mode {settings.mode} takes one robot; use mode auto for several")
        self._own = [_entry(entry) for entry in settings.track_settings]
        if settings.share > settings.shares or (settings.shares > 1 and not settings.localize_only):
            raise InputError(
                "shares needs localize_only or map_topic, and a share from 1 to shares"
            )
        names = (name for name in (*self._robots, *self._tags) if not is_pattern(name))
        self.named = list(filter(self.has, dict.fromkeys(names)))
        listed, stated = (*self._robots, *self._tags), [name for name, _, _ in self._own]
        own = [name for name in stated if any(fnmatchcase(name, each) for each in listed)]
        # Names and patterns that between them have each entry of `track_settings`.
        self.examples = [*filter(is_pattern, listed), *own]
        self.strays = sorted(
            {n for n in stated if n not in own and not any(fnmatchcase(e, n) for e in listed)}
        )
        spelt = (name for name in (*listed, *own) if not is_pattern(name))
        self._radios = {r: name for name in spelt for r in self.settings_of(name).radios}

    def has(self, name: str) -> bool:
        """Whether it names a robot or a tag of this node's share."""
        if not (name and any(fnmatchcase(name, each) for each in (*self._robots, *self._tags))):
            return False
        # By the number that it ends in, so that a numbered series is shared out evenly.
        digits = re.search(r"[0-9]{1,9}$", name)
        number = int(digits[0]) if digits else zlib.crc32(name.encode())
        return (number - self._settings.share) % self._settings.shares == 0

    def is_tag(self, name: str) -> bool:
        """A name that is spelt out counts before a pattern."""
        return name not in self._robots and any(fnmatchcase(name, each) for each in self._tags)

    def owner(self, radio: str) -> str:
        """The track that an id in a measurement stands for. Nothing if it is a beacon's."""
        return self._radios.get(radio) or radio * self.has(radio)

    def settings_of(self, name: str) -> Settings:
        """With its `track_settings`, and with its topics and frames under its name."""
        settings = replace(self._settings, robots=(), tags=(), use_odometry=not self.is_tag(name))
        frames = ("odom_frame", "base_frame") if settings.track_tf == "shared" else ()
        own: dict[str, Any] = {frame: f"{name}/{getattr(settings, frame)}" for frame in frames}
        own |= {key: value for pattern, key, value in self._own if fnmatchcase(name, pattern)}
        settings = replace(settings, **own)

        def scoped(topic: str) -> str:
            return topic if topic.startswith("/") else f"{name}/{topic}"

        return replace(
            settings,
            odom_topic=scoped(settings.odom_topic),
            range_topics=tuple(map(scoped, settings.range_topics)),
            sensor_topics=tuple(
                re.sub(r"(?<=\s)\S+$", lambda topic: scoped(topic[0]), entry.strip())
                for entry in settings.sensor_topics
            ),
        )


def _entry(entry: str) -> tuple[str, str, object]:
    if not (found := re.fullmatch(r"\s*(\S+)\s+([\w-]+)\s*:?=(.*)", entry)):
        raise InputError(
            f"track_settings has {entry[:80]!r}; write `name parameter=value`, "
            "as in `robot1 antenna_offset=0.2 0`"
        )
    try:
        name, value = checked(found[2], found[3])
    except InputError as error:
        raise InputError(f"track_settings: {error}") from None
    if name in _COMMON:
        raise InputError(f"track_settings: {name} is the same for all; set it outside")
    return found[1].strip("/"), name, value
