"""What the pictures and the report share, so that a beacon looks the same in all of them."""

from collections.abc import Iterable
from itertools import cycle

from nfisam_ros.frontend.ids import in_order

INK, MUTED, GRID = "#1c2733", "#8793a1", "#e8ecf0"
# The first six stay distinct with the common kinds of colour blindness.
PALETTE = (
    "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00",
    "#56b4e9", "#7b52ab", "#8c6d31", "#c2185b", "#6b8e23",
)  # fmt: skip


def robot_colours(names: Iterable[str]) -> dict[str, str]:
    """A colour for each robot of a team, from the end of the palette that beacons reach last."""
    return dict(zip(in_order(names), cycle(PALETTE[::-1])))


def colours(names: Iterable[str]) -> dict[str, str]:
    """A colour for each beacon, in order."""
    return dict(zip(in_order(names), cycle(PALETTE)))
