"""A first look into a bag, before it is streamed."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np

from nfisam_ros.core.geometry import Array
from nfisam_ros.errors import InputError
from nfisam_ros.io.bags.bag import Bag
from nfisam_ros.io.bags.decoding import Decoder
from nfisam_ros.io.bags.records import Topic
from nfisam_ros.io.messages.frames import Frames
from nfisam_ros.io.messages.hints import Hint, hint_for
from nfisam_ros.io.messages.odometry import OdometryExtractor
from nfisam_ros.io.messages.topics import absolute
from nfisam_ros.settings import Settings

_TRANSFORMS = ("tf2_msgs/msg/TFMessage", "tf/msg/tfMessage")
_MOST_LISTED = 12  # More would not fit a one-line message.
_STATIC_MESSAGES = 10_000  # Some drivers repeat their static transforms without end.
_HINT_MESSAGES = 20_000  # Minutes of driving, which take seconds to decode.


class Survey:
    """The topics that hold messages, their first messages, and the static transforms."""

    def __init__(self, bag: Bag, decoder: Decoder) -> None:
        self._bag, self._decoder = bag, decoder
        self.topics = [topic for topic, count in bag.counts.items() if count]
        self.odometry: list[Topic] = []  # Once it is chosen. A hint judges ranges by its path.
        self._first: dict[tuple[tuple[Topic, ...], int], list[Any]] = {}

    def first(self, topics: Sequence[Topic], count: int = 50) -> list[Any]:
        """The readable ones among the first messages of these topics."""
        key = tuple(topics), count
        if key not in self._first:
            self._first[key] = [message for _, message in self._timed(topics, count)]
        return self._first[key]

    def example(self, topic: Topic) -> Any | None:
        """A topic's first message, if it can be read."""
        with suppress(InputError, IndexError):
            return self.first([topic], 1)[0]
        return None

    def transform_topics(self, name: str) -> list[Topic]:
        """The topics `tf` or `tf_static`, in any namespace."""
        return [t for t in self.topics if t.type in _TRANSFORMS and t.name.split("/")[-1] == name]

    def frames(self, settings: Settings, odometry: Topic) -> Frames:
        """The static transforms, wherever in the bag they were recorded.

        Robots that each have their own TF topics share frame names, so only those in the
        odometry's namespace count, if there are any.
        """
        frames, topics = Frames(settings), self.transform_topics("tf_static")
        own = [t for t in topics if odometry.name.startswith(t.name.removesuffix("tf_static"))]
        for message in self.first(own or topics, _STATIC_MESSAGES):
            frames.add_static(message)
        return frames

    def hint(self, topic: Topic, settings: Settings) -> Hint | None:
        """The settings that would read a topic as ranges."""
        messages = list(self._timed([topic], _HINT_MESSAGES))
        return hint_for(messages, settings, lambda: self._path(settings))

    def _timed(self, topics: Sequence[Topic], count: int) -> Iterator[tuple[float, Any]]:
        """With the time of recording, which is on one clock for all topics."""
        count = min(count, sum(self._bag.counts[topic] for topic in topics))
        for raw in islice(self._bag.messages(topics), count):
            if (message := self._decoder.decode(raw)) is not None:
                yield raw.nanoseconds / 10**9, message

    def _path(self, settings: Settings) -> Array:
        """The start of the odometry, in rows of time, x and y."""
        rows: list[tuple[float, float, float]] = []
        if self.odometry:
            frames = self.frames(settings, self.odometry[0])
            poses = OdometryExtractor(settings, frames, lambda _: None)
            on_tf = self.odometry[0].type in _TRANSFORMS
            for time, message in self._timed(self.odometry, _HINT_MESSAGES):
                found = frames.odometry(message, time) if on_tf else [poses.reading(message, time)]
                rows += ((time, reading.x, reading.y) for reading in found)
        return np.reshape(rows, (-1, 3))


def names_of(topics: Iterable[Topic]) -> list[str]:
    """The distinct absolute names, sorted."""
    return sorted({absolute(topic.name) for topic in topics})


def listed(names: Sequence[str]) -> str:
    """Names for a one-line message."""
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(names[:_MOST_LISTED]) + more
