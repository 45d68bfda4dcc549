"""Range residuals for the report, in bounded memory. An even sample is kept, and the largest."""

import heapq
import math
from collections import Counter
from typing import Any

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.geometry import Array
from nfisam_ros.frontend.calibration.noise import MAD
from nfisam_ros.frontend.snapshot import Residual, Snapshot, Trajectory

RESIDUALS = 40_000  # A browser draws so many without a stutter.
OUTLIERS = 2_000  # And lists so many.
OUTLIER_SIGMAS, LEAST_OUTLIER_METRES = 5.0, 0.05

Row = tuple[float, str, float]  # Stamp, beacon, and the metres by which the range read too long.


class _Sample:
    """Rows that start with a stamp and a beacon. Past the limit, every other one goes."""

    def __init__(self) -> None:
        self.rows: list[Any] = []
        self.seen, self._stride = Counter[str](), 1

    def add(self, row: tuple[Any, ...]) -> None:
        self.seen[row[1]] += 1
        if self.seen[row[1]] % self._stride == 0:
            self.rows.append(row)
        if len(self.rows) >= RESIDUALS:
            # Radios answer in turn, so every other range in time order could lose a whole beacon.
            self.rows = sorted(self.rows, key=lambda each: each[1])[::2]
            self._stride *= 2


class Residuals:
    """The solver gives none while a beacon is unresolved, so those ranges wait for `settle`."""

    def __init__(self) -> None:
        self._sample, self._waiting = _Sample(), _Sample()
        self._largest: list[tuple[float, Row]] = []
        self._former: list[tuple[str, float, Snapshot]] = []

    @property
    def rows(self) -> list[Row]:
        """An even sample."""
        return self._sample.rows

    @property
    def count(self) -> int:
        """How many ranges have had a residual."""
        return self._sample.seen.total()

    def add(self, stamp: float, beacon: str, error: float) -> None:
        """Keep how much too long a range read, unless that is unknown."""
        if math.isfinite(error):
            self._sample.add(row := (stamp, beacon, error))
            push = heapq.heappush if len(self._largest) < OUTLIERS else heapq.heappushpop
            push(self._largest, (abs(error), row))

    def add_range(self, residual: Residual) -> None:
        """One that must wait is kept relative to its keyframe, since the map still moves."""
        stamp, beacon, at = residual.stamp, residual.beacon, residual.attached
        if beacon and math.isfinite(residual.error):
            self.add(stamp, beacon, residual.error)
        elif beacon and at:
            self._waiting.add((stamp, beacon, at.metres, at.keyframe, *at.antenna, at.antenna_z))

    def keep_place(self, beacon: str, stamp: float, before: Snapshot) -> None:
        """A beacon has been moved, so its ranges until `stamp` belong to the map `before` that."""
        self._former.append((beacon, stamp, before))

    def settle(self, final: Snapshot) -> None:
        """Give the ranges that have waited their residuals, where their beacon has a place."""
        waiting: dict[str, list[Any]] = {}
        for stamp, name, *numbers in self._waiting.rows:
            waiting.setdefault(name, []).append((stamp, *numbers))
        for name, until, snapshot in [*self._former, *((n, math.inf, final) for n in waiting)]:
            rows = np.reshape(waiting.get(name, []), (-1, 6))
            waiting[name], rows = rows[rows[:, 0] > until].tolist(), rows[rows[:, 0] <= until]
            rows = rows[
                np.isin(rows[:, 2], _numbers(snapshot.trajectory))
            ]  # Long runs are thinned.
            beacon = snapshot.beacons.get(name)
            placed = beacon and (beacon.resolved or beacon.level is not None)
            if len(rows) and placed and name in snapshot.beacon_terms:
                errors = rows[:, 1] - _predicted(snapshot, name, rows)
                for stamp, error in zip(rows[:, 0].tolist(), errors.tolist(), strict=True):
                    self.add(stamp, name, error)
        self._waiting, self._former = _Sample(), []

    def outliers(self) -> tuple[float, list[Row]]:
        """The size in metres from which a residual is an outlier, and those that are, by size."""
        sigma = np.median([abs(error) for *_, error in self.rows] or [0.0]) / MAD
        bound = max(OUTLIER_SIGMAS * float(sigma), LEAST_OUTLIER_METRES)
        return bound, [row for size, row in sorted(self._largest, reverse=True) if size > bound]


def _predicted(snapshot: Snapshot, name: str, rows: Array) -> Array:
    """What the sensor model expects of the waiting ranges to one beacon."""
    terms, own, path = snapshot.calibration, snapshot.beacon_terms[name], snapshot.trajectory
    stamps, _, numbers, _, _, up = rows.T
    keyframes = _interpolated(numbers, _numbers(path), path.poses)
    stamped = _interpolated(stamps, path.stamps, path.poses)
    measured = _interpolated(stamps - terms["range_delay"].value, path.stamps, path.poses)
    lever = se2.untransform(stamped, se2.transform(keyframes, rows[:, 3:5]))
    # A mount that was stated, and so has no sigma, is in the rows already.
    lever += [terms[axis].value * bool(terms[axis].sigma) for axis in ("antenna_x", "antenna_y")]
    place = snapshot.beacons[name].position
    ahead, left = (se2.untransform(measured, place[:2]) - lever).T
    if len(place) > 2:
        height = place[2] - up - (se2.z_of(keyframes) + se2.z_of(measured) - se2.z_of(stamped))
    else:
        height = own["height"].value - up
    twice = 2 * np.arctan2(left, ahead)
    pattern = terms["antenna_pattern_cos"].value * np.cos(twice)
    pattern += terms["antenna_pattern_sin"].value * np.sin(twice)
    offset = terms["range_offset"].value + own["range_offset"].value + pattern
    return terms["range_scale"].value * np.sqrt(ahead**2 + left**2 + height**2) + offset


def _numbers(path: Trajectory) -> Array:
    return np.array([int(name[1:]) for name in path.names], float)


def _interpolated(wanted: Array, given: Array, poses: Array) -> Array:
    poses = poses.copy()
    poses[:, 2] = np.unwrap(poses[:, 2])
    return np.column_stack([np.interp(wanted, given, column) for column in poses.T])
