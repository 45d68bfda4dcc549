"""The batches of a young run, so that it can be done again in 3D or in the frame of its fixes."""

from nfisam_ros.frontend.batch import Batch

# Taking more again would hold up a live robot's map for too long.
_MOST_KEYFRAMES, _MOST_ITEMS = 600, 20_000


class Past:
    """`batches` is None once the run is too long, or cannot be told by its batches alone."""

    def __init__(self) -> None:
        self.batches: list[Batch] | None = []
        self._keyframes = self._items = 0

    def add(self, batch: Batch) -> None:
        """Note the next batch."""
        self._keyframes += len(batch.keyframes)
        self._items += 1 + len(batch.ranges) + len(batch.measurements)
        if self._keyframes > _MOST_KEYFRAMES or self._items > _MOST_ITEMS:
            self.end()
        if self.batches is not None:
            self.batches.append(batch)

    def forget(self, beacon: str) -> None:
        """Drop a beacon's ranges."""
        for batch in self.batches or ():
            batch.ranges = [each for each in batch.ranges if each.beacon != beacon]
            batch.measurements = [
                each for each in batch.measurements if beacon not in each.measurement.ids
            ]
            batch.links = [each for each in batch.links if beacon not in each.ends]

    def end(self) -> None:
        """Keep nothing."""
        self.batches = None
