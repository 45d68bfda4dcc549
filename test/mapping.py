"""Drives and runs that the mapper's tests share."""

import math

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.frontend.readings import OdometryReading, RangeReading
from nfisam_ros.frontend.robot.mapper import Mapper
from nfisam_ros.settings import Settings
from nfisam_ros.simulator import Drive, Noise, Route

BEACONS = {"a": (-3.0, -4.0), "b": (14.0, -3.0), "c": (15.0, 12.0), "d": (-4.0, 11.0)}
START = 1000.0
# Odometry that wiggles would favour one mirror image by chance.
STRAIGHT = Noise(0.1, 0.0, 0.0, 0.0)
# What a careful installer would state. Tests of other things than the sensor model use it.
MEASURED = {
    "beacon_height_sigma": 0.0,
    "beacon_offset_sigma": 0.0,
    "range_offset_sigma": 0.1,
    "range_delay_sigma": 0.0,
    "antenna_offset_sigma": 0.0,
    "antenna_pattern_sigma": 0.0,
    "odometry_scale_sigma": 0.0,
    "odometry_turn_scale_sigma": 0.0,
    "heading_drift_per_metre_sigma": 0.0,
}


def laps(seconds, seed=0, beacons=BEACONS, **changes):
    """Laps of 36 m, at 1 m/s."""
    route = Route(1.0)
    while route.duration < seconds:
        route.forward(8).arc(3.5, math.pi)
    return Drive(route, beacons, seconds, seed, **changes)


def run(readings, mapper=None, saved=None, stated=MEASURED, **settings):
    """Feed the readings as a replay does. The mapper gains `warnings` and `records`."""
    if mapper is None:
        mapper = Mapper(Settings(**{"flow_period": 3600.0, **stated, **settings}), saved)
        mapper.warnings, mapper.records = [], []
    for reading in readings:
        mapper.add(reading)
        if record := mapper.update():
            mapper.records.append(record)
            mapper.warnings += mapper.take_warnings()
    return mapper


def finish(readings, mapper=None, saved=None, **settings):
    mapper = run(readings, mapper, saved, **settings)
    mapper.finish()
    mapper.warnings += mapper.take_warnings()
    return mapper


def during(drive, start, stop=math.inf):
    return [r for r in drive.readings() if start <= r.stamp - START < stop]


def from_zero(readings):
    """The readings of a robot whose odometry starts with them."""
    first = next(np.array(r[1:4]) for r in readings if isinstance(r, OdometryReading))
    return [
        r
        if isinstance(r, RangeReading)
        else OdometryReading(r.stamp, *se2.between(first, np.array(r[1:4])))
        for r in readings
    ]


def alignment(snapshot, beacons=BEACONS):
    """The motion from the map to the truth, and each beacon's error after it."""
    found = np.array([snapshot.beacons[name].position for name in beacons])
    truth = np.array(list(beacons.values()))
    motion = se2.align(found, truth)
    return motion, np.linalg.norm(se2.transform(motion, found) - truth, axis=1)


def pose_error(mapper, drive, motion=(0.0, 0.0, 0.0), shift=0.0):
    estimate = mapper.pose()
    truth = drive.poses(estimate.stamp + shift)
    return math.dist(se2.transform(np.array(motion), estimate.pose[:2]), truth[:2])


def path_error(snapshot, drive):
    path = snapshot.trajectory.poses[:, :2]
    truth = drive.poses(snapshot.trajectory.stamps)[:, :2]
    return np.sqrt(((se2.transform(se2.align(path, truth), path) - truth) ** 2).sum(1).mean())


def resolved(snapshot):
    return {name for name, beacon in snapshot.beacons.items() if beacon.resolved}
