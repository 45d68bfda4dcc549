"""A constant-velocity EKF among known beacons: what a tag's user would otherwise write."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from nfisam_ros.core.geometry import Array
from nfisam_ros.frontend.readings import RangeReading, Reading
from nfisam_ros.sensors.base import Measurement

_GATE = 4.0  # Sigmas beyond which an innovation is left out.


def _rows(readings: Iterable[Reading]) -> Iterator[tuple[float, dict[str, int], float]]:
    """Each stamp, the signs of some beacons' distances, and the metres that those sum to."""
    for reading in readings:
        if isinstance(reading, RangeReading):
            yield reading.stamp, {reading.beacon: 1}, reading.metres
        elif isinstance(reading, Measurement):
            for row in reading.rows:
                yield reading.stamp, {row["beacon"]: 1, row["reference"]: -1}, row["difference"]


def track(
    readings: Iterable[Reading],
    beacons: Mapping[str, Array],
    start: Array,
    sigma: float,
    acceleration: float,
) -> Array:
    """Rows of a stamp, x, y and z. It takes ranges or time differences, from one antenna."""
    state, covariance, found = np.append(start, np.zeros(3)), np.eye(6), list[list[float]]()
    for stamp, signs, metres in _rows(readings):
        t = stamp - found[-1][0] if found else 0.0
        motion = np.kron([[1, t], [0, 1]], np.eye(3))
        noise = np.kron([[t**3 / 3, t**2 / 2], [t**2 / 2, t]], acceleration**2 * np.eye(3))
        state, covariance = motion @ state, motion @ covariance @ motion.T + noise
        slope, error = np.zeros(6), metres
        for name, sign in signs.items():
            distance = float(np.linalg.norm(way := state[:3] - beacons[name]))
            slope[:3] += sign * way / distance
            error -= sign * distance
        variance = slope @ covariance @ slope + len(signs) * sigma**2
        if error**2 < _GATE**2 * variance:
            gain = covariance @ slope / variance
            state, covariance = state + gain * error, covariance - np.outer(gain, gain) * variance
        found.append([stamp, *state[:3]])
    return np.array(found)
