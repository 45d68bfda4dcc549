"""A first look into a bag, before it is streamed."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

from nfisam_ros.errors import InputError
from nfisam_ros.io.bags.bag import Bag
from nfisam_ros.io.bags.decoding import Decoder
from nfisam_ros.io.bags.records import Topic
from nfisam_ros.io.messages.frames import Frames
from nfisam_ros.io.messages.topics import absolute
from nfisam_ros.settings import Settings

_TRANSFORMS = ("tf2_msgs/msg/TFMessage", "tf/msg/tfMessage")
_MOST_LISTED = 12  # More would not fit a one-line message.
_STATIC_MESSAGES = 10_000  # Some drivers repeat their static transforms without end.


class Survey:
    """The topics that hold messages, their first messages, and the static transforms."""

    def __init__(self, bag: Bag, decoder: Decoder) -> None:
        self._bag, self._decoder = bag, decoder
        self.topics = [topic for topic, count in bag.counts.items() if count]
        self._first: dict[tuple[tuple[Topic, ...], int], list[Any]] = {}

    def first(self, topics: Sequence[Topic], count: int = 50) -> list[Any]:
        """The readable ones among the first messages of these topics."""
        key = tuple(topics), count
        if key not in self._first:
            count = min(count, sum(self._bag.counts[topic] for topic in topics))
            decoded = map(self._decoder.decode, islice(self._bag.messages(topics), count))
            self._first[key] = [message for message in decoded if message is not None]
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


def names_of(topics: Iterable[Topic]) -> list[str]:
    """The distinct absolute names, sorted."""
    return sorted({absolute(topic.name) for topic in topics})


def listed(names: Sequence[str]) -> str:
    """Names for a one-line message."""
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(names[:_MOST_LISTED]) + more
