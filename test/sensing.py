"""Tags and further sensors on simulated drives, for tests."""

import math
from heapq import merge

import numpy as np
from mapping import BEACONS, START

from nfisam_ros.core import geometry as se2
from nfisam_ros.frontend.readings import OdometryReading, RangeReading
from nfisam_ros.frontend.tags.mapper import TagMapper
from nfisam_ros.sensors.base import measurements
from nfisam_ros.sensors.registry import sensors
from nfisam_ros.settings import Settings


def surveyed(beacons=BEACONS, tolerance=0.01):
    return tuple(" ".join(map(str, [name, *at, tolerance])) for name, at in beacons.items())


def ranges_of(drive):
    return [reading for reading in drive.readings() if isinstance(reading, RangeReading)]


def odometry_of(drive):
    return [reading for reading in drive.readings() if isinstance(reading, OdometryReading)]


def tag(saved=None, **settings):
    """For `mapping.run`."""
    mapper = TagMapper(Settings(use_odometry=False, **settings), saved)
    mapper.warnings, mapper.records = [], []
    return mapper


def together(*streams):
    return list(merge(*streams, key=lambda reading: reading.stamp))


def sensed(drive, sensor, rate, rows_at):
    """`rows_at` takes the true pose and a generator."""
    rng, sensor = np.random.default_rng(drive.seed), sensors().get(sensor, sensor)
    stamps = (START + np.arange(0.013, drive.duration, 1 / rate)).tolist()
    return [m for t in stamps for m in measurements(sensor, rows_at(drive.poses(t), rng), t)]


def bearings(drive, sigma=0.02, offset=0.0):
    def rows(pose, rng):
        seen = {name: se2.untransform(pose, np.array(at)) for name, at in drive.beacons.items()}
        return [
            {"beacon": name, "bearing": math.atan2(y, x) + rng.normal(offset, sigma)}
            for name, (x, y) in seen.items()
        ]

    return sensed(drive, "bearings", 2, rows)


def differences(drive, sigma=0.03):
    def rows(pose, rng):
        metres = {
            n: math.dist(pose[:2], at) + rng.normal(0, sigma) for n, at in drive.beacons.items()
        }
        first, *others = metres
        return [
            {"beacon": n, "reference": first, "difference": metres[n] - metres[first]}
            for n in others
        ]

    return sensed(drive, "tdoa", 5, rows)


def fixes(drive, site, lever=(0.0, 0.0), sigma=0.05, outliers=0.0):
    """`site` is the start's pose in the fixes' frame."""

    def rows(pose, rng):
        place = se2.transform(se2.compose(np.array(site), pose), np.array(lever))
        x, y = place + rng.normal(0, 20.0 if rng.random() < outliers else sigma, 2)
        return [{"x": x, "y": y, "sigma": sigma}]

    return sensed(drive, "fixes", 2, rows)


def level_error(snapshot, drive, site=(0.0, 0.0, 0.0)):
    """Of the final path, with no alignment."""
    path = snapshot.trajectory
    truth = se2.transform(np.array(site), drive.poses(path.stamps)[:, :2])
    return np.sqrt(((path.poses[:, :2] - truth) ** 2).sum(1).mean())
