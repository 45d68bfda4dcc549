"""On a map that must not change, a beacon that no longer fits is left out of the pose."""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from statistics import median

_RANGES = 5  # The latest of a beacon, whose median counts.
_MISFIT, _FIT = 3.0, 1.5  # Sigmas at which a beacon is left out, and is taken back.
_WITNESSES = 3  # Other beacons that must fit, or else it may be the pose that is wrong.
_LATELY = 5  # Keyframes within which those must have been heard.
_LASTING = 10  # Ranges that are left out before a beacon is named. People walk by.


@dataclass
class _Record:
    errors: deque[float] = field(default_factory=lambda: deque(maxlen=_RANGES))
    keyframe: int = 0
    left_out: int = 0  # Its ranges since it was left out, counting from one.

    @property
    def error(self) -> float:
        return abs(median(self.errors)) if len(self.errors) == _RANGES else 0.0


class Gate:
    """It sees every range against the pose, whether it was used or not."""

    def __init__(self) -> None:
        self._records: dict[str, _Record] = {}

    def admits(self, beacon: str) -> bool:
        """Whether its next range may be used."""
        return not (beacon in self._records and self._records[beacon].left_out)

    def exclude(self, beacon: str) -> None:
        """Leave a beacon out until it fits again."""
        self._records.setdefault(beacon, _Record()).left_out = _LASTING

    def review(self, errors: Iterable[tuple[str, float]], keyframe: int) -> list[str]:
        """Take the latest ranges' beacons and errors in sigmas. Returns the beacons to name."""
        heard, named = dict[str, _Record](), []
        for beacon, error in errors:
            record = heard[beacon] = self._records.setdefault(beacon, _Record())
            record.errors.append(error)
            record.keyframe = keyframe
            named += [beacon] * (record.left_out == _LASTING)
            record.left_out += bool(record.left_out)
        fitting = sum(
            record.keyframe >= keyframe - _LATELY and not record.left_out and record.error < _FIT
            for record in self._records.values()
        )
        for record in heard.values():
            if record.left_out and (record.error < _FIT or not fitting):
                record.left_out = 0
            elif not record.left_out and record.error > _MISFIT and fitting >= _WITNESSES:
                record.left_out = 1
        return named
