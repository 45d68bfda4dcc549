"""Names for LinkTrack's radios, whose ids count separately in each role."""

from collections.abc import Sequence
from typing import Any

_NODE, _ANCHOR, _TAG = 0, 1, 2  # Nodes range only to each other, so they never meet an anchor.
_PREFIXES = {_NODE: "", _ANCHOR: "", _TAG: "T"}


def prefix(radio: Any) -> str:
    """What goes before the id of a message's sender or of an item. A bare range is an anchor's."""
    role = int(getattr(radio, "role", _ANCHOR))
    return _PREFIXES.get(role, f"role{role}_")


def own_radios(radios: Sequence[str], message: Any) -> tuple[str, ...]:
    """The setting `radios` in those names. A number is a tag or a node, and `A1` is anchor 1."""
    bare = "" if getattr(message, "role", _TAG) == _NODE else _PREFIXES[_TAG]
    return tuple(bare + name if name.isdecimal() else name.removeprefix("A") for name in radios)
