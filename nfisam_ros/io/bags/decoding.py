"""Messages from their bytes. Only the topics that are read need a definition."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

from rosbags.interfaces.typing import Typesdict
from rosbags.typesys import Stores, get_typestore

from nfisam_ros.errors import InputError
from nfisam_ros.io.bags.definitions import parse, possible_types
from nfisam_ros.io.bags.records import RawMessage, Topic

_Decode = Callable[[bytes], Any]


class Decoder:
    """Keeps each definition apart, since two topics may hold two versions of one type."""

    def __init__(self, definition_file: str) -> None:
        self._file = definition_file
        self._decoders: dict[tuple[str, str, bool], list[_Decode]] = {}

    def decode(self, message: RawMessage) -> Any | None:
        """The message, or None if it is damaged. An unknown type raises `InputError`."""
        key = message.topic[1:]
        if key not in self._decoders:
            self._decoders[key] = list(self._candidates(message.topic))
        decoders = self._decoders[key]
        for index, decode in enumerate(decoders):
            with suppress(Exception):  # Damaged bytes fail in rosbags with errors of many kinds.
                decoded = decode(message.data)
                decoders.insert(0, decoders.pop(index))
                return decoded
        return None

    def _candidates(self, topic: Topic) -> Iterator[_Decode]:
        embedded = None
        if topic.definition.strip():
            with suppress(Exception):
                embedded = _decoder(parse(topic.definition, topic.type), topic)
        if embedded:
            yield embedded
        # A bag that was recorded again elsewhere can hold a definition that its bytes do not fit.
        try:
            for types in () if topic.ros1 else possible_types(topic.type, self._file):
                yield _decoder(types, topic)
        except InputError:
            if not embedded:
                raise


def _decoder(types: Typesdict, topic: Topic) -> _Decode:
    store = get_typestore(Stores.EMPTY)
    for name in ("builtin_interfaces/msg/Time", "builtin_interfaces/msg/Duration"):
        if topic.ros1 and name not in store.fielddefs:  # They are primitives in ROS 1.
            store.register(parse("int32 sec\nuint32 nanosec", name))
    store.register(types)
    store.get_msgdef(topic.type)
    return partial(
        store.deserialize_ros1 if topic.ros1 else store.deserialize_cdr, typename=topic.type
    )
