"""Flights that the tests of three dimensions share."""

import math
from dataclasses import replace
from functools import partial

import mapping
import numpy as np
from mapping import laps

from nfisam_ros.core import geometry as se2
from nfisam_ros.simulator import Faults, Flight, Noise

HEIGHTS = {"a": 0.5, "b": 5.0, "c": -1.0, "d": 3.0}
UP_AND_DOWN = Flight(((10, 4.0), (22, 0.5), (34, 4.5), (46, 0.0), (58, 3.0)), tilt=0.2)
MEASURED = {name: value for name, value in mapping.MEASURED.items() if "height" not in name}
run, finish = partial(mapping.run, stated=MEASURED), partial(mapping.finish, stated=MEASURED)


def flight(seconds=40, seed=0, session=UP_AND_DOWN, heights=HEIGHTS, antenna=(0, 0, 0), **changes):
    faults = Faults(heights=heights, antenna=antenna)
    drive = laps(
        seconds, seed, flight=session, faults=faults, noise=Noise(0.05, 0.01, 0.002, 0.005)
    )
    return replace(drive, **changes)


def beacon_errors(beacons, drive):
    """In metres, once the map is turned about z and shifted onto the truth."""
    found = np.array([beacons[name].position for name in drive.beacons])
    truth = np.array([drive.place(name) for name in drive.beacons])
    level = se2.transform(se2.align(found[:, :2], truth[:, :2]), found[:, :2])
    return np.linalg.norm(np.c_[level, found[:, 2]] - truth, axis=1)


def assert_flown(beacons, drive, metres=0.5):
    assert {name for name, each in beacons.items() if each.resolved} == set(drive.beacons)
    assert beacon_errors(beacons, drive).max() < metres


def place_error(estimate, drive):
    return math.dist(se2.position_of(estimate.pose), se2.position_of(drive.poses(estimate.stamp)))


def survey(drive, tolerance=0.0):
    return tuple(f"{n} {' '.join(map(str, drive.place(n)))} {tolerance}" for n in drive.beacons)
