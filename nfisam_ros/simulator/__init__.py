"""Seeded drives among beacons: the readings that a robot would send, and the truth."""

from nfisam_ros.simulator.corruption import corrupt
from nfisam_ros.simulator.drive import Drive, Faults, Noise
from nfisam_ros.simulator.route import Flight, Route
from nfisam_ros.simulator.scenes import (
    PATTERNS,
    arena_drive,
    field_drive,
    field_flight,
    random_drive,
    shift,
    warehouse,
)

__all__ = [
    "PATTERNS",
    "Drive",
    "Faults",
    "Flight",
    "Noise",
    "Route",
    "arena_drive",
    "corrupt",
    "field_drive",
    "field_flight",
    "random_drive",
    "shift",
    "warehouse",
]
