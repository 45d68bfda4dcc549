"""Whether a bag's recorded times give the order of its messages."""

from collections.abc import Iterable

from nfisam_ros.frontend.intake.clock_steps import LEAST_STEP

_SHUFFLED = 0.02  # The share of messages that step back, from which the file has no order.


def was_set_back(messages: Iterable[tuple[int, int]]) -> bool:
    """Whether the recorder's clock was, by each message's topic and nanoseconds in file order.

    Two topics then step back across the same place. One alone also does where a script has
    written a beacon at a time, and that bag must be sorted.
    """
    latest: dict[int, tuple[int, int]] = {}
    count, steps, stepped, found = 0, 0, 0, False
    for count, (topic, time) in enumerate(messages, 1):
        place, before = latest.get(topic, (count, time))
        if time < before - LEAST_STEP * 1e9:
            steps, stepped, found = steps + 1, count, found or stepped > place
        latest[topic] = count, time
    return found and steps < _SHUFFLED * count
