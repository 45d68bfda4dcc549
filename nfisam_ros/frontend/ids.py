"""The order in which beacons and robots are listed."""

import re
from collections.abc import Iterable


def in_order(names: Iterable[str]) -> list[str]:
    """Sorted as people count: L2 comes before L10."""
    return sorted(names, key=lambda name: (re.sub(r"\d+", lambda n: n[0].zfill(20), name), name))
