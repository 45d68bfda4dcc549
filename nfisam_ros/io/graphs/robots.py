"""A pose's name in a graph: its robot's name, and then its number."""

import re
from collections.abc import Iterable

from nfisam_ros.errors import InputError
from nfisam_ros.io.text import quoted

_NUMBER = re.compile(r"(?<!\d)\d{1,18}$")


def pose_number(name: str) -> int:
    """The number that ends a pose's name."""
    match = _NUMBER.search(name)
    if not match:
        raise InputError(f"the pose {quoted(name)} needs a name that ends in its number, like X7")
    return int(match[0])


def robot_of(name: str) -> str:
    """All that comes before a pose's number."""
    return _NUMBER.sub("", name)


def team_rows(poses: Iterable[str]) -> dict[str, list[int]]:
    """Where each robot's poses stand among these. It is empty unless there are several robots."""
    rows: dict[str, list[int]] = {}
    for row, name in enumerate(poses):
        rows.setdefault(robot_of(name), []).append(row)
    return dict(sorted(rows.items())) if len(rows) > 1 else {}
