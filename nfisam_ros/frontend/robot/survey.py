"""Why known beacons do not fit, from a map of the same beacons that was made without them."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping
from itertools import combinations, dropwhile

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.geometry import Array
from nfisam_ros.frontend.batch import Batch
from nfisam_ros.frontend.maps.saved import SavedMap
from nfisam_ros.frontend.robot.segment import Segment

_FEWEST = 3  # Beacons that have a shape.
_MOST = 24  # Beacons that are compared. All their pairs are tried.
_TOLERANCE = 0.2  # A share of the beacons' spread. It allows for a young map, and for its scale.
_LISTED = 6  # Ids that fit into a warning's line.
_RECENT = 200  # Batches from which that map is made.
_UNPLACED = 60  # Keyframes after which a pose that is not found casts doubt on the beacons.


class SurveyCheck:
    """`map_freely` gives the beacons that some batches resolve with none known."""

    def __init__(self, map_freely: Callable[[Iterator[Batch]], Mapping[str, Array]]) -> None:
        self.refuted = False  # Whether the known beacons are wrong as a whole.
        self.is_undecided = False  # Whether the latest check had too few beacons to tell.
        self._map_freely, self._recent = map_freely, deque[Batch](maxlen=_RECENT)
        self._next = 0  # The keyframe from which they may be checked again.

    def review(self, given: SavedMap, segment: Segment, batch: Batch, alarm: bool) -> str | None:
        """Check them after an alarm, or if the pose is not found. Returns what refutes them."""
        known = {name: place[:2] for name, place in given.placed.items()}
        if len(known) < _FEWEST or self.refuted:
            return None
        if batch.restart:
            self._recent.clear()
        self._recent.append(batch)
        number = segment.newest.number
        unplaced = not segment.is_placed() and number - segment.first >= _UNPLACED
        if not (alarm and self.is_undecided) and not ((alarm or unplaced) and number >= self._next):
            return None
        self._next, found = (
            number + max(_UNPLACED // 4, number // 4),
            self._map_freely(self._batches()),
        )
        self.is_undecided = len(known.keys() & found.keys()) < _FEWEST and number < _RECENT
        cause = diagnose(known, found)
        self.refuted = cause is not None
        return cause

    def _batches(self) -> Iterator[Batch]:
        """From the oldest keyframe on."""
        first = None
        for batch in dropwhile(lambda batch: not batch.keyframes, self._recent):
            first = batch.keyframes[0].number if first is None else first
            ranges = [each for each in batch.ranges if each.keyframe >= first]
            yield Batch(batch.keyframes, ranges, spatial=batch.spatial)


def diagnose(known: Mapping[str, Array], found: Mapping[str, Array]) -> str | None:
    """A warning, or None if the two agree but for a beacon or a few that may have been moved."""
    names = sorted(known.keys() & found.keys())[:_MOST]
    if len(names) < _FEWEST:
        return None
    stated, mapped = (np.array([places[name] for name in names]) for places in (known, found))
    tolerance = _TOLERANCE * np.sqrt(stated.var(0).sum())

    def fits(points: Array, by: slice | list[int] = slice(None)) -> np.ndarray:
        moved = se2.transform(se2.align(points[by], stated[by]), points)
        return np.asarray(np.hypot(*(moved - stated).T) < tolerance)

    pairs = [list(pair) for pair in combinations(range(len(names)), 2)]
    best = max([fits(mapped), *(fits(mapped, pair) for pair in pairs)], key=np.sum)
    if best.all():
        return None
    if fits(mapped * [1.0, -1.0]).all():
        return (
            "the odometry or the known beacons are mirrored: check that yaw grows in a left turn, "
            "and that the beacons' y lies to the left of their x"
        )
    for pair in pairs:
        swapped = mapped.copy()
        swapped[pair] = mapped[pair[::-1]]
        if fits(swapped).all():
            return (
                f"the known places of {names[pair[0]]!r} and {names[pair[1]]!r} do not fit their "
                "ranges, and would if they were exchanged; check those ids"
            )
    if best.sum() > len(names) / 2:
        return None
    wrong = [repr(name) for name, fit in zip(names, best, strict=True) if not fit]
    return (
        f"the known places of {', '.join(wrong[:_LISTED])} do not fit their ranges beside the "
        "others; check their ids and coordinates"
    )
